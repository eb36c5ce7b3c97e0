"""What the texts of ELAN, FLEx and Toolbox share: words with tags and glosses, and their places.

Each format walks its file once into `Phrase`s. Reading makes a `Document` of them, and writing
puts a tag at the place that each word remembers.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ppl_pos.corpus.document import MACHINE, NO_VALUE, Document, TagDocument, unused_name
from ppl_pos.corpus.formats.base import as_document
from ppl_pos.corpus.formats.text import is_raw
from ppl_pos.corpus.tokenizer import as_letters
from ppl_pos.errors import InputError

JOINERS = ("-", "=")  # of affixes and clitics

_TAGGING = re.compile(rf"{MACHINE}(-\d+)?")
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


def with_punctuation_apart(
    phrases: Sequence[Phrase], from_linguist: Sequence[Phrase] | None = None
) -> Sequence[Phrase]:
    """Split off the punctuation around words, and no more, since the linguist has parted them.

    from_linguist: those that show whether it sticks to the words, if ppl-pos has parted the others.
    """
    evidence = phrases if from_linguist is None else from_linguist
    strings = [" ".join(word.form for word in phrase.words) for phrase in evidence if phrase.words]
    if not is_raw(strings):
        return phrases
    opening, closing = _edges("\n".join(strings))
    opens, closes = re.compile(f"(?:{opening})*+"), re.compile(rf"(?:{closing})++\Z")

    def parts(word: Word) -> list[Word]:
        shown = as_letters(word.form)
        start = opens.match(shown).end()  # type: ignore[union-attr]
        ending = closes.search(shown, max(start, len(shown) - 50))
        end = ending.start() if ending else len(shown)
        if end == start or end - start == len(shown):
            return [word]
        before, after = re.findall(opening, shown[:start]), re.findall(closing, shown[end:])
        return [*map(Word, before), word._replace(form=word.form[start:end]), *map(Word, after)]

    return [p._replace(words=[part for w in p.words for part in parts(w)]) for p in phrases]


def _edges(text: str) -> tuple[str, str]:
    """Return patterns for one opening and one closing mark, with the quotes that the text has."""
    opening = [f"[{re.escape(_OPENING)}]"]
    closing = [r"\.+", f"[{re.escape(_CLOSING)}]", r"(?<=[.,!?])['\u2019]"]
    if "``" in text:  # as TeX has them
        opening, closing = ["``", *opening], ["''", *closing]
    if re.search(r"[.,!?]'(?!\S)", text):
        opening.append("`")
    return "|".join(opening), "|".join(closing)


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


def name_beside(taken: Iterable[str]) -> str:
    """Name a new tagging. Names such as ppl-pos-2-words@A show that ppl-pos-2 is taken."""
    return unused_name({found[0] for name in taken if (found := _TAGGING.match(name))})
