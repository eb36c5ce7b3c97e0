"""The sparse features of tokens, and the classifier that is learned on them.

The features come from a text's spellings and from several clusterings of its words.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import logit, softmax

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document
from ppl_pos.runs.learned.scores import ClassGuesser, Limits, ScoreTables
from ppl_pos.runs.learned.templates import (
    COLUMNS,
    KEYS,
    KIN,
    NEXT,
    OWN,
    PAIRS,
    PREVIOUS,
    TEMPLATES,
    VECTORS,
    FeatureBlock,
    Spellings,
    neighbours,
    paired,
)
from ppl_pos.runtime.arrays import blocks_of


class SharedFeatures(NamedTuple):
    """Features that many tokens share, such as those of a word."""

    entries: sparse.csr_array  # [entries, COLUMNS]
    of_tokens: NDArray  # [tokens] the entry of each


class TokenFeatures(NamedTuple):
    """The features of a text's tokens. Each token's are the sum of its entries in all parts."""

    parts: list[SharedFeatures]

    @property
    def num_tokens(self) -> int:
        return len(self.parts[0].of_tokens)

    def rows(self, tokens: NDArray) -> sparse.csr_array:
        """Return the [tokens, COLUMNS] features of some tokens."""
        return joined(entries[index[tokens]] for entries, index in self.parts)

    def times(self, columns: NDArray, weights: NDArray) -> NDArray[np.float32]:
        """Return [tokens, tags] scores from the [columns, tags] weights of some columns."""
        places = np.zeros(COLUMNS, np.int32)
        places[columns] = np.arange(1, len(columns) + 1)
        padded = np.vstack([np.zeros_like(weights[:1]), weights])
        total = np.zeros((self.num_tokens, weights.shape[1]), np.float32)
        for entries, index in self.parts:
            total += (_renumbered(entries, places[entries.indices], len(padded)) @ padded)[index]
        return total


def indicators(columns: NDArray, width: int = COLUMNS) -> sparse.csr_array:
    """Return a [rows, width] matrix with a 1 in each row's column."""
    entries = np.ones(len(columns), np.float32), columns, np.arange(len(columns) + 1)
    return sparse.csr_array(entries, (len(columns), width))


def bags(columns: NDArray, sizes: NDArray) -> sparse.csr_array:
    """Return [rows, COLUMNS] with a 1 in each of a row's columns. sizes: how many each has."""
    entries = np.ones(len(columns), np.float32), columns, np.append(0, np.cumsum(sizes))
    return sparse.csr_array(entries, (len(sizes), COLUMNS))


def dense(template: FeatureBlock, rows: NDArray, weight: float) -> sparse.csr_array:
    """Put unit vectors in a template's columns, with `weight` times its variance."""
    count, width = rows.shape
    columns = np.tile((np.arange(width, dtype=np.int32) + template.first_column) % COLUMNS, count)
    values = rows.astype(np.float32).ravel() * np.float32((weight * template.variance) ** 0.5)
    return sparse.csr_array((values, columns, width * np.arange(count + 1)), (count, COLUMNS))


def placed(template: FeatureBlock, block: sparse.csr_array) -> sparse.csr_array:
    """Put a block in a template's columns, and scale each row's squares to sum to its variance."""
    sizes = np.diff(block.indptr)
    squares = np.bincount(np.repeat(np.arange(len(sizes)), sizes), block.data**2, len(sizes))
    values = block.data * np.repeat(np.sqrt(template.variance / np.maximum(squares, 1e-12)), sizes)
    columns = (block.indices + template.first_column) % COLUMNS
    entries = values.astype(np.float32), columns.astype(np.int32), block.indptr.astype(np.int32)
    return sparse.csr_array(entries, (len(sizes), COLUMNS))


def joined(blocks: Iterable[sparse.csr_array]) -> sparse.csr_array:
    """Sum blocks without merging their entries, which would sort or scan the columns."""
    blocks = list(blocks)
    side_by_side = sparse.hstack(blocks, "csr")
    return _renumbered(side_by_side, side_by_side.indices % COLUMNS, COLUMNS)


def compacted(rows: sparse.csr_array) -> tuple[NDArray, sparse.csr_array]:
    """Return the columns in use, and the rows with only those."""
    columns, places = np.unique(rows.indices, return_inverse=True)
    return columns, _renumbered(rows, places, len(columns))


def _renumbered(rows: sparse.csr_array, columns: NDArray, width: int) -> sparse.csr_array:
    return sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], width))


class Classifier(NamedTuple):
    """A multinomial logistic regression. Its last outcome is any tag that no answer has had."""

    tags: tuple[str, ...]
    columns: NDArray[np.int32]  # of the features that have weights
    weights: NDArray[np.float32]  # [columns, tags + 1]
    calibration: NDArray[np.float64]  # [2] a and b in p(right) = expit(a + b logit p(tag))

    def probabilities(self, features: TokenFeatures) -> NDArray[np.float32]:
        """Return [tokens, tags + 1] probabilities, before calibration."""
        return softmax(features.times(self.columns, self.weights), axis=1)


def best_tags(probabilities: NDArray) -> NDArray[np.int64]:
    """Return each token's likeliest tag, leaving out the last outcome."""
    return probabilities[:, :-1].argmax(axis=1)


def predictors(probabilities: NDArray) -> NDArray[np.float64]:
    """Return the calibration's [tokens, 2] inputs: 1, and the logit of the best tag."""
    best = probabilities[:, :-1].max(axis=1).astype(float).clip(1e-4, 1 - 1e-4)
    return np.column_stack([np.ones(len(best)), logit(best)])


_RARE = 5  # tokens; unseen words are taken to be like words this rare
_GUESSES_AT_ONCE = 1024


class WordClusterings(NamedTuple):
    """The clusterings that features are made of. Each row gives every word a class."""

    chains: NDArray[np.int32]  # [chains, words] the run's own
    searched: NDArray[np.int32]  # [searches, words] from the coarsest to the finest


class _Words(NamedTuple):
    """Word types, or unseen tokens. The classes of all clusterings stand side by side."""

    spellings: Spellings
    classes: sparse.csr_array  # [words, classes] each clustering's sum to 1
    before: sparse.csr_array  # [words, outline] counts of the classes of the token before
    after: sparse.csr_array


