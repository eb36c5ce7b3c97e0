"""SIMD vectors for Numba, with one candidate tag in each lane.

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
from numpy.typing import DTypeLike, NDArray

from ppl_pos.runtime.jit import inlined

WIDTH = 16

Lanes: TypeAlias = Any
"""WIDTH floats. Arithmetic is lane by lane; a plain number stands for itself in every lane."""

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTS = ir.VectorType(ir.IntType(32), WIDTH)


class _LanesType(types.Type):
    """Numba's type for a vector of WIDTH numbers, of the type `number`."""

    def __init__(self, number: Any) -> None:
        self.number = number
        super().__init__(name=f"Lanes{number.bitwidth}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        vector = ir.VectorType(manager.lookup(numba_type.number).get_value_type(), WIDTH)
        super().__init__(manager, numba_type, vector)


_LANES, _LANES64 = _LanesType(types.float32), _LanesType(types.float64)


def _generator(emit: Callable[..., Any], kind: Any = _LANES) -> Callable[..., Any]:
    """Return a code generator that calls `emit(builder, *vectors)`, after spreading any numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = []
        for value, numba_type in zip(arguments, signature.args, strict=True):
            if numba_type != kind:
                number = context.cast(builder, value, numba_type, kind.number)
                empty = context.get_value_type(kind)(None)
                first = builder.insert_element(empty, number, ir.IntType(32)(0))
                value = builder.shuffle_vector(first, first, _INTS(None))
            vectors.append(value)
        return emit(builder, *vectors)

    return generate


def _instruction(
    operands: int, emit: Callable[..., Any], kind: Any = _LANES, reduces: bool = False
) -> Any:
    """Make a function of vectors for compiled code. If it `reduces`, it returns one number."""
    generate, result = _generator(emit, kind), kind.number if reduces else kind
    typers = (
        lambda typing, x: (result(x), generate),
        lambda typing, x, y: (result(x, y), generate),
        lambda typing, x, y, z: (result(x, y, z), generate),
    )
    return intrinsic(typers[operands - 1])


def _call(builder: Any, name: str, result: Any, *arguments: Any, flags: tuple = ()) -> Any:
    """Call one of LLVM's intrinsic functions, with these fast-math flags."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, arguments, fastmath=flags)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    """Point to the vector at `array[start]`, which are the intrinsic's first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), vector.as_pointer())


