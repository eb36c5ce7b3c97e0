"""The learned tagger without its text: tables of scores for known words, and weights for others.

This needs nothing but NumPy, so that a tagger file loads quickly.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.casing import Lookup, forms_of
from ppl_pos.corpus.word_shapes import shape_of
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
    Spellings,
    Template,
    neighbours,
    paired,
)
from ppl_pos.runs.learned.unseen import ClassGuesser
from ppl_pos.runtime.arrays import blocks_of, places_in

if TYPE_CHECKING:
    from ppl_pos.corpus.encoder.encoded import Encoded

NO_TAG = "_"

_RULED_OUT = np.float32(-1e4)  # a score whose probability rounds to 0
_UNSEEN_AT_ONCE = 256  # tokens, whose classes then stay in the processor's cache
_SURE = 1 - 1e-4

_BY_KEY = [template for template in TEMPLATES if template.source in KEYS]
_KEY_SOURCES = np.array([KEYS.index(template.source) for template in _BY_KEY])
_KEY_COLUMNS = np.array([template.first_column for template in _BY_KEY])
_KEY_SCALES = np.array(
    [[(t.place == place) * t.variance**0.5 for t in _BY_KEY] for place in (OWN, PREVIOUS, NEXT)],
    "f4",
)
_KIN_SOURCES, _KIN_COLUMNS = [KEYS.index(key) for key in KIN], COLUMNS * np.arange(1, len(KIN) + 1)
_NGRAMS = next(template for template in TEMPLATES if template.source == "ngrams")
_NGRAM_COLUMN = _NGRAMS.first_column
_PAIR_COLUMNS = np.array([[template.first_column] for template in PAIRS])


class Limits(NamedTuple):
    """What overrules the scores."""

    listed: Mapping[str, Sequence[str]] = {}  # the only tags that a word may have
    untagged: frozenset[str] = frozenset()  # kinds of token that get none, as `shape_of` names them

    def scores(self, words: Sequence[str], tags: Sequence[str]) -> NDArray[np.float32]:
        """Return [words, tags + 1] 0 for each outcome that is allowed."""
        scores = np.zeros((len(words), len(tags) + 1), np.float32)
        for row, word in zip(scores, words, strict=True):
            entries = (set(self.listed.get(form, ())).intersection(tags) for form in forms_of(word))
            if allowed := next(filter(None, entries), None):
                row[:] = [0 if tag in allowed else _RULED_OUT for tag in (*tags, None)]
            elif shape_of(word) in self.untagged:
                row[:-1] = _RULED_OUT
        return scores


@dataclass(frozen=True, eq=False)
class ScoreTables:
    """Scores a token by the sum of its word's row, its neighbours' rows, and two pairs' weights.

    The sentence's edge is a last word. The outcomes are the tags, and then any other tag.
    """

    tags: tuple[str, ...]
    calibration: NDArray[np.float64]  # [2] a and b in p(right) = expit(a + b logit p(tag))
    known: NDArray[np.float32]  # [3, words + 1, outcomes] as OWN, PREVIOUS and NEXT
    # [3, words + 1] each one's key, its class in the best chain, and its class for the guesser
    facts: NDArray[np.int32]
    # Ascending. Past COLUMNS come the keys of KIN, whose rows are their whole templates' scores.
    columns: NDArray[np.int32]
    weights: NDArray[np.float32]  # [columns + 1, outcomes] with zeros last, for all other columns
    guesser: ClassGuesser
    classes: NDArray[np.int32]  # [words + 1, a few clusterings] as places in the outline
    outline: NDArray[np.int32]  # the classes of those few
    num_chain_classes: int  # which come first
    limits: Limits
    encoded: "Encoded | None" = None

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.tags, NO_TAG)

    def best(self, text: Lookup) -> NDArray[np.int64]:
        """Return [tokens] each one's tag, as an index into `labels`."""
        return self._best(self._scores(text))

    def probabilities(self, text: Lookup) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Return `best`, and [tokens, labels] probabilities, which are 0 for NO_TAG.

        The best tag's is calibrated. The others share the rest, without passing it.
        """
        scores = self._scores(text)
        best, tokens = self._best(scores), np.arange(len(scores))
        shares = np.exp(scores - scores.max(axis=1, keepdims=True), dtype=float)
        first = (shares[tokens, best] / shares.sum(axis=1)).clip(1 - _SURE, _SURE)
        logits = self.calibration[0] + self.calibration[1] * np.log(first / (1 - first))
        confidence = (0.5 + 0.5 * np.tanh(logits / 2))[:, None]
        shares[tokens, best] = shares[:, -1] = 0
        even = np.sign(shares)
        shares, even = (
            (1 - confidence) * x / x.sum(axis=1, keepdims=True).clip(1e-300) for x in (shares, even)
        )
        second, flat = (x.max(axis=1, keepdims=True) for x in (shares, even))
        shares += (even - shares) * ((second - confidence) / (second - flat + 1e-12)).clip(0, 1)
        shares[tokens, best] = confidence[:, 0]
        shares[best == len(self.tags)] = 0
        return best, shares

    def _best(self, scores: NDArray) -> NDArray[np.int64]:
        best = scores[:, :-1].argmax(axis=1)
        if self.limits.untagged:
            best[scores[:, :-1].max(axis=1) < _RULED_OUT / 2] = len(self.tags)
        return best

    def _scores(self, text: Lookup) -> NDArray[np.float32]:
        """Return [tokens, outcomes] the logits."""
        edge = self.known.shape[1] - 1
        words = np.minimum(text.ids, edge)  # for now
        unseen = (text.ids >= edge).nonzero()[0]
        rows, facts = self.known.take(words, axis=1), self.facts.take(words, axis=1)
        tokens = neighbours(np.arange(len(words)), text.lengths, -1)
        is_edge = tokens < 0
        if len(unseen):
            facts[2, unseen] = -1
            self._fill_in(text, unseen, tokens[:, unseen], rows, facts)
        around = np.where(is_edge, self.facts[1, -1], facts[1][tokens])
        pairs = self._weights_of((paired(facts[0], around) + _PAIR_COLUMNS) % COLUMNS)
        scores = rows[OWN] + (pairs[0] + pairs[1]) * np.float32(PAIRS[0].variance ** 0.5)
        for place, side, is_outside in zip((PREVIOUS, NEXT), tokens, is_edge, strict=True):
            beside = rows[place].take(side, axis=0)
            beside[is_outside] = self.known[place, -1]
            scores += beside
        if self.encoded:
            vectors = text.vectors(self.encoded).astype(np.float32)
            scores += vectors @ self._vector_weights[0]
            scores[unseen] += vectors[unseen] @ self._vector_weights[1]
        return scores

    def _fill_in(
        self, text: Lookup, unseen: NDArray, sides: NDArray, rows: NDArray, facts: NDArray
    ) -> None:
        """Set the rows and facts of the unseen tokens. Each is taken alone, in its own context.

        sides: [2, unseen] the tokens beside them, or -1 for the edge.
        """
        edge, is_edge = self.known.shape[1] - 1, sides < 0
        types, spellings = text.ids[unseen] - edge, Spellings.of(text.unseen)
        middle = np.where(is_edge, self.facts[2, -1], facts[2][sides])
        new = self._of_spellings(spellings)
        if any(self.limits):
            new[OWN] += self.limits.scores(text.unseen, self.tags)
        new = new.take(types, axis=1)
        outline = np.empty((len(unseen), len(self.outline)), np.float32)
        split, first_chain = self.num_chain_classes, self.guesser.bounds[1]
        for part in blocks_of(len(unseen), _UNSEEN_AT_ONCE):
            scores = self.guesser.of_spellings(spellings.keys[types[part]])
            shares = self.guesser.shares(scores, middle[:, part])
            self._add("chains", shares[:, :split], new[:, part])
            self._add("searches", shares[:, split:], new[:, part])
            outline[part] = shares.take(self.outline, axis=1)
            facts[1, unseen[part]] = shares[:, :first_chain].argmax(axis=1)
        self._add("outline", outline, new)
        beside = np.where(is_edge, edge, text.ids[sides])
        around = np.zeros((2 * len(unseen), len(self.outline)), np.float32)
        around[np.arange(len(around))[:, None], self.classes[np.minimum(beside.ravel(), edge)]] = 1
        is_new = ((beside >= edge) & ~is_edge).ravel()
        around[is_new] = np.sqrt(outline[unseen.searchsorted(sides.ravel()[is_new])])
        self._add("before", around[: len(unseen)], new)
        self._add("after", around[len(unseen) :], new)
        rows[:, unseen], facts[0, unseen] = new, spellings.keys[types, 0]

    def _of_spellings(self, spellings: Spellings) -> NDArray[np.float32]:
        """Return [3, words, outcomes] the scores that do not depend on a word's context."""
        keys, ngrams, counts = spellings
        by_key = self._weights_of((keys.take(_KEY_SOURCES, axis=1) + _KEY_COLUMNS) % COLUMNS)
        scores = (_KEY_SCALES @ by_key).swapaxes(0, 1)
        kin = self._weights_of((keys.take(_KIN_SOURCES, axis=1) + _KIN_COLUMNS).T)
        # A word of one letter has no n-grams, and takes the row after, which then counts for 0.
        of_ngrams = self._weights_of(np.append((ngrams + _NGRAM_COLUMN) % COLUMNS, -1))
        sums = np.add.reduceat(of_ngrams, counts.cumsum() - counts)
        sums *= (np.sqrt(_NGRAMS.variance * counts) / np.maximum(counts, 1))[:, None]
        scores[OWN] += sums + kin.sum(axis=0) + self._blocks["constant"][0][1]
        return scores

    def _add(self, source: str, values: NDArray[np.float32], scores: NDArray) -> None:
        """Add the templates of [tokens, width] values to the [3, tokens, outcomes] scores."""
        lengths = np.sqrt(np.vecdot(values, values) + np.float32(1e-12))[:, None]
        for place, weights in self._blocks[source]:
            scores[place] += values @ weights / lengths

    @cached_property
    def _blocks(self) -> dict[str, list[tuple[int, NDArray[np.float32]]]]:
        """The place and the [width, outcomes] weights of each dense template, by its source."""
        split, total = self.num_chain_classes, self.guesser.bounds[-1]
        widths = {"constant": 1, "chains": split, "searches": total - split}
        widths |= dict.fromkeys(("outline", "before", "after"), len(self.outline))
        return {
            source: [(t.place, self._block(t, width)) for t in TEMPLATES if t.source == source]
            for source, width in widths.items()
        }

    @cached_property
    def _vector_weights(self) -> list[NDArray[np.float32]]:
        assert self.encoded
        width, scale = self.encoded.projection.shape[1], np.float32(self.encoded.weight**0.5)
        return [scale * self._block(template, width) for template in VECTORS]

    def _block(self, template: Template, width: int) -> NDArray[np.float32]:
        columns = (template.first_column + np.arange(width)) % COLUMNS
        return self._weights_of(columns) * np.float32(template.variance**0.5)

    def _weights_of(self, columns: NDArray) -> NDArray[np.float32]:
        return self.weights.take(places_in(self.columns, columns.astype(np.int32)), axis=0)
