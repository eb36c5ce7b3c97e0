"""Fitting the tables of a hidden Markov model with an estimator. Each chain is a fresh start."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import arviz_base
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ppl_pos.analysis.convergence import estimate_verdict, sampled_weights_verdict
from ppl_pos.analysis.relabelling import Chains, align, certain
from ppl_pos.backends import load_backend
from ppl_pos.catalogue import KERNELS
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.tagging import checked_start
from ppl_pos.errors import InputError
from ppl_pos.estimators.problem import Estimate, Problem
from ppl_pos.fitting.checkpoint import Checkpoint
from ppl_pos.fitting.keeping import ChainKeeper, OnDisk, OnWorker, PausedError, Start, keep
from ppl_pos.fitting.method import Method, Outcome, best_chain, chains_at_once, stack_chains
from ppl_pos.fitting.options import Options
from ppl_pos.hmm.scoring import classes_of, log_likelihood_of
from ppl_pos.runs.fitted.tables import FittedTables
from ppl_pos.runtime.display import storable
from ppl_pos.runtime.threads import OnSweep, in_threads, unwatched
from ppl_pos.runtime.user_code import load_file
from ppl_pos.runtime.workers import Workers


class _Chain(NamedTuple):
    estimate: Estimate
    tags: NDArray[np.int32]  # [tokens]
    objectives: list[float]  # after each iteration
    start: Start | None
    can_go_on: bool  # whether a longer fit would take further steps from its last state


class Estimating(Method):
    objective = "objective"

    def __init__(self, corpus: Corpus, options: Options) -> None:
        super().__init__(corpus, options)
        self._estimator, self._allowed, kernel = (
            options.function,
            self._allowed_tags(),
            options.kernel,
        )
        if kernel:
            if isinstance(kernel, str) and kernel not in KERNELS:
                kernel = load_file(kernel, "kernel", KERNELS)
            self._estimator = load_backend(options.backend).estimator(
                options.function, kernel, corpus, options.num_tags, self._allowed, options.device
            )

    def memory(self, chains: int) -> float:
        model, num_tags = self.options.model, self.options.num_tags
        cells = model.emission_copies * len(self.corpus.vocabulary) * num_tags + 8 * num_tags**2
        each_ngram = 100 + (100 + 10 * num_tags) * model.tags_ngrams
        return chains * (8 * cells + each_ngram * self.corpus._num_ngrams)

    def fingerprint(self) -> tuple[str, list[float]]:
        return "", getattr(self._estimator, "probe", list)()

    def run(self, on_sweep: OnSweep, saved: Checkpoint | None, cluster: Workers | None) -> Outcome:
        def run_chain(chain: int, on_sweep: OnSweep) -> _Chain:
            heed = partial(on_sweep, chain, "")
            keeper = OnDisk(saved, chain, heed) if saved else ChainKeeper()
            if cluster is None:
                return self._run_chain(chain, keeper, on_sweep)
            result, away = None, OnWorker(keeper) if saved else keeper
            while result is None:
                result, away = cluster.call(partial(self._run_segment, chain, away), heed)
                if saved:
                    keep(saved, chain, away.start, away.saved)
            for objective in result.objectives:
                on_sweep(chain, objective)
            return result

        at_once, kind = chains_at_once(self.schedule.chains, cluster), self.options.method.kind
        results = in_threads(self.schedule.chains, run_chain, on_sweep, at_once)
        self._starts = [result.start for result in results]
        self._can_go_on = any(result.can_go_on for result in results)
        estimates, taggings, objectives, *_ = zip(*results, strict=True)
        posterior = to_posterior(estimates, objectives)
        return pool_estimates(self.corpus, estimates, taggings, posterior, self.num_named, kind)

    def trim(self, checkpoint: Checkpoint) -> None:
        if not self._can_go_on:
            for chain, start in enumerate(self._starts):
                keep(checkpoint, chain, start, None)

    def _run_segment(self, chain: int, keeper: ChainKeeper) -> tuple[_Chain | None, ChainKeeper]:
        """On a worker. The chain is None if it was paused for a checkpoint."""
        try:
            return self._run_chain(chain, keeper, unwatched), keeper
        except PausedError:
            return None, keeper

    def _run_chain(self, chain: int, keeper: ChainKeeper, on_sweep: OnSweep) -> _Chain:
        corpus, num_tags = self.corpus, self.options.num_tags
        rng, report = np.random.default_rng([self.schedule.seed, chain]), partial(on_sweep, chain)
        keeper.begin()
        start = self._start(keeper, rng)
        sweeps, anneal = self.schedule.sweeps, self.options.anneal
        problem = Problem(
            corpus, num_tags, rng, sweeps, start, self._allowed, anneal, report, keeper
        )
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
        return _Chain(found, tags, problem.objectives, keeper.start, can_go_on)

    def _start(self, keeper: ChainKeeper, rng: np.random.Generator) -> NDArray | None:
        """[tokens] the initializer's tags. It can take minutes, so it runs only once."""
        corpus, num_tags, init = self.corpus, self.options.num_tags, self.options.init
        if init is None:
            return None
        if keeper.start is None:
            tags = checked_start(corpus, num_tags, init(corpus, num_tags, rng))
            keeper.start = Start(tags.astype(np.min_scalar_type(num_tags)), rng.bit_generator.state)
            keeper.offer_start()
            return tags
        rng.bit_generator.state = keeper.start.generator
        try:
            return checked_start(corpus, num_tags, keeper.start.tags)
        except InputError as error:
            raise keeper.damaged(error) from None

    def _allowed_tags(self) -> NDArray[np.bool_] | None:
        """[word types, tags], if there is a dictionary."""
        if not self.options.dictionary:
            return None
        allowed = np.ones((len(self.corpus.vocabulary), self.options.num_tags), bool)
        for word, tags in self.options.dictionary.items():
            allowed[self.corpus._ids[word]] = np.isin(range(allowed.shape[1]), list(tags))
        return allowed


