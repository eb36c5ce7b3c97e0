"""A clustering of a text's words, and the moves that merge, split and exchange whole classes.

A sampler moves one word at a time, so it cannot join two classes of nouns to make room for the
adjectives. With classes to spare, each kind of word finds its own, and mergers choose among
them.
"""

import copy
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.special import gammaln

from ppl_pos.inference.collapsed.schedule import Pace
from ppl_pos.inference.collapsed.search import exchange
from ppl_pos.inference.collapsed.search.exchange import (
    CONCENTRATION,
    DISCOUNT,
    DISH,
    NONE,
    Groups,
    SparseRows,
)
from ppl_pos.inference.collapsed.structure import Observation, Structure
from ppl_pos.measures.context import CHAR, OUTCOME, letter_events, ranks
from ppl_pos.runtime.arrays import count_each
from ppl_pos.runtime.jit import Records
from ppl_pos.runtime.lanes import WIDTH
from ppl_pos.runtime.threads import cores, in_threads

_RARE = 5  # tokens, up to which a group in a large text is not visited in every sweep


@dataclass(frozen=True, eq=False)
class CountedText:
    """The bigrams, characters and features of each word or group of words, as counts."""

    bigrams: sparse.csr_array  # [groups + 1, groups + 1] with the boundary last
    dishes: sparse.csr_array  # [groups, dishes but for the parents]
    tokens: NDArray  # [groups]
    types: NDArray  # [groups]
    dish_info: Records  # [dishes] DISH

    @classmethod
    def of(cls, structure: Structure) -> "CountedText":
        """Count single words, with the spelling and the features that the program observes."""
        corpus, spelling = structure.corpus, structure.as_hmm().observations[0].spelling
        num_words = len(corpus.vocabulary)
        dishes, dish_lists = [sparse.csr_array((num_words, 0))], list[Records]()
        for feature in structure.features:
            if feature.values is not None:
                counted = structure.counted(feature)
                entries = counted.weights * 1.0, (corpus.words[counted.tokens], counted.values)
                dishes.append(sparse.csr_array(entries, (num_words, feature.num_values)))
                dish_lists.append(_feature_dish_info(feature, len(dish_lists)))
        restaurants, characters = len(dish_lists), 1
        if spelling:
            events, first = letter_events(spelling.vocabulary, spelling.reverse)
            before, after = ranks([events[CHAR[-1]]]), ranks([events[OUTCOME]])
            _, example, pairs = np.unique(ranks([before, after]), True, True)
            dishes.append(sparse.csr_array((np.ones(len(pairs)), pairs, first)))
            parents = sum(map(len, dish_lists)) + len(example) + after[example]
            characters = after.max() + 1
            dish_lists.append(_dish_info(restaurants + before[example], parents, characters))
            restaurants += before.max() + 1
        dish_lists.append(_dish_info(np.full(characters, restaurants), NONE, characters))
        return cls(
            corpus._bigrams(),
            sparse.hstack(dishes, "csr"),
            corpus.frequencies,
            np.ones(num_words),
            np.concatenate(dish_lists),
        )

    @classmethod
    def tied(cls, structure: Structure) -> tuple["CountedText", NDArray]:
        """Count the words that the program ties as one group. Also returns [tokens] groups."""
        text, words = cls.of(structure), structure.corpus.words
        if structure.unit_of_word is None or len(structure.first_tokens) == len(text.tokens):
            return text, words
        return text.grouped(structure.unit_of_word), structure.units

    def grouped(self, groups: NDArray) -> "CountedText":
        """Add up the counts in larger groups. groups: the new group of each present one."""
        places = np.append(groups, groups.max() + 1), np.arange(len(groups) + 1)
        members = sparse.csr_array((np.ones(len(groups) + 1), places))
        return CountedText(
            members @ self.bigrams @ members.T,
            members[:-1, :-1] @ self.dishes,
            np.bincount(groups, self.tokens),
            np.bincount(groups, self.types),
            self.dish_info,
        )

    @property
    def entries(self) -> int:
        return self.bigrams.nnz + self.dishes.nnz

    def effort(self, num_tags: int) -> int:
        """Estimate the time of a sweep, in arbitrary units."""
        return self.entries * (num_tags + WIDTH)

    def due(self, sweep: int) -> NDArray[np.bool_]:
        """Return [groups] whether each is to be visited in this sweep."""
        wait = Pace.of(self.tokens.sum()).search_wait
        return (self.tokens > _RARE) | ((np.arange(len(self.tokens)) + sweep) % wait == 0)

    @cached_property
    def groups(self) -> Groups:
        """The same counts, as the compiled moves read them."""
        matrices = (self.bigrams.T, self.bigrams, self.dishes)
        before, after, dishes = map(_rows, matrices)
        tokens, types = self.tokens.astype(np.float32), self.types.astype(np.float32)
        return Groups(before, after, dishes, tokens, types)


