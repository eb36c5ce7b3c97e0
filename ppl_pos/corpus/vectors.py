"""Word vectors: read from a file, or made from the neighbours of each word.

A user's vectors are also turned into clusters, which a collapsed sampler can count.
"""

import re
import warnings
from codecs import BOM_UTF16_BE, BOM_UTF16_LE, register_error
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ppl_pos.corpus.casing import forms_of
from ppl_pos.corpus.covariates import positions
from ppl_pos.corpus.sources.decoding import DAMAGE, numbered_lines, unpacked
from ppl_pos.corpus.word_functions import Listed
from ppl_pos.errors import InputError

_NEIGHBOURS = 500  # the most frequent words; all others count as one
_LARGEST = 1e38  # in a float32
_CUT = "\udcff"  # stands for the start of a character, and is in no decoded text


def vectors_by_svd(
    words: NDArray, lengths: NDArray, dimensions: int, num_fitted: int | None
) -> NDArray[np.float32]:
    """Make [word types, dimensions] vectors from each word's left and right neighbours.

    They are sqrt p(neighbour | word) on its main axes, with mean square 1.

    The axes, and the vectors of their words, come from the first `num_fitted` tokens alone.
    """
    num_known = int(words[:num_fitted].max()) + 1
    rare = min(_NEIGHBOURS, num_known)
    neighbours, place, edge = np.minimum(words, rare), positions(lengths), rare + 1
    left = np.where(place > 0, np.roll(neighbours, 1), edge)
    right = np.where(np.roll(place, -1) > 0, np.roll(neighbours, -1), edge) + edge + 1
    counted = (np.arange(len(words)) < len(words[:num_fitted])) | (words >= num_known)
    rows, columns = np.tile(words[counted], 2), np.concatenate([left[counted], right[counted]])
    shares = 2 / np.bincount(rows)[rows]
    profiles = sparse.csr_array((shares, (rows, columns)), (words.max() + 1, 2 * edge + 2)).sqrt()

    known = profiles[:num_known]
    _, axes = np.linalg.eigh((known.T @ known).toarray())
    axes = axes[:, ::-1][:, :dimensions]
    axes = axes * np.sign(axes[abs(axes).argmax(axis=0), np.arange(axes.shape[1])])
    vectors = np.pad(profiles @ axes, [(0, 0), (0, dimensions - axes.shape[1])])
    sizes = np.sqrt(np.mean(vectors**2, axis=1, keepdims=True))
    return (vectors / np.maximum(sizes, 1e-9)).astype(np.float32)


def read_vectors(
    path: str | PathLike[str], vocabulary: Sequence[str], encoding: str | None
) -> NDArray[np.float32]:
    """Read [word types, dimensions] vectors. A missing word has its lower case's, or zeros."""
    found, forms = vectors_in(path, vocabulary, encoding), list(map(forms_of, vocabulary))
    missing = [form for form, folded in forms if form not in found and folded not in found]
    if len(missing) == len(forms):
        raise InputError(f"{path} has a vector for none of the text's words")
    if missing:
        warnings.warn(
            f"{path} has no vector for {len(missing):,} of {len(forms):,} words, such as "
            f"{missing[0]!r}; they get zeros",
            stacklevel=3,
        )
    zeros = np.zeros_like(next(iter(found.values())))
    return np.array([found.get(form, found.get(folded, zeros)) for form, folded in forms])


def vectors_in(
    path: str | PathLike[str], vocabulary: Sequence[str], encoding: str | None, first: int = 0
) -> dict[str, NDArray[np.float32]]:
    """Read the vectors of the vocabulary's words in any case, and of the `first` words listed."""
    wanted, found = {forms_of(word)[1] for word in vocabulary}, dict[str, NDArray]()
    try:
        for rank, (number, word, fields) in enumerate(_entries(Path(path), encoding)):
            as_written, lower = forms_of(word)
            if (lower in wanted or rank < first) and as_written not in found:
                found[as_written] = _numbers(fields, f"{path}, line {number}")
    except InputError:
        if _is_binary(Path(path)):
            raise InputError(
                f"{path} is binary. Save the vectors as text, as gensim's save_word2vec_format does"
            ) from None
        raise
    return found


def _is_binary(path: Path) -> bool:
    """Tell a binary file by its control bytes other than NUL, which UTF-16 has too."""
    with suppress(*DAMAGE, InputError), path.open("rb") as file:
        head = unpacked(file, file.peek(16), str(path)).read(2**14)
        is_marked = head.startswith((BOM_UTF16_BE, BOM_UTF16_LE))
        return not is_marked and bool(re.search(rb"[\x01-\x08]", head))
    return False


def _mark_cut(error: UnicodeError) -> tuple[str, int]:
    """Decode the end of a word that word2vec has cut in the middle of a character."""
    assert isinstance(error, UnicodeDecodeError)
    is_last = error.object[error.end : error.end + 1] in (b" ", b"\t")
    if not (is_last and error.reason == "invalid continuation byte"):
        raise error
    return _CUT, error.end


register_error("ppl_pos.cut", _mark_cut)


