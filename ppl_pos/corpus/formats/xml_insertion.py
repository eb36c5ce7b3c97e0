"""Adding elements to an XML file without touching the rest.

A library that writes the tree out again would change quotes, entities and line breaks in tags.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape, quoteattr

from ppl_pos.corpus.formats.sample import with_insertions
from ppl_pos.errors import InputError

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
