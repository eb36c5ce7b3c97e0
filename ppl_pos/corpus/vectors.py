"""Word vectors: read from a file, or made from the neighbours of each word."""

import re
import warnings
from codecs import BOM_UTF16_BE, BOM_UTF16_LE, register_error
from collections.abc import Iterator, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.casing import forms_of
from ppl_pos.corpus.covariates import positions
from ppl_pos.corpus.sources.encodings import DAMAGE, unpacked
from ppl_pos.corpus.sources.streaming import numbered_lines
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
