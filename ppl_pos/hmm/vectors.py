"""A SIMD vector of float64 for Numba, with one tag in each lane.

LLVM's own vectorizer spends longer on the ends of a loop over a few dozen tags than on its middle.
Here a load or a store is masked where the array ends.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

WIDTH = 16

_DOUBLES, _INTS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


_VECTOR = _VectorType()


def aligned(table: NDArray[np.float64]) -> NDArray[np.float64]:
    """A copy, padded with zeros to whole vectors, in which no load straddles two cache lines."""
    rows, columns = len(table), -(-table.shape[1] // WIDTH) * WIDTH
    room = np.zeros(rows * columns + WIDTH)
    first = -room.ctypes.data // room.itemsize % WIDTH
    copy = room[first : first + rows * columns].reshape(rows, columns)
    copy[:, : table.shape[1]] = table
    return copy


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """The number in every lane."""
    return _VECTOR(types.float64), lambda context, builder, _, values: _spread(builder, *values)


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """array[start : start + WIDTH] of a contiguous array, with zeros past its end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _place(context, builder, signature, arguments)
        return _call(builder, "masked.load.{}.p0", _DOUBLES, *place, _DOUBLES(None))

    return _VECTOR(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, vector: Any) -> Any:
    """array[start : start + WIDTH] = vector, as far as the array goes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _place(context, builder, signature, arguments)
        _call(builder, "masked.store.{}.p0", ir.VoidType(), arguments[2], *place)

    return types.void(array, types.intp, _VECTOR), generate


@intrinsic
def multiply_add(typing: Any, x: Any, y: Any, z: Any) -> Any:
    """x * y + z."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "fmuladd.{}", _DOUBLES, *arguments)

    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), generate


@intrinsic
def dot(typing: Any, x: Any, y: Any) -> Any:
    """The sum of x * y."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero, products = ir.DoubleType()(0), builder.fmul(*arguments, flags=["contract"])
        return _call(builder, "vector.reduce.fadd.{}", zero.type, zero, products, reorder=True)

    return types.float64(_VECTOR, _VECTOR), generate


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, WIDTH)(None)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any, Any]:
    """The address, alignment and mask of `array[start:]`, the intrinsic's first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    address = builder.bitcast(builder.gep(array.data, [arguments[1]]), _DOUBLES.as_pointer())
    left, one = builder.sub(array.nitems, arguments[1]), array.nitems.type(1)
    lanes = builder.select(builder.icmp_signed("<", left, one.type(WIDTH)), left, one.type(WIDTH))
    bits = builder.trunc(builder.sub(builder.shl(one, lanes), one), ir.IntType(WIDTH))
    mask = builder.bitcast(bits, ir.VectorType(ir.IntType(1), WIDTH))
    return address, ir.IntType(32)(8), mask


def _call(builder: Any, name: str, result: Any, *arguments: Any, reorder: bool = False) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    name = "llvm." + name.format(f"v{WIDTH}f64")
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, arguments, fastmath=["reassoc"] if reorder else [])
