"""NumPyro's own SVI and MCMC on a program whose tags are summed out, a step at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray
from numpyro import optim
from numpyro.infer import NUTS, SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal

from ppl_pos.estimators.problem import Problem, are_finite
from ppl_pos.inference.marginalized.estimator import (
    STEP_SIZES,
    PosteriorDraws,
    ProgramEstimator,
    markov_schedule,
    normal_draws,
)
from ppl_pos.inference.marginalized.numpyro_program import NumPyroMarginalized
from ppl_pos.inference.traces import TRACING
from ppl_pos.runtime.bridge import from_arrays, to_arrays

_STATISTICS = {"acceptance_rate": "accept_prob", "diverging": "diverging", "n_steps": "num_steps"}


def variational(program: NumPyroMarginalized, problem: Problem) -> PosteriorDraws:
    """Fit a Normal guide for each coordinate by Adam. Params get a point estimate."""
    start = program.constrain(program.start(problem))
    guide = AutoNormal(program.model, init_loc_fn=init_to_value(values=start))
    first, last = STEP_SIZES
    adam = optim.Adam(lambda step: first * (last / first) ** (step / problem.iterations))
    svi = SVI(program.model, guide, adam, Trace_ELBO())
    with TRACING:
        state = svi.init(_key(problem), init_params={name: start[name] for name in program.params})
        update = jax.jit(svi.update).lower(state).compile()
    if saved := problem.resume(lambda: to_arrays(state), scheduled=True):
        state = from_arrays(saved, state)
    for _ in problem.remaining():
        state, loss = update(state)
        problem.report(-float(loss))

    fitted = svi.optim.get_params(state.optim_state)  # unconstrained, as are the guide's Normals
    fitted_scales = svi.get_params(state)
    origin = program.unravel(jax.numpy.asarray(program.origin))
    centre = {
        name: fitted[name if name in program.params else f"{name}_auto_loc"] for name in origin
    }
    scale = {name: fitted_scales.get(f"{name}_auto_scale", 0 * origin[name]) for name in origin}
    mean, deviation = (np.asarray(ravel_pytree(values)[0]) for values in (centre, scale))
    return normal_draws(problem, mean, deviation)


def markov_chain(
    program: NumPyroMarginalized, problem: Problem, build_kernel: Callable = NUTS
) -> PosteriorDraws:
    """Run NUTS or another `MCMCKernel`, a step at a time, so that it can be saved and resumed."""
    warmup, kept = markov_schedule(program, problem)
    kernel = build_kernel(program.model)
    start = program.unravel(jax.numpy.asarray(program.start(problem)))
    with TRACING:
        state = kernel.init(_key(problem), warmup, start, (), {})
        step = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()

    def draw(state: Any) -> dict[str, NDArray]:
        point = ravel_pytree(getattr(state, kernel.sample_field))[0]
        fields = {name: getattr(state, f) for name, f in _STATISTICS.items() if hasattr(state, f)}
        return {name: np.asarray(value) for name, value in ({"point": point} | fields).items()}

    draws = {name: np.zeros((len(kept), *a.shape), a.dtype) for name, a in draw(state).items()}

    def so_far() -> list[NDArray]:
        return [array[: kept.searchsorted(problem.done)] for array in draws.values()]

    # A kernel's own state may hold anything, and JAX checks its indices.
    if saved := problem.resume(
        lambda: so_far() + to_arrays(state), lambda points, *_: are_finite(points), scheduled=True
    ):
        for array, values in zip(so_far(), saved, strict=False):
            array[:] = values
        state = from_arrays(saved[len(draws) :], state)
    for number in problem.remaining():
        state = step(state)
        latest = draw(state)
        if number in kept:
            for name, array in draws.items():
                array[kept.searchsorted(number)] = latest[name]
        problem.report(float(program.log_joint(latest["point"])[0]))
    return PosteriorDraws(draws.pop("point"), draws, settled=True)


def _key(problem: Problem) -> jax.Array:
    return jax.random.key(problem.rng.integers(2**31))


class NumPyroEstimator(ProgramEstimator):
    variational: ClassVar = staticmethod(variational)
    markov_chain: ClassVar = staticmethod(markov_chain)

    @contextmanager
    def _program(self, problem: Problem | None) -> Iterator[NumPyroMarginalized]:
        with jax.enable_x64():
            with TRACING:  # the chains share one compiled program
                program = self._compiled
            yield program

    @cached_property
    def _compiled(self) -> NumPyroMarginalized:
        return NumPyroMarginalized(self.model, self.corpus, self.num_tags, self.allowed)
