"""The collapsed samplers as NumPyro kernels, and any such kernel as an `Algorithm` for `fit`."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import NDArray
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.latent import Discrete
from ppl_pos.inference.collapsed.numpyro_steps import GibbsState, NumPyroSteps
from ppl_pos.inference.collapsed.programs.bound_program import Terms
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.inference.gibbs_block import BlockState, GibbsBlock
from ppl_pos.inference.kernel_options import (
    KernelOptions,
    TokenOptions,
    TypeOptions,
    identical,
    is_built_in,
)
from ppl_pos.inference.mcmc_adapter import shorten_print_summary
from ppl_pos.inference.traces import Values
from ppl_pos.runtime.bridge import (
    compiler_options,
    from_arrays,
    host_errors,
    on_cpu,
    to_arrays,
    to_cpu,
)

# Without this, JAX would reject the corpus under jit_model_args before a kernel could say why.
jax.tree_util.register_static(Corpus)
shorten_print_summary()


class _CollapsedGibbs(KernelOptions, MCMCKernel):
    """NumPyro's `MCMCKernel` interface, which `TypeGibbs` and `TokenGibbs` share."""

    sample_field = "z"
    default_fields = ("z", "log_joint", "accept_prob")
    _bound: tuple[dict, NumPyroSteps] | None = None
    _conditioned: frozenset[str] = frozenset()  # the sites of the other blocks of a Gibbs
    _had_init_params = False

    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: Values | None,
        model_args: tuple,
        model_kwargs: Mapping[str, Any] | None,
    ) -> Any:
        self._check_warmup(num_warmup)
        others, given = (model_kwargs or {}).get(GIBBS_SITES_KWARG), init_params or {}
        if self._conditioned != (conditioned := frozenset(others or ())):
            self._conditioned, self._bound = conditioned, None
        steps = self._steps(model_args, model_kwargs)
        if others is not None:
            GibbsBlock(steps).check_sites(given)
            given = GibbsBlock(steps).start_of(given, others)
        self._had_init_params = bool(given.keys() - conditioned)
        init = partial(self._start, steps, num_warmup)
        operands = to_cpu((rng_key, given))  # the state follows, and so does MCMC's loop
        state = (init if is_prng_key(rng_key) else jax.vmap(init))(*operands)
        return state if others is None else GibbsBlock(steps).state_of(state)

    def sample(self, state: Any, model_args: tuple, model_kwargs: Mapping[str, Any] | None) -> Any:
        steps = self._steps(model_args, model_kwargs)
        if isinstance(state, BlockState):
            return GibbsBlock(steps).sample(state, (model_kwargs or {})[GIBBS_SITES_KWARG])
        return (steps.sample if is_prng_key(state.rng_key) else jax.vmap(steps.sample))(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: Mapping[str, Any] | None) -> Callable:
        return self._steps(model_args, model_kwargs).constrain

    def get_diagnostics_str(self, state: GibbsState) -> str:
        return f"log joint {state.log_joint:,.0f}, {state.accept_prob:.0%} accepted"

    def wrap_model(self, wrapper: Callable) -> Self:
        kernel = copy(self)
        kernel._model = wrapper(self._model)
        return kernel

    def refresh(self, state: Any, model_args: tuple, model_kwargs: Mapping[str, Any] | None) -> Any:
        """Return the state as it is, since each step reads the other blocks' values anew."""
        return state

    def get_constrain_fn(
        self, model_args: tuple, model_kwargs: Mapping[str, Any] | None
    ) -> Callable:
        return GibbsBlock(self._steps(model_args, model_kwargs)).constrain

    def _start(
        self, steps: NumPyroSteps, num_warmup: int, key: jax.Array, given: Values
    ) -> GibbsState:
        if self._site_strategy:
            key, start_key = jax.random.split(key)
            given = steps.program.start_by(self._site_strategy, start_key) | dict(given)
        return steps.init(key, given, num_warmup)

    def _program_of(self, args: tuple, kwargs: Mapping[str, Any]) -> Program:
        return self._steps(args, kwargs).program

    def _steps(
        self, args: tuple, kwargs: Mapping[str, Any] | None, traced: Program | None = None
    ) -> NumPyroSteps:
        """Return the steps for these very arguments, built once for all chains and sweeps.

        traced: the model with these arguments, if the caller has it already.
        """
        kwargs = {name: x for name, x in (kwargs or {}).items() if name != GIBBS_SITES_KWARG}
        arguments = dict(enumerate(args)) | kwargs
        if self._bound is None or not identical(self._bound[0], arguments):
            leaves = jax.tree.leaves([*arguments.values()])
            if self._bound and any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                raise InputError(
                    "the kernel lays out its counts for the model's very arguments, so they cannot "
                    "be traced: leave out jit_model_args"
                )
            program = traced or Program(self._model, args, kwargs, self._conditioned)
            self._bound = (
                arguments,
                NumPyroSteps(program, self._config, partial(self._first_tags, program)),
            )
        return self._bound[1]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound": None}


