"""A seeded multi-start search for the least-squares optimum of one data set.

Each round screens many random points, with the linear parameters solved for, and descends from
the best in one batch. Later rounds also redraw a few parameters of the best optima so far, which
finds peaks and periods one at a time.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bayesboot._arrays import Array, divide
from bayesboot._optimize.optimum import Optima, Projection, linear_mask, pooled, settle, settle_each
from bayesboot._optimize.problem import Problem


@np.errstate(all="ignore")
def propose(problem: Problem, parameter: int, size: int, rng: np.random.Generator) -> Array:
    """Draw `size` values within the bounds of one parameter of a single data set."""

    def decades(low: float, high: float) -> Array:
        return 10 ** rng.uniform(low, high, size)

    columns = problem.columns[:, 0] if len(problem.columns) else problem.y
    which = rng.integers(len(columns), size=size)
    low, high = columns.min(1)[which], columns.max(1)[which]
    largest = np.maximum(-low, high)
    span = np.where(high > low, high - low, largest)
    seen = columns[which, rng.integers(problem.n_rows, size=size)]
    response = rng.choice(problem.y[0], size)
    sign = rng.choice([1.0, -1.0], size, p=[0.7, 0.3])
    either = rng.choice([1.0, -1.0], size)
    order = rng.choice([1, 1, 2, 3], size)
    mixed = np.abs(response) * largest ** rng.choice([0, 0, 1, -1], size)
    roles = [
        (2, rng.uniform(low, high)),
        (1, seen * decades(-0.3, 0.3)),
        (2, sign * span * decades(-2.3, 0.3)),
        (1, sign * largest * decades(-0.5, 2.5)),
        (2, sign / span * decades(-1, 2.3)),
        (1, sign / np.abs(seen) * decades(-0.5, 0.5)),
        (1, sign / largest**order * decades(-1.5, 2)),
        (0.5, np.pi / span * rng.uniform(0, problem.n_rows, size)),
        (3, sign * decades(-1.2, 1.2)),
        (
            1,
            either * np.log(np.abs(seen)) / rng.choice([1, np.log(10)], size)
            + rng.normal(size=size),
        ),
        (0.5, either * np.log(mixed) + rng.normal(0, 2, size)),
        (1.5, sign * (mixed * decades(-0.7, 0.7)) ** either),
        (0.5, sign * decades(-9, 9)),
    ]
    chances = np.array([chance for chance, _ in roles])
    role = rng.choice(len(roles), size, p=chances / chances.sum())
    values = np.array([value for _, value in roles])[role, np.arange(size)]
    values = np.where(np.isfinite(values), values, decades(-1, 1))
    return _into_bounds(values, problem.lower[parameter], problem.upper[parameter], rng)


def _into_bounds(values: Array, lower: float, upper: float, rng: np.random.Generator) -> Array:
    values = np.where(values <= lower, lower + np.abs(values), values)
    values = np.where(values >= upper, upper - np.abs(values), values)
    if np.isfinite(upper - lower):
        redraw = (values <= lower) | (values >= upper) | (rng.random(values.size) < 0.2)
        values = np.where(redraw, rng.uniform(lower, upper, values.size), values)
    return values


class Turns(NamedTuple):
    """For each of some points, how a curve's sines and cosines turn over the rows."""

    aliased: Array  # by more than π from row to row, on average: past Nyquist's limit
    largest: Array  # angle


class Aliases:
    """Tells the plainest of the equivalent optima of one data set from the others."""

    def __init__(self, problem: Problem) -> None:
        self._angles = problem.curve.angles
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
    problem = replace(problem, curve=problem.curve.for_search(start, problem.columns[:, 0]))
    rows = max(_MOST_ROWS, 20 * problem.n_parameters)
    if problem.n_rows > rows and problem.curve.elementwise:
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
        thrift = max(1, problem.n_parameters**2 // 150) if problem.curve.batched else 5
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
        theta, rss = self.projection.descend(points, 60 if self.problem.curve.batched else 30)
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


_PILOTS = 6  # of many data sets without a start, these are searched to give the others theirs
_ABOUT_EQUAL = 4.0  # residual variances; the 95% point of a likelihood ratio, rounded


@dataclass
class Detour:
    """What a search had to add about one data set."""

    restarted: bool = False  # the user's start was set aside
    better: tuple[Array, float] | None = None  # than the optimum that the user's start leads to
    rivals: list[tuple[Array, float]] = field(default_factory=list)  # about as good


def find_optima(problem: Problem, start: Array) -> tuple[Optima, dict[int, Detour]]:
    """Fit every data set. `start` (p,) has NaN where the user gave no value."""
    linear, missing = linear_mask(problem), np.isnan(start)
    neutral = np.clip(np.where(missing, 1.0, start), problem.lower, problem.upper)
    guided = not missing[~linear].any()
    if guided:
        optima = settle(problem, _spread(problem, neutral, solve=bool(missing.any())))
    else:
        optima = _from_pilots(problem, start, neutral)
    if linear.all():
        return optima, {}
    # A search calls a function thousands of times, so mere doubt does not start one.
    again = ~optima.sound | (optima.doubtful & problem.curve.batched)
    if not guided and problem.n_sets <= 2 * _PILOTS:
        again[:] = True
    detours = {}
    for d in np.flatnonzero(again).tolist():
        optima[d], detours[d] = _reconsider(problem.sets([d]), start, optima[d], guided)
    return optima, detours


def _spread(problem: Problem, start: Array, *, solve: bool) -> Array:
    """One start for every data set, with its own linear parameters if `solve`."""
    starts = np.tile(start, (problem.n_sets, 1))
    if not solve:
        return starts
    members = np.arange(problem.n_sets)
    projection = Projection(problem, members)
    solved = projection.complete(starts.T[projection.free], members).T
    return np.where(np.isfinite(solved), solved, starts)


def _from_pilots(problem: Problem, start: Array, neutral: Array) -> Optima:
    if problem.n_sets <= 2 * _PILOTS:
        return _unfitted(problem, neutral)
    picks = np.linspace(0, problem.n_sets - 1, _PILOTS).astype(int)
    pilots, _ = find_optima(problem.sets(picks), start)
    best = _unfitted(problem, neutral)
    for theta in pilots.theta[pilots.sound]:
        found = settle(problem, _spread(problem, theta, solve=True))
        better = np.flatnonzero(found.converged & (found.rss < best.rss * (1 - 1e-6)))
        best[better] = found[better]
    return best


def _unfitted(problem: Problem, neutral: Array) -> Optima:
    optima = settle(problem, np.full((problem.n_sets, problem.n_parameters), np.nan))
    optima.theta[:] = neutral
    return optima


def _searched(problem: Problem, start: Array, *, pinned: bool = False) -> list[Optima]:
    points = search(problem, start, pinned=pinned)
    points = points[: max(2, 2_000_000 // (problem.n_rows * problem.n_parameters))]
    found = settle_each(problem, points) if len(points) else None
    if found is None:
        return []
    # An alias is only of interest where it fits clearly better than anything plain.
    aliased = Aliases(problem)(found.theta).aliased
    plain = found.rss[found.converged & ~aliased]
    wanted = ~aliased | (
        _tie(problem, found.rss + 2 * _ABOUT_EQUAL * found.variance) < plain.min(initial=np.inf)
    )
    return [found[i] for i in np.flatnonzero(wanted).tolist()]


def _reconsider(problem: Problem, start: Array, own: Optima, guided: bool) -> tuple[Optima, Detour]:
    """Search one data set, and decide between what turns up and the user's `own` optimum."""
    partial = not guided and not np.isnan(start[~linear_mask(problem)]).all()
    if partial:
        own = _choose(problem, [own, *_searched(problem, start, pinned=True)], start)
        if own.sound and not own.doubtful:
            return own, Detour()
    found = _searched(problem, start)
    best = _choose(problem, [own, *found], start)
    detour = Detour()
    if guided or partial:
        gain = divide(own.rss - best.rss, best.variance + problem.floor[0], np.inf)
        if own.sound:
            if gain > _ABOUT_EQUAL and best.converged:
                detour.better = (best.theta, float(best.rss))
            best = own
        elif own.converged and gain < (1e-3 if not best.sound else -1e-3):
            best = own
        else:
            detour.restarted = True
    if detour.better is None and best.sound:
        detour.rivals = _rivals(problem, best, found, mirrors=not (guided or partial))
    return best, detour


def _tie(problem: Problem, rss: Array | float) -> Array:
    return rss * (1 + 1e-7) + 1e4 * problem.floor[0]


def _choose(problem: Problem, found: list[Optima], start: Array) -> Optima:
    """The best optimum; among equals, the nearest to the start or else the most conventional."""
    lowest = min(found, key=lambda o: float(o.rss))
    reach = lowest.rss + _ABOUT_EQUAL * lowest.variance
    converged = [o for o in found if o.converged and o.rss <= _tie(problem, reach)]
    if not converged:
        return lowest
    limit = _tie(problem, min(float(o.rss) for o in converged))
    given, linear, aliases = ~np.isnan(start), linear_mask(problem), Aliases(problem)

    def preference(o: Optima) -> tuple[Any, ...]:
        with np.errstate(all="ignore"):
            away = np.abs(np.log(np.abs(divide(o.theta, start, 1)))[given]).sum()
        nonlinear = o.theta[~linear]
        return (
            not o.sound,
            np.count_nonzero(o.theta[given] * start[given] < 0),
            round(away, 3),
            # Of a negative frequency and a negative phase, the sharper one is the more surprising.
            round(np.log1p(np.abs(nonlinear / o.scale[~linear]))[nonlinear < 0].sum(), 1),
            np.count_nonzero(o.theta < 0),
            round(float(aliases(o.theta[None]).largest[0]), 1),  # a phase, and not that plus 2π
            *nonlinear,
        )

    return min((o for o in converged if o.rss <= limit), key=preference)


def _rivals(
    problem: Problem, best: Optima, found: list[Optima], *, mirrors: bool
) -> list[tuple[Array, float]]:
    """Other optima that fit about as well. A start has already chosen among mirror images."""
    seen, rivals = [best.theta], []
    apart = best.std_error + 1e-6 * np.abs(best.theta) + best.scale
    for o in found:
        close = o.rss <= _tie(problem, best.rss + _ABOUT_EQUAL * best.variance)
        mirror = best.rss <= _tie(problem, o.rss) and o.rss <= _tie(problem, best.rss)
        distinct = all((np.abs(o.theta - theta) > apart).any() for theta in seen)
        if o.sound and close and distinct and (mirrors or not mirror):
            seen.append(o.theta)
            rivals.append((o.theta, float(o.rss)))
    return rivals
