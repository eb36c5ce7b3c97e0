"""From an MCMC that the user has run to a run."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ppl_pos.analysis.summaries import Summarizer
from ppl_pos.backends import backend_of, load_backend
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.fitting.estimating import pool_estimates, to_posterior
from ppl_pos.fitting.pooling import Tally, pool
from ppl_pos.hmm.scoring import classes_of
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram, Terms
from ppl_pos.inference.mcmc_adapter import FinishedMCMC, collapsed_kernel, kernel_config_of
from ppl_pos.runs.run import Run
from ppl_pos.runs.spec import FitSpec, UserCode
from ppl_pos.runtime.checkpointer import Snapshot
from ppl_pos.runtime.user_code import describe

_HOW_TO_RUN = "pass the corpus and num_tags to mcmc.run"


def from_mcmc(mcmc: Any) -> Run:
    """Turn an MCMC that you have run into a run, which can tag, be scored, saved and compared.

    All the draws that it kept count, and its chains are given one numbering of the classes. The run
    takes words exactly as they are in the corpus, as under `case="keep"`. Its settings have the
    seed 0, since an MCMC does not keep its own.

    Args:
        mcmc: A `numpyro.infer.MCMC` or `pyro.infer.MCMC`, after `run`. Its kernel is a `TypeGibbs`
            or `TokenGibbs`, or holds one; or its model has a `HiddenMarkov`, as under NUTS.

    Examples:
        >>> import jax
        >>> from numpyro.infer import MCMC
        >>> import ppl_pos
        >>> from ppl_pos.inference import TypeGibbs
        >>> from ppl_pos.models import dp_hmm
        >>> corpus = ppl_pos.Corpus.from_sentences([["the", "dog"], ["the", "cat"], ["a", "dog"]])
        >>> kernel = TypeGibbs(dp_hmm, dictionary={"the": [0], "dog": [1]})
        >>> mcmc = MCMC(kernel, num_warmup=20, num_samples=40, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), corpus, num_tags=2)
        >>> ppl_pos.from_mcmc(mcmc).tag([["the", "dog"]])
        [[0, 1]]
    """
    backend = backend_of(mcmc)
    ran: FinishedMCMC = load_backend(backend).read_mcmc(mcmc)
    inner = collapsed_kernel(ran.kernel)
    model = getattr(ran.kernel, "model", None) or (inner and inner.model)
    if model is None:
        raise InputError("the MCMC's kernel has no `model`, so its draws cannot be read")
    corpora = [x for x in (*ran.args, *ran.kwargs.values()) if isinstance(x, Corpus)]
    if not corpora:
        raise InputError(f"a run needs a model that takes its text as an argument: {_HOW_TO_RUN}")

    call = _Call(model, ran.args, ran.kwargs, corpora[0])
    if inner:
        program = inner._program_of(ran.args, ran.kwargs)
        call = replace(call, corpus=_text_of(program, corpora))
    spec = FitSpec(
        model=describe(model),
        order=call.order,
        kernel="nuts" if type(ran.kernel).__name__ == "NUTS" else describe(type(ran.kernel)),
        backend=backend,
        init="init_params" if ran.had_init_params else None,
        anneal=False,
        approximate=False,
        num_tags=program.structure.num_tags if inner else _number_of_tags(ran, call, backend),
        case="keep",
        chains=len(next(iter((ran.statistics or ran.draws).values()))),
        sweeps=ran.sweeps,
        seed=0,
        is_sampled=bool(inner),
        code=UserCode(call, rerun=partial(_run_again, ran.again, ran.had_init_params, call)),
    ).with_encoder_of(call.corpus)
    if inner:
        return _sampled(ran, program, call, _with_kernel(spec, ran.kernel, inner, call))
    return _marginalized(ran, call, spec)


@dataclass(frozen=True, eq=False)
class _Call:
    """The model with the arguments that it was run with, as a program of (corpus, num_tags)."""

    model: Callable
    args: tuple
    kwargs: Mapping[str, Any]
    corpus: Corpus

    def __call__(self, corpus: Corpus, num_tags: int) -> Any:
        args, kwargs = self.on(corpus)
        return self.model(*args, **kwargs)

    @property
    def order(self) -> int | None:
        """The value of the model's parameter `order`, if it has one."""
        order = None
        with suppress(TypeError, ValueError):  # some wrappers hide the signature
            arguments = inspect.signature(self.model).bind(*self.args, **self.kwargs)
            arguments.apply_defaults()
            order = arguments.arguments.get("order")
        return order if type(order) is int and order >= 0 else None

    def on(self, corpus: Corpus) -> tuple[tuple, dict[str, Any]]:
        """Return the model's arguments with another corpus in place of its own."""
        args = tuple(corpus if value is self.corpus else value for value in self.args)
        return args, {k: corpus if v is self.corpus else v for k, v in self.kwargs.items()}


@dataclass(frozen=True, eq=False)
class _AsRun:
    """The user's kernel with the arguments that it was run with, as one of (corpus, num_tags)."""

    kernel: Any
    call: _Call

    def init(self, key: jax.Array, warmup: int, start: Any, args: tuple, kwargs: Any) -> Any:
        return self.kernel.init(key, warmup, start, *self.call.on(args[0]))

    def sample(self, state: Any, args: tuple, kwargs: Any) -> Any:
        return self.kernel.sample(state, *self.call.on(args[0]))


