"""The best one-to-one matching of two sets of classes."""

from numpy.typing import NDArray


def best_columns(gains: NDArray) -> NDArray:
    """Assign each row a different column, so that the sum of the gains is highest.

    gains: [rows, columns], with at least as many columns as rows. Returns [rows].
    """
    from scipy.optimize import linear_sum_assignment  # slow to import, and often not needed

    return linear_sum_assignment(gains, maximize=True)[1]
