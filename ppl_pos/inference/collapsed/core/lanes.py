"""A SIMD vector of float32 for Numba, with one candidate tag in each lane.

A loop over a few dozen tags is too short for LLVM to vectorize well, and Numba has no vector
logarithm. LLVM splits these vectors to fit whatever registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ppl_pos.runtime.jit import inlined

WIDTH = 16

Lanes: TypeAlias = Any
"""WIDTH floats. Arithmetic is lane by lane; a plain number stands for itself in every lane."""

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTS = ir.VectorType(ir.IntType(32), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_LANES = _LanesType()


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code that calls `emit(builder, *vectors)`, with numbers spread over all lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = []
        for value, numba_type in zip(arguments, signature.args, strict=True):
            if numba_type != _LANES:
                number = context.cast(builder, value, numba_type, types.float32)
                first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
                value = builder.shuffle_vector(first, first, _INTS(None))
            vectors.append(value)
        return emit(builder, *vectors)

    return generate


def _instruction(operands: int, emit: Callable[..., Any], result: Any = _LANES) -> Any:
    generate = _generator(emit)
    typers = (
        lambda typing, x: (result(x), generate),
        lambda typing, x, y: (result(x, y), generate),
        lambda typing, x, y, z: (result(x, y, z), generate),
    )
    return intrinsic(typers[operands - 1])


def _define_operator(name: str, instruction: str) -> None:
    """As an instruction. An overload would be a function to compile for each pair of types."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        return getattr(builder, instruction)(x, y, flags=["contract"])  # may fuse into one FMA

    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        type_callable(function)(lambda _: lambda x, y: _LANES if _LANES in (x, y) else None)
        for pair in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(function, *pair)(_generator(emit))


_define_operator("add", "fadd")
_define_operator("sub", "fsub")
_define_operator("mul", "fmul")
_define_operator("truediv", "fdiv")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A pointer to the vector at `array[start]`, the intrinsic's first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _FLOATS.as_pointer())


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """array[start : start + WIDTH], of a contiguous float32 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _LANES(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """array[start : start + WIDTH] = value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _LANES), generate


def _reduce(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(ir.FloatType(), [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(
        builder.module, signature, f"llvm.vector.reduce.{name}.v{WIDTH}f32"
    )
    return builder.call(function, arguments, fastmath=["reassoc", "nnan"])


def _octave(builder: Any, x: Any) -> Any:
    """The integer e for which x / 2**e lies in [sqrt(1/2), sqrt(2)), read from the bits of x."""
    sqrt_half = int(np.float32(np.sqrt(0.5)).view(np.int32))
    return builder.ashr(builder.sub(builder.bitcast(x, _INTS), _INTS(sqrt_half)), _INTS(23))


def _within_octave(builder: Any, x: Any) -> Any:
    exponent_bits = builder.shl(_octave(builder, x), _INTS(23))
    return builder.bitcast(builder.sub(builder.bitcast(x, _INTS), exponent_bits), _FLOATS)


def _replace(builder: Any, x: Any, lane: Any, value: Any) -> Any:
    """x with `value` in the given lane. A lane out of range changes nothing."""
    chosen = builder.fcmp_ordered("==", lane, _FLOATS([float(index) for index in range(WIDTH)]))
    return builder.select(chosen, value, x)


def _maximum(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


spread = _instruction(1, lambda builder, x: x)
replace = _instruction(3, _replace)
minimum = _instruction(2, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
maximum = _instruction(2, _maximum)
where = _instruction(3, lambda b, x, y, z: b.select(b.fcmp_ordered(">", x, _FLOATS(None)), y, z))
"""The second argument where the first is positive, and else the third."""
largest = _instruction(1, lambda builder, x: _reduce(builder, "fmax", x), types.float32)
total = _instruction(
    1, lambda builder, x: _reduce(builder, "fadd", ir.FloatType()(0), x), types.float32
)
_exponent = _instruction(1, lambda builder, x: builder.sitofp(_octave(builder, x), _FLOATS))
_mantissa = _instruction(1, _within_octave)


@inlined
def log(x: Lanes) -> Lanes:
    """log x = e log 2 + log(1 + f) for x = (1 + f) 2**e, to within 1e-4. Finite even at zero."""
    f = _mantissa(x) - 1.0
    square = f * f
    correction = (-0.499421 + 0.335618 * f) + square * (-0.270467 + 0.179162 * f)  # least squares
    return (_exponent(x) * np.log(2.0) + f) + square * correction


@inlined
def exp(x: Lanes) -> Lanes:
    """exp x = (exp(x / 64))**64 for x <= 0, to 0.1% down to x = -16, and flat below -50."""
    y = maximum(x, -50.0) * (1 / 64)
    square = y * y
    power = (1.0 + y) + square * ((1 / 2 + y * (1 / 6)) + square * (1 / 24))
    for _ in range(6):
        power *= power
    return power


@inlined
def log1p(x: Lanes) -> Lanes:
    """log(1 + x) for x >= 0, with what rounding takes from a small x put back."""
    rounded = 1.0 + x
    return log(rounded) + minimum(maximum(x - (rounded - 1.0), -1e-7), 1e-7)


@inlined
def log_rising(x: Lanes, terms: int) -> Lanes:
    """log x (x + 1) ... (x + terms - 1), taking all terms after the first as an integral."""
    if terms == 1:
        return log(x)
    low, high = x + 0.5, x + (terms - 0.5)
    return log(x) + (terms - 1) * (log(high) - 1.0) + low * log1p((terms - 1) / low)
