"""A model's mean and derivatives on arrays: from an expression, or by calling a function."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import numpy as np

from bayesboot._arrays import Array
from bayesboot._formula.graph import (
    LEAVES,
    Expression,
    Graph,
    Term,
    kinked_inputs,
    linear_parameters,
    with_derivatives,
)

Call = Callable[[Sequence[float], Array], Array]  # of the parameters, and the columns (k, n)


@lru_cache(maxsize=128)
def _staged(expression: Expression, size: int) -> tuple[Expression, Expression]:
    """Split the value and derivatives into what depends on the data alone, and the rest."""
    jet = with_derivatives(expression, range(size))
    varies = [any(key < size for key in keys) for keys in jet.dependencies]
    used = {i for k, n in enumerate(jet.nodes) if varies[k] and n[0] not in LEAVES for i in n[1:]}
    features = [i for i in sorted({*used, *jet.outputs}) if jet.dependencies[i] and not varies[i]]
    graph = Graph()
    terms: dict[int, Term] = {i: graph.input(size + k) for k, i in enumerate(features)}
    for i, (name, *operands) in enumerate(jet.nodes):
        if name == "constant":
            terms[i] = graph.term(operands[0])
        elif varies[i] and name == "input":
            terms[i] = graph.input(operands[0])
        elif varies[i]:
            terms[i] = graph.apply(name, *(terms[k] for k in operands))
    before = Graph()
    inputs = {key: before.input(key - size) if key >= size else 0.0 for key in jet.inputs}
    hoisted = before.include(Expression(jet.nodes, tuple(features)), inputs)
    return before.finish(hoisted), graph.finish(terms[i] for i in jet.outputs)


class SymbolicCurve:
    """An elementwise expression of `size` parameters (inputs 0, 1, ...) and then columns."""

    def __init__(self, expression: Expression, size: int) -> None:
        self.expression, self.size = expression, size
        self._features, self.body = _staged(expression, size)
        self.kinked = tuple(j for j in range(size) if j in kinked_inputs(expression))

    @cached_property
    def linear(self) -> tuple[int, ...]:
        """Parameters that linear algebra can solve for, given the others."""
        found = linear_parameters(self.expression, range(self.size))
        return tuple(j for j in range(self.size) if j in found)

    @cached_property
    def angles(self) -> Expression | None:
        """The arguments of sines, cosines and tangents that parameters move, if there are any."""
        nodes, needs = self.expression.nodes, self.expression.dependencies
        found = [node[1] for node in nodes if node[0] in ("sin", "cos", "tan")]
        found = [i for i in found if any(key < self.size for key in needs[i])]
        return Expression(nodes, tuple(found)) if found else None

    @cached_property
    def body_value(self) -> Expression:
        """`body` without the derivatives."""
        graph, terms = self._rebuilt()
        return graph.finish(terms[:1])

    @cached_property
    def linear_only(self) -> "SymbolicCurve":
        """The same curve, with 0 for the derivatives that solving for `linear` does not need."""
        graph, (value, *slopes) = self._rebuilt()
        kept = [slope if j in self.linear else graph.term(0.0) for j, slope in enumerate(slopes)]
        curve = copy.copy(self)
        curve.body = graph.finish([value, *kept])
        return curve

    def _rebuilt(self) -> tuple[Graph, list[Term]]:
        graph = Graph()
        return graph, graph.include(self.body, {key: graph.input(key) for key in self.body.inputs})

    def features(self, columns: Array) -> Array:
        """The terms that depend on the columns (k, ...) alone, such as ``log(dose)``."""
        return np.reshape(self._features.evaluate(list(columns)), (-1, *columns.shape[1:]))

    def value(self, theta: Array, features: Array) -> Array:
        """The mean; `theta` (q, ...) and `features` (k, ...) broadcast."""
        return self.body_value.evaluate([*theta, *features])[0]

    def jet(self, theta: Array, features: Array) -> list[Array]:
        """The mean, then its derivatives, in which a value that is not finite stands for 0."""
        return self.body.evaluate([*theta, *features])


class OpaqueCurve:
    """A function that cannot be traced. It is called once per draw, and differenced.

    Arrays are laid out as `theta` (q, B, 1) and `features` (k, B or 1, n).
    """

    linear: tuple[int, ...] = ()

    def __init__(self, call: Call, bounds: Array) -> None:
        self.call, self.bounds = call, bounds
        self.size = len(bounds)
        self.kinked = tuple(range(self.size))  # for all that is known

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle_opaque, (cloudpickle.dumps(self.call), self.bounds)

    def features(self, columns: Array) -> Array:
        """The columns themselves."""
        return columns

    def value(self, theta: Array, features: Array) -> Array:
        """The mean."""
        return self._each(self._value, theta, features)

    def jet(self, theta: Array, features: Array) -> list[Array]:
        """The mean, then its derivatives."""
        return list(self._each(self._jet, theta, features).swapaxes(0, 1))

    def _each(self, job: Callable[[Array, Array], Array], theta: Array, features: Array) -> Array:
        shared = features.shape[1] == 1
        # Trial points may lie far from anything that the function's author had in mind.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            points = enumerate(theta[..., 0].T)
            return np.array([job(point, features[:, 0 if shared else b]) for b, point in points])

    def _value(self, point: Array, columns: Array) -> Array:
        try:
            return self.call(list(point), columns)
        except (ArithmeticError, ValueError, RuntimeError):  # outside the function's domain
            return np.full(columns.shape[1], np.nan)

    def _jet(self, point: Array, columns: Array) -> Array:
        jet = np.zeros((1 + self.size, columns.shape[1]))
        jet[0] = self._value(point, columns)
        size = math.sqrt(jet[0] @ jet[0])
        if not math.isfinite(size):
            return jet
        for j in range(self.size):
            # A relative step fails near 0, and for a narrow peak far from 0. Aim for a change of
            # the curve that is well above rounding and well below its curvature.
            step = 1e-5 * abs(point[j]) or 1e-8
            longest = 1e-3 * max(abs(point[j]), 1.0)
            for _ in range(6):
                jet[1 + j], change = self._slope(point, columns, j, step, jet[0])
                change /= size or 1.0
                if not (change > 1e-3 or (change < 1e-8 and step < longest)):
                    break
                step = min(step * 1e-5 / max(change, 1e-11), longest)
        return jet

    def _slope(
        self, point: Array, columns: Array, j: int, step: float, centre: Array
    ) -> tuple[Array, float]:
        """A central difference, one-sided at the edge of the domain, and the curve's change."""
        ends = []
        for sign in (-1, 1):
            moved = point.copy()
            moved[j] = min(max(point[j] + sign * step, self.bounds[j, 0]), self.bounds[j, 1])
            value = self._value(moved, columns)
            ends.append((moved[j], value) if math.isfinite(value.sum()) else (point[j], centre))
        change = max(float(np.linalg.norm(value - centre)) for _, value in ends)
        return (ends[1][1] - ends[0][1]) / (ends[1][0] - ends[0][0]), change


def _unpickle_opaque(call: bytes, bounds: Array) -> OpaqueCurve:
    return OpaqueCurve(cloudpickle.loads(call), bounds)


Curve = SymbolicCurve | OpaqueCurve
