"""Calling a user's function on numbers."""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesboot._arrays import Array
from bayesboot._curves.expression import Call, OpaqueCurve
from bayesboot._optimize.problem import Problem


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


_LEAST = 10_000  # calls


@dataclass
class _Rationed:
    call: Call
    allowed: float
    used: int = 0

    def _count(self, *event: Any) -> None:
        self.used += 1
        if self.used > self.allowed:
            raise OverflowError  # which the curve takes for a point outside its domain

    def __call__(self, theta: Sequence[float], columns: Array) -> Array:
        self.used, before = 0, sys.gettrace()
        if before is not None:  # leave a debugger in charge
            return self.call(theta, columns)
        sys.settrace(self._count)
        try:
            return self.call(theta, columns)
        finally:
            sys.settrace(None)


def rationed(problem: Problem, start: Array) -> OpaqueCurve:
    """The problem's function, NaN wherever it works ten times as hard as at the start."""
    curve = problem.curve
    assert isinstance(curve, OpaqueCurve)
    call = _Rationed(curve.call, 100 * _LEAST)
    point = np.clip(np.nan_to_num(start, nan=1.0), problem.lower, problem.upper)
    with suppress(ArithmeticError, ValueError, RuntimeError), np.errstate(all="ignore"):
        call(list(point), problem.columns[:, 0])
    call.allowed = _LEAST + 10 * call.used
    return OpaqueCurve(call, curve.bounds)
