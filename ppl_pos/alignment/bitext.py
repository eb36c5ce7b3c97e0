"""fast_align's formats: `source ||| target` lines, and `i-j` links."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from ppl_pos.corpus.casing import Casing
from ppl_pos.errors import InputError
from ppl_pos.runtime.arrays import blocks_of
from ppl_pos.runtime.console import tracked
from ppl_pos.tasks.lines import Lines, NamedLines, read_lines

LONGEST = 1000  # words on a side
MOST_LINES, MOST_WORDS = 1_000_000, 50_000_000  # to train on

_LINES_A_STEP = 2000
_SEPARATOR = "|||"
_LINK = re.compile(r"([0-9]{1,9})([-?p])([0-9]{1,9})")

Link = tuple[int, int]


class SentencePair(NamedTuple):
    source: list[str]
    target: list[str]


def form_under(case: str) -> Callable[[str], str]:
    """Return the function that folds a word's case as the option `case` asks."""
    if case not in ("lower", "keep"):
        raise InputError(f"case must be lower or keep, not {case!r}")
    return Casing("lower" if case == "lower" else "keep").form


def check_size(text: NamedLines) -> None:
    """Refuse a text with too many lines or words to train on."""
    if len(text) > MOST_LINES:
        excess = f"{len(text):,} lines, and the limit is {MOST_LINES:,}"
    elif (words := sum(len(line.replace(_SEPARATOR, "").split()) for line in text)) > MOST_WORDS:
        excess = f"{words:,} words, and the limit is {MOST_WORDS:,}"
    else:
        return
    raise InputError(
        f"{text.name} has {excess}. Train on a part of it with --out FOLDER, and align the whole "
        "with --run FOLDER"
    )


def read_bitext(lines: Lines, encoding: str | None, case: str) -> list[SentencePair]:
    return list(sentence_pairs(read_lines(lines, encoding), case))


def sentence_pairs(text: NamedLines, case: str, progress: bool = False) -> Iterator[SentencePair]:
    """Yield the source and target words of each line.

    An empty line is a pair without words. Only ASCII spaces part words, as in fast_align.
    """
    form, name = form_under(case), text.name
    blocks = tracked(list(blocks_of(len(text), _LINES_A_STEP)), "reading", progress)
    for number, line in enumerate(chain.from_iterable(text[block] for block in blocks), start=1):
        words = list(filter(None, form(line).replace("\t", " ").split(" "))) or [_SEPARATOR]
        if (count := words.count(_SEPARATOR)) != 1:
            raise InputError(
                f"{name}, line {number}: expected `source ||| target`, with spaces around the "
                f"{_SEPARATOR}, and found it {count} times"
            )
        middle = words.index(_SEPARATOR)
        pair = SentencePair(words[:middle], words[middle + 1 :])
        if (length := max(map(len, pair))) > LONGEST:
            fault = f"a side has {length:,} words, and the limit is {LONGEST:,}"
            raise InputError(f"{name}, line {number}: {fault}")
        yield pair


def read_gold(lines: Lines, encoding: str | None, pairs: NamedLines) -> list[dict[Link, bool]]:
    """Read the gold links of the text's first lines, and whether each is sure.

    `i-j` is a sure link, and `i?j` or `ipj` a possible one.
    """
    text, gold = read_lines(lines, encoding), []
    name, bitext = text.name, read_bitext(NamedLines(pairs[: len(text)], pairs.name), None, "keep")
    if any(map(str.strip, text[len(pairs) :])):
        raise InputError(f"{name} has {len(text):,} lines, and the text only {len(pairs):,}")
    for number, (line, pair) in enumerate(zip(text, bitext, strict=False), start=1):
        links: dict[Link, bool] = {}
        for word in line.split():
            if not (match := _LINK.fullmatch(word)):
                raise InputError(f"{name}, line {number}: {word!r} is no link like 0-1 or 0?1")
            link = int(match[1]), int(match[3])
            if link[0] >= len(pair.source) or link[1] >= len(pair.target):
                fault = f"{word} lies outside its sentences. Are the words counted from 0?"
                raise InputError(f"{name}, line {number}: {fault}")
            links[link] = links.get(link, False) or match[2] == "-"
        gold.append(links)
    if not any(sure for links in gold for sure in links.values()):
        raise InputError(f"{name} has no sure links")
    return gold


def link_scores(
    found: Sequence[Sequence[Link]], gold: Sequence[dict[Link, bool]]
) -> dict[str, float]:
    """Return precision, recall and the alignment error rate (Och and Ney 2000).

    Only the pairs that have a line of gold links are scored.
    """
    marks = [
        is_sure.get(link) for links, is_sure in zip(found, gold, strict=False) for link in links
    ]
    sure, possible = marks.count(True), len(marks) - marks.count(None)
    real = sum(sum(links.values()) for links in gold)
    error = 1 - (sure + possible) / (len(marks) + real)
    return {"precision": possible / max(len(marks), 1), "recall": sure / real, "error_rate": error}
