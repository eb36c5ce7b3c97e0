"""What a front end and the sampler tell each other, besides the hyperparameters."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

LOG_LIMIT = 1e30
"""A log density of at least this size counts as infinite."""

Tabulated: TypeAlias = Mapping[int, Any]
"""By a layer's number, the [rows, values] log density of the tabulated sites that depend on it.

A row is an entry, or a block of entries that never part.
"""

Discrete: TypeAlias = tuple[Any, ...]
"""The [entries] values of each layer. It is empty where they do not matter."""


def is_possible(table: NDArray) -> NDArray[np.bool_]:
    """Tell which log densities are above log 0, which NumPyro gives as the lowest float."""
    return abs(table) < LOG_LIMIT
