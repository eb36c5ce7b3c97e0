"""From an MCMC that the user has run to a run."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from numbers import Integral
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ppl_pos.analysis.summaries import Summarizer
from ppl_pos.backends import backend_of, load_backend
from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.reading import read
from ppl_pos.errors import InputError
from ppl_pos.fitting.estimating import pool_estimates, to_posterior
from ppl_pos.fitting.method import Outcome, count_named
from ppl_pos.fitting.pooling import pool
from ppl_pos.fitting.snapshot import Snapshot
from ppl_pos.fitting.tally import Tally
from ppl_pos.hmm.scoring import classes_of
from ppl_pos.inference.collapsed.bound_program import BoundProgram, Terms
from ppl_pos.inference.collapsed.tabulated import Discrete
from ppl_pos.inference.hand_run import HandRun, collapsed_kernel, moves_of
from ppl_pos.runs.fitted.measures import FittedMeasures
from ppl_pos.runs.fitted.sample import Code
from ppl_pos.runs.recipe import Recipe
from ppl_pos.runs.record import Record
from ppl_pos.runs.run import Run
from ppl_pos.runtime.user_code import describe

_HOW_TO_RUN = "pass the corpus and num_tags to mcmc.run"


def from_mcmc(mcmc: Any) -> Run:
    """Turn an MCMC that you have run into a run, which can tag, be scored, saved and compared.

    All the draws that it kept count, and its chains are given one numbering of the classes. The run
    takes words exactly as they are in the corpus, as under `case="keep"`.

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
    record = _record_of(mcmc)
    return Run(record, partial(read, record.corpus))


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

    def on(self, corpus: Corpus) -> tuple[tuple, dict[str, Any]]:
        args = tuple(corpus if value is self.corpus else value for value in self.args)
        return args, {k: corpus if v is self.corpus else v for k, v in self.kwargs.items()}


def _record_of(mcmc: Any) -> Record:
    backend = backend_of(mcmc)
    ran: HandRun = load_backend(backend).read_mcmc(mcmc)
    inner = collapsed_kernel(ran.kernel)
    model = getattr(ran.kernel, "model", None) or (inner and inner.model)
    if model is None:
        raise InputError("the MCMC's kernel has no `model`, so its draws cannot be read")
    corpora = [x for x in (*ran.args, *ran.kwargs.values()) if isinstance(x, Corpus)]
    if not corpora:
        raise InputError(f"a run needs a model that takes its text as an argument: {_HOW_TO_RUN}")

    call = _Call(model, ran.args, ran.kwargs, corpora[0])
    settings: dict[str, Any] = {
        "version": version("ppl-pos"),
        "model": describe(model),
        "order": None,
        "kernel": describe(type(ran.kernel)),
        "backend": backend,
        "init": None,
        "anneal": True,
        "approximate": False,
    }
    dictionary, recipe = {}, Recipe()
    if inner:
        program = inner._program_of(ran.args, ran.kwargs)
        call = replace(call, corpus=_text_of(program, corpora))
        listed = inner._moves.dictionary or {}
        dictionary = {w: sorted({*map(int, listed[w])}) for w in listed if w in call.corpus._ids}
        num_tags, outcome = program.structure.num_tags, _sampled(ran, program, call, dictionary)
        settings |= _settings_of(ran.kernel, inner)
        recipe = Recipe(moves=moves_of(ran.kernel))
        if not recipe.moves and backend == "numpyro":
            recipe = Recipe(kernel=partial(_kernel_for, ran.kernel, call))
    else:
        num_tags = _number_of_tags(ran)
        outcome = _summed(ran, call, num_tags, backend)
        settings["kernel"] = "nuts" if settings["kernel"] == "NUTS" else settings["kernel"]

    chains = len(outcome.chains.classes)
    settings |= {"num_tags": num_tags, "case": "keep", "chains": chains}
    settings |= {"sweeps": ran.sweeps, "seed": 0}
    recipe = replace(recipe, again=partial(_run_again, ran.again, ran.had_init_params, call))
    names = ("",) * num_tags
    return Record(settings, call.corpus, Casing("keep"), dictionary, names, *outcome, recipe)


def _text_of(program: BoundProgram, corpora: list[Corpus]) -> Corpus:
    for corpus in corpora:
        if program.structure.corpus._has_words_of(corpus):
            return corpus
    raise InputError("a run needs a program that emits the words of its corpus, or has WordTags")


