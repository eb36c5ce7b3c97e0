"""Formats that hold only running text and its markup. Each is reduced to its paragraphs.

- HTML: the text that a reader sees, without menus and scripts.
- Markdown: without code, tables, pictures, notes and the targets of links.
- Subtitles in SubRip, WebVTT or SubViewer: what is said, without numbers, times and styles.
- Scripture in USFM, or in its XML form USX: the verses, without numbers, headings and notes.
"""

import io
import re
import warnings
from collections.abc import Iterator
from itertools import pairwise
from xml.etree.ElementTree import Element

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.base import FileSample, library_for, share
from ppl_pos.corpus.formats.markup import (
    empty_out,
    lenient_tree,
    outermost,
    passages,
    strict_tree,
    text_of,
    unescape,
    walk,
)
from ppl_pos.corpus.formats.text import is_punctuated, join_at_stops, parse_prose
from ppl_pos.errors import InputError

_PAGE = re.compile(r"<(?:!doctype )?html[\s>]", re.IGNORECASE)
_PART = re.compile(r"<(?:p|div|body|h[1-6]|ul|article|section)[\s>]", re.IGNORECASE)
_WEB_ONLY = re.compile(r"<(?:a href|br ?/?>|h[1-6][ >]|li>|script[ >]|span[ >])", re.IGNORECASE)
_NOT_TEXT = {
    "aside", "button", "footer", "iframe", "math", "nav", "noscript", "rp", "rt", "select", "svg",
    "template", "title",
}  # fmt: skip
_BLOCKS = {
    "address", "article", "blockquote", "body", "caption", "dd", "div", "dt", "figcaption", "form",
    "h1", "h2", "h3", "h4", "h5", "h6", "header", "hr", "li", "main", "ol", "p", "pre", "section",
    "summary", "table", "td", "th", "tr", "ul",
}  # fmt: skip


def looks_like_html(sample: FileSample) -> bool:
    is_named = not {".html", ".htm", ".xhtml"}.isdisjoint(sample.suffixes)
    if not sample.text.startswith("<") or sample.text.lower().startswith("<unk>"):
        return False
    is_part = _PART.match(sample.text) and _WEB_ONLY.search(sample.text)
    return is_named or bool(is_part or _PAGE.search(sample.text, 0, 2000))


def html_paragraphs(text: str, source: str, element: str = "") -> list[str]:
    root, name = lenient_tree(text), element.lower()
    empty_out(root, lambda each: each.tag in _NOT_TEXT and each.tag != name)
    parts = outermost(root, lambda each: each.tag == name) if name else [root]
    if not parts:
        raise InputError(f"{source} has no element {element!r}: leave it out of --format")
    return [passage for part in parts for passage in passages(part, _BLOCKS)]


def running_text(page: Element, source: str) -> list[str]:
    """List the paragraphs of a document that was turned into HTML.

    Its tables are left out, since their columns tend to hold glosses and translations.
    """
    tables = set(outermost(page, lambda each: each.tag == "table" and _has_columns(each)))
    if tables:
        warnings.warn(
            f"{source} has tables, which are left out. If one holds text, save it as xlsx or CSV",
            stacklevel=2,
        )
    empty_out(page, lambda each: each.tag in _NOT_TEXT or each in tables)
    return passages(page, _BLOCKS)


def _has_columns(table: Element) -> bool:
    return any(sum(bool(text_of(cell)) for cell in row) > 1 for row in table.iter("tr"))


_SUFFIXES = {".md", ".markdown", ".qmd", ".rmd"}
_HEADING = re.compile(r"#{1,6} \S")
_FENCE_OR_LINK = re.compile(r"^```|\w\]\(\S+\)", re.MULTILINE)
_WRAPPED = re.compile(r"(?<=[\w,;])\n")
# CommonMark lacks these two, which most writers of Markdown have.
_FRONT_MATTER = re.compile(r"\A\s*+---[ \t]*\n[\w-]+:.*?\n(?:---|\.\.\.)[ \t]*$", re.S | re.M)
_FOOTNOTE = re.compile(r"^\[\^[^\]\s]++\]:.*(?:\n[ \t]+\S.*)*|\[\^[^\]\s]++\]", re.MULTILINE)


def looks_like_markdown(sample: FileSample) -> bool:
    return not _SUFFIXES.isdisjoint(sample.suffixes) or bool(
        _HEADING.match(sample.text) and _FENCE_OR_LINK.search(sample.text)
    )


def markdown_paragraphs(text: str, source: str) -> list[str]:
    from markdown_it import MarkdownIt

    parser = MarkdownIt().enable(["strikethrough", "table"])
    page = lenient_tree(parser.render(_FOOTNOTE.sub("", _FRONT_MATTER.sub("", text))))
    empty_out(page, lambda element: element.tag in ("code", "pre", "s"))
    found = running_text(page, source)
    # Without stops, each line is a sentence.
    return [_WRAPPED.sub(" ", each) for each in found] if is_punctuated(found) else found


_TIME = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d+)?"
_TIMES = re.compile(rf"{_TIME}(?:\s*-->\s*|,){_TIME}(?:\s.*)?")
_NOT_SAID = re.compile(r"<rt\b[^<>]*+>[^<>]*+|<[^<>]*+>|\{\\[^{}]*+\}|\[[^\[\]]*+\]|[\u266a\u266b]")
_NO_CUE = re.compile(r"NOTE(?:\s.*)?|STYLE|REGION")
_TURN = re.compile(r"[-\u2013\u2014]\s*|>>\s*")


def looks_like_subtitles(sample: FileSample) -> bool:
    times = [bool(_TIMES.fullmatch(line)) for line in sample.filled]
    return sample.text.startswith("WEBVTT") or (any(times[:5]) and share(times) > 0.1)


def subtitles_paragraphs(text: str, source: str) -> list[str]:
    """List what is said. A sentence runs on into the next cue, or the next speaker's turn."""
    turns: list[list[str]] = []
    for cue in _without_repeats(list(filter(None, _cues(text)))):
        turns.append([])
        for line in cue:
            if turn := _TURN.match(line):
                turns.append([])
            turns[-1].append(line[turn.end() if turn else 0 :])
    if not (passages := join_at_stops(said for turn in turns if (said := " ".join(turn).strip()))):
        raise InputError(f"{source} has no subtitles: no text follows a line of two times")
    return passages


def _cues(text: str) -> Iterator[list[str]]:
    """Give the lines of each cue. A blank line ends one after its text, or before a note."""
    lines = [line.strip() for line in text.split("\n")]
    cue: list[str] | None = None
    for previous, line, following in zip(["", *lines], lines, [*lines[1:], ""], strict=False):
        is_name = _TIMES.fullmatch(following) and (line.isdecimal() or not previous)
        if _TIMES.fullmatch(line):
            yield cue or []
            cue = []
        elif (cue and not line) or (not previous and _NO_CUE.fullmatch(line)):
            yield cue or []
            cue = None
        elif cue is not None and line and not is_name:
            cue.append(" ".join(unescape(_NOT_SAID.sub("", line)).split()))
    yield cue or []


def _without_repeats(cues: list[list[str]]) -> list[list[str]]:
    """Give each line once, if the captions roll: a cue then starts with the last one's end."""
    overlaps = [
        max(n for n in range(min(len(cue), 4) + 1) if cue[:n] == last[len(last) - n :])
        for last, cue in pairwise([[], *cues])
    ]
    is_rolling = share(overlaps[1:]) > 0.5 and any(len(cue) > 1 for cue in cues)
    return [cue[n:] for cue, n in zip(cues, overlaps, strict=True)] if is_rolling else cues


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
