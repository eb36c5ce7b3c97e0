"""The learned tagger without its text: tables of scores for known words, and weights for others.

An unseen word's classes are guessed from the rare words that are like it. This module imports no
SciPy, so that a tagger file loads quickly.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.casing import Lookup, forms_of
from ppl_pos.corpus.word_functions import shape_of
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
    paired,
)
from ppl_pos.runtime.arrays import blocks_of, places_in, product, ranges

if TYPE_CHECKING:
    from ppl_pos.corpus.encoder.encoded import Encoded

_POWERS = {  # low where the evidence overlaps; a neighbour's class has 1
    "word": 1.0, "shape": 1.5, "length": 0.5, "suffix 1": 0.3, "suffix 2": 0.6, "suffix 3": 0.7,
    "suffix 4": 0.7, "prefix 2": 0.3, "prefix 4": 0.4, "prefix 5": 0.4,
}  # fmt: skip
_EVIDENCE = np.array([KEYS.index(name) for name in _POWERS])
_POWER, _OFFSETS = (
    np.array([*_POWERS.values()], np.float32),
    COLUMNS * np.arange(len(_POWERS), dtype=np.int32),
)
_ENDS = np.array([-1, 2**31 - 1], np.int32)  # around any cells, once they are sorted
_LEAST_SHARE = 0.02
_MANY = 12  # words with one key, whose sum is kept once it is made
_SHIFT = 50  # of the scores, so that a float32 holds their exponentials for millions of words


@dataclass(frozen=True, eq=False)
class ClassGuesser:
    """Gives p(k) prod_f (p(k | f) / p(k)) ^ power_f in each clustering, over a token's facts f.

    The classes of all clusterings are numbered in one series.
    """

    bounds: NDArray[np.int32]  # [clusterings + 1] where each one's classes start
    keys: NDArray[np.int32]  # [rare words, KEYS]
    classes: NDArray[np.int32]  # [rare words, clusterings]
    # [2, neighbours' classes + 1, classes] rare words, by the class before them and the class
    # after. The last row is for an unseen neighbour.
    contexts: NDArray[np.float32]
    _sums: dict[int, NDArray[np.float32]] = field(default_factory=dict, init=False)

    def of_spellings(self, keys: NDArray) -> NDArray[np.float32]:
        """Return [words, classes] the log of the prior and of the evidence of [words, KEYS]."""
        distinct, firsts, sizes, members = self._groups
        groups = places_in(distinct, (keys.take(_EVIDENCE, axis=1) + _OFFSETS).T)  # [facts, words]
        sizes, scores = sizes.take(groups), self._log_prior.repeat(len(keys), axis=0)
        is_many, rows, sums = sizes >= _MANY, list(scores), self._sums
        for word, group in zip(
            is_many.nonzero()[1].tolist(), groups[is_many].tolist(), strict=True
        ):
            rows[word] += sums[group] if group in sums else self._sum_of(group)

        # The other groups' words are counted in the cells of [facts, words, classes].
        sizes[is_many] = 0
        sizes, width = sizes.ravel(), scores.shape[1]
        cells = self.classes.take(members.take(ranges(firsts.take(groups.ravel()), sizes)), axis=0)
        cells += np.arange(0, len(sizes) * width, width, dtype=np.int32).repeat(sizes)[:, None]
        cells = np.concatenate((cells.ravel(), _ENDS))
        cells.sort()
        ends = (cells[1:] != cells[:-1]).nonzero()[0]
        facts, places = np.divmod(cells.take(ends[1:]), scores.size)
        counts = (ends[1:] - ends[:-1]).astype(np.float32)
        terms = np.log1p(counts / self._strength.take(places % width))
        np.add.at(scores.ravel(), places, terms * _POWER.take(facts))
        return scores

    def shares(self, scores: NDArray[np.float32], neighbours: NDArray) -> NDArray[np.float32]:
        """Turn [tokens, classes] scores of spellings, in place, into each clustering's shares.

        neighbours: [2, tokens] their classes, or -1 for unseen ones.
        """
        for side in (0, 1):
            scores += self._of_contexts[side].take(neighbours[side], axis=0)
        shares = np.exp(scores, out=scores)
        shares *= product(1 / product(shares, self._membership.T), self._membership)
        shares *= shares > _LEAST_SHARE
        return shares

    def _sum_of(self, group: int) -> NDArray[np.float32]:
        distinct, firsts, sizes, members = self._groups
        words = members[firsts[group] : firsts[group] + sizes[group]]
        counts = np.bincount(self.classes[words].ravel(), minlength=len(self._strength))
        terms = np.log1p(counts.astype(np.float32) / self._strength)
        return self._sums.setdefault(group, _POWER[distinct[group] // COLUMNS] * terms)

    @cached_property
    def _groups(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The distinct facts; where each one's words start, and their number; and those words.

        A last group is empty, for the facts that no rare word has.
        """
        facts = (self.keys[:, _EVIDENCE] + _OFFSETS).ravel()
        order = facts.argsort()
        firsts = np.flatnonzero(np.diff(facts[order], prepend=-1, append=-1))
        sizes = np.diff(firsts, append=len(facts))
        return facts[order[firsts[:-1]]], firsts, sizes, order // len(_POWER)

    @cached_property
    def _prior(self) -> NDArray[np.float32]:
        counts = np.bincount(self.classes.ravel(), minlength=self.bounds[-1])
        return counts.astype(np.float32) + np.float32(0.01)

    @cached_property
    def _log_prior(self) -> NDArray[np.float32]:
        return np.log(self._prior[None]) - np.float32(_SHIFT)

    @cached_property
    def _strength(self) -> NDArray[np.float32]:
        """[classes] p(k), which smooths the counts as much as one more word would."""
        return self._prior / self._prior[: self.bounds[1]].sum()

    @cached_property
    def _of_contexts(self) -> NDArray[np.float32]:
        return np.log1p(self.contexts / self._strength)

    @cached_property
    def _membership(self) -> NDArray[np.float32]:
        """[clusterings, classes] 1 where a class belongs to a clustering."""
        return np.eye(len(self.bounds) - 1, dtype=np.float32).repeat(np.diff(self.bounds), axis=1)


