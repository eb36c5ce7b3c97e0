"""Words with their tags, as every reader gives them, and where their sentences end."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import regex

from ppl_pos.corpus.document import NO_VALUE, Document
from ppl_pos.errors import InputError

Token: TypeAlias = tuple[str, str]  # a word, and its tag or NO_VALUE

# What fields, attributes and columns are called, in lower case and with the likeliest first.
WORD_NAMES = ("form", "word", "orth", "token", "wordform")
TAG_NAMES = (
    "upos", "upostag", "upos_tags", "pos", "pos_tags", "pos_tag", "postag", "postags", "xpos",
    "part_of_speech", "tag", "tags",
)  # fmt: skip
TEXT_NAMES = (
    "text", "sentence", "sentences", "sent", "utterance", "transcription", "transcript", "content",
    "body", "primary_text",
)  # fmt: skip

_STOP = r"[\p{Sentence_Terminal}\N{TIBETAN MARK SHAD}]"
_CLOSING = r"""[\p{Pe}\p{Pf}"']"""
is_stop = regex.compile(rf"(?!\.\.){_STOP}+").fullmatch
ends_in_stop = regex.compile(rf"(?r){_STOP}(?: ?{_CLOSING}){{0,3}}\s*\Z").match
has_digit = regex.compile(r"\d").search
_closes = regex.compile(r"[\p{Pe}\p{Pf}]|''|-R[RSC]B-").fullmatch
_unwritable = regex.compile(r"[\0\p{Cs}]").search


def untagged(words: Iterable[str]) -> list[Token]:
    return [(word, NO_VALUE) for word in words]


def split_at_stops(blocks: Iterable[Sequence[Token]]) -> Iterator[list[Token]]:
    """Cut blocks of tokens into sentences, after each final stop and any closing marks."""
    for block in blocks:
        sentence: list[Token] = []
        ended = in_quotes = False
        for token in block:
            word = token[0]
            stops = bool(is_stop(word))
            if ended and not (stops or _closes(word) or (word == '"' and in_quotes)):
                yield sentence
                sentence, ended = [], False
            sentence.append(token)
            ended, in_quotes = ended or stops, in_quotes ^ (word == '"')
        yield sentence


def as_document(sentences: Iterable[Iterable[Token]], source: str) -> Document:
    """Build a document of (word, tag) pairs, which may hold any strings."""
    return Document.from_tagged(tidied(sentences, source))


def tidied(sentences: Iterable[Iterable[Token]], source: str) -> list[list[Token]]:
    """Leave out blank words, and turn tabs and line ends within a word into a space."""
    kept = [list(sentence) for sentence in sentences]
    tidy = {s: " ".join(s.split()) for s in {s for tokens in kept for t in tokens for s in t}}
    if faulty := sorted(filter(_unwritable, tidy)):
        raise InputError(
            f"{source} has a NUL or half of a surrogate pair in {faulty[0][:40]!a}: take it out"
        )
    return [[(tidy[word], tidy[tag]) for word, tag in tokens if tidy[word]] for tokens in kept]
