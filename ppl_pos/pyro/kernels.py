"""The collapsed samplers as Pyro kernels, and as an `Algorithm` for `fit`.

The sweeps themselves are those of the sampler that NumPyro uses too.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import arviz_base
import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from pyro.infer import MCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch.distributions import Transform

from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.inference.collapsed.base_steps import BaseSteps
from ppl_pos.inference.collapsed.latent import Discrete, Tabulated
from ppl_pos.inference.collapsed.parameters import DensityRequest, Tuning
from ppl_pos.inference.collapsed.programs.bound_program import Evaluation, Terms
from ppl_pos.inference.collapsed.schedule import SweepInfo
from ppl_pos.inference.collapsed.seating import (
    Seating,
    empty_seating,
    log_likelihood,
    seating_shapes,
)
from ppl_pos.inference.kernel_options import (
    KernelOptions,
    TokenOptions,
    TypeOptions,
    identical,
    is_built_in,
)
from ppl_pos.pyro.mcmc_adapter import STATISTICS, shorten_summary
from ppl_pos.pyro.program import Program
from ppl_pos.pyro.tensors import as_array, as_ids, new_generator
from ppl_pos.runtime.bridge import drive_generator_now
from ppl_pos.runtime.checks import check_shapes
from ppl_pos.runtime.display import storable_name
from ppl_pos.runtime.no_likelihood import for_arviz


class State(NamedTuple):
    """A chain between sweeps. The next sweep changes its seating in place."""

    sweeps: int
    num_warmup: int
    seed: int
    unconstrained: NDArray  # [coordinates]
    seating: Seating
    tuning: Tuning | None
    evaluation: Evaluation  # of all terms
    tables: Tabulated  # at the point, unless they depend on each other's layers
    accept_prob: float = 1.0


class Steps(BaseSteps):
    """Starts and advances a chain of a Pyro program."""

    program: Program

    def init(
        self,
        rng: np.random.Generator,
        num_warmup: int,
        tags: NDArray | None,
        unconstrained: NDArray,
        given: Mapping[int, NDArray],
    ) -> State:
        """Seat the text, and return the first state. given: the values of some layers."""
        program, classes = self.program, self._starting_tags(tags, given, rng)
        hyperparameters = program.evaluate_now(unconstrained, (), Terms.PRIOR).hyperparameters

        def seat(kept: dict, rows: dict, discrete: Discrete) -> tuple[Discrete, Seating]:
            seating = empty_seating(self.sampler.layout)
            tabulated = program.tabulate_now(unconstrained, discrete, rows)
            self.sampler.start(seating, classes, hyperparameters, _seed(rng), tabulated, kept)
            return self.sampler.discrete(seating), seating

        seating = self._first_seating(given, seat)
        return self.state_of(0, num_warmup, _seed(rng), unconstrained, seating, self.first_tuning())

    def first_tuning(self) -> Tuning | None:
        return self._parameters.first_tuning()

    def state_of(
        self,
        sweeps: int,
        warmup: int,
        seed: int,
        unconstrained: NDArray,
        seating: Seating,
        tuning: Tuning | None,
    ) -> State:
        discrete = self.sampler.discrete(seating)
        evaluation = self.program.evaluate_now(unconstrained, discrete, Terms.ALL)
        tables = self._tables(unconstrained, discrete)
        return State(sweeps, warmup, seed, unconstrained, seating, tuning, evaluation, tables)

    def _tables(self, unconstrained: NDArray, discrete: Discrete) -> Tabulated:
        rows = {} if self.program.tiers.are_coupled else self.sampler.rows
        return self.program.tabulate_now(unconstrained, discrete, rows)

    def sample(self, state: State) -> State:
        rng = np.random.default_rng([state.seed, state.sweeps])
        return self._advance(state, state.sweeps, state.num_warmup, rng)

    def _move_tags(self, state: State, info: SweepInfo, rng: np.random.Generator) -> State:
        program, sampler, seating, unconstrained = (
            self.program,
            self.sampler,
            state.seating,
            state.unconstrained,
        )
        hyperparameters, seeds = state.evaluation.hyperparameters, (_seed(rng), _seed(rng))
        for stage, layers in enumerate(self._stages):
            tables = state.tables
            if layers:
                tables = program.tabulate_now(
                    unconstrained, sampler.discrete(seating), self._rows_in(layers)
                )
            unconstrained, hyperparameters, accept_prob = drive_generator_now(
                self._sweep(seating, unconstrained, hyperparameters, tables, info, seeds, stage),
                lambda discrete: program.evaluate_now(state.unconstrained, discrete, Terms.GENERAL),
            )
        if program.reading or not np.array_equal(unconstrained, state.unconstrained):
            evaluation = program.evaluate_now(unconstrained, sampler.discrete(seating), Terms.ALL)
            state = state._replace(evaluation=evaluation)
        return state._replace(
            sweeps=state.sweeps + 1, unconstrained=unconstrained, accept_prob=accept_prob
        )

    def log_joint(self, state: State) -> float:
        hyperparameters = state.evaluation.hyperparameters
        return state.evaluation.total() + log_likelihood(
            self.sampler.layout, state.seating, hyperparameters
        )

    def _update_parameters(self, state: State, info: SweepInfo, rng: np.random.Generator) -> State:
        if not info.reseat:
            return state
        program, discrete = self.program, self.sampler.discrete(state.seating)

        def answer(question: DensityRequest) -> Evaluation:
            return program.evaluate_now(
                question.unconstrained, discrete, question.terms, question.slopes
            )

        tallies, is_warmup = state.seating.tallies, info.number < info.num_warmup
        update = self._parameters.update(state.unconstrained, state.tuning, tallies, is_warmup, rng)
        unconstrained, tuning = drive_generator_now(update, answer)
        if len(self._parents):
            state = state._replace(tables=self._tables(unconstrained, discrete))
        evaluation = program.evaluate_now(unconstrained, discrete, Terms.ALL)
        return state._replace(unconstrained=unconstrained, tuning=tuning, evaluation=evaluation)


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


Params = dict[str, torch.Tensor]

shorten_summary()


class _CollapsedGibbs(KernelOptions, MCMCKernel):
    """What `TypeGibbs` and `TokenGibbs` share: Pyro's kernel interface over `Steps`."""

    transforms: dict[str, Transform] | None = None
    _bound: tuple[dict, Steps] | None = None
    _latest: tuple[State, Params] | None = None
    _given: Params | None = None

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Read the program, but do not start the chain yet.

        The chain starts later: with parallel chains, MCMC calls this just for the transforms.
        """
        program = self._program_of(args, kwargs)
        for name in STATISTICS.keys() & {program.tags_site, *program.forms}:
            raise UnsupportedProgramError(f"site '{name}' has the name of a kernel's statistic")
        self._num_warmup, self._latest, self.transforms = warmup_steps, None, program.transforms()

    @property
    def initial_params(self) -> Params:
        """The values that the chain starts from, or its latest values once it has started."""
        if self._latest is None:
            self._check_warmup(self._num_warmup)
            return self._report(
                self._start(self._steps, self._given or {}, new_generator(), self._num_warmup)
            )
        return self._latest[1]

    @initial_params.setter
    def initial_params(self, params: Params) -> None:
        self._given, self._latest = params, None

    def sample(self, params: Params) -> Params:
        """Run one sweep. If the params are not the last ones returned, the text is seated anew."""
        state, last = self._latest or (None, {})
        if state is None or not identical(params, last):
            seated = _seat(self._steps, params, new_generator(), self._num_warmup)
            state = seated._replace(sweeps=state.sweeps if state else 0)
        return self._report(self._steps.sample(state))

    def logging(self) -> dict[str, str]:
        _, params = self._latest or (None, {})
        return {name: f"{float(params[name]):,.2f}" for name in STATISTICS if name in params}

    def diagnostics(self) -> dict[str, list[int]]:
        """Report no divergences: Gibbs has none, but ArviZ's `from_pyro` needs the list."""
        return {"divergences": []}

    def cleanup(self) -> None:
        self._given = self._latest = self.transforms = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound": None, "_latest": None, "transforms": None}

    @property
    def _steps(self) -> Steps:
        if self._bound is None:
            raise InputError("the kernel has not seen the model's arguments: call setup first")
        return self._bound[1]

    def _program_of(self, args: tuple, kwargs: Mapping[str, Any]) -> Program:
        arguments = dict(enumerate(args)) | dict(kwargs)
        if self._bound is None or not identical(self._bound[0], arguments):
            self._bound = arguments, self._steps_of(Program(self._model, args, kwargs))
        return self._steps.program

    def _steps_of(self, program: Program) -> Steps:
        return Steps(program, self._config, partial(self._first_tags, program))

    def _start(self, steps: Steps, given: Params, rng: np.random.Generator, warmup: int) -> State:
        if self._site_strategy:
            given = steps.program.start_by(self._site_strategy, int(rng.integers(2**63))) | given
        return _seat(steps, given, rng, warmup)

    def _report(self, state: State) -> Params:
        """Return a state as the draw that Pyro's MCMC keeps, and remember both."""
        steps, dtype = self._steps, state.unconstrained.dtype
        program, discrete = steps.program, steps.sampler.discrete(state.seating)
        if program.reads_tags:  # it is refused if some size turns out to depend on them
            program.constrain(state.unconstrained, discrete)
        arrays = {
            **{
                layer.name: values.reshape(layer.shape).astype(dtype)
                for layer, values in zip(program.latent.layers, discrete, strict=True)
            },
            program.tags_site: steps.sampler.token_tags(state.seating).astype(dtype),
            "log_joint": np.array(steps.log_joint(state), dtype),
            "accept_prob": np.array(state.accept_prob, dtype),
        }
        params = {name: torch.from_numpy(array) for name, array in arrays.items()}
        params |= program.unravel(torch.tensor(state.unconstrained))
        self._latest = state, dict(params)
        return params


