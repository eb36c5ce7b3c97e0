"""Word documents, Excel workbooks and Parquet files, each unpacked into text for a reader."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree.ElementTree import Element

from ppl_pos.corpus.formats.base import library_for, listed
from ppl_pos.corpus.formats.markup import empty_out, lenient_tree
from ppl_pos.corpus.formats.rows import as_json_value, features_in, is_medium, tab_separated
from ppl_pos.corpus.formats.running_text import running_text
from ppl_pos.errors import InputError

# For each, the other formats that --format can name, since they suit its text.
READERS = {
    "docx": ("text", "prose", "prose-lines", "slash", "numbered", "columns", "toolbox", "usfm"),
    "xlsx": ("table", "cldf", "columns"),
    "parquet": ("json", "jsonl", "table", "cldf"),
}

_ZIP, _PARQUET = b"PK\x03\x04", b"PAR1\x15"  # the last byte starts its first page
_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_XML = 2**30  # bytes, which a small archive can unpack to


def is_binary(head: bytes) -> bool:
    """Tell by a file's first bytes whether it is for this module, and must be read whole."""
    return head.startswith((_ZIP, _PARQUET))


def format_of(data: bytes, source: str) -> str:
    """Name the format of a binary file."""
    if data.startswith(_PARQUET):
        return "parquet"
    with _faults(source, "a zip or Office file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    if sum(size for name, size in sizes.items() if name.endswith(".xml")) > _MOST_XML:
        raise InputError(f"{source} unpacks to over {_MOST_XML:,} bytes: save it as text")
    folders = {name.partition("/")[0] for name in sizes}
    if "[Content_Types].xml" not in sizes or folders.isdisjoint({"word", "xl"}):
        raise InputError(
            f"{source} is a zip file, and no docx or xlsx: unpack it, or save it as text"
        )
    return "docx" if "word" in folders else "xlsx"


def document_text(data: bytes, source: str) -> str:
    """Return a Word document's paragraphs, with its tracked changes accepted and without notes."""
    mammoth = library_for("a Word document", "mammoth")
    with _faults(source, "a Word document"):
        html = mammoth.convert_to_html(io.BytesIO(data), convert_image=lambda _: []).value
    page = lenient_tree(html)
    empty_out(page, _is_note)
    for raised in page.iter("sup"):  # as tones are written
        raised.text = (raised.text or "").translate(_RAISED)
    return "\n\n".join(running_text(page, source))


def _is_note(element: Element) -> bool:
    return element.get("id", "").startswith(("footnote-", "endnote-"))


def sheet_text(data: bytes, source: str, sheet: str = "") -> str:
    """Return a workbook's rows as lines of quoted cells between tabs.

    Without the name of a sheet, all that are filled and visible must start with the same row.
    """
    if format_of(data, source) != "xlsx":
        raise InputError(f"{source} is no Excel workbook: save it as one, or as CSV")
    openpyxl = library_for("an Excel workbook", "openpyxl")
    with _faults(source, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        shown = (s for s in book.worksheets if s.sheet_state == "visible" or s.title == sheet)
        sheets = {each.title: rows for each in shown if any(rows := _rows(each))}
    chosen = [rows for title, rows in sheets.items() if sheet.lower() in ("", title.lower())]
    if (sheet and not chosen) or len({next(filter(None, rows)) for rows in chosen}) > 1:
        raise InputError(
            f"{source} has the sheets {listed(sheets)}: save one alone, or for a text name it, as "
            "in --format 'xlsx:SHEET!' or 'xlsx:SHEET!COLUMN'"
        )
    return tab_separated([row for each in chosen for row in each])


def _rows(sheet: Any) -> list[tuple[str, ...]]:
    """List the cells of each row, up to the last that is filled."""
    from openpyxl.utils.escape import unescape  # Excel writes a carriage return as _x000D_

    sheet.reset_dimensions()  # some programs state them wrongly
    rows = []
    for values in sheet.iter_rows(values_only=True):
        cells = ["" if value is None else unescape(str(value)).strip() for value in values]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(tuple(cells))
    return rows


def parquet_rows(data: bytes, source: str) -> list[Any]:
    """Return a Parquet file's rows as JSON's values, with the names of numbered tags."""
    parquet = library_for("Parquet", "pyarrow.parquet")
    with _faults(source, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        features = features_in(file.schema_arrow) or {}
        columns = [each.name for each in file.schema_arrow if _may_be_text(each, features)]
        return as_json_value(file.read(columns).to_pylist(), features)


def _may_be_text(column: Any, features: dict[str, Any]) -> bool:
    has_type = any(kind in str(column.type) for kind in ("string", "int"))
    return has_type and not is_medium(features.get(column.name))


@contextmanager
def _faults(source: str, kind: str) -> Iterator[None]:
    """Explain whatever a library raises on a damaged file, since none lists its exceptions."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"{source} is {kind} that is damaged or cut off: {error}") from None
