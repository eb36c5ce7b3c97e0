"""The order of a sweep, which is the same under NumPyro and Pyro."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.bound_program import BoundProgram, Evaluation
from ppl_pos.inference.collapsed.checking import check_tiers
from ppl_pos.inference.collapsed.parameters import ParameterUpdates
from ppl_pos.inference.collapsed.sampler import Sampler
from ppl_pos.inference.collapsed.schedule import (
    Moves,
    Plan,
    further_table_moves,
    reseat_waits,
    table_rounds,
)
from ppl_pos.inference.collapsed.seating import Seating
from ppl_pos.inference.collapsed.table_moves import resample_tables
from ppl_pos.inference.collapsed.tabulated import Discrete, Tabulated, is_possible

_MANY_SWITCHES = 1000
_HYPERPARAMETERS = ("discount", "concentration")
_OTHER_STREAM = 0x5DEECE66D5DEECE6  # than that of the sweep with the same seed


class BaseSteps(ABC):
    """A sweep of one program on one corpus. Each library says how the program is evaluated."""

    def __init__(self, program: BoundProgram, moves: Moves, first_tags: Callable) -> None:
        """first_tags: from the [tokens] tags that are given, or None, and a generator."""
        structure, self._first_tags = program.structure, first_tags
        self.sampler = Sampler(structure, moves)
        self._parameters = ParameterUpdates(program, self.sampler.layout)
        self._plain_priors = program.plain_priors
        self._has_general_sites = bool(program.general)
        self._waits = reseat_waits(len(structure.corpus.words))
        self._rows = self.sampler.layout.finest.block_of_token[structure.first_tokens]  # of a table
        self._parents = program.coordinates(program.parents)
        self._watches_truncation = structure.truncated

        first = program.tabulate_now(program.origin, program.any_discrete(), self._rows)
        if first.tags is not None and np.isnan(first.tags).any():
            sites, tag = "' or '".join(program.tabulated), np.isnan(first.tags).any(axis=0).argmax()
            raise InputError(f"site '{sites}' has the log density NaN for tag {tag} at the start")
        self.sampler.check_possible(first.tags)
        if first.choices is not None and not is_possible(first.choices).any(axis=1).all():
            raise InputError(f"site '{program.choices_site}' has an entry with no possible value")
        if program.general and moves.approximate:
            raise InputError(f"the approximate sampler cannot take the site '{program.general[0]}'")
        check_tiers(program, self._rows)
        _warn_of_slow_sites(program)
        for own in structure.observations:
            if any(np.ptp(covariate.ids) == 0 for covariate in own.covariates):
                message = f"site '{own.site}' is given a covariate that has only one value"
                warnings.warn(message, stacklevel=2)

    def _advance(self, state: Any, number: Any, num_warmup: Any, randomness: Any) -> Any:
        """Update the parameters every few sweeps, and then move the tags. JAX can trace this."""
        in_warmup, later = self._waits
        wait = later + (number < num_warmup) * (in_warmup - later)
        plan = Plan(number, num_warmup, reseat=(number % wait == 0) & (number > 0))
        if self._parameters.are_needed:
            state = self._update_parameters(state, plan, randomness)
        return self._move_tags(state, plan, randomness)

    @abstractmethod
    def _update_parameters(self, state: Any, plan: Plan, randomness: Any) -> Any:
        """If the plan reseats, answer `ParameterUpdates.update` with the program's densities."""

    @abstractmethod
    def _move_tags(self, state: Any, plan: Plan, randomness: Any) -> Any:
        """Tabulate the program's plain sites, and answer `_sweep` with its general ones."""

    def _sweep(
        self,
        seating: Seating,
        point: NDArray,
        pairs: NDArray,
        tabulated: Tabulated,
        plan: Plan,
        seeds: tuple[int, int],
    ) -> Generator[Discrete, Evaluation, tuple[NDArray, NDArray, float]]:
        """Resample the tables, and then the tags, in place. Only general sites make it yield.

        Returns the new point, its hyperparameters, and the share of moves that was accepted.
        """
        point, pairs = self._resample_tables(seating, point, pairs, seeds[0], plan)
        arguments = seating, pairs, seeds[1], plan, tabulated
        if self._has_general_sites:
            accept_prob = yield from self.sampler.corrected_sweep(*arguments)
        else:
            accept_prob = self.sampler.sweep(*arguments)
        self._watch_truncation(seating, plan)
        return point, pairs, accept_prob

    def _resample_tables(
        self, seating: Seating, point: NDArray, pairs: NDArray, seed: int, plan: Plan
    ) -> tuple[NDArray, NDArray]:
        """Returns the new point and its hyperparameters. The sweep that follows tallies anew."""
        layout, priors = self.sampler.layout, self._plain_priors
        tokens, hurried = layout.num_tokens, self.sampler.hurries(plan)
        if rounds := table_rounds(plan, tokens, bool(priors.parameters.any()), hurried):
            chain = self.sampler.chain(seating, pairs, seed ^ _OTHER_STREAM)
            franchise = chain.franchise
            resample_tables(layout, franchise, priors, rounds, hurried)
            for _ in range(further_table_moves(tokens, rounds)):
                self.sampler.reseat(chain, all_levels=False)
                resample_tables(layout, franchise, priors, rounds=2)
            pairs = np.column_stack([franchise.strata[own] for own in _HYPERPARAMETERS])
            point = priors.place(pairs, point)
        return point, pairs

    def _watch_truncation(self, seating: Seating, plan: Plan) -> None:
        if self._watches_truncation and plan.number >= plan.num_warmup:
            num_tags = self.sampler.layout.structure.num_tags
            if np.bincount(self.sampler.token_tags(seating), minlength=num_tags).all():
                self._watches_truncation = False
                warnings.warn(truncation_reached(num_tags), stacklevel=2)


def truncation_reached(num_tags: int) -> str:
    return (
        f"Some draws use all {num_tags} classes, so the truncation holds their number down: fit "
        "again with more tags."
    )


def _warn_of_slow_sites(program: BoundProgram) -> None:
    for name in program.general:
        warnings.warn(
            f"site '{name}' is not a sum of terms that each depend on one tag, as far as can be "
            "proved. So it is evaluated anew for every move, which is exact but slow",
            stacklevel=2,
        )
    for name in program.shapes:
        if program.forms[name].num_values and len(program.coordinates([name])) > _MANY_SWITCHES:
            message = f"site '{name}' is updated one entry at a time, which is exact but slow"
            warnings.warn(message, stacklevel=2)
