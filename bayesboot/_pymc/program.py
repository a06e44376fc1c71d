"""Run a PyTensor graph with NumPy, without compiling it.

Compiling costs seconds for each function, through C or Numba. Over a batch of draws, whole-array
NumPy calls are nearly as fast, start at once, and behave alike under PyTensor 2 and 3.
"""

import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial, reduce
from importlib import import_module
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape
from scipy import special

from bayesboot._arrays import Array

# PyTensor's settings are the whole process's, and an operation with an inner graph keeps its state
# on itself, so one thread at a time builds or performs.
_PYTENSOR = threading.RLock()
_SLAB = 2**16  # elements in one intermediate array, so that it stays in the cache
_STEP = 1e-5  # relative, of a central difference: about the cube root of the rounding error
_NEAR_ZERO, _UNIT_AT_ZERO = 1e-12, 1e-3  # a value this small is stepped as one of that size

#: What PyTensor raises for an operation without a derivative.
NO_DERIVATIVE = (NotImplementedError, NullTypeGradError, MethodNotDefined, AttributeError)


@contextmanager
def uncompiled() -> Iterator[None]:
    """Keep PyTensor from starting a compiler for the constants that it folds."""
    with _PYTENSOR, pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        yield


@cache
def internal(module: str, name: str) -> Any:
    """A private function of PyMC or PyTensor that has no public equivalent."""
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError) as problem:
        package = module.partition(".")[0]
        raise ImportError(
            f"bayesboot needs {module}.{name}, which {package} {import_module(package).__version__}"
            f" does not have. Upgrade bayesboot, or install an earlier {package}."
        ) from problem


def _chain(join: Callable[[Any, Any], Any], *operands: Any) -> Any:
    return reduce(join, sorted(operands, key=np.size))


def _second(like: Array, value: Array) -> Array:
    return np.broadcast_to(value, np.broadcast_shapes(np.shape(like), np.shape(value)))


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


# Scalar operations that name no NumPy function, or one that takes only two operands.
_SCALAR: dict[str, Callable[..., Any]] = {
    "Add": partial(_chain, operator.add),
    "Mul": partial(_chain, operator.mul),
    "AND": partial(_chain, operator.and_),
    "OR": partial(_chain, operator.or_),
    "Second": _second,
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Clip": np.clip,
    "Switch": np.where,
    "Softplus": partial(np.logaddexp, 0.0),
    "Log1mexp": _log1mexp,
    "TriGamma": partial(special.polygamma, 1),
    "PolyGamma": special.polygamma,
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {"Sum": np.sum, "All": np.all, "Any": np.any}


@dataclass(frozen=True)
class _NumPyCall:
    function: Callable[..., Any]
    dtypes: tuple[str | None, ...]  # to convert operands to: NumPy's log of an int8 is a float16

    def __call__(self, *operands: Any) -> list[Any]:
        pairs = zip(operands, self.dtypes, strict=True)
        return [self.function(*(a if t is None else np.asarray(a).astype(t) for a, t in pairs))]


def _shuffle(axes: tuple[int, ...], pattern: tuple[Any, ...], x: Array) -> list[Array]:
    x = np.asarray(x)
    return [x.transpose(axes).reshape([1 if i == "x" else x.shape[i] for i in pattern])]


def _solve_triangular(op: Any, matrix: Array, right: Array) -> list[Array]:
    """Substitute across the whole batch, where PyTensor makes a call for each row of data."""
    size = matrix.shape[-1]
    right = right[..., None] if op.b_ndim == 1 else right
    found = np.zeros(np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2]) + right.shape[-2:])
    for i in range(size) if op.lower else reversed(range(size)):
        done = slice(i) if op.lower else slice(i + 1, size)
        rest = right[..., i, :] - (matrix[..., i, done, None] * found[..., done, :]).sum(-2)
        found[..., i, :] = rest if op.unit_diagonal else rest / matrix[..., i, i, None]
    return [found[..., 0] if op.b_ndim == 1 else found]


