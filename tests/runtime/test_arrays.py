"""Helpers for arrays."""

import numpy as np

from ppl_pos.runtime.arrays import product


def test_a_product_in_steps_is_the_whole_one():
    rows, matrix = (np.random.default_rng(0).normal(size=(3, n, 200)) for n in (31, 200))
    assert np.allclose(product(rows, matrix), rows @ matrix)
    assert np.allclose(product(rows[0], matrix[0]), rows[0] @ matrix[0])