def _text_of(program: BoundProgram, corpora: list[Corpus]) -> Corpus:
    for corpus in corpora:
        if program.structure.corpus._has_words_of(corpus):
            return corpus
    raise InputError("a run needs a program that emits the words of its corpus, or has WordTags")


def _with_kernel(spec: FitSpec, kernel: Any, inner: Any, call: _Call) -> FitSpec:
    """Describe the collapsed kernel that the MCMC's kernel is or holds."""
    config, listed = inner._config, inner._config.dictionary or {}
    default_start = None if listed else "frequency" if config.moves_words(sweep=0) else "random"
    spec = replace(
        spec,
        init=spec.init or (describe(inner._asked_start) if inner._asked_start else default_start),
        anneal=bool(config.anneals),
        approximate=bool(config.approximate),
        dictionary={w: sorted({*map(int, listed[w])}) for w in listed if w in call.corpus._ids},
    )
    name: Any = "type" if config.one_tag_per_word else "token"
    if kernel_config_of(kernel):
        return replace(spec, kernel="type-then-token" if config.type_sweeps else name)
    code = spec.code._replace(kernel=lambda program, **_: _AsRun(kernel, call))
    return replace(spec, inner_kernel=name, code=code)


def _sampled(ran: FinishedMCMC, program: BoundProgram, call: _Call, spec: FitSpec) -> Run:
    """Make a run of a collapsed kernel's draws."""
    if missing := sorted(program.forms.keys() - ran.draws.keys()):
        raise InputError(
            f"the MCMC did not keep '{missing[0]}', and a run needs the draws of every latent "
            "site. To save memory, thin the chain, or use ppl_pos.fit, which only counts the tags"
        )
    if not np.isfinite(ran.statistics["lp"]).all():
        raise InputError("the log joint of some draws is not finite: warm up for longer")
    ends = [_counted(ran, chain, program) for chain in range(len(ran.statistics["lp"]))]
    return pool(spec, program, call.corpus, ends)


def _counted(ran: FinishedMCMC, chain: int, program: BoundProgram) -> Snapshot:
    """Return the snapshot that `fit` would have kept of a chain."""
    structure, statistics = program.structure, _of_chain(ran.statistics, chain)
    tally = Tally(structure.corpus, structure.num_tags, len(statistics["lp"]))
    summarize, records = Summarizer(structure.corpus, structure.num_tags), []
    for sites in _each_draw(ran, chain):
        discrete = program.discrete_of(sites)
        tally.add(tags := tally.compact(program.classes_of(discrete).astype(int)))
        parameters = program.point_of(sites)
        hyperparameters = program.evaluate_now(parameters, (), Terms.PRIOR).hyperparameters
        records.append(
            {
                "sites": program.recorded(program.completed(sites, parameters)),
                "priors": program.log_priors(parameters),
                "levels": program.levels_record(parameters, hyperparameters),
                "summaries": summarize(tags),
            }
        )
    history = jax.tree.map(lambda *values: np.stack(values), *records)
    last = [layer.astype(np.int16) for layer in discrete if structure.left_out]
    return Snapshot(last, history | {"statistics": statistics}, tally.counts, 0, tally.draws)


def _number_of_tags(ran: FinishedMCMC, call: _Call, backend: str) -> int:
    """Read it from the `HiddenMarkov` site, since no argument of the model need be that number."""
    if summed := load_backend(backend).find_hidden_markov(call, call.corpus, 0):
        return summed[1]
    raise InputError(
        f"{type(ran.kernel).__name__} does not sample tags, and the model has no HiddenMarkov "
        "that sums them out: use TypeGibbs or TokenGibbs"
    )


def _marginalized(ran: FinishedMCMC, call: _Call, spec: FitSpec) -> Run:
    """Make a run of the draws of a program whose tags are summed out."""
    corpus, num_tags, library = call.corpus, spec.num_tags, load_backend(spec.backend)
    estimator = library.estimator(call, "nuts", corpus, num_tags)
    estimates = [
        estimator.of_draws(list(_each_draw(ran, chain)), _of_chain(ran.statistics, chain))
        for chain in range(len(next(iter(ran.draws.values()))))
    ]
    taggings = [classes_of(corpus, estimate.tables) for estimate in estimates]
    return pool_estimates(spec, corpus, estimates, taggings, to_posterior(estimates))


def _of_chain(arrays: Mapping[str, NDArray], chain: int) -> dict[str, NDArray]:
    return {name: values[chain] for name, values in arrays.items()}


def _each_draw(ran: FinishedMCMC, chain: int) -> Iterator[dict[str, NDArray]]:
    draws = _of_chain(ran.draws, chain)
    for values in zip(*draws.values(), strict=True):
        yield dict(zip(draws, values, strict=True))


def _run_again(again: Callable, had_init_params: bool, call: _Call, corpus: Corpus) -> Run:
    """Repeat the user's MCMC on another text, for `compare`."""
    if had_init_params:
        message = (
            "the MCMC's starting values were made for the whole text, so it is run without them"
        )
        warnings.warn(message, stacklevel=2)
    args, kwargs = call.on(corpus)
    return from_mcmc(again(*args, **kwargs))
