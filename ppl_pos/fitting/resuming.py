"""Keeping a run's settings and the user's work when it is extended."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from ppl_pos.analysis.relabelling import certain, matching
from ppl_pos.catalogue import DEFAULT_MODEL, UNTIED_DEFAULT, Model
from ppl_pos.fitting.checkpoint import saved_schedule, saved_settings
from ppl_pos.runs.class_table import CLASSES, read_class_names
from ppl_pos.runs.folder import explained, is_run
from ppl_pos.runs.record import Record, read_record
from ppl_pos.runtime.files import replacing


def default_then(folder: Path) -> str | None:
    """The model of the fit in the folder, if that can have been chosen by naming none."""
    model = saved_settings(folder).get("model")
    return model if model in (DEFAULT_MODEL, UNTIED_DEFAULT) else None


def as_begun(model: Model, folder: Path) -> Model:
    """A fit that began from its kernel's own start goes on so, whatever the default is now."""
    is_named = saved_settings(folder).get("init", model.init)
    return model if is_named else model._replace(init=model.unnamed_init)


def is_of_full_length(model: Model, folder: Path) -> bool:
    """Whether the fit in the folder has the model's own sweeps, as even a large text once had."""
    settings, schedule = saved_settings(folder), saved_schedule(folder)
    is_usual = settings.get("init") in (model.init, None) and settings.get("kernel") == "type"
    return is_usual and schedule is not None and schedule.sweeps == model.sweeps


def with_typed_names(record: Record, folder: Path, encoding: str | None) -> Record:
    """The names that the user gave the classes of the run in the folder, on those that match."""
    if not is_run(folder):
        return record
    old = read_record(folder)
    names = read_class_names(folder, old.class_names, encoding, old)
    if not any(names) or old.num_tags != record.num_tags:
        return record
    if not old.corpus._has_words_of(record.corpus):
        return record
    number = matching(*(certain(run.classes, run.num_tags) for run in (record, old)))
    kept = number[record.classes] == old.classes
    sizes, shared = (np.bincount(record.classes, w, record.num_tags) for w in (None, kept))
    carried = [
        names[k] if 2 * n >= size else "" for k, n, size in zip(number, shared, sizes, strict=True)
    ]
    if sorted(carried) != sorted(names) and (folder / CLASSES).exists():
        backup = folder / f"classes-at-{old.settings['sweeps']}-sweeps.tsv"
        with explained(folder), replacing(backup) as file:
            file.write((folder / CLASSES).read_bytes())
        message = f"some classes changed too much to keep their names; the old table is {backup}"
        warnings.warn(message, stacklevel=3)
    return replace(record, class_names=tuple(carried))
