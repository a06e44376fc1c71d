"""A periodic curve fits evenly spaced rows equally well at countless frequencies and phases."""

from typing import NamedTuple

import numpy as np

from bayesboot._arrays import Array
from bayesboot._engine.curves import SymbolicCurve
from bayesboot._engine.problem import Problem


class Turns(NamedTuple):
    """For each of some points, how a curve's sines and cosines turn over the rows."""

    aliased: Array  # by more than π from row to row, on average: past Nyquist's limit
    largest: Array  # angle


class Aliases:
    """Tells the plainest of the equivalent optima of one data set from the others."""

    def __init__(self, problem: Problem) -> None:
        curve = problem.curve
        self._angles = curve.angles if isinstance(curve, SymbolicCurve) else None
        if self._angles is not None:
            columns = problem.columns[:, 0]
            self._gaps = max([1, *(np.unique(column).size - 1 for column in columns)])
            ends = np.r_[0, columns.argmin(1), columns.argmax(1)]
            self._problem = problem.rows(ends)

    def __call__(self, theta: Array) -> Turns:
        """At points (m, p)."""
        if self._angles is None:
            return Turns(np.zeros(len(theta), bool), np.zeros(len(theta)))
        problem = self._problem
        arguments = (
            theta.T[:, :, None] if problem.index is None else theta[:, problem.index].swapaxes(0, 1)
        )
        angles = self._angles.evaluate([*arguments, *problem.columns])
        shape = (len(theta), problem.n_rows)
        stacked = np.nan_to_num(
            [np.broadcast_to(angle, shape) for angle in angles], nan=0, posinf=0, neginf=0
        )
        with np.errstate(over="ignore"):
            return Turns(
                (np.ptp(stacked, axis=-1) > np.pi * self._gaps).any(0), np.abs(stacked).max((0, 2))
            )
