"""Running a sampler's chain, keeping summaries and not the tags."""

import threading
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from numpy.typing import NDArray

from ppl_pos.analysis.summaries import Summarizer
from ppl_pos.backends import load_backend
from ppl_pos.corpus.type_tags import checked_start
from ppl_pos.errors import InputError
from ppl_pos.fitting.checkpoint import Schedule
from ppl_pos.fitting.tally import Tally
from ppl_pos.fitting.verifying import verify_history, verify_progress, verify_state
from ppl_pos.inference.collapsed.latent import Discrete
from ppl_pos.inference.collapsed.samplers import sampler_of
from ppl_pos.inference.collapsed.schedule import KernelConfig
from ppl_pos.inference.collapsed.seating import empty_seating
from ppl_pos.inference.host import HostAlgorithm, runs_on_host
from ppl_pos.inference.starts.named import Merging
from ppl_pos.runs.legacy import upgrade_state
from ppl_pos.runs.spec import FitSpec
from ppl_pos.runtime.checkpointer import Checkpointer, Snapshot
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
