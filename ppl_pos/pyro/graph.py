"""The dependence graph of recorded torch calls.

An element's owner is the one entry of a site that it depends on (see `inference.dependence`). The
rules here say how each torch function passes owners from its arguments to its result.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.fx.node import map_aggregate

from ppl_pos.inference.dependence import (
    NOBODY,
    SEVERAL,
    DependenceGraph,
    Node,
    Owners,
    joined,
    pooled,
)
from ppl_pos.pyro.recording import RecordedCall, Recording, leaves_of
from ppl_pos.pyro.tensors import as_array

# Torch functions by name, in groups that pass owners on in the same way.
_CASTS = {
    "bool",
    "clone",
    "contiguous",
    "detach",
    "double",
    "float",
    "int",
    "long",
    "to",
    "type_as",
}
_ELEMENTWISE = {"and", "or", "xor", "invert", "mod", "floordiv", "where", "softplus", "log_sigmoid"}
_ELEMENTWISE |= {"floor_divide", "lshift", "rshift"}
_REDUCING = {"sum", "mean", "logsumexp", "amax", "amin", "prod", "all", "any", "argmax", "argmin"}
_ALONG_AN_AXIS = {"softmax", "log_softmax", "cumsum", "logcumsumexp"}
_RESHAPING = {
    "reshape",
    "view",
    "flatten",
    "squeeze",
    "unsqueeze",
    "permute",
    "transpose",
    "t",
    "T",
}
_MOVING = _RESHAPING | set(
    """
    broadcast_to cat chunk column_stack concat concatenate expand flip gather getitem hstack
    index_select moveaxis movedim mT narrow ravel repeat repeat_interleave roll select split stack
    swapaxes take tile unbind vstack
    """.split()  # noqa: SIM905
)
# The functions through which a sum of terms stays one, with the name of their `Node` operation.
_LINEAR = {"sub": "sub", "rsub": "sub", "neg": "neg", "mean": "mean", "sum": "sum"}
_LINEAR |= {
    "add": "add",
    "radd": "add",
    "mul": "mul",
    "rmul": "mul",
    "div": "div",
    "truediv": "div",
}
_LINEAR |= dict.fromkeys(_RESHAPING, "sum") | {"expand": "add"}


class TorchGraph(DependenceGraph):
    """The dependence `DependenceGraph` of a `Recording`."""

    def __init__(self, recording: Recording, inputs: Mapping[str, Tensor]) -> None:
        """Build the graph by one replay. inputs: any values for the recording's inputs."""
        self._recording, self._zeros = recording, inputs
        calls = [*recording.inputs.values(), *recording.calls]
        copies = {name: value.clone() for name, value in inputs.items()}
        self._values = dict(zip(calls, recording.replay(calls, inputs)(copies), strict=True))
        self._nodes: dict[RecordedCall, Node] = {}
        for call in calls:
            self._nodes[call] = self._new_node(call)
        super().__init__({name: self._nodes[call] for name, call in recording.inputs.items()})

    def node(self, value: object) -> Node | None:
        if not isinstance(value, Tensor) or (call := self._recording.maker(value)) is None:
            return None
        sources = self._recording.sources(value)
        if call not in self._nodes or sources != call.sources:  # it was written to afterwards
            return Node("", (), tuple(value.shape), sources, call)
        return self._nodes[call]

    def function(self, nodes: Sequence[Node]) -> Callable[[Mapping[str, Any]], list[Any]]:
        replay = self._recording.replay([node.handle for node in nodes], self._zeros)
        return lambda sites: replay({n: sites.get(n, x).clone() for n, x in self._zeros.items()})

    def value(self, value: object, entries: int | Mapping[str, Any] = 0) -> NDArray:
        node = value if isinstance(value, Node) else self.node(value)
        return as_array(value if node is None else self._computed(node, entries))

    def _computed(self, node: Node, entries: int | Mapping[str, Any]) -> Tensor:
        given = entries if isinstance(entries, Mapping) else dict.fromkeys(node.sources, entries)
        sites = {name: self._zeros[name] + torch.tensor(given[name]) for name in node.sources}
        return self.function([node])(sites)[0]

    def owners(self, node: Node, site: str) -> Owners:
        """Return each element's owner. A write in place escapes the graph, and gives `SEVERAL`."""
        if site in node.sources and self._recording.is_written(site):
            return np.broadcast_to(np.int32(SEVERAL), node.shape)
        return super().owners(node, site)

    def summands(self, node: Node, site: str, idle: bool = False) -> Any:
        return None if self._recording.is_written(site) else super().summands(node, site, idle)

    def _new_node(self, call: RecordedCall) -> Node:
        name, value = _name_of(call), self._values[call]
        inputs = [
            self._nodes[source] for source in leaves_of((call.args, call.kwargs), RecordedCall)
        ]
        operation, arguments = _LINEAR.get(name, ""), call.args
        if not _keeps_sums(name, value, [self._values[n.handle] for n in inputs]):
            operation = ""
        elif name in _CASTS and value.is_floating_point():
            operation, inputs = "sum", [self._operand(arguments[0])]
        elif operation in ("add", "sub", "mul", "div") and name != "expand":
            if len(arguments) != 2 or call.kwargs:
                operation = ""
            else:
                inputs = list(map(self._operand, arguments[:: -1 if name == "rsub" else 1]))
        shape = tuple(value.shape) if isinstance(value, Tensor) else ()
        return Node(operation, tuple(inputs), shape, call.sources, call)

    def _operand(self, argument: Any) -> Node:
        if isinstance(argument, RecordedCall):
            return self._nodes[argument]
        constant = torch.as_tensor(argument)
        return Node("", (), tuple(constant.shape), frozenset(), constant)

    def _pass_on(self, node: Node, inputs: list[Any], site: str) -> Any:
        """Return the owners of a call's result from its inputs' owners, or `SEVERAL` if unknown."""
        call, name, several = node.handle, _name_of(node.handle), np.array(SEVERAL, np.int32)
        if call not in self._values or not call.args:
            return several
        owners = {source.handle: found for source, found in zip(node.inputs, inputs, strict=True)}

        def owners_of(argument: Any) -> Any:
            if isinstance(argument, RecordedCall):
                return owners[argument]
            return np.broadcast_to(np.int32(NOBODY), np.shape(argument))

        def known(argument: Any) -> Any:
            is_call = isinstance(argument, RecordedCall)
            return self._computed(self._nodes[argument], self._fixed) if is_call else argument

        first, *rest = call.args
        if name.startswith("new_") or name.endswith("_like"):
            return (
                several
                if leaves_of((rest, call.kwargs), RecordedCall)
                else np.array(NOBODY, np.int32)
            )
        if name in _CASTS or name == "expand_as":
            return owners_of(first)
        if name == "broadcast_tensors":
            return tuple(owners_of(argument) for argument in call.args)
        if isinstance(first, RecordedCall) and not isinstance(self._values[first], Tensor):
            # It picks one of the results of a call that has several.
            return owners[first][rest[0]] if isinstance(owners[first], tuple) else several
        if name in _ELEMENTWISE or _is_pointwise(name) or call.kwargs.get("reduction") == "none":
            fits = all(_broadcasts(n.shape, node.shape) for n in node.inputs)
            is_loss = "reduction" in call.kwargs and not name.startswith("binary")
            return joined(*inputs) if fits and not is_loss else several
        if name in _REDUCING | _ALONG_AN_AXIS:
            operand = owners_of(first)
            axes = call.kwargs.get("dim", call.kwargs.get("axis", rest[0] if rest else None))
            axes = np.atleast_1d(range(operand.ndim) if axes in (None, (), []) else axes).tolist()
            found = pooled(operand, axes * (operand.ndim > 0))
            return found if found.ndim == len(node.shape) else found.squeeze(tuple(axes))
        if name == "one_hot":
            return owners_of(first)[..., None]
        if name in ("matmul", "rmatmul", "mm", "bmm", "mv") and len(rest) == 1:
            return _of_product(*map(owners_of, call.args[:: -1 if name == "rmatmul" else 1]))
        if name == "linalg_solve_triangular" and call.kwargs.get("left", True) and rest:
            return joined(pooled(owners_of(first), [-2, -1]), pooled(owners_of(rest[0]), [-2]))
        is_fixed = not any(
            self._varies(self._nodes[earlier]) for earlier in leaves_of(rest, RecordedCall)
        )
        if name in _MOVING and is_fixed and not leaves_of(call.kwargs, RecordedCall):
            return _moved(replace(call, args=(first, *map_aggregate(rest, known))), owners_of)
        if name == "gather" and len(rest) == 2:
            along = np.broadcast_to(pooled(owners_of(first), [rest[0]]), owners_of(first).shape)
            return joined(along[tuple(map(slice, node.shape))], owners_of(rest[1]))
        if name == "getitem" and (owners_of(first) == NOBODY).all():
            return self._of_lookup(owners_of(first).shape, rest[0], owners)
        return several

    def _of_lookup(
        self, shape: tuple[int, ...], index: Any, owners: dict[RecordedCall, Owners]
    ) -> Owners:
        """Return the owners of table[index], for a constant table.

        Looking each varying index up in a ramp shows where its elements go.
        """
        parts, result = index if isinstance(index, tuple) else (index,), []
        fixed = [self._values[part] if isinstance(part, RecordedCall) else part for part in parts]
        if len(owners) - 1 > sum(isinstance(part, RecordedCall) for part in parts) or any(
            part is Ellipsis or isinstance(part, list | bool) or leaves_of(part, RecordedCall)
            or (isinstance(part, Tensor | np.ndarray) and as_array(part).dtype.itemsize == 1)
            for part in fixed
        ):  # fmt: skip
            return np.array(SEVERAL, np.int32)
        for place, part in (
            (i, part) for i, part in enumerate(parts) if isinstance(part, RecordedCall)
        ):
            axis, indexing = sum(earlier is not None for earlier in parts[:place]), owners[part]
            ramp = torch.arange(SEVERAL, max(indexing.max(initial=0), 0) + 1, dtype=torch.int32)
            ramp = ramp.reshape(-1, *[1] * (len(shape) - axis - 1))
            ramp = ramp.expand(*shape[:axis], -1, *shape[axis + 1 :])
            entries = torch.from_numpy(np.array(indexing - SEVERAL, np.int64))
            result.append(as_array(ramp[(*fixed[:place], entries, *fixed[place + 1 :])]))
        return joined(*result)


