"""Escaping a user's text, so that no terminal, spreadsheet or file format interprets it."""

import unicodedata


def printable(text: str) -> str:
    """Escape the control characters in a text, so that a terminal does not obey them."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def shortened(word: str, length: int = 24) -> str:
    return printable(
        word if len(word) <= length else word[: length - 1] + "\N{HORIZONTAL ELLIPSIS}"
    )


def as_cell(text: str) -> str:
    """Escape a spreadsheet cell with an apostrophe if it could be read as a formula or a number."""
    return f"'{text}" if text and not text[0].isalpha() else text


def from_cell(cell: str) -> str:
    """Undo `as_cell`."""
    return cell[1:] if cell[:1] == "'" and as_cell(cell[1:]) == cell else cell


def storable_name(site: str) -> str:
    """Replace the "/" of a scoped site name, which netCDF and xarray reserve for groups."""
    return site.replace("/", ".")