def _entries(path: Path, encoding: str | None) -> Iterator[tuple[int, str, list[str]]]:
    """Yield each line's number, its word, which may hold spaces, and its numbers as text."""
    promised, dimensions, count, skipped = None, 0, 0, list[int]()
    for number, line in numbered_lines(path, encoding, "ppl_pos.cut"):
        # Only these separate: a word can hold a no-break space.
        fields = list(filter(None, line.rstrip("\n").replace("\t", " ").split(" ")))
        if not fields:
            continue
        if not dimensions and len(fields) == 2 and all(map(str.isdecimal, fields)):
            promised, dimensions = map(int, fields)
            continue
        # The word U+FEFF is dropped with the byte-order marks, which leaves an indented line.
        is_blank = line[0] in " \t" and _is_number(fields[0])
        if not dimensions:
            dimensions = len(_numbers(fields[0 if is_blank else 1 :], f"{path}, line {number}"))
        word = fields[:-dimensions]
        if (is_blank and len(fields) == dimensions) or _CUT in "".join(word):
            skipped.append(number)
            continue
        if not word or (len(word) > 1 and "." in word[-1] and _is_number(word[-1])):
            raise InputError(
                f"{path}, line {number}: expected a word and {dimensions} numbers, but the line "
                f"has {len(fields)} fields"
            )
        count += 1
        yield number, " ".join(word), fields[-dimensions:]
    if promised not in (None, lines := count + len(skipped)):
        raise InputError(f"{path} has {lines:,} vectors, but its first line promises {promised:,}")
    if skipped:
        warnings.warn(
            f"{path}: skipped {len(skipped):,} of {lines:,} vectors, the first at line "
            f"{skipped[0]}, whose words are empty or end in the middle of a character. If the "
            "file is not UTF-8, name its encoding with --encoding",
            stacklevel=2,
        )


def _numbers(fields: list[str], where: str) -> NDArray[np.float32]:
    with suppress(ValueError):
        if fields and np.all(abs(numbers := np.array(fields, float)) < _LARGEST):
            return numbers.astype(np.float32)
    raise InputError(
        f"{where}: expected a word and then finite numbers with decimal points, separated by "
        "spaces, as in word2vec's text format"
    )


def _is_number(text: str) -> bool:
    try:
        return abs(float(text)) < _LARGEST
    except ValueError:
        return False


Vectors: TypeAlias = str | PathLike[str] | Mapping[str, ArrayLike]

_FOR_NEW_TEXT = 100_000  # words besides the text's; files list the most frequent first


class Pretrained:
    """Word vectors that have been read. Their clusters go by direction alone."""

    def __init__(
        self, source: Vectors, vocabulary: Sequence[str], encoding: str | None = None
    ) -> None:
        if isinstance(source, str | PathLike):
            name, source = source, vectors_in(source, vocabulary, encoding, _FOR_NEW_TEXT)
        elif isinstance(source, Mapping):
            name = "the mapping"
        else:
            raise InputError(f"vectors takes a file or a mapping, not {type(source).__name__}")
        forms = [forms_of(str(word)) for word in source]
        self._row_of = Listed(rows := {word: row for row, (word, _) in enumerate(forms)})
        if all(word == word.lower() for word in vocabulary):  # its names have lost their capitals
            for row, (_, lower) in enumerate(forms):
                rows.setdefault(lower, row)
        if not (count := len(self._rows(vocabulary))):
            raise InputError(f"{name} has a vector for none of the text's words")
        self.description = f"{count:,} of {len(vocabulary):,} word types have a vector"
        self._directions, self.lengths = _directions(source)
        self._clusterings: dict[tuple[tuple[str, ...], int], Listed] = {}

    def clusters(self, vocabulary: tuple[str, ...], count: int) -> Listed:
        """Map each word to the nearest centre that k-means finds for the vocabulary's vectors."""
        from scipy.cluster.vq import kmeans2, vq  # slow to import

        if (vocabulary, count) not in self._clusterings:
            points = np.unique(self._directions[self._rows(vocabulary)], axis=0)
            starts = np.random.default_rng(count).permutation(len(points))[:count]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "One of the clusters is empty")
                centres, _ = kmeans2(points, points[starts], minit="matrix")
            nearest = vq(self._directions, centres)[0].tolist()
            numbers = {word: nearest[row] for word, row in self._row_of.numbers.items()}
            self._clusterings[vocabulary, count] = Listed(numbers)
        return self._clusterings[vocabulary, count]

    def of_words(self, vocabulary: Sequence[str]) -> NDArray[np.float32]:
        """Return [words, dimensions] vectors as they were given, or zeros for a word without."""
        rows = np.array(list(map(self._row_of, vocabulary)))
        vectors = self._directions[rows] * self.lengths[rows]
        return np.where(rows[:, None] >= 0, vectors, 0).astype(np.float32)

    def as_bytes(self) -> bytes:
        """Return the words and their directions as bytes, for a digest."""
        return ascii(self._row_of.numbers).encode() + self._directions.tobytes()

    def _rows(self, vocabulary: Sequence[str]) -> list[int]:
        return [row for row in map(self._row_of, vocabulary) if row >= 0]


def _directions(vectors: Mapping[str, ArrayLike]) -> tuple[NDArray[np.float32], NDArray]:
    """Return [words, dimensions] vectors of length 1 or 0, and the [words, 1] lengths they had."""
    try:
        rows = np.array(list(vectors.values()), float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all():
        raise InputError("vectors must give each word the same number of finite numbers")
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return (rows / np.where(lengths > 0, lengths, 1)).astype(np.float32), lengths
