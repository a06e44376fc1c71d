"""From the user's start, or none, to the optimum that is reported."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesboot._arrays import Array, divide
from bayesboot._engine.problem import Problem
from bayesboot._fitting.aliases import Aliases
from bayesboot._fitting.optimum import Optima, settle, settle_each
from bayesboot._fitting.projection import Projection, linear_mask
from bayesboot._fitting.search import search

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
    # A search calls an opaque function thousands of times, so mere doubt does not start one.
    again = ~optima.sound | (optima.doubtful & (not problem.opaque))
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
