"""Numbers that describe words and classes, and mean the same in any language.

The network's weights hold for exactly these. After a change, run benchmarks/guess_weights.py.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import xlogy

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.covariates import positions
from ppl_pos.runs.learned.features import indicators
from ppl_pos.runs.learned.templates import neighbours

_LONGEST_AFFIX, _LONGEST_FORM = 4, 20  # letters
_SHAPES = (
    "mark", "symbol", "bracket", "comma", "digit", "number", "capital", "capitals", "joined",
    "foreign",
)  # fmt: skip


class Behaviour:
    """The statistics of one text. V is the number of its words, and V also stands for an edge."""

    def __init__(self, corpus: Corpus) -> None:
        self.words, self._vocabulary = corpus.words, corpus.vocabulary
        self.counts = corpus.frequencies.astype(float)
        size, lengths = len(corpus.vocabulary), corpus.lengths
        self.sides = neighbours(self.words, lengths, size)  # each [tokens]: before, and after
        self.bigrams = [self._pairs(self.words, side, size, size + 1) for side in self.sides]
        self._forms = list(map(_plain, corpus.vocabulary))
        self._place, self._length = positions(lengths), np.repeat(lengths, lengths)
        self._is_word = ~self.shapes["mark"][self.words]
        # [tokens] the number of each one's sentence, and of its stretch between two marks
        self._spans = np.cumsum(self._place == 0), np.cumsum((self._place == 0) | ~self._is_word)

    @cached_property
    def shapes(self) -> dict[str, NDArray[np.bool_]]:
        """[V] for each kind of shape, whether a word has it."""
        scripts = list(map(_script, self._vocabulary))
        usual = max(counts := Counter(filter(None, scripts)), key=counts.__getitem__, default="")
        pairs = zip(self._vocabulary, scripts, strict=True)
        rows = np.array([(*_shape(word), script not in ("", usual)) for word, script in pairs])
        return dict(zip(_SHAPES, rows.T, strict=True))

    @cached_property
    def of_words(self) -> NDArray[np.float64]:
        """[V, features], each scaled so that its usual values are near 1."""
        parts = (
            self._frequency(),
            self._placing(),
            self._variety(),
            self._relatives(),
            self._company(),
        )
        return np.column_stack([column for part in parts for column in part])

    def of_classes(self, classes: NDArray) -> NDArray[np.float64]:
        """Return [classes, features]. classes: [V], numbered without gaps."""
        count, tags, total = classes.max() + 1, classes[self.words], len(self.words)
        members, with_edge = indicators(classes, count).T, np.append(classes, count)
        tokens, types = np.bincount(tags).astype(float), np.bincount(classes)
        before, after = (
            self._pairs(tags, with_edge[side], count, count + 1) for side in self.sides
        )
        shares = tokens / total
        # A conjunction has the same class on both sides.
        between = np.bincount(tags, np.equal(*with_edge[np.array(self.sides)]))
        columns = [
            np.log(shares * count + 1e-3) / 2,
            np.log(types / len(classes) * count + 1e-3) / 2,
            members @ (self.counts == 1) / tokens,
            types / tokens,
            _entropy(members @ sparse.diags_array(self.counts)) / 3,
            np.log(np.maximum(members @ self.counts**2 / tokens**2, 1e-4)) / 3,
            np.log((between + 1) / (shares * between.sum() + 1)),
            (by_row(before) * by_row(after)).sqrt().sum(axis=1),
        ]
        for of_classes, of_words in zip((before, after), self.bigrams, strict=True):
            columns += [_entropy(of_classes) / np.log(count + 1), _divergence(of_classes)]
            columns.append(_entropy(members @ of_words) / 3)
        for ends in self._ends:
            columns.append(_divergence(members @ ends) / np.log(len(classes) / (types + 1) + 2))
        return np.column_stack([*columns, *self._spacing(tags, shares)])

    def _spacing(self, tags: NDArray, shares: NDArray) -> Iterator[NDArray]:
        """Yield how far each class keeps apart, against chance. Verbs do: a clause has one."""
        sentences, count = self._spans[0], len(shares)
        for distances in ((1,), (2,), (3, 4, 5)):
            found, expected = np.zeros(count), np.zeros(count)
            for distance in distances:
                within = sentences[distance:] == sentences[:-distance]
                later = tags[distance:]
                found += np.bincount(later, within & (later == tags[:-distance]), count)
                expected += within.sum() * shares**2
            yield np.log((found + 2) / (expected + 2))
        for spans in self._spans:
            lengths, spans_of = np.unique(np.bincount(spans), return_counts=True)
            expected = (1 - (1 - shares[:, None]) ** lengths) @ spans_of
            found = np.diff(self._pairs(tags, spans, count, spans[-1] + 1).indptr)
            yield 3 * np.log((found + 5) / (expected + 5))

    def _frequency(self) -> Iterator[NDArray]:
        """Yield features of a word's frequency, length and burstiness."""
        counts, total = self.counts, len(self.words)
        yield from (np.log(counts / total) / 3 + 3, np.log(counts) / 2, counts == 1)
        yield np.cumsum(np.bincount(counts.astype(int), counts))[counts.astype(int)] / total
        yield np.log(list(map(len, self._forms)))
        # Nouns come in bursts, with their topic.
        gaps = _gaps(self.words)
        yield from map(
            self._mean, (gaps < total / counts[self.words] / 10, gaps <= self._place, gaps <= 2)
        )
        for stems in (
            [w[: max(4, len(w) // 2)][:5] for w in self._forms],
            [w[-5:] for w in self._forms],
        ):
            ids = _numbered(stems)[self.words]
            sizes, gaps = np.bincount(ids)[ids], np.minimum(_gaps(ids), _gaps(ids[::-1])[::-1])
            yield self._mean(gaps < total / sizes / 20)
            yield np.log(np.bincount(self.words, sizes) / counts**2) / 2

    def _placing(self) -> Iterator[NDArray]:
        """Yield features of where a word stands in its sentences, and of their lengths."""
        place, length = self._place, self._length
        places = place == 0, place == length - 1, place == length - 2, (place + 0.5) / length
        yield from map(self._mean, places)
        for spans in self._spans:  # short ones are richer in verbs
            shortness = 1 / np.maximum(np.bincount(spans, self._is_word)[spans], 1)
            yield self._mean(shortness / shortness.mean(), prior=2)

    def _variety(self) -> Iterator[NDArray]:
        """Yield features of how varied a word's neighbours are."""
        counts = self.counts
        for bigrams in self.bigrams:
            yield np.log(np.diff(bigrams.indptr) / counts)
            yield _entropy(bigrams) / np.log(counts + 1)
            yield bigrams.max(axis=1).toarray().ravel() / (counts + 2)

    def _relatives(self) -> Iterator[NDArray]:
        """Yield how many words share its start, and whether it extends one; then so for its end."""
        for forms in (self._forms, [form[::-1] for form in self._forms]):
            forms = [form[:_LONGEST_FORM] for form in forms]
            starts = Counter(form[: i + 1] for form in forms for i in range(len(form)))
            rows = [
                [starts[w[: max(n, 1)]] for n in (len(w), len(w) - 1, len(w) * 2 // 3, 2, 3)]
                for w in forms
            ]
            yield from (np.log(np.array(rows) / [1, 1, 1, len(forms) / 50, len(forms) / 50]) / 2).T
            known, cuts = set(forms), range(1, _LONGEST_AFFIX + 1)
            yield np.array([any(w[:-i] in known for i in cuts if len(w) >= 2 * i) for w in forms])

    def _company(self) -> Iterator[NDArray]:
        """Yield how far its neighbours also stand next to names, numbers, loans and rare words."""
        known, size = set(self._vocabulary), len(self._vocabulary)
        has_lower = np.array([word.lower() in known for word in self._vocabulary])
        shapes = self.shapes
        for kind in (
            shapes["capital"] & ~has_lower,
            shapes["digit"],
            shapes["foreign"],
            self.counts == 1,
        ):
            is_one = kind[self.words]
            prior = 10 * is_one.mean() + 1e-3
            for side in self.sides:
                found = np.bincount(side, is_one)[side] - is_one
                expected = (np.bincount(side)[side] - 1) * is_one.mean()
                yield self._mean(np.log((found + prior) / (expected + prior)) * (side < size))

    @cached_property
    def _ends(self) -> list[sparse.csr_array]:
        """[V, pairs of letters] how each word begins, and how it ends."""
        ids = (_numbered([form[part] for form in self._forms]) for part in (np.s_[:2], np.s_[-2:]))
        return [indicators(affixes, affixes.max() + 1) for affixes in ids]

    def _mean(self, values: NDArray, prior: float = 0.5) -> NDArray[np.float64]:
        """Average [tokens] values by word, smoothed by `prior` tokens of the overall mean."""
        return (np.bincount(self.words, values) + prior * values.mean()) / (self.counts + prior)

    @staticmethod
    def _pairs(rows: NDArray, columns: NDArray, *shape: int) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape)


def by_row(counts: sparse.sparray) -> sparse.csr_array:
    """Scale each row to sum to 1."""
    scales = sparse.diags_array(1 / np.maximum(counts.sum(axis=1), 1e-9))
    return sparse.csr_array(scales @ counts, dtype=np.float32)


def _entropy(counts: sparse.sparray) -> NDArray:
    shares = by_row(counts)
    shares.data = -xlogy(shares.data, shares.data)
    return shares.sum(axis=1)


def _divergence(counts: sparse.sparray) -> NDArray:
    """Return each row's Kullback-Leibler divergence from the sum of all rows."""
    shares, overall = by_row(counts), counts.sum(axis=0) / counts.sum()
    shares.data = xlogy(shares.data, shares.data / overall[shares.indices])
    return shares.sum(axis=1)


def _gaps(ids: NDArray) -> NDArray[np.int64]:
    """Return how far back each id last occurred, or the whole length if it has not."""
    order, gaps = np.argsort(ids, stable=True), np.full(len(ids), len(ids))
    repeats = np.diff(ids[order]) == 0
    gaps[order[1:][repeats]] = np.diff(order)[repeats]
    return gaps


def _numbered(values: Sequence[str]) -> NDArray[np.int64]:
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(value, len(numbers)) for value in values])


_ACCENTS = dict.fromkeys(range(0x300, 0x370))


def _plain(word: str) -> str:
    """Return it in lower case, without accents, and with Korean syllables as their letters."""
    return unicodedata.normalize("NFD", word.lower()).translate(_ACCENTS) or word


def _script(word: str) -> str:
    return next((_name(letter).partition(" ")[0] for letter in word if letter.isalpha()), "")


@cache
def _name(character: str) -> str:
    return unicodedata.name(character, "?")


def _shape(word: str) -> tuple[bool, ...]:
    """Tell which of the `_SHAPES` it has, but for the last."""
    categories = set(map(unicodedata.category, word))
    kinds = {category[0] for category in categories}
    is_mark = kinds.isdisjoint("LN")
    return (
        is_mark,
        is_mark and ("%" in word or not categories.isdisjoint(("Sc", "Sm", "So"))),
        is_mark and ('"' in word or not categories.isdisjoint(("Ps", "Pe", "Pi", "Pf"))),
        is_mark and any("COMMA" in _name(character) for character in word),
        "N" in kinds,
        "N" in kinds and "L" not in kinds,
        word[0].isupper(),
        len(word) > 1 and word.isupper(),
        "P" in kinds and not is_mark,
    )
