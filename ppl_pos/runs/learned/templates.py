"""What the learned tagger sees of a token, and the column that each feature has.

A feature's name decides its column. So a saved tagger needs no list of its features, and a new word
finds the weights of its endings. Saved weights hold for exactly these features: a change to them
needs a new format.
"""

import unicodedata
import zlib
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

COLUMNS = 2**24
OWN, PREVIOUS, NEXT = range(3)  # where a word stands, seen from the token that is tagged

_SUFFIXES, _PREFIXES, _NGRAMS = (1, 2, 3, 4), (1, 2, 3, 4, 5), (2, 3, 4)
_KEY_VARIANCES = {
    "word": 2, "shape": 3, "length": 1.5,
    **{f"suffix {size}": 2 for size in _SUFFIXES}, **{f"prefix {size}": 0.6 for size in _PREFIXES},
}  # fmt: skip
KEYS = tuple(_KEY_VARIANCES)
"""The facts of a spelling that have one value each."""


class FeatureBlock(NamedTuple):
    """A block of features, whose squares sum to `variance`.

    All weights have a standard normal prior, so that is the prior variance of the block's score.
    """

    place: int
    name: str
    source: str  # one of KEYS, "constant", "ngrams", or a table of classes
    variance: float

    @property
    def first_column(self) -> int:
        return int(hashed([self.name])[0])


KIN = {"prefix 4": 1.5, "prefix 5": 1.5, "suffix 3": 3.0}  # classes of the words that share a key
TEMPLATES = (
    FeatureBlock(OWN, "constant", "constant", 1),
    FeatureBlock(OWN, "chains", "chains", 3),
    FeatureBlock(OWN, "searches", "searches", 13.5),
    FeatureBlock(OWN, "classes before", "before", 4),
    FeatureBlock(OWN, "classes after", "after", 2.5),
    *(FeatureBlock(OWN, key, key, variance) for key, variance in _KEY_VARIANCES.items()),
    FeatureBlock(OWN, "ngrams", "ngrams", 3),
    *(
        FeatureBlock(OWN, f"classes by {key}", f"kin {key}", variance)
        for key, variance in KIN.items()
    ),
    FeatureBlock(PREVIOUS, "previous classes", "outline", 1.0),
    FeatureBlock(PREVIOUS, "previous word", "word", 0.3),
    FeatureBlock(PREVIOUS, "previous word's neighbours", "after", 0.4),
    FeatureBlock(NEXT, "next classes", "outline", 1.0),
    FeatureBlock(NEXT, "next word", "word", 0.3),
    FeatureBlock(NEXT, "next word's neighbours", "before", 0.4),
)
# A word with the class before or after it. These let it have different tags in different contexts.
PAIRS = (
    FeatureBlock(OWN, "word after a class", "pair", 1.5),
    FeatureBlock(OWN, "word before a class", "pair", 1.5),
)
# An encoder's vectors, where they count in full. An unseen word's vector is that of its token.
VECTORS = (FeatureBlock(OWN, "token vector", "", 40.0), FeatureBlock(OWN, "word vector", "", 25.0))


class Spellings(NamedTuple):
    """The hashed facts of some words' letters."""

    keys: NDArray[np.int32]  # [words, KEYS]
    ngrams: NDArray[np.int32]  # those of all the words in a row
    num_ngrams: NDArray[np.int64]  # [words]

    @classmethod
    def of(cls, words: Sequence[str]) -> "Spellings":
        keys, ngrams, counts = list[str](), list[str](), list[int]()
        for word in words:
            # Decomposed, a Korean syllable shows its last consonant, and an accent is a letter.
            form = word.lower() if word.isascii() else _decomposed(word.lower())
            keys += form, _shape(word), str(min(len(form), 12) // 2)
            keys += [form[part] for part in _AFFIXES]
            parts = _ngram_slices(len(form)) if len(form) < 64 else _slices(len(form))
            ngrams += [form[part] for part in parts]
            counts.append(len(parts))
        codes, split = hashed(keys + ngrams), len(keys)
        return cls(codes[:split].reshape(-1, len(KEYS)), codes[split:], np.array(counts, np.int64))

    def key(self, name: str) -> NDArray[np.int32]:
        return self.keys[:, KEYS.index(name)]


def hashed(texts: Iterable[str]) -> NDArray[np.int32]:
    codes = np.fromiter(map(zlib.crc32, map(str.encode, texts)), np.uint32)
    return codes.view(np.int32) & (COLUMNS - 1)


def paired(words: NDArray, classes: NDArray) -> NDArray:
    """Hash words' keys together with their neighbours' classes."""
    return (words + 7919 * classes) % COLUMNS


def neighbours(words: NDArray, lengths: NDArray, edge: int) -> NDArray:
    """Return [2, tokens] the word before each token, and the word after."""
    sides, ends = np.empty((2, len(words)), words.dtype), lengths.cumsum()
    sides[0, 1:], sides[1, :-1] = words[:-1], words[1:]
    sides[0, ends - lengths] = sides[1, ends - 1] = edge
    return sides


def _slices(length: int) -> list[slice]:
    return [slice(i, i + size) for size in _NGRAMS for i in range(length - size + 1)]


_ngram_slices = cache(_slices)
_AFFIXES = [*(slice(-size, None) for size in _SUFFIXES), *map(slice, _PREFIXES)]


def _decomposed(word: str) -> str:
    return unicodedata.normalize("NFD", word).encode(errors="replace").decode()


def _shape(word: str) -> str:
    """List the kinds of a word's characters, without repeats, as "AaPd" for "Covid-19"."""
    if word.isalpha() and word.lower() == word and word.isascii():  # as most are
        return "a"
    return "".join([kind for kind, _ in groupby(map(_kind, word))])


@cache
def _kind(character: str) -> str:
    category = unicodedata.category(character)
    return "A" if category == "Lu" else {"L": "a", "M": "a", "N": "d"}.get(category[0], category[0])
