"""The keys of `jax.random`, by Threefry (Salmon et al. 2011), with nothing for XLA to compile."""

import numpy as np
from numpy.typing import NDArray

_BITS = 2**32 - 1
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def first_key(seed: int) -> NDArray[np.uint32]:
    """Return the data of `jax.random.key(seed)`, for a seed below 2**32."""
    return np.array([seed >> 32 & _BITS, seed & _BITS], np.uint32)


def folded_in(key: NDArray[np.uint32], number: int) -> NDArray[np.uint32]:
    """Return the data of `jax.random.fold_in(key, number)`, which is also that key of a split."""
    words = [*key.tolist(), int(key[0] ^ key[1]) ^ 0x1BD11BDA]
    x, y = words[0], (words[1] + number) & _BITS
    for turn in range(1, 6):
        for rotation in _ROTATIONS[(turn - 1) % 2]:
            x = (x + y) & _BITS
            y = (y << rotation & _BITS | y >> 32 - rotation) ^ x
        x, y = (x + words[turn % 3]) & _BITS, (y + words[(turn + 1) % 3] + turn) & _BITS
    return np.array([x, y], np.uint32)
