"""Showing a user's text, so that no terminal, page, spreadsheet or file format distorts it."""

import unicodedata
from collections import Counter
from collections.abc import Iterable


def printable(text: str) -> str:
    """Escape the control characters in a text, so that a terminal does not obey them."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def shortened(word: str, length: int = 24) -> str:
    return printable(
        word if len(word) <= length else word[: length - 1] + "\N{HORIZONTAL ELLIPSIS}"
    )


def writing_direction(words: Iterable[str]) -> str:
    """Return "rtl" or "ltr", whichever way most of the letters run.

    A browser would go by the first letter, which may be that of a foreign name.
    """
    kinds = Counter(map(unicodedata.bidirectional, "".join(words)))
    return "rtl" if kinds["R"] + kinds["AL"] > kinds["L"] else "ltr"


def as_cell(text: str) -> str:
    """Escape a spreadsheet cell with an apostrophe if it could be read as a formula or a number."""
    return f"'{text}" if text and not text[0].isalpha() else text


def from_cell(cell: str) -> str:
    """Undo `as_cell`."""
    return cell[1:] if cell[:1] == "'" and as_cell(cell[1:]) == cell else cell


def storable_name(site: str) -> str:
    """Replace the "/" of a scoped site name, which netCDF and xarray reserve for groups."""
    return site.replace("/", ".")