class _Fallback:
    """Any other operation, through its own Python implementation."""

    def __init__(self, op: Any, inputs: list[Any], outputs: list[Any]) -> None:
        # A node of its own, since pickling the original would recurse through the whole graph.
        self.types = op, inputs, outputs
        self.node = Apply(op, [t() for t in inputs], [t() for t in outputs])
        self.prepared = False

    @classmethod
    def of(cls, node: Any) -> "_Fallback":
        """The operation of a node."""
        return cls(node.op, [v.type for v in node.inputs], [v.type for v in node.outputs])

    def __reduce__(self) -> tuple[Any, ...]:
        return _Fallback, self.types

    def __call__(self, *operands: Any) -> list[Any]:
        """The node's outputs."""
        node = self.node
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        arrays = [
            np.asarray(a, v.type.dtype) if hasattr(v.type, "broadcastable") else a
            for a, v in zip(operands, node.inputs, strict=True)
        ]
        with _PYTENSOR:
            if not self.prepared:
                with uncompiled():
                    node.op.prepare_node(node, None, None, "py")
                self.prepared = True
            node.op.perform(node, arrays, storage)
        return [cell[0] for cell in storage]


def scalar_name(node: Any) -> str:
    """The kind of an elementwise operation, such as ``"Mul"``; empty for any other."""
    return type(node.op.scalar_op).__name__ if isinstance(node.op, Elemwise) else ""


def operations(graphs: Sequence[Any], *names: str) -> list[Any]:
    """The elementwise nodes of some graphs that have one of these `scalar_name`s."""
    return [v.owner for v in ancestors(graphs) if v.owner and scalar_name(v.owner) in names]


def _implementation(node: Any) -> Callable[..., list[Any]]:
    op, name = node.op, scalar_name(node)
    if name and len(node.outputs) == 1:
        function, spec = _SCALAR.get(name), getattr(op.scalar_op, "nfunc_spec", None)
        if function is None and spec and spec[1] == len(node.inputs):
            function = getattr(special if "." in spec[0] else np, spec[0].split(".")[-1], None)
        if function is not None:
            wanted = node.outputs[0].dtype.replace("float32", "float64")
            keep = wanted == "bool" and name != "Cast"
            dtypes = [None if keep or v.dtype == wanted else wanted for v in node.inputs]
            if name in ("Switch", "Second", "PolyGamma"):
                dtypes[0] = None
            return _NumPyCall(function, tuple(dtypes))
    if isinstance(op, DimShuffle):
        return partial(_shuffle, (*op.shuffle, *op.drop), tuple(op.new_order))
    if type(op).__name__ in _REDUCTIONS:
        return _NumPyCall(partial(_REDUCTIONS[type(op).__name__], axis=op.axis), (None,))
    if isinstance(op, Blockwise) and type(op.core_op).__name__ == "SolveTriangular":
        return partial(_solve_triangular, op.core_op)
    return _Fallback.of(node)


class _Step(NamedTuple):
    run: Callable[..., list[Any]]
    operands: tuple[int, ...]
    results: tuple[int, ...]
    factors: int  # how many leading operands make a derivative zero by being zero
    expiring: list[int]  # the values that this step is the last to use


