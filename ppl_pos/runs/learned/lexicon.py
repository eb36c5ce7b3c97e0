"""The features of tokens, from what a text and several clusterings of its words say of them.

A saved tagger's weights hold for exactly these features. A change to them needs a new format.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import softmax

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document
from ppl_pos.runs.learned.columns import COLUMNS, Features, Part, dense, indicators, joined, placed
from ppl_pos.runs.learned.spelling import Spellings

_KIN = {"prefix 4": 1.5, "prefix 5": 1.5, "suffix 3": 3.0}  # the variance for words that share it
_RARE = 5  # tokens; unseen words are taken to be like words this rare
_EVIDENCE = {  # of an unseen word's classes, with low powers where it overlaps
    "word": 1.0, "shape": 1.5, "length": 0.5, "suffix 1": 0.3, "suffix 2": 0.6, "suffix 3": 0.7,
    "suffix 4": 0.7, "prefix 2": 0.3, "prefix 4": 0.4, "prefix 5": 0.4, "before": 1.0, "after": 1.0,
}  # fmt: skip
_VARIANCES = {"token": 40.0, "word": 25.0}  # of an encoder's vectors, where they count in full
_SMOOTHING, _LEAST_SHARE = 1.0, 0.02


class Clusterings(NamedTuple):
    """Each row gives every word of the vocabulary a class."""

    chains: NDArray[np.int32]  # [chains, words] the run's own
    searched: NDArray[np.int32]  # [searches, words] from the coarsest to the finest


class _Words(NamedTuple):
    """Word types, or unseen tokens. The classes of all clusterings stand side by side."""

    spellings: Spellings
    classes: sparse.csr_array  # [words, classes] each clustering's sum to 1
    before: sparse.csr_array  # [words, outline] counts of the classes of the token before
    after: sparse.csr_array


class Lexicon:
    def __init__(self, corpus: Corpus, clusterings: Clusterings) -> None:
        self._corpus, self._edge = corpus, len(corpus.vocabulary)
        rows = [*clusterings.chains, *clusterings.searched]
        rows = [np.append(own, own.max() + 1) for own in rows]  # the edge has a class to itself
        blocks = [indicators(own, own[-1] + 1) for own in rows]
        self._bounds = np.cumsum([0, *(block.shape[1] for block in blocks)])
        self._num_chains = chains = len(clusterings.chains)
        coarse, middle = (chains + len(clusterings.searched) // n for n in (4, 2))
        # A few clusterings are enough to describe a word's neighbours and its kin.
        few = sorted({0, min(1, chains - 1), coarse, middle})
        self._outline = np.concatenate([np.arange(*self._bounds[i : i + 2]) for i in few])
        self._coarse, self._middle = rows[0], rows[middle]
        classes = sparse.hstack(blocks, "csr")
        bigrams, outline = corpus._bigrams().astype(np.float32), classes[:, self._outline]
        spellings = Spellings([*corpus.vocabulary, ""])
        self._known = _Words(spellings, classes, bigrams.T.tocsr() @ outline, bigrams @ outline)

    def features(self, text: Corpus, vectors: NDArray | None = None) -> Features:
        """Each token of an unseen word is taken alone, so no sentence affects another.

        vectors: [tokens, dimensions] from the run's encoder, if `vectors_of` gives any.
        """
        words = self._corpus._ids_of(text.vocabulary)[text.words]
        blocks, coarse, names = self._known_blocks, self._coarse, self._known.spellings.keys["word"]
        if len(unseen := np.flatnonzero(words < 0)):
            spellings = Spellings([text.vocabulary[word] for word in text.words[unseen]])
            before, after = (own[unseen] for own in neighbours(words, text.lengths, self._edge))
            classes = self._guess(spellings, before, after)
            words[unseen] = self._edge + 1 + np.arange(len(unseen))
            before, after = (own[unseen] for own in neighbours(words, text.lengths, self._edge))
            outline = sparse.vstack([self._known.classes, classes], "csr")[:, self._outline]
            new = self._blocks(_Words(spellings, classes, outline[before], outline[after]))
            blocks = [sparse.vstack(pair, "csr") for pair in zip(blocks, new, strict=True)]
            coarse = np.append(coarse, classes[:, : self._bounds[1]].toarray().argmax(axis=1))
            names = np.append(names, spellings.keys["word"])
        before, after = neighbours(words, text.lengths, self._edge)
        # These let one word have different tags in different contexts.
        pairs = joined(
            placed(name, indicators((names[words] + 7919 * coarse[side]) % COLUMNS), 1.5)
            for name, side in (("word after a class", before), ("word before a class", after))
        )
        parts = map(Part, [*blocks, pairs], [words, before, after, np.arange(len(words))])
        return Features([*parts, *self._encoder_parts(words, unseen, vectors)])

    def vectors_of(self, document: Document) -> NDArray | None:
        """Return a text's [tokens, dimensions] vectors, if the run has an encoder that counts."""
        encoded = self._corpus._encoded
        return (
            encoded.of_text(document.text, document.encoded) if encoded and encoded.weight else None
        )

    def _encoder_parts(
        self, words: NDArray, unseen: NDArray, vectors: NDArray | None
    ) -> list[Part]:
        """words: [tokens] their entries, with one after the edge for each unseen token."""
        if vectors is None or not (encoded := self._corpus._encoded):
            return []
        means = np.vstack([self._corpus.word_vectors, np.zeros_like(vectors[:1]), vectors[unseen]])
        each = np.arange(len(words))
        return [
            Part(dense(f"{name} vector", rows, encoded.weight * _VARIANCES[name]), index)
            for name, rows, index in (("token", vectors, each), ("word", means, words))
        ]

    @cached_property
    def _known_blocks(self) -> list[sparse.csr_array]:
        return self._blocks(self._known)

    def _blocks(self, words: _Words) -> list[sparse.csr_array]:
        """Each [words, COLUMNS]: the features of a word, of the next token, and of the last."""
        keys, split = words.spellings.keys, self._bounds[self._num_chains]
        outline = words.classes[:, self._outline]
        before, after = words.before.sqrt(), words.after.sqrt()
        own = [
            placed("constant", indicators(np.zeros_like(keys["word"])), 1),
            placed("chains", words.classes[:, :split], 3),
            placed("searches", words.classes[:, split:], 13.5),
            placed("classes before", before, 4),
            placed("classes after", after, 2.5),
            words.spellings.features(),
        ]
        for name, variance in _KIN.items():
            kin = _totals(keys[name], self._known.spellings.keys[name], self._known_outline)
            others = kin - outline if words is self._known else kin
            own.append(placed(f"classes by {name}", others.sqrt(), variance))

        def as_neighbour(side: str, facing: sparse.csr_array) -> sparse.csr_array:
            return joined([
                placed(f"{side} classes", outline, 1.0),
                placed(f"{side} word", indicators(keys["word"]), 0.3),
                placed(f"{side} word's neighbours", facing, 0.4),
            ])  # fmt: skip

        return [joined(own), as_neighbour("previous", after), as_neighbour("next", before)]

    @cached_property
    def _known_outline(self) -> sparse.csr_array:
        return self._known.classes[:, self._outline]

    def _guess(self, spellings: Spellings, before: NDArray, after: NDArray) -> sparse.csr_array:
        """[tokens, classes] p(k) prod_f (p(k | f) / p(k)) ^ power_f in each clustering.

        before, after: [tokens] the neighbouring words, or -1 for unseen ones.
        """
        corpus, middle = self._corpus, np.append(self._middle, -1)
        frequencies = corpus.frequencies[corpus.words]
        rare = np.flatnonzero(frequencies <= max(_RARE, frequencies.min()))
        words = corpus.words[rare]
        classes = sparse.csr_array(self._known.classes[words] / frequencies[rare, None], dtype="f4")
        seen = {name: keys[words] for name, keys in self._known.spellings.keys.items()}
        for name, side in zip(
            ("before", "after"), neighbours(corpus.words, corpus.lengths, self._edge), strict=True
        ):
            seen[name] = middle[side[rare]]
        wanted = spellings.keys | {"before": middle[before], "after": middle[after]}
        prior = classes.sum(axis=0) + np.float32(0.01)
        strength = _SMOOTHING * prior / prior[: self._bounds[1]].sum()
        scores = np.tile(np.log(prior), (len(before), 1))
        for name, power in _EVIDENCE.items():
            counts = _totals(wanted[name], seen[name], classes).tocoo()
            scores[counts.coords] += power * np.log1p(counts.data / strength[counts.col])
        parts = np.split(scores, self._bounds[1:-1], axis=1)
        shares = np.hstack([softmax(part, axis=1) for part in parts])
        return sparse.csr_array(shares * (shares > _LEAST_SHARE))


def neighbours(words: NDArray, lengths: NDArray, edge: int) -> tuple[NDArray, NDArray]:
    """[tokens] the word before each, and the word after."""
    before, after, ends = np.roll(words, 1), np.roll(words, -1), np.cumsum(lengths)
    before[ends - lengths] = after[ends - 1] = edge
    return before, after


def _totals(wanted: NDArray, keys: NDArray, rows: sparse.csr_array) -> sparse.csr_array:
    """For each wanted key, the sum of the rows that have it."""
    distinct, places = np.unique(np.concatenate([wanted, keys]), return_inverse=True)
    asked, members = (indicators(own, len(distinct)) for own in np.split(places, [len(wanted)]))
    return asked @ (members.T.tocsr() @ rows)
