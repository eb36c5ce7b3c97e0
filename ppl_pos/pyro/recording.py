"""Recording the torch calls that depend on some inputs, to repeat them at other values.

A replay is many times faster than Pyro and needs no lock. torch's own tracers do not serve:
`jit.trace` and `make_fx` keep some values that reach Python as constants, in silence.
"""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode

from ppl_pos.errors import UnsupportedProgramError

_OF_SHAPE = {"shape", "size", "__len__", "numel", "nelement", "nbytes", "dim", "ndim", "ndimension"}
_OF_TYPE = {"is_floating_point", "is_complex", "is_contiguous", "element_size", "type"}


class LeftTorchError(Exception):
    """A value that depends on the inputs went where a recording cannot follow."""


@dataclass(eq=False)
class RecordedCall:
    """One call of a torch function. Among a later call's arguments, it stands for its result."""

    function: Callable
    args: Any = ()
    kwargs: Any = field(default_factory=dict)
    sources: frozenset[str] = frozenset()  # the inputs that it depends on


class Recording(TorchFunctionMode):
    """Records, while it is entered, the torch calls in its thread that depend on its inputs."""

    def __init__(self) -> None:
        super().__init__()
        self.inputs: dict[str, RecordedCall] = {}
        self.calls: list[RecordedCall] = []
        self._effects: list[RecordedCall] = []  # writes in place, and checks of shapes
        self._made: dict[
            int, tuple[RecordedCall, Tensor]
        ] = {}  # holding a tensor keeps its id its own
        self._owners: dict[object, RecordedCall] = {}  # the call that made each storage
        self._written: dict[object, frozenset[str]] = {}  # the sources of writes to each storage
        self._checked: set[RecordedCall] = set()

    def input(self, name: str, tensor: Tensor) -> Tensor:
        """Register a tensor as a named input, and return it."""
        storage = _storage(tensor)
        call = self.inputs[name] = self._owners[storage] = RecordedCall(
            id, sources=frozenset([name])
        )
        self._made[id(tensor)] = call, tensor
        self._checked.add(call)
        return tensor

    def sources(self, value: object) -> frozenset[str]:
        """Return the names of the inputs that a value depends on."""
        if not isinstance(value, Tensor) or (call := self.maker(value)) is None:
            return frozenset()
        return call.sources | self._written.get(_storage(value), frozenset())

    def is_used(self, name: str) -> bool:
        return any(name in call.sources for call in self.calls)

    def is_written(self, name: str) -> bool:
        """Tell whether something that depends on this input is written in place."""
        return any(name in sources for sources in self._written.values())

    def replay(
        self, outputs: Sequence[Tensor | RecordedCall], names: Collection[str]
    ) -> Callable[[Mapping[str, Tensor]], list[Tensor]]:
        """Return the outputs as a function of the named inputs, which it may write to."""
        results = [
            x if isinstance(x, RecordedCall) else self.maker(x) or x.detach().clone()
            for x in outputs
        ]
        effects = [call for call in self._effects if call.sources.issubset(names)]
        needed = set(leaves_of((results, effects), RecordedCall))
        for call in reversed(self.calls):
            if call in needed:
                needed.update(leaves_of((call.args, call.kwargs), RecordedCall))
        calls, inputs = [call for call in self.calls if call in needed], self.inputs

        def replay(given: Mapping[str, Tensor]) -> list[Tensor]:
            values = {inputs[name]: given[name] for name in names}

            def load(argument: Any) -> Any:
                return values[argument] if type(argument) is RecordedCall else argument

            for call in calls:
                kwargs = call.kwargs and map_aggregate(call.kwargs, load)
                values[call] = call.function(*map_aggregate(call.args, load), **kwargs)
            return list(map(load, results))

        return replay

    def __torch_function__(
        self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        tensors = leaves_of((args, kwargs), Tensor)
        if not any(map(self.sources, tensors)):
            return function(*args, **kwargs)
        if name == "__repr__" or (name == "__format__" and not args[1]):
            return f"<sampled {args[0].dtype}>"
        if name == "__deepcopy__":  # its memo would not do for a second call
            return self._record(Tensor.clone, args[:1], {})
        is_attribute = name == "__get__"
        if (function.__self__.__name__ if is_attribute else name) in _OF_SHAPE:
            self._check_shape(tensors[0])
            return function(*args, **kwargs)
        return self._record(function, args, kwargs, is_attribute or name in _OF_TYPE)

    def _record(self, function: Callable, args: tuple, kwargs: dict, of_type: bool = False) -> Any:
        """Make a call and record it.

        of_type: whether a result other than a tensor is the same for all values.
        """
        tensors = leaves_of((args, kwargs), Tensor)
        sources = frozenset().union(*map(self.sources, tensors))
        # A constant is copied, since the program may go on to change it.
        constants = {_storage(t): _whole(t).clone() for t in tensors if not self.maker(t)}
        versions = list(map(_version, tensors))
        result = function(*args, **kwargs)
        written = [t for t, old in zip(tensors, versions, strict=True) if _version(t) != old]
        for storage in map(_storage, written):
            if storage in constants:  # each replay writes to a copy of its own
                self._owners[storage] = self._add(torch.clone, constants[storage])
            if storage not in self._owners:
                raise LeftTorchError
            self._written[storage] = self._written.get(storage, sources) | sources

        parts = result if isinstance(result, tuple | list) else [result]
        if not written and not all(isinstance(part, Tensor) for part in parts):
            if of_type or result is NotImplemented or isinstance(result, torch.dtype):
                return result
            raise LeftTorchError

        def recorded(x: Any) -> Any:
            if not isinstance(x, Tensor):
                return x
            return self.maker(x) or _view(constants[_storage(x)], *_layout(x))

        call = RecordedCall(
            function, map_aggregate(args, recorded), map_aggregate(kwargs, recorded), sources
        )
        self.calls.append(call)
        if written:
            self._effects.append(call)
        if parts is result:
            self._effects.append(self._add(_require, self._add(len, call), len(parts)))
        for index, part in enumerate(parts):
            if isinstance(part, Tensor) and all(part is not tensor for tensor in tensors):
                maker = self._add(operator.getitem, call, index) if parts is result else call
                self._made[id(part)] = maker, part
                if _storage(part) not in map(_storage, tensors):
                    self._owners[_storage(part)] = maker
        return result

    def _add(self, function: Callable, *args: Any) -> RecordedCall:
        sources = frozenset().union(*(call.sources for call in leaves_of(args, RecordedCall)))
        self.calls.append(RecordedCall(function, args, sources=sources))
        return self.calls[-1]

    def maker(self, tensor: Tensor) -> RecordedCall | None:
        """Return the call that made a tensor, or None for a constant.

        A view that was made unseen, as by `as_subclass`, is recorded now.
        """
        if id(tensor) not in self._made and (owner := self._owners.get(_storage(tensor))):
            self._made[id(tensor)] = self._add(_view, owner, *_layout(tensor)), tensor
        return self._made[id(tensor)][0] if id(tensor) in self._made else None

    def _check_shape(self, tensor: Tensor) -> None:
        """Make each replay check a shape that Python has read: behind a mask, it can change."""
        if (call := self.maker(tensor)) and call not in self._checked:
            self._checked.add(call)
            shape = self._add(Tensor.size, call)
            self._effects.append(self._add(_require, shape, tuple(tensor.shape)))


def _require(found: object, recorded: object) -> None:
    if found != recorded:
        raise UnsupportedProgramError(
            "the program uses the size of a tensor, and that size depends on a sampled value: "
            "use torch.where in place of a mask or nonzero"
        )


def leaves_of(arguments: Any, kind: type) -> list[Any]:
    """Return the objects of one type in nested arguments."""
    leaves: list[Any] = []
    map_aggregate(arguments, leaves.append)
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


def _version(tensor: Tensor) -> int:
    """Return how often a tensor has been written in place."""
    return 0 if tensor.is_inference() else tensor._version


def _storage(tensor: Tensor) -> object:
    return id(tensor) if tensor.layout != torch.strided else tensor.untyped_storage()


def _whole(tensor: Tensor) -> Tensor:
    """Return all of the storage that a tensor is a view of."""
    if tensor.layout != torch.strided:
        return tensor.detach()
    return tensor.detach().new_empty(0).set_(tensor.untyped_storage())


def _layout(tensor: Tensor) -> tuple:
    strided = tensor.layout == torch.strided
    return (tuple(tensor.shape), tensor.stride(), tensor.storage_offset()) if strided else ()


def _view(owner: Tensor, *layout: Any) -> Tensor:
    if not layout:
        return owner
    shape, stride, offset = layout
    return owner.as_strided(shape, stride, owner.storage_offset() + offset)
