"""Proving, from a traced computation, which entry of a latent site each number depends on.

Every element of every array gets an *owner*: the one entry that it depends on, NOBODY or SEVERAL.
Each library says how its operations pass owners on. An operation without a rule gives SEVERAL, so
a gap in the rules costs speed and never exactness.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

NOBODY, SEVERAL = -1, -2

Owners: TypeAlias = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Node:
    """One array of a computation."""

    operation: str  # the linear ones are "sum", "mean", "neg", "add", "sub", "mul" and "div"
    inputs: tuple["Node", ...]
    shape: tuple[int, ...]
    sources: frozenset[str]  # the latent sites that it depends on
    handle: Any  # what its library needs to compute it


class Summand(NamedTuple):
    """One part of a sum: weight * prod(scalar ** power) * sum(node).

    No element of the node has several owners.
    """

    node: Node
    owners: Owners
    weight: float
    scalars: tuple[tuple[Node, int], ...]


class DependenceGraph(ABC):
    """The computation of a program, as a function of its latent sites."""

    _owning: Mapping[str, NDArray] = {}  # for some sites, which of their entries can be owners
    _fixed: Mapping[str, int] = {}  # the sites whose entries all have one known value

    def __init__(self, inputs: Mapping[str, Node]) -> None:
        self.inputs = inputs
        self._owners: dict[tuple[Node, str], Any] = {}

    @abstractmethod
    def node(self, value: object) -> Node | None:
        """Return the node of a value in the trace, or None if no latent site can affect it."""

    @abstractmethod
    def function(self, nodes: Sequence[Node]) -> Callable[[Mapping[str, Any]], list[Any]]:
        """Return a function from latent sites to these nodes' values, as the library's arrays."""

    @abstractmethod
    def value(self, value: object, entries: int | Mapping[str, Any] = 0) -> NDArray:
        """Evaluate a value or a node, with its discrete sites set to these entries.

        entries: one number for all of them, or for each site a number or an array.
        """

    @abstractmethod
    def _pass_on(self, node: Node, inputs: list[Any], site: str) -> Any:
        """Return a node's owners, given its inputs'. They need only broadcast to its shape."""

    def is_indexing(self, node: Node, site: str) -> bool:
        """Tell whether a node is known to be nothing but the site, indexed by a fixed array."""
        return False

    def restricted(self, owning: Mapping[str, NDArray]) -> Self:
        """Return the graph in which, of each of these sites, only the marked entries count."""
        return self._with(_owning=owning)

    def given(self, site: str, entry: int) -> Self:
        """Return the graph in which all of a site has this value, so that it is a fixed index."""
        return self._with(_fixed={site: entry})

    def _with(self, **attributes: Any) -> Self:
        vars(graph := copy(self)).update(attributes, _owners={})
        return graph

    def _varies(self, node: Node) -> bool:
        return not node.sources <= self._fixed.keys()

    def forget_owners(self) -> None:
        """Empty the cache of owners, which can be as large as the text."""
        self._owners.clear()

    def sources(self, value: object) -> frozenset[str]:
        """Return the names of the latent sites that a value depends on."""
        return node.sources if (node := self.node(value)) else frozenset()

    def owners(self, node: Node, site: str) -> Owners:
        """Return the entry of the site that each element of the node depends on."""
        for current in in_order(
            [node], lambda current: (current, site) not in self._owners and site in current.sources
        ):
            if current is self.inputs[site]:
                found = np.arange(math.prod(current.shape), dtype=np.int32).reshape(current.shape)
                if site in self._owning:
                    found[~np.broadcast_to(self._owning[site], current.shape)] = NOBODY
            else:
                found = self._pass_on(
                    current, [self._found(each, site) for each in current.inputs], site
                )
            self._owners[current, site] = found
        return self._found(node, site)

    def summands(self, node: Node, site: str, idle: bool = False) -> list[Summand] | None:
        """Split a node's sum into summands, or return None if that cannot be done.

        idle: whether to list those too that do not depend on the site.
        """
        result, waiting = [], [(node, 1.0, tuple[tuple[Node, int], ...]())]
        while waiting:
            node, weight, scalars = waiting.pop()
            owners, size, operation = self.owners(node, site), math.prod(node.shape), node.operation
            varying = [
                operand
                for operand in node.inputs
                if (compact(self.owners(operand, site)) != NOBODY).any()
            ]
            fixed = [
                operand
                for operand in node.inputs
                if operand not in varying and math.prod(operand.shape) == 1
            ]
            if not (compact(owners) == SEVERAL).any():
                is_listed = idle or (owners != NOBODY).any()
                result += [Summand(node, owners, weight, scalars)] * bool(is_listed)
            elif operation in ("sum", "mean", "neg", "add", "sub"):
                for place, operand in enumerate(node.inputs):
                    copies = 1 if operation == "sum" else size / max(math.prod(operand.shape), 1)
                    sign = -1 if (operation, place) in (("neg", 0), ("sub", 1)) else 1
                    waiting.append((operand, weight * sign * copies, scalars))
            elif fixed and (
                operation == "mul" or (operation == "div" and fixed == [node.inputs[1]])
            ):
                power = 1 if operation == "mul" else -1
                waiting += [(operand, weight, (*scalars, (fixed[0], power))) for operand in varying]
            else:
                return None
        return result

    def _found(self, node: Node, site: str) -> Any:
        found = self._owners.get((node, site), np.int32(NOBODY))
        return found if isinstance(found, tuple) else np.broadcast_to(found, node.shape)


def in_order(nodes: Iterable[Node], wanted: Callable[[Node], bool] = lambda _: True) -> list[Node]:
    """List the nodes and all that they are computed from, each after its inputs."""
    result: dict[Node, None] = {}
    waiting = [(node, False) for node in nodes]
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            result[node] = None
        elif node not in result and wanted(node):
            waiting += [(node, True), *((operand, False) for operand in node.inputs)]
    return list(result)


def compact(owners: Owners) -> Owners:
    """Return the owners with length 1 on each axis along which they were broadcast."""
    return owners[tuple(slice(None) if step else slice(1) for step in owners.strides)]


def joined(*arrays: Owners) -> Owners:
    """Return the owners of an elementwise operation, given those of its operands."""
    result = np.array(NOBODY, np.int32)
    for owners in map(compact, map(np.asarray, arrays)):
        if result.size == 1 and result.ndim <= owners.ndim and result.item() == NOBODY:
            result = owners
            continue
        agreed = np.where((owners == NOBODY) | (owners == result), result, np.int32(SEVERAL))
        result = np.where(result == NOBODY, owners, agreed)
    return result


def pooled(owners: Owners, axes: Iterable[int]) -> Owners:
    """Return the owners of an operation that mixes elements along some axes, which get length 1."""
    owners, axes = compact(owners), tuple(axes)
    highest = owners.max(axes, keepdims=True, initial=NOBODY)
    agree = ((owners == highest) | (owners == NOBODY)).all(axes, keepdims=True)
    return np.where(agree, highest, np.int32(SEVERAL))


def table_column(
    summands: Sequence[Summand], graph: DependenceGraph, segment_sum: Callable[[Any, Owners], Any]
) -> Callable[[Mapping[str, Any]], Any]:
    """Return a function from the latent sites to what each owner adds to the summands' total.

    segment_sum: adds up some values by their owners, and leaves out those of NOBODY.
    """
    nodes = [[summand.node, *(node for node, _ in summand.scalars)] for summand in summands]
    compute = graph.function([node for group in nodes for node in group])

    def column(sites: Mapping[str, Any]) -> Any:
        values, total = iter(compute(sites)), 0.0
        for _, owners, weight, scalars in summands:
            sums, factor = segment_sum(next(values), owners), weight
            for _, power in scalars:
                factor = factor * (1.0 * next(values)) ** power
            total = total + (factor * sums).ravel()
        return total

    return column
