"""Fitting a program of random measures with a collapsed sampler."""

import os
from collections.abc import Callable
from functools import partial

import numpy as np

from ppl_pos.analysis.convergence import verdict
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.capacity import check_capacity
from ppl_pos.inference.fitted import fit_measures
from ppl_pos.inference.named_starts import Merging
from ppl_pos.inference.program import Program
from ppl_pos.runs import zoo
from ppl_pos.runs.chains import run_chains, to_posterior
from ppl_pos.runs.fitted_measures import FittedMeasures
from ppl_pos.runs.job import Job, Outcome
from ppl_pos.runs.progress import show_progress


def sample(job: Job, function: Callable, kernel: str | Callable, approximate: bool) -> Outcome:
    arguments, schedule = (job.corpus, job.num_tags), job.schedule
    program = Program(function, arguments, {})
    _check_program(program, job)
    check_capacity(program.structure, min(schedule.chains, os.cpu_count() or 1))
    # Merging takes seconds and touches no shared state, so the chains do it side by side.
    merging = job.init if isinstance(job.init, Merging) else None
    options: dict[str, object] = {
        "init_strategy": None if merging else job.init,
        "dictionary": job.dictionary,
        "approximate": approximate,
    }
    options = {name: value for name, value in options.items() if value}
    if not job.anneal:
        options["anneal"] = False
    preferred = {"anneal": False} if merging else {}  # the merged start has been annealed
    sampler = zoo.build_kernel(kernel, function, schedule.warmup, options, preferred)
    if kernel in zoo.KERNELS:  # tracing the program again would take most of a second
        sampler._steps(arguments, {}, program)
    start = partial(merging.of_program, program) if merging else None
    with show_progress(job, "log joint") as on_sweep:
        results = run_chains(sampler, program, arguments, schedule, on_sweep, start)

    posterior = to_posterior(results, schedule.warmup)
    best = int(np.argmax(posterior["sample_stats"]["lp"].to_numpy().mean(axis=1, dtype=float)))
    hyperparameters = program.evaluate_now(results[best].last_values).hyperparameters
    measures = fit_measures(
        program.structure, results[best].tags, np.asarray(hyperparameters), schedule.seed
    )
    judged = verdict(posterior, [result.tags for result in results], best)
    return Outcome(results[best].tags, FittedMeasures(*measures), posterior, judged)


def _check_program(program: Program, job: Job) -> None:
    """A run's classes and its tagger are those of the text and the tags that were asked for."""
    emitted, corpus = program.structure.corpus, job.corpus
    if emitted.vocabulary != corpus.vocabulary or not np.array_equal(emitted.words, corpus.words):
        raise UnsupportedProgramError("fit needs a program that emits the words of its corpus")
    if program.structure.num_tags != job.num_tags:
        raise UnsupportedProgramError(
            f"the program has {program.structure.num_tags} tags, but was asked for {job.num_tags}"
        )
