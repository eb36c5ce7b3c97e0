"""Interlinear texts from FieldWorks Language Explorer (FLEx), by its FlexInterlinear.xsd."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from xml.etree.ElementTree import Element

from ppl_pos.corpus.document import MACHINE, Document, TagDocument
from ppl_pos.corpus.formats.base import FileSample, listed
from ppl_pos.corpus.formats.interlinear import (
    Phrase,
    Word,
    analysis,
    document_of,
    joined_gloss,
    labelled,
    name_beside,
    tag_of_stem,
)
from ppl_pos.corpus.formats.markup import Additions, escaped, strict_tree, xml_element
from ppl_pos.corpus.formats.text import StringSplitter
from ppl_pos.errors import InputError

_SIGNATURE = re.compile(
    r"(?:\s|<[?!](?:--.*?--|[^<>]*+)>)*+<document\b.*?<interlinear-text\b", re.S
)
_PHRASES = "paragraphs/paragraph/phrases/*"  # older exports call a phrase a word
_GUESS = "guessByStatisticalAnalysis"


def looks_like_flex(sample: FileSample) -> bool:
    return bool(_SIGNATURE.match(sample.text))


def parse_flex(text: str, source: str, language: str = "", tags: str = "") -> Document:
    """Read the interlinear texts of one writing system.

    language: the writing system of the words. tags: the type of the items that have them.
    """
    return document_of(_walk(strict_tree(text, source), source, language, tags), source)


def write_flex(text: str, source: str, tag: TagDocument, language: str = "", tags: str = "") -> str:
    """Add an item to each word. A phrase that has only its text is given words first."""
    root = strict_tree(text, source)
    items, additions = list(root.iter("item")), Additions(text, root)
    analysed = (item.get("lang") for item in items if item.get("type") in ("pos", "gls"))
    attributes = {
        "type": name_beside({item.get("type", "") for item in items}),
        "lang": next(filter(None, analysed), "en"),
        "analysisStatus": _GUESS,
    }
    pairs = labelled(_walk(root, source, language, tags), source, tag)
    for place, group in groupby(pairs, lambda pair: pair[0].place):
        new = [
            (word.form, xml_element("item", attributes, escaped(label))) for word, label in group
        ]
        if isinstance(place, Element):
            additions.within(place, [item for _, item in new])
            continue
        phrase, lang = place
        words = [xml_element("word", {}, _baseline(form, lang) + item) for form, item in new]
        if (empty := phrase.find("words")) is None:
            additions.within(phrase, [xml_element("words", {}, "".join(words))])
        else:
            additions.within(empty, words)
    return additions.text()


def _baseline(form: str, language: str) -> str:
    kind = "txt" if any(map(str.isalnum, form)) else "punct"
    return xml_element("item", {"type": kind, "lang": language}, escaped(form))


def _walk(root: Element, source: str, language: str, tags: str) -> list[Phrase]:
    """List the phrases. A word's place is its element, or else its phrase and writing system."""
    texts = list(root.iter("interlinear-text"))
    if not texts:
        raise InputError(f"{source} is not from FLEx: it has no element interlinear-text")
    language, texts = _in_one_language(texts, source, language)
    phrases = [phrase for text in texts for phrase in text.iterfind(_PHRASES)]
    types = Counter(item.get("type", "") for p in phrases for item in p.iterfind("words//item"))
    if tags and tags not in types:
        raise InputError(
            f"{source} has the items {listed(types)} on its words: name that of the tags, as in "
            "--format flex::pos"
        )
    kinds = (tags or "pos", "gls")
    analyses = [(kind, _usual_language(phrases, kind)) for kind in kinds]
    words = [list(_words(phrase, language, *analyses)) for phrase in phrases]
    strings = [
        "" if parted else _value(phrase, "txt", language) or _value(phrase, "txt")
        for phrase, parted in zip(phrases, words, strict=True)
    ]
    splitter = StringSplitter(strings, source)
    found = []
    for phrase, parted, string in zip(phrases, words, strings, strict=True):
        tokens = splitter.sentence(string) if string else []
        parted += [Word(form, place=(phrase, language)) for form, _ in tokens]
        found.append(Phrase(parted, _value(phrase, "gls"), phrase.get("speaker", "")))
    return found


def _in_one_language(
    texts: Sequence[Element], source: str, language: str
) -> tuple[str, list[Element]]:
    """Return the writing system to read, and the texts that have it."""
    systems = {text: _writing_systems(text) for text in texts}
    baselines = {found[0] for found in systems.values() if found}
    known = [system for found in systems.values() for system in found]
    if language not in known if language else len(baselines) > 1:
        raise InputError(
            f"{source} has text in the writing systems {listed(known)}: name one, as in "
            f"--format flex:{next(iter(known), 'LANGUAGE')}"
        )
    language = language or "".join(baselines)
    if others := sum(bool(found) and language not in found for found in systems.values()):
        message = f"{source} has {others:,} texts without the writing system {language}, left out"
        warnings.warn(message, stacklevel=2)
    return language, [text for text in texts if language in systems[text]]


def _writing_systems(text: Element) -> list[str]:
    """List a text's writing systems. The baseline, which alone has punctuation, is first."""
    owners = [*text.iterfind(f"{_PHRASES}/words/word"), *text.iterfind(_PHRASES)]
    written, punctuated = (
        Counter(item.get("lang", "") for owner in owners for item in _items(owner, kind))
        for kind in ("txt", "punct")
    )
    return sorted(written, key=lambda system: (-punctuated[system], -written[system]))


def _usual_language(phrases: Sequence[Element], kind: str) -> str:
    """Return the commonest language of these items, since two would be two tagsets."""
    items = (item for phrase in phrases for item in phrase.iterfind("words//item"))
    counts = Counter(i.get("lang", "") for i in items if i.get("type") == kind and _text(i))
    return max(counts, key=counts.__getitem__, default="")


def _words(
    phrase: Element, language: str, tags: tuple[str, str], glosses: tuple[str, str]
) -> Iterator[Word]:
    """Yield a phrase's words. tags, glosses: the type and the language of their items."""
    for word in phrase.iterfind("words/word"):
        morphemes = [
            m for group in word.iterfind("morphemes") if not _is_guess(group) for m in group
        ]
        tag = _value(word, *tags) or tag_of_stem(
            [(_value(morpheme, "txt"), _value(morpheme, *tags)) for morpheme in morphemes]
        )
        gloss = _value(word, *glosses) or joined_gloss(_value(m, *glosses) for m in morphemes)
        written = _value(word, "txt", language) or _value(word, "txt")
        for form in [written] if written else _value(word, "punct").split():
            yield Word(form, analysis(tag), analysis(gloss), word)


def _value(owner: Element, kind: str, language: str | None = None) -> str:
    """Return the text of the first such item. An analysis that FLEx only guessed is none."""
    items = (item for item in _items(owner, kind) if language in (None, item.get("lang", "")))
    may_be_guessed = kind.startswith(("txt", MACHINE))  # ours are read only if they are named
    return next((_text(item) for item in items if may_be_guessed or not _is_guess(item)), "")


def _items(owner: Element, kind: str) -> Iterator[Element]:
    return (item for item in owner.findall("item") if item.get("type") == kind and _text(item))


def _text(item: Element) -> str:
    return "".join(item.itertext()).strip()


def _is_guess(analysed: Element) -> bool:
    return analysed.get("analysisstatus", "").startswith("guess")
