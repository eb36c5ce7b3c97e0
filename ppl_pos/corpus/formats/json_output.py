"""JSON Lines with a field of tags added to each record, and every other character left alone."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ppl_pos.corpus.document import TagDocument, Tagged, unused_name
from ppl_pos.corpus.formats.json import Record, read_records
from ppl_pos.corpus.formats.tokens import as_document
from ppl_pos.errors import InputError

_LINE_SEPARATOR = re.compile("[\x85\u2028\u2029]")  # JSON allows them, but some readers cut there


def tag_records(
    text: str, source: str, tag: TagDocument, field: str = "", tags: str = "", *, start: int = 0
) -> str:
    """Return the text from `start` on, with tags. What comes before only decides how it is read."""
    if not text.strip():
        return text[start:]
    records = [r for r in read_records(text, source, field, tags) if r.start >= start]
    for record in records:
        if not isinstance(record.value, dict) or text.find("\n", record.start, record.end) >= 0:
            line = text.count("\n", 0, record.start) + 1
            raise InputError(
                f"{source}, line {line}: tags can be added only to an object on one line, such as "
                '{"text": "..."}'
            )
    document = as_document((words for record in records for words in record.sentences), source)
    token_fields, parts = _token_fields(tag(document)), []
    for record in records:
        is_ascii = text[record.start : record.end].isascii()
        added = json.dumps(_tagged_sentences(record, token_fields), ensure_ascii=is_ascii)
        added = _LINE_SEPARATOR.sub(lambda match: f"\\u{ord(match[0]):04x}", added)
        comma, brace = ", " * bool(record.value), record.end - 1
        parts += [text[start:brace], f'{comma}"{unused_name(record.value)}": {added}']
        start = brace
    return "".join([*parts, text[start:]])


def _token_fields(tagged: Tagged) -> Iterator[dict[str, Any]]:
    confidence = tagged.confidence and [round(sure, 4) for sure in tagged.confidence]
    columns = {"tag": tagged.labels(), "class": tagged.classes, "confidence": confidence}
    filled = {key: column for key, column in columns.items() if column}
    return (dict(zip(filled, row, strict=True)) for row in zip(*filled.values(), strict=True))


def _tagged_sentences(
    record: Record, token_fields: Iterator[dict[str, Any]]
) -> list[list[dict[str, Any]]]:
    """List a record's sentences for output. A blank token has no tag, but keeps its place."""
    string = record.texts[0] if len(record.texts) == 1 else None
    sentences, end = list[list[dict[str, Any]]](), 0
    for words in filter(None, record.sentences):
        sentences.append([])
        for word, _ in words:
            token: dict[str, Any] = {"text": word}
            if isinstance(string, str) and (start := string.find(word, end)) >= 0:
                token |= {"start": start, "end": (end := start + len(word))}
            sentences[-1].append(token | (next(token_fields) if word.strip() else {"tag": None}))
    return sentences
