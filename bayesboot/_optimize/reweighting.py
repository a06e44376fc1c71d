"""The fit of any family: a least-squares pilot, and then rounds of its own loss.

A fit ends as a *working* problem: weighted least squares with the same optimum, curvature and
scores. Standard errors, leverages and the checks of an optimum need no more than that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayesboot._arrays import Array, divide
from bayesboot._families import FAMILIES
from bayesboot._families.family import Family, Working
from bayesboot._optimize.optimum import Optima, descend, examine, settle
from bayesboot._optimize.problem import Problem
from bayesboot._optimize.search import Detour, find_optima
from bayesboot._optimize.solver import Status

_ROUGH_ROUNDS = 3  # of weighted least squares, which bring the means into the family's range
_MOST_ROUNDS = 100  # the noise's parameters converge linearly, in about 10 as a rule
_STEADY_ROUNDS = 15  # after these the steps are halved, since a median can send them in a cycle
_SETTLED = 1e-7  # change of the means in a round, in standard deviations of the noise
_EDGE_SLACK = 1e-7  # how far beyond the edge a count's mean may end, within the solver's tolerance
_BETTER = 1e-3  # gain in log likelihood for which another start's fit is taken


@dataclass(frozen=True)
class Fits:
    """D fits."""

    given: Problem  # as the user posed it
    loss: Problem  # with the noise's parameters held at their estimates
    working: Problem
    optima: Optima  # of `working`
    noise: Array  # (D, k)
    noise_slopes: Array  # (D, k), as in `Working`

    def sets(self, which: Array | list[int]) -> Fits:
        """Some of the fits."""
        given = self.given.sets(which)
        others = (given if p is self.given else p.sets(which) for p in (self.loss, self.working))
        loss, working = others
        return Fits(
            given, loss, working, self.optima[which], self.noise[which], self.noise_slopes[which]
        )

    def log_likelihood(self, d: int) -> float:
        """Of one fit."""
        one = self.given.sets([d])
        rows = one.y[0], one.mean(self.optima.theta[[d]])[0], _precision(one)[0]
        total = one.family.log_likelihood(*rows, self.noise[d], int(self.optima.dof[d]))
        return total if one.whitener is None else total + np.linalg.slogdet(one.whitener[0])[1]


def of_least_squares(problem: Problem, optima: Optima) -> Fits:
    """The fits of a problem that is its own working problem."""
    noise = np.sqrt(optima.variance)[:, None][:, : 1 - problem.known_noise]
    return Fits(problem, problem, problem, optima, noise, np.zeros(noise.shape))


def find_fits(problem: Problem, start: Array) -> tuple[Fits, dict[int, Detour]]:
    """Fit every data set. `start`, (p,) or (D, p), has NaN where the user gave no value."""
    pilots, detours = find_optima(_pilot(problem), start)
    if problem.family.quadratic:
        optima = pilots if problem.whitener is None else settle(problem, pilots.theta)
        return of_least_squares(problem, replace(optima, constant=pilots.constant)), detours
    start = np.broadcast_to(start, pilots.theta.shape)
    theta, status = _reweight(problem, pilots.theta)
    fits = _conclude(problem, theta, status)
    again = ~fits.optima.sound | fits.optima.doubtful | ~pilots.sound
    again[[d for d, detour in detours.items() if detour]] = True
    detours = {}
    for d in np.flatnonzero(again).tolist():
        best, detours[d] = _second_search(fits.sets([d]), start[d])
        theta[d], status[d] = (
            best.optima.theta[0],
            0 if best.optima.converged[0] else Status.STALLED,
        )
    return (_conclude(problem, theta, status) if again.any() else fits), detours


def fits_near(problem: Problem, start: Array) -> Fits:
    """Fit every data set from its row of `start`, with no search."""
    if problem.family.quadratic:
        return of_least_squares(problem, settle(problem, start))
    return _conclude(problem, *_reweight(problem, start))


def _precision(problem: Problem) -> Array:
    return np.ones(problem.y.shape) if problem.precision is None else problem.precision


def _pilot(problem: Problem) -> Problem:
    """Least squares on independent rows, which the search can project and thin."""
    if problem.whitener is not None:
        y = np.linalg.solve(problem.whitener, problem.y[..., None])[..., 0]
        return replace(problem, y=y, whitener=None)
    if problem.family.quadratic:
        return problem
    precision = problem.family.pilot_precision(problem.y, _precision(problem))
    return replace(problem, family=FAMILIES["normal"], precision=precision, known_noise=False)


def _second_search(first: Fits, start: Array) -> tuple[Fits, Detour]:
    """Where the pilot was in trouble, search under the family's weights, and try the start."""
    problem, found, detour = first.given, [first], Detour()
    if np.isfinite(first.optima.rss[0]):
        optima, detours = find_optima(replace(first.working, y=problem.y), start)
        found, detour = [fits_near(problem, optima.theta), first], detours.get(0, detour)
    if not np.isnan(start).any():
        found.append(fits_near(problem, start[None]))
    best = found[0]
    for other in found[1:]:
        gain = other.log_likelihood(0) - best.log_likelihood(0)
        ranks = [
            (f.optima.converged[0], f.optima.determined[0] or abs(gain) > 2) for f in (other, best)
        ]
        if ranks[0] > ranks[1] or (ranks[0] == ranks[1] and gain > _BETTER):
            best, detour = other, Detour()
    return best, detour


