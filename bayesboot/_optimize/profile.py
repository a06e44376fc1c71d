"""Profile t intervals: how far each parameter can go, with the others refitted.

References
----------
Bates, D. M. and Watts, D. G. (1988). Nonlinear Regression Analysis and Its Applications, 6.1.
"""

import numpy as np

from bayesboot._arrays import Array, divide
from bayesboot._optimize.optimum import Optima, descend
from bayesboot._optimize.problem import Problem

_GROWTH, _MOST_STEPS = 1.5, 150  # of a step outwards; halving at a domain's edge uses steps too
_OPEN = 1e9  # standard errors, beyond which a side counts as open
_EDGE = 1e-9  # standard errors, within which the edge of the curve's domain is located
_TOLERANCE, _MOST_REFINEMENTS = 1e-7, 60  # of the profile t at a limit


class _Profiler:
    """Follows all 2p sides at once. `inner` holds the last point within each limit."""

    def __init__(self, problem: Problem, optimum: Optima, variance: float) -> None:
        p = problem.n_parameters
        self.problem, self.variance = problem, variance
        self.which, self.sign = np.tile(np.arange(p), 2), np.repeat([-1.0, 1.0], p)
        self.lowest = descend(problem, optimum.theta[:, None], np.ones((p, 1), bool)).value[0]
        self.inner, self.inner_t = np.tile(optimum.theta, (2 * p, 1)), np.zeros(2 * p)
        self.slope = divide(optimum.unit_cov, np.diag(optimum.unit_cov)[:, None])[self.which]

    def place(self) -> Array:
        """Of each side's own parameter, at `inner`."""
        return self.inner[np.arange(self.which.size), self.which]

    def move(self, sides: Array, values: Array, target: float) -> Array:
        """The profile t with these sides' parameters at `values`. Those within `target` move."""
        problem, each, shift = self.problem, np.arange(sides.size), values - self.place()[sides]
        # From the last point and from its tangent, since a valley may curve either way.
        starts = np.stack(
            [self.inner[sides], self.inner[sides] + self.slope[sides] * shift[:, None]]
        )
        starts = np.clip(starts, problem.lower, problem.upper)
        starts[:, each, self.which[sides]] = values
        held = np.eye(problem.n_parameters, dtype=bool)[:, np.tile(self.which[sides], 2)]
        found = descend(
            problem.sets([0] * held.shape[1]), starts.reshape(held.shape[1], -1).T, held
        )
        best = found.value.reshape(2, -1).argmin(0) * sides.size + each
        t = np.sqrt(2 * (found.value[best] - self.lowest).clip(min=0) / self.variance)
        inside, theta = t < target, found.theta.T[best]
        moved = sides[inside]
        self.slope[moved] = divide(theta[inside] - self.inner[moved], shift[inside, None])
        self.inner[moved], self.inner_t[moved] = theta[inside], t[inside]
        return t


def profile_limits(problem: Problem, optimum: Optima, variance: float, target: float) -> Array:
    """The lower and upper limits (2, p), where the profile t of one data set reaches `target`."""
    walk = _Profiler(problem, optimum, variance)
    error = np.maximum(optimum.std_error, optimum.scale)[walk.which]
    bound, step = np.r_[problem.lower, problem.upper], error * target / 4
    limits, outer, outer_t = np.full((3, step.size), np.nan)
    for _ in range(_MOST_STEPS):
        if not (sides := np.flatnonzero(np.isnan(limits) & np.isnan(outer))).size:
            break
        values = (walk.place() + walk.sign * step).clip(
            problem.lower[walk.which], problem.upper[walk.which]
        )[sides]
        t = walk.move(sides, values, target)
        # A leap far beyond the target may have left the valley, and is tried again shorter.
        again = ~(t < 2 * target) & (step[sides] > _EDGE * error[sides])
        step[sides] *= np.where(again, 0.4, _GROWTH)
        beyond = ~(t < target) & ~again
        outer[sides[beyond]], outer_t[sides[beyond]] = values[beyond], t[beyond]
        far = np.abs(walk.place() - optimum.theta[walk.which]) > _OPEN * error
        limits = np.where(far | (walk.place() == bound), bound, limits)
    limits = np.where(np.isnan(limits) & np.isnan(outer), bound, limits)
    limits = np.where(np.isnan(limits) & ~(outer_t < 2 * target), outer, limits)
    for _ in range(_MOST_REFINEMENTS):
        if not (sides := np.flatnonzero(np.isnan(limits))).size:
            break
        share = ((target - walk.inner_t) / (outer_t - walk.inner_t))[sides].clip(1e-3, 1 - 1e-3)
        values = walk.place()[sides] + share * (outer - walk.place())[sides]
        t = walk.move(sides, values, target)
        outer[sides[t >= target]], outer_t[sides[t >= target]] = values[t >= target], t[t >= target]
        done = np.abs(t - target) < _TOLERANCE
        limits[sides[done]] = values[done]
    return np.reshape(np.where(np.isnan(limits), outer, limits), (2, -1))
