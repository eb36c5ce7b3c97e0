"""Scripture in USFM, or in its XML form USX: the verses, without numbers, headings and notes."""

import io
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.elements import strict_tree, walk
from ppl_pos.corpus.formats.sample import FileSample, library_for
from ppl_pos.corpus.formats.strings import join_at_stops
from ppl_pos.corpus.formats.text import parse_prose
from ppl_pos.errors import InputError

_USX = re.compile(r"(?:<\?xml[^<>]*+>\s*+)?<usx[\s>]")
_BOOK = re.compile(r"^(?=\\id\s)", re.MULTILINE)
_ID = re.compile(r"\\id [A-Z1-4][A-Z\d]{2}\b")
_MARKER = re.compile(r"\\([a-z_]+)(\d*\s+\d)?")
# Without plain spaces around it, the parser takes the verse's first word for a part of it.
_VERSE_NUMBER = re.compile(r"\\v\s++(\d++(?:[-,\u200f]++\d++)*+)(?:[^\S\n]|(?=\w\w|[^\w\s,-]))")
# Paragraphs, poetry and lists. The others are titles, introductions, headings and remarks.
_VERSE_STYLE = re.compile(r"(?:p(?:[cior]|h|m[cor]?)?|mi?|nb|cls|b|q[cdmr]?|l[fh]|lim?)\d?")
_GOES_ON = re.compile(r"(?:q[cmr]?|nb|m|b)\d?")  # a sentence may run on into such a paragraph
_ASIDES = {"book", "figure", "note", "periph", "sidebar"}
_ASIDE_STYLES = {"ca", "fm", "fv", "ndx", "pro", "qs", "rq", "va", "vp", "xt"}


def looks_like_usfm(sample: FileSample) -> bool:
    """Recognize numbered verses, or a book's front matter. Toolbox shares the backslashes."""
    if not sample.text.startswith("\\"):
        return _USX.match(sample.text) is not None
    found = _MARKER.findall(sample.text)
    markers, numbered = {name for name, _ in found}, {name for name, number in found if number}
    is_book = _ID.match(sample.text) and markers & {"c", "h", "ide", "mt", "periph", "toc", "usfm"}
    return bool("v" in numbered or is_book) and markers.isdisjoint({"_sh", "lx", "t", "tx"})


def parse_usfm(text: str, source: str) -> Document:
    return parse_prose("\n\n".join(usfm_paragraphs(text, source)), source)


def usfm_paragraphs(text: str, source: str) -> list[str]:
    """List the passages of scripture. A sentence may run over verses and lines of poetry."""
    if _USX.match(text.lstrip()):
        books = [strict_tree(text, source)]
    else:
        books = [_as_usx(book, source) for book in _BOOK.split(text) if book.strip()]
    verses = (verse for book in books for verse in _verses(book, source))
    # Translators type quotation marks as angle brackets, which Paratext changes in print.
    return join_at_stops(verse.replace("<<", "\u201c").replace(">>", "\u201d") for verse in verses)


def _as_usx(book: str, source: str) -> Element:
    usfmtc = library_for("USFM", "usfmtc")
    try:
        return usfmtc.USX.fromUsfm(io.StringIO(_VERSE_NUMBER.sub(r"\\v \1 ", book))).xml
    except Exception as error:  # it has no class for its faults
        raise InputError(f"{source} cannot be read as USFM: {error}") from None


def _verses(book: Element, source: str) -> Iterator[str]:
    """Give the text of each verse or line, and "" where no sentence can run on."""
    parts: list[str] = []
    has_begun = is_read = False
    for element, starts in walk(book, _is_aside):
        style = element.get("style", "")
        is_verse = element.tag == "verse" and "eid" not in element.attrib
        if starts and (is_verse or element.tag in ("para", "cell")):
            if verse := " ".join("".join(parts).split()):
                yield verse
            if not (is_verse or _GOES_ON.fullmatch(style)):
                yield ""
            parts, has_begun = [], has_begun or is_verse
            is_read = has_begun and bool(element.tag != "para" or _VERSE_STYLE.fullmatch(style))
        if starts and _is_aside(element):
            _check_closed(element, source)
        elif is_read:
            parts.append((element.text if starts else element.tail) or "")
    yield " ".join("".join(parts).split())


def _is_aside(element: Element) -> bool:
    return element.tag in _ASIDES or element.get("style") in _ASIDE_STYLES


def _check_closed(aside: Element, source: str) -> None:
    """Refuse a note that would take the verses after it along."""
    if (verse := aside.find(".//verse[@number]")) is not None:
        start = " ".join("".join(aside.itertext()).split())[:40]
        raise InputError(
            f"{source}: the \\{aside.get('style')} that starts {start!r} is not closed before "
            f"verse {verse.get('number')}"
        )
