"""Interlinear texts from Toolbox or Shoebox, whose fields start with a backslash and a marker."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence

from ppl_pos.corpus.document import NO_VALUE, Document
from ppl_pos.corpus.formats.sample import Sample, listed, share
from ppl_pos.corpus.formats.strings import is_raw
from ppl_pos.corpus.formats.tokens import Token, as_document, untagged
from ppl_pos.errors import InputError

_MARKER = re.compile(r"^[ \t]*\\([\w-]+)(?!\S)", re.MULTILINE)
_TEXT, _MORPHEMES, _TAGS = ("tx", "t", "txt", "text"), ("mb", "m", "mr"), ("ps", "p", "pos")
_JOINERS = ("-", "=")
# Apostrophes, colons and hyphens are letters in many orthographies, and stay.
_OPENING, _CLOSING = '"\u201c\u201e\xab([\xbf\xa1', '"\u201d\xbb)].,;!?\u2026\u0964\u061f\u060c'

_Bundle = dict[str, str]  # a line of the text, and the fields under it


def looks_like_toolbox(sample: Sample) -> bool:
    markers = Counter(_MARKER.findall(sample.text))
    if "_sh" in markers:
        return True
    marked = share(map(_MARKER.match, sample.filled))
    if markers.keys() & _TEXT[:2]:
        return marked > 0.5 or (marked > 0.2 and len(markers) > 1)
    return marked > 0.5 and sum(count > 1 for count in markers.values()) > 1


def parse_toolbox(text: str, source: str, marker: str = "", tags: str = "") -> Document:
    parts = _MARKER.split(text)
    fields = list(zip(parts[1::2], parts[2::2], strict=True))
    counts = Counter(parts[1::2])
    marker = marker.lstrip("\\") or next((name for name in _TEXT if name in counts), "")
    tags = tags.lstrip("\\")
    if marker not in counts or (tags and tags not in counts):
        raise InputError(
            f"{source} has the markers {listed(counts)}: name that of the text, and any of its "
            "tags, as in --format toolbox:MARKER or toolbox:MARKER:TAGS"
        )
    tags = tags or next((name for name in _TAGS if name in counts), "")
    records = list(_records(fields, marker, counts))
    raw = is_raw([" ".join(bundle[marker] for bundle in record) for record in records])
    sentences, unaligned = [], 0
    for record in records:
        tokens: list[Token] = []
        for bundle in record:
            words = bundle[marker].split()
            tagged = _aligned(words, bundle, tags)
            unaligned += tagged is None and tags in bundle
            tokens += tagged or untagged(words)
        sentences.append([part for token in tokens for part in _parts(token)] if raw else tokens)
    if unaligned:
        message = f"{source} has {unaligned:,} \\{tags} lines without one tag a word, left unused"
        warnings.warn(message, stacklevel=2)
    return as_document(sentences, source)


def _records(
    fields: Sequence[tuple[str, str]], marker: str, counts: Counter[str]
) -> Iterator[list[_Bundle]]:
    """A long sentence is wrapped into several bundles, until the marker that starts a record."""
    names = [name for name, _ in fields]
    above = {name for name in names[: names.index(marker)] if counts[name] > 1}
    starts = {"ref", "id"} if "ref" in counts else above - {"id", "_sh"} or {marker}
    record: list[_Bundle] = []
    for name, value in fields:
        if name in starts and record:
            yield record
            record = []
        if name == marker:
            record.append({name: value})
        elif record:
            record[-1].setdefault(name, value)
    if record:
        yield record


def _aligned(words: Sequence[str], bundle: _Bundle, marker: str) -> list[Token] | None:
    """Where tags are those of morphemes, a word takes that of its stem."""
    tags = bundle.get(marker, "").split()
    morphemes = next((bundle[name].split() for name in _MORPHEMES if name in bundle), tags)
    morphemes, tags = ([x for x in tier if x not in _JOINERS] for tier in (morphemes, tags))
    pairs = zip(morphemes if len(morphemes) == len(tags) else tags, tags, strict=True)
    stems = [tag for m, tag in pairs if not (m.startswith(_JOINERS) or m.endswith(_JOINERS))]
    if len(stems) == len(words):
        return list(zip(words, stems, strict=True))
    is_word = [any(map(str.isalnum, word)) for word in words]  # punctuation may have no tag
    if len(stems) != sum(is_word):
        return None
    remaining = iter(stems)
    return [
        (w, next(remaining) if has else NO_VALUE) for w, has in zip(words, is_word, strict=True)
    ]


def _parts(token: Token) -> list[Token]:
    """The linguist's spaces are the word boundaries, so only the punctuation around is split."""
    whole, tag = token
    rest = whole.lstrip(_OPENING)
    if not (word := rest.rstrip(_CLOSING)):
        return [token]
    after = re.findall(r"\.+|.", rest[len(word) :])
    return [*untagged(whole[: len(whole) - len(rest)]), (word, tag), *untagged(after)]
