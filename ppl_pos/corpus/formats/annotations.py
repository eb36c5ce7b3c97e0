"""What annotation tools export: WebAnno's and INCEpTION's TSV, and labelled spans in JSON."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from ppl_pos.corpus.document import NO_VALUE, Document
from ppl_pos.corpus.formats.sample import Sample, listed
from ppl_pos.corpus.formats.tokens import Token, as_document, untagged
from ppl_pos.errors import InputError

_LAYER = re.compile(r"^#T_(?:SP|CH|RL)=(.*)", re.MULTILINE)
_ROW = re.compile(r"\d+-(\d+)(\.\d+)?\t\d+-\d+\t")
_ESCAPE = re.compile(r"\\(->|[][\\|_;*tnr])")
_FIRST_LABEL = re.compile(r"(?:\\.|[^[|])*")  # others are stacked on it, and [7] is an id
_TAG_FEATURES = ("coarseValue", "PosValue")
_SPAN_FIELDS = ("label", "labels", "spans", "entities")


def looks_like_webanno(sample: Sample) -> bool:
    return sample.text.startswith("#FORMAT=WebAnno TSV 3")


def parse_webanno(text: str, source: str, tags: str = "") -> Document:
    """Read the tokens, with the parts of speech or with a feature that is named."""
    features = []
    for layer in _LAYER.findall(text):
        name, *declared = layer.strip().split("|")
        features += list(filter(None, declared)) or [name.rpartition(".")[2]]
    if tags and tags not in features:
        raise InputError(
            f"{source} has the features {listed(features)}: name that of the tags, as in "
            "--format webanno:TAGS"
        )
    rows = _token_rows(text, source)
    names = [name for name in ([tags] if tags else _TAG_FEATURES) if name in features]
    document = as_document((untagged(_unescaped(row[2]) for row in each) for each in rows), source)
    gold: dict[str, list[str]] = {}
    for column in (3 + features.index(name) for name in names):
        labelled = ([(_unescaped(row[2]), _label(row, column)) for row in each] for each in rows)
        gold |= as_document(labelled, source).gold
    return document.with_gold(dict(sorted(gold.items())))


def _token_rows(text: str, source: str) -> list[list[list[str]]]:
    sentences: list[list[list[str]]] = [[]]
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.strip() or line.startswith("#"):
            continue
        if not (row := _ROW.match(line)):
            raise InputError(f"{source}, line {number}: expected a token's id, offsets and word")
        if not row[2]:  # as the id of a part of a token has
            if row[1] == "1":
                sentences.append([])
            sentences[-1].append(line.split("\t"))
    return sentences


def _label(row: list[str], column: int) -> str:
    cell = row[column] if column < len(row) else ""
    label = _FIRST_LABEL.match(cell)[0].strip()  # type: ignore[index]
    return NO_VALUE if label == "*" else _unescaped(label)


def _unescaped(cell: str) -> str:
    return _ESCAPE.sub(lambda escape: " " if escape[1] in "tnr" else escape[1], cell)


def with_spans(
    sentences: Iterator[list[Token]], text: Any, record: dict[str, Any], fields: tuple[str, ...]
) -> Iterator[list[Token]]:
    """Tag a text's sentences from its record's spans, as doccano, Label Studio or spaCy has them.

    fields: those that may hold tags. If there is but one, the user has named it.
    """
    for name in fields if len(fields) == 1 else (*fields, *_SPAN_FIELDS):
        items = record.get(name)
        if isinstance(text, str) and isinstance(items, list) and items and _span(items[0]):
            return _labelled(sentences, text, sorted(filter(None, map(_span, items))))
    return sentences


def _span(item: Any) -> tuple[int, int, str] | None:
    if isinstance(item, dict):
        label = item.get("label", item.get("labels"))
        offsets = (item.get(end, item.get(f"{end}_offset")) for end in ("start", "end"))
        item = [*offsets, label[0] if isinstance(label, list) and label else label]
    if not (isinstance(item, list) and len(item) == 3 and isinstance(item[2], str)):
        return None
    has_offsets = all(re.fullmatch(r"\d{1,9}", str(offset)) for offset in item[:2])
    return (int(item[0]), int(item[1]), item[2]) if has_offsets else None


def _labelled(
    sentences: Iterable[list[Token]], text: str, spans: list[tuple[int, int, str]]
) -> Iterator[list[Token]]:
    """Give each token of a text the label of the span that covers its letters, if one does."""
    labels, end = [NO_VALUE] * len(text), 0
    for start, stop, label in spans:
        labels[start:stop] = [label] * len(labels[start:stop])
    for tokens in sentences:
        labelled = []
        for word, _ in tokens:
            start = max(text.find(word, end), end)
            end = start + len(word)
            on_letters = {
                label for label, c in zip(labels[start:end], word, strict=False) if c.isalnum()
            }
            found = on_letters or set(labels[start:end])
            labelled.append((word, found.pop() if len(found) == 1 else NO_VALUE))
        yield labelled
