"""Validating what was read from a saved file, since compiled code does not check its indices.

Each fault is a `ValueError`, to which the caller adds the file and the remedy.
"""

from collections.abc import Mapping, Sequence
from typing import IO, Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

LARGE = 1e30  # a sum of such numbers is still finite, even in a float32
ROUNDING = 1e-3  # how far a sum of probabilities may be from 1

Natural = Annotated[int, msgspec.Meta(ge=0, lt=2**31)]
Positive = Annotated[int, msgspec.Meta(ge=1, lt=2**31)]
Finite = Annotated[float, msgspec.Meta(ge=-LARGE, le=LARGE)]


def require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def read_arrays(file: IO[bytes]) -> dict[str, NDArray]:
    """Read all arrays of an .npz file, in the file's order."""
    try:
        arrays = dict(np.load(file, allow_pickle=False).items())
    except Exception as error:  # zipfile, the decompressors and NumPy each have their own
        raise ValueError(f"its arrays cannot be read: {error}") from error
    require(all(isinstance(array, np.ndarray) for array in arrays.values()), "it has a stray file")
    return arrays


def checked_entry(entries: Any, name: str, kind: Any, default: Any = ...) -> Any:
    """Return an entry of a JSON object, validated against the type annotation `kind`."""
    require(isinstance(entries, dict), f"there is no table to hold '{name}'")
    if name not in entries:
        require(default is not ..., f"'{name}' is missing")
        return default
    try:
        return msgspec.convert(entries[name], kind)
    except msgspec.ValidationError as error:
        raise ValueError(f"'{name}' is wrong: {error}") from None


def checked_array(
    arrays: Mapping[str, NDArray],
    name: str,
    kind: type,
    shape: tuple[int | None, ...],
    least: float = -LARGE,
    most: float = LARGE,
) -> NDArray:
    """Return a saved array, after checking its type, its shape and the range of its values.

    kind: `float`, `np.float16`, or the integer type to return.
    None in `shape` is any length but 0.
    """
    require(name in arrays, f"'{name}' is missing")
    array = arrays[name]
    if kind in (float, np.float16):
        wanted, allowed = array.dtype.newbyteorder("="), (np.float32, np.dtype(kind))
        require(wanted in allowed, f"'{name}' is {array.dtype}, not floats")
    else:
        wanted, limits = np.dtype(kind), np.iinfo(kind)
        least, most = max(least, limits.min), min(most, limits.max)
        require(array.dtype.kind in "iu", f"'{name}' is {array.dtype}, not integers")
    require(
        array.ndim == len(shape)
        and all(n > 0 if m is None else n == m for n, m in zip(array.shape, shape, strict=True)),
        f"'{name}' has the shape {array.shape}, not {str(shape).replace('None', 'n')}",
    )
    for value in (array.min().item(), array.max().item()) if array.size else ():
        require(least <= value <= most, f"'{name}' holds {value}, outside {least:g} to {most:g}")
    return np.ascontiguousarray(array, wanted)


def check_shapes(arrays: Sequence[NDArray], like: Sequence[Any]) -> None:
    """Require that saved arrays have the shapes and types of a state's."""
    found, expected = ([(array.shape, array.dtype) for array in state] for state in (arrays, like))
    require(found == expected, "its arrays have other shapes or types than this fit's")
