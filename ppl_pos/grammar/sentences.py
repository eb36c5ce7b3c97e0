"""A text as the tags of its words without punctuation, and its trees in and out of CoNLL-U.

The tags come from a column of the text, or are the classes of a run.
"""

import hashlib
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from io import StringIO
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.document import NO_VALUE, UPOS, Document
from ppl_pos.corpus.reading import PathLike, Source, read
from ppl_pos.errors import InputError
from ppl_pos.runs.run import Run, load

LONGEST = 400  # words in a sentence, since parsing takes cubic time

_BRACKET = re.compile(r"-[LR][RSC]B-")
_EMPTY_NODE = re.compile(r"\d+\.\d+")
_PROJECTIVE_TREE = ("PHead=", "PDeprel=")  # of CoNLL-X, in MISC


class Sentence(NamedTuple):
    positions: list[int]  # of the tokens that are no punctuation, from 1
    tags: list[str]  # of those


def is_punctuation(word: str) -> bool:
    """Tell punctuation by its form, so that no gold tag is needed.

    As is usual, $ and # count, and % and & do not.
    """
    marks = (c in "`$" or (unicodedata.category(c)[0] == "P" and c not in "%&@") for c in word)
    return all(marks) or bool(_BRACKET.fullmatch(word))


def sentences_of(document: Document, tags: Iterable[str]) -> list[Sentence]:
    remaining, sentences = iter(tags), list[Sentence]()
    for words in document.sentences:
        token_tags = list(islice(remaining, len(words)))
        positions = [i for i, word in enumerate(words, start=1) if not is_punctuation(word)]
        if len(positions) > LONGEST:
            raise InputError(
                f"{document.where(len(sentences))}: this sentence has {len(positions):,} words, "
                f"and the limit is {LONGEST}"
            )
        sentences.append(Sentence(positions, [token_tags[position - 1] for position in positions]))
    return sentences


def with_punctuation(sentence: Sentence, heads: Sequence[int], tokens: int) -> list[int]:
    """Return [tokens] the heads of all tokens, with punctuation under the root."""
    positions = [0, *sentence.positions]
    head_of = {
        position: positions[head] for position, head in zip(positions[1:], heads, strict=True)
    }
    root = next((position for position, head in head_of.items() if head == 0), 1)
    return [0 if token == root else head_of.get(token, root) for token in range(1, tokens + 1)]


def gold_heads(document: Document, sentences: Sequence[Sentence]) -> Iterator[list[int] | None]:
    """Yield each sentence's gold heads without punctuation, or None if it has no tree.

    A word that depends on punctuation takes the head of that punctuation.
    """
    rows = (line.split("\t") for line in document.conllu.split("\n"))
    column = (fields[6] for fields in rows if fields[0].isdecimal())
    for index, (words, sentence) in enumerate(zip(document.sentences, sentences, strict=True)):
        cells = list(islice(column, len(words)))
        if not all(map(str.isdecimal, cells)):
            yield None
            continue
        heads = [0, *map(int, cells)]
        numbers = {position: number for number, position in enumerate([0, *sentence.positions])}
        if max(heads) > len(words):
            raise InputError(f"{document.where(index)}: a head lies outside this sentence")
        for _ in range(len(words) - len(sentence.positions)):
            heads = [head if head in numbers else heads[head] for head in heads]
        yield [numbers.get(heads[position], 0) for position in sentence.positions]


def with_heads(document: Document, heads: Iterable[int], words: Iterable[str]) -> Iterator[str]:
    """Yield the document's lines, with these trees in place of any trees and graphs it had."""
    tokens = zip(heads, words, strict=True)
    for line in document.conllu.split("\n")[:-1]:
        fields = line.split("\t")
        if fields[0].isdecimal():
            head, word = next(tokens)
            relation = "root" if head == 0 else "punct" if is_punctuation(word) else "dep"
            misc = [item for item in fields[9].split("|") if not item.startswith(_PROJECTIVE_TREE)]
            fields[6:] = str(head), relation, NO_VALUE, "|".join(misc) or NO_VALUE
        elif _EMPTY_NODE.fullmatch(fields[0]):
            continue
        yield "\t".join(fields) + "\n"


