"""What a word's letters say of its tag."""

import unicodedata
from collections.abc import Sequence
from functools import cache
from itertools import groupby

from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.runs.learned.columns import bags, hashed, indicators, joined, placed

_LONGEST_SUFFIX, _LONGEST_PREFIX, _NGRAMS = 4, 5, (2, 3, 4)


class Spellings:
    """The columns of some words' features."""

    def __init__(self, words: Sequence[str]) -> None:
        # Decomposed, a Korean syllable shows its last consonant, and an accent is a letter.
        self._forms = [unicodedata.normalize("NFD", word.lower()) for word in words]
        self.keys: dict[str, NDArray] = {  # each [words]
            "word": hashed(self._forms),
            "shape": hashed(map(_shape, words)),
            "length": hashed(str(min(len(form), 12) // 2) for form in self._forms),
        }
        for size in range(1, _LONGEST_SUFFIX + 1):
            self.keys[f"suffix {size}"] = hashed(form[-size:] for form in self._forms)
        for size in range(1, _LONGEST_PREFIX + 1):
            self.keys[f"prefix {size}"] = hashed(form[:size] for form in self._forms)

    def features(self) -> sparse.csr_array:
        """[words, COLUMNS]."""
        variances = {"word": 2, "shape": 3, "length": 1.5, "suffix": 2, "prefix": 0.6}
        ngrams = [
            [form[i : i + size] for size in _NGRAMS for i in range(len(form) - size + 1)]
            for form in self._forms
        ]
        blocks = [
            placed(name, indicators(keys), variances[name.split()[0]])
            for name, keys in self.keys.items()
        ]
        return joined([*blocks, placed("ngrams", bags(ngrams), 3)])


def _shape(word: str) -> str:
    """The kinds of its characters, without repeats, as "AaPd" for "Covid-19"."""
    return "".join(kind for kind, _ in groupby(map(_kind, word)))


@cache
def _kind(character: str) -> str:
    category = unicodedata.category(character)
    return "A" if category == "Lu" else {"L": "a", "M": "a", "N": "d"}.get(category[0], category[0])
