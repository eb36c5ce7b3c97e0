"""Rows in memory, from dicts, pandas, Arrow or Hugging Face, which are read as JSON Lines."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any

from ppl_pos.corpus.document import NO_VALUE
from ppl_pos.corpus.formats.base import WORD_NAMES, Token, tidied
from ppl_pos.corpus.formats.json import sentences_by_record
from ppl_pos.corpus.formats.misreadings import check_sentences, is_repetitive
from ppl_pos.corpus.formats.table import parse_table
from ppl_pos.errors import InputError

_NAME = "the data"
_MEDIA = ("Audio", "Image", "Video", "Pdf")  # which `datasets` would decode for each row


def read_rows(source: Any, format: str | None, tidy: bool) -> list[list[Token]]:
    """Return the sentences of the rows, with an empty one for a row that has no words."""
    name, *names = (format or "jsonl").split(":")
    if name not in ("json", "jsonl", "table"):
        raise InputError(f'rows take a format such as "jsonl:FIELD:TAGS", and not {format!r}')
    try:
        text, is_table = rows_as_text([as_json_value(row, None) for row in _rows(source)], format)
        sentences = _of_table(text, names) if is_table else _of_lines(text, names)
        if format is None and tidy:
            _check([[word for word, _ in tokens] for tokens in sentences if tokens], is_table)
    except InputError as error:
        raise InputError(str(error).replace("--format ", "format=")) from None
    except RecursionError:
        raise InputError(f"{_NAME} holds itself, or is nested too deeply") from None
    return tidied(sentences, _NAME) if tidy else sentences


def _of_lines(text: str, names: list[str]) -> list[list[Token]]:
    records = sentences_by_record(text, _NAME, *names) if text else []
    return [sentence for record in records for sentence in record or [[]]]


def _of_table(text: str, names: list[str]) -> list[list[Token]]:
    document = parse_table(text, _NAME, *names)
    tags = iter(next(iter(document.gold.values()), repeat(NO_VALUE)))
    return [[(word, next(tags)) for word in words] for words in document.sentences]


def _check(sentences: list[list[str]], is_table: bool) -> None:
    name = "table" if is_table else "jsonl"
    check_sentences(sentences, _NAME, name)
    if is_repetitive(sentences):
        raise InputError(
            f"{_NAME} repeats a few sentences, such as {' '.join(sentences[0])[:40]!r}: name the "
            f"field of the text, as in --format {name}:FIELD"
        )


def rows_as_text(rows: list[Any], format: str | None) -> tuple[str, bool]:
    """Write rows as JSON Lines, or as a table if each is a token. The flag tells a table."""
    first = rows[0] if rows and isinstance(rows[0], dict) else {}
    is_flat = not any(isinstance(cell, list | dict) for cell in first.values())
    has_words = is_flat and not {name.lower() for name in first}.isdisjoint(WORD_NAMES)
    if (format or "table" * has_words).partition(":")[0] not in ("table", "cldf"):
        return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows), False
    cells = ([row.get(name) for name in first] for row in rows if isinstance(row, dict))
    return tab_separated([list(first), *cells]), True


def tab_separated(rows: Sequence[Sequence[Any]]) -> str:
    """Write a line for each row, with every cell quoted, and a list's items as CLDF parts them."""

    def quoted(cell: Any) -> str:
        items = cell if isinstance(cell, list) else str("" if cell is None else cell).split("\t")
        return '"' + "\\t".join(" ".join(str(i).split()) for i in items).replace('"', '""') + '"'

    width = max(map(len, rows), default=0)
    padded = ([*row, *[None] * (width - len(row))] if row else [] for row in rows)
    return "".join("\t".join(map(quoted, row)) + "\n" for row in padded)


def _rows(source: Any) -> Iterator[Any]:
    if isinstance(source, Mapping):
        if source and all(hasattr(split, "column_names") for split in source.values()):
            yield from (row for split in source.values() for row in _rows(split))
        else:
            yield source  # one row, or columns, whose lists are matched as those in a row are
    elif hasattr(source, "features") and hasattr(source, "remove_columns"):
        features = source.features.to_dict() if source.features else {}
        media = [name for name, kind in features.items() if is_medium(kind)]
        yield from (
            as_json_value(row, features) for row in source.remove_columns(media).with_format(None)
        )
    elif hasattr(source, "columns"):
        yield from _rows_of_frame(source)
    elif isinstance(source, list):
        yield from source
    else:  # one column
        yield from ({"text": cell} for cell in _listed(source))


def _rows_of_frame(frame: Any) -> list[Any]:
    if hasattr(frame, "to_pylist"):
        return as_json_value(frame.to_pylist(), features_in(frame.schema))
    if hasattr(frame, "to_dicts"):
        return frame.to_dicts()
    if not hasattr(frame, "itertuples"):
        raise InputError(f"cannot read a {type(frame).__name__}: give its rows as dicts")
    # JSON's reader takes a key that is a number for the id of a row.
    names = [f"column{name}" if str(name).isdecimal() else name for name in frame.columns]
    return [dict(zip(names, row, strict=True)) for row in frame.itertuples(index=False)]


def features_in(schema: Any) -> Any:
    """Return the features that `datasets` has noted in an Arrow schema, if any."""
    noted = json.loads((schema.metadata or {}).get(b"huggingface", "{}"))
    return noted.get("info", {}).get("features")


def _listed(column: Any) -> Iterable[Any]:
    if not isinstance(column, Iterable):
        raise InputError(f"cannot read a {type(column).__name__}: give its rows as dicts")
    return column.to_pylist() if hasattr(column, "to_pylist") else column


def is_medium(feature: Any) -> bool:
    return _kind(feature) in _MEDIA


def _kind(feature: Any) -> Any:
    return feature.get("_type") if isinstance(feature, dict) else None


def as_json_value(value: Any, feature: Any) -> Any:
    """Return a value in JSON's types, with a ClassLabel's names. What is no text becomes None."""
    if isinstance(value, str):
        return value
    while _kind(feature) in ("Sequence", "List", "LargeList") or isinstance(feature, list):
        feature = feature[0] if isinstance(feature, list) else feature["feature"]
    if isinstance(value, Mapping):
        inner = feature if isinstance(feature, dict) else {}
        return {str(key): as_json_value(item, inner.get(key)) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return as_json_value(value.tolist(), feature)
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return [as_json_value(item, feature) for item in value]
    if isinstance(value, int) and _kind(feature) == "ClassLabel":
        return feature["names"][value] if 0 <= value < len(feature["names"]) else None
    return value if isinstance(value, int | float) and math.isfinite(value) else None
