"""A collapsed kernel as one block of `numpyro.infer.Gibbs`.

It reads the whole program, and holds the other blocks' sites at the values that Gibbs gives it.
The seating is part of the chain's state, so the other blocks are conditioned on it too.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.numpyro_steps import GibbsState, NumPyroSteps
from ppl_pos.inference.collapsed.programs.bound_program import Terms
from ppl_pos.inference.collapsed.seating import (
    BaseLayout,
    log_likelihood_ratio,
    log_likelihood_slopes,
)
from ppl_pos.inference.traces import Values
from ppl_pos.measures.distributions import stacked_hyperparameters
from ppl_pos.measures.gibbs_hooks import attach, starting_gibbs
from ppl_pos.measures.hierarchy import PitmanYor
from ppl_pos.runtime.bridge import call_host, fill

_SEATING = "_seating"
"""The key in `z` of the seating's tallies and hyperparameters.

They are there because Gibbs refreshes the other blocks only if `z` has changed.
"""


class BlockState(NamedTuple):
    """The state that `Gibbs` keeps for a collapsed kernel."""

    z: dict[str, Any]  # the block's own sites, and the seating
    log_joint: jax.Array  # of all sites, after this block's step
    accept_prob: jax.Array
    chain: GibbsState


class GibbsBlock:
    """Adapts a kernel's steps to a `Gibbs`, whose other blocks update some of the sites."""

    def __init__(self, steps: NumPyroSteps) -> None:
        self._steps, self._program = steps, steps.program

    def check_sites(self, block_sites: Collection[str]) -> None:
        """Refuse a division of the sites into blocks that the kernel cannot honour."""
        program, theirs = self._program, self._program.conditioned
        for name in sorted(theirs.intersection(program.held)):
            raise InputError(
                f"site '{name}' is part of the seating: give it to the collapsed kernel"
            )
        for name in sorted(program.forms.keys() - {*block_sites, *theirs}):
            raise InputError(
                f"site '{name}' is in no block: beside this kernel, none is enumerated"
            )
        for name in sorted({*block_sites, *theirs} - program.forms.keys()):
            raise InputError(
                f"site '{name}' has a value and a block: fix it with handlers.condition"
            )
        for name, parents in program.support_parents.items():
            for parent in sorted(parents):
                if (parent in theirs) != (name in theirs):
                    raise InputError(
                        f"the support of '{name}' depends on '{parent}', so they must be in one "
                        "block: or draw a share, and scale it"
                    )

    def start_of(self, given: Values, others: Values) -> Values:
        """Return the `init_params` to start from, with the other blocks' sites added.

        Gibbs draws from the prior the values that the user left out. They are dropped again,
        because the kernel starts better.
        """
        for asked in starting_gibbs():
            given = {name: value for name, value in given.items() if name in asked}
        program = self._program
        seated = {name: value for name, value in given.items() if name not in program.shapes}
        plain = {name: value for name, value in given.items() if name in program.shapes}
        return program.unconstrain(plain | others) | seated

    def sample(self, state: BlockState, others: Values) -> BlockState:
        values = state.chain.z | self._program.unconstrain(others)
        return self.state_of(self._steps.sample(state.chain._replace(z=values)))

    def state_of(self, chain: GibbsState) -> BlockState:
        program = self._program
        unconstrained = program.ravel(chain.z)
        hyperparameters = program._compiled(unconstrained, (), Terms.PRIOR).hyperparameters
        sites = {name: chain.z[name] for name in program.forms if name not in program.conditioned}
        seating = {_SEATING: (chain.seating.tallies, hyperparameters)} if self._shared else {}
        return BlockState(sites | seating, chain.log_joint, chain.accept_prob, chain)

    def constrain(self, values: Mapping[str, Any]) -> Values:
        """Return the sites on their own scales, with the seating's density attached to the tags."""
        sites = self._steps.constrain({n: value for n, value in values.items() if n != _SEATING})
        if self._program.conditioned and (_SEATING in values or not self._shared):
            attach(sites[self._program.held[0]], partial(self._density, values.get(_SEATING)))
        return sites

    @property
    def _shared(self) -> set[str]:
        """The names of the measures with a hyperparameter that depends on another block."""
        program = self._program
        return {
            name
            for name, parents in program.measure_parents.items()
            if parents & program.conditioned
        }

    def _density(self, seating: Any, measure: PitmanYor) -> jax.Array:
        """Return the log density of a measure's seating, less its value at the block's last step.

        A float32 would lose the differences otherwise. Sites that share a level each give their
        share of its density.
        """
        latent, total = self._program.latent, jnp.zeros(())
        if self._shared.isdisjoint(level.name for level in measure.hierarchy):
            return total
        users = Counter(level.name for site in latent.sites for level in site.measure.hierarchy)
        tallies, old = seating
        for count in {users[level.name] for level in measure.hierarchy}:
            levels = [level for level in measure.hierarchy if users[level.name] == count]
            rows = np.r_[tuple(latent.hyper_groups[level.name] for level in levels)]
            new = old.at[rows].set(stacked_hyperparameters(levels))
            total += _log_ratio(self._steps.sampler.layout)(tallies, new, old) / count
        return total


def _log_ratio(layout: BaseLayout) -> Callable:
    """Wrap `log_likelihood_ratio` for JAX, with a derivative in the new hyperparameters."""

    def on_host(outputs: Any, tallies: NDArray, new: NDArray, old: NDArray) -> None:
        ratio = log_likelihood_ratio(layout, tallies, new, old)
        fill(outputs, (ratio, log_likelihood_slopes(layout, tallies, new)))

    def with_slopes(tallies: jax.Array, new: jax.Array, old: jax.Array) -> Any:
        shapes = tuple(jax.ShapeDtypeStruct(shape, new.dtype) for shape in ((), new.shape))
        return call_host(on_host, shapes, tallies, new, old)

    @jax.custom_jvp
    def log_ratio(*operands: jax.Array) -> jax.Array:
        return with_slopes(*operands)[0]

    @log_ratio.defjvp
    def _(operands: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        ratio, slopes = with_slopes(*operands)
        return ratio, jnp.sum(slopes * tangents[1])

    return log_ratio
