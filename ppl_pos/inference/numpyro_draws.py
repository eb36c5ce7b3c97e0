"""NumPyro's own SVI and MCMC on a program whose tags are summed out, a step at a time."""

from collections.abc import Callable

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import optim
from numpyro.infer import NUTS, SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.estimators.task import Task
from ppl_pos.inference.optimizers import Draws, first_point
from ppl_pos.inference.program import TRACING
from ppl_pos.inference.summed_program import SummedProgram

_STEP_SIZES = (0.1, 0.01)  # of Adam, first and last
_VARIATIONAL_DRAWS = 100
_MOST_NUMBERS = 2**24  # in a chain's kept draws; a real vocabulary has a million weights
_STATISTICS = {"acceptance_rate": "accept_prob", "diverging": "diverging", "n_steps": "num_steps"}


def variational(program: SummedProgram, task: Task) -> Draws:
    """A Normal guide for each coordinate, fitted by Adam. Params get a point estimate."""
    start = program.constrain(first_point(program, task))
    guide = AutoNormal(program.model, init_loc_fn=init_to_value(values=start))
    first, last = _STEP_SIZES
    adam = optim.Adam(lambda step: first * (last / first) ** (step / task.iterations))
    svi = SVI(program.model, guide, adam, Trace_ELBO())
    with TRACING:
        state = svi.init(_key(task), init_params={name: start[name] for name in program.params})
        update = jax.jit(svi.update).lower(state).compile()
    for _ in range(task.iterations):
        state, loss = update(state)
        task.report(-float(loss))

    fitted = svi.optim.get_params(state.optim_state)  # unconstrained, as are the guide's Normals
    fitted_scales = svi.get_params(state)
    origin = program.unravel(jax.numpy.asarray(program.origin))
    centre = {
        name: fitted[name if name in program.params else f"{name}_auto_loc"] for name in origin
    }
    scale = {name: fitted_scales.get(f"{name}_auto_scale", 0 * origin[name]) for name in origin}
    mean, deviation = (np.asarray(ravel_pytree(values)[0]) for values in (centre, scale))
    noise = task.rng.standard_normal((_affordable(program, _VARIATIONAL_DRAWS), len(mean)))
    return Draws(mean + deviation * noise, {}, _is_level(task.objectives))


def markov_chain(program: SummedProgram, task: Task, build_kernel: Callable = NUTS) -> Draws:
    """The first half of the iterations is warm-up. The rest is thinned, if memory demands it."""
    if program.params:
        raise UnsupportedProgramError(
            f"site '{program.params[0]}' is a param, which MCMC would never update: give it a "
            "prior, or fit with lbfgs, em or svi"
        )
    kernel, warmup = build_kernel(program.model), task.iterations // 2
    start = program.unravel(jax.numpy.asarray(first_point(program, task)))
    with TRACING:
        state = kernel.init(_key(task), warmup, start, (), {})
        step = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()
    draws = _affordable(program, task.iterations - warmup)
    kept = set(np.linspace(task.iterations - 1, warmup, draws).round())
    points, statistics = [], []
    for number in range(task.iterations):
        state = step(state)
        point = ravel_pytree(getattr(state, kernel.sample_field))[0]
        task.report(float(program.log_joint(point)[0]))
        if number in kept:
            points.append(np.asarray(point))
            fields = _STATISTICS.items()
            statistics.append({name: getattr(state, f) for name, f in fields if hasattr(state, f)})
    return Draws(np.stack(points), jax.tree.map(lambda *x: np.stack(x), *statistics), settled=True)


def _key(task: Task) -> jax.Array:
    return jax.random.key(task.rng.integers(2**31))


def _affordable(program: SummedProgram, draws: int) -> int:
    return max(1, min(draws, _MOST_NUMBERS // program.origin.size))


def _is_level(objectives: list[float]) -> bool:
    """Whether the last tenth of a noisy trace is within its own spread of the tenth before."""
    tenth = len(objectives) // 10
    if tenth < 2:
        return False
    earlier, later = objectives[-2 * tenth : -tenth], objectives[-tenth:]
    return bool(np.mean(later) - np.mean(earlier) < np.std(later))
