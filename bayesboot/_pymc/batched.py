"""Functions of a model's coordinates and their derivatives, over batches of points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MethodNotDefined
from pytensor.scan.op import Scan

from bayesboot._arrays import Array
from bayesboot._pymc.lifting import lift
from bayesboot._pymc.program import Program

_SLAB = 2**16  # elements in one intermediate array, so that it stays in the cache

#: What PyTensor raises for an operation without a derivative.
NO_DERIVATIVE = (NotImplementedError, NullTypeGradError, MethodNotDefined, AttributeError)


def gradient(cost: Any, inputs: Sequence[Any]) -> list[Any]:
    """The gradient of a scalar, with zeros for the inputs that it does not depend on."""
    return list(pt.grad(cost, list(inputs), disconnected_inputs="ignore"))


def _inner(left: Sequence[Any], right: Sequence[Any]) -> Any:
    return sum(((a * b).sum() for a, b in zip(left, right, strict=True)), pt.constant(0.0))


def _lifted(variable: Any, lead: tuple[int | None, int | None]) -> Any:
    return pt.tensor(dtype=variable.dtype, shape=(*lead, *variable.type.shape))


def _split(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    parts = np.split(flat, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1], -1)
    return [part.reshape(*flat.shape[:2], *s) for part, s in zip(parts, shapes, strict=True)]


class Batched:
    """Outputs, flattened and joined, at points that are rows of all the inputs joined.

    Parameters
    ----------
    inputs, outputs : list of TensorVariable
        The inputs have static shapes.
    width : int
        The size of the largest intermediate value at one point, roughly.
    derivatives : int, optional
        As for `Program`.
    tangents : list of TensorVariable
        Further inputs, which take several values at each point.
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
        lifted = {v: _lifted(v, (None, 1)) for v in inputs}
        lifted |= {v: _lifted(v, (1, None)) for v in tangents}
        graphs = lift(outputs, lifted)
        self.program = Program(list(lifted.values()), graphs, derivatives)

    def __call__(self, points: Array) -> Array:
        """From (B, p) to (B, m)."""
        return self.along(points, np.zeros((1, 0)))[:, 0]

    def along(self, points: Array, directions: Array) -> Array:
        """From (B, p) and the tangents' values (d, q) to (B, d, m)."""
        across = int(np.clip(_SLAB // self.width, 1, len(directions)))
        down = max(_SLAB // (self.width * across), 1)
        slabs = [
            [
                self._slab(points[b : b + down], directions[d : d + across])
                for d in range(0, len(directions), across)
            ]
            for b in range(0, len(points), down)
        ]
        return np.concatenate([np.concatenate(row, axis=1) for row in slabs])

    def _slab(self, points: Array, directions: Array) -> Array:
        arrays = _split(points[:, None], self.shapes)
        if self.tangent_shapes:
            arrays += _split(directions[None], self.tangent_shapes)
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

    They are differences where an operation lacks the derivative, or loops. Outputs that are a
    gradient are `symmetric`, which saves a pass.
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
        steps = 1e-5 * np.where(np.abs(points) > 1e-12, np.abs(points), 1e-3)
        columns = []
        for j in range(self.size):
            move = steps * (np.arange(points.shape[1]) == j)
            change = self.function(points + move) - self.function(points - move)
            columns.append(change / (2 * steps[:, j, None]))
        return np.stack(columns, axis=1)
