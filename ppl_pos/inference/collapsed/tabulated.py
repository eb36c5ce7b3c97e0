"""What a front end and the sampler tell each other, besides the hyperparameters."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Tabulated: TypeAlias = Mapping[int, Any]
"""For the layers that have tabulated sites, the [rows, values] log density of those.

A row is an entry, or a block of entries that never part.
"""

Discrete: TypeAlias = tuple[Any, ...]
"""The [entries] values of each layer. It is empty where they do not matter."""


def is_possible(table: NDArray) -> NDArray[np.bool_]:
    """NumPyro gives the log of a probability of zero as the lowest float."""
    return abs(table) < 1e30
