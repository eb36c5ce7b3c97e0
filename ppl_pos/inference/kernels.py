"""The collapsed samplers as NumPyro kernels."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from ppl_pos.inference.collapsed.program import Program
from ppl_pos.inference.collapsed.steps import GibbsState, Steps
from ppl_pos.inference.kernel_options import KernelOptions, TokenOptions, TypeOptions, identical
from ppl_pos.inference.traces import Values


class _CollapsedGibbs(KernelOptions, MCMCKernel):
    sample_field = "z"
    default_fields = ("z", "log_joint", "accept_prob")
    _bound: tuple[dict, Steps] | None = None

    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: Values | None,
        model_args: tuple,
        model_kwargs: Mapping[str, Any] | None,
    ) -> GibbsState:
        self._check_warmup(num_warmup)
        init = partial(self._steps(model_args, model_kwargs).init, num_warmup=num_warmup)
        return (init if is_prng_key(rng_key) else jax.vmap(init))(rng_key, init_params or {})

    def sample(
        self, state: GibbsState, model_args: tuple, model_kwargs: Mapping[str, Any] | None
    ) -> GibbsState:
        sample = self._steps(model_args, model_kwargs).sample
        return (sample if is_prng_key(state.rng_key) else jax.vmap(sample))(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: Mapping[str, Any] | None) -> Callable:
        return self._steps(model_args, model_kwargs).constrain

    def get_diagnostics_str(self, state: GibbsState) -> str:
        return f"log joint {state.log_joint:,.0f}, {state.accept_prob:.0%} accepted"

    def _steps(
        self, args: tuple, kwargs: Mapping[str, Any] | None, traced: Program | None = None
    ) -> Steps:
        """The steps for these very arguments, built once for all chains and sweeps.

        traced: the model with these arguments, if the caller has it already.
        """
        arguments = dict(enumerate(args)) | dict(kwargs or {})
        if self._bound is None or not identical(self._bound[0], arguments):
            program = traced or Program(self._model, args, kwargs or {})
            self._bound = arguments, Steps(program, self._moves, partial(self._first_tags, program))
        return self._bound[1]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound": None}


class TypeGibbs(TypeOptions, _CollapsedGibbs):
    """Samples a program's posterior given that all tokens of a word have the same tag.

    The random measures are integrated out. A step is one sweep of Metropolis-Hastings moves over
    the word types. Every few sweeps, customers are reseated and the program's continuous sites are
    slice-sampled. `log_joint` and `accept_prob` are collected as extra fields.

    Args:
        model: a program written with `ppl_pos.measures`.
        init_strategy: `(corpus, num_tags, numpy generator) -> [tokens] tags`, or a name that
            `--init` takes, such as "brown". A word starts with the most common tag of its tokens.
            Tags in `init_params` take its place. By default `init_by_frequency`; with a dictionary,
            words start in the class that they resemble.
        dictionary: the tags that a word may take, as in `{"the": [0], "run": [1, 2]}`. The
            posterior is conditioned on it. Other words may take any tag.
        anneal: let frequent words move freely early in the warm-up. Turn it off to stay near a
            start that is already good.
        approximate: use the biased sampler of Blunsom and Cohn (2011), with its fractional tables.
    """


class TokenGibbs(TokenOptions, _CollapsedGibbs):
    """Samples a program's posterior one token at a time, so that a word can have several tags.

    It takes the arguments of `TypeGibbs`, and one more. Without `type_sweeps`, it starts by default
    from a random tag for every token, and has nothing to anneal.

    Args:
        type_sweeps: how many sweeps of the warm-up move whole word types, as `TypeGibbs` does.
            Token-level sweeps then go on from the same tags, seating and hyperparameters.
    """
