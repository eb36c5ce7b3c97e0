"""CoNLL-U Plus, whose first line names its columns. It is read by way of CoNLL-U."""

import re

from ppl_pos.corpus.document import NO_VALUE, Document
from ppl_pos.corpus.formats.conllu import parse_conllu, trimmed
from ppl_pos.corpus.formats.sample import FileSample
from ppl_pos.errors import InputError

_DECLARATION = re.compile(r"#\s*global\.columns\s*=(.*)")
_STANDARD = ["ID", "FORM", "LEMMA", "UPOS", "XPOS", "FEATS", "HEAD", "DEPREL", "DEPS", "MISC"]


def looks_like_conllu_plus(sample: FileSample) -> bool:
    declared = _DECLARATION.fullmatch(sample.lines[0])
    return declared is not None and declared[1].upper().split() != _STANDARD


def parse_conllu_plus(text: str, source: str) -> Document:
    """Read CoNLL-U Plus as CoNLL-U, with its further columns in MISC."""
    lines, names, position = [], list[str](), 0
    for number, line in enumerate(map(trimmed, text.split("\n")), start=1):
        if declared := _DECLARATION.fullmatch(line):
            names, line = declared[1].upper().split(), ""
        # Without an ID first, a row can start with the word #.
        if not line or (line[0] == "#" and (names[:1] == ["ID"] or "\t" not in line)):
            lines.append(line)
            position *= bool(line)
            continue
        cells = line.split("\t")
        if "FORM" not in names:
            fault = "expected '# global.columns =' above it, with FORM among the names"
        elif len(cells) != len(names):
            fault = f"expected {len(names)} tab-separated columns, and this line has {len(cells)}"
        else:
            position += 1
            lines.append(_as_conllu({"ID": str(position), **dict(zip(names, cells, strict=True))}))
            continue
        raise InputError(f"{source}, line {number}: {fault}")
    return parse_conllu("\n".join(lines), source)


def _as_conllu(row: dict[str, str]) -> str:
    *columns, misc = (row.pop(name, NO_VALUE) for name in _STANDARD)
    items = [misc] * (misc not in (NO_VALUE, "")) + [
        f"{name}={value.replace('|', ',')}"
        for name, value in row.items()
        if value not in (NO_VALUE, "*", "")
    ]
    return "\t".join([*columns, "|".join(items) or NO_VALUE])
