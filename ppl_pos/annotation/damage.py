"""Knowing a word again after a spreadsheet has put it through a legacy code page."""

import unicodedata

from anyascii import anyascii

from ppl_pos.corpus.sheets import CODE_PAGES
from ppl_pos.runtime.display import from_cell

_UNDEFINED = {0xDC00 + byte: byte for byte in range(0x80, 0x100)}  # Windows passes such bytes on


def is_shown_by(text: str, cell: str) -> bool:
    """Tell whether a cell holds the text, allowing for our apostrophe and a code page's damage."""
    cells = {cell, from_cell(cell)}
    if text in cells:
        return True
    wanted, found = _plain(text), set(map(_plain, cells))
    if wanted in found or any(_has_lost_letters(wanted, shown) for shown in found):
        return True
    return not text.isascii() and any(_misread(text, page) in found for page in CODE_PAGES)


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def _has_lost_letters(text: str, cell: str) -> bool:
    """Tell whether the cell is the text with "?" or ASCII for letters that a code page lacks."""
    beyond_utf16 = "".join("\ufffd\ufffd" if ord(c) > 0xFFFF else c for c in text)
    return any(
        len(form) == len(cell)
        and all(
            letter == saved or (not letter.isascii() and saved in ("?", "\ufffd", anyascii(letter)))
            for letter, saved in zip(form, cell, strict=True)
        )
        for form in {text, beyond_utf16}
    )


def _misread(text: str, page: str) -> str:
    """Return what a spreadsheet shows if it opens UTF-8 text in this code page."""
    return _plain(text.encode().decode(page, "surrogateescape").translate(_UNDEFINED))
