"""The weighted least-squares objective of a `Problem`, as an evaluator for the solver."""

from collections.abc import Iterator
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from bayesboot._arrays import Array
from bayesboot._engine import numpy_sums
from bayesboot._engine.pooling import pool_of
from bayesboot._engine.problem import Cell, Problem

ENGINES = ("auto", "numpy", "numba")

_COMPILING_PAYS = 1.5e9  # NumPy element operations that take as long as importing and compiling
_MOST_COMPILED = 16  # arguments; the kernel, and the time to compile it, grow as their square


def choose_engine(problem: Problem, engine: str, refits: int, *, pooling: bool = True) -> str:
    """Settle "auto", from the size of the job alone, so that a seed always gives one answer."""
    if problem.opaque:
        if engine == "numba":
            raise ValueError(
                "engine='numba' needs a formula, or a function of elementwise NumPy operations. "
                "This function cannot be traced: use engine='auto'."
            )
        return "numpy"
    if engine != "auto":
        return engine
    pool, q = pool_of(problem) if pooling else None, problem.curve.size
    rows = problem.n_rows if pool is None else pool.centre.size
    operations = 5 * refits * rows * (8 * q + q * (q + 3) // 2)
    return "numba" if operations > _COMPILING_PAYS and q <= _MOST_COMPILED else "numpy"


def _evaluator(engine: str) -> ModuleType:
    """The module with the engine's `sums` and `pooled`."""
    return numpy_sums if engine == "numpy" else import_module("bayesboot._engine.numba_sums")


class Objective:
    """Half the weighted sum of squares, for a batch whose member b fits data set ``owner[b]``.

    Parameters
    ----------
    problem : Problem
        The curve and the data sets.
    owner : ndarray
        The data set of each member.
    weights : ndarray, optional
        A row of weights for each member. By default every weight is 1.
    engine : {"numpy", "numba"}
        What computes the sums.
    """

    def __init__(
        self, problem: Problem, owner: Array, weights: Array | None = None, engine: str = "numpy"
    ) -> None:
        evaluator = _evaluator(engine)
        self._curve, self._size, self._sums = problem.curve, problem.n_parameters, evaluator.sums
        self._owner = self._y_of = self._weights_of = owner
        if weights is None:
            weights = np.ones(problem.y.shape) if problem.precision is None else problem.precision
        else:
            self._weights_of = np.arange(len(weights))
            if problem.precision is not None:
                shared = problem.n_sets == 1
                weights = weights * (problem.precision if shared else problem.precision[owner])
        self._offset = None
        pool = pool_of(problem)
        if pool is None:
            self._cells = [(c, np.ascontiguousarray(weights[:, c.rows])) for c in problem.cells]
            return
        mass, y, self._offset = evaluator.pooled(pool, weights)
        cell = Cell(slice(None), slice(None), pool.features, y)
        self._cells, self._y_of = [(cell, mass)], self._weights_of

    def _by_cell(
        self, theta: Array, members: Array, slopes: bool
    ) -> Iterator[tuple[Any, tuple[Array, Array, Array]]]:
        owner, y_of, weights_of = (a[members] for a in (self._owner, self._y_of, self._weights_of))
        for cell, weights in self._cells:
            data = (cell.features, owner, cell.y, y_of, weights, weights_of)
            with np.errstate(all="ignore"):
                local = self._sums(self._curve, slopes, theta[cell.parameters], *data)
            if self._offset is not None:
                local[0][:] += self._offset[weights_of]
            yield cell.parameters, local

    def __call__(self, theta: Array, members: Array) -> tuple[Array, Array, Array]:
        """Evaluate, as the solver's `Evaluator`."""
        if isinstance(self._cells[0][0].parameters, slice):
            return next(self._by_cell(theta, members, True))[1]
        p, size = self._size, members.size
        value, gradient, curvature = np.zeros(size), np.zeros((p, size)), np.zeros((p, p, size))
        with np.errstate(all="ignore"):
            for used, local in self._by_cell(theta, members, True):
                value += local[0]
                gradient[used] += local[1]
                curvature[np.ix_(used, used)] += local[2]
        return value, gradient, curvature

    def value(self, theta: Array) -> Array:
        """The objective alone, for the whole batch."""
        cells = self._by_cell(theta, np.arange(theta.shape[1]), False)
        return np.sum([local[0] for _, local in cells], axis=0)
