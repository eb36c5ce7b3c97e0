"""Tags in angle brackets: spotting them, parsing them into a tree, and adding elements.

XML, SGML and HTML are parsed by the standard library, and no DTD reaches it. Elements are added
to the text itself, since writing the tree out again would change quotes, entities and line
breaks.
"""

import html
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from html.entities import html5
from html.parser import HTMLParser
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

import regex

from ppl_pos.corpus.formats.base import with_insertions
from ppl_pos.errors import InputError

# <unk> is a word of many texts, and so are addresses such as <kim@example.org>.
TAG = re.compile(r"<(/?)(?!(?i:unk)>)([^\W\d][\w:.-]*+)(?:\s[^<>]*+|/)?>")
SENTENCES = ("s", "sentence", "sent", "se", "phrase", "seg", "segment")  # the likeliest first
PARAGRAPHS = frozenset({"p", "para", "paragraph", "u", "utterance", "l", "line", "ab", "head"})
DOCUMENTS = frozenset({"doc", "document", "text", "body", "div", "article", "chapter", "speaker"})

# Python 3.11's re can raise SystemError on a group that captures within a possessive repeat.
_TAGS = regex.compile(rf"(?:(?:{TAG.pattern}|<[?!][-\w][^<>]*+>)\s*+)++")
_REFERENCE = re.compile(r"&#?\w{1,32};")


def is_markup(line: str) -> bool:
    """Whether a line, without the space around it, has tags and nothing else."""
    return line[:1] == "<" and _TAGS.fullmatch(line) is not None


def names_in(line: str) -> set[str]:
    return {tag[2].lower() for tag in TAG.finditer(line)}


def has_markup(text: str) -> bool:
    """Tell whether a text has an end tag or an attribute. A bare <laughs> may be a word."""
    return any(tag[1] or "=" in tag[0] for tag in TAG.finditer(text))


def unescape(text: str) -> str:
    """Replace references that end in ";". `html.unescape` would also take that of R&copy."""
    return _REFERENCE.sub(lambda reference: html.unescape(reference[0]), text)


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


_MARKUP = re.compile(
    r"""<!--.*?-->|<!\[CDATA\[.*?\]\]>|<\?.*?\?>|<![^<>]*+|<(/?)(?:[^>"']++|"[^"]*+"|'[^']*+')*+>""",
    re.DOTALL,
)
_CONTROL = re.compile(r"[\0-\x08\x0b-\x1f\ufffe\uffff]")


def xml_element(name: str, attributes: Mapping[str, str], content: str = "") -> str:
    """Write an element around content that is XML already. Empty attributes are left out."""
    given = "".join(f" {key}={quoteattr(value)}" for key, value in attributes.items() if value)
    return f"<{name}{given}>{content}</{name}>" if content else f"<{name}{given}/>"


def escaped(text: str) -> str:
    if _CONTROL.search(text):
        raise InputError(f"XML cannot hold the control character in {text!r}")
    return escape(text)


class Additions:
    """Collects new elements for a text, each laid out like the element that it follows."""

    def __init__(self, text: str, root: Element) -> None:
        """root: what `strict_tree` made of the text, which is therefore well-formed."""
        self._text, self._insertions = text, list[tuple[int, str]]()
        self._starts, self._ends = dict[Element, int](), dict[Element, int]()
        self._opened = set[int]()  # the slashes of empty elements that are given content
        elements, inside = root.iter(), [root]
        next(elements)
        for tag in _MARKUP.finditer(text):
            if tag[1] == "":
                inside.append(next(elements))
                self._starts[inside[-1]] = tag.start()
            if tag[1] or (tag[1] == "" and tag[0].endswith("/>")):
                self._ends[inside.pop()] = tag.end()

    def after(self, sibling: Element, lines: Iterable[str]) -> None:
        """Add lines after an element, with its indentation."""
        start = self._starts[sibling]
        before = self._text[max(start - 200, 0) : start]
        margin = found[0] if (found := re.search(r"\n[ \t]*\Z", before)) else ""
        self._insertions += [(self._ends[sibling], margin + line) for line in lines]

    def within(self, parent: Element, lines: Sequence[str]) -> None:
        """Add lines as the last children of an element."""
        end = self._ends[parent]
        if len(parent):
            self.after(parent[-1], lines)
        elif self._text.startswith("/>", end - 2):
            self._opened.add(end - 2)
            self._insertions.append((end - 1, f"{''.join(lines)}</{parent.tag}"))
        else:
            self._insertions.append((self._text.rindex("<", 0, end), "".join(lines)))

    def text(self) -> str:
        """Return the text with all that was added."""
        signs = list(self._text) if self._opened else []
        for slash in self._opened:
            signs[slash] = ">"
        return with_insertions("".join(signs) or self._text, self._insertions)
