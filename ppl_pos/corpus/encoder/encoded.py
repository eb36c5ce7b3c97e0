"""A text's token vectors: computing them once, keeping them, and extending them to new text.

How much they count depends on whether the encoder knows the language, which is inferred from the
text alone. An encoder that knows a word can tell how it is used without seeing any sentence. For
other words it has only their letters to go by. So the usage of the frequent words is modelled as

    usage ~ Normal(0, noise * (I + scale * ((1 - share) * K_letters + share * K_encoder)))

where each K holds the cosines between the words, and `share` has a uniform prior. This is
inferred apart from the classes. Inferred with them, it would always be high, since classes can
be made to follow any vectors.
"""

import hashlib
import json
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rich.progress import Progress
from scipy import sparse
from scipy.special import softmax

from ppl_pos.corpus.encoder.transformer import Transformer, load_transformer
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.corpus.vectors import vectors_by_svd
from ppl_pos.runtime.arrays import blocks_of
from ppl_pos.runtime.checks import checked_array, checked_entry, read_arrays, require
from ppl_pos.runtime.console import announce, error_console, is_live
from ppl_pos.runtime.files import cache_folder, replacing
from ppl_pos.runtime.forking import one_at_a_time

_MOST_WORDS, _USAGE_DIMENSIONS, _LONGEST_NGRAM = 1000, 20, 4
_SHARES, _SCALES = np.linspace(0, 1, 11), np.geomspace(0.01, 3, 20)
# With XLM-R, languages that it was not trained on have shares below the first, and most others
# above the second.
_UNKNOWN, _KNOWN = 0.2, 0.3


def usage_of(text: NumberedText) -> tuple[list[str], NDArray[np.float32]]:
    """Return the most frequent words, and [words, dimensions] what their neighbours are like.

    Capitals, digits and marks say the same in any language, so such words are left out.
    """
    forms, ids, lengths = text.by_frequency()
    plain = [
        i for i, word in enumerate(forms) if word == word.lower() and any(map(str.isalpha, word))
    ]
    chosen = plain[:_MOST_WORDS] or [0]
    usage = vectors_by_svd(ids, lengths, _USAGE_DIMENSIONS, None)[chosen]
    return [forms[number] for number in chosen], usage


def explained_share(words: Sequence[str], usage: NDArray, vectors: NDArray) -> float:
    """Return the posterior mean of `share`. vectors: [words, dimensions] of each word alone."""
    usage = usage - usage.mean(axis=0)
    by_letters, by_encoder = _cosines(_ngram_products(words)), _cosines(vectors @ vectors.T)
    logs = []
    for share in _SHARES:  # with the best scale and noise for each
        eigenvalues, axes = np.linalg.eigh((1 - share) * by_letters + share * by_encoder)
        squares, variances = (
            np.sum((axes.T @ usage) ** 2, axis=1),
            1 + np.outer(_SCALES, eigenvalues),
        )
        noise = np.sum(squares / variances, axis=1) + 1e-9
        misfit = np.log(variances).sum(axis=1) + len(words) * np.log(noise)
        logs.append(-usage.shape[1] / 2 * misfit.min())
    return float(softmax(logs) @ _SHARES)


def weight_of(share: float) -> float:
    """Return how much the vectors count, from 0 to 1."""
    return round(float(np.clip((share - _UNKNOWN) / (_KNOWN - _UNKNOWN), 0, 1)), 2)


def _ngram_products(words: Sequence[str]) -> NDArray[np.float64]:
    """Return [words, words] the dot products of their counts of letter n-grams."""
    numbers, rows, columns = defaultdict[str, int](count().__next__), [], []
    for row, word in enumerate(f"<{word}>" for word in words):
        for size in range(1, _LONGEST_NGRAM + 1):
            for start in range(len(word) - size + 1):
                rows.append(row)
                columns.append(numbers[word[start : start + size]])
    counts = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
    return (counts @ counts.T).toarray()


def _cosines(products: NDArray) -> NDArray[np.float64]:
    """Turn the dot products of some vectors into their cosines, once they are centred."""
    products = products.astype(float)
    centred = products - products.mean(axis=0) - products.mean(axis=1)[:, None] + products.mean()
    lengths = np.sqrt(np.maximum(centred.diagonal(), 1e-4))
    return centred / np.outer(lengths, lengths)


_METHOD = 1  # part of the cache's key; raise it with any change to how vectors are made
_DIMENSIONS = 128
_TOKENS_FOR_AXES = 100_000  # the first, which are held at the model's full width meanwhile
_TOKENS_TO_TELL = 2000  # with fewer, the weight is mostly that of its prior
_ROUNDS = 15  # of k-means
_SECONDS_BETWEEN_LINES, _TOKENS_IN_SILENCE = 30, 10_000