def pool_estimates(
    corpus: Corpus,
    estimates: Sequence[Estimate],
    taggings: Sequence[NDArray],
    posterior: xr.DataTree,
    num_named: int,
    kind: str,
) -> Outcome:
    best = best_chain(posterior)
    chosen = estimates[best]
    votes = [certain(tags, chosen.tables.emissions.shape[1]) for tags in taggings]
    classes, aligned = align(taggings, votes, best, num_named)
    chains = Chains(classes, best)
    if kind == "mcmc":
        verdict = sampled_weights_verdict(posterior, chains, aligned, corpus)
    else:
        verdict = estimate_verdict(kind, chosen.settled, chains, corpus._unit)
    model = FittedTables(chosen.tables, chosen.unseen, chosen.anchors, chosen.paths)
    return Outcome(chains, model, posterior, verdict)


def to_posterior(estimates: Sequence[Estimate], objectives: Sequence[list] = ()) -> xr.DataTree:
    """objectives: of each chain, after each iteration."""
    groups = {
        "posterior": stack_chains([_storable(estimate.sites) for estimate in estimates]),
        "sample_stats": stack_chains([estimate.statistics for estimate in estimates]),
    }
    if longest := max(map(len, objectives), default=0):
        traces = [np.pad(own, (0, longest - len(own)), "edge") for own in objectives]
        groups["warmup_sample_stats"] = {"objective": np.stack(traces)}
    if estimates[0].log_likelihoods is not None:
        groups["log_likelihood"] = stack_chains([{"words": e.log_likelihoods} for e in estimates])
    labels = _storable(estimates[0].labels)
    return arviz_base.from_dict(
        groups,
        save_warmup=True,
        check_conventions=False,
        dims={site: [f"{site}_feature"] for site in labels} | {"words": ["sentence"]},
        coords={f"{site}_feature": names for site, names in labels.items()},
    )


def _storable(by_site: Mapping[str, Any]) -> dict[str, Any]:
    return {storable(name): value for name, value in by_site.items()}