def _settings_of(kernel: Any, inner: Any) -> dict[str, Any]:
    moves, start = inner._moves, inner._asked_start
    settings = {
        "init": start and describe(start),
        "anneal": bool(moves.anneal) or start == "merging",
        "approximate": bool(moves.approximate),
    }
    by_token = "type-then-token" if moves.type_sweeps else "token"
    name = "type" if moves.one_tag_per_word else by_token
    return settings | ({"kernel": name} if moves_of(kernel) else {})


def _sampled(ran: HandRun, program: BoundProgram, call: _Call, dictionary: dict) -> Outcome:
    if missing := sorted(program.forms.keys() - ran.draws.keys()):
        raise InputError(
            f"the MCMC did not keep '{missing[0]}', and a run needs the draws of every latent "
            "site. To save memory, thin the chain, or use ppl_pos.fit, which only counts the tags"
        )
    if not np.isfinite(ran.statistics["lp"]).all():
        raise InputError("the log joint of some draws is not finite: warm up for longer")
    ends = [_counted(ran, chain, program) for chain in range(len(ran.statistics["lp"]))]
    outcome = pool(program, call.corpus, ends, count_named(dictionary), seed=0)
    assert isinstance(outcome.model, FittedMeasures)
    model = replace(outcome.model, code=Code(type(program), call))
    verdict = re.sub(r" \(--resume [^)]*\)", "", outcome.verdict)  # it has no checkpoint
    return outcome._replace(model=model, verdict=verdict)


def _counted(ran: HandRun, chain: int, program: BoundProgram) -> Snapshot:
    """What `fit` would have kept of a chain."""
    structure, statistics = program.structure, _of_chain(ran.statistics, chain)
    tally = Tally(structure.corpus, structure.num_tags, len(statistics["lp"]))
    summarize, records = Summarizer(structure.corpus, structure.num_tags), []
    for sites in _each_draw(ran, chain):
        tally.add(tags := tally.compact(sites[program.units_site].astype(int)[structure.units]))
        point = program.point_of(sites)
        pairs = program.evaluate_now(point, Discrete(None, None), Terms.PRIOR).hyperparameters
        records.append(
            {
                "sites": program.without_tags(program.completed(sites, point)),
                "levels": program.levels_record(point, pairs),
                "summaries": summarize(tags),
            }
        )
    history = jax.tree.map(lambda *values: np.stack(values), *records)
    return Snapshot([], history | {"statistics": statistics}, tally.counts, 0)


def _number_of_tags(ran: HandRun) -> int:
    for value in (ran.kwargs.get("num_tags"), *ran.args):
        if isinstance(value, Integral):
            return int(value)
    raise InputError(f"the number of tags is not among the model's arguments: {_HOW_TO_RUN}")


def _summed(ran: HandRun, call: _Call, num_tags: int, backend: str) -> Outcome:
    corpus, library = call.corpus, load_backend(backend)
    if not library.usual_optimizer(call, corpus, num_tags):
        raise InputError(
            f"{type(ran.kernel).__name__} does not sample tags, and the model has no HiddenMarkov "
            "that sums them out: use TypeGibbs or TokenGibbs"
        )
    estimator = library.estimator(call, "nuts", corpus, num_tags)
    estimates = [
        estimator.of_draws(list(_each_draw(ran, chain)), _of_chain(ran.statistics, chain))
        for chain in range(len(next(iter(ran.draws.values()))))
    ]
    taggings = [classes_of(corpus, estimate.tables) for estimate in estimates]
    return pool_estimates(corpus, estimates, taggings, to_posterior(estimates), 0, "mcmc")


def _of_chain(arrays: Mapping[str, NDArray], chain: int) -> dict[str, NDArray]:
    return {name: values[chain] for name, values in arrays.items()}


def _each_draw(ran: HandRun, chain: int) -> Iterator[dict[str, NDArray]]:
    draws = _of_chain(ran.draws, chain)
    for values in zip(*draws.values(), strict=True):
        yield dict(zip(draws, values, strict=True))


def _kernel_for(kernel: Any, call: _Call, corpus: Corpus) -> tuple[Any, BoundProgram]:
    return kernel, collapsed_kernel(kernel)._program_of(*call.on(corpus))


def _run_again(again: Callable, had_init_params: bool, call: _Call, corpus: Corpus) -> Record:
    if had_init_params:
        message = (
            "the MCMC's starting values were made for the whole text, so it is run without them"
        )
        warnings.warn(message, stacklevel=2)
    args, kwargs = call.on(corpus)
    return _record_of(again(*args, **kwargs))