class Program:
    """A graph as a flat list of steps, picklable and safe to share between threads.

    Shared variables keep the values that they had when it was built. The outputs from position
    `derivatives` on are derivatives, in which 0 × ∞ is 0: that is the limit at ``0**c``, in an
    overflowed logistic, and in the unused branch of a switch.
    """

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], derivatives: int | None = None
    ) -> None:
        self.derivatives = len(outputs) if derivatives is None else derivatives
        self.n_inputs = len(inputs)
        slots = {variable: i for i, variable in enumerate(inputs)}
        known: list[Any] = [None] * len(inputs)
        varying, steps = set(slots.values()), []
        seen: dict[Any, Any] = {}

        def slot(variable: Any) -> int:
            if variable not in slots:
                if not isinstance(variable, Constant | SharedVariable):
                    raise ValueError(f"The model needs a value for {variable}, and has none.")
                value = variable.data if isinstance(variable, Constant) else variable.get_value()
                small = isinstance(value, np.ndarray) and value.size == 1
                key = (value.dtype, value.shape, value.tobytes()) if small else variable
                slots[variable] = seen.setdefault(key, len(known))
                known.append(value)
            return slots[variable]

        plain = io_toposort(inputs, outputs[: self.derivatives])
        exact = set(plain)
        for node in [*plain, *(n for n in io_toposort(inputs, outputs) if n not in exact)]:
            operands = tuple(map(slot, node.inputs))
            if (node.op, operands) not in seen:
                results = tuple(range(len(known), len(known) + len(node.outputs)))
                seen[node.op, operands], run = results, _implementation(node)
                if varying.isdisjoint(operands):
                    with np.errstate(all="ignore"):
                        known += run(*(known[i] for i in operands))
                else:
                    factors = {"Mul": len(operands), "TrueDiv": 1}.get(scalar_name(node), 0)
                    steps.append(_Step(run, operands, results, factors * (node not in exact), []))
                    known += [None] * len(results)
                    varying.update(results)
            slots.update(zip(node.outputs, seen[node.op, operands], strict=True))
        self.outputs, self.steps = [slot(output) for output in outputs], steps
        last = {i: step for step in steps for i in step.operands}
        for i in last.keys() - self.outputs:
            last[i].expiring.append(i)
        self.known = [v if i in last or i in self.outputs else None for i, v in enumerate(known)]

    def __call__(self, *arrays: Array) -> list[Array]:
        """The outputs, for a value of each input."""
        with np.errstate(all="ignore"):
            results = self._run(arrays, guarded=False)
            if any(np.isnan(result).any() for result in results[self.derivatives :]):
                results = self._run(arrays, guarded=True)
        return results

    def _run(self, arrays: Sequence[Array], guarded: bool) -> list[Array]:
        values = [*arrays, *self.known[self.n_inputs :]]
        for step in self.steps:
            operands = [values[i] for i in step.operands]
            results = step.run(*operands)
            if guarded and step.factors and np.isnan(results[0]).any():
                zero = _chain(operator.or_, *(a == 0 for a in operands[: step.factors]))
                results = [np.where(zero, 0.0, results[0])]
            for i, result in zip(step.results, results, strict=True):
                values[i] = result
            for i in step.expiring:
                values[i] = None
        return [np.asarray(values[i]) for i in self.outputs]


def evaluate(outputs: Sequence[Any], given: dict[Any, Array] | None = None) -> list[Array]:
    """The values of some graphs, once."""
    given = given or {}
    return Program(list(given), outputs)(*given.values())


class _Looped(Op):
    """An operation that PyTensor cannot batch, applied to one point after another."""

    def __init__(self, node: Any, batched: list[bool]) -> None:
        self.core, self.batched = _Fallback.of(node), batched
        self.results = [(v.dtype, v.type.shape) for v in node.outputs]

    def make_node(self, *inputs: Any) -> Any:
        shapes = [v.type.shape for v, batched in zip(inputs, self.batched, strict=True) if batched]
        lead = [1 if all(shape[axis] == 1 for shape in shapes) else None for axis in (0, 1)]
        outputs = [pt.tensor(dtype=t, shape=(*lead, *shape)) for t, shape in self.results]
        return Apply(self, list(inputs), outputs)

    def perform(self, node: Any, inputs: Sequence[Any], storage: Any) -> None:
        pairs = list(zip(inputs, self.batched, strict=True))
        lead = np.broadcast_shapes(*(a.shape[:2] for a, batched in pairs if batched))
        found = [
            self.core(*(a[i % a.shape[0], j % a.shape[1]] if b else a for a, b in pairs))
            for i, j in np.ndindex(lead)
        ]
        for cell, parts in zip(storage, zip(*found, strict=True), strict=True):
            cell[0] = np.reshape(parts, lead + np.shape(parts[0]))