def _seat(steps: Steps, params: Params, rng: np.random.Generator, warmup: int) -> State:
    """Return a first state with the given values of some sites."""
    program = steps.program
    unconstrained = torch.tensor(program.origin)
    views = program.unravel(unconstrained)
    for name, value in params.items():
        if name in views:
            views[name].copy_(torch.as_tensor(value))
        elif name not in (program.tags_site, *program.forms, *STATISTICS):
            raise InputError(f"initial_params names '{name}', which is not a latent site")
    ids = {name: as_ids(params[name]) for name in params.keys() - {*views, *STATISTICS}}
    for name in ids.keys() - {program.tags_site}:
        program.check_value(name, ids[name])
    tags, given = ids.get(program.tags_site), program.layers_in(ids)
    return steps.init(rng, warmup, tags, as_array(unconstrained), given)


class TypeGibbs(TypeOptions, _CollapsedGibbs):
    """The kernel `ppl_pos.inference.TypeGibbs` for Pyro's MCMC: each word has one tag.

    The draws hold the tags as floats, and `log_joint` and `accept_prob` beside the sites.

    Args:
        model: A program written with `ppl_pos.measures`.
        init_strategy: The starting tags: a name that `ppl_pos.fit` takes as `init`, such as
            "brown", or a function like `init_at_random`. Or one of Pyro's strategies, such as
            `init_to_median`, for the other sites.
        dictionary: The tags that a word may take, as in `{"the": [0], "run": [1, 2]}`. Other words
            may take any tag.
        anneal: Whether a warm-up of type-level sweeps frees frequent words, and moves whole
            classes. Turn it off to stay near a start that is already good.
        approximate: Whether to use the biased sampler of Blunsom and Cohn (2011).
        move: A move of your own, which ends each sweep. It is called as `move(state, rng)`, with a
            `ppl_pos.inference.ChainState` and a NumPy generator.

    Examples:
        >>> from pyro.infer import MCMC
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.models import dp_hmm
        >>> from ppl_pos.pyro import TypeGibbs
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> mcmc = MCMC(TypeGibbs(dp_hmm), num_samples=10, warmup_steps=5, disable_progbar=True)
        >>> mcmc.run(corpus, num_tags=2)
        >>> tags = mcmc.get_samples()["tags"]  # draws, tokens
        >>> tags[:, 0].equal(tags[:, 2])  # both are "the"
        True
    """


