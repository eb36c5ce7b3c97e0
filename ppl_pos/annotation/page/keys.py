"""A key for each tag. The run keeps them in keys.tsv, as a key that moves would save wrong tags."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from string import ascii_lowercase, ascii_uppercase, digits

from ppl_pos.corpus.sheets import SheetLayout, read_sheet, sheet_bytes
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import write_file
from ppl_pos.runs.learned.files import KEYS, contents
from ppl_pos.runtime.display import as_cell, from_cell

_UPOS = {
    "NOUN": "n", "VERB": "v", "ADJ": "j", "ADV": "r", "PRON": "o", "PROPN": "m", "DET": "d",
    "ADP": "p", "AUX": "a", "NUM": "u", "CCONJ": "c", "SCONJ": "s", "PART": "t", "INTJ": "i",
    "PUNCT": ".", "SYM": "y", "X": "x",
}  # fmt: skip
_SIGNS = ".,;-=/[]"
_USABLE = tuple(ascii_lowercase + digits + _SIGNS + ascii_uppercase)
_COLUMNS = ("tag", "key")


def keys_of(tags: Iterable[str], kept: Mapping[str, str] | None = None) -> dict[str, str]:
    """Give each tag its kept key, or else a free one: its usual key, one of its letters, or any.

    A tag for which no key is left gets "".
    """
    keys = {tag: (kept or {}).get(tag, "") for tag in tags}
    for wishes in (lambda tag: _UPOS.get(tag, ""), str.lower, lambda _: _USABLE):
        for tag in (tag for tag, key in keys.items() if not key):
            free = (key for key in wishes(tag) if key in _USABLE and key not in keys.values())
            keys[tag] = next(free, "")
    return keys


class KeyFile:
    """Reads and writes keys.tsv. The caller holds the lock of the answers."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / KEYS

    def assign(self, tags: Iterable[str]) -> dict[str, str]:
        """Return the key of each tag, and keep those that are new."""
        kept = self.read()
        keys = keys_of(tags, kept)
        unused = {tag: key for tag, key in kept.items() if key not in keys.values()}
        if (wanted := unused | {tag: key for tag, key in keys.items() if key}) != kept:
            self._write(wanted)
        return keys

    def choose(self, tag: str, key: str) -> None:
        """Give a tag a key. A tag that had this key gets the other's in exchange."""
        _check(key, tag)
        kept = self.read()
        exchanged = {other: kept.get(tag, "") for other in kept if kept[other] == key}
        self._write(kept | exchanged | {tag: key})

    def read(self) -> dict[str, str]:
        content = contents(self._path.parent, KEYS).get(KEYS, b"")
        sheet = read_sheet(content, str(self._path), None, SheetLayout({c: [c] for c in _COLUMNS}))
        if sheet.rows and not sheet.header:
            raise InputError(f"{self._path} needs a header with the columns tag and key")
        keys = dict[str, str]()
        for line in (line for line in sheet.rows if line > sheet.header_line):
            tag, key = (from_cell(sheet.cell(line, column)) for column in _COLUMNS)
            sheet.check_typed(line, [tag])
            if key:
                _check(key, where := f"{self._path}, line {line}")
                if key in keys.values():
                    raise InputError(f"{where}: another tag has the key {key} too")
                keys[tag] = key
        return keys

    def _write(self, keys: Mapping[str, str]) -> None:
        rows = (map(as_cell, row) for row in keys.items())
        write_file(self._path, sheet_bytes([_COLUMNS, *rows]))


def _check(key: str, where: str) -> None:
    if key not in _USABLE:
        raise InputError(f"{where}: a key is a Latin letter, a digit or one of {' '.join(_SIGNS)}")
