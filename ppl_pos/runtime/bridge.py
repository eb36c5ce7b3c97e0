"""Calling NumPy code from inside a JAX computation, and keeping a chain on the CPU."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from ppl_pos.errors import InputError


def call_host(function: Callable[..., None], outputs: Any, *inputs: Any, state: Any = ()) -> Any:
    """Call `function(outputs, *inputs)`, or `function(state, outputs, *inputs)`, on the host.

    The function sees NumPy arrays. It fills `outputs`, a tree of `jax.ShapeDtypeStruct`, and may
    change `state`, a tree of arrays. Returns the outputs, after the new state if there is one.
    """
    leaves, tree = jax.tree.flatten(state)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (leaves, outputs))

    def fill(results: tuple, operands: tuple) -> None:
        new_leaves, filled = results
        arguments = [filled, *jax.tree.map(np.asarray, operands[len(leaves) :])]
        function(*([jax.tree.unflatten(tree, new_leaves)] if leaves else []), *arguments)

    def on_copies(*operands: Any) -> tuple:
        blank = jax.tree.map(lambda x: np.empty(x.shape, x.dtype), shapes[1])
        results = [np.array(leaf) for leaf in operands[: len(leaves)]], blank
        fill(results, operands)
        return results

    # NumPy can see only the CPU's buffers. There a copy would be slow, and with a large state
    # `pure_callback` hangs under parallel chains.
    call = partial(
        jax.lax.platform_dependent,
        cpu=buffer_callback(
            lambda _, results, *operands: fill(jax.tree.map(np.asarray, results), operands),
            shapes,
            input_output_aliases={index: index for index in range(len(leaves))},
            vmap_method="sequential",
        ),
        default=partial(jax.pure_callback, on_copies, shapes, vmap_method="sequential"),
    )
    # Outside a jit the platform would be the default device's, wherever the operands are.
    new_leaves, filled = jax.jit(call, inline=True)(*leaves, *inputs)
    return (jax.tree.unflatten(tree, new_leaves), filled) if leaves else filled


@contextmanager
def on_cpu() -> Iterator[None]:
    """Make the CPU this thread's default device. Saying so needlessly makes JAX trace anew."""
    default = jax.default_device.value or jax.local_devices()[0]
    with nullcontext() if default == _cpu() else jax.default_device(_cpu()):
        yield


def to_cpu(tree: Any) -> Any:
    """A jit that takes these arrays runs on the CPU. Tracers stay with the jit that made them."""

    def move(leaf: Any) -> Any:
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        return jax.device_put(leaf, _cpu()) if concrete and leaf.devices() != {_cpu()} else leaf

    return jax.tree.map(move, tree)


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise InputError(
            "the sampler runs on the CPU, which JAX was told not to use: list it in JAX_PLATFORMS "
            "or numpyro.set_platform, as in 'cuda,cpu'"
        ) from error


def as_seed(key_data: np.ndarray) -> int:
    """The bits of a JAX key as one 64-bit seed."""
    return int(key_data[0]) << 32 | int(key_data[1])