class TokenGibbs(TokenOptions, _CollapsedGibbs):
    """The kernel `ppl_pos.inference.TokenGibbs` for Pyro's MCMC: a word can have several tags.

    Args:
        model: A program written with `ppl_pos.measures`.
        init_strategy: The starting tags: a name that `ppl_pos.fit` takes as `init`, such as
            "brown", or a function like `init_at_random`. Or one of Pyro's strategies, such as
            `init_to_median`, for the other sites.
        dictionary: The tags that a word may take, as in `{"the": [0], "run": [1, 2]}`. Other words
            may take any tag.
        anneal: Whether a warm-up of type-level sweeps frees frequent words, and moves whole
            classes. Turn it off to stay near a start that is already good.
        approximate: Whether to use the biased sampler of Blunsom and Cohn (2011).
        move: A move of your own, which ends each sweep. It is called as `move(state, rng)`, with a
            `ppl_pos.inference.ChainState` and a NumPy generator.
        type_sweeps: How many sweeps at the start of the warm-up move whole word types, as
            `TypeGibbs` does.

    Examples:
        >>> from pyro.infer import MCMC
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.models import dp_hmm
        >>> from ppl_pos.pyro import TokenGibbs
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> mcmc = MCMC(TokenGibbs(dp_hmm), num_samples=10, warmup_steps=5, disable_progbar=True)
        >>> mcmc.run(corpus, num_tags=2)
        >>> mcmc.get_samples()["tags"].shape  # draws, tokens
        torch.Size([10, 4])
    """


