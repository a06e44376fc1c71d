"""The curve of an `ODE`: a formula of states, which are integrated with their derivatives."""

from __future__ import annotations

import copy
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bayesboot._arrays import Array
from bayesboot._curves.curve import NUMERICAL
from bayesboot._formula.faddeeva import elementary
from bayesboot._formula.graph import (
    COMPARISONS,
    Expression,
    Graph,
    kinked_inputs,
    linear_parameters,
    with_derivatives,
)
from bayesboot._parallel import released

# Steps of one trajectory. A search tries extreme values, and must not dwell on them.
_MOST_STEPS, _MOST_SEARCH_STEPS = 20_000, 1300
_ROW_COST = 100  # integrating up to a row, in operations of NumPy on one element


def _part(expression: Expression, outputs: Any) -> Expression:
    graph = Graph()
    return graph.finish(graph.include(Expression(expression.nodes, tuple(outputs))))


def _jet(expression: Expression, keys: list[int]) -> Expression:
    """Each result in turn, followed by its derivatives in `keys`."""
    graph = Graph()
    jets = (with_derivatives(_part(expression, [i]), keys) for i in expression.outputs)
    return graph.finish([term for jet in jets for term in graph.include(jet)])


def _switching_times(rates: Expression, time: int, columns: range) -> list[int]:
    """The nodes that give the times at which a rate jumps.

    The derivatives of the states would miss a jump that the parameters move, so none may.
    """
    found, needs, constant = [], rates.dependencies, set(columns) - {time}
    for node, used in zip(rates.nodes, needs, strict=True):
        if node[0] in (*COMPARISONS, "sign", "floor") and not used <= constant:
            others = [i for i in node[1:] if rates.nodes[i] != ("input", time)]
            if node[0] not in COMPARISONS or len(others) != 1 or not needs[others[0]] <= constant:
                raise ValueError(
                    "A rate of the ODE may jump only at known times, by comparing the time itself "
                    "with a number or a column, as in where(t < 2, R, 0). For a threshold in a "
                    "state or a parameter use maximum, minimum or a steep expit; for a lag time, "
                    "expit((t - lag)/width) or a transit compartment."
                )
            found += others
    return found


@lru_cache(maxsize=64)
def _compiled(
    rates: Expression, moving: tuple[int, ...], size: int, first: int
) -> tuple[Any, Array]:
    """The rates of the states, the inputs from `first` on, and of their derivatives."""
    from bayesboot._compile.cache import as_argument
    from bayesboot._compile.integrator import RATES
    from bayesboot._compile.source import Writer, compile_source

    m, graph, writer = len(rates.outputs), Graph(), Writer()
    keys, length = [*range(first, first + m), *moving], m * (1 + len(moving))
    place = {j: 1 + length + j for j in range(first)} | {size: 0}
    place |= {first + i: 1 + i for i in range(m)}
    terms = graph.include(_jet(rates, keys), {key: graph.input(i) for key, i in place.items()})
    rows = [terms[i : i + 1 + len(keys)] for i in range(0, len(terms), 1 + len(keys))]
    outputs = [row[0] for row in rows]
    for j in range(len(moving)):
        for row in rows:
            total = row[1 + m + j].apply("finite_or_zero")
            for i, slope in enumerate(row[1 : 1 + m]):
                if slope.constant != 0:
                    total += slope.apply("finite_or_zero") * graph.input(1 + (1 + j) * m + i)
            outputs.append(total)
    system = elementary(graph.finish(outputs))
    results = writer.write(system, {i: writer.assign(f"z[{i}]") for i in system.inputs})
    lines = [*writer.per_draw, *(f"out[{i}] = {name}" for i, name in enumerate(results))]
    source = "\n    ".join(["def kernel(numbers, z, out):", *lines])
    return as_argument(compile_source(source, RATES)), np.array(writer.numbers, float)


