"""The best one-to-one matching of two sets of classes."""

from numpy.typing import NDArray


def best_columns(gains: NDArray) -> NDArray:
    """[rows] a different column for each, with the highest sum. gains: no taller than wide."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and often not needed

    return linear_sum_assignment(gains, maximize=True)[1]