def to_arviz(mcmc: MCMC) -> xr.DataTree:
    """Convert Pyro's draws for ArviZ, with the kernel's statistics in the group `sample_stats`.

    Args:
        mcmc: A `pyro.infer.MCMC` that has been run.

    Examples:
        >>> from pyro.infer import MCMC
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.models import dp_hmm
        >>> from ppl_pos.pyro import TypeGibbs, to_arviz
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> mcmc = MCMC(TypeGibbs(dp_hmm), num_samples=10, warmup_steps=5, disable_progbar=True)
        >>> mcmc.run(corpus, num_tags=2)
        >>> to_arviz(mcmc)["posterior"]["tags"].shape  # chains, draws, tokens
        (1, 10, 4)
    """
    draws = {name: as_array(value) for name, value in mcmc.get_samples(None, True).items()}
    statistics = {new: draws.pop(old) for old, new in STATISTICS.items() if old in draws}
    if isinstance(mcmc.kernel, _CollapsedGibbs):
        program = mcmc.kernel._steps.program
        discrete = {program.tags_site, *(n for n in program.forms if program.forms[n].num_values)}
        draws |= {name: draws[name].astype(np.int32) for name in discrete & draws.keys()}
    groups = {
        "posterior": {storable_name(name): value for name, value in draws.items()},
        "sample_stats": statistics,
    }
    groups = {name: group for name, group in groups.items() if group}
    return for_arviz(arviz_base.from_dict(groups, check_conventions=False))


class KernelAlgorithm:
    """A Pyro kernel as the `Algorithm` that `fit` drives.

    Runs a kernel's steps itself, since a Pyro kernel holds one chain and no checkpoint.
    """

    def __init__(self, program: Program, kernel: Any, seed: int, warmup: int) -> None:
        if not (isinstance(kernel, _CollapsedGibbs) and is_built_in(kernel)):
            raise InputError(
                "under Pyro, fit takes only a TypeGibbs or TokenGibbs of ppl_pos.pyro: run any "
                "other kernel in pyro.infer.MCMC"
            )
        if kernel.model is not program.model:
            raise InputError("under Pyro, a kernel must sample the very program that it is given")
        kernel._check_warmup(warmup)
        self._program, self._steps = program, kernel._steps_of(program)
        self._kernel, self._seed, self._warmup = kernel, seed, warmup

    def init(self, chain: int, tags: NDArray | None) -> State:
        rng = np.random.default_rng([self._seed, chain, 1])  # merging has had its own
        given = {} if tags is None else {self._program.tags_site: tags}
        return self._kernel._start(self._steps, given, rng, self._warmup)

    def step(self, state: State) -> tuple[State, NDArray, dict]:
        state = self._steps.sample(state)
        tags = self._steps.sampler.token_tags(state.seating)
        statistics = {"lp": self._steps.log_joint(state), "acceptance_rate": state.accept_prob}
        record = {
            "sites": self._program.constrain(
                state.unconstrained, self._steps.sampler.discrete(state.seating)
            ),
            "statistics": {
                k: np.array(v, state.unconstrained.dtype) for k, v in statistics.items()
            },
            "priors": self._program.log_priors(state.unconstrained),
            "levels": self._program.levels_record(
                state.unconstrained, state.evaluation.hyperparameters
            ),
        }
        return state, tags.astype(np.int32), record

    def discrete(self, state: State) -> Discrete:
        return self._steps.sampler.discrete(state.seating)

    def to_arrays(self, state: State) -> list[NDArray]:
        seating = (array for array in state.seating if array is not None)
        return [np.array(state[:3], np.int64), state.unconstrained, *seating, *(state.tuning or ())]

    def from_arrays(self, arrays: list[NDArray]) -> State:
        blank = [np.empty(*form) for form in seating_shapes(self._steps.sampler.layout) if form]
        first = [np.empty(3, np.int64), self._program.origin, *blank]
        check_shapes(arrays, [*first, *(self._steps.first_tuning() or ())])
        counters, unconstrained, *rest = map(np.array, arrays)
        seating, tuning = rest[: len(blank)], rest[len(blank) :]
        sweeps, warmup, seed = counters.tolist()
        return self._steps.state_of(
            sweeps,
            warmup,
            seed,
            unconstrained,
            Seating(*seating),
            Tuning(*tuning) if tuning else None,
        )

    def close(self) -> None:
        """Do nothing, since it holds no resources."""
