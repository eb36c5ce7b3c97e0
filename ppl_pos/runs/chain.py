"""Running a kernel's chain from one snapshot to the next, keeping summaries and not the tags."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ppl_pos.analysis.summaries import Summarizer
from ppl_pos.errors import InputError
from ppl_pos.inference.named_starts import Merging
from ppl_pos.inference.program import Program, Values
from ppl_pos.runs import zoo
from ppl_pos.runs.job import Job
from ppl_pos.runs.schedule import OnSweep, StoppedError, unwatched
from ppl_pos.runs.snapshot import Snapshot
from ppl_pos.runs.starts import StartFromRun
from ppl_pos.runs.tally import Tally


class ChainRunner:
    """What a job's chains share. It can be sent to another process, which compiles it anew."""

    def __init__(self, job: Job, program: Program, kernel: str | Callable, approximate: bool):
        self._job, self._program, self._recipe = job, program, (kernel, approximate)
        self._arguments = (job.corpus, job.num_tags)
        self._kernel = self._build_kernel(kernel, approximate)
        self._summarize = Summarizer(job.corpus, job.num_tags)
        self._compiling = threading.Lock()
        self._step: Any = None
        self._shapes: Any = None  # of the kernel's state

    def __reduce__(self) -> tuple:
        return ChainRunner, (self._job, self._program, *self._recipe)

    def advance(
        self, chain: int, snapshot: Snapshot | None, seconds: float, on_sweep: OnSweep = unwatched
    ) -> Snapshot:
        """Sweep until the end, until the time is up, or until `on_sweep` stops the chain."""
        corpus, schedule = self._job.corpus, self._job.schedule
        state = self._restore(snapshot) if snapshot else self._start(chain, on_sweep)
        counts = snapshot.counts if snapshot and snapshot.warmup == schedule.warmup else None
        tally = Tally(corpus, self._job.num_tags, schedule.sweeps, counts)
        records, deadline = [], time.monotonic() + seconds
        with suppress(StoppedError):
            for number in range(snapshot.sweeps if snapshot else 0, schedule.sweeps):
                state, record = self._step(state)
                record = jax.tree.map(np.array, record)
                log_joint = float(record["statistics"]["lp"])
                if not np.isfinite(log_joint):
                    raise InputError(f"the log joint is {log_joint} after sweep {number + 1}")
                tags = tally.compact(np.asarray(state.z[self._program.tags_site]))
                if number >= schedule.warmup:
                    tally.add(tags)
                records.append(record | {"summaries": self._summarize(tags)} | self._levels(state))
                on_sweep(chain, log_joint)
                if time.monotonic() >= deadline:
                    break
        history = jax.tree.map(lambda *values: np.stack(values), *records)
        if snapshot:
            history = jax.tree.map(lambda *parts: np.concatenate(parts), snapshot.history, history)
        leaves = [np.asarray(_plain(leaf)) for leaf in jax.tree.leaves(state)]
        return Snapshot(leaves, history, tally.counts, schedule.warmup)

    def _build_kernel(self, kernel: str | Callable, approximate: bool) -> Any:
        job = self._job
        # Merging takes seconds and touches no shared state, so the chains do it side by side.
        options: dict[str, object] = {
            "init_strategy": None if isinstance(job.init, Merging) else job.init,
            "dictionary": job.dictionary,
            "approximate": approximate,
        }
        options = {name: value for name, value in options.items() if value}
        if not job.anneal:
            options["anneal"] = False
        # These starts have been annealed already.
        preferred = {"anneal": False} if isinstance(job.init, Merging | StartFromRun) else {}
        model = self._program.model
        built = zoo.build_kernel(kernel, model, job.schedule.warmup, options, preferred)
        if kernel in zoo.KERNELS:  # tracing the program again would take most of a second
            built._steps(self._arguments, {}, self._program)
        return built

    def _start(self, chain: int, on_sweep: OnSweep) -> Any:
        tags, init = None, self._job.init
        if isinstance(init, Merging):
            rng = np.random.default_rng([self._job.schedule.seed, chain])
            tags = init.of_program(self._program, rng, partial(on_sweep, chain))
        with self._compiling:
            return self._first_state(chain, tags)

    def _first_state(self, chain: int, tags: NDArray | None) -> Any:
        """The first call also compiles what all the chains use."""
        schedule = self._job.schedule
        key = jax.random.fold_in(jax.random.key(schedule.seed), chain)
        first = None if tags is None else {self._program.tags_site: tags}
        state = self._kernel.init(key, schedule.warmup, first, self._arguments, {})
        if self._step is None:
            self._shapes = jax.eval_shape(lambda state: state, state)
            self._step = _compile(jax.jit(self._sweep, donate_argnums=0).lower(state))
        return state

    def _restore(self, snapshot: Snapshot) -> Any:
        with self._compiling:
            if self._step is None:  # only a kernel's `init` tells what its state looks like
                self._first_state(0, self._job.corpus.words % self._job.num_tags)
        shapes, tree = jax.tree.flatten(self._shapes)
        expected = [(plain.shape, plain.dtype) for plain in jax.eval_shape(_all_plain, shapes)]
        if [(leaf.shape, leaf.dtype) for leaf in snapshot.state] != expected:
            raise InputError("cannot resume: the saved chain is of another kernel or precision")
        leaves = [
            jax.random.wrap_key_data(jnp.array(leaf)) if _is_key(shape) else jnp.array(leaf)
            for leaf, shape in zip(snapshot.state, shapes, strict=True)
        ]
        return jax.tree.unflatten(tree, leaves)

    def _sweep(self, state: Any) -> tuple[Any, dict[str, Values]]:
        state = self._kernel.sample(state, self._arguments, {})
        sites = self._kernel.postprocess_fn(self._arguments, {})(state.z)
        return state, {
            "sites": {name: sites[name] for name in sites if name != self._program.tags_site},
            "statistics": {"lp": state.log_joint, "acceptance_rate": state.accept_prob},
        }

    def _levels(self, state: Any) -> dict[str, dict[str, Any]]:
        """A run keeps no code, so it cannot work these out from the sites later."""
        values = {name: state.z[name] for name in self._program.origin}
        return {"levels": {"hyperparameters": self._program.evaluate_now(values).hyperparameters}}


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _all_plain(leaves: list) -> list:
    return list(map(_plain, leaves))


def _compile(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """The work is on the host, so XLA's older code generator does as well in half the time."""
    try:
        return lowered.compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:  # a release of XLA without that option
        return lowered.compile()
