"""The steps of a chain under NumPyro, for a `ChainRunner`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference import kernels
from ppl_pos.inference.collapsed.bound_program import Terms
from ppl_pos.inference.collapsed.program import Program
from ppl_pos.inference.collapsed.tabulated import Discrete
from ppl_pos.inference.traces import Values
from ppl_pos.runtime.bridge import compiler_options, on_cpu


class NumPyroStepper:
    kernels = kernels

    def __init__(self, program: Program, kernel: Any, seed: int, warmup: int) -> None:
        self._program, self._kernel, self._seed, self._warmup = program, kernel, seed, warmup
        self._arguments = program.args
        self._is_ours = type(kernel) in (kernels.TypeGibbs, kernels.TokenGibbs)
        if self._is_ours and kernel.model is program.model:
            kernel._steps(program.args, {}, program)  # tracing it again would take most of a second
        self._step: Any = None
        self._shapes: Any = None  # of the kernel's state

    @on_cpu()
    def start(self, chain: int, tags: NDArray | None) -> Any:
        """The first call also compiles what all the chains use."""
        key = jax.random.fold_in(jax.random.key(self._seed), chain)
        first = None if tags is None else {self._program.tags_site: tags}
        state = self._kernel.init(key, self._warmup, first, self._arguments, {})
        if self._step is None:
            self._shapes = jax.eval_shape(lambda state: state, state)
            options = compiler_options(quick=self._is_ours and not self._program.reading)
            self._step = jax.jit(self._sweep, donate_argnums=0).lower(state).compile(options)
        return state

    @on_cpu()
    def step(self, state: Any) -> tuple[Any, NDArray, dict]:
        state, record = self._step(state)
        return state, np.asarray(state.z[self._program.tags_site]), jax.tree.map(np.array, record)

    @on_cpu()
    def freeze(self, state: Any) -> list[NDArray]:
        return [np.asarray(_plain(leaf)) for leaf in jax.tree.leaves(state)]

    def frozen_shapes(self) -> list[tuple[tuple[int, ...], Any]]:
        if self._step is None:  # only a kernel's `init` tells what its state looks like
            self.start(0, self._program.structure.corpus.words % self._program.structure.num_tags)
        plain = jax.eval_shape(partial(jax.tree.map, _plain), jax.tree.leaves(self._shapes))
        return [(leaf.shape, leaf.dtype) for leaf in plain]

    @on_cpu()
    def thaw(self, leaves: list[NDArray]) -> Any:
        shapes, tree = jax.tree.flatten(self._shapes)
        arrays = [
            jax.random.wrap_key_data(jnp.array(leaf)) if _is_key(shape) else jnp.array(leaf)
            for leaf, shape in zip(leaves, shapes, strict=True)
        ]
        return jax.tree.unflatten(tree, arrays)

    def close(self) -> None:
        """JAX's caches hold the steps' callbacks for good, and would hold their arrays too."""
        if self._is_ours and self._kernel._bound:
            vars(self._kernel._bound[1]).clear()
            self._kernel._bound = None

    def _sweep(self, state: Any) -> tuple[Any, dict[str, Values]]:
        program, state = self._program, self._kernel.sample(state, self._arguments, {})
        point = program.ravel(state.z)
        pairs = program.evaluate(point, Discrete(None, None), Terms.PRIOR).hyperparameters
        sites = self._kernel.postprocess_fn(self._arguments, {})(state.z)
        return state, {
            "sites": program.without_tags(sites),
            "levels": program.levels_record(point, pairs),
            "statistics": {"lp": state.log_joint, "acceptance_rate": state.accept_prob},
        }


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf
