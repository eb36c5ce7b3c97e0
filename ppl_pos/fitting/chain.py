"""Running a kernel's chain from one snapshot to the next, keeping summaries and not the tags."""

import inspect
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np
from numpy.typing import NDArray

from ppl_pos.analysis.summaries import Summarizer
from ppl_pos.backends import load_backend
from ppl_pos.catalogue import KERNELS
from ppl_pos.errors import InputError
from ppl_pos.fitting.checkpoint import Schedule
from ppl_pos.fitting.options import Options
from ppl_pos.fitting.snapshot import Snapshot
from ppl_pos.fitting.tally import Tally
from ppl_pos.fitting.verifying import verify_history, verify_progress, verify_state
from ppl_pos.inference.starts.named import Merging
from ppl_pos.runs.folder import CHECKPOINT
from ppl_pos.runtime.memory import release_memory
from ppl_pos.runtime.threads import OnSweep, StoppedError, unwatched
from ppl_pos.runtime.user_code import check_call, describe, load_file


class Stepper(Protocol):
    """One library's way to run a kernel. Several threads may call `step` at once."""

    def start(self, chain: int, tags: NDArray | None) -> Any: ...

    def step(self, state: Any) -> tuple[Any, NDArray, dict[str, dict[str, NDArray]]]:
        """The next state, its [tokens] tags, and its "sites", "statistics" and "levels".

        The last are the hyperparameters: a run keeps no code to work them out from the sites.
        """

    def freeze(self, state: Any) -> list[NDArray]: ...

    def frozen_shapes(self) -> list[tuple[tuple[int, ...], Any]]: ...

    def thaw(self, leaves: list[NDArray]) -> Any: ...

    def close(self) -> None: ...


class ChainRunner:
    """What a fit's chains share. It can be sent to another process, which compiles it anew."""

    def __init__(self, program: Any, options: Options, schedule: Schedule) -> None:
        """program: as the backend of the options has read it."""
        self._program, self._options, self.schedule = program, options, schedule
        stepper = load_backend(options.backend).stepper
        self.kernel = kernel = self._build_kernel(stepper.kernels)
        self._stepper: Stepper = stepper(program, kernel, schedule.seed, schedule.warmup)
        self.summarize = Summarizer(program.structure.corpus, options.num_tags)
        self._compiling = threading.Lock()
        self._paused: dict[int, tuple[Snapshot, Any]] = {}  # by chain, with the state itself

    def __reduce__(self) -> tuple:
        return ChainRunner, (self._program, self._options, self.schedule)

    def advance(
        self, chain: int, snapshot: Snapshot | None, seconds: float, on_sweep: OnSweep = unwatched
    ) -> Snapshot:
        """Sweep until the end, until the time is up, or until `on_sweep` stops the chain.

        The snapshot is left without its state, which is as large as the text.
        """
        corpus, schedule = self._program.structure.corpus, self.schedule
        began = time.monotonic()  # a slow start is kept after one sweep
        latest, state = self._paused.pop(chain, (None, None))
        if snapshot is None:
            state = self._start(chain, on_sweep)
        elif snapshot is not latest:
            state = self._restore(snapshot)
        if snapshot:
            snapshot.state.clear()
        counts = snapshot.counts if snapshot and snapshot.warmup == schedule.warmup else None
        tally = Tally(corpus, self._options.num_tags, schedule.sweeps, counts)
        records, deadline = [], (time.monotonic() if snapshot else began) + seconds
        with suppress(StoppedError):
            for number in range(snapshot.sweeps if snapshot else 0, schedule.sweeps):
                state, tags, record = self._stepper.step(state)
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
                on_sweep(chain, log_joint)
                if time.monotonic() >= deadline:
                    break
        release_memory()
        history = jax.tree.map(lambda *values: np.stack(values), *records)
        if snapshot:
            history = jax.tree.map(lambda *parts: np.concatenate(parts), snapshot.history, history)
        latest = Snapshot(self._stepper.freeze(state), history, tally.counts, schedule.warmup)
        if latest.sweeps < schedule.sweeps:
            self._paused[chain] = latest, state
        return latest

    def close(self) -> None:
        """Free the kernel's arrays. It cannot be used again."""
        self._stepper.close()

    def verify(self, chain: int, snapshot: Snapshot) -> None:
        """Refuse a snapshot from a file, unless a chain of this fit could have left it."""
        state, structure = self._restore(snapshot), self._program.structure
        try:
            verify_progress(snapshot, structure, self.schedule)
            verify_state(state, snapshot.sweeps, self._program, self._options, self.schedule)
            _, tags, record = self._stepper.step(state)  # a trial, on a copy
            verify_history(snapshot, record | {"summaries": self.summarize(tags)})
        except ValueError as error:
            raise InputError(
                f"cannot resume: {CHECKPOINT}/chain-{chain}.npz is damaged ({error}): delete it, "
                "and that chain starts again"
            ) from error

    def _build_kernel(self, library: Any) -> Any:
        """It gets only the options that were asked for, so a user's need not take the rest."""
        options, model, kernel = self._options, self._program.model, self._options.kernel
        built_in = {
            "type": library.TypeGibbs,
            "token": library.TokenGibbs,
            "type-then-token": partial(library.TokenGibbs, type_sweeps=self.schedule.warmup // 2),
        }
        assert kernel is not None
        build = (
            kernel
            if callable(kernel)
            else built_in.get(kernel) or load_file(kernel, "kernel", KERNELS)
        )
        given: dict[str, object] = {
            # Merging takes seconds and touches no shared state, so the chains do it side by side.
            "init_strategy": None if isinstance(options.init, Merging) else options.init,
            "dictionary": options.dictionary,
            "approximate": options.approximate,
        }
        asked = {name: value for name, value in given.items() if value}
        if not options.anneal or (options.is_annealed_already and _takes_anneal(build)):
            asked["anneal"] = False
        check_call(build, f"kernel {describe(kernel)}", model, **asked)
        return build(model, **asked)

    def _start(self, chain: int, on_sweep: OnSweep) -> Any:
        tags, init = None, self._options.init
        release_memory()
        if isinstance(init, Merging):
            rng = np.random.default_rng([self.schedule.seed, chain])
            tags = init.of_program(self._program, rng, partial(on_sweep, chain))
            release_memory()
        with self._compiling:
            state = self._stepper.start(chain, tags)
        release_memory()
        return state

    def _restore(self, snapshot: Snapshot) -> Any:
        with self._compiling:
            if [(x.shape, x.dtype) for x in snapshot.state] != self._stepper.frozen_shapes():
                raise InputError(
                    "cannot resume: the saved chain is damaged, or of another kernel or precision"
                )
            return self._stepper.thaw(snapshot.state)


def _takes_anneal(kernel: Callable) -> bool:
    with suppress(TypeError):
        return bool(inspect.signature(kernel).bind_partial(anneal=False))
    return False
