"""Calling NumPy code from inside a JAX computation, and keeping a chain on the CPU."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from itertools import count
from traceback import clear_frames
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.runtime.checks import check_shapes

Routine: TypeAlias = Generator[Any, Any, Any]

_host_errors = deque[Exception](maxlen=1)


def call_host(function: Callable[..., None], outputs: Any, *inputs: Any, state: Any = ()) -> Any:
    """Call `function(outputs, *inputs)`, or `function(state, outputs, *inputs)`, on the host.

    The function sees NumPy arrays. It fills `outputs`, a tree of `jax.ShapeDtypeStruct`, and may
    change `state`, a tree of arrays. Returns the outputs, after the new state if there is one.
    """
    leaves, tree = jax.tree.flatten(state)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (leaves, outputs))

    def call_with(results: tuple, operands: tuple) -> None:
        new_leaves, filled = results
        arguments = [filled, *jax.tree.map(np.asarray, operands[len(leaves) :])]
        try:
            function(*([jax.tree.unflatten(tree, new_leaves)] if leaves else []), *arguments)
        except Exception as error:
            _host_errors.append(error)
            clear_frames(error.__traceback__)  # whose arrays XLA is about to free
            raise

    def on_copies(*operands: Any) -> tuple:
        blank = jax.tree.map(lambda x: np.empty(x.shape, x.dtype), shapes[1])
        results = [np.array(leaf) for leaf in operands[: len(leaves)]], blank
        call_with(results, operands)
        return results

    # NumPy can see only the CPU's buffers. There a copy would be slow, and with a large state
    # `pure_callback` hangs under parallel chains.
    call = partial(
        jax.lax.platform_dependent,
        cpu=buffer_callback(
            lambda _, results, *operands: call_with(jax.tree.map(np.asarray, results), operands),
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
def host_errors() -> Iterator[None]:
    """Re-raise a host function's own exception, which XLA would turn into a string."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        for cause in [
            each for each in _host_errors if f"{type(each).__name__}: {each}" in str(error)
        ]:
            raise cause from None
        raise


def drive_generator(
    routine: Callable[..., Routine], answer: Callable, requests: Any, outputs: Any, *inputs: Any
) -> Any:
    """Run the generator `routine(*inputs)` on the host, and let JAX `answer` what it yields.

    The host cannot call JAX itself: from inside a callback, that can wait for ever for a thread.
    `requests` and `outputs` are the shapes of what the routine yields and returns.
    """
    routines: dict[int, Routine] = {}
    results, tickets = dict[int, Any](), count()

    def advance(turn: tuple, ticket: Any, reply: Any) -> None:
        ticket, request = int(ticket), jax.tree.map(np.zeros_like, turn[2])
        if running := routines.pop(ticket, None):  # vectorized chains wait for the slowest
            try:
                request = running.send(jax.tree.map(np.array, reply))
                routines[ticket] = running
            except StopIteration as end:
                results[ticket] = end.value
        fill(turn, (ticket, ticket in routines, request))

    def begin(turn: tuple, *values: Any) -> None:
        routines[ticket := next(tickets)] = routine(*jax.tree.map(np.array, values))
        advance(turn, ticket, None)

    shapes = (jax.ShapeDtypeStruct((), np.int32), jax.ShapeDtypeStruct((), np.bool_), requests)
    ticket, _, _ = jax.lax.while_loop(
        lambda turn: turn[1],
        lambda turn: call_host(advance, shapes, turn[0], answer(turn[2])),
        call_host(begin, shapes, *inputs),
    )
    return call_host(lambda out, ticket: fill(out, results.pop(int(ticket))), outputs, ticket)


def drive_generator_now(routine: Routine, answer: Any = None) -> Any:
    """Run a generator to its end outside JAX, sending it the `answer` to all that it yields."""
    try:
        request = next(routine)
        while True:
            request = routine.send(answer(request))
    except StopIteration as end:
        return end.value


def quick_jit(function: Callable, **options: Any) -> Callable:
    """Compile as `jax.jit` does, but without optimizing.

    It suits functions with so little arithmetic that XLA takes longer to optimize than to run them.
    """
    nested = jax.jit(function, **options)  # a nested jit cannot take compiler options
    outermost = jax.jit(function, compiler_options=compiler_options(quick=True), **options)

    def call(*arguments: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            return nested(*arguments)
        with eagerly():
            return outermost(*arguments)

    return call


@cache
def compiler_options(quick: bool) -> dict[str, Any]:
    """Return XLA options that shorten compiling. quick: whether to skip optimization too.

    Where the host does most of the work, XLA's older code generator does as well in half the time.
    """
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if quick:
        options |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    if _are_known(options):
        return options
    return {name: value for name, value in options.items() if _are_known({name: value})}


def _are_known(options: dict[str, Any]) -> bool:
    """Tell whether this release of XLA has all of these options."""
    try:
        with eagerly():
            jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def fill(buffers: Any, values: Any) -> None:
    """Copy a tree of values into a tree of arrays."""
    for buffer, value in zip(jax.tree.leaves(buffers), jax.tree.leaves(values), strict=True):
        buffer[...] = value


@contextmanager
def eagerly() -> Iterator[None]:
    """Compute concrete results on the CPU, even inside a trace, where parallel chains start."""
    with jax.core.eval_context(), on_cpu():
        yield


@contextmanager
def on_cpu() -> Iterator[None]:
    """Make the CPU this thread's default device.

    If it is the default already, nothing is set, since that would make JAX trace again.
    """
    default = jax.default_device.value or jax.local_devices()[0]
    with nullcontext() if default == _cpu() else jax.default_device(_cpu()):
        yield


def to_cpu(tree: Any) -> Any:
    """Move a tree's concrete arrays to the CPU, so that a jit that takes them runs there."""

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
    """Join the two words of a JAX key into one 64-bit seed."""
    return int(key_data[0]) << 32 | int(key_data[1])


def to_arrays(tree: Any) -> list[NDArray]:
    """Return the leaves of a state as NumPy arrays, with random keys as their data."""
    return [np.asarray(_key_as_data(leaf)) for leaf in jax.tree.leaves(tree)]


def from_arrays(arrays: list[NDArray], like: Any) -> Any:
    """Invert `to_arrays`. like: a state of the same form, or its shapes."""
    leaves, tree = jax.tree.flatten(like)
    check_shapes(arrays, jax.eval_shape(partial(jax.tree.map, _key_as_data), leaves))
    pairs = zip(map(jax.numpy.array, arrays), leaves, strict=True)
    restored = [jax.random.wrap_key_data(a) if _is_key(x) else a for a, x in pairs]
    return jax.tree.unflatten(tree, restored)


def _is_key(leaf: Any) -> bool:
    return jax.numpy.issubdtype(jax.numpy.result_type(leaf), jax.dtypes.prng_key)


def _key_as_data(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf
