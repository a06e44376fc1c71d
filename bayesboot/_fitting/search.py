"""A seeded multi-start search for the least-squares optimum of one data set.

Each round screens many random points, with the linear parameters solved for, and descends from
the best in one batch. Later rounds also redraw a few parameters of the best optima so far, which
finds peaks and periods one at a time.
"""

from dataclasses import replace

import numpy as np

from bayesboot._arrays import Array
from bayesboot._engine.curves import OpaqueCurve
from bayesboot._engine.problem import Problem
from bayesboot._fitting.aliases import Aliases
from bayesboot._fitting.optimum import pooled
from bayesboot._fitting.projection import Projection
from bayesboot._fitting.proposals import propose
from bayesboot._fitting.rationing import rationed

_MOST_ROWS = 300  # a random subset of this size locates an optimum as well as all rows do
_MOST_ROUNDS = 14
_KEPT = 12


def search(problem: Problem, start: Array, *, pinned: bool = False) -> Array:
    """The distinct best points found (m, p), the best first; none if the curve is never finite.

    `start` (p,) has NaN where the user gave no value. Some points begin at the given values; if
    `pinned`, all do.
    """
    rng = np.random.default_rng(0)
    seeds = np.empty((problem.n_parameters, 0))
    if problem.index is not None:
        shared = np.array([start[problem.argument == a][0] for a in range(problem.curve.size)])
        seeds = search(pooled(problem), shared, pinned=pinned)[:, problem.argument].T
    aliases = Aliases(problem)
    if isinstance(problem.curve, OpaqueCurve):
        problem = replace(problem, curve=rationed(problem, start))
    rows = max(_MOST_ROWS, 20 * problem.n_parameters)
    if problem.n_rows > rows and not problem.opaque:
        # The extremes of the response come along, lest a narrow peak be missed.
        extremes = np.argsort(problem.y[0])[np.r_[:10, -10:0]]
        problem = problem.rows(np.union1d(rng.permutation(problem.n_rows)[:rows], extremes))
    return _Search(problem, start, pinned, aliases, rng).run(seeds)


class _Search:
    def __init__(
        self,
        problem: Problem,
        start: Array,
        pinned: bool,
        aliases: Aliases,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.pinned, self.aliases, self.rng = problem, pinned, aliases, rng
        self.projection = Projection(problem, np.zeros(4000, np.intp))
        self.free = self.projection.free
        self.given = start[self.free, None]
        unknown = int(np.isnan(self.given).sum()) if pinned else self.free.size
        # A function is called point by point, and many groups make each point dear.
        thrift = 5 if problem.opaque else max(1, problem.n_parameters**2 // 150)
        self.screened = max(min(400 * unknown, 2000) // thrift, 8)
        self.descents = max(min(20 * unknown, 80) // thrift, 4)
        self.patience = 0 if unknown == 0 else 1 if thrift > 1 else min(unknown, 4)
        self.theta, self.rss = np.empty((problem.n_parameters, 0)), np.empty(0)

    def run(self, seeds: Array) -> Array:
        points = seeds[self.free]
        if not np.isnan(self.given).any():
            points = np.hstack([points, self.given])
        if points.shape[1]:
            self._descend(points)
        stale = 0
        for _ in range(_MOST_ROUNDS if self.patience else 0):
            before = self.rss.min(initial=np.inf)
            self._descend(self._screen(self._points()))
            improved = self.rss.min(initial=np.inf) < before * (1 - 1e-4) - self.problem.floor[0]
            stale = 0 if improved else stale + 1
            if stale >= self.patience:
                break
        if self.rss.size and self.patience and not self.pinned:
            self._descend(self._mirrors(self.theta[self.free, :1]))
        return self.theta.T

    def _mirrors(self, best: Array) -> Array:
        """The best point with negative signs turned, which often fits equally and reads better."""
        if not (best < 0).any():
            return best[:, :0]
        one_each = np.where(np.eye(len(best), dtype=bool), -best, best)[:, best[:, 0] < 0]
        return self._within_bounds(np.hstack([-best, np.abs(best), one_each[:, : self.descents]]))

    def _within_bounds(self, points: Array) -> Array:
        lower, upper = self.problem.lower[self.free, None], self.problem.upper[self.free, None]
        return np.clip(points, lower, upper)

    def _points(self) -> Array:
        size, rng = self.screened, self.rng
        points = np.array([propose(self.problem, j, size, rng) for j in self.free.tolist()])
        if self.rss.size and self.free.size > 1:
            rank = np.minimum(rng.geometric(0.4, size), self.rss.size) - 1
            parents = self.theta[self.free][:, rank]
            redrawn = rng.random(points.shape).argsort(0) < rng.integers(1, 4, size)
            nudged = parents * np.exp(rng.normal(0, 0.1, points.shape) * (rng.random(size) < 0.3))
            points = np.where(redrawn | (rng.random(size) < 0.3), points, nudged)
        obeys = ~np.isnan(self.given) & (self.pinned | (rng.random(size) < 0.2))
        return self._within_bounds(np.where(obeys, self.given, points))

    def _screen(self, points: Array) -> Array:
        """The best points, and for variety some of the next best."""
        theta = self.projection.complete(points, np.arange(points.shape[1]))
        rss = self.projection.sum_of_squares(theta)
        # Points on one plateau have the same sum of squares, and one of them is enough.
        with np.errstate(all="ignore"):
            level, order = np.unique(np.log(rss).round(5), return_index=True)
        order = order[level < np.inf]
        best = order[~self.aliases(theta.T[order]).aliased][: self.descents // 2]
        rest = order[~np.isin(order, best)]
        others = self.rng.permutation(rest[: max(rest.size // 3, self.descents)])
        return points[:, np.r_[best, others[: self.descents // 2]]]

    def _descend(self, points: Array) -> None:
        if not points.shape[1]:
            return
        theta, rss = self.projection.descend(points, 30 if self.problem.opaque else 60)
        theta, rss = np.hstack([self.theta, theta]), np.r_[self.rss, rss]
        kept: list[int] = []
        turns = self.aliases(theta.T)
        handicap = (1 + turns.aliased * 4 / self.problem.n_rows) * (
            1 + 1e-6 * np.log1p(turns.largest)
        )
        for i in np.argsort((rss + self.problem.floor[0]) * handicap, kind="stable"):
            if len(kept) == _KEPT or not np.isfinite(rss[i]):
                break
            # Mirror images fit equally well and are all wanted, but must not crowd out the rest.
            equal = [
                k for k in kept if abs(rss[i] - rss[k]) <= 1e-5 * rss[k] + self.problem.floor[0]
            ]
            close = np.isclose(theta[self.free][:, equal], theta[self.free, i, None], 1e-2, 0)
            if close.all(0).any():
                continue
            if len(equal) < (_KEPT - 4 if 0 in map(kept.index, equal) else 1):
                kept.append(int(i))
        self.theta, self.rss = theta[:, kept], rss[kept]
