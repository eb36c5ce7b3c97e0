"""Fitting a program of random measures with a collapsed sampler."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import arviz_base
import xarray as xr

from ppl_pos.analysis.convergence import verdict
from ppl_pos.analysis.relabelling import Chains, align, in_different_modes
from ppl_pos.analysis.summaries import DIMENSIONS, Summarizer
from ppl_pos.backends import Backend
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.fitting.chain import ChainRunner
from ppl_pos.fitting.job import Job, Outcome, Venue, best_chain, stack_chains
from ppl_pos.fitting.progress import show_progress
from ppl_pos.fitting.snapshot import Snapshot
from ppl_pos.fitting.tally import decode
from ppl_pos.runs.fitted.measures import FittedMeasures
from ppl_pos.runtime.threads import OnSweep, in_threads

CHECKPOINT_SECONDS = 30.0
_CLUSTER_SECONDS = 120.0  # each segment on a worker starts by compiling
_SWEEPING_PER_WRITING = 30  # on a slow disk, checkpoints come less often


def checked_program(backend: Backend, function: Callable, corpus: Corpus, num_tags: int) -> Any:
    """A run's classes and its tagger are those of the text and the tags that were asked for."""
    program = backend.program(function, (corpus, num_tags), {})
    emitted = program.structure.corpus
    if not emitted._has_words_of(corpus):
        raise UnsupportedProgramError("fit needs a program that emits the words of its corpus")
    if program.structure.num_tags != num_tags:
        raise UnsupportedProgramError(
            f"the program has {program.structure.num_tags} tags, but was asked for {num_tags}"
        )
    return program


def sample(
    job: Job,
    venue: Venue,
    program: Any,
    stepper: Callable,
    kernel: str | Callable,
    approximate: bool,
) -> Outcome:
    runner, count = ChainRunner(job, program, stepper, kernel, approximate), job.schedule.chains
    with show_progress(job, "log joint", venue.progress) as on_sweep:
        run_chain = partial(_run_chain, job, venue, runner)
        ends = in_threads(count, run_chain, on_sweep, venue.at_once(job))

    posterior = _to_posterior(job, [end.history for end in ends])
    best = best_chain(posterior)
    taggings, marginals = zip(*(decode(job.corpus, end.counts) for end in ends), strict=True)
    classes, aligned = align(taggings, marginals, best, job.named_classes)
    chains = Chains(classes, best, (sum(aligned[1:], aligned[0]) / count).astype("float32"))
    levels = stack_chains([end.history["levels"] for end in ends])
    model = FittedMeasures.of_chain(
        program.structure,
        chains,
        levels["hyperparameters"][:, job.schedule.warmup :],
        job.schedule.seed,
    )
    return Outcome(
        chains, model, posterior, verdict(posterior, chains, in_different_modes(aligned))
    )


def _run_chain(
    job: Job, venue: Venue, runner: ChainRunner, chain: int, on_sweep: OnSweep
) -> Snapshot:
    """In segments, with a checkpoint after each. Returns the last, without the kernel's state."""
    checkpoint, cluster = venue.checkpoint, venue.cluster
    snapshot = checkpoint.snapshot(chain) if checkpoint else None
    usual = _CLUSTER_SECONDS if cluster else CHECKPOINT_SECONDS if checkpoint else math.inf
    seconds, shown = usual, 0
    while True:
        for log_joint in snapshot.history["statistics"]["lp"][shown:] if snapshot else ():
            on_sweep(chain, float(log_joint))
        if snapshot and snapshot.sweeps >= job.schedule.sweeps:
            return snapshot._replace(state=[])
        on_sweep(chain, "")
        segment = partial(runner.advance, chain, snapshot, seconds)
        if cluster:
            shown = snapshot.sweeps if snapshot else 0
            snapshot = cluster.call(segment, partial(on_sweep, chain, ""))
        else:
            snapshot = segment(on_sweep)
            shown = snapshot.sweeps
        if checkpoint:
            began = time.monotonic()
            checkpoint.keep(chain, snapshot)
            seconds = max(usual, _SWEEPING_PER_WRITING * (time.monotonic() - began))


def _to_posterior(job: Job, histories: list[dict]) -> xr.DataTree:
    """The draws in ArviZ's layout, with the warm-up in groups of its own."""
    sites, summaries, statistics = (
        stack_chains([history[group] for history in histories])
        for group in ("sites", "summaries", "statistics")
    )
    names = {name: f"{name}_of_tags" if name in sites else name for name in summaries}
    sites |= {names[name]: draws for name, draws in summaries.items()}
    groups, warmup = {}, job.schedule.warmup
    for group, stacked in (("posterior", sites), ("sample_stats", statistics)):
        groups[group] = {name: draws[:, warmup:] for name, draws in stacked.items()}
        if warmup:
            groups[f"warmup_{group}"] = {name: draws[:, :warmup] for name, draws in stacked.items()}
    return arviz_base.from_dict(
        groups,
        save_warmup=True,
        check_conventions=False,
        dims={names[name]: dimensions for name, dimensions in DIMENSIONS.items()},
        coords=Summarizer(job.corpus, job.num_tags).coordinates,
    )