class FeatureExtractor:
    """Describes tokens by their spellings and by the classes of their words and neighbours.

    It gives the features that a tagger learns from, and then sums its weights into tables. The
    "outline" is the classes of a few of the clusterings, and a word's "kin" are the words that
    share a prefix or a suffix with it.
    """

    def __init__(self, corpus: Corpus, clusterings: WordClusterings) -> None:
        self._corpus, self._edge = corpus, len(corpus.vocabulary)
        rows = [*clusterings.chains, *clusterings.searched]
        rows = [np.append(row, row.max() + 1) for row in rows]  # the edge has a class to itself
        blocks = [indicators(row, row[-1] + 1) for row in rows]
        self._bounds = np.cumsum([0, *(block.shape[1] for block in blocks)])
        self._num_chains = chains = len(clusterings.chains)
        coarse, middle = (chains + len(clusterings.searched) // n for n in (4, 2))
        # A few clusterings are enough to describe a word's neighbours and its kin.
        few = sorted({0, min(1, chains - 1), coarse, middle})
        self._outline = np.concatenate([np.arange(*self._bounds[i : i + 2]) for i in few])
        self._few, self._coarse, self._middle = few, rows[0], rows[middle]
        self._classes = (np.column_stack(rows) + self._bounds[:-1]).astype(np.int32)
        classes = sparse.hstack(blocks, "csr")
        bigrams, outline = corpus._bigrams().astype(np.float32), classes[:, self._outline]
        spellings = Spellings.of([*corpus.vocabulary, ""])
        self._known = _Words(spellings, classes, bigrams.T.tocsr() @ outline, bigrams @ outline)

    def features(self, text: Corpus, vectors: NDArray | None = None) -> TokenFeatures:
        """Return a text's features. Each unseen token is taken alone, so sentences are independent.

        vectors: [tokens, dimensions] from the run's encoder, if `vectors_of` gives any.
        """
        words = self._corpus._ids_of(text.vocabulary)[text.words]
        blocks, coarse, names = self._known_blocks, self._coarse, self._known.spellings.key("word")
        if len(unseen := np.flatnonzero(words < 0)):
            spellings = Spellings.of([text.vocabulary[word] for word in text.words[unseen]])
            classes = self._guess(spellings, neighbours(words, text.lengths, self._edge)[:, unseen])
            words[unseen] = self._edge + 1 + np.arange(len(unseen))
            before, after = neighbours(words, text.lengths, self._edge)[:, unseen]
            outline = sparse.vstack([self._known.classes, classes], "csr")[:, self._outline]
            new = self._blocks(_Words(spellings, classes, outline[before], outline[after]))
            blocks = [sparse.vstack(pair, "csr") for pair in zip(blocks, new, strict=True)]
            coarse = np.append(coarse, classes[:, : self._bounds[1]].toarray().argmax(axis=1))
            names = np.append(names, spellings.key("word"))
        sides = neighbours(words, text.lengths, self._edge)
        pairs = joined(
            placed(template, indicators(paired(names[words], coarse[side])))
            for template, side in zip(PAIRS, sides, strict=True)
        )
        parts = map(SharedFeatures, [*blocks, pairs], [words, *sides, np.arange(len(words))])
        return TokenFeatures([*parts, *self._encoder_parts(words, unseen, vectors)])

    def tables(self, classifier: Classifier, limits: Limits) -> ScoreTables:
        """Sum a classifier's weights for each known word, so that tagging needs no text."""
        corpus, known, encoded = self._corpus, self._known, self._corpus._encoded
        encoded = encoded if encoded and encoded.weight else None

        def scores(rows: sparse.csr_array) -> NDArray[np.float32]:
            features = TokenFeatures([SharedFeatures(rows, np.arange(rows.shape[0]))])
            return features.times(classifier.columns, classifier.weights)

        rows = np.split(scores(sparse.vstack(self._known_blocks, "csr")), 3)
        if encoded:
            rows[OWN][:-1] += scores(dense(VECTORS[1], corpus.word_vectors, encoded.weight))
        if any(limits):
            rows[OWN][:-1] += limits.scores(corpus.vocabulary, classifier.tags)
        order = classifier.columns.argsort()
        columns, weights = [classifier.columns[order]], [classifier.weights[order]]
        for number, key in enumerate(KIN, start=1):
            template = next(each for each in TEMPLATES if each.source == f"kin {key}")
            columns.append(number * COLUMNS + (keys := np.unique(known.spellings.key(key))))
            weights.append(scores(placed(template, self._kin(key, keys).sqrt())))
        return ScoreTables(
            classifier.tags,
            classifier.calibration,
            np.stack(rows, axis=1),
            np.stack([known.spellings.key("word"), self._coarse, self._middle], 1, dtype=np.int32),
            np.concatenate(columns, dtype=np.int32),
            np.vstack([*weights, np.zeros_like(rows[OWN][:1])], dtype=np.float32),
            self._guesser,
            self._outline.searchsorted(self._classes[:, self._few]).astype(np.int32),
            self._outline.astype(np.int32),
            int(self._bounds[self._num_chains]),
            limits,
            encoded,
        )

    def vectors_of(self, document: Document) -> NDArray | None:
        """Return a text's [tokens, dimensions] vectors, if the run has an encoder that counts."""
        encoded = self._corpus._encoded
        return (
            encoded.of_text(document.text, document.encoded) if encoded and encoded.weight else None
        )

    def _encoder_parts(
        self, words: NDArray, unseen: NDArray, vectors: NDArray | None
    ) -> list[SharedFeatures]:
        """Return the features of token and word vectors, if the run has an encoder.

        words: [tokens] their entries, with one after the edge for each unseen token.
        """
        if vectors is None or not (encoded := self._corpus._encoded):
            return []
        means = np.vstack([self._corpus.word_vectors, np.zeros_like(vectors[:1]), vectors[unseen]])
        each = np.arange(len(words))
        return [
            SharedFeatures(dense(template, rows, encoded.weight), index)
            for template, rows, index in zip(VECTORS, (vectors, means), (each, words), strict=True)
        ]

    @cached_property
    def _known_blocks(self) -> list[sparse.csr_array]:
        return self._blocks(self._known)

    def _blocks(self, words: _Words) -> list[sparse.csr_array]:
        """Return [words, COLUMNS] the features that words give as OWN, PREVIOUS and NEXT."""
        spellings, split = words.spellings, self._bounds[self._num_chains]
        sources = {key: indicators(spellings.key(key)) for key in KEYS} | {
            "constant": indicators(np.zeros_like(spellings.num_ngrams)),
            "ngrams": bags(spellings.ngrams, spellings.num_ngrams),
            "chains": words.classes[:, :split],
            "searches": words.classes[:, split:],
            "outline": (outline := words.classes[:, self._outline]),
            "before": words.before.sqrt(),
            "after": words.after.sqrt(),
        }
        for key in KIN:
            kin = self._kin(key, spellings.key(key))
            sources[f"kin {key}"] = (kin - outline if words is self._known else kin).sqrt()
        return [
            joined(placed(each, sources[each.source]) for each in TEMPLATES if each.place == place)
            for place in (OWN, PREVIOUS, NEXT)
        ]

    def _kin(self, key: str, values: NDArray) -> sparse.csr_array:
        """Count [values, outline] the classes of the known words that have each value of a key."""
        return _totals(values, self._known.spellings.key(key), self._known_outline)

    @cached_property
    def _known_outline(self) -> sparse.csr_array:
        return self._known.classes[:, self._outline]

    @cached_property
    def _guesser(self) -> ClassGuesser:
        corpus, width = self._corpus, self._middle[-1] + 2
        is_rare = corpus.frequencies <= max(_RARE, corpus.frequencies.min())
        tokens = np.flatnonzero(is_rare[corpus.words])
        words, rare = corpus.words[tokens], np.flatnonzero(is_rare)
        shares = self._known.classes[words] / corpus.frequencies[words, None]  # a word counts once
        sides = self._middle[neighbours(corpus.words, corpus.lengths, self._edge)[:, tokens]]
        contexts = np.array(
            [(indicators(side, width).T @ shares).toarray() for side in sides], "f4"
        )
        keys, bounds = self._known.spellings.keys[rare], self._bounds.astype(np.int32)
        return ClassGuesser(bounds, keys, self._classes[rare], contexts)

    def _guess(self, spellings: Spellings, sides: NDArray) -> sparse.csr_array:
        """Guess [tokens, classes] of unseen words. sides: [2, tokens] their neighbours, or -1."""
        guesser, middle = self._guesser, np.append(self._middle, -1)[sides]
        parts = (
            guesser.shares(guesser.of_spellings(spellings.keys[part]), middle[:, part])
            for part in blocks_of(sides.shape[1], _GUESSES_AT_ONCE)
        )
        return sparse.vstack(list(map(sparse.csr_array, parts)), "csr")


def _totals(wanted: NDArray, keys: NDArray, rows: sparse.csr_array) -> sparse.csr_array:
    """Return for each wanted key the sum of the rows that have it."""
    distinct, places = np.unique(np.concatenate([wanted, keys]), return_inverse=True)
    asked, members = (indicators(part, len(distinct)) for part in np.split(places, [len(wanted)]))
    return asked @ (members.T.tocsr() @ rows)
