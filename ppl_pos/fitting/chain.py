"""Running one chain of a sampler, from its start or from a snapshot that is verified first.

A chain keeps summaries and a tally of its tags, and not every draw of them.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import Any, Protocol

import jax
import numpy as np
from numpy.typing import NDArray

from ppl_pos.analysis.summaries import Summarizer
from ppl_pos.backends import load_backend
from ppl_pos.corpus.type_tags import checked_start
from ppl_pos.errors import InputError
from ppl_pos.fitting.checkpoint import Schedule
from ppl_pos.fitting.pooling import Tally
from ppl_pos.inference.collapsed.dense.verifying import verify_seating
from ppl_pos.inference.collapsed.hashed import verifying as hashed
from ppl_pos.inference.collapsed.latent import Discrete
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram, Terms
from ppl_pos.inference.collapsed.samplers import sampler_of
from ppl_pos.inference.collapsed.schedule import KernelConfig
from ppl_pos.inference.collapsed.seating import Seating, empty_seating, seating_shapes
from ppl_pos.inference.host import HostAlgorithm, runs_on_host
from ppl_pos.inference.starts.named import Merging
from ppl_pos.runs.fitted.measures_file import check_hyperparameters
from ppl_pos.runs.legacy import upgrade_state
from ppl_pos.runs.spec import FitSpec
from ppl_pos.runtime.checkpointer import Checkpointer, Snapshot
from ppl_pos.runtime.checks import checked_array, require
from ppl_pos.runtime.memory import release_memory


class Algorithm(Protocol):
    """A sampler under either library. Several threads may call `step` at once."""

    def init(self, chain: int, tags: NDArray | None) -> Any:
        """Return a chain's first state: with these [tokens] tags, or else the kernel's own."""

    def step(self, state: Any) -> tuple[Any, NDArray, dict[str, dict[str, NDArray]]]:
        """Return the next state, its [tokens] tags, and a record of it.

        That has "sites", their log "priors", "statistics", and the hyperparameters as "levels": a
        run keeps no code to work those out from the sites.
        """

    def discrete(self, state: Any) -> Discrete:
        """Return the [entries] of each layer."""

    def to_arrays(self, state: Any) -> list[NDArray]:
        """Flatten a state. The order of the arrays is part of the checkpoint's format."""

    def from_arrays(self, arrays: list[NDArray]) -> Any:
        """Invert `to_arrays`, or raise ValueError if the arrays have other shapes or types."""

    def close(self) -> None:
        """Free the kernel's arrays. It cannot be used again."""


