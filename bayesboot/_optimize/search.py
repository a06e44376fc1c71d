"""Seeded multi-start searches: the loop, and its use to find least-squares optima."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from bayesboot._arrays import Array, divide, positions_by_code
from bayesboot._optimize.equivalents import Aliases, Symmetries, aliased, has_pole, traded
from bayesboot._optimize.optimum import (
    Optima,
    Projection,
    gross_outliers,
    is_structural,
    linear_mask,
    patterned,
    pooled,
    settle,
    settle_each,
)
from bayesboot._optimize.problem import Problem
from bayesboot._optimize.self_start import conventional, oriented, self_start

_MOST_ROWS, _ROWS_PER_PARAMETER = 300, 20  # a subset this large locates an optimum as all rows do
_EXTREMES = 10  # highest and lowest responses that join the subset, lest a narrow peak be missed
_MOST_ROUNDS, _MOST_STALE = 14, 4  # rounds in all, and in a row without gain: bounds on the time
_SCREENED, _DESCENTS = 400, 20  # points in a round for each unknown; screening is far cheaper
_MOST_SCREENED, _MOST_DESCENTS = 2000, 80  # beyond these, another round does more than a larger one
_FUNCTION_COST = 5  # a function is called point by point, so it gets this many times fewer points
_GROUPS_COST = 150  # so do many groups: by their parameters squared, over this
_KEPT, _MOST_MIRRORS = 12, 8  # optima kept, and how many of them may fit equally well
_GAIN, _SAME_FIT = 1e-4, 1e-5  # relative falls of the sum of squares: progress, and solver noise
_SAME_POINT = 1e-2  # relative distance within which two rough descents found one optimum
_TIE, _TIE_FLOORS = 1e-7, 1e4  # finished descents tie within this share, plus this much rounding
_MOST_SETTLED = 2_000_000  # elements in the Jacobians of the points that are finished: 16 MB
_MOST_LENDERS = 24  # enough to hold a step between each two doses of a screen
_PILOTS = 6  # of many data sets without a start, these are searched to give the others theirs
_UNLIKE_NOISE = 1e-4  # chance of a sum of squares, below which it is not the noise of the others
_POLE_GAIN = 0.5  # a pole among the rows must leave under this share of the sum of squares
_ABOUT_EQUAL = 4.0  # residual variances; the 95% point of a likelihood ratio, rounded


class MultiStart(ABC):
    """Rounds of proposals and batched descents. A subclass gives the proposals and the objective.

    Points are columns. `theta` (p, m) and `value` (m,) hold the end points that are kept.
    """

    def __init__(self, n_parameters: int) -> None:
        self.theta, self.value, self.lowest = np.empty((n_parameters, 0)), np.empty(0), np.inf

    def run(self, rounds: int, patience: int) -> None:
        """Search until `patience` rounds in a row are stale."""
        stale = 0
        for _ in range(rounds):
            before = self.lowest
            self.add(self.screen(self.propose()))
            stale = stale + 1 if self.is_stale(before) else 0
            if stale >= patience:
                break

    def add(self, starts: Array) -> None:
        """Descend from some points, and keep the best of the old and the new end points."""
        if starts.shape[1]:
            theta, value = self.descend(starts)
            self.theta, self.value = self.keep(np.c_[self.theta, theta], np.r_[self.value, value])
            self.lowest = self.value.min(initial=np.inf)

    def keep(self, theta: Array, value: Array) -> tuple[Array, Array]:
        """The end points that are worth keeping; by default all."""
        return theta, value

    @abstractmethod
    def propose(self) -> Array:
        """Many random points."""

    @abstractmethod
    def screen(self, points: Array) -> Array:
        """The few points that are worth a descent."""

    @abstractmethod
    def descend(self, starts: Array) -> tuple[Array, Array]:
        """The end points, and the objective there."""

    @abstractmethod
    def is_stale(self, before: float) -> bool:
        """Whether the last round, which began at this lowest value, leaves no reason to go on."""


@np.errstate(all="ignore")
def _plausible_values(problem: Problem, parameter: int, size: int, rng: Generator) -> Array:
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
    log_seen = either * np.log(np.abs(seen))
    roles = [  # what a parameter may be: its relative chance, and values to match
        (2, rng.uniform(low, high)),  # a location
        (1, seen * decades(-0.3, 0.3)),  # a midpoint, among doses that span decades
        (2, sign * span * decades(-2.3, 0.3)),  # a width
        (1, sign * largest * decades(-0.5, 2.5)),  # a scale beyond the data
        (2, sign / span * decades(-1, 2.3)),  # a rate
        (1, sign / np.abs(seen) * decades(-0.5, 0.5)),  # an affinity
        (1, sign / largest**order * decades(-1.5, 2)),  # a polynomial's coefficient
        (0.5, np.pi / span * rng.uniform(0, problem.n_rows, size)),  # a frequency
        (3, sign * decades(-1.2, 1.2)),  # an exponent or a shape
        (1, log_seen / rng.choice([1, np.log(10)], size) + rng.normal(size=size)),  # a log dose
        (0.5, either * np.log(mixed) + rng.normal(0, 2, size)),  # a log amplitude
        (1.5, sign * (mixed * decades(-0.7, 0.7)) ** either),  # an amplitude or its inverse
        (0.5, sign * decades(-9, 9)),  # anything
    ]
    chances = np.array([chance for chance, _ in roles])
    role = rng.choice(len(roles), size, p=chances / chances.sum())
    values = np.array([value for _, value in roles])[role, np.arange(size)]
    values = np.where(np.isfinite(values), values, decades(-1, 1))
    return _into_bounds(values, problem.lower[parameter], problem.upper[parameter], rng)


def _into_bounds(values: Array, lower: float, upper: float, rng: Generator) -> Array:
    values = np.where(values <= lower, lower + np.abs(values), values)
    values = np.where(values >= upper, upper - np.abs(values), values)
    if np.isfinite(upper - lower):
        redraw = (values <= lower) | (values >= upper) | (rng.random(values.size) < 0.2)
        values = np.where(redraw, rng.uniform(lower, upper, values.size), values)
    return values


def search(problem: Problem, start: Array, *, pinned: bool = False) -> Array:
    """The distinct best points found (m, p), the best first; none if the curve is never finite.

    `start` (p,) has NaN where the user gave no value. Some points begin at the given values; if
    `pinned`, all do.
    """
    rng = np.random.default_rng(0)  # the optimum must not depend on the seed of the draws
    seeds = np.empty((problem.n_parameters, 0))
    if problem.index is not None:
        shared = np.array([start[problem.argument == a][0] for a in range(problem.curve.size)])
        seeds = search(pooled(problem), shared, pinned=pinned)[:, problem.argument].T
    aliases = Aliases(problem)
    problem = replace(problem, curve=problem.curve.for_search(start, problem.columns[:, 0]))
    rows = max(_MOST_ROWS, _ROWS_PER_PARAMETER * problem.n_parameters)
    if problem.n_rows > rows and problem.curve.elementwise:
        extremes = np.argsort(problem.y[0])[np.r_[:_EXTREMES, -_EXTREMES:0]]
        problem = problem.rows(np.union1d(rng.permutation(problem.n_rows)[:rows], extremes))
    return _CurveSearch(problem, start, pinned, aliases, rng).best_points(seeds)


class _CurveSearch(MultiStart):
    """Moves the nonlinear parameters, and solves for the linear ones at every point."""

    def __init__(
        self, problem: Problem, start: Array, pinned: bool, aliases: Aliases, rng: Generator
    ) -> None:
        super().__init__(problem.n_parameters)
        self.problem, self.pinned, self.aliases, self.rng = problem, pinned, aliases, rng
        self.projection = Projection(problem, np.zeros(2 * _MOST_SCREENED, np.intp))
        self.free = self.projection.free
        self.given = start[self.free, None]
        unknown = int(np.isnan(self.given).sum()) if pinned else self.free.size
        batched = problem.curve.batched
        cost = max(1, problem.n_parameters**2 // _GROUPS_COST) if batched else _FUNCTION_COST
        self.screened = max(min(_SCREENED * unknown, _MOST_SCREENED) // cost, 8)
        self.descents = max(min(_DESCENTS * unknown, _MOST_DESCENTS) // cost, 4)
        self.patience = 0 if unknown == 0 else 1 if cost > 1 else min(unknown, _MOST_STALE)

    def best_points(self, seeds: Array) -> Array:
        points = seeds[self.free]
        self.add(points if np.isnan(self.given).any() else np.hstack([points, self.given]))
        if self.patience:
            self.run(_MOST_ROUNDS, self.patience)
            if self.value.size and not self.pinned:
                self.add(self._mirrors(self.theta[self.free, :1]))
        return self.theta.T

    def is_stale(self, before: float) -> bool:
        return not self.lowest < before * (1 - _GAIN) - self.problem.floor[0]

    def _mirrors(self, best: Array) -> Array:
        """The best point with negative signs turned, which often fits equally and reads better."""
        if not (best < 0).any():
            return best[:, :0]
        one_each = np.where(np.eye(len(best), dtype=bool), -best, best)[:, best[:, 0] < 0]
        return self._within_bounds(np.hstack([-best, np.abs(best), one_each[:, : self.descents]]))

    def _within_bounds(self, points: Array) -> Array:
        lower, upper = self.problem.lower[self.free, None], self.problem.upper[self.free, None]
        return np.clip(points, lower, upper)

    def propose(self) -> Array:
        """Most later points redraw a few parameters of an optimum, to find peaks one by one."""
        size, rng = self.screened, self.rng
        points = np.array([_plausible_values(self.problem, int(j), size, rng) for j in self.free])
        if self.value.size and self.free.size > 1:
            rank = np.minimum(rng.geometric(0.4, size), self.value.size) - 1
            parents = self.theta[self.free][:, rank]
            redrawn = rng.random(points.shape).argsort(0) < rng.integers(1, 4, size)
            nudged = parents * np.exp(rng.normal(0, 0.1, points.shape) * (rng.random(size) < 0.3))
            points = np.where(redrawn | (rng.random(size) < 0.3), points, nudged)
        as_given = ~np.isnan(self.given) & (self.pinned | (rng.random(size) < 0.2))
        return self._within_bounds(np.where(as_given, self.given, points))

    def screen(self, points: Array) -> Array:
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

    def descend(self, starts: Array) -> tuple[Array, Array]:
        return self.projection.descend(starts, iterations=60 if self.problem.curve.batched else 30)

    def keep(self, theta: Array, value: Array) -> tuple[Array, Array]:
        """The distinct best points. An alias must fit clearly better; a small angle wins a tie."""
        turns, floor, free = self.aliases(theta.T), self.problem.floor[0], theta[self.free]
        handicap = 1 + turns.aliased * _ABOUT_EQUAL / self.problem.n_rows
        handicap *= 1 + _SAME_FIT / 10 * np.log1p(turns.largest)
        kept: list[int] = []
        for i in np.argsort((value + floor) * handicap, kind="stable"):
            if len(kept) == _KEPT or not np.isfinite(value[i]):
                break
            # Mirror images fit equally well and are all wanted, but must not crowd out the rest.
            equal = [k for k in kept if abs(value[i] - value[k]) <= _SAME_FIT * value[k] + floor]
            repeated = np.isclose(free[:, equal], free[:, i, None], _SAME_POINT, 0).all(0).any()
            if not repeated and len(equal) < (_MOST_MIRRORS if 0 in map(kept.index, equal) else 1):
                kept.append(int(i))
        return theta[:, kept], value[kept]


@dataclass
class Detour:
    """What a search found out about one data set, beyond its optimum."""

    restarted: bool = False  # the user's start was set aside
    better: tuple[Array, float] | None = None  # than the optimum that the user's start leads to
    rivals: list[tuple[Array, float]] = field(default_factory=list)  # about as good
    trade: tuple[tuple[int, int], Array, float] | None = None  # two parameters, and where they swap

    def __bool__(self) -> bool:
        return bool(self.restarted or self.better or self.rivals or self.trade)


def find_optima(problem: Problem, start: Array) -> tuple[Optima, dict[int, Detour]]:
    """Fit every data set. `start`, (p,) or (D, p), has NaN where the user gave no value."""
    start = np.broadcast_to(start, (problem.n_sets, problem.n_parameters))
    missing = np.isnan(start)
    if (missing == missing[0]).all():
        return _find_alike(problem, start)
    optima, detours = _unfitted(problem), dict[int, Detour]()
    patterns, codes = np.unique(missing, axis=0, return_inverse=True)
    for sets in positions_by_code(codes.ravel(), len(patterns)):
        optima[sets], found = _find_alike(problem.sets(sets), start[sets])
        detours |= {int(sets[d]): detour for d, detour in found.items()}
    return optima, detours


def _find_alike(problem: Problem, start: Array) -> tuple[Optima, dict[int, Detour]]:
    """Fit data sets whose starts (D, p) lack the same parameters."""
    linear, missing = linear_mask(problem), np.isnan(start[0])
    neutral = np.clip(np.where(missing, 1.0, start), problem.lower, problem.upper)
    guided = not missing[~linear].any()
    piloted = problem.n_sets > 2 * _PILOTS and (start == start[0])[:, ~missing].all()
    named = bool(problem.curve.calls)
    if guided:
        optima = settle(problem, _with_linear(problem, neutral) if missing.any() else neutral)
        optima = oriented(problem, optima) if named else optima
    elif named and (started := self_start(problem, start)) is not None:
        optima = started
    else:
        optima = _unfitted(problem)
        optima.theta[:] = neutral
        if piloted:
            _improve_from_pilots(problem, start[0], optima)
    if linear.all():
        return optima, {}
    # A search calls a function thousands of times, so mere doubt does not start one.
    again = ~optima.sound | (optima.doubtful & problem.curve.batched)
    if problem.n_sets > 2 * _PILOTS:
        again &= ~_only_noise_left(problem, optima, again)
    detours = {}
    for d in np.flatnonzero(again).tolist():
        optima[d], detours[d] = _reconsider(problem.sets([d]), start[d], optima[d], guided)
    return optima, detours


def _only_noise_left(problem: Problem, optima: Optima, doubted: Array) -> Array:
    """Which `doubted` data sets of a screen already fit as closely as the sound ones do.

    Those are the wells that barely respond, where a search would only chase the noise. They get
    the best fit from the optima of a few others instead, which is put in `optima`.
    """
    sound = np.flatnonzero(~doubted)
    if sound.size < _PILOTS or not doubted.any():
        return np.zeros(doubted.shape, bool)
    dof = problem.n_rows - problem.n_parameters
    typical = np.median(optima.rss[sound]) / special.chdtri(dof, 0.5)
    chance = special.chdtrc(dof, divide(optima.rss, typical))
    noise = doubted & (np.minimum(chance, 1 - chance) > _UNLIKE_NOISE)
    noise &= ~patterned(problem, optima.residual)
    _borrow(problem, optima, np.flatnonzero(noise & ~optima.determined), sound)
    # A well that still runs away can settle where others have: on a step, or a plateau.
    stopped = np.flatnonzero(optima.converged & optima.inert.any(-1))
    _borrow(problem, optima, np.flatnonzero(noise & ~optima.converged), stopped, _MOST_LENDERS)
    return noise & optima.converged


def _borrow(
    problem: Problem, optima: Optima, sets: Array, lenders: Array, count: int = _PILOTS
) -> None:
    """Fit some data sets from the optima of `count` others, and put any better fit in `optima`."""
    if not sets.size or not lenders.size:
        return
    pilots = optima.theta[np.unique(lenders[np.linspace(0, lenders.size - 1, count).astype(int)])]
    each = problem.sets(np.tile(sets, len(pilots)))
    found = settle(each, _with_linear(each, np.repeat(pilots, sets.size, axis=0)))
    for k in range(len(pilots)):
        own, other = optima[sets], found[k * sets.size + np.arange(sets.size)]
        better = other.converged & (~own.converged | (other.rss < own.rss * (1 - _GAIN)))
        optima[sets[better]] = other[better]


def _unfitted(problem: Problem) -> Optima:
    return settle(problem, np.full((problem.n_sets, problem.n_parameters), np.nan))


def _with_linear(problem: Problem, starts: Array) -> Array:
    """The starts (D, p), with the best linear parameters for each data set."""
    members = np.arange(problem.n_sets)
    projection = Projection(problem, members)
    solved = projection.complete(starts.T[projection.free], members).T
    return np.where(np.isfinite(solved), solved, starts)


def _improve_from_pilots(problem: Problem, start: Array, best: Optima) -> None:
    """Fit every data set from the optima of a few, and put the best fits in `best`."""
    picks = np.linspace(0, problem.n_sets - 1, _PILOTS).astype(int)
    pilots, _ = find_optima(problem.sets(picks), start)
    for theta in pilots.theta[pilots.sound]:
        found = settle(problem, _with_linear(problem, np.tile(theta, (problem.n_sets, 1))))
        better = np.flatnonzero(found.converged & (found.rss < best.rss * (1 - 1e-6)))
        best[better] = found[better]


def _searched(problem: Problem, start: Array, *, pinned: bool = False) -> list[Optima]:
    points = search(problem, start, pinned=pinned)
    points = points[: max(2, _MOST_SETTLED // (problem.n_rows * problem.n_parameters))]
    if not len(points):
        return []
    symmetries = Symmetries(problem)
    if problem.curve.angles is not None:  # the rounding of a huge phase must not pass for a fit
        points = np.array([symmetries.wrapped(p, symmetries.periods(p)) for p in points])
    found = settle_each(problem, points)
    fast = aliased(problem, found.theta)
    best = int(found.rss.argmin())
    if fast[best] and problem.curve.angles is None:  # the search could not steer clear of aliases
        found = settle_each(
            problem, np.vstack([found.theta, symmetries.unfolded(found.theta[best])])
        )
        fast = aliased(problem, found.theta)
    # An alias is only of interest where it fits clearly better than anything plain.
    plain = found.rss[found.converged & ~fast].min(initial=np.inf)
    wanted = ~fast | (_tie(problem, found.rss + 2 * _ABOUT_EQUAL * found.variance) < plain)
    kept = [found[i] for i in np.flatnonzero(wanted).tolist()]
    return conventional(problem, kept, start) if problem.curve.calls else kept


def _reconsider(problem: Problem, start: Array, own: Optima, guided: bool) -> tuple[Optima, Detour]:
    """Search one data set, and decide between what turns up and the user's `own` optimum."""
    partial = not guided and not np.isnan(start[~linear_mask(problem)]).all()
    if partial:
        own = _choose(problem, [own, *_searched(problem, start, pinned=True)], start)
        own = _plain(problem, own, start)
        if own.sound and not own.doubtful:
            return own, Detour()
    found = _credible(problem, [own, *_searched(problem, start)])
    best = _plain(problem, _choose(problem, found, start), start)
    detour = Detour()
    if guided or partial:
        gain = divide(own.rss - best.rss, best.variance + problem.floor[0], np.inf)
        if own.sound:
            if gain > _ABOUT_EQUAL and best.converged:
                detour.better = (best.theta, float(best.rss))
            best = own
        elif own.determined and not best.determined and not is_structural(problem, best):
            best = own  # and not an optimum at infinity
        elif own.converged and gain < (1e-3 if not best.sound else -1e-3):
            best = own
        else:
            detour.restarted = True
    if detour.better is None and best.sound:
        if not (guided or partial or problem.curve.calls):  # or a start or a name has chosen
            detour.trade = _trade(problem, best, found)
        if detour.trade is None:
            detour.rivals = _rivals(problem, best, found)
    return best, detour