@np.errstate(all="ignore")
def _view(problem: Problem, family: Family, mean: Array, *, rough: bool = False) -> Working:
    dof = problem.n_rows - problem.n_parameters
    return family.working(problem.y, mean, _precision(problem), dof, rough=rough)


def _as_least_squares(problem: Problem, weight: Array, y: Array) -> Problem:
    return replace(problem, family=FAMILIES["normal"], y=y, precision=weight, constants=None)


@np.errstate(all="ignore")
def _reweight(problem: Problem, start: Array) -> tuple[Array, Array]:
    """The optima (D, p) at which the loss and the noise's parameters agree, and their status."""
    theta, status, family = start.copy(), np.zeros(len(start), np.int8), problem.family
    for _ in range(0 if family.robust else _ROUGH_ROUNDS):
        weight = _view(problem, family, problem.mean(theta), rough=True).weight
        theta = descend(_as_least_squares(problem, weight, problem.y), theta.T).theta.T
    for stage in filter(None, (family.first, family)):
        active = np.arange(problem.n_sets)
        for number in range(1 if family.counts else _MOST_ROUNDS):
            some = problem.sets(active)
            mean = some.mean(theta[active])
            view = _view(some, stage, mean)
            loss = replace(some, family=stage, precision=view.precision, constants=view.constants)
            found = descend(loss, theta[active].T)
            change = (view.weight * (some.mean(found.theta.T) - mean) ** 2).sum(-1)
            moving = divide(change, (view.weight * view.residual**2).mean(-1)) > _SETTLED**2
            moving &= found.status != Status.NOT_FINITE
            share = np.where(moving & (_STEADY_ROUNDS <= number < _MOST_ROUNDS - 1), 0.5, 1.0)
            theta[active] += share[:, None] * (found.theta.T - theta[active])
            status[active], active = found.status, active[moving]
            if not active.size:
                break
    return theta, status


@np.errstate(all="ignore")
def _conclude(problem: Problem, theta: Array, status: Array) -> Fits:
    mean = problem.mean(theta)
    view = _view(problem, problem.family, mean)
    loss = replace(problem, precision=view.precision, constants=view.constants)
    working = _as_least_squares(problem, view.weight, mean + view.residual)
    optima = examine(working, theta, status)
    for d in np.flatnonzero(
        optima.held.any(-1) & ~optima.converged & np.isfinite(optima.rss)
    ).tolist():
        rest = descend(loss.sets([d]), theta[[d]].T, optima.held[[d]].T)
        optima.converged[d] = rest.status[0] == Status.CONVERGED  # but for the flat directions
    optima.converged &= ~impossible_rows(problem, mean).any(-1)
    optima.dof = np.maximum(optima.dof - view.rejected, 1)
    if not problem.known_noise:
        optima.variance = optima.rss / optima.dof
    return Fits(problem, loss, working, optima, view.noise, view.noise_slopes)


def working_residuals(problem: Problem, theta: Array) -> Array:
    """(D, n), as a fit at `theta` has them."""
    view = _view(problem, problem.family, problem.mean(theta))
    return view.residual * np.sqrt(view.weight)


def impossible_rows(problem: Problem, mean: Array, *, rounded: bool = False) -> Array:
    """Where a mean lies outside the family's range, or at an edge that rules the response out.

    A steep curve may be `rounded` to the edge, far from the optimum.
    """
    low, high = problem.family.support
    slack = _EDGE_SLACK * problem.family.counts
    outside = (mean < low - slack) | (mean > high + slack)
    if rounded and problem.family.counts:
        return outside
    return outside | ((mean <= low) & (problem.y != low)) | ((mean >= high) & (problem.y != high))
