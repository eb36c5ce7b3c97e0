"""A row of a table, as spreadsheets and people write it."""

import re
from functools import cache

SEPARATORS = "\t;,"


def split_cells(line: str, separator: str) -> list[str]:
    """Without the space around them. A quote that does not enclose its cell is a character.

    The `csv` module would take such a quote, which is a common word, to open a cell of many lines.
    """
    return [
        (match[2] if match[1] is None else match[1].replace('""', '"')).strip()
        for match in _cell(separator).finditer(line + separator)
    ]


@cache
def _cell(separator: str) -> re.Pattern[str]:
    return re.compile(f'(?: *"((?:[^"\t]|"")*+)" *|([^{separator}]*)){separator}')
