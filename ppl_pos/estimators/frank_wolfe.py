"""The point of a simplex that is nearest to a target, by the Frank-Wolfe algorithm."""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import entry_point

_MOST_STEPS = 5000
_GAP = 1e-10  # bounds the excess squared error, relative to a vertex's squared length


def convex_coefficients(gram: NDArray, products: NDArray, allowed: NDArray[np.bool_]) -> NDArray:
    """Find [targets, vertices] the u >= 0 with sum 1 that minimizes |target - u @ vertices|.

    gram: vertices @ vertices.T. products: targets @ vertices.T. allowed: where u may be positive.
    """
    scale, coefficients = gram.diagonal().mean(), np.zeros(products.shape)
    _solve(gram / scale, np.ascontiguousarray(-products / scale), allowed, coefficients)
    return coefficients


@entry_point
def _solve(gram: NDArray, gradients: NDArray, allowed: NDArray, coefficients: NDArray) -> None:
    """Run Frank-Wolfe with pairwise steps (Lacoste-Julien and Jaggi 2015).

    Those converge linearly, and leave exact zeros.
    """
    vertices = len(gram)
    for target in range(len(gradients)):
        u, gradient = coefficients[target], gradients[target]
        nearest, distance = 0, np.inf
        for k in range(vertices):
            if allowed[target, k] and gram[k, k] + 2 * gradient[k] < distance:
                nearest, distance = k, gram[k, k] + 2 * gradient[k]
        u[nearest] = 1.0
        for k in range(vertices):
            gradient[k] += gram[nearest, k]

        for _ in range(_MOST_STEPS):
            toward, away, lowest, highest = 0, 0, np.inf, -np.inf
            for k in range(vertices):
                if gradient[k] < lowest and allowed[target, k]:
                    toward, lowest = k, gradient[k]
                if gradient[k] > highest and u[k] > 0:
                    away, highest = k, gradient[k]
            if highest - lowest < _GAP:
                break
            curvature = gram[toward, toward] - 2 * gram[toward, away] + gram[away, away]
            step = min((highest - lowest) / max(curvature, _GAP), u[away])
            u[toward] += step
            u[away] -= step
            for k in range(vertices):
                gradient[k] += step * (gram[toward, k] - gram[away, k])
