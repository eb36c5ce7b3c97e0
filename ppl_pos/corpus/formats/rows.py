"""Rows in memory, from dicts, pandas, Arrow or Hugging Face, which are read as JSON Lines."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ppl_pos.corpus.formats.json import sentences_by_record
from ppl_pos.corpus.formats.plain import check_sentences
from ppl_pos.corpus.formats.tokens import Token, tidied
from ppl_pos.errors import InputError

_NAME = "the data"
_MEDIA = ("Audio", "Image", "Video", "Pdf")  # which `datasets` would decode for each row


def read_rows(source: Any, format: str | None, tidy: bool) -> list[list[Token]]:
    """Return the sentences of the rows, with an empty one for a row that has no words."""
    name, *names = (format or "jsonl").split(":")
    if name not in ("json", "jsonl"):
        raise InputError(f'rows take a format such as "jsonl:FIELD:TAGS", and not {format!r}')
    try:
        lines = as_json_lines(_rows(source))
        records = sentences_by_record(lines, _NAME, *names) if lines else []
        sentences = [sentence for record in records for sentence in record or [[]]]
        if format is None:
            check_sentences(([word for word, _ in s] for s in sentences if s), _NAME, name)
    except InputError as error:
        raise InputError(str(error).replace("--format ", "format=")) from None
    return tidied(sentences, _NAME) if tidy else sentences


def as_json_lines(rows: Iterable[Any], features: Any = None) -> str:
    """Write rows as JSON. features: as `datasets` saves them, with the names of numbered tags."""
    try:
        return "".join(json.dumps(_plain(row, features), ensure_ascii=False) + "\n" for row in rows)
    except RecursionError:
        raise InputError(f"{_NAME} holds itself, or is nested too deeply") from None


def _rows(source: Any) -> Iterator[Any]:
    if isinstance(source, Mapping):
        if source and all(hasattr(split, "column_names") for split in source.values()):
            yield from (row for split in source.values() for row in _rows(split))
        else:
            yield source  # one row, or columns, whose lists are matched as those in a row are
    elif hasattr(source, "features") and hasattr(source, "remove_columns"):
        features = source.features.to_dict() if source.features else {}
        media = [name for name, kind in features.items() if _kind(kind) in _MEDIA]
        yield from (_plain(row, features) for row in source.remove_columns(media).with_format(None))
    elif hasattr(source, "columns"):
        yield from _rows_of_frame(source)
    elif isinstance(source, list):
        yield from source
    else:  # one column
        yield from ({"text": cell} for cell in _listed(source))


def _rows_of_frame(frame: Any) -> list[Any]:
    if hasattr(frame, "to_pylist"):
        return _plain(frame.to_pylist(), features_in(frame.schema))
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


def _kind(feature: Any) -> Any:
    return feature.get("_type") if isinstance(feature, dict) else None


def _plain(value: Any, feature: Any) -> Any:
    """Return a value in JSON's types, with a ClassLabel's names. What is no text becomes None."""
    if isinstance(value, str):
        return value
    while _kind(feature) in ("Sequence", "List", "LargeList") or isinstance(feature, list):
        feature = feature[0] if isinstance(feature, list) else feature["feature"]
    if isinstance(value, Mapping):
        inner = feature if isinstance(feature, dict) else {}
        return {str(key): _plain(item, inner.get(key)) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return _plain(value.tolist(), feature)
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return [_plain(item, feature) for item in value]
    if isinstance(value, int) and _kind(feature) == "ClassLabel":
        return feature["names"][value] if 0 <= value < len(feature["names"]) else None
    return value if isinstance(value, int | float) and math.isfinite(value) else None
