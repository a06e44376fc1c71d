"""Rows with equal predictors need the curve only once.

Under any weights they act as one row with their total weight and their weighted mean response,
plus a constant: the weighted scatter about that mean.
"""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from bayesboot._arrays import Array
from bayesboot._engine.problem import Problem

_MOST_DISTINCT = 64  # NumPy pools by a dense product with twice as many columns


@dataclass(frozen=True)
class Pool:
    """The distinct rows of a single data set."""

    features: Array  # (k, 1, distinct)
    codes: Array  # (n,), the distinct row of each row
    centre: Array  # (distinct,), the plain mean of the responses
    spread: Array  # (n,), of the responses about their centre

    @cached_property
    def totals(self) -> Array:
        """(n, 2 distinct + 1): weights times this sums w, w spread and w spread²."""
        member, spread = np.eye(self.centre.size)[self.codes], self.spread[:, None]
        return np.hstack([member, member * spread, spread**2])


_POOLS: WeakKeyDictionary[Problem, Pool | None] = WeakKeyDictionary()


def pool_of(problem: Problem) -> Pool | None:
    """The pooled rows of a problem, if pooling them pays."""
    if problem not in _POOLS:
        _POOLS[problem] = _pool(problem)
    return _POOLS[problem]


def _pool(problem: Problem) -> Pool | None:
    n = problem.n_rows
    if problem.n_sets > 1 or problem.index is not None or problem.opaque or not 30 <= n <= 2e4:
        return None
    features, y = problem.cells[0].features[:, 0], problem.y[0]
    if not len(features) or np.unique(features[0]).size > _MOST_DISTINCT:
        return None
    distinct, codes = np.unique(features, axis=1, return_inverse=True)
    if distinct.shape[1] > min(_MOST_DISTINCT, n // 4):
        return None
    codes = codes.ravel()
    centre = np.bincount(codes, y) / np.bincount(codes)
    return Pool(np.ascontiguousarray(distinct[:, None]), codes, centre, y - centre[codes])
