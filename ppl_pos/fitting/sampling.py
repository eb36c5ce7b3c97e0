"""Fitting a program of random measures with a collapsed sampler."""

import math
import time
import warnings
from contextlib import closing, nullcontext
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

from ppl_pos.backends import load_backend
from ppl_pos.catalogue import KERNELS
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import Counted
from ppl_pos.corpus.ngrams.rebuilding import rebuilt_text
from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.fitting.chain import ChainRunner
from ppl_pos.fitting.checkpoint import (
    CHECKPOINT_SECONDS,
    CLUSTER_SECONDS,
    SWEEPING_PER_WRITING,
    Checkpoint,
    Schedule,
)
from ppl_pos.fitting.method import Method, Outcome, chains_at_once
from ppl_pos.fitting.options import Options
from ppl_pos.fitting.pooling import pool
from ppl_pos.fitting.snapshot import Snapshot
from ppl_pos.inference.collapsed.bound_program import BoundProgram
from ppl_pos.inference.collapsed.compiling import compiling_ahead
from ppl_pos.inference.collapsed.numbering import MAX_DISHES
from ppl_pos.inference.collapsed.structure import Observation
from ppl_pos.inference.hand_run import moves_of
from ppl_pos.measures.context import TAG
from ppl_pos.runs.recipe import Recipe
from ppl_pos.runtime.memory import check_memory, release_memory
from ppl_pos.runtime.threads import OnSweep, in_threads
from ppl_pos.runtime.workers import Workers

_BYTES_A_DISH = 60  # in a chain: its counts, its cells in the mirror, and bins; once more shared
_BYTES_A_TOKEN, _BYTES_A_TYPE = 30, 700  # shared by the chains
_MOST_TOKENS = 10**9  # positions and counts have 32 bits


class Sampling(Method):
    objective = "log joint"

    def __init__(self, corpus: Corpus, options: Options) -> None:
        """A run's classes and its tagger are those of the text and the tags that were asked for."""
        super().__init__(corpus, options)
        self._counted_share = 1.0
        _check_size(int(corpus.frequencies.sum()) + corpus._num_sentences)
        if isinstance(corpus, Counted):
            corpus, self._counted_share = rebuilt_text(corpus)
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
        if options.kernel in ("token", "type-then-token") and structure.ties_each_word:
            warnings.warn(
                f"{options.model.name} gives each word one tag, even under that --kernel",
                stacklevel=4,
            )

    def memory(self, chains: int) -> float:
        """It also refuses dense counts that no machine should try."""
        structure, num_tags = self._structure, self.options.num_tags
        types, tokens = len(structure.corpus.vocabulary), len(structure.corpus.words)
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
        each_chain = bytes_a_tag * num_tags * (types if by_word else tokens) + 10 * tokens
        shared = (_BYTES_A_TOKEN if by_word else 130) * tokens + _BYTES_A_TYPE * types
        return _BYTES_A_DISH * dishes * (1 + chains) + each_chain * chains + shared

    def describe(self) -> str:
        if self.options.kernel not in tuple(KERNELS):
            posterior = f"with the kernel {self.options.settings['kernel']}"
        elif self.options.method.one_tag_per_word and not self._structure.ties_each_word:
            posterior = "one tag for each word"
            if self.corpus._has_context:
                posterior += " (under --kernel token, a word can have several)"
        elif self._structure.ties is not None:
            posterior = f"one tag for each entry of '{self._program.units_site}'"
        else:
            posterior = "a tag for each token"
        line = f"Sampling {posterior}. {self._program.describe()}"
        if self._counted_share < 1 and len(self._structure.transitions[0].given) > 1:
            share = math.floor(100 * self._counted_share)
            line += f" The counts hold {share}% of the trigrams; the rest are drawn from bigrams."
        return line

    def fingerprint(self) -> tuple[str, list[float]]:
        return str(self._structure.fingerprint()), self._program.probe()

    def run(self, on_sweep: OnSweep, saved: Checkpoint | None, cluster: Workers | None) -> Outcome:
        count, _, seed, warmup = self.schedule
        runner = ChainRunner(self._program, self.options, self.schedule)
        self._moves = moves_of(runner.kernel)
        run_chain = partial(_run_chain, runner, saved, cluster)
        with nullcontext() if cluster else compiling_ahead():
            ends = in_threads(count, run_chain, on_sweep, chains_at_once(count, cluster))
        ends = [end._replace(warmup=warmup) for end in ends]
        release_memory()
        with closing(runner):  # only now, since pooling uses the kernel's layout once more
            return pool(self._program, self.corpus, ends, self.num_named, seed)

    def recipe(self) -> Recipe:
        if self._moves:
            return replace(super().recipe(), moves=self._moves)
        options = copy(self.options)
        options.is_annealed_already = True  # it is to stay with the classes that it found
        return replace(super().recipe(), kernel=partial(_kernel_for, options, self.schedule))


def _check_size(tokens: int) -> None:
    """tokens: with the ends of sentences. Counts are checked before a text is made of them."""
    if tokens > _MOST_TOKENS:
        raise InputError(
            f"{tokens:,} tokens are past a sampler's limit of {_MOST_TOKENS:,}: use --model "
            "exchange or brown, which need only the counts of bigrams"
        )
    check_memory(_BYTES_A_TOKEN * tokens)


def _kernel_for(options: Options, schedule: Schedule, corpus: Corpus) -> tuple[Any, BoundProgram]:
    program = load_backend(options.backend).program(
        options.function, (corpus, options.num_tags), {}
    )
    return ChainRunner(program, options, schedule).kernel, program


def _count_dishes(own: Observation, num_tags: int, moving: bool) -> int:
    """Of its first level and its spelling, roughly."""
    given, events = own.levels[0].given, own.num_events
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