def _keeps_sums(name: str, value: Any, inputs: Sequence[Any]) -> bool:
    """Tell whether a call's types let it be linear. Booleans saturate, and small integers wrap."""
    if not isinstance(value, Tensor):
        return False
    types = [x.dtype for x in inputs if isinstance(x, Tensor)]
    if name == "view" and value.dtype != types[0]:  # which reads the bits anew
        return False
    is_cut = any(dtype.is_floating_point for dtype in types)  # as by sum(dtype=long)
    return value.is_floating_point() or (value.dtype in (torch.int32, torch.int64) and not is_cut)


def _name_of(call: RecordedCall) -> str:
    name = getattr(call.function, "__name__", "")
    name = call.function.__self__.__name__ if name == "__get__" else name  # type: ignore[attr-defined]
    return name[2:-2] if name.startswith("__") else name


@cache
def _is_pointwise(name: str) -> bool:
    """Tell from torch's own tags whether a function works element by element.

    max and min do so in one form only, and are left out. Reflected operators count as plain ones.
    """
    name = {"truediv": "div", "rtruediv": "div", "rdiv": "div"}.get(name, name)
    name = name[1:] if name in ("radd", "rsub", "rmul", "rpow", "rand", "ror") else name
    operator = getattr(torch.ops.aten, name, None) if name not in ("max", "min", "") else None
    overloads = operator.overloads() if hasattr(operator, "overloads") else []  # type: ignore[union-attr]
    return any(torch.Tag.pointwise in getattr(operator, overload).tags for overload in overloads)


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(size in (1, target) for size, target in pairs)


def _moved(call: RecordedCall, owners_of: Callable[[Any], Owners]) -> Any:
    """Apply a call that only moves elements to the owners of its first argument."""
    first, *rest = call.args
    tensors = map_aggregate(first, lambda x: torch.from_numpy(np.array(owners_of(x))))
    if any(isinstance(x, torch.dtype) for x in (*rest, *call.kwargs.values())):
        return np.array(SEVERAL, np.int32)
    result = call.function(tensors, *rest, **call.kwargs)
    return as_array(result) if isinstance(result, Tensor) else tuple(map(as_array, result))


def _of_product(left: Owners, right: Owners) -> Owners:
    """Return the owners of a matrix product."""
    rows, columns = pooled(left, [-1]), pooled(right, [-2 if right.ndim > 1 else -1])
    if right.ndim == 1:
        return joined(rows, columns)[..., 0]
    return joined(rows, columns)[..., 0, :] if left.ndim == 1 else joined(rows, columns)
