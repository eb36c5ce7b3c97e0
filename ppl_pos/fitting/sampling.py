"""Fitting a program of random measures with a collapsed sampler."""

import math
import time
from functools import partial

import arviz_base
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ppl_pos.analysis.convergence import verdict
from ppl_pos.analysis.diagnostics import BY_TAG
from ppl_pos.analysis.relabelling import Chains, align, numbering
from ppl_pos.analysis.summaries import DIMENSIONS, Summarizer
from ppl_pos.backends import load_backend
from ppl_pos.catalogue import KERNELS
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.fitting.chain import ChainRunner
from ppl_pos.fitting.checkpoint import (
    CHECKPOINT_SECONDS,
    CLUSTER_SECONDS,
    SWEEPING_PER_WRITING,
    Checkpoint,
)
from ppl_pos.fitting.method import Method, Outcome, best_chain, chains_at_once, stack_chains
from ppl_pos.fitting.options import Options
from ppl_pos.fitting.snapshot import Snapshot
from ppl_pos.fitting.tally import decode
from ppl_pos.inference.collapsed.base_steps import truncation_reached
from ppl_pos.inference.collapsed.bound_program import BoundProgram
from ppl_pos.inference.collapsed.numbering import MAX_DISHES
from ppl_pos.inference.collapsed.structure import Observation
from ppl_pos.measures.context import TAG
from ppl_pos.runs.fitted.measures import FittedMeasures
from ppl_pos.runtime.display import storable
from ppl_pos.runtime.threads import OnSweep, in_threads
from ppl_pos.runtime.workers import Workers

_BYTES_A_DISH = 60  # in a chain: its counts, its cells in the mirror, and bins; once more shared


class Sampling(Method):
    objective = "log joint"

    def __init__(self, corpus: Corpus, options: Options) -> None:
        """A run's classes and its tagger are those of the text and the tags that were asked for."""
        super().__init__(corpus, options)
        arguments = (corpus, options.num_tags)
        self._program = load_backend(options.backend).program(options.function, arguments, {})
        self._structure = structure = self._program.structure
        if not structure.corpus._has_words_of(corpus):
            raise UnsupportedProgramError(
                "fit needs a program that emits the words of its corpus, or gives them WordTags"
            )
        if structure.num_tags != options.num_tags:
            raise UnsupportedProgramError(
                f"the program has {structure.num_tags} tags, but was asked for {options.num_tags}"
            )

    def memory(self, chains: int) -> float:
        """It also refuses dense counts that no machine should try."""
        structure, num_tags = self._structure, self.options.num_tags
        types, tokens = len(self.corpus.vocabulary), len(self.corpus.words)
        by_word = self.options.method.one_tag_per_word or structure.ties is not None
        dishes = sum(
            _count_dishes(own, num_tags, by_word and own is structure.words)
            for own in structure.observations
        )
        for level in structure.transitions[:1]:
            axes = len(level.given) + 1
            dishes += (transitions := (num_tags + 1) ** axes)
            if transitions > MAX_DISHES:
                raise InputError(
                    f"{num_tags} tags are too many for measure '{level.name}': it would have "
                    f"{transitions:,} counts, and the limit is {MAX_DISHES:,}. Use at most "
                    f"{int(MAX_DISHES ** (1 / axes) + 1e-6) - 1} tags, a shorter context "
                    "(--order 2), or --model exchange"
                )
        bytes_a_tag = 2 + 16 * bool(self._program.tabulated)  # the tally, and copies of the table
        each_chain = bytes_a_tag * num_tags * (types if by_word else tokens) + 30 * tokens
        return _BYTES_A_DISH * dishes * (1 + chains) + each_chain * chains + 130 * tokens

    def describe(self) -> str:
        if self.options.kernel not in tuple(KERNELS):
            posterior = f"with the kernel {self.options.settings['kernel']}"
        elif self.options.method.one_tag_per_word and not self._structure.ties_each_word:
            posterior = "one tag for each word (under --kernel token, a word can have several)"
        elif self._structure.ties is not None:
            posterior = f"one tag for each entry of '{self._program.units_site}'"
        else:
            posterior = "a tag for each token"
        return f"Sampling {posterior}. {self._program.describe()}"

    def fingerprint(self) -> tuple[str, list[float]]:
        return str(self._structure.fingerprint()), self._program.probe()

    def run(self, on_sweep: OnSweep, saved: Checkpoint | None, cluster: Workers | None) -> Outcome:
        count, _, seed, warmup = self.schedule
        runner = ChainRunner(self._program, self.options, self.schedule)
        run_chain = partial(_run_chain, runner, saved, cluster)
        ends = in_threads(count, run_chain, on_sweep, chains_at_once(count, cluster))

        program, histories = self._program, [end.history for end in ends]
        posterior = _to_posterior(histories, warmup, runner.summarize, program)
        best = best_chain(posterior)
        taggings, marginals = zip(*(decode(self.corpus, end.counts) for end in ends), strict=True)
        classes, aligned = align(taggings, marginals, best, self.num_named)
        chains = Chains(classes, best, (sum(aligned[1:], aligned[0]) / count).astype("float32"))
        numbers = np.argsort([numbering(marginals, c, best, self.num_named) for c in range(count)])
        draws = stack_chains([history["levels"] for history in histories])
        if program.choices_site:
            draws["choices"] = np.stack([own["sites"][program.choices_site] for own in histories])
        kept = {name: values[:, warmup:] for name, values in draws.items()}
        model = FittedMeasures.of_chains(program, chains, numbers, kept, seed)
        judged = verdict(posterior, chains, aligned, self.corpus)
        if self._structure.truncated and any(
            own["summaries"]["classes_in_use"][warmup:].max() == self.options.num_tags
            for own in histories
        ):
            judged += f"\n{truncation_reached(self.options.num_tags)}"
        return Outcome(chains, model, posterior, judged)