def check_tagged(document: Document, sentences: Sequence[Sentence], column: str) -> None:
    for index, sentence in enumerate(sentences):
        if NO_VALUE in sentence.tags:
            raise InputError(
                f"{document.where(index)}: a word of this sentence has no {column} tag"
            )


_NEARLY_ALL = 0.95  # early treebanks have stray tags
_GAPS = (
    "UPOS is missing from {:,} of {:,} tokens, so the parser reads XPOS, which by default has no "
    "universal prior. --column upos names the first line without one"
)


def column_of(document: Document, asked: str | None) -> str:
    """Choose the column of tags: UPOS if it has those of Universal Dependencies, or else XPOS.

    Those tags come with the trees that the prior expects. The older universal tags need not.
    """
    columns = document.gold_columns(asked)
    upos = Counter(document.gold["upos"] if "upos" in columns else [NO_VALUE])
    share = sum(upos[tag] for tag in (*UPOS, "CONJ")) / upos.total()
    if share > _NEARLY_ALL and NO_VALUE not in upos:
        return "upos"
    if columns[-1] != "upos" and share > _NEARLY_ALL * (1 - upos[NO_VALUE] / upos.total()) > 0:
        warnings.warn(_GAPS.format(upos[NO_VALUE], upos.total()), stacklevel=3)
    return columns[-1]


def as_run(classes: Run | PathLike | None) -> Run | None:
    return classes if classes is None or isinstance(classes, Run) else load(classes)


def read_for(run: Run | None, text: Source, encoding: str | None, format: str | None) -> Document:
    """Read a text. Raw text is tokenized as that of the run was, if there is one."""
    return run._read(text, encoding, format) if run else read(text, encoding, format)


def with_learned_upos(document: Document, run: Run | None) -> tuple[Document, Run | None]:
    """Put the tags of a run's tagger in the text, in place of the run, if those are UPOS."""
    tagger = run and run._annotations.tagger
    if not (run and tagger and 2 * len(UPOS.intersection(tagger.tags)) > len(tagger.tags)):
        return document, run
    tagged = run.tag_conllu(document, replace_upos=True)  # type: ignore[arg-type]
    return read(StringIO(tagged), format="conllu"), None


def digest_of(run: Run) -> str:
    """Identify a run's classes and their names, so that a parser can refuse any others."""
    content = run.classes.astype("<i4").tobytes() + ascii(run.class_names).encode()
    return f"classes {hashlib.sha256(content).hexdigest()[:12]}"


def tagged_sentences(
    document: Document, run: Run | None, column: str
) -> tuple[list[Sentence], list[int] | None]:
    """Return the tagged sentences, and each token's class if the tags are from a run."""
    if run is None:
        if column not in document.gold:
            raise InputError(f"this parser reads {column} tags, and the text has none")
        sentences = sentences_of(document, document.gold[column])
        check_tagged(document, sentences, column)
        return sentences, None
    numbers = list(chain.from_iterable(run.tag(document.sentences)))
    names = [f"{name}/{number}".removeprefix("/") for number, name in enumerate(run.class_names)]
    return sentences_of(document, map(names.__getitem__, numbers)), numbers


def encode(sentences: Sequence[Sentence]) -> tuple[list[str], NDArray, NDArray]:
    """Return the tags that occur, [words] ids into them, and the lengths that are not 0."""
    tags = [tag for sentence in sentences for tag in sentence.tags]
    ids = {tag: index for index, tag in enumerate(sorted(set(tags)))}
    lengths = np.array([len(sentence.tags) for sentence in sentences if sentence.tags], np.int64)
    return list(ids), np.array(list(map(ids.__getitem__, tags)), np.int32), lengths
