"""Calling NumPy code from inside a JAX computation, without copying a chain's state.

`jax.pure_callback` copies its operands, and with a large state it hangs under parallel chains.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback


def call_host(function: Callable[..., None], outputs: Any, *inputs: Any, state: Any = ()) -> Any:
    """Call `function(outputs, *inputs)`, or `function(state, outputs, *inputs)`, on the host.

    The function sees NumPy arrays. It fills `outputs`, a tree of `jax.ShapeDtypeStruct`, and may
    change `state`, a tree of arrays. Returns the outputs, after the new state if there is one.
    """
    leaves, tree = jax.tree.flatten(state)

    def callback(context: Any, results: Any, *operands: Any) -> None:
        new_leaves, filled = jax.tree.map(np.asarray, results)
        arguments = [filled, *jax.tree.map(np.asarray, operands[len(leaves) :])]
        function(*([jax.tree.unflatten(tree, new_leaves)] if leaves else []), *arguments)

    new_leaves, filled = buffer_callback(
        callback,
        (leaves, outputs),
        input_output_aliases={index: index for index in range(len(leaves))},
        vmap_method="sequential",
    )(*leaves, *inputs)
    return (jax.tree.unflatten(tree, new_leaves), filled) if leaves else filled


def as_seed(key_data: np.ndarray) -> int:
    """The bits of a JAX key as one 64-bit seed."""
    return int(key_data[0]) << 32 | int(key_data[1])