NO_TAG = "_"
SavedTag = Annotated[str, msgspec.Meta(pattern=r"\A[^\t\n\r\x00]+\Z")]  # it must fit in a cell

_RULED_OUT = np.float32(-1e4)  # a score whose probability rounds to 0
_UNSEEN_AT_ONCE = 256  # tokens, whose classes then stay in the processor's cache
_SURE = 1 - 1e-4

_PLACES = (OWN, PREVIOUS, NEXT)
_BY_KEY = [template for template in TEMPLATES if template.source in KEYS]
_KEY_SOURCES = np.array([KEYS.index(key) for key in (*(t.source for t in _BY_KEY), *KIN)])
_KEY_COLUMNS = np.array([t.first_column for t in _BY_KEY] + [0] * len(KIN), np.int32)
_KIN_COLUMNS = COLUMNS * np.array([0] * len(_BY_KEY) + [*range(1, len(KIN) + 1)], np.int32)
_KEY_SCALES = np.array(
    [
        [(t.place == place) * t.variance**0.5 for t in _BY_KEY] + [place == OWN] * len(KIN)
        for place in _PLACES
    ],
    np.float32,
)
_NGRAMS = next(template for template in TEMPLATES if template.source == "ngrams")
_NGRAM_COLUMN = _NGRAMS.first_column
_PAIR_COLUMNS = np.array([[template.first_column] for template in PAIRS], np.int32)
_SIDES, _AROUND = np.array([[-1], [1]]), np.array([[-1], [1], [0]])


class _Blocks(NamedTuple):
    """The weights of the templates that have no hashed keys, times their standard deviations."""

    constant: NDArray[np.float32]  # [outcomes]
    chains: NDArray[np.float32]  # [classes, outcomes]
    searches: NDArray[np.float32]
    outlines: NDArray[np.float32]  # [3, outline, places * outcomes] before, after and its own
    vectors: list[NDArray[np.float32]]  # [dimensions, outcomes] for each of VECTORS


