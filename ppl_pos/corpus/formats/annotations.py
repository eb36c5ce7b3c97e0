"""The TSV files that WebAnno and INCEpTION export."""

import re

from ppl_pos.corpus.document import NO_VALUE, Document
from ppl_pos.corpus.formats.sample import FileSample, listed
from ppl_pos.corpus.formats.tokens import as_document, untagged
from ppl_pos.errors import InputError

_LAYER = re.compile(r"^#T_(?:SP|CH|RL)=(.*)", re.MULTILINE)
_WEBANNO_ROW = re.compile(r"\d+-(\d+)(\.\d+)?\t\d+-\d+\t")
_WEBANNO_ESCAPE = re.compile(r"\\(->|[][\\|_;*tnr])")
_FIRST_LABEL = re.compile(r"(?:\\.|[^[|])*")  # others are stacked on it, and [7] is an id
_TAG_FEATURES = ("coarseValue", "PosValue")


def looks_like_webanno(sample: FileSample) -> bool:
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
    rows = _webanno_token_rows(text, source)
    names = [name for name in ([tags] if tags else _TAG_FEATURES) if name in features]
    document = as_document((untagged(_unescaped(row[2]) for row in each) for each in rows), source)
    gold: dict[str, list[str]] = {}
    for column in (3 + features.index(name) for name in names):
        labelled = (
            [(_unescaped(row[2]), _webanno_label(row, column)) for row in each] for each in rows
        )
        gold |= as_document(labelled, source).gold
    return document.with_gold(dict(sorted(gold.items())))


def _webanno_token_rows(text: str, source: str) -> list[list[list[str]]]:
    sentences: list[list[list[str]]] = [[]]
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.strip() or line.startswith("#"):
            continue
        if not (row := _WEBANNO_ROW.match(line)):
            raise InputError(f"{source}, line {number}: expected a token's id, offsets and word")
        if not row[2]:  # as the id of a part of a token has
            if row[1] == "1":
                sentences.append([])
            sentences[-1].append(line.split("\t"))
    return sentences


def _webanno_label(row: list[str], column: int) -> str:
    cell = row[column] if column < len(row) else ""
    label = _FIRST_LABEL.match(cell)[0].strip()  # type: ignore[index]
    return NO_VALUE if label == "*" else _unescaped(label)


def _unescaped(cell: str) -> str:
    return _WEBANNO_ESCAPE.sub(lambda escape: " " if escape[1] in "tnr" else escape[1], cell)
