"""Run a PyTensor graph with NumPy, without compiling it.

Compiling costs seconds for each function, through C or Numba. Over a batch of draws, whole-array
NumPy calls are nearly as fast, start at once, and behave alike under PyTensor 2 and 3.
"""

import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from scipy import special

from bayesboot._arrays import Array

_PERFORMING = threading.RLock()  # an operation with an inner graph keeps its state on itself


@contextmanager
def uncompiled() -> Iterator[None]:
    """Keep PyTensor from starting a compiler for the constants that it folds."""
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        yield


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
class _Elementwise:
    function: Callable[..., Any]
    dtypes: tuple[str | None, ...]  # to convert operands to: NumPy's log of an int8 is a float16

    def __call__(self, *operands: Any) -> list[Any]:
        pairs = zip(operands, self.dtypes, strict=True)
        return [self.function(*(a if t is None else np.asarray(a).astype(t) for a, t in pairs))]


def _shuffle(axes: tuple[int, ...], pattern: tuple[Any, ...], x: Array) -> list[Array]:
    x = np.asarray(x)
    return [x.transpose(axes).reshape([1 if i == "x" else x.shape[i] for i in pattern])]


def _reduce(function: Callable[..., Any], axis: Any, x: Array) -> list[Array]:
    return [function(x, axis=axis)]


def _solve_triangular(op: Any, matrix: Array, right: Array) -> list[Array]:
    """By substitution across the batch, which would otherwise be a call for each row of data."""
    size = matrix.shape[-1]
    right = right[..., None] if op.b_ndim == 1 else right
    found = np.zeros(np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2]) + right.shape[-2:])
    for i in range(size) if op.lower else reversed(range(size)):
        done = slice(i) if op.lower else slice(i + 1, size)
        rest = right[..., i, :] - (matrix[..., i, done, None] * found[..., done, :]).sum(-2)
        found[..., i, :] = rest if op.unit_diagonal else rest / matrix[..., i, i, None]
    return [found[..., 0] if op.b_ndim == 1 else found]


def has_fast_batch(op: Any) -> bool:
    """Whether a `Blockwise` runs without a loop in Python."""
    core = op.core_op
    spec = op.gufunc_spec or getattr(core, "gufunc_spec", None)
    return bool(spec) or type(core).__name__ == "SolveTriangular"


class Performed:
    """Any other operation, through its own Python implementation."""

    def __init__(self, op: Any, inputs: list[Any], outputs: list[Any]) -> None:
        # A node of its own, since pickling the original would recurse through the whole graph.
        self.types = op, inputs, outputs
        self.node = Apply(op, [t() for t in inputs], [t() for t in outputs])
        self.prepared = False

    @classmethod
    def of(cls, node: Any) -> "Performed":
        """What a node does."""
        return cls(node.op, [v.type for v in node.inputs], [v.type for v in node.outputs])

    def __reduce__(self) -> tuple[Any, ...]:
        return Performed, self.types

    def __call__(self, *operands: Any) -> list[Any]:
        """The node's outputs."""
        node = self.node
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        arrays = [
            np.asarray(a, v.type.dtype) if hasattr(v.type, "broadcastable") else a
            for a, v in zip(operands, node.inputs, strict=True)
        ]
        with _PERFORMING:
            if not self.prepared:
                with uncompiled():
                    node.op.prepare_node(node, None, None, "py")
                self.prepared = True
            node.op.perform(node, arrays, storage)
        return [cell[0] for cell in storage]


def scalar_name(node: Any) -> str:
    """The kind of an elementwise operation, such as ``"Mul"``; empty for any other."""
    return type(node.op.scalar_op).__name__ if isinstance(node.op, Elemwise) else ""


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
            return _Elementwise(function, tuple(dtypes))
    if isinstance(op, DimShuffle):
        return partial(_shuffle, (*op.shuffle, *op.drop), tuple(op.new_order))
    if type(op).__name__ in _REDUCTIONS:
        return partial(_reduce, _REDUCTIONS[type(op).__name__], op.axis)
    if isinstance(op, Blockwise) and type(op.core_op).__name__ == "SolveTriangular":
        return partial(_solve_triangular, op.core_op)
    return Performed.of(node)


class _Step(NamedTuple):
    run: Callable[..., list[Any]]
    operands: tuple[int, ...]
    results: tuple[int, ...]
    factors: int  # how many leading operands make a derivative zero by being zero
    expiring: list[int]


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