def padded_length(count: int) -> int:
    """Round a number of lanes up to whole vectors."""
    return -(-count // WIDTH) * WIDTH


def aligned_empty(size: int, dtype: DTypeLike) -> NDArray:
    """Allocate so many numbers, such that no vector straddles more cache lines than it must."""
    room = np.empty(size + WIDTH, dtype)
    return room[-room.ctypes.data // room.itemsize % WIDTH :][:size]


# Vectors of float32, for proposals. Their arrays are padded to whole vectors.


def _define_operator(name: str, instruction: str) -> None:
    """Define an operator as an instruction, since an overload is compiled for each type pair."""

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


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """Load array[start : start + WIDTH], of a contiguous float32 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _FLOATS), align=4)

    return _LANES(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """Set array[start : start + WIDTH] = value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, _FLOATS)
        builder.store(arguments[2], address, align=4)

    return types.void(array, types.intp, _LANES), generate


def _reduce(builder: Any, name: str, *arguments: Any) -> Any:
    name = f"vector.reduce.{name}.v{WIDTH}f32"
    return _call(builder, name, ir.FloatType(), *arguments, flags=("reassoc", "nnan"))


def _octave(builder: Any, x: Any) -> Any:
    """Read from the bits of x the integer e for which x / 2**e lies in [sqrt(1/2), sqrt(2))."""
    sqrt_half = int(np.float32(np.sqrt(0.5)).view(np.int32))
    return builder.ashr(builder.sub(builder.bitcast(x, _INTS), _INTS(sqrt_half)), _INTS(23))


def _within_octave(builder: Any, x: Any) -> Any:
    exponent_bits = builder.shl(_octave(builder, x), _INTS(23))
    return builder.bitcast(builder.sub(builder.bitcast(x, _INTS), exponent_bits), _FLOATS)


def _replace(builder: Any, x: Any, lane: Any, value: Any) -> Any:
    """Put `value` in the given lane of x. A lane out of range changes nothing."""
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
largest = _instruction(1, lambda builder, x: _reduce(builder, "fmax", x), reduces=True)
total = _instruction(
    1, lambda builder, x: _reduce(builder, "fadd", ir.FloatType()(0), x), reduces=True
)
_exponent = _instruction(1, lambda builder, x: builder.sitofp(_octave(builder, x), _FLOATS))
_mantissa = _instruction(1, _within_octave)


@inlined
def log(x: Lanes) -> Lanes:
    """Approximate log x = e log 2 + log(1 + f) for x = (1 + f) 2**e, to 1e-4. Finite at zero."""
    f = _mantissa(x) - 1.0
    square = f * f
    correction = (-0.499421 + 0.335618 * f) + square * (-0.270467 + 0.179162 * f)  # least squares
    return (_exponent(x) * np.log(2.0) + f) + square * correction


@inlined
def exp(x: Lanes) -> Lanes:
    """Approximate exp x = exp(x / 64)**64 for x <= 0: to 0.1% down to -16, and flat below -50."""
    y = maximum(x, -50.0) * (1 / 64)
    square = y * y
    power = (1.0 + y) + square * ((1 / 2 + y * (1 / 6)) + square * (1 / 24))
    for _ in range(6):
        power *= power
    return power


@inlined
def log1p(x: Lanes) -> Lanes:
    """Approximate log(1 + x) for x >= 0, correcting for the rounding of 1 + x."""
    rounded = 1.0 + x
    return log(rounded) + minimum(maximum(x - (rounded - 1.0), -1e-7), 1e-7)


@inlined
def log_rising(x: Lanes, terms: int) -> Lanes:
    """Approximate log x (x + 1) ... (x + terms - 1), with an integral for the later terms."""
    if terms == 1:
        return log(x)
    low, high = x + 0.5, x + (terms - 0.5)
    return log(x) + (terms - 1) * (log(high) - 1.0) + low * log1p((terms - 1) / low)


# Vectors of float64, for the forward-backward. Loads and stores are masked where the array ends.


def aligned_table(table: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return an aligned copy of a table, with its rows padded with zeros to whole vectors."""
    rows, columns = len(table), padded_length(table.shape[1])
    copy = aligned_empty(rows * columns, np.float64).reshape(rows, columns)
    copy[:, : table.shape[1]], copy[:, table.shape[1] :] = table, 0.0
    return copy


def _masked_address(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple:
    """Return the address and alignment of `array[start:]`, and a mask of the lanes within it."""
    length = context.make_array(signature.args[0])(context, builder, arguments[0]).nitems
    left, one, width = builder.sub(length, arguments[1]), length.type(1), length.type(WIDTH)
    used = builder.select(builder.icmp_signed("<", left, width), left, width)
    bits = builder.trunc(builder.sub(builder.shl(one, used), one), ir.IntType(WIDTH))
    mask = builder.bitcast(bits, ir.VectorType(ir.IntType(1), WIDTH))
    return _address(context, builder, signature, arguments, _DOUBLES), ir.IntType(32)(8), mask


@intrinsic
def load64(typing: Any, array: Any, start: Any) -> Any:
    """Load array[start : start + WIDTH] of a contiguous array, with zeros past its end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _masked_address(context, builder, signature, arguments)
        return _call(builder, f"masked.load.v{WIDTH}f64.p0", _DOUBLES, *place, _DOUBLES(None))

    return _LANES64(array, types.intp), generate


@intrinsic
def store64(typing: Any, array: Any, start: Any, vector: Any) -> Any:
    """Set array[start : start + WIDTH] = vector, as far as the array goes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _masked_address(context, builder, signature, arguments)
        _call(builder, f"masked.store.v{WIDTH}f64.p0", ir.VoidType(), arguments[2], *place)

    return types.void(array, types.intp, _LANES64), generate


def _multiply_add(builder: Any, x: Any, y: Any, z: Any) -> Any:
    return _call(builder, f"fmuladd.v{WIDTH}f64", _DOUBLES, x, y, z)


def _dot(builder: Any, x: Any, y: Any) -> Any:
    zero, products = ir.DoubleType()(0), builder.fmul(x, y, flags=["contract"])
    name = f"vector.reduce.fadd.v{WIDTH}f64"
    return _call(builder, name, zero.type, zero, products, flags=("reassoc",))


spread64 = _instruction(1, lambda builder, x: x, _LANES64)
multiply_add = _instruction(3, _multiply_add, _LANES64)
dot = _instruction(2, _dot, _LANES64, reduces=True)