def _credible(problem: Problem, found: list[Optima]) -> list[Optima]:
    """The optima, less those that owe their lead to chasing outliers or noise.

    A pole among the rows, or a spike, can reach any single row. It must fit the rest as well.
    """
    ordered = sorted((o for o in found if o.converged), key=lambda o: float(o.rss))
    regular = [o for o in ordered if o.determined and not has_pole(problem, o.theta)]
    for other in [*regular[:1], *(o for o in regular[1:] if o is found[0])]:
        leader = ordered[0]
        if other.rss <= _tie(problem, leader.rss):
            continue
        outliers = gross_outliers(problem, other)
        chases = outliers and outliers.rss < (np.delete(leader.residual, outliers.rows) ** 2).sum()
        if chases or (has_pole(problem, leader.theta) and leader.rss > _POLE_GAIN * other.rss):
            return [o for o in found if o.rss >= other.rss]
    return found


def _plain(problem: Problem, optimum: Optima, start: Array) -> Optima:
    """The plainest way to write an optimum, unless it turns a sign that the user gave."""
    if not optimum.converged or problem.curve.calls:
        return optimum
    theta = Symmetries(problem).plain(optimum.theta)
    if (theta == optimum.theta).all() or ((theta * start < 0) & (optimum.theta * start > 0)).any():
        return optimum
    plain = settle(problem, theta[None])[0]
    return plain if plain.converged and plain.rss <= _tie(problem, optimum.rss) else optimum


