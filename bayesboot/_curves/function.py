"""The curve of a function that cannot be traced: called, and differenced."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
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
_CHECKED = 2  # points of a batch that are also computed alone


@dataclass
class Caller:
    """Calls a function on whole columns or, if it takes single numbers only, row by row."""

    function: Callable[..., Any]
    parameters: Sequence[str]
    predictors: Sequence[str]
    fixed: dict[str, float]
    by_row: bool = False
    broadcasts: bool = False  # it takes a column of values for each parameter
    refusal: str = ""  # its error on all the rows, if it only takes sorted, distinct ones

    def _bound(self, theta: Any) -> Callable[..., Any]:
        return partial(
            self.function, **self.fixed, **dict(zip(self.parameters, theta, strict=True))
        )

    def at_once(self, theta: Array, columns: Array) -> Array | None:
        """The curve (B, n) at `theta` (q, B) from one call, if the function broadcasts."""
        with suppress(Exception):
            call = self._bound(theta[..., None].copy())
            result = np.asarray(call(**dict(zip(self.predictors, columns.copy(), strict=True))))
            if result.dtype == np.float64 and result.shape == (theta.shape[1], columns.shape[1]):
                return result.copy()
        return None

    def __call__(self, theta: Sequence[float], columns: Array) -> Array:
        """The curve at each row of `columns` (k, n)."""
        call, n = self._bound(theta), columns.shape[1]
        if not self.by_row:  # the function gets copies, which it may overwrite
            result = np.asarray(call(**dict(zip(self.predictors, columns.copy(), strict=True))))
        elif len(columns) == 1:
            result = np.asarray([call(**{self.predictors[0]: value}) for value in columns[0]])
        else:
            rows = (dict(zip(self.predictors, row, strict=True)) for row in columns.T)
            result = np.asarray([call(**row) for row in rows])
        if result.dtype.kind == "c":
            result = np.where(result.imag == 0, result.real, np.nan)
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

    def __init__(self, call: Call, bounds: Array, sides: tuple[int, ...] = (-1, 1)) -> None:
        self.call, self.bounds, self.sides = call, bounds, sides
        self.size = len(bounds)
        self.kinked = tuple(range(self.size))
        self.refusal = getattr(call, "refusal", "")

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (cloudpickle.dumps(self.call), self.bounds, self.sides)

    @property
    def linear_only(self) -> FunctionCurve:
        """The curve itself."""
        return self

    @property
    def for_refits(self) -> FunctionCurve:
        """With forward differences, which take half the calls and are exact enough for a draw."""
        return FunctionCurve(self.call, self.bounds, sides=(1,))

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
        # Trial points may lie far from anything that the function's author had in mind.
        with np.errstate(all="ignore"), silenced():
            return self._values(theta[..., 0], features)

    def jet(self, theta: Array, features: Array) -> list[Array]:
        """The mean, then its derivatives."""
        with np.errstate(all="ignore"), silenced():
            centre = self._values(theta[..., 0], features)
            return [
                centre,
                *(self._slope(theta[..., 0], features, j, centre) for j in range(self.size)),
            ]

    def _single(self, point: Array, columns: Array) -> Array:
        """The mean at one point, from a call of its own."""
        try:
            return self.call(list(point), columns)
        except _OUTSIDE_DOMAIN:
            return np.full(columns.shape[1], np.nan)

    def _values(self, theta: Array, features: Array) -> Array:
        call, shared = self.call, features.shape[1] == 1
        if isinstance(call, Caller) and call.broadcasts and shared and theta.shape[1] > _CHECKED:
            found = call.at_once(theta, features[:, 0])
            # The two points at which the curve is highest and lowest show any mixing of draws.
            if found is not None:
                level = found.sum(1)
                ends = [level.argmin(), level.argmax()]
                if _agree(found[ends], self._values(theta[:, ends], features)):
                    return found
        out = np.empty((theta.shape[1], features.shape[2]))
        for b, point in enumerate(theta.T):
            out[b] = self._single(point, features[:, 0 if shared else b])
        return out

    def _slope(self, theta: Array, features: Array, j: int, centre: Array) -> Array:
        """The derivative (B, n) in one argument, with a step that suits each point."""
        slope, size = np.zeros(centre.shape), np.linalg.norm(centre, axis=1)
        # A step in proportion to the value fails near 0, and for a narrow peak far from 0.
        step = np.where(theta[j] == 0, _LEAST_CHANGE, _BEST_CHANGE * np.abs(theta[j]))
        longest = _MOST_CHANGE * np.maximum(np.abs(theta[j]), 1.0)
        b = np.flatnonzero(np.isfinite(size))
        for _ in range(_STEP_TRIALS):
            if not b.size:
                break
            own = features if features.shape[1] == 1 else features[:, b]
            slope[b], change = self._difference(theta[:, b], own, j, step[b], centre[b])
            change /= np.where(size[b] > 0, size[b], 1)
            again = (change > _MOST_CHANGE) | ((change < _LEAST_CHANGE) & (step[b] < longest[b]))
            step[b] *= _BEST_CHANGE / np.maximum(change, _LEAST_CHANGE / 1000)
            step, b = np.minimum(step, longest), b[again]
        return slope

    def _difference(
        self, theta: Array, features: Array, j: int, step: Array, centre: Array
    ) -> tuple[Array, Array]:
        """A difference quotient, one-sided at the edge of the domain, and the curve's change."""
        rise, run, change = np.zeros(centre.shape), np.zeros(step.size), np.zeros(step.size)
        for sign in (1, -1):
            b = np.flatnonzero((run == 0) | (sign in self.sides))
            moved = theta[:, b]
            moved[j] = np.clip(moved[j] + sign * step[b], *self.bounds[j])
            gain = self._values(moved, features if features.shape[1] == 1 else features[:, b])
            gain -= centre[b]
            length = np.linalg.norm(gain, axis=1)
            valid = np.isfinite(length)
            b = b[valid]
            rise[b] += sign * gain[valid]
            run[b] += np.abs(moved[j, valid] - theta[j, b])
            change[b] = np.maximum(change[b], length[valid])
        return rise / run[:, None], change