class ChainRunner:
    """Runs the chains of one fit. It can be sent to another process, which compiles it anew."""

    def __init__(self, program: Any, spec: FitSpec, schedule: Schedule) -> None:
        """Build the kernel for a program that the spec's backend has read."""
        self._program, self._spec, self.schedule = program, spec, schedule
        algorithm = load_backend(spec.backend).kernels.KernelAlgorithm
        kernel = spec.build_kernel(program.model, schedule.warmup)
        algorithm = HostAlgorithm if runs_on_host(program, kernel) else algorithm
        self._algorithm: Algorithm = algorithm(program, kernel, schedule.seed, schedule.warmup)
        self.summarize = Summarizer(program.structure.corpus, spec.num_tags)
        self._compiling = threading.Lock()

    def __reduce__(self) -> tuple:
        return ChainRunner, (self._program, self._spec, self.schedule)

    def run(self, chain: int, checkpointer: Checkpointer) -> Snapshot:
        """Sweep to the end. As its state, the result has only the layers that a run keeps."""
        schedule, saved = self.schedule, checkpointer.take()
        if saved:
            self.verify(saved, checkpointer)
            state, earlier, done = self._restore(saved), [self._history(saved)], saved.sweeps
            checkpointer.report(done, float(saved.history["statistics"]["lp"][-1]))
        else:
            state, earlier, done = self._start(chain, checkpointer.note), [], 0
        saved = saved if saved and saved.warmup == schedule.warmup else None
        tally = Tally(self._program.structure.corpus, self._spec.num_tags, schedule.sweeps, saved)
        records: list[dict] = []
        del saved

        def snapshot(with_state: bool = True) -> Snapshot:
            release_memory()
            if records:
                earlier.append(jax.tree.map(lambda *values: np.stack(values), *records))
                records.clear()
            history = jax.tree.map(lambda *parts: np.concatenate(parts), *earlier)
            arrays = self._algorithm.to_arrays(state) if with_state else []
            return Snapshot(arrays, history, tally.counts, schedule.warmup, tally.draws)

        for number in range(done, schedule.sweeps):
            state, tags, record = self._algorithm.step(state)
            log_joint = float(record["statistics"]["lp"])
            if not np.isfinite(log_joint):
                raise InputError(
                    f"the log joint is {log_joint} after sweep {number + 1}"
                    + ": start from tags that the program allows, with --init" * (number == 0)
                )
            tags = tally.compact(tags)
            if number >= schedule.warmup:
                tally.add(tags)
            records.append(record | {"summaries": self.summarize(tags)})
            checkpointer.report(number + 1, log_joint)
            checkpointer.offer(snapshot, last=number + 1 == schedule.sweeps)
        last = self._algorithm.discrete(state) if self._program.structure.left_out else ()
        return snapshot(with_state=False)._replace(state=list(last))

    def close(self) -> None:
        """Free the kernel's arrays. It cannot be used again."""
        self._algorithm.close()

    def verify(self, snapshot: Snapshot, checkpointer: Checkpointer) -> None:
        """Refuse a snapshot, unless a chain of this fit could have left it."""
        state = self._restore(snapshot)
        try:
            verify_progress(snapshot, self._program, self.schedule)
            verify_state(state, snapshot.sweeps, self._program, self._spec, self.schedule)
            _, tags, record = self._algorithm.step(state)  # a trial, on a copy
            record = {
                group: record[group]
                for group in record
                if group != "priors" or group in snapshot.history
            }
            verify_history(snapshot, record | {"summaries": self.summarize(tags)})
        except ValueError as error:
            raise checkpointer.damaged(error) from error

    def _start(self, chain: int, note: Callable[[str], None]) -> Any:
        """Return a chain's first state, after its merged start if it has one."""
        tags = None
        release_memory()
        if self._spec.merges:
            rng = np.random.default_rng([self.schedule.seed, chain])
            merging = Merging(self._spec.dictionary)
            tags = merging.of_program(self._program, rng, note)
            release_memory()
        with self._compiling:
            state = self._algorithm.init(chain, tags)
        release_memory()
        return state

    def _restore(self, snapshot: Snapshot) -> Any:
        with self._compiling:
            try:
                return self._algorithm.from_arrays(self._upgraded(snapshot))
            except InputError:
                raise
            except ValueError as error:
                raise InputError(
                    "cannot resume: the saved chain is damaged, or of another kernel or precision"
                ) from error

    def _history(self, snapshot: Snapshot) -> dict:
        """Return its history, with the log priors that a checkpoint of an earlier release lacks."""
        if "priors" in (history := snapshot.history):
            return history
        program, sites = self._program, history["sites"]
        draws = (
            {name: values[draw] for name, values in sites.items()}
            for draw in range(snapshot.sweeps)
        )
        each = [program.log_priors(program.point_of(draw_values)) for draw_values in draws]
        return history | {"priors": jax.tree.map(lambda *values: np.stack(values), *each)}

    def _upgraded(self, snapshot: Snapshot) -> list[NDArray]:
        """Return a snapshot's state, with any seating of an earlier release made anew."""
        program, structure = self._program, self._program.structure
        if structure.is_plain and not structure.left_out:
            return snapshot.state

        def seated(tags: NDArray) -> list[NDArray]:
            verify_progress(snapshot, program, self.schedule)
            sampler = sampler_of(
                structure, KernelConfig(self._spec.method.one_tag_per_word), program.latent
            )
            sites = snapshot.history.get("sites", {})
            last = snapshot.history["levels"]["hyperparameters"][-1]
            given = {n: draws[-1] for n, draws in program.layers_in(sites).items()}
            tags = checked_start(structure.corpus, structure.num_tags, tags)
            sampler.start(seating := empty_seating(sampler.layout), tags, last, 0, given=given)
            return [*seating, np.array(program.fingerprint(), np.int32)]

        positions = len(structure.corpus.words) + 3 * len(structure.corpus.lengths) + 3
        return upgrade_state(snapshot.state, structure.num_tags, positions, seated)


