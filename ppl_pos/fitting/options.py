"""Choosing how a model is fitted, and refusing the options that would have no effect on it.

JAX is imported only for a model or an initializer that needs it.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

from ppl_pos import catalogue as zoo
from ppl_pos.backends import load_backend
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.estimators.catalogue import FROM_COUNTS, INITIALIZERS, METHODS, PROGRAM_ITERATIONS
from ppl_pos.fitting.estimating import allowed_tags, estimate
from ppl_pos.fitting.job import Job, Outcome, Venue
from ppl_pos.fitting.limits import sampler_bytes, tables_bytes

_CHAINS = 2
_ANCHORED = ("anchor", "anchor-features")
_KINDS = {"lbfgs": "climbing", "em": "climbing", "svi": "variational"}


class Choices(NamedTuple):
    """As the user made them. None is the default."""

    model: str | Callable
    kernel: str | Callable | None
    init: str | Callable | None
    approximate: bool
    anchoring: dict[str, Any]  # options of the anchor estimator
    chains: int | None
    sweeps: int | None
    backend: str | None
    device: str | None


class Plan(NamedTuple):
    run: Callable[[Job, Venue], Outcome]
    kernel: str | Callable | None
    init: Callable | None
    chains: int
    sweeps: int
    memory: Callable[[int], float]  # the bytes that it takes with so many chains at once
    structure: str = ""  # a digest of the program's measures
    probe: Callable[[], list[float]] = list  # the program's numbers at one point
    backend: str | None = None  # of a program


def make_plan(
    choices: Choices,
    program: Callable | None,
    corpus: Corpus,
    num_tags: int,
    dictionary: dict[str, set[int]],
) -> Plan:
    if choices.anchoring and choices.model not in _ANCHORED and choices.init not in _ANCHORED:
        raise InputError(
            f"only an anchor model or initializer takes {' or '.join(choices.anchoring)}"
        )
    _check_needs_no_text(choices, corpus)
    entry = zoo.MODELS.get(choices.model) if isinstance(choices.model, str) else None
    # A dictionary has a start of its own, and so may a kernel of the user's.
    if entry and choices.init is None and not dictionary and choices.kernel in zoo.KERNELS:
        choices = choices._replace(init=entry.init)
    if entry and (choices.kernel, choices.init) == (entry.kernel, entry.init):
        choices = choices._replace(sweeps=choices.sweeps or entry.sweeps)
    options = choices.anchoring if choices.init in _ANCHORED else {}
    init = zoo.resolve_initializer(choices.init, dictionary, **options)
    memory = partial(tables_bytes, str(choices.model), corpus, num_tags)
    if program is None:
        _refuse_device(choices)
        return _plan_estimator(choices, init, bool(dictionary), memory)

    from ppl_pos.measures.library import WrittenForPyroError

    problem = (corpus, num_tags, dictionary)
    if choices.backend is None:
        with suppress(WrittenForPyroError):
            return _plan_program(
                choices._replace(backend="numpyro"), program, init, problem, memory
            )
        choices = choices._replace(backend="pyro")
    return _plan_program(choices, program, init, problem, memory)


def _plan_program(
    choices: Choices, program: Callable, init: Callable | None, problem: tuple, memory: Callable
) -> Plan:
    """problem: the corpus, the number of tags, and the dictionary."""
    from ppl_pos.fitting.sampling import checked_program, sample

    backend, (corpus, num_tags, dictionary) = load_backend(str(choices.backend)), problem
    sampled = choices.kernel in zoo.KERNELS
    if not sampled and (optimizer := backend.usual_optimizer(program, corpus, num_tags)):
        choices = choices._replace(kernel=choices.kernel or optimizer)
        summed = (corpus, num_tags, allowed_tags(dictionary, corpus, num_tags))
        return _plan_summed(choices, partial(backend.estimator, program), init, summed, memory)
    kernel = choices.kernel or "type"
    if isinstance(kernel, str) and kernel in PROGRAM_ITERATIONS:
        raise InputError(
            f"{kernel} fits a program with a HiddenMarkov site, such as feature-hmm; this model "
            f"takes {', '.join(zoo.KERNELS)}"
        )
    traced = checked_program(backend, program, corpus, num_tags)
    _refuse_device(choices)
    return Plan(
        partial(
            sample,
            program=traced,
            stepper=backend.stepper,
            kernel=kernel,
            approximate=choices.approximate,
        ),
        kernel,
        init,
        choices.chains or _CHAINS,
        choices.sweeps or (500 if kernel == "token" else 200),
        partial(sampler_bytes, traced.structure, kernel not in zoo.KERNELS[1:]),
        str(traced.structure.fingerprint()),
        traced.probe,
        choices.backend,
    )


def _plan_estimator(
    choices: Choices, init: Callable | None, has_dictionary: bool, memory: Callable
) -> Plan:
    name = str(choices.model)
    method = METHODS[name]
    refused = {
        "kernel": choices.kernel,
        "backend": choices.backend,
        "approximate sampler": choices.approximate,
        "initializer": init and not method.climbs,
        "dictionary": has_dictionary and name == "brown",
    }
    for option, given in refused.items():
        if given:
            raise InputError(f"{name} takes no {option}")
    estimator = method.load(**choices.anchoring if name in _ANCHORED else {})
    chains, sweeps = choices.chains or _CHAINS, choices.sweeps or method.iterations
    if not method.climbs:
        if (choices.chains or 1) > 1:
            warnings.warn(f"{name} has no random start, so it runs as one chain", stacklevel=4)
        chains = 1
    if name == "brown" and choices.sweeps:
        warnings.warn("brown takes each word once, so sweeps has no effect", stacklevel=4)
        sweeps = method.iterations
    run = partial(estimate, estimator=estimator, kind="climbing" if method.climbs else "direct")
    return Plan(run, None, init, chains, sweeps, memory)


def _plan_summed(
    choices: Choices, build: Callable, init: Callable | None, problem: tuple, memory: Callable
) -> Plan:
    """build: makes the estimator from a method and the problem."""
    if choices.backend == "pyro":
        build = partial(build, device=choices.device)
    else:
        _refuse_device(choices)
    if choices.approximate:
        raise InputError("a program with a HiddenMarkov site takes no approximate sampler")
    method = kernel = choices.kernel or "lbfgs"
    if isinstance(kernel, str) and kernel not in PROGRAM_ITERATIONS:
        method = zoo.load_kernel(kernel)
    name = method if isinstance(method, str) else "nuts"  # a user's kernel runs as NUTS does

    estimator = cache(partial(build, method, *problem))  # once memory is checked

    def run(job: Job, venue: Venue) -> Outcome:
        return estimate(job, venue, estimator(), _KINDS.get(name, "mcmc"))

    chains, sweeps = choices.chains or _CHAINS, choices.sweeps or PROGRAM_ITERATIONS[name]
    return Plan(
        run, kernel, init, chains, sweeps, memory, "", lambda: estimator().probe(), choices.backend
    )


def _check_needs_no_text(choices: Choices, corpus: Corpus) -> None:
    names = ", ".join(FROM_COUNTS)
    if choices.model not in FROM_COUNTS:
        corpus._require_text(
            f"{zoo.describe(choices.model)} needs a text. From n-grams, --model can be {names}"
        )
    if choices.init in INITIALIZERS and choices.init not in ("frequency", "random", *FROM_COUNTS):
        corpus._require_text(
            f"the initializer {choices.init} needs a text, and these do not: {names}"
        )


def _refuse_device(choices: Choices) -> None:
    if choices.device not in (None, "cpu"):
        raise InputError("only a Pyro program with a HiddenMarkov site takes a device")
