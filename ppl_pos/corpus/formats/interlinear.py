"""What the texts of ELAN, FLEx and Toolbox share: words with tags and glosses, and their places.

Each format walks its file once into `Phrase`s. Reading makes a `Document` of them, and writing
puts a tag at the place that each word remembers.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

from ppl_pos.corpus.document import NO_VALUE, Document
from ppl_pos.corpus.formats.strings import is_raw
from ppl_pos.corpus.formats.tokens import as_document
from ppl_pos.corpus.tagged import MACHINE, TagDocument
from ppl_pos.corpus.tokenizer import tokenize
from ppl_pos.errors import InputError

JOINERS = ("-", "=")  # of affixes and clitics

_NO_ANALYSIS = re.compile(r"[-=]?(\*\*\*|<Not Sure>|_)[-=]?")  # Toolbox's, FLEx's and CoNLL's
# Apostrophes, colons and hyphens are letters in many orthographies, and stay.
_OPENING, _CLOSING = '"\u201c\u201e\xab([\xbf\xa1', '"\u201d\xbb)].,;!?\u2026\u0964\u061f\u060c'


class Word(NamedTuple):
    """A token, with the linguist's analysis of it."""

    form: str
    tag: str = ""
    gloss: str = ""
    place: Any = None  # where its tag goes in the file. Punctuation that is split off has none


class Phrase(NamedTuple):
    """A sentence, with what the file says of it as a whole."""

    words: list[Word]
    translation: str = ""
    speaker: str = ""


def analysis(value: str) -> str:
    """Return a tag or gloss, or "" for the marks that the tools write where they have none."""
    return "" if _NO_ANALYSIS.fullmatch(value) else value


def is_affix(morpheme: str) -> bool:
    return morpheme.startswith(JOINERS) or morpheme.endswith(JOINERS)


def tag_of_stem(morphemes: Sequence[tuple[str, str]]) -> str:
    """Return a word's tag from its morphemes and theirs, or "" if its stems disagree."""
    stems = [(form, tag) for form, tag in morphemes if not (is_affix(form) or is_affix(tag))]
    tags = {analysis(tag) for _, tag in stems or morphemes}
    return tags.pop() if len(tags) == 1 else ""


def joined_gloss(glosses: Iterable[str]) -> str:
    """Join the glosses of a word's morphemes, as in heron-PL."""
    parts = [gloss for gloss in glosses if analysis(gloss) and gloss not in JOINERS]
    whole = "".join(parts[:1])
    for part in parts[1:]:
        whole += part if whole.endswith(JOINERS) or part.startswith(JOINERS) else f"-{part}"
    return whole


def with_punctuation_apart(phrases: Sequence[Phrase]) -> Sequence[Phrase]:
    """Split off the punctuation around words, and no more, since the linguist has parted them."""
    strings = [" ".join(word.form for word in phrase.words) for phrase in phrases if phrase.words]
    if not is_raw(strings):
        return phrases
    opening, closing = _edges("\n".join(strings))

    def parts(word: Word) -> list[Word]:
        start = re.match(f"(?:{opening})*+", word.form).end()  # type: ignore[union-attr]
        ending = re.search(rf"(?:{closing})++\Z", word.form[start:][-50:])
        end = len(word.form) - len(ending[0] if ending else "")
        if end == start:
            return [word]
        before, after = re.findall(opening, word.form[:start]), re.findall(closing, word.form[end:])
        return [*map(Word, before), word._replace(form=word.form[start:end]), *map(Word, after)]

    return [p._replace(words=[part for w in p.words for part in parts(w)]) for p in phrases]


def _edges(text: str) -> tuple[str, str]:
    """Return patterns for one opening and one closing mark, without signs that are letters."""
    opening = [re.escape(sign) for sign in _OPENING if tokenize(f"{sign}a") != [[f"{sign}a"]]]
    closing = [re.escape(sign) for sign in _CLOSING if tokenize(f"a{sign}") != [[f"a{sign}"]]]
    if "``" in text:  # as TeX has them
        opening, closing = ["``", *opening], ["''", *closing]
    if re.search(r"[.,!?]'(?!\S)", text):
        opening.append("`")
    stops = [r"\.+"] * (r"\." in closing)
    return "|".join(opening), "|".join([*stops, *closing, r"(?<=[.,!?])['\u2019]"])


def document_of(phrases: Sequence[Phrase], source: str) -> Document:
    """Return the words and tags. Speakers, translations and glosses go in the CoNLL-U alone."""
    phrases = [phrase for phrase in phrases if phrase.words]
    document = as_document(([(w.form, w.tag) for w in phrase.words] for phrase in phrases), source)
    lines, kept = iter(document.conllu.split("\n")), []
    for words, translation, speaker in phrases:
        comments = {"speaker": speaker, "translation": translation}
        kept += [f"# {key} = {' '.join(value.split())}" for key, value in comments.items() if value]
        for word in words:
            gloss = "_".join(word.gloss.replace("|", "/").split())
            kept.append(
                next(lines).removesuffix(NO_VALUE) + (f"Gloss={gloss}" if gloss else NO_VALUE)
            )
        kept.append(next(lines))
    return replace(document, annotated="".join(f"{line}\n" for line in kept))


def labelled(
    phrases: Sequence[Phrase], source: str, tag: TagDocument
) -> Iterator[tuple[Word, str]]:
    """Tag the phrases, and yield each word that has a place with its label."""
    words = [word for phrase in phrases for word in phrase.words]
    if not words:
        raise InputError(f"{source} has no words")
    pairs = zip(words, tag(document_of(phrases, source)).labels(), strict=True)
    return ((word, label) for word, label in pairs if word.place is not None)


def unused_name(taken: Collection[str]) -> str:
    """Return ppl-pos, or ppl-pos-2 and so on if an earlier tagging has left that in the file."""
    names = (f"{MACHINE}-{number}" if number > 1 else MACHINE for number in count(1))
    used = {found[0] for name in taken if (found := re.match(rf"{MACHINE}(-\d+)?", name))}
    return next(name for name in names if name not in used)


def with_insertions(text: str, insertions: Iterable[tuple[int, str]]) -> str:
    """Insert each string at its offset. Those at one offset keep their order."""
    parts, last = [], 0
    for offset, string in sorted(insertions, key=lambda insertion: insertion[0]):
        parts += [text[last:offset], string]
        last = offset
    return "".join([*parts, text[last:]])