def _trade(
    problem: Problem, best: Optima, found: list[Optima]
) -> tuple[tuple[int, int], Array, float] | None:
    """Two parameters that can trade places, and the best optimum at which they do."""
    points = Symmetries(problem).exchanged(best.theta)
    mirrors = [replace(best, theta=point) for point in points]
    for other in sorted([*found, *mirrors], key=lambda o: float(o.rss)):
        if other.sound and (pair := traded(problem, best, other)):
            return pair, other.theta, float(other.rss)
    return None


def _tie(problem: Problem, rss: Array | float) -> Array:
    """The largest sum of squares that ties with `rss`."""
    return rss * (1 + _TIE) + _TIE_FLOORS * problem.floor[0]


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


def _rivals(problem: Problem, best: Optima, found: list[Optima]) -> list[tuple[Array, float]]:
    """Optima that fit about as well, with another curve."""
    seen, rivals = [best], []
    apart = best.std_error + 1e-6 * np.abs(best.theta) + best.scale
    for o in found:
        close = o.rss <= _tie(problem, best.rss + _ABOUT_EQUAL * best.variance)
        distinct = all(
            (np.abs(o.theta - known.theta) > apart).any()
            and ((o.residual - known.residual) ** 2).sum() > _tie(problem, _SAME_FIT * best.rss)
            for known in seen
        )
        if o.sound and close and distinct:
            seen.append(o)
            rivals.append((Symmetries(problem).plain(o.theta), float(o.rss)))
    return rivals