def verify_progress(snapshot: Snapshot, program: BoundProgram, schedule: Schedule) -> None:
    """Check a snapshot's log joints, its hyperparameters, and its tally of draws."""
    statistics, levels = (snapshot.history.get(group, {}) for group in ("statistics", "levels"))
    sweeps = len(checked_array(statistics, "lp", float, (None,)))
    require(
        sweeps <= (schedule.sweeps if snapshot.warmup == schedule.warmup else schedule.warmup),
        "its sweeps do not fit the plan",
    )
    structure, shape = program.structure, (sweeps, program.latent.num_hyper_groups, 2)
    check_hyperparameters(checked_array(levels, "hyperparameters", float, shape))
    corpus, counts, draws = structure.corpus, snapshot.counts, max(sweeps - snapshot.warmup, 0)
    require(
        counts.dtype.kind == "u"
        and counts.shape
        in [(len(n), structure.num_tags) for n in (corpus.vocabulary, corpus.words)]
        and counts.max() <= draws
        and np.all(counts.sum(axis=1) == draws),
        "its tally does not count its draws",
    )
    for number, tags in snapshot.draws.items():
        checked_array({"draw": tags}, "draw", np.int16, (None,), 0, structure.num_tags - 1)
        fits = len(tags) in (len(corpus.vocabulary), len(counts))
        require(
            fits and number < draws and tags.dtype == np.int16, "it keeps a draw that it never had"
        )


def verify_state(state: Any, sweeps: int, program: Any, spec: FitSpec, schedule: Schedule) -> None:
    """Check each built-in kernel's state, which a user's kernel can hold anywhere in its own."""
    for inner in filter(_has_seating, jax.tree.leaves(state, is_leaf=_has_seating)):
        seating = jax.tree.map(np.array, inner.seating)
        if (layout := _layout_of(seating, program, spec.method.one_tag_per_word)) is None:
            continue  # the user's kernel samples some other program
        number, warmup = map(int, inner[:2])  # under either library
        is_ours = spec.code.kernel is None
        require(
            (number == sweeps and 0 <= warmup <= schedule.warmup) if is_ours else number >= 0,
            "its state is not that of its last sweep",
        )
        fingerprint = program.fingerprint()
        require(getattr(inner, "fingerprint", fingerprint) == fingerprint, "it has another program")
        parameters = program.ravel(inner.z) if hasattr(inner, "z") else inner.unconstrained
        evaluation = program.evaluate_now(parameters, program.any_discrete(), Terms.PRIOR)
        require(np.isfinite(evaluation.total()), "its sites have no density")
        require(
            inner.tuning is None or all(np.all(part >= 0) for part in inner.tuning),
            "its tuning is wrong",
        )
        check_hyperparameters(np.asarray(evaluation.hyperparameters))
        moves_words = spec.kernel == "type-then-token" and number < schedule.warmup // 2
        verify = hashed.verify_seating if layout.has_keys else verify_seating
        verify(layout, seating, moves_words and not program.tabulated)


def verify_history(snapshot: Snapshot, record: dict[str, dict[str, Any]]) -> None:
    """Check that a snapshot's history has the form of `record`, which one sweep adds to it."""
    saved, sweeps = snapshot.history, snapshot.sweeps
    require(np.isfinite(record["statistics"]["lp"]), "its state has no density")
    names = [
        {group: set(arrays) for group, arrays in history.items()} for history in (saved, record)
    ]
    require(names[0] == names[1], "it has other variables")
    for old, new in zip(jax.tree.leaves(saved), jax.tree.leaves(record), strict=True):
        require(
            old.shape == (sweeps, *np.shape(new)) and old.dtype.kind == np.asarray(new).dtype.kind,
            "its draws have the wrong shape or type",
        )


def _has_seating(node: Any) -> bool:
    return isinstance(getattr(node, "seating", None), Seating) and isinstance(node, tuple)


def _layout_of(seating: Seating, program: BoundProgram, one_tag_per_word: bool) -> Any:
    """Find the layout with its shapes: under either kernel, with a user's move or none."""
    shapes = [array.shape for array in jax.tree.leaves(seating)]
    for by_word, move in product((one_tag_per_word, not one_tag_per_word), (None, print)):
        with suppress(InputError):
            layout = sampler_of(
                program.structure, KernelConfig(by_word, move=move), program.latent
            ).layout
            if shapes == [entry[0] for entry in seating_shapes(layout) if entry]:
                return layout
    return None