class Limits(NamedTuple):
    """Constraints that overrule the scores: a dictionary, and kinds of token without tags."""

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
    One sentence's time goes into calling NumPy, so the steps are few and wide.
    """

    tags: tuple[str, ...]
    calibration: NDArray[np.float64]  # [2] a and b in p(right) = expit(a + b logit p(tag))
    known: NDArray[np.float32]  # [words + 1, 3, outcomes] as OWN, PREVIOUS and NEXT
    # [words + 1, 3] each one's key, its class in the best chain, and its class for the guesser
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
        # The sentences stand in one stream, with an edge (-1) before, between and after them.
        count, num_known = len(text.lengths), len(self.known) - 1
        places = np.arange(1, count + 1).repeat(text.lengths)
        places += np.arange(len(places))
        stream = np.empty(len(places) + count + 1, np.int64)
        stream.fill(-1)
        stream[places] = text.ids
        words = np.minimum(stream, num_known)  # the edge's rows hold the places of unseen words
        rows, facts = self.known.take(words, axis=0), self.facts.take(words, axis=0)
        if text.unseen:
            self._fill_in(stream, (stream >= num_known).nonzero()[0], text.unseen, rows, facts)
        scores = rows[1:-1, OWN] + rows[:-2, PREVIOUS]
        scores += rows[2:, NEXT]
        scores = scores.take(places - 1, axis=0)
        keys = paired(facts[:, 0].take(places), facts[:, 1].take(places + _SIDES))
        pairs = self._weights_of((keys + _PAIR_COLUMNS) % COLUMNS)
        scores += (pairs[0] + pairs[1]) * PAIRS[0].variance ** 0.5
        if self.encoded:
            vectors, is_new = text.vectors(self.encoded).astype(np.float32), text.ids >= num_known
            scores += vectors @ self._blocks.vectors[0]
            scores[is_new] += vectors[is_new] @ self._blocks.vectors[1]
        return scores

    def _fill_in(
        self, stream: NDArray, unseen: NDArray, words: list[str], rows: NDArray, facts: NDArray
    ) -> None:
        """Set the rows and facts at the unseen places of a stream. Each is taken in its context."""
        num_known, blocks, guesser = len(self.known) - 1, self._blocks, self.guesser
        around, spellings = unseen + _AROUND, Spellings.of(words)
        ids = stream.take(around)
        types, is_new = ids[2] - num_known, ids >= num_known
        middle = facts[:, 2].take(around[:2])
        middle[is_new[:2]] = -1
        new = self._of_spellings(spellings)
        if any(self.limits):
            new[:, OWN] += self.limits.scores(words, self.tags)
        new, keys = new.take(types, axis=0), spellings.keys.take(types, axis=0)
        facts[unseen, 0] = keys[:, 0]

        outlines = np.zeros((3, len(unseen), len(self.outline)), np.float32)
        for part in blocks_of(len(unseen), _UNSEEN_AT_ONCE):
            shares = guesser.shares(guesser.of_spellings(keys[part]), middle[:, part])
            chains, searches = shares[:, : len(blocks.chains)], shares[:, len(blocks.chains) :]
            new[part, OWN] += _times(chains, blocks.chains) + _times(searches, blocks.searches)
            outlines[2, part] = shares.take(self.outline, axis=1)
            facts[unseen[part], 1] = shares[:, : guesser.bounds[1]].argmax(axis=1)
        sides, is_new = outlines[:2].reshape(-1, len(self.outline)), is_new[:2].ravel()
        classes = self.classes.take(np.minimum(ids[:2], num_known).ravel(), axis=0)
        sides[np.arange(len(sides))[:, None], classes] = 1
        if len(beside := around[:2].ravel()[is_new]):
            sides[is_new] = np.sqrt(outlines[2, unseen.searchsorted(beside)])
        rows[unseen] = new + _times(outlines, blocks.outlines).sum(axis=0).reshape(new.shape)

    def _of_spellings(self, spellings: Spellings) -> NDArray[np.float32]:
        """Return [words, 3, outcomes] the scores that do not depend on a word's context."""
        keys, ngrams, counts = spellings
        columns = (keys.take(_KEY_SOURCES, axis=1) + _KEY_COLUMNS) % COLUMNS + _KIN_COLUMNS
        # A word of one letter has no n-grams, and takes the next row, which then counts for 0.
        parts = columns.ravel(), (ngrams + _NGRAM_COLUMN) % COLUMNS, (-1,)
        weights = self._weights_of(np.concatenate(parts, dtype=np.int32))
        scores = _KEY_SCALES @ weights[: columns.size].reshape(*columns.shape, -1)
        sums = np.add.reduceat(weights[columns.size :], counts.cumsum() - counts)
        sums *= np.array([[n and (_NGRAMS.variance / n) ** 0.5] for n in counts.tolist()], "f4")
        scores[:, OWN] += sums + self._blocks.constant
        return scores

    @cached_property
    def _blocks(self) -> _Blocks:
        def block(template: FeatureBlock, width: int) -> NDArray[np.float32]:
            columns = (template.first_column + np.arange(width, dtype=np.int32)) % COLUMNS
            return self._weights_of(columns) * template.variance**0.5

        def of(source: str, width: int, place: int = OWN) -> NDArray[np.float32]:
            found = (block(t, width) for t in TEMPLATES if (t.source, t.place) == (source, place))
            return sum(found, np.zeros((width, len(self.labels)), np.float32))

        split, encoded = self.num_chain_classes, self.encoded
        outlines = [
            np.hstack([of(source, len(self.outline), place) for place in _PLACES])
            for source in ("before", "after", "outline")
        ]
        return _Blocks(
            of("constant", 1)[0],
            of("chains", split),
            of("searches", self.guesser.bounds[-1] - split),
            np.array(outlines),
            [
                block(t, encoded.projection.shape[1]) * encoded.weight**0.5
                for t in VECTORS
                if encoded
            ],
        )

    def _weights_of(self, columns: NDArray) -> NDArray[np.float32]:
        return self.weights.take(places_in(self.columns, columns), axis=0)


def _times(rows: NDArray[np.float32], weights: NDArray[np.float32]) -> NDArray[np.float32]:
    """Scale rows to length 1, and multiply them by weights."""
    return product(rows, weights) / np.sqrt(np.vecdot(rows, rows) + 1e-12)[..., None]
