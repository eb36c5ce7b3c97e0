"""Whether a sampler's snapshot from a file is one that a chain of this fit could have left."""

from contextlib import suppress
from itertools import product
from typing import Any

import jax
import numpy as np

from ppl_pos.errors import InputError
from ppl_pos.fitting.checkpoint import Schedule
from ppl_pos.inference.collapsed.dense.verifying import verify_seating
from ppl_pos.inference.collapsed.hashed import verifying as hashed
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram, Terms
from ppl_pos.inference.collapsed.samplers import sampler_of
from ppl_pos.inference.collapsed.schedule import KernelConfig
from ppl_pos.inference.collapsed.seating import Seating, seating_shapes
from ppl_pos.runs.fitted.measures_file import check_hyperparameters
from ppl_pos.runs.spec import FitSpec
from ppl_pos.runtime.checkpointer import Snapshot
from ppl_pos.runtime.checks import checked_array, require


def verify_progress(snapshot: Snapshot, program: BoundProgram, schedule: Schedule) -> None:
    """Check a snapshot's log joints, its hyperparameters, and its tally of draws."""
    statistics, levels = (snapshot.history.get(group, {}) for group in ("statistics", "levels"))
    sweeps = len(checked_array(statistics, "lp", float, (None,)))
    require(
        sweeps <= (schedule.sweeps if snapshot.warmup == schedule.warmup else schedule.warmup),
        "its sweeps do not fit the plan",
    )
    structure, shape = program.structure, (sweeps, program.latent.num_strata, 2)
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
