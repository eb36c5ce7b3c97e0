"""The order of a sweep, which is the same under NumPyro and Pyro."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.core.franchise import DISH
from ppl_pos.inference.collapsed.hyperparameters import estimated_hyperparameters, resample_tables
from ppl_pos.inference.collapsed.latent import Discrete, Tabulated
from ppl_pos.inference.collapsed.parameters import ParameterUpdates
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram, Evaluation, check_tiers
from ppl_pos.inference.collapsed.programs.tiers import MANY_ENTRIES
from ppl_pos.inference.collapsed.samplers import sampler_of
from ppl_pos.inference.collapsed.schedule import (
    KernelConfig,
    SweepInfo,
    further_table_moves,
    reseat_waits,
    table_rounds,
)
from ppl_pos.inference.collapsed.seating import Seating, records

_HYPERPARAMETERS = ("discount", "concentration")
_OTHER_STREAM = 0x5DEECE66D5DEECE6  # flips a seed, so that its numbers differ from the sweep's


class BaseSteps(ABC):
    """The order of a sweep of one program. A subclass says how its library evaluates it."""

    def __init__(self, program: BoundProgram, config: KernelConfig, first_tags: Callable) -> None:
        """first_tags: from the [tokens] tags that are given, or None, and a generator."""
        self.program, self._first_tags, latent = program, first_tags, program.latent
        self.sampler = sampler_of(program.structure, config, latent)
        self._parameters = ParameterUpdates(program, self.sampler.layout)
        self._waits = reseat_waits(self.sampler.layout.num_tokens)
        self._parents = program.coordinates(program.parents)
        self._watches_truncation = program.structure.truncated
        # Where one layer's table depends on another, each is made anew just before its moves.
        self._stages = [*latent.groups] if program.tiers.are_coupled else [None]

        if config.approximate and program.general:
            raise InputError(f"the approximate sampler cannot take the site '{program.general[0]}'")
        if config.move and (program.general or program.tiers.are_coupled):
            raise InputError(
                "a move of your own needs plain sites that are tabulated, each by one latent site"
            )
        self._check_tables()
        check_tiers(program, self.sampler.rows)
        _warn_of_slow_sites(program)
        for draws in latent.sites:
            known = (c for level in draws.measure.hierarchy for c in level.covariates)
            columns = (draws.column(covariate) for covariate in dict.fromkeys(known))
            if any(column.is_known and np.ptp(column.rows) == 0 for column in columns):
                message = f"site '{draws.site}' is given a covariate that has only one value"
                warnings.warn(message, stacklevel=2)

    def _check_tables(self) -> None:
        """Refuse tabulated sites that are NaN at the start, or that leave some block no tag.

        A table that depends on other discrete sites may rule out less at another start, so only its
        NaNs are refused.
        """
        program = self.program
        first = program.tabulate_now(program.origin, program.any_discrete(), self.sampler.rows)
        for layer, table in first.items():
            if np.isnan(table).any():
                sites = "' or '".join(program.tiers.tabulated[layer])
                value = f"{'value' if layer else 'tag'} {np.isnan(table).any(axis=0).argmax()}"
                raise InputError(f"site '{sites}' has the log density NaN for {value} at the start")
        can_change = any(program.forms[name].num_values for name in program.parents)
        self.sampler.check_possible({} if can_change or program.tiers.are_coupled else first)

    def _rows_in(self, stage: tuple[int, ...] | None) -> Mapping[int, NDArray]:
        """Return the rows of the tables that a stage needs."""
        rows, summed = self.sampler.rows, self.program.latent.summed
        return rows if stage is None else {number: rows[number] for number in (*stage, *summed)}

    def _starting_tags(
        self, tags: NDArray | None, given: Mapping[int, NDArray], rng: np.random.Generator
    ) -> NDArray:
        """Return the [tokens] classes that are given, or the layers give, or the strategy's."""
        if tags is None and not given.keys().isdisjoint(self.program.latent.class_layers):
            zeros = enumerate(self.program.any_discrete())
            tags = self.program.classes_of(tuple(given.get(number, zero) for number, zero in zeros))
        return self._first_tags(tags, rng)

    def _first_seating(self, given: Mapping[int, Any], seat: Callable) -> Any:
        """Seat the start. A layer whose table depends on others is drawn once they have values.

        seat: takes the layers to keep, the rows to tabulate and the `Discrete` to do that at. It
        returns the new `Discrete`, and its result. JAX can trace this.
        """
        program, is_coupled = self.program, self.program.tiers.are_coupled
        discrete, result = seat(
            given, {} if is_coupled else self.sampler.rows, program.any_discrete()
        )
        for stage in self._stages * is_coupled:
            drawn = {*(stage or ())} - {*given, *program.latent.class_layers}
            kept = {number: layer for number, layer in enumerate(discrete) if number not in drawn}
            discrete, result = seat(kept, self._rows_in(stage), discrete)
        return result

    def _advance(self, state: Any, number: Any, num_warmup: Any, randomness: Any) -> Any:
        """Update the parameters every few sweeps, and then move the tags. JAX can trace this."""
        in_warmup, later = self._waits
        wait = later + (number < num_warmup) * (in_warmup - later)
        info = SweepInfo(number, num_warmup, reseat=(number % wait == 0) & (number > 0))
        if self._parameters.are_needed:
            state = self._update_parameters(state, info, randomness)
        return self._move_tags(state, info, randomness)

    @abstractmethod
    def _update_parameters(self, state: Any, info: SweepInfo, randomness: Any) -> Any:
        """Run `ParameterUpdates.update` on the program's densities, if this sweep reseats."""

    @abstractmethod
    def _move_tags(self, state: Any, info: SweepInfo, randomness: Any) -> Any:
        """Tabulate the program's plain sites, and run `_sweep`, evaluating the general ones."""

    def _sweep(
        self,
        seating: Seating,
        unconstrained: NDArray,
        hyperparameters: NDArray,
        tabulated: Tabulated,
        info: SweepInfo,
        seeds: tuple[int, int],
        stage: int,
    ) -> Generator[Discrete, Evaluation, tuple[NDArray, NDArray, float]]:
        """Resample the tables, and then the layers, in place. Only general sites make it yield.

        Returns the new unconstrained vector, its hyperparameters, and the share of accepted moves.
        """
        if (
            self.sampler.config.estimates(info, self.sampler.layout.num_tokens)
            and not self.program.reading
        ):
            unconstrained, hyperparameters = self._estimate(
                seating, unconstrained, hyperparameters, seeds[0]
            )
        if stage == 0:
            unconstrained, hyperparameters = self._resample_tables(
                seating, unconstrained, hyperparameters, seeds[0], info
            )
        info = info if stage == 0 else info._replace(reseat=False)
        arguments = seating, hyperparameters, seeds[1] ^ stage, info, tabulated, self._stages[stage]
        if general_layers := self.program.tiers.general_layers:
            accept_prob = yield from self.sampler.corrected_sweep(general_layers, *arguments)
        else:
            accept_prob = self.sampler.sweep(*arguments)
        self._watch_truncation(seating, info)
        return unconstrained, hyperparameters, accept_prob

    def _estimate(
        self, seating: Seating, unconstrained: NDArray, hyperparameters: NDArray, seed: int
    ) -> tuple[NDArray, NDArray]:
        """Seat the text anew under estimated hyperparameters.

        Returns the new unconstrained vector, and the hyperparameters.
        """
        sampler, priors = self.sampler, self.program.plain_priors
        if priors.parameters.any():
            hyperparameters = estimated_hyperparameters(
                sampler.layout, records(seating.dishes, DISH), priors, hyperparameters
            )
            layers = {n: layer.copy() for n, layer in enumerate(sampler.discrete(seating)) if n}
            sampler.start(
                seating, sampler.token_tags(seating), hyperparameters, ~seed % 2**64, given=layers
            )
        return priors.place(hyperparameters, unconstrained), hyperparameters

    def _resample_tables(
        self,
        seating: Seating,
        unconstrained: NDArray,
        hyperparameters: NDArray,
        seed: int,
        info: SweepInfo,
    ) -> tuple[NDArray, NDArray]:
        """Move the table counts and hyperparameters jointly, if that is due.

        Returns the new unconstrained vector and its hyperparameters. The tallies are left stale,
        for the sweep that follows to renew.
        """
        layout, priors = self.sampler.layout, self.program.plain_priors
        tokens, is_short_schedule = layout.num_tokens, self.sampler.pace(info).is_large
        if rounds := table_rounds(info, tokens, bool(priors.parameters.any()), is_short_schedule):
            chain = self.sampler.chain(seating, hyperparameters, seed ^ _OTHER_STREAM)
            franchise = chain.franchise
            resample_tables(layout, franchise, priors, rounds, is_short_schedule)
            for _ in range(further_table_moves(tokens, rounds)):
                self.sampler.reseat(chain, all_levels=False)
                resample_tables(layout, franchise, priors, rounds=2)
            hyperparameters = np.column_stack(
                [franchise.hyper_groups[name] for name in _HYPERPARAMETERS]
            )
            unconstrained = priors.place(hyperparameters, unconstrained)
        return unconstrained, hyperparameters

    def _watch_truncation(self, seating: Seating, info: SweepInfo) -> None:
        """Warn, once, if a kept draw uses all the classes of a truncated model."""
        if self._watches_truncation and info.number >= info.num_warmup:
            num_tags = self.program.latent.classes.num_values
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
        if program.forms[name].num_values and len(program.coordinates([name])) > MANY_ENTRIES:
            message = f"site '{name}' is updated one entry at a time, which is exact but slow"
            warnings.warn(message, stacklevel=2)