class TypeGibbs(TypeOptions, _CollapsedGibbs):
    """A NumPyro kernel that samples a posterior in which all tokens of a word have the same tag.

    The random measures are integrated out. A step is one sweep of Metropolis-Hastings moves over
    the word types. Every few sweeps, customers are reseated and the program's other latent sites
    are updated. `log_joint` and `accept_prob` are collected as extra fields.

    A word starts with the most common tag that `init_params`, or else `init_strategy`, gives its
    tokens. The default is `init_by_frequency`; with a dictionary, words start in the class that
    they resemble.

    Args:
        model: A program written with `ppl_pos.measures`.
        init_strategy: The starting tags: a name that `ppl_pos.fit` takes as `init`, such as
            "brown", or a function like `init_at_random`. Or one of NumPyro's strategies, such as
            `init_to_median`, for the other sites.
        dictionary: The tags that a word may take, as in `{"the": [0], "run": [1, 2]}`. Other words
            may take any tag.
        anneal: Whether a warm-up of type-level sweeps frees frequent words, and moves whole
            classes. Turn it off to stay near a start that is already good.
        approximate: Whether to use the biased sampler of Blunsom and Cohn (2011).
        move: A move of your own, which ends each sweep. It is called as `move(state, rng)`, with a
            `ppl_pos.inference.ChainState` and a NumPy generator.

    Examples:
        >>> import jax
        >>> from numpyro.infer import MCMC
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.inference import TypeGibbs
        >>> from ppl_pos.models import dp_hmm
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> mcmc = MCMC(TypeGibbs(dp_hmm), num_warmup=5, num_samples=10, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), corpus, num_tags=2)
        >>> tags = mcmc.get_samples()["tags"]  # draws, tokens
        >>> print((tags[:, 0] == tags[:, 2]).all())  # both are "the"
        True
    """


class TokenGibbs(TokenOptions, _CollapsedGibbs):
    """A NumPyro kernel that samples one token's tag at a time, so a word can have several tags.

    Without `type_sweeps` or a dictionary, it starts by default from a random tag for every token.

    Args:
        model: A program written with `ppl_pos.measures`.
        init_strategy: The starting tags: a name that `ppl_pos.fit` takes as `init`, such as
            "brown", or a function like `init_at_random`. Or one of NumPyro's strategies, such as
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
        >>> import jax
        >>> from numpyro.infer import MCMC
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.inference import TokenGibbs
        >>> from ppl_pos.models import dp_hmm
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> mcmc = MCMC(TokenGibbs(dp_hmm), num_warmup=5, num_samples=10, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), corpus, num_tags=2)
        >>> mcmc.get_samples()["tags"].shape  # draws, tokens
        (10, 4)
    """


class KernelAlgorithm:
    """Runs a NumPyro kernel, ours or a user's, one compiled sweep at a time."""

    def __init__(self, program: Program, kernel: Any, seed: int, warmup: int) -> None:
        self._program, self._kernel, self._seed, self._warmup = program, kernel, seed, warmup
        self._is_built_in = is_built_in(kernel)
        if self._is_built_in and kernel.model is program.model:
            # Tracing it again would take most of a second.
            kernel._steps(program.args, {}, program).trusts_z = True
        self._step: Any = None
        self._shapes: Any = None  # of the kernel's state

    @on_cpu()
    def init(self, chain: int, tags: NDArray | None) -> Any:
        """Return a chain's first state. The first call also compiles what all the chains use."""
        key = jax.random.fold_in(jax.random.key(self._seed), chain)
        first = None if tags is None else {self._program.tags_site: tags}
        state = self._kernel.init(key, self._warmup, first, self._program.args, {})
        if self._step is None:
            self._shapes = jax.eval_shape(lambda state: state, state)
            options = compiler_options(quick=self._is_built_in and not self._program.reading)
            self._step = jax.jit(self._sweep, donate_argnums=0).lower(state).compile(options)
        return state

    @on_cpu()
    def step(self, state: Any) -> tuple[Any, NDArray, dict]:
        with host_errors():
            state, record = self._step(state)
            tags = np.asarray(state.z[self._program.tags_site])
        return state, tags, jax.tree.map(np.array, record)

    def discrete(self, state: Any) -> Discrete:
        return tuple(np.ravel(state.z[name]).astype(np.int16) for name in self._program.held)

    @on_cpu()
    def to_arrays(self, state: Any) -> list[NDArray]:
        return to_arrays(state)

    @on_cpu()
    def from_arrays(self, arrays: list[NDArray]) -> Any:
        if self._step is None:  # only a kernel's `init` tells what its state looks like
            self.init(0, self._program.structure.corpus.words % self._program.structure.num_tags)
        return from_arrays(arrays, self._shapes)

    def close(self) -> None:
        """Free the steps' arrays, which JAX's caches would hold for good through the callbacks."""
        if self._is_built_in and self._kernel._bound:
            vars(self._kernel._bound[1]).clear()
            self._kernel._bound = None

    def _sweep(self, state: Any) -> tuple[Any, dict[str, Values]]:
        program, args = self._program, self._program.args
        state = self._kernel.sample(state, args, {})
        unconstrained = program.ravel(state.z)
        hyperparameters = program.evaluate(unconstrained, (), Terms.PRIOR).hyperparameters
        return state, {
            "sites": program.recorded(self._kernel.postprocess_fn(args, {})(state.z)),
            "priors": program.log_priors(unconstrained),
            "levels": program.levels_record(unconstrained, hyperparameters),
            "statistics": {"lp": state.log_joint, "acceptance_rate": state.accept_prob},
        }
