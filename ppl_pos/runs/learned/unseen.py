"""The classes of an unseen word, guessed from the rare words that are like it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runs.learned.templates import COLUMNS, KEYS
from ppl_pos.runtime.arrays import places_in, product, ranges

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