def _unpickle(call: bytes, bounds: Array, sides: tuple[int, ...]) -> FunctionCurve:
    return FunctionCurve(cloudpickle.loads(call), bounds, sides)


def _agree(found: Array, expected: Array) -> bool:
    """Whether curves (B, n) are the same. A function may raise where a single row is undefined."""
    size = np.abs(np.where(np.isfinite(expected), expected, 0)).max(-1, keepdims=True)
    with np.errstate(all="ignore"):
        close = np.abs(found - expected) <= _TRACE_TOLERANCE * size
    raised = np.isnan(expected).all(1) & ~np.isfinite(found).all(1)
    return bool(((close | ~(np.isfinite(found) | np.isfinite(expected))).all(1) | raised).all())


def curve_of_function(
    caller: Caller, traced: Expression | None, point: Array, bounds: Array, columns: Array
) -> Curve:
    """The fastest form of the function that agrees with plain calls of it near `point`."""
    with suppress(ArithmeticError):  # a start outside the domain is reported later, with its rows
        caller.first_call(list(point), columns)
    called, rng = FunctionCurve(caller, bounds), np.random.default_rng(0)
    moved = np.where(point == 0, 1, point) * rng.lognormal(0, 0.5, (3, point.size))
    theta = np.clip(np.vstack([point, moved]), *bounds.T).T[..., None]
    if traced is not None:
        curve = ExpressionCurve(traced, len(bounds))
        found = curve.value(theta, curve.features(columns[:, None]))
        expected = called.value(theta, columns[:, None])
        if _agree(np.broadcast_to(found, expected.shape), expected):
            return curve
    if not caller.by_row:
        with np.errstate(all="ignore"), silenced():
            together = caller.at_once(theta[..., 0], columns)
        caller.broadcasts = together is not None and _agree(
            together, called.value(theta, columns[:, None])
        )
    return called