def _lift_node(node: Any, operands: list[Any]) -> Sequence[Any]:
    if isinstance(node.op, OpFromGraph):  # a batch would loop over an inner graph
        return lift(node.op.inner_outputs, dict(zip(node.op.inner_inputs, operands, strict=True)))
    if isinstance(node.op, Shape) and None not in node.inputs[0].type.shape:
        return [pt.constant(np.array(node.inputs[0].type.shape, "int64"))]
    pairs = zip(operands, node.inputs, strict=True)
    batched = [getattr(new, "ndim", 0) > getattr(old, "ndim", 0) for new, old in pairs]
    if not any(batched):
        return node.op.make_node(*operands).outputs
    if isinstance(node.op, Join):  # PyTensor's does not broadcast the leading axes
        sums = [v.sum(tuple(range(2, v.ndim)), keepdims=True) for v in compress(operands, batched)]
        zeros = reduce(operator.add, map(pt.zeros_like, sums))
        operands = [v + zeros.astype(v.dtype) if v.ndim else v for v in operands]
    try:
        made = internal("pytensor.graph.replace", "_vectorize_node")(node.op, node, *operands)
        results = getattr(made, "outputs", made)
    except NotImplementedError:
        return _Looped(node, batched).make_node(*operands).outputs
    # PyTensor's own loop is slower, and refuses to broadcast an axis that happens to have length 1.
    op = getattr(results[0].owner, "op", None)
    if isinstance(op, Blockwise) and op.core_op == node.op:
        vectorized = op.gufunc_spec or getattr(node.op, "gufunc_spec", None)
        if not vectorized and type(node.op).__name__ != "SolveTriangular":
            return _Looped(node, batched).make_node(*operands).outputs
    return results


def lift(graphs: Sequence[Any], lifted: dict[Any, Any]) -> list[Any]:
    """The graphs on inputs with leading axes for points and tangents. Results may lack them."""
    # PyTensor infers some shapes from all of a node's ancestors, which takes quadratic time. So
    # each node is built on stand-ins for its operands, and they are joined up at the end.
    made, behind = dict(lifted), {}
    for node in io_toposort(list(lifted), list(graphs)):
        operands = [made.get(v, v) for v in node.inputs]
        for old, new in zip(node.outputs, _lift_node(node, operands), strict=True):
            made[old] = new
            if new.owner and getattr(new, "dtype", "").startswith(("float", "bool")):
                made[old] = new.type()
                behind[made[old]] = new
    results = [made.get(graph, graph) for graph in graphs]
    for node in io_toposort([], [*behind.values(), *results]):
        if any(v in behind for v in node.inputs):
            node.inputs[:] = [behind.get(v, v) for v in node.inputs]
    return [behind.get(result, result) for result in results]


def gradient(cost: Any, inputs: Sequence[Any]) -> list[Any]:
    """The gradient of a scalar, with zeros for the inputs that it does not depend on."""
    return list(pt.grad(cost, list(inputs), disconnected_inputs="ignore"))


def _inner(left: Sequence[Any], right: Sequence[Any]) -> Any:
    return sum(((a * b).sum() for a, b in zip(left, right, strict=True)), pt.constant(0.0))


