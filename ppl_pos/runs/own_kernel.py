"""Further draws from a user's own NumPyro kernel, from where one of a run's chains ended."""

from collections.abc import Iterator

import jax
import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.inference.collapsed.bound_program import Terms
from ppl_pos.inference.collapsed.posterior_measures import Measures, fit_measures
from ppl_pos.inference.collapsed.program import Program
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.inference.collapsed.tabulated import Discrete
from ppl_pos.inference.traces import TRACING, Values
from ppl_pos.runs.fitted.sample import Sample
from ppl_pos.runs.record import Record
from ppl_pos.runtime.bridge import on_cpu
from ppl_pos.runtime.display import storable


def draws_of_own_kernel(
    record: Record,
    sample: Sample,
    part: Corpus,
    tokens: NDArray,
    chain: int,
    settling: int,
    count: int,
) -> tuple[Structure, Iterator[Measures]]:
    """The program's structure over the part, and its measures after each of the last sweeps."""
    assert record.recipe.kernel
    seed, draws = record.settings["seed"], []
    with TRACING, on_cpu():  # the chains may share one kernel, so they take turns
        kernel, program = record.recipe.kernel(part)
        tags = sample.ends[chain].numbers[record.chains.classes[chain]][tokens]
        start = _last_values(record, program, chain) | {program.tags_site: tags}
        arguments = program.args, dict(program._kwargs)
        state = kernel.init(jax.random.fold_in(jax.random.key(seed), chain), 0, start, *arguments)
        step = jax.jit(lambda state: kernel.sample(state, *arguments))
        for number in range(settling + count):
            state = step(state)
            if number >= settling:
                draws.append(_read(program, state.z))
    # A kernel need not show its seating, so each draw is seated for as long as a chain settles.
    structure, seeds = (
        program.structure,
        np.random.default_rng([seed, chain]).integers(2**62, size=count),
    )
    return structure, (
        fit_measures(structure, *draw, int(own), settling)
        for draw, own in zip(draws, seeds, strict=True)
    )


def _last_values(record: Record, program: Program, chain: int) -> Values:
    """Unconstrained. A site whose size follows the text's starts afresh."""
    draws = record.posterior["posterior"].data_vars
    last = {name: draws[storable(name)][chain, -1].to_numpy() for name in program.shapes}
    whole, _ = program._trace({})
    return program.unconstrain(
        {name: value for name, value in last.items() if value.shape == whole[name]["value"].shape}
    )


def _read(program: Program, values: Values) -> tuple[NDArray, NDArray, NDArray]:
    """The [tokens] tags, the choices and the hyperparameters."""
    point = np.asarray(program.ravel(values))
    pairs = program.evaluate_now(point, Discrete(None, None), Terms.PRIOR).hyperparameters
    choices = np.ravel(values[program.choices_site]) if program.choices_site else np.empty(0, int)
    return np.asarray(values[program.tags_site]), choices, pairs