def _count_dishes(own: Observation, num_tags: int, moving: bool) -> int:
    """Of its first level and its spelling, roughly."""
    given, events = own.levels[0].given, len(own.tokens)
    kinds = min(events, own.num_values * math.prod(covariate.size for covariate in own.covariates))
    tags = 1 if moving or TAG[0] not in given else num_tags
    dishes = kinds * tags * (num_tags + 1 if TAG[-1] in given else 1)
    if own.spelling:
        text = "".join(own.spelling.vocabulary)
        letters, symbols = len(text) + own.num_values, len(set(text)) + 1
        dishes += num_tags * sum(min(letters, symbols ** len(c.given)) for c in own.spelling.levels)
    return dishes


def _run_chain(
    runner: ChainRunner,
    checkpoint: Checkpoint | None,
    cluster: Workers | None,
    chain: int,
    on_sweep: OnSweep,
) -> Snapshot:
    """In segments, with a checkpoint after each. Returns the last, without the kernel's state."""
    snapshot = checkpoint.snapshot(chain) if checkpoint else None
    if snapshot:
        verify = partial(runner.verify, chain, snapshot)
        cluster.call(verify, partial(on_sweep, chain, "")) if cluster else verify()
    usual = CLUSTER_SECONDS if cluster else CHECKPOINT_SECONDS if checkpoint else math.inf
    seconds, shown = usual, 0
    while True:
        for log_joint in snapshot.history["statistics"]["lp"][shown:] if snapshot else ():
            on_sweep(chain, float(log_joint))
        if snapshot and snapshot.sweeps >= runner.schedule.sweeps:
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
            seconds = max(usual, SWEEPING_PER_WRITING * (time.monotonic() - began))


def _to_posterior(
    histories: list[dict], warmup: int, summarizer: Summarizer, program: BoundProgram
) -> xr.DataTree:
    """The draws in ArviZ's layout, with the warm-up in groups of its own."""
    sites, summaries, statistics = (
        stack_chains([history[group] for history in histories])
        for group in ("sites", "summaries", "statistics")
    )
    sites = {storable(name): draws for name, draws in sites.items()}
    by_tag = _tag_dimensions(sites, program)
    names = {name: f"{name}_of_tags" if name in sites else name for name in summaries}
    sites |= {names[name]: draws for name, draws in summaries.items()}
    groups = {}
    for group, stacked in (("posterior", sites), ("sample_stats", statistics)):
        groups[group] = {name: draws[:, warmup:] for name, draws in stacked.items()}
        if warmup:
            groups[f"warmup_{group}"] = {name: draws[:, :warmup] for name, draws in stacked.items()}
    return arviz_base.from_dict(
        groups,
        save_warmup=True,
        check_conventions=False,
        dims={names[name]: dimensions for name, dimensions in DIMENSIONS.items()} | by_tag,
        coords=summarizer.coordinates,
    )


def _tag_dimensions(sites: dict[str, NDArray], program: BoundProgram) -> dict[str, list[str]]:
    """Name the axes that seem to run over the tags, which each chain numbers in its own way."""
    num_tags, result = program.structure.num_tags, {}
    if program.reading or any(level.per for level in program.structure.levels):
        for name, draws in sites.items():
            result[name] = [
                f"{name}_{axis}{BY_TAG}" if size - num_tags in (0, 1) else f"{name}_dim_{axis}"
                for axis, size in enumerate(draws.shape[2:])
            ]
    return result
