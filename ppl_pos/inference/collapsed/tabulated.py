"""What a front end and the sampler tell each other, besides the hyperparameters."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Tabulated(NamedTuple):
    """The log density of the program's tabulated sites, by the value of each latent entry."""

    tags: Any = None  # [blocks of `Layout.finest`, K]
    choices: Any = None  # [choosers, choices]


class Discrete(NamedTuple):
    """The values of the latent sites that a seating holds."""

    tags: Any  # [units]
    choices: Any  # [choosers]


def is_possible(table: NDArray) -> NDArray[np.bool_]:
    """NumPyro gives the log of a probability of zero as the lowest float."""
    return abs(table) < 1e30
