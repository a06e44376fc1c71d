"""The weighted least-squares objective of a `Problem`, as an evaluator for the solver."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bayesboot._arrays import Array
from bayesboot._engine import numpy_sums
from bayesboot._engine.baton import released
from bayesboot._engine.problem import Cell, Problem

ENGINES = ("auto", "numpy", "numba")

_COMPILING_PAYS = 1.5e9  # NumPy element operations that take as long as importing and compiling
_MOST_COMPILED = 16  # arguments; the kernel, and the time to compile it, grow as their square
_MOST_POOLED = 64  # distinct rows; pooling costs a dense product with this many columns


class _Pool(NamedTuple):
    """Rows with equal predictors, which need the curve only once."""

    features: Array  # (k, 1, distinct)
    centre: Array  # (distinct,), the plain mean of the responses
    totals: Array  # (n, 2 distinct + 1), sums w, w (y - centre) and w (y - centre)²


_POOLS: WeakKeyDictionary[Problem, _Pool | None] = WeakKeyDictionary()


def pool_of(problem: Problem) -> _Pool | None:
    """The pooled rows of a single data set, if pooling them pays."""
    if problem not in _POOLS:
        _POOLS[problem] = None
        cell, n = problem.cells[0], problem.n_rows
        if problem.n_sets > 1 or problem.index is not None or problem.opaque or not 30 <= n <= 2e4:
            return None
        if len(cell.features) and np.unique(cell.features[0]).size <= _MOST_POOLED:
            distinct, codes = np.unique(cell.features[:, 0], axis=1, return_inverse=True)
            if distinct.shape[1] <= min(_MOST_POOLED, n // 4):
                member = np.eye(distinct.shape[1])[codes.ravel()]
                centre = cell.y[0] @ member / member.sum(0)
                spread = (cell.y[0] - member @ centre)[:, None]
                totals = np.hstack([member, member * spread, spread**2])
                _POOLS[problem] = _Pool(np.ascontiguousarray(distinct[:, None]), centre, totals)
    return _POOLS[problem]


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


def _sums_of(engine: str) -> Callable[..., tuple[Array, Array, Array]]:
    if engine == "numpy":
        return numpy_sums.sums
    from bayesboot._engine import numba_sums

    return numba_sums.sums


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
        self._curve, self._size, self._sums = problem.curve, problem.n_parameters, _sums_of(engine)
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
        with released(weights.size):
            totals = weights @ pool.totals
        mass, moment = np.hsplit(totals[:, :-1], 2)
        shift = moment / np.maximum(mass, 1e-300)
        self._offset = np.maximum(totals[:, -1] - np.einsum("bi,bi->b", shift, moment), 0) / 2
        cell = Cell(slice(None), slice(None), pool.features, pool.centre + shift)
        self._cells, self._y_of = [(cell, np.ascontiguousarray(mass))], self._weights_of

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
