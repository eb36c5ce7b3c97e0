"""What the dense and the hashed sampler share: sweeps over a seating in NumPy arrays.

`regroup` makes the warm-up's search over whole classes into a move of a chain.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.core import histograms
from ppl_pos.inference.collapsed.core.customers import reseat_dishes
from ppl_pos.inference.collapsed.core.franchise import (
    CHANGE,
    DISH,
    HYPER_GROUP,
    RESTAURANT,
    Franchise,
)
from ppl_pos.inference.collapsed.hyperparameters import has_table_move
from ppl_pos.inference.collapsed.latent import Discrete, Tabulated
from ppl_pos.inference.collapsed.schedule import KernelConfig, Pace, SweepInfo
from ppl_pos.inference.collapsed.search.clustering import CountedText, improved, settled
from ppl_pos.inference.collapsed.seating import (
    BaseLayout,
    Seating,
    log_likelihood,
    records,
    update_tallies,
)
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.measures.hierarchy import DishCounts
from ppl_pos.runtime.arrays import best_columns, first_of_each


class Turn(NamedTuple):
    """The part of a sweep that visits one group of layers."""

    layers: Collection[int]
    visits: NDArray[np.int64]  # blocks
    resample: Callable[[NDArray, bool], tuple[int, int, int, int]]  # as `moves.resample_blocks`
    settle: Callable[[int, int | None], None]  # a paused move's block, and its old value to undo it


class BaseSampler(ABC):
    """Samples layers and seatings, given the [hyper groups, 2] discounts and concentrations."""

    layout: BaseLayout
    rows: dict[int, NDArray]  # for each layer, the row of its table that each entry adds to
    _can_regroup = True

    def __init__(self, structure: Structure, config: KernelConfig) -> None:
        self.structure, self.config = structure, config

    @abstractmethod
    def start(
        self,
        seating: Seating,
        tags: NDArray,
        hyperparameters: NDArray,
        seed: int,
        tabulated: Mapping[int, NDArray] = {},
        given: Mapping[int, NDArray] = {},
    ) -> None:
        """Overwrite the seating with one for the [tokens] classes, made to fit the constraints.

        given: the values of some layers, which stay as far as they fit. Others are drawn.
        """

    @abstractmethod
    def token_tags(self, seating: Seating) -> NDArray:
        """Return the class of each token."""

    @abstractmethod
    def discrete(self, seating: Seating) -> Discrete:
        """Return the values of the layers. JAX can trace this."""

    @abstractmethod
    def chain(self, seating: Seating, hyperparameters: NDArray, seed: int) -> Any:
        """Return the seating as the core takes it, with fresh working space and a `franchise`."""

    @abstractmethod
    def counts(self, seating: Seating) -> list[DishCounts]:
        """Return what each level has seen."""

    @abstractmethod
    def _turns(
        self,
        chain: Any,
        seating: Seating,
        info: SweepInfo,
        tabulated: Tabulated,
        layers: Any,
        pauses: bool,
    ) -> Iterator[Turn]:
        """Yield the parts of a sweep, one for each group of layers.

        layers: those to visit, or None for all.
        pauses: whether moves may get a second test.
        """

    @abstractmethod
    def _reseat_over_base(self, chain: Any, index: int) -> bool:
        """Reseat a level whose chain does not end in a uniform base, or else return False."""

    @abstractmethod
    def _tokens_without_a_tag(self, tabulated: Tabulated) -> NDArray:
        """Return the tokens of the first block that can take no value, if there is one."""

    def check_possible(self, tabulated: Tabulated) -> None:
        """Refuse a program and a dictionary that leave some block no tag."""
        if not len(tokens := self._tokens_without_a_tag(tabulated)):
            return
        corpus = self.structure.corpus
        sentence = np.searchsorted(np.cumsum(corpus.lengths), tokens[0], side="right") + 1
        tied = f", and for the {len(tokens) - 1:,} other tokens that must have its tag"
        words = [repr(corpus.vocabulary[word]) for word in np.unique(corpus.words[tokens])[:4]]
        advice = ""
        if len(words) > 1:
            advice = f". The program gives one tag to words such as {', '.join(words)}"
        elif self.config.one_tag_per_word and len(tokens) > 1:
            advice = ". To let a word have several tags, use the kernel token (TokenGibbs)"
        raise InputError(
            f"no tag is possible for {corpus.vocabulary[corpus.words[tokens[0]]]!r} in "
            f"sentence {sentence}{tied * (len(tokens) > 1)}: the program's sites, or the "
            f"dictionary, rule out every one{advice}"
        )

    def sweep(
        self,
        seating: Seating,
        hyperparameters: NDArray,
        seed: int,
        info: SweepInfo,
        tabulated: Mapping[int, NDArray] = {},
        layers: Collection[int] | None = None,
    ) -> float:
        """Update the seating in place. Returns the share of proposed new values that was accepted.

        layers: those to visit, if not all.
        """
        # A tabulated site's parameters were fitted to the classes as they are, and would win.
        if self._can_regroup and self.config.searches(*info[:2]) and not (tabulated or layers):
            regroup(self, seating, hyperparameters, seed)
        chain, proposed, accepted = self.chain(seating, hyperparameters, seed), 0, 0
        for turn in self._turns(chain, seating, info, tabulated, layers, False):
            tried, moved, _, _ = turn.resample(turn.visits, False)
            proposed, accepted = proposed + tried, accepted + moved
        return self._end(seating, chain, info, proposed, accepted)

    def corrected_sweep(
        self,
        general_layers: frozenset[int],
        seating: Seating,
        hyperparameters: NDArray,
        seed: int,
        info: SweepInfo,
        tabulated: Tabulated,
        layers: Collection[int] | None = None,
    ) -> Generator[Discrete, Any, float]:
        """Sweep, yielding the layers whenever the `Evaluation` of the general sites, G, is needed.

        A move that the core accepts is kept with probability min(1, G(new) / G(old)). That is
        exact, since the core's move is reversible (Christen and Fox 2005).

        general_layers: the layers that G depends on.
        """
        chain, rng = self.chain(seating, hyperparameters, seed), np.random.default_rng(seed)
        proposed = accepted = 0
        here = (yield self.discrete(seating)).total()
        turns = self._turns(chain, seating, info, tabulated, layers, True)
        for group, visits, resample, settle in turns:
            pauses = not general_layers.isdisjoint(group)
            while len(visits):
                tried, moved, made, old = resample(visits, pauses)
                proposed, block, visits = proposed + tried, visits[made - 1], visits[made:]
                if moved and pauses:
                    there = (yield self.discrete(seating)).total()
                    # A start that G rules out is left by any move.
                    moved = not here > -np.inf or there - here > -rng.exponential()
                    here = there if moved else here
                    settle(block, None if moved else old)
                accepted += moved
        return self._end(seating, chain, info, proposed, accepted)

    def reseat(self, chain: Any, all_levels: bool = True) -> None:
        """Resample who sits at which table, given the tags.

        all_levels: whether to include the levels that `resample_tables` also updates.
        """
        franchise = chain.franchise
        histograms.compact(franchise.dishes, franchise.bins, np.empty_like(franchise.bins))
        for index, (level, dishes, *_) in enumerate(self.layout.arenas):
            if level.is_component or self._reseat_over_base(chain, index):
                continue
            if not level.dirichlet and (all_levels or not has_table_move(level)):
                reseat_dishes(franchise, dishes.start, dishes.stop)

    def pace(self, info: SweepInfo) -> Pace:
        return self.config.pace(info, self.layout.num_tokens)

    def _franchise(
        self, seating: Seating, hyperparameters: NDArray, seed: int, max_changes: int
    ) -> Franchise:
        pairs = zip(hyperparameters.tolist(), self.layout.hyper_groups, strict=True)
        hyper_groups = [(*pair, arena.base, arena.level.dirichlet) for pair, arena in pairs]
        return Franchise(
            np.array(hyper_groups, HYPER_GROUP),
            records(seating.restaurants, RESTAURANT),
            records(seating.dishes, DISH),
            records(seating.bins, histograms.BIN),
            journal=np.empty(max_changes, self.layout.record(CHANGE)),
            journal_length=np.zeros(1, np.int64),
            rng=np.array([seed], np.uint64),
        )

    def _end(
        self, seating: Seating, chain: Any, info: SweepInfo, proposed: int, accepted: int
    ) -> float:
        """Reseat if that is due, tally the seating, and return the share of accepted moves."""
        if info.reseat:
            self.reseat(chain, info.reseats_all and not self.pace(info).is_large)
        update_tallies(self.layout, seating)
        return accepted / proposed if proposed else 1.0


_TRIAL_SWEEPS = 2  # to settle a new seating before it is judged
_CYCLES = 2, 10  # the fewest and the most of splitting and merging
_EFFORT = 100_000_000  # of all cycles together, in the units of `CountedText.effort`


def regroup(sampler: "BaseSampler", seating: Seating, hyperparameters: NDArray, seed: int) -> None:
    """Split, merge and exchange classes, and keep the result if the log joint prefers it."""
    structure, rng = sampler.structure, np.random.default_rng([seed, 1])
    (text, groups), num_tags = CountedText.tied(structure), structure.num_tags
    old = sampler.token_tags(seating)
    layers = {
        number: layer.copy() for number, layer in enumerate(sampler.discrete(seating)) if number
    }
    cycles = int(np.clip(_EFFORT / text.effort(num_tags), *_CYCLES))
    clustering = settled(text, old[first_of_each(groups)], num_tags, rng)
    new = improved(clustering, cycles, rng).tags[groups]

    def seat(tags: NDArray) -> None:
        sampler.start(seating, tags, hyperparameters, int(rng.integers(2**63)), given=layers)

    def tried(tags: NDArray) -> float:
        """Return the log likelihood after seating the tags anew and sweeping a few times.

        A new seating is less probable than a settled one, so the old tags get one too.
        """
        seat(tags)
        for _ in range(_TRIAL_SWEEPS):
            sampler.sweep(
                seating, hyperparameters, int(rng.integers(2**63)), SweepInfo(0, 0, False)
            )
        return log_likelihood(sampler.layout, seating, hyperparameters)

    if tried(old) > tried(_numbered_like(old, new, num_tags)):
        seat(old)


def _numbered_like(old: NDArray, new: NDArray, num_tags: int) -> NDArray:
    """Renumber the new classes to match the old, which may have hyperparameters of their own."""
    shared = np.bincount(new * num_tags + old, minlength=num_tags**2).reshape(num_tags, num_tags)
    return best_columns(shared)[new]
