"""A JAX computation as a `DependenceGraph`: how each primitive passes owners on."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.dependence import (
    NOBODY,
    SEVERAL,
    DependenceGraph,
    Node,
    Owners,
    Summand,
    compact,
    in_order,
    joined,
    pooled,
)
from ppl_pos.runtime.bridge import eagerly

_CALLS = {
    "jit",
    "pjit",
    "closed_call",
    "checkpoint",
    "remat2",
    "custom_jvp_call",
    "custom_vjp_call",
}
_ELEMENTWISE = set(
    """
    abs acos acosh add and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    convert_element_type copy copy_p cos cosh device_put digamma div eq erf erf_inv erfc exp exp2
    expm1 floor ge gt igamma igammac integer_pow is_finite le lgamma log log1p logistic lt max min
    mul ne neg nextafter not or polygamma pow regularized_incomplete_beta rem round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient
    sub tan tanh xor
    """.split()  # noqa: SIM905
)
_MOVING = {
    "concatenate",
    "pad",
    "reshape",
    "rev",
    "slice",
    "split",
    "squeeze",
    "stack",
    "tile",
    "transpose",
}
_KEEPING_SUMS = {"reduce_sum", "reshape", "squeeze", "transpose"}
_ARITHMETIC = {"add", "sub", "neg", "mul", "div", "reduce_sum"}
_MUTABLE = "mutable"  # the operation of a node that reads or writes a `jax.new_ref`


class JaxGraph(DependenceGraph):
    """The dependence graph of a JAX function, built from its jaxpr."""

    def __init__(self, run: Callable[[dict], Sequence[Any]], shapes: Mapping[str, Any]) -> None:
        """run: from latent sites of these shapes, the values that `node` will be asked about."""
        self._watched: list[Any] = []

        def traced(*values: jax.Array) -> list[jax.Array]:
            watched = run(dict(zip(shapes, values, strict=True)))
            self._watched += [value for value in watched if isinstance(value, jax.core.Tracer)]
            return self._watched

        super().__init__(
            {name: Node("", (), x.shape, frozenset([name]), x) for name, x in shapes.items()}
        )
        outputs = _inline(jax.make_jaxpr(traced)(*shapes.values()), [*self.inputs.values()], set())
        self._nodes = dict(zip(map(id, self._watched), outputs, strict=True))

    def node(self, value: object) -> Node | None:
        return self._nodes.get(id(value))

    def function(self, nodes: Sequence[Node]) -> Callable[[Mapping[str, Any]], list[Any]]:
        if _reads_memory(order := in_order(nodes)):
            raise UnsupportedProgramError(
                "a measure or a collapsed site takes a value from a jax.new_ref, whose writes "
                "cannot be followed: compute it with array.at[index].set(value)"
            )

        def compute(sites: Mapping[str, Any]) -> list[Any]:
            values = {node: sites[name] for name, node in self.inputs.items() if name in sites}
            for node in (node for node in order if node not in values):
                inputs = [values[operand] for operand in node.inputs]
                values[node] = _bind(node, *inputs) if node.operation else node.handle
            return [values[node] for node in nodes]

        return compute

    def value(self, value: object, entries: int | Mapping[str, Any] = 0) -> NDArray:
        if (node := value if isinstance(value, Node) else self.node(value)) is None:
            return np.asarray(value)
        given = entries if isinstance(entries, Mapping) else dict.fromkeys(node.sources, entries)
        sites = {n: np.full(self.inputs[n].shape, given[n], np.int32) for n in node.sources}
        with eagerly():
            return np.asarray(self.function([node])(sites)[0])

    def summands(self, node: Node, site: str, idle: bool = False) -> list[Summand] | None:
        return None if _reads_memory(in_order([node])) else super().summands(node, site, idle)

    def is_indexing(self, node: Node, site: str) -> bool:
        is_gather = node.operation == "gather"
        return is_gather and node.inputs[0] is self.inputs[site] and not node.inputs[1].sources

    def short_axis(self, value: object, site: str, entry: int | None) -> int | None:
        """Return the length of any axis that an index runs past while all of the site is `entry`.

        Without an entry, look at the known indices into arrays that depend on the site.
        """
        sources = set() if entry is None else {site}
        for node in in_order([self._nodes[id(value)]], lambda node: site in node.sources):
            if node.operation == "gather" and node.inputs[1].sources == sources:
                if site not in node.sources or _reads_memory(in_order([node.inputs[1]])):
                    continue
                options, index = node.handle[0].params, self.value(node.inputs[1], entry or 0)
                if options["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
                    for column, axis in enumerate(options["dimension_numbers"].start_index_map):
                        if np.any(index[..., column] >= node.inputs[0].shape[axis]):
                            return node.inputs[0].shape[axis]
        return None

    def _pass_on(self, node: Node, inputs: list[Owners], site: str) -> Owners:
        name, options = node.handle[0].primitive.name, node.handle[0].params
        if name in _ELEMENTWISE:
            return joined(*inputs)
        if name == "broadcast_in_dim":
            added = set(range(len(node.shape))) - set(options["broadcast_dimensions"])
            return np.expand_dims(inputs[0], tuple(added))
        if name in _MOVING:
            with eagerly():
                return np.asarray(_bind(node, *inputs))
        if name.startswith(("reduce_", "argm")) and "axes" in options:
            return pooled(inputs[0], options["axes"]).squeeze(tuple(options["axes"]))
        if name.startswith("cum"):
            return pooled(inputs[0], [options["axis"]])
        if name == "dot_general":
            return _of_product(inputs[0], inputs[1], *options["dimension_numbers"])
        if name == "triangular_solve":
            solved = -2 if options["left_side"] else -1
            return joined(pooled(inputs[0], [-2, -1]), pooled(inputs[1], [solved]))
        if name == "gather":
            return self._of_gather(node, *inputs)
        if name == "dynamic_slice":
            if any(map(self._varies, node.inputs[1:])):
                return joined(pooled(inputs[0], range(inputs[0].ndim)), *inputs[1:])
            starts = [self.value(start, self._fixed) for start in node.inputs[1:]]
            with eagerly():
                return np.asarray(_bind(node, inputs[0], *starts))
        return np.array(SEVERAL, np.int32)

    def _of_gather(self, node: Node, operand: Owners, indices: Owners) -> Owners:
        """Return the owners of a gather. An index that varies can pick anything along its axis."""
        numbers, index = node.handle[0].params["dimension_numbers"], node.inputs[1]
        of_index = np.expand_dims(pooled(indices, [-1])[..., 0], numbers.offset_dims)
        if (compact(operand) == NOBODY).all():
            return of_index
        if self._varies(index):
            operand = np.broadcast_to(pooled(operand, numbers.start_index_map), operand.shape)
            places = np.zeros(index.shape, np.int32)
        else:
            places = self.value(index, self._fixed)
        with eagerly():
            return joined(of_index, np.asarray(_bind(node, operand, places, fill_value=NOBODY)))


def _inline(closed: Any, arguments: list[Node], written: set[str]) -> list[Node]:
    """Return the outputs of a jaxpr, with the functions that it calls written out.

    written: the latent sites that may have reached some mutable array so far. It is added to.
    """
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
    nodes = dict(zip(jaxpr.invars, arguments, strict=True))
    nodes |= dict(zip(jaxpr.constvars, map(_constant, constants), strict=True))

    def node_of(variable: Any) -> Node:
        return _constant(variable.val) if hasattr(variable, "val") else nodes[variable]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, tuple(map(node_of, equation.invars))
        if name in _CALLS:
            called = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            outputs = _inline(called, list(inputs), written)
            nodes |= dict(zip(equation.outvars, outputs, strict=True))
            continue
        sources = frozenset[str]().union(*(operand.sources for operand in inputs))
        operation = _operation(equation)
        if any(isinstance(variable.aval, jax.ref.AbstractRef) for variable in equation.invars):
            written |= sources
            operation, sources = _MUTABLE, frozenset(written)
        for place, variable in enumerate(equation.outvars):
            shape = getattr(variable.aval, "shape", ())
            nodes[variable] = Node(operation, inputs, shape, sources, (equation, place))
    return list(map(node_of, jaxpr.outvars))


def _reads_memory(nodes: Sequence[Node]) -> bool:
    return any(node.operation == _MUTABLE for node in nodes)


def _operation(equation: Any) -> str:
    """Name the primitive, or the linear operation that it is. Integers may round or wrap round."""
    name = equation.primitive.name
    if name in _ARITHMETIC:
        dtype = equation.outvars[0].aval.dtype
        is_wide = jnp.issubdtype(dtype, np.signedinteger) and dtype.itemsize >= 4
        if not (jnp.issubdtype(dtype, np.floating) or (is_wide and name != "div")):
            return f"integer {name}"
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], np.floating):
        return "sum"
    return "sum" if name in _KEEPING_SUMS else "add" if name == "broadcast_in_dim" else name


def _constant(value: Any) -> Node:
    return Node("", (), np.shape(value), frozenset(), value)


def _bind(node: Node, *inputs: Any, **options: Any) -> Any:
    """Apply a node's primitive to these inputs."""
    equation, place = node.handle
    result = equation.primitive.bind(*inputs, **equation.params | options)
    return result[place] if equation.primitive.multiple_results else result


def _of_product(left: Owners, right: Owners, summed: tuple, batched: tuple) -> Owners:
    """Return the owners of a `dot_general`.

    The result's axes are those of the batch, then the left's others, then the right's others.
    """
    sides = []
    for owners, own_summed, batch in zip((left, right), summed, batched, strict=True):
        free = [axis for axis in range(owners.ndim) if axis not in (*own_summed, *batch)]
        arranged = pooled(owners, own_summed).transpose([*batch, *free, *own_summed])
        sides.append(arranged.reshape(arranged.shape[: len(batch) + len(free)]))
    first, second, batch_axes = *sides, len(batched[0])
    second_axes = range(first.ndim, first.ndim + second.ndim - batch_axes)
    return joined(
        np.expand_dims(first, tuple(second_axes)),
        np.expand_dims(second, tuple(range(batch_axes, first.ndim))),
    )
