"""Applying feature templates to words, or to the outcomes of any other choice."""

import math
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ppl_pos.errors import InputError
from ppl_pos.runtime.packed import packed

Template: TypeAlias = Callable[[Any], Any]

_CATEGORY = (str, tuple, int, np.integer, np.bool_)  # no abstract class, which is slow to test for
_CATEGORIES = (list, Set, Iterator)


class Features(NamedTuple):
    """The features that one template gives some outcomes."""

    template: Template
    categories: Sequence[str]  # a name for each feature
    values: sparse.csr_array  # [outcomes, features]


def extract(
    outcomes: Sequence[Any], template: Template, known: Sequence[str] | None = None
) -> Features:
    """Apply a template to the outcomes. Keep every feature that occurs, or just the `known`."""
    columns = {category: index for index, category in enumerate(known or ())}
    first, indices, values = array("i", [0]), array("i"), array("d")
    for outcome in outcomes:
        for category, value in _fired(template, outcome).items():
            if known is None or category in columns:
                indices.append(columns.setdefault(category, len(columns)))
                values.append(value)
        first.append(len(indices))
    entries = (np.array(values), np.array(indices), np.array(first))
    matrix = sparse.csr_array(entries, (len(outcomes), len(columns)))
    return Features(template, known or packed(columns), matrix)


def feature_matrix(blocks: Sequence[Features]) -> sparse.csr_array:
    """Join the templates' features into one [outcomes, features] matrix."""
    return sparse.hstack([block.values for block in blocks], format="csr")


def name_of(template: Template) -> str:
    return getattr(getattr(template, "func", template), "__name__", type(template).__name__)


def _fired(template: Template, outcome: Any) -> dict[str, float]:
    """Return the value of each feature that a template gives one outcome."""
    try:
        result = template(outcome)
    except Exception as error:
        error.add_note(f"The template {name_of(template)} was given {outcome!r}")
        raise
    if result is None:
        return {}
    if isinstance(result, _CATEGORY):
        return {str(result): 1.0}
    if isinstance(result, _CATEGORIES):
        # Sorted, since a set's order differs from one process to the next.
        return dict.fromkeys(sorted(map(str, result)), 1.0)
    numbers = result if isinstance(result, Mapping) else {"": result}
    if not all(isinstance(number, Real) and math.isfinite(number) for number in numbers.values()):
        raise InputError(
            f"the template {name_of(template)} gives {result!r} for {outcome!r}: return a "
            "category, a list of categories, a finite float, a mapping to finite floats, or None"
        )
    return {str(name): number for name, number in numbers.items()}
