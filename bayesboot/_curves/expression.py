"""The curve of a formula or of a traced function, with exact derivatives."""

from __future__ import annotations

import copy
from functools import cached_property, lru_cache

import numpy as np

from bayesboot._arrays import Array
from bayesboot._curves.curve import ANALYTIC
from bayesboot._formula.graph import (
    Expression,
    Graph,
    kinked_inputs,
    linear_parameters,
    split_stages,
    with_derivatives,
)
from bayesboot._formula.parser import Call


@lru_cache(maxsize=128)
def _stages(expression: Expression, size: int) -> tuple[Expression, Expression]:
    return split_stages(with_derivatives(expression, range(size)), size)


class ExpressionCurve:
    """A `Curve` from an elementwise expression of `size` arguments and then the columns."""

    accuracy, elementwise, batched, refusal = ANALYTIC, True, True, ""

    def __init__(self, expression: Expression, size: int, calls: tuple[Call, ...] = ()) -> None:
        self.expression, self.size, self.calls = expression, size, calls
        self._features, self._jet = _stages(expression, size)
        self.kinked = tuple(j for j in range(size) if j in kinked_inputs(expression))
        self.known_kinks = self.kinked

    @cached_property
    def linear(self) -> tuple[int, ...]:
        """See `Curve`."""
        found = linear_parameters(self.expression, range(self.size))
        return tuple(j for j in range(self.size) if j in found)

    @cached_property
    def linear_only(self) -> ExpressionCurve:
        """See `Curve`."""
        graph = Graph()
        value, *slopes = graph.include(self._jet)
        kept = [slope if j in self.linear else graph.term(0.0) for j, slope in enumerate(slopes)]
        curve = copy.copy(self)
        curve._jet = graph.finish([value, *kept])
        return curve

    @property
    def for_refits(self) -> ExpressionCurve:
        """The curve itself."""
        return self

    @cached_property
    def angles(self) -> Expression | None:
        """See `Curve`."""
        nodes, needs = self.expression.nodes, self.expression.dependencies
        found = [node[1] for node in nodes if node[0] in ("sin", "cos", "tan")]
        found = [i for i in found if any(key < self.size for key in needs[i])]
        return Expression(nodes, tuple(found)) if found else None

    @cached_property
    def _value(self) -> Expression:
        graph = Graph()
        return graph.finish(graph.include(self._jet)[:1])

    def body(self, with_slopes: bool) -> Expression:
        """See `Curve`."""
        return self._jet if with_slopes else self._value

    def for_search(self, start: Array, columns: Array) -> ExpressionCurve:
        """The curve itself, which takes the same time at any point."""
        return self

    def features(self, columns: Array) -> Array:
        """The terms that depend on the columns alone, such as ``log(dose)``."""
        return np.reshape(self._features.evaluate(list(columns)), (-1, *columns.shape[1:]))

    def value(self, theta: Array, features: Array) -> Array:
        """See `Curve`."""
        return self._value.evaluate([*theta, *features])[0]

    def jet(self, theta: Array, features: Array) -> list[Array]:
        """See `Curve`."""
        return self._jet.evaluate([*theta, *features])
