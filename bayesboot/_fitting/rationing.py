"""A limit on the work that a user's function may do at one point of a search.

A search tries absurd values, and an ODE solver given a rate of 1e8 does not come back. The limit
counts Python calls and not seconds, so that a search gives one answer on every machine.
"""

import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesboot._arrays import Array
from bayesboot._engine.curves import Call, OpaqueCurve
from bayesboot._engine.problem import Problem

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
