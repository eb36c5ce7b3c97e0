"""Web pages: the text that a reader sees, without menus and scripts."""

import re
import warnings
from xml.etree.ElementTree import Element

from ppl_pos.corpus.formats.elements import empty_out, lenient_tree, outermost, passages, text_of
from ppl_pos.corpus.formats.sample import FileSample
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
