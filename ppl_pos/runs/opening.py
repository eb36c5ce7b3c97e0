"""What a user adds to a saved run: names for its classes, and the code that it lacks."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from ppl_pos.backends import load_backend
from ppl_pos.catalogue import find_model
from ppl_pos.errors import InputError
from ppl_pos.runs.class_table import read_class_names
from ppl_pos.runs.findings import Findings
from ppl_pos.runs.fitted.tables import FittedTables

Saved = TypeVar("Saved", bound=Findings)


def as_opened(
    record: Saved, folder: Path, model: str | Callable | None, encoding: str | None
) -> Saved:
    names = read_class_names(folder, record.class_names, encoding, record)
    record = replace(record, class_names=names)
    return record if model is None else _with_code(record, model)


def _with_code(record: Saved, model: str | Callable) -> Saved:
    if isinstance(record.model, FittedTables) and record.model.unseen is None:
        raise InputError("this run has no features and no network, so it has no use for a model")
    settings = record.settings
    function = find_model(model).as_saved(settings).load(settings["order"])
    backend = load_backend(settings.get("backend") or "numpyro")
    if not isinstance(record.model, FittedTables):
        from ppl_pos.runs.fitted.measures import FittedMeasures
        from ppl_pos.runs.fitted.sample import Code

        assert isinstance(record.model, FittedMeasures)
        code = Code(backend.program, function)
        return replace(record, model=record.model.with_code(code, record.corpus))
    method = "svi" if settings["kernel"] == "svi" else "lbfgs"  # which decides the precision
    estimator = backend.estimator(function, method, record.corpus, record.num_tags)
    return replace(record, model=record.model.with_code_of(estimator.unseen_words()))