@dataclass(frozen=True, eq=False)
class Encoded:
    """Vectors of length 1, on the main axes of an encoder's output for a training text.

    Texts that are derived from it share all but the `vectors`.
    """

    name: str
    revision: str
    weight: float  # how much the vectors count, from 0 to 1
    projection: NDArray[np.float32]  # [width + 1, dimensions]; the last row is added
    vectors: NDArray[np.float16]  # [tokens, dimensions]
    text: str = ""  # the digest of the training text, if the vectors are of all of it
    # [clusters, dimensions] by their number and seed. A run saves them, so they never change.
    centres: dict[tuple[int, int], NDArray[np.float32]] = field(default_factory=dict)
    _recent: dict[str, NDArray[np.float16]] = field(default_factory=dict)  # by the text's digest

    def with_vectors(self, vectors: NDArray[np.float16]) -> "Encoded":
        return replace(self, vectors=vectors, text="")

    def of_text(self, text: NumberedText, known: "Encoded | None") -> NDArray[np.float16]:
        """Return the [tokens, dimensions] vectors of a text, as it is written.

        known: those that it has already, if any. They serve only if they are on the same axes.
        """
        if known and np.array_equal(known.projection, self.projection):
            return known.vectors
        if (digest := _digest_of(text)) == self.text:
            return self.vectors
        if (vectors := self._recent.get(digest)) is None:  # its classes and its tags both ask
            is_slow = len(text.ids) > _TOKENS_IN_SILENCE
            with one_at_a_time():
                blocks = _with_progress(load_transformer(self.name, self.revision), text, is_slow)
                vectors = np.concatenate([_projected(block, self.projection) for block in blocks])
            self._recent.clear()
            self._recent[digest] = vectors
        return vectors

    def of_words(self, words: NDArray, num_fitted: int | None = None) -> NDArray[np.float32]:
        """Return [word types, dimensions] the direction of the mean over each one's tokens.

        words: [tokens]. A word among the first `num_fitted` tokens takes no notice of later ones.
        """
        counts = (np.arange(len(words)) < len(words[:num_fitted])) | (
            words > words[:num_fitted].max()
        )
        sums = np.zeros((words.max() + 1, self.vectors.shape[1]), np.float32)
        for block in blocks_of(len(words)):
            sums += _sums(
                self.vectors[block].astype(np.float32), words[block], counts[block], len(sums)
            )
        return _directions(sums)

    def clusters(
        self, words: NDArray, weights: NDArray, count: int, seed: int
    ) -> NDArray[np.int64]:
        """Return each word's cluster, by spherical k-means on the first len(weights) words.

        words: [word types, dimensions] directions.
        """
        if (count, seed) not in self.centres:
            points, rng = words[: len(weights)], np.random.default_rng(seed)
            size = min(count, len(points))
            centres = points[rng.choice(len(points), size, False, weights / weights.sum())]
            for _ in range(_ROUNDS):
                centres = _directions(_sums(points, _nearest(points, centres), weights, size))
            self.centres[count, seed] = centres
        return _nearest(words, self.centres[count, seed])

    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Return its entries for JSON, and add its numbers to `arrays`."""
        arrays["encoder_projection"] = self.projection
        arrays["encoder_vectors"] = self.vectors
        arrays |= {f"encoder_centres_{i}": rows for i, rows in enumerate(self.centres.values())}
        return {"weight": self.weight, "text": self.text, "centres": list(self.centres)}

    @classmethod
    def rebuild(
        cls, name: str, revision: str, description: Any, arrays: dict[str, Any], tokens: int
    ) -> "Encoded":
        """Check the entries and arrays that `describe` gave, and build the object from them."""
        weight = checked_entry(description, "weight", float)
        require(0 <= weight <= 1, "the weight of its encoder is not between 0 and 1")
        projection = checked_array(arrays, "encoder_projection", float, (None, None))
        width = projection.shape[1]
        vectors = checked_array(arrays, "encoder_vectors", np.float16, (tokens, width), -1, 1)
        centres = {
            key: checked_array(arrays, f"encoder_centres_{index}", float, (None, width), -2, 2)
            for index, key in enumerate(
                checked_entry(description, "centres", list[tuple[int, int]])
            )
        }
        text = checked_entry(description, "text", str)
        return cls(name, revision, weight, projection, vectors, text, centres)

    def __str__(self) -> str:
        if len(self.vectors) < _TOKENS_TO_TELL:
            return (
                f"The text is too short to tell whether {self.name} knows its language. Its "
                f"vectors count {self.weight:.0%}, so use it only if you know that it does"
            )
        if not self.weight:
            return (
                f"{self.name} does not seem to know this language: it tells no more about the "
                "words than their letters do. The built-in model and the tagger do without it"
            )
        knows = "knows" if self.weight == 1 else "partly knows"
        return f"{self.name} {knows} this language, and its vectors count {self.weight:.0%}"


def encode(text: NumberedText, name: str, device: str | None, progress: bool) -> Encoded:
    """Compute the vectors of a training text, or take them from the cache."""
    model = load_transformer(name, None, device)
    key = hashlib.sha256(f"{_METHOD} {model.revision} {_digest_of(text)}".encode()).hexdigest()
    path = cache_folder() / "encoded" / f"{key[:32]}.npz"
    with suppress(OSError, ValueError), path.open("rb") as file:  # or else it is made anew
        arrays = read_arrays(file)
        description = json.loads(checked_array(arrays, "header", np.uint8, (None,)).tobytes())
        return Encoded.rebuild(model.name, model.revision, description, arrays, len(text.ids))
    encoded, saved = _computed(model, text, progress), dict[str, Any]()
    header = np.frombuffer(json.dumps(encoded.describe(saved)).encode(), np.uint8)
    with suppress(OSError):  # the run keeps them too
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            np.savez(file, header=header, **saved)
    return encoded


def _computed(model: Transformer, text: NumberedText, progress: bool) -> Encoded:
    blocks, first = _with_progress(model, text, progress), list[NDArray]()
    for block in blocks:
        first.append(block)
        if sum(map(len, first)) >= _TOKENS_FOR_AXES:
            break
    projection = _main_axes(first)
    vectors = np.concatenate(
        [_projected(rows, projection) for part in (first, blocks) for rows in part]
    )
    words, usage = usage_of(text)
    alone = list(model.vectors(NumberedText.of([word] for word in words)))
    share = explained_share(
        words, usage, _projected(np.concatenate(alone), _main_axes(alone)).astype(float)
    )
    return Encoded(
        model.name, model.revision, weight_of(share), projection, vectors, _digest_of(text)
    )


def _main_axes(blocks: Sequence[NDArray]) -> NDArray[np.float32]:
    """Return the projection that standardizes these rows, and keeps their principal components."""
    count = sum(map(len, blocks))
    mean = sum(rows.sum(axis=0, dtype=float) for rows in blocks) / count
    covariance: Any = sum((rows - mean).T @ (rows - mean) for rows in blocks) / count
    scales = np.sqrt(covariance.diagonal()) + 1e-6
    axes = np.linalg.eigh(covariance / np.outer(scales, scales))[1][:, ::-1][:, :_DIMENSIONS]
    axes = (
        axes * np.sign(axes[abs(axes).argmax(axis=0), np.arange(axes.shape[1])]) / scales[:, None]
    )
    return np.vstack([axes, -mean @ axes]).astype(np.float32)


def _projected(rows: NDArray, projection: NDArray) -> NDArray[np.float16]:
    return _directions(rows @ projection[:-1] + projection[-1]).astype(np.float16)


def _directions(rows: NDArray) -> NDArray[np.float32]:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return (rows / np.maximum(lengths, 1e-9)).astype(np.float32)


def _sums(rows: NDArray, groups: NDArray, weights: NDArray, count: int) -> NDArray[np.float32]:
    """Return [count, dimensions] the weighted sum of each group's rows."""
    entries = weights.astype(np.float32), (groups, np.arange(len(rows)))
    return sparse.csr_array(entries, (count, len(rows))) @ rows


def _nearest(points: NDArray, centres: NDArray) -> NDArray[np.int64]:
    return np.concatenate(
        [(points[block] @ centres.T).argmax(axis=1) for block in blocks_of(len(points), 2**13)]
    )


def _with_progress(model: Transformer, text: NumberedText, progress: bool) -> Iterator[NDArray]:
    """Yield the model's vectors, with a bar on a terminal and else a line now and then."""
    total, done, last = len(text.ids), 0, time.monotonic()
    announce(f"Encoding {total:,} tokens with {model.name}", progress)
    has_bar = progress and is_live()
    with Progress(console=error_console(has_bar), transient=True, disable=not has_bar) as bar:
        task = bar.add_task("encoding", total=total)
        for block in model.vectors(text):
            done += len(block)
            bar.update(task, completed=done)
            if not has_bar and time.monotonic() > last + _SECONDS_BETWEEN_LINES:
                announce(f"Encoded {done / total:.0%}", progress)
                last = time.monotonic()
            yield block


def _digest_of(text: NumberedText) -> str:
    forms, ids, lengths = text.by_frequency()
    numbers = np.concatenate([ids, lengths]).astype("<i4").tobytes()
    return hashlib.sha256(json.dumps(forms).encode() + numbers).hexdigest()
