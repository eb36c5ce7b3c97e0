"""A text as the tags of its words without punctuation, and its trees in and out of CoNLL-U."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from ppl_pos.corpus.document import NO_VALUE, Document
from ppl_pos.errors import InputError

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
