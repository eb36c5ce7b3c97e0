"""Fitting the tables of a hidden Markov model with an estimator. Each chain is a fresh start."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import arviz_base
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ppl_pos.analysis.convergence import estimate_verdict, sampled_weights_verdict
from ppl_pos.analysis.relabelling import Chains, align, certain, in_different_modes
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.tagging import checked_start
from ppl_pos.errors import InputError
from ppl_pos.estimators.problem import Estimate, Problem
from ppl_pos.fitting.job import Job, Outcome, Venue, best_chain, stack_chains
from ppl_pos.fitting.progress import show_progress
from ppl_pos.hmm.scoring import classes_of, log_likelihood_of
from ppl_pos.runs.fitted.tables import FittedTables
from ppl_pos.runtime.threads import OnSweep, in_threads, unwatched


class _Chain(NamedTuple):
    estimate: Estimate
    tags: NDArray[np.int32]  # [tokens]
    objectives: list[float]  # after each iteration


def estimate(
    job: Job, venue: Venue, estimator: Callable[[Problem], Estimate], kind: str
) -> Outcome:
    """kind: "direct", "climbing", "variational" or "mcmc"; the verdict depends on it."""

    def run_chain(chain: int, on_sweep: OnSweep) -> _Chain:
        run = partial(_run_chain, job, estimator, chain)
        if venue.cluster is None:
            return run(on_sweep)
        result = venue.cluster.call(partial(run, unwatched), partial(on_sweep, chain, ""))
        for objective in result.objectives:
            on_sweep(chain, objective)
        return result

    with show_progress(job, "objective", venue.progress) as on_sweep:
        results = in_threads(job.schedule.chains, run_chain, on_sweep, venue.at_once(job))

    posterior, taggings = _to_posterior(results), [result.tags for result in results]
    best = best_chain(posterior)
    votes = [certain(tags, job.num_tags) for tags in taggings]
    classes, aligned = align(taggings, votes, best, job.named_classes)
    chains, chosen = Chains(classes, best), results[best].estimate
    if kind == "mcmc":
        verdict = sampled_weights_verdict(posterior, chains, in_different_modes(aligned))
    else:
        verdict = estimate_verdict(kind, chosen.settled, chains, job.corpus._unit)
    model = FittedTables(chosen.tables, chosen.unseen, chosen.anchors, chosen.paths)
    return Outcome(chains, model, posterior, verdict)


def allowed_tags(
    dictionary: dict[str, set[int]], corpus: Corpus, num_tags: int
) -> NDArray[np.bool_] | None:
    """[word types, tags], if there is a dictionary."""
    if not dictionary:
        return None
    allowed = np.ones((len(corpus.vocabulary), num_tags), bool)
    for word, tags in dictionary.items():
        allowed[corpus._ids[word]] = np.isin(np.arange(num_tags), list(tags))
    return allowed


def _run_chain(job: Job, estimator: Callable, chain: int, on_sweep: OnSweep) -> _Chain:
    corpus, num_tags, rng = (
        job.corpus,
        job.num_tags,
        np.random.default_rng([job.schedule.seed, chain]),
    )
    start = checked_start(corpus, num_tags, job.init(corpus, num_tags, rng)) if job.init else None
    problem = Problem(
        corpus,
        num_tags,
        rng,
        job.schedule.sweeps,
        start,
        allowed_tags(job.dictionary, corpus, num_tags),
        job.anneal,
        on_iteration=partial(on_sweep, chain),
    )
    found = estimator(problem)
    tables = found.tables
    if not found.sites:
        lp = log_likelihood_of(corpus, tables)
        sites = {"transitions": found.tables.transitions[None]}
        found = found._replace(sites=sites, statistics={"lp": np.array([lp])})
    numbers = {**found.sites, **found.statistics, "emissions": tables.emissions.data}
    for name, values in numbers.items():
        if np.isnan(values).any() or (name == "lp" and np.isinf(values).any()):
            raise InputError(f"the fit ended with no number for '{name}', so nothing was saved")
    return _Chain(found, classes_of(corpus, tables), problem.objectives)


def _to_posterior(chains: list[_Chain]) -> xr.DataTree:
    estimates = [chain.estimate for chain in chains]
    groups = {
        "posterior": stack_chains([estimate.sites for estimate in estimates]),
        "sample_stats": stack_chains([estimate.statistics for estimate in estimates]),
    }
    if longest := max(len(chain.objectives) for chain in chains):
        traces = [np.pad(c.objectives, (0, longest - len(c.objectives)), "edge") for c in chains]
        groups["warmup_sample_stats"] = {"objective": np.stack(traces)}
    if estimates[0].log_likelihoods is not None:
        groups["log_likelihood"] = stack_chains([{"words": e.log_likelihoods} for e in estimates])
    labels = estimates[0].labels
    return arviz_base.from_dict(
        groups,
        save_warmup=True,
        check_conventions=False,
        dims={site: [f"{site}_feature"] for site in labels} | {"words": ["sentence"]},
        coords={f"{site}_feature": names for site, names in labels.items()},
    )