def _dish_info(restaurants: NDArray, parents: NDArray | int, outcomes: int) -> Records:
    info = np.empty(len(restaurants), DISH)
    info["restaurant"], info["parent"] = restaurants, parents
    info["discount"], info["concentration"] = DISCOUNT, CONCENTRATION
    info["base"], info["offset"] = 1 / outcomes, -DISCOUNT
    return info


def _feature_dish_info(feature: Observation, restaurant: int) -> Records:
    """Describe a feature's dishes. The values' frequencies stand in for a base shared by tags."""
    info = _dish_info(np.full(feature.num_values, restaurant), NONE, feature.num_values)
    first, *below = feature.levels
    if first.strength and below and not below[0].given and feature.values is not None:
        counts = np.maximum(count_each(feature.values, feature.num_values), 1)
        info["base"] = counts / counts.sum()
        info["discount"], info["concentration"] = 0, first.strength
        info["offset"] = first.strength * info["base"]
    return info


def _rows(matrix: sparse.sparray) -> SparseRows:
    rows = matrix.tocsc().tocsr()  # which sorts the columns in linear time
    rows.sum_duplicates()
    starts, columns = rows.indptr.astype(np.int32), rows.indices.astype(np.int32)
    return SparseRows(starts, columns, rows.data.astype(np.float32))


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


_SETTLING = (1.0, 1.0, 1.0, 0.3, COLD)  # the temperatures of the sweeps that find a local optimum
_SPLITTING = (0.3, 0.2, 0.1, 0.0)  # a word of n tokens has the temperature n to these powers
_GROUP_HEAT = np.geomspace(0.3, 0.03, 15)  # temperatures for each token of a group
_SHARE_AT_ONCE = 4  # of the mergers that are still to be made, one in so many needs no new gains


def settled(
    text: CountedText, tags: NDArray, num_tags: int, rng: np.random.Generator
) -> Clustering:
    """Return a clustering at a local optimum near these [words] tags, so that scores compare."""
    return Clustering(text, tags, num_tags, rng).sweep(*_SETTLING)


def merged(text: CountedText, tags: NDArray, num_tags: int, rng: np.random.Generator) -> NDArray:
    """Merge classes, best gain first, until there are `num_tags`. Returns [words] tags."""
    tags = _compact(tags)
    classes, merged_into = text.grouped(tags), np.arange(tags.max() + 1)
    groups = classes
    while (count := len(classes.tokens)) > num_tags:
        kept, free = np.arange(count), np.ones(count, bool)
        gains, pairs = Clustering(classes, kept, count, rng).gains(), np.triu_indices(count, 1)
        wanted = math.ceil((count - num_tags) / _SHARE_AT_ONCE)
        for first, second in np.column_stack(pairs)[np.argsort(-gains[pairs], kind="stable")]:
            if free[first] and free[second]:
                kept[second], free[[first, second]] = first, False
                if (wanted := wanted - 1) == 0:
                    break
        kept = _compact(kept)
        classes, merged_into = classes.grouped(kept), kept[merged_into]
    return Clustering(groups, merged_into, num_tags, rng).sweep(COLD, COLD).tags[tags]


def split(clustering: Clustering, rng: np.random.Generator) -> NDArray:
    """Split each class in two, and then let words move freely. Returns [words] tags."""
    text, tags = clustering.text, 2 * clustering.tags + rng.integers(2, size=len(clustering.tags))
    halves = Clustering(text, tags, 2 * clustering.num_tags, rng)
    halves.sweep(*(text.tokens**power for power in _SPLITTING), paired=True)
    return halves.sweep(1.0, 1.0).tags


def exchanged(
    text: CountedText, groups: NDArray, tags: NDArray, num_tags: int, rng: np.random.Generator
) -> NDArray:
    """Move whole [words] groups between classes, with annealing. Returns [words] tags.

    The words of a group must have the same tag. If the score does not rise, the tags stay.
    """
    _, first, groups = np.unique(groups, return_index=True, return_inverse=True)
    clustering = Clustering(text.grouped(groups), tags[first], num_tags, rng)
    before, sizes = clustering.score(), clustering.text.tokens
    scale = np.sqrt(sizes * sizes.mean())  # the odds between classes grow with a group's size
    clustering.sweep(*(heat * scale for heat in _GROUP_HEAT), COLD, COLD)
    return clustering.tags[groups] if clustering.score() > before else tags


def improved(clustering: Clustering, cycles: int, rng: np.random.Generator) -> Clustering:
    """Split every class, merge back and exchange, so many times. Returns the best clustering."""
    text, num_tags = clustering.text, clustering.num_tags
    for _ in range(cycles):
        halves = split(clustering, rng)
        tags = exchanged(text, halves, merged(text, halves, num_tags, rng), num_tags, rng)
        clustering = max(clustering, settled(text, tags, num_tags, rng), key=Clustering.score)
    return clustering


def _compact(tags: NDArray) -> NDArray:
    """Renumber the classes so that none is empty."""
    return (np.cumsum(np.bincount(tags) > 0) - 1)[tags]
