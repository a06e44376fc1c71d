"""The curve of a function that cannot be traced: called once per point, and differenced."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from bayesboot._arrays import Array
from bayesboot._curves.curve import NUMERICAL, Curve
from bayesboot._curves.expression import ExpressionCurve
from bayesboot._formula.graph import Expression
from bayesboot._silence import silenced

Call = Callable[[Sequence[float], Array], Array]  # of the arguments, and the columns (k, n)

_OUTSIDE_DOMAIN = (ArithmeticError, ValueError, RuntimeError)  # what a function raises there
_LEAST_CALLS = 10_000  # Python calls that one evaluation may always make in a search
_TRACE_TOLERANCE = 1e-9  # of the curve's size: rounding, amplified by cancellation

# A difference should change the curve by a share of its length that is well above rounding and
# well below its curvature.
_LEAST_CHANGE, _BEST_CHANGE, _MOST_CHANGE = 1e-8, 1e-5, 1e-3
_STEP_TRIALS = 6


@dataclass
class Caller:
    """Calls a function on whole columns or, if it takes single numbers only, row by row."""

    function: Callable[..., Any]
    parameters: Sequence[str]
    predictors: Sequence[str]
    fixed: dict[str, float]
    by_row: bool = False
    refusal: str = ""  # its error on all the rows, if it only takes sorted, distinct ones

    def __call__(self, theta: Sequence[float], columns: Array) -> Array:
        """The curve at each row of `columns` (k, n)."""
        arguments = {**self.fixed, **dict(zip(self.parameters, theta, strict=True))}

        def at(values: Array) -> Any:
            return self.function(**arguments, **dict(zip(self.predictors, values, strict=True)))

        # The function gets copies, which it may overwrite.
        result = np.asarray([at(row) for row in columns.T] if self.by_row else at(columns.copy()))
        if result.dtype.kind == "c":
            result = np.where(result.imag == 0, result.real, np.nan)
        n = columns.shape[1]
        if result.dtype.kind not in "biuf" or result.shape not in ((n,), (n, 1), (1, n)):
            raise ValueError(
                f"The function returned {result.dtype} values of shape {result.shape}; it must "
                f"return one number for each of the {n} rows."
            )
        return result.astype(np.float64).reshape(n)

    def first_call(self, theta: Sequence[float], columns: Array) -> Array:
        """Find out how the function wants to be called. Its own errors come through."""
        with np.errstate(all="ignore"):
            try:
                return self(theta, columns)
            except (TypeError, ValueError) as on_columns:
                with suppress(Exception):  # an ODE solver, on the stacked levels of `by`
                    if (distinct := np.unique(columns, axis=1)).shape[1] > 1:
                        self(theta, distinct)
                        self.refusal = str(on_columns)
                        return np.zeros(columns.shape[1])
                self.by_row = True
                rows, errors = [], []
                for row in columns.T:
                    try:
                        rows.append(self(theta, row[:, None])[0])
                    except (ArithmeticError, ValueError):  # outside its domain, at this row
                        rows.append(np.nan)
                        errors.append(row)
                    except Exception:
                        raise on_columns from None
                if len(errors) == len(rows) and not isinstance(on_columns, TypeError):
                    self.by_row = False
                    raise on_columns from None
                return np.array(rows)


@dataclass
class _CallBudget:
    """Wraps a function so that it raises after too many Python calls.

    A search tries extreme values, at which an ODE solver may never return. Counting calls and not
    seconds gives one answer on every machine.
    """

    call: Call
    allowed: float
    used: int = 0

    def _count(self, frame: Any, event: str, argument: Any) -> None:
        if event != "call":
            return
        self.used += 1
        if self.used > self.allowed:
            raise OverflowError  # which the curve takes for a point outside its domain

    def __call__(self, theta: Sequence[float], columns: Array) -> Array:
        # Both hooks are the thread's own and see the same calls. A debugger or a coverage tool
        # keeps its hook if the other is free.
        self.used, before = 0, sys.gettrace()
        install: Callable[[Any], None] = sys.settrace
        if before is not None and sys.getprofile() is None:
            install, before = sys.setprofile, None
        install(self._count)
        try:
            return self.call(theta, columns)
        finally:
            install(before)


class FunctionCurve:
    """A `Curve` of which nothing is known but its values."""

    accuracy, elementwise, batched = NUMERICAL, False, False
    expression = angles = None
    calls: tuple[Any, ...] = ()
    linear: tuple[int, ...] = ()
    known_kinks: tuple[int, ...] = ()

    def __init__(self, call: Call, bounds: Array) -> None:
        self.call, self.bounds = call, bounds
        self.size = len(bounds)
        self.kinked = tuple(range(self.size))
        self.refusal = getattr(call, "refusal", "")

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (cloudpickle.dumps(self.call), self.bounds)

    @property
    def linear_only(self) -> FunctionCurve:
        """The curve itself."""
        return self

    def body(self, with_slopes: bool) -> None:
        """There is no expression."""

    def for_search(self, start: Array, columns: Array) -> FunctionCurve:
        """The curve, but NaN wherever the function works ten times as hard as at the start."""
        call = _CallBudget(self.call, 100 * _LEAST_CALLS)
        point = np.clip(np.nan_to_num(start, nan=1.0), *self.bounds.T)
        with suppress(*_OUTSIDE_DOMAIN), np.errstate(all="ignore"):
            call(list(point), columns)
        call.allowed = _LEAST_CALLS + 10 * call.used
        return FunctionCurve(call, self.bounds)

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
        with np.errstate(all="ignore"), silenced():
            points = enumerate(theta[..., 0].T)
            return np.array([job(point, features[:, 0 if shared else b]) for b, point in points])

    def _value(self, point: Array, columns: Array) -> Array:
        try:
            return self.call(list(point), columns)
        except _OUTSIDE_DOMAIN:
            return np.full(columns.shape[1], np.nan)

    def _jet(self, point: Array, columns: Array) -> Array:
        jet = np.zeros((1 + self.size, columns.shape[1]))
        jet[0] = self._value(point, columns)
        size = math.sqrt(jet[0] @ jet[0])
        if not math.isfinite(size):
            return jet
        for j in range(self.size):
            # A step in proportion to the value fails near 0, and for a narrow peak far from 0.
            step = _BEST_CHANGE * abs(point[j]) or _LEAST_CHANGE
            longest = _MOST_CHANGE * max(abs(point[j]), 1.0)
            for _ in range(_STEP_TRIALS):
                jet[1 + j], change = self._slope(point, columns, j, step, jet[0])
                change /= size or 1.0
                if not (change > _MOST_CHANGE or (change < _LEAST_CHANGE and step < longest)):
                    break
                step = min(step * _BEST_CHANGE / max(change, _LEAST_CHANGE / 1000), longest)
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


def _unpickle(call: bytes, bounds: Array) -> FunctionCurve:
    return FunctionCurve(cloudpickle.loads(call), bounds)


def curve_of_function(
    caller: Caller, traced: Expression | None, point: Array, bounds: Array, columns: Array
) -> Curve:
    """The curve of the function's trace if the two agree near `point`, or else of the function."""
    with suppress(ArithmeticError):  # a start outside the domain is reported later, with its rows
        caller.first_call(list(point), columns)
    called = FunctionCurve(caller, bounds)
    if traced is None:
        return called
    curve = ExpressionCurve(traced, len(bounds))
    rng = np.random.default_rng(0)
    moved = np.where(point == 0, 1, point) * rng.lognormal(0, 0.5, (3, point.size))
    theta = np.clip(np.vstack([point, moved]), *bounds.T).T[..., None]
    expected = called.value(theta, columns[:, None])
    found = curve.value(theta, curve.features(columns[:, None]))
    size = np.abs(np.where(np.isfinite(expected), expected, 0)).max(-1, keepdims=True)
    with np.errstate(all="ignore"):
        close = np.abs(found - expected) <= _TRACE_TOLERANCE * size
    return curve if (close | ~(np.isfinite(found) | np.isfinite(expected))).all() else called
