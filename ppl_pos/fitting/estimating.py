"""Fitting the tables of a hidden Markov model with an estimator. Each chain is a fresh start."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import arviz_base
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ppl_pos.analysis.convergence import best_chain, estimate_verdict, sampled_weights_verdict
from ppl_pos.analysis.relabelling import Chains, align, one_hot
from ppl_pos.backends import load_backend
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.estimators.problem import EstimatedHMM, Problem, Start, snapshot_of
from ppl_pos.fitting.checkpoint import Checkpoint, Schedule
from ppl_pos.fitting.driver import Driver
from ppl_pos.hmm.scoring import classes_of, log_likelihood_of
from ppl_pos.runs.fitted.tables import FittedTables
from ppl_pos.runs.run import Run
from ppl_pos.runs.spec import FitSpec
from ppl_pos.runtime.arrays import stack_chains
from ppl_pos.runtime.checkpointer import Checkpointer
from ppl_pos.runtime.display import storable_name


class _Chain(NamedTuple):
    """The result of one start of an estimator."""

    estimate: EstimatedHMM
    tags: NDArray[np.int32]  # [tokens]
    objectives: list[float]  # after each iteration
    start: Start | None
    can_go_on: bool  # whether a longer fit would take further steps from its last state


class Estimating:
    """Fits tables with an estimator. `Sampling` has the same methods."""

    def __init__(self, corpus: Corpus, spec: FitSpec) -> None:
        self.corpus, self.spec = corpus, spec
        self._estimator, self._allowed = spec.function(), self._allowed_tags()
        self._initializer = spec.initializer()
        if kernel := spec.code.kernel or spec.kernel:
            self._estimator = load_backend(spec.backend).estimator(
                self._estimator, kernel, corpus, spec.num_tags, self._allowed, spec.device
            )

    def memory(self, chains: int) -> float:
        """Estimate the bytes for so many chains at once."""
        model, num_tags = self.spec.entry, self.spec.num_tags
        cells = model.emission_copies * len(self.corpus.vocabulary) * num_tags + 8 * num_tags**2
        each_ngram = 100 + (100 + 10 * num_tags) * model.tags_ngrams
        return chains * (8 * cells + each_ngram * self.corpus._num_ngrams)

    def fingerprint(self) -> tuple[str, list[float]]:
        """Return no digest, and the densities of any program at one point."""
        return "", getattr(self._estimator, "probe", list)()

    def describe(self) -> str:
        return ""

    def run(self, schedule: Schedule, driver: Driver) -> Run:
        run_chain = partial(self._run_chain, schedule)
        results = driver.run(run_chain, schedule.chains, schedule.sweeps, "objective")
        self._starts = [result.start for result in results]
        self._can_go_on = any(result.can_go_on for result in results)
        estimates, taggings, objectives, *_ = zip(*results, strict=True)
        posterior = to_posterior(estimates, objectives)
        return pool_estimates(self.spec, self.corpus, estimates, taggings, posterior)

    def trim(self, checkpoint: Checkpoint) -> None:
        """Once the run is saved, drop the states that a longer fit would not use."""
        if not self._can_go_on:
            for chain, start in enumerate(self._starts):
                checkpoint.keep(chain, snapshot_of(start))

    def _run_chain(self, schedule: Schedule, chain: int, checkpointer: Checkpointer) -> _Chain:
        corpus, spec, sweeps = self.corpus, self.spec, schedule.sweeps
        rng = np.random.default_rng([schedule.seed, chain])
        problem = Problem(
            corpus, spec.num_tags, rng, sweeps, None, self._allowed, spec.anneal, checkpointer
        )
        if self._initializer:
            problem.start_from(self._initializer)
        found = self._estimator(problem)
        if not found.sites:
            lp = np.array([log_likelihood_of(corpus, found.tables)])
            sites = {"transitions": found.tables.transitions[None]}
            found = found._replace(sites=sites, statistics={"lp": lp})
        numbers = {**found.sites, **found.statistics, "emissions": found.tables.emissions.data}
        for name, values in numbers.items():
            if np.isnan(values).any() or (name == "lp" and np.isinf(values).any()):
                raise InputError(f"the fit ended with no number for '{name}', so nothing was saved")
        tags = classes_of(corpus, found.tables)
        can_go_on = problem.done == sweeps and not problem.scheduled
        return _Chain(found, tags, problem.objectives, problem.kept_start, can_go_on)

    def _allowed_tags(self) -> NDArray[np.bool_] | None:
        """Return [word types, tags] whether the dictionary allows each pair, if there is one."""
        if not self.spec.dictionary:
            return None
        allowed = np.ones((len(self.corpus.vocabulary), self.spec.num_tags), bool)
        for word, tags in self.spec.dictionary.items():
            allowed[self.corpus._ids[word]] = np.isin(range(allowed.shape[1]), list(tags))
        return allowed


def pool_estimates(
    spec: FitSpec,
    corpus: Corpus,
    estimates: Sequence[EstimatedHMM],
    taggings: Sequence[NDArray],
    posterior: xr.DataTree,
) -> Run:
    """Give the chains one numbering of the classes, judge them, and keep the best one's tables."""
    best = best_chain(posterior)
    chosen = estimates[best]
    votes = [one_hot(tags, chosen.tables.emissions.shape[1]) for tags in taggings]
    classes, aligned = align(taggings, votes, best, spec.num_named)
    chains = Chains(classes, best)
    if (kind := spec.method.kind) == "mcmc":
        verdict = sampled_weights_verdict(posterior, chains, aligned, corpus)
    else:
        verdict = estimate_verdict(kind, chosen.settled, chains, corpus._unit)
    model = FittedTables(chosen.tables, chosen.unseen, chosen.anchors, chosen.paths)
    return Run(spec, corpus, chains, model, verdict, posterior=posterior)


def to_posterior(estimates: Sequence[EstimatedHMM], objectives: Sequence[list] = ()) -> xr.DataTree:
    """Lay out the estimates for ArviZ. objectives: each chain's, after each iteration."""
    groups = {
        "posterior": stack_chains([_storable(estimate.sites) for estimate in estimates]),
        "sample_stats": stack_chains([estimate.statistics for estimate in estimates]),
    }
    if longest := max(map(len, objectives), default=0):
        traces = [np.pad(trace, (0, longest - len(trace)), "edge") for trace in objectives]
        groups["warmup_sample_stats"] = {"objective": np.stack(traces)}
    if estimates[0].log_likelihoods is not None:
        groups["log_likelihood"] = stack_chains([{"words": e.log_likelihoods} for e in estimates])
    labels = _storable(estimates[0].labels)
    posterior = arviz_base.from_dict(
        groups,
        save_warmup=True,
        check_conventions=False,
        dims={site: [f"{site}_feature"] for site in labels} | {"words": ["sentence"]},
        coords={f"{site}_feature": names for site, names in labels.items()},
    )
    if estimates[0].log_priors:  # apart, since they lack the dimensions of their sites
        priors = stack_chains([_storable(estimate.log_priors) for estimate in estimates])
        posterior["log_prior"] = arviz_base.dict_to_dataset(priors, check_conventions=False)
    return posterior


def _storable(by_site: Mapping[str, Any]) -> dict[str, Any]:
    return {storable_name(name): value for name, value in by_site.items()}