def split_inputs(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Cut the last axis into arrays of these shapes."""
    parts = np.split(flat, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1], -1)
    return [part.reshape(flat.shape[:-1] + s) for part, s in zip(parts, shapes, strict=True)]


class Batched:
    """A `Program` over a batch of points. A point is all the inputs, flattened and joined.

    Inputs have static shapes. `width` is roughly the size of the largest intermediate value at
    one point. `tangents` are further inputs, which take several values at each point.
    """

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        width: int,
        derivatives: int | None = None,
        tangents: Sequence[Any] = (),
    ) -> None:
        self.width, self.ndims = width, [output.ndim for output in outputs]
        self.shapes = [v.type.shape for v in inputs]
        self.tangent_shapes = [v.type.shape for v in tangents]
        lifted = {v: pt.tensor(dtype=v.dtype, shape=(None, 1, *v.type.shape)) for v in inputs}
        lifted |= {v: pt.tensor(dtype=v.dtype, shape=(1, None, *v.type.shape)) for v in tangents}
        graphs = lift(outputs, lifted)
        self.program = Program(list(lifted.values()), graphs, derivatives)

    def __call__(self, points: Array) -> Array:
        """From (B, p) to (B, m)."""
        return self.along(points, np.zeros((1, 0)))[:, 0]

    def along(self, points: Array, directions: Array) -> Array:
        """From (B, p) and the tangents' values (d, q) to (B, d, m)."""
        across = int(np.clip(_SLAB // self.width, 1, len(directions)))
        down = max(_SLAB // (self.width * across), 1)
        parts = np.split(directions, range(across, len(directions), across))
        blocks = np.split(points, range(down, len(points), down))
        return np.vstack([np.hstack([self._slab(block, d) for d in parts]) for block in blocks])

    def _slab(self, points: Array, directions: Array) -> Array:
        arrays = split_inputs(points[:, None], self.shapes)
        if self.tangent_shapes:
            arrays += split_inputs(directions[None], self.tangent_shapes)
        lead, flat = (len(points), len(directions)), []
        try:
            results = self.program(*arrays)
        except (np.linalg.LinAlgError, ArithmeticError, AssertionError, ValueError):
            # One point outside an operation's domain must not take the others with it.
            if not hasattr(self, "size"):
                raise
            if len(points) == 1:
                return np.full((*lead, self.size), np.nan)
            return np.concatenate([self._slab(point[None], directions) for point in points])
        for result, ndim in zip(results, self.ndims, strict=True):
            core = result.shape[result.ndim - ndim :]
            flat.append(np.broadcast_to(result, (*lead, *core)).reshape(*lead, -1))
        joined = np.concatenate(flat, axis=-1, dtype=float)
        self.size: int = joined.shape[-1]
        return joined


class Jacobian:
    """The derivatives of some outputs in the `inputs`; points also hold the `others`.

    Finite differences stand in where an operation has no derivative, or loops. If the outputs are
    a gradient, `symmetric` saves a pass.
    """

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        width: int,
        others: Sequence[Any] = (),
        *,
        symmetric: bool = False,
    ) -> None:
        tangents, every = [v.type() for v in inputs], [*inputs, *others]
        self.size = sum(np.prod(v.type.shape, dtype=int) for v in inputs)
        try:
            # PyTensor 2 gets a loop's derivative wrong, by a factor of 2, when it is pulled twice.
            if any(v.owner and isinstance(v.owner.op, Scan) for v in ancestors(outputs)):
                raise NotImplementedError
            if symmetric:
                pushed = gradient(_inner(outputs, tangents), inputs)
            else:
                # The pullback is linear in its seeds, so its own pullback pushes forward.
                seeds = [pt.zeros_like(output, dtype="float64") for output in outputs]
                pulled = gradient(_inner(outputs, seeds), inputs)
                pushed = gradient(_inner(pulled, tangents), seeds)
            self.function, self.exact = Batched(every, pushed, width, 0, tangents), True
        except NO_DERIVATIVE:
            self.function, self.exact = Batched(every, outputs, width), False

    def __call__(self, points: Array) -> Array:
        """From (B, p and the others) to (B, p, m)."""
        if self.exact:
            return self.function.along(points, np.eye(self.size))
        steps = _STEP * np.where(np.abs(points) > _NEAR_ZERO, np.abs(points), _UNIT_AT_ZERO)
        columns = []
        for j in range(self.size):
            move = steps * (np.arange(points.shape[1]) == j)
            change = self.function(points + move) - self.function(points - move)
            columns.append(change / (2 * steps[:, j, None]))
        return np.stack(columns, axis=1)