class OdeCurve:
    """A `Curve` of `size` arguments, then `n_columns` with the time first, and then the states.

    The results of `system` are the mean and then the `Equations.formulas`. `targets` is the state
    of each bolus.
    """

    accuracy, elementwise, batched, refusal = NUMERICAL, False, True, ""
    expression = angles = None
    calls: tuple[Any, ...] = ()

    def __init__(self, system: Expression, targets: list[int], size: int, n_columns: int) -> None:
        self.size, self._first, self._budget = size, size + n_columns, _MOST_STEPS
        m = max(targets) + 1
        mean, rates, amounts, times = np.split(system.outputs, np.cumsum([1, m, len(targets)]))
        self._mean, self._rates = _part(system, mean), _part(system, rates)
        if any(key < size for key in _part(system, times).inputs):
            raise ValueError(
                "The time of a dose must be a number or a formula of columns, with no parameter."
            )
        # A switch is a bolus of nothing, at which the integration stops and starts again.
        switches, graph = _switching_times(self._rates, size, range(size, self._first)), Graph()
        ends = [*graph.include(_part(system, times)), *graph.include(_part(self._rates, switches))]
        self._times, self._n_boluses = graph.finish(ends), len(targets)
        added = [*graph.include(_part(system, amounts)), *[graph.term(0)] * len(switches)]
        self._amounts = graph.finish(added)
        self._targets = np.array([*targets, *[0] * len(switches)], np.intp)
        used = {*self._rates.inputs, *self._amounts.inputs, *self._times.inputs}
        self._moving = tuple(j for j in range(size) if j in used)
        self._covariates = [j for j in range(1, n_columns) if size + j in used]
        self.kinked = self.known_kinks = tuple(
            j for j in range(size) if j in kinked_inputs(self._mean)
        )

    @cached_property
    def linear(self) -> tuple[int, ...]:
        """See `Curve`."""
        outside = [j for j in range(self.size) if j not in self._moving]
        return tuple(j for j in outside if j in linear_parameters(self._mean, outside))

    @property
    def linear_only(self) -> OdeCurve:
        """See `Curve`."""
        curve = copy.copy(self)
        curve._moving = ()
        vars(curve).pop("_jets", None)
        return curve

    @property
    def for_refits(self) -> OdeCurve:
        """The curve itself."""
        return self

    @cached_property
    def _jets(self) -> tuple[Expression, Expression]:
        """Of the amounts in the parameters; of the mean in the parameters and the states."""
        states = range(self._first, self._first + len(self._rates.outputs))
        return _jet(self._amounts, list(self._moving)), _jet(
            self._mean, [*range(self.size), *states]
        )

    def body(self, with_slopes: bool) -> None:
        """There is no expression."""

    def for_search(self, start: Array, columns: Array) -> OdeCurve:
        """The curve, but NaN where it takes many steps."""
        curve = copy.copy(self)
        curve._budget = _MOST_SEARCH_STEPS
        return curve

    def features(self, columns: Array) -> Array:
        """The columns, the number of each row's trajectory, and the times of its boluses."""
        shape = columns.shape[1:]
        found = self._times.evaluate(dict(enumerate(columns, self.size)))
        times = np.array([np.broadcast_to(time, shape) for time in found])
        for role, values in {"row": columns[0], "dose": times[: self._n_boluses]}.items():
            if (values < times[0]).any():
                raise ValueError(
                    f"The ODE starts at t0={times[0].min():g}, but there is a {role} at time "
                    f"{values.min():g}. Pass an earlier t0, or leave that {role} out."
                )
        covariates = columns[self._covariates].reshape(len(self._covariates), columns[0].size)
        track = np.zeros(shape)
        if self._covariates:
            track[:] = np.unique(covariates, axis=1, return_inverse=True)[1].reshape(shape)
        return np.concatenate([columns, track[None], times])

    def _states(self, theta: Array, features: Array, moving: tuple[int, ...]) -> Array:
        """(1 + moving, m, B, n)."""
        from bayesboot._compile.integrator import integrate

        m, k = len(self._rates.outputs), self._first - self.size
        shape = theta.shape[1], features.shape[2]
        found = (self._jets[0] if moving else self._amounts).evaluate([*theta, *features[:k]])
        amounts = np.array(np.broadcast_arrays(np.zeros((1, 1)), *found)[1:])
        amounts = amounts.reshape(-1, 1 + len(moving), *amounts.shape[1:])
        amounts[:, 1:][~np.isfinite(amounts[:, 1:])] = 0
        states = np.empty((m * (1 + len(moving)), *shape))
        arguments = (
            *_compiled(self._rates, moving, self.size, self._first),
            *(np.ascontiguousarray(theta[..., 0]), np.array(moving, np.intp)),
            *(np.ascontiguousarray(features), np.lexsort((features[0], features[k])).copy()),
            *(self._targets, features[k + 1 + m :].argsort(0).copy()),
            *(np.broadcast_to(amounts, (*amounts.shape[:2], *shape)), self._budget, states),
        )
        with released(_ROW_COST * states.size), np.errstate(all="ignore"):
            integrate(*arguments)
        return states.reshape(-1, m, *shape)

    def value(self, theta: Array, features: Array) -> Array:
        """See `Curve`."""
        (states,), columns = self._states(theta, features, ()), features[: self._first - self.size]
        return self._mean.evaluate([*theta, *columns, *states])[0]

    @np.errstate(all="ignore")
    def jet(self, theta: Array, features: Array) -> list[Array]:
        """See `Curve`."""
        states, *slopes = self._states(theta, features, self._moving)
        found = self._jets[1].evaluate([*theta, *features[: self._first - self.size], *states])
        jet = found[: 1 + self.size]
        for i, in_state in enumerate(found[1 + self.size :]):
            if np.ndim(in_state) or in_state:
                for j, slope in zip(self._moving, slopes, strict=True):
                    jet[1 + j] = jet[1 + j] + in_state * slope[i]
        return jet
