"""The words and sentences that the report's script searches, packed into a bounded size."""

import base64
import gzip
import json
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.numbered_text import NumberedText

MOST_BYTES = 7_000_000  # which leaves room for the tables and figures in 10 MB
MOST_TOKENS = 1_500_000
MOST_WORDS = 300_000

_PASSAGE = 160  # tokens
_LONGEST_SENTENCE = 500  # a longer one is cut, so that a text without stops can be sampled too


def packed(content: Callable[[int, int], dict[str, Any]], tokens: int, words: int) -> str:
    """Return gzipped JSON in base 64, with as much of the text and its words as fits.

    content: takes the largest numbers of tokens and of words that it may hold.
    """
    tokens, words = min(tokens, MOST_TOKENS), min(words, MOST_WORDS)
    while True:
        text = json.dumps(
            content(tokens, words),
            ensure_ascii=False,
            separators=(",", ":"),
            default=np.ndarray.tolist,
        )
        result = base64.b64encode(gzip.compress(text.encode(), 4, mtime=0)).decode()
        if len(result) <= MOST_BYTES or not words:
            return result
        share = 0.9 * MOST_BYTES / len(result)
        tokens, words = int(share * tokens), int(share**0.5 * words)


def sampled_text(text: NumberedText, columns: dict[str, NDArray], most: int) -> dict[str, Any]:
    """Return random passages in the text's order, with `most` tokens or a passage more.

    A token is the number of an entry, which is a written form with a value in each column. The
    commonest entries come first, since small numbers pack best.

    columns: [tokens] each.
    """
    firsts = np.repeat(np.cumsum(text.lengths, dtype=np.int64) - text.lengths, text.lengths)
    places = np.arange(len(text.ids))
    into = (places - firsts) % _LONGEST_SENTENCE
    _, passage, sizes = np.unique(
        (places - into) // _PASSAGE, return_inverse=True, return_counts=True
    )
    shuffled = np.random.default_rng(0).permutation(len(sizes))
    count = np.searchsorted(np.cumsum(sizes[shuffled]), most) + 1
    kept = np.flatnonzero(np.isin(passage, shuffled[:count]))

    entry = text.ids[kept].astype(np.int64)
    for values in columns.values():
        entry = np.unique(entry * (int(values.max()) + 1) + values[kept], return_inverse=True)[1]
    _, example, counts = np.unique(entry, return_index=True, return_counts=True)
    order = np.argsort(-counts, stable=True)
    examples = kept[example[order]]
    return {
        "entries": {name: values[examples] for name, values in columns.items()},
        "forms": [text.forms[form] for form in text.ids[examples].tolist()],
        "tokens": np.argsort(order)[entry],
        "sentences": np.diff(np.flatnonzero(into[kept] == 0), append=len(kept)),
        "passages": sizes[np.sort(shuffled[:count])],
        "total": len(text.ids),
    }
