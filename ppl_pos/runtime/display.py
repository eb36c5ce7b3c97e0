"""Showing a user's text as text, wherever it goes."""

import unicodedata


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a terminal does not obey them."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def shortened(word: str, length: int = 24) -> str:
    return printable(
        word if len(word) <= length else word[: length - 1] + "\N{HORIZONTAL ELLIPSIS}"
    )


def as_cell(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from reading the cell as a formula or a number."""
    return f"'{text}" if text and not text[0].isalpha() else text


def from_cell(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and as_cell(cell[1:]) == cell else cell


def storable(site: str) -> str:
    """A scope joins names with "/", which netCDF and xarray keep for their groups."""
    return site.replace("/", ".")
