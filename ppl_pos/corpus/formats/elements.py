"""From XML, SGML or HTML to a tree, by the standard library's parsers. No DTD reaches them."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from html.entities import html5
from html.parser import HTMLParser
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ppl_pos.corpus.formats.markup import PARAGRAPHS, SENTENCES, TAG
from ppl_pos.errors import InputError

ROOT = "file"  # around all, since many files have no root of their own
TOKENS = frozenset({"w", "tok", "token", "word", "wf", "c", "pc", "punc", "punct"})

_PROLOG = re.compile(r"<\?xml\s[^<>]*+>|<!DOCTYPE[^<>\[]*+(?:\[[^\[\]]*+\]\s*+)?>", re.IGNORECASE)
_ENTITY = re.compile(r"&(?!(?i:amp|lt|gt|quot|apos);)(\w++;)")
_NOT_CONTENT = re.compile(
    r"<!--.*?(?:-->|\Z)|<(script|style)\b.*?(?:</\1\s*>|\Z)|<[?!][a-z][^<>]*+>",
    re.DOTALL | re.IGNORECASE,
)
_ANGLE = re.compile(rf"{TAG.pattern}|<")
_LONG_NUMBER = re.compile(r"&(?=#\w{9})")
_EMPTY = frozenset({"br", "hr", "img", "input", "link", "meta", "wbr", "lb", "pb"})
_UNNESTED = {*SENTENCES, *PARAGRAPHS, *TOKENS, "li", "td", "tr"}  # whose end tags may be left out


def strict_tree(text: str, source: str) -> Element:
    """Parse well-formed XML, with names in lower case and without namespaces.

    Within a root of ours, a DOCTYPE that was missed is an error, and declares nothing.
    """
    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = lambda name, given: builder.start(
        _local(name), {_local(key): value for key, value in given.items()}
    )
    parser.EndElementHandler = lambda name: builder.end(_local(name))
    parser.CharacterDataHandler = builder.data
    text = _PROLOG.sub(lambda prolog: "\n" * prolog[0].count("\n"), text)
    text = _ENTITY.sub(lambda entity: html5.get(entity[1], entity[0]), text)
    try:
        parser.Parse(f"<{ROOT}>{text}</{ROOT}>".encode(errors="surrogatepass"), True)
    except expat.ExpatError as error:
        fault = expat.ErrorString(error.code)
        raise InputError(f"{source}, line {error.lineno}: bad or cut-off XML: {fault}") from None
    return builder.close()


def lenient_tree(text: str) -> Element:
    """Parse HTML or SGML, where end tags and quotes may be missing, and & and < stand bare."""
    parser = _LenientParser()
    # HTMLParser takes quadratic time, or fails, on some brackets that start no tag.
    text = _ANGLE.sub(lambda tag: tag[0] if tag[2] else "&lt;", _NOT_CONTENT.sub("", text))
    parser.feed(_LONG_NUMBER.sub("&amp;", re.sub(r"&(?!#?\w++;)", "&amp;", text)))
    parser.close()
    return parser.finish()


class _LenientParser(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self._builder, self._open, self._counts = TreeBuilder(), list[str](), Counter[str]()
        self._builder.start(ROOT, {})

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        name = _local(tag)
        if name in TOKENS and self._open and self._open[-1] in TOKENS:
            self.handle_endtag(self._open[-1])
        if name in _UNNESTED:
            self.handle_endtag(name)
        # The first BNC has <w NN1>.
        given = (("pos", k.upper()) if value is None else (_local(k), value) for k, value in attrs)
        self._builder.start(name, dict(given))
        self._open.append(name)
        self._counts[name] += 1
        if name in _EMPTY:
            self.handle_endtag(name)

    def handle_endtag(self, tag: str) -> None:
        name, closed = _local(tag), None
        while closed != name and self._counts[name]:
            self._builder.end(closed := self._open.pop())
            self._counts[closed] -= 1

    def handle_data(self, data: str) -> None:
        self._builder.data(data)

    def finish(self) -> Element:
        for name in [*reversed(self._open), ROOT]:
            self._builder.end(name)
        return self._builder.close()


def _local(name: str) -> str:
    return name.rpartition(":")[2].lower()


def walk(root: Element, is_closed: Callable[[Element], bool]) -> Iterator[tuple[Element, bool]]:
    """Yield each element as it starts (True) and ends, at any depth, but none in a closed one."""
    stack = [(root, True)]
    while stack:
        element, starts = stack.pop()
        yield element, starts
        if starts:
            stack.append((element, False))
            if element is root or not is_closed(element):
                stack += [(child, True) for child in reversed(element)]


def outermost(root: Element, is_wanted: Callable[[Element], bool]) -> list[Element]:
    """List the wanted elements that are inside no other wanted one."""
    found = (element for element, starts in walk(root, is_wanted) if starts)
    return [element for element in found if element is not root and is_wanted(element)]


def empty_out(root: Element, is_unwanted: Callable[[Element], bool]) -> None:
    """Remove the unwanted elements' names and content, but keep the text after them."""
    for element in outermost(root, is_unwanted):
        tail = element.tail
        element.clear()
        element.tag, element.tail = "", tail


def passages(root: Element, blocks: Collection[str] = ()) -> list[str]:
    """List the text within an element, cut wherever one of the `blocks` starts or ends."""
    found: list[list[str]] = [[]]
    for element, starts in walk(root, lambda _: False):
        if element.tag in blocks:
            found.append([])
        elif starts and element.tag in ("br", "lb", "cb") and element.get("break") != "no":
            found[-1].append("\n" if element.tag == "br" else " ")
        if starts or element is not root:
            found[-1].append((element.text if starts else element.tail) or "")
    return [passage for parts in found if (passage := "".join(parts).strip())]


def has_loose_text(element: Element) -> bool:
    """Tell whether an element has text outside its children."""
    return any(text and text.strip() for text in [element.text, *(c.tail for c in element)])


def text_of(element: Element) -> str:
    return "".join(passages(element)) if len(element) else (element.text or "").strip()
