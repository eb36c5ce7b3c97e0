"""Classes for the groups of a text, with their counts and their score."""

import copy

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln

from ppl_pos.inference.collapsed.search import exchange
from ppl_pos.inference.collapsed.search.exchange import CONCENTRATION, DISCOUNT, NONE
from ppl_pos.inference.collapsed.search.text import CountedText
from ppl_pos.runtime.lanes import WIDTH
from ppl_pos.runtime.threads import cores, in_threads

COLD = 0.01
"""A temperature at which each group takes its best class."""

_BIGRAM_PRIOR = 0.3  # the pseudo-count of each class bigram
_MOST_FOR_A_CLASS = 100.0  # pseudo-counts. With more, the small ones of many classes would empty

_SHARES = 4  # parts of the rare groups, which are visited in parallel
_RARE_SHARE = 1 / 5000  # of the tokens; a group with more is not rare
_RUN = 128  # groups that lie together in memory, and in one share
_FEWEST_SHARED = 600_000  # of `CountedText.entries`. A smaller text has several searches instead
_NO_GAINS = np.empty((0, 0), np.float32)


class Clustering:
    """A class for each group of words, with the counts that score it."""

    def __init__(
        self, text: CountedText, tags: NDArray, num_tags: int, rng: np.random.Generator
    ) -> None:
        """Count the text under these [groups] tags."""
        self.text, self.num_tags, self._sweeps = text, num_tags, 0
        lanes, stream = (num_tags // WIDTH + 1) * WIDTH, np.append(tags, num_tags).astype(np.int32)

        def zeros(*shape: int) -> NDArray[np.float32]:
            return np.zeros(shape, np.float32)

        def total(cells: NDArray, weights: NDArray, length: int) -> NDArray[np.float32]:
            return np.bincount(cells, weights, length).astype(np.float32)

        starts, following, times = text.groups.after
        cells = np.repeat(stream * lanes, np.diff(starts)) + stream[following]
        bigrams = total(cells, times, lanes * lanes).reshape(lanes, lanes)
        restaurants = text.dish_info["restaurant"][-1] + 1
        counts = exchange.ClassCounts(
            bigrams,
            reversed=bigrams.T.copy(),
            diagonal=bigrams.diagonal().copy(),
            tokens=total(tags, text.tokens, lanes),
            types=total(tags, text.types, lanes),
            dishes=zeros(len(text.dish_info), lanes),
            customers=zeros(restaurants, lanes),
            tables=zeros(restaurants, lanes),
        )
        self._state = exchange.Exchange(
            text.dish_info,
            text.groups,
            counts,
            min(_BIGRAM_PRIOR, _MOST_FOR_A_CLASS / num_tags),
            stream,
            neighbours=zeros(2, lanes),
            touched=np.zeros((2, lanes + 1), np.int32),
            added=zeros(len(text.dish_info), WIDTH),
            scores=zeros(lanes),
            rng=rng.integers(2**63, size=1, dtype=np.uint64),
        )
        exchange.count_dishes(self._state)

    @property
    def tags(self) -> NDArray[np.int64]:
        return self._state.tags[:-1].astype(np.int64)

    def sweep(self, *temperatures: NDArray | float, paired: bool = False) -> "Clustering":
        """Visit the groups once at each temperature, which is a number or [groups].

        paired: whether groups move only between the classes 2 k and 2 k + 1.
        """
        for temperature in temperatures:
            powers = np.ones(len(self.text.tokens), np.float32) / np.float32(temperature)
            if np.max(temperature) > COLD:
                powers *= self.text.due(self._sweeps)
            self._sweeps += 1
            if self.text.entries < _FEWEST_SHARED:
                exchange.visit_groups(self._state, powers, paired, _NO_GAINS)
            else:
                self._visit_side_by_side(powers, paired)
        return self

    def _visit_side_by_side(self, powers: NDArray[np.float32], paired: bool) -> None:
        """Visit frequent groups, then each share of the rest in parallel, on copied counts.

        A rare word hardly changes the counts (Newman et al. 2009). The result does not depend on
        the number of cores.
        """
        state, tokens = self._state, self.text.tokens
        is_rare = tokens < _RARE_SHARE * tokens.sum()
        exchange.visit_groups(state, powers * ~is_rare, paired, _NO_GAINS)
        shares = np.arange(len(tokens)) // _RUN % _SHARES
        seeds = np.random.default_rng(state.rng).integers(2**63, size=(_SHARES, 1), dtype=np.uint64)
        state.rng[:] = ~seeds[0]

        def visit(share: int, _: object) -> NDArray[np.int32]:
            local = copy.deepcopy(state._replace(dish_info=None, groups=None))  # type: ignore[arg-type]
            local = local._replace(dish_info=state.dish_info, groups=state.groups, rng=seeds[share])
            exchange.visit_groups(local, powers * (is_rare & (shares == share)), paired, _NO_GAINS)
            return local.tags[:-1]

        exchange.move_groups(state, np.choose(shares, in_threads(_SHARES, visit, cores())))

    def gains(self) -> NDArray[np.float32]:
        """Return [groups, classes] what each move would add to the score.

        If the groups are the classes, the moves are mergers, and only those above the diagonal.
        """
        gains = np.empty((len(self.text.tokens), self.num_tags), np.float32)
        exchange.visit_groups(self._state, np.empty(0, np.float32), False, gains)
        return gains

    def score(self) -> float:
        """Return the log of the search's likelihood, up to a constant."""
        counts, symbols, dish_info = self._state.counts, self.num_tags + 1, self.text.dish_info
        tokens, types, dishes, customers, tables = (
            array[..., : self.num_tags].astype(float) for array in counts[3:]
        )
        tags = _log_rising(
            self._state.bigram_prior, counts.bigrams[:symbols, :symbols].astype(float)
        )
        tags -= _log_rising(self._state.bigram_prior * symbols, tokens)
        served, has_base = dishes > 0, dish_info["parent"] == NONE
        offsets = dish_info["offset"].astype(float)[np.nonzero(served)[0]]
        sizes = _log_rising(1 + offsets, dishes[served] - 1)
        bases = served[has_base].sum(axis=1) @ np.log(dish_info["base"][has_base], dtype=float)
        first = np.searchsorted(dish_info["restaurant"], np.arange(len(tables)))[:, None]
        hyperparameters = (
            dish_info[name][first].astype(float) for name in ("discount", "concentration")
        )
        words = _log_restaurants(tokens, types, DISCOUNT, CONCENTRATION)
        return tags + words + _log_restaurants(customers, tables, *hyperparameters) + sizes + bases


def _log_restaurants(
    customers: NDArray, tables: NDArray, discount: ArrayLike, concentration: ArrayLike
) -> float:
    """Sum log (b | a)_T / (b | 1)_N over restaurants."""
    a, b, _ = np.broadcast_arrays(discount, concentration, tables)
    opened = np.sum(tables * np.log(np.where(a > 0, a, b)))
    opened += _log_rising(b[a > 0] / a[a > 0], tables[a > 0])
    return opened - _log_rising(b, customers)


def _log_rising(start: NDArray | float, terms: NDArray) -> float:
    first = start[terms > 0] if isinstance(start, np.ndarray) else start
    return float(np.sum(gammaln(first + terms[terms > 0]) - gammaln(first)))
