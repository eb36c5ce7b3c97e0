"""CoNLL-X, which is read by way of CoNLL-U."""

from ppl_pos.corpus.document import NO_VALUE, Document
from ppl_pos.corpus.formats.conllu import COLUMNS, ROW, first_rows, parse_conllu, trimmed
from ppl_pos.errors import InputError

_CONLLX_COLUMNS = (6, 8, 10)


def looks_like_conllx(text: str) -> bool:
    """Tell CoNLL-X from CoNLL-U: it has six or eight columns, or a PHEAD."""
    fields = next(filter(ROW.fullmatch, first_rows(text))).split("\t")
    return len(fields) in _CONLLX_COLUMNS[:2] or (len(fields) == COLUMNS and fields[8].isdecimal())


def parse_conllx(text: str, source: str) -> Document:
    """Read CoNLL-X as CoNLL-U: CPOSTAG is UPOS, POSTAG is XPOS, and the last two go to MISC."""
    lines, width = text.split("\n"), None
    for index, line in enumerate(lines):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        fields = trimmed(line).split("\t")
        width = width or (len(fields) if len(fields) in _CONLLX_COLUMNS else COLUMNS)
        if len(fields) != width:
            fault = f"expected {width} tab-separated columns, and this line has {len(fields)}"
            raise InputError(f"{source}, line {index + 1}: {fault}")
        fields += [NO_VALUE] * (COLUMNS - width)
        projective = zip(("PHead", "PDeprel"), fields[8:], strict=True)
        misc = "|".join(f"{name}={value}" for name, value in projective if value != NO_VALUE)
        lines[index] = "\t".join([*fields[:8], NO_VALUE, misc or NO_VALUE])
    return parse_conllu("\n".join(lines), source)
