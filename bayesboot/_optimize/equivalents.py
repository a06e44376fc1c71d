"""Points that give the same curve: mirror images, phases a turn apart, and aliases."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from bayesboot._arrays import Array, divide, summing_matrix
from bayesboot._formula.graph import Expression
from bayesboot._optimize.optimum import Optima, linear_mask
from bayesboot._optimize.problem import Problem

_SAME_CURVE = 1e-6  # share of a curve's variation by which an exact symmetry may miss it
_MOST_FLIPPED = 3  # signs that turn together: a sine's amplitude, frequency and phase
_MOST_FOR_TRIPLES = 10  # arguments; with more, only pairs turn together
_MOST_ROWS = 200  # enough to recognise a symmetry
_BETWEEN = (0.382, 0.707)  # places within a gap; irrational, so that no alias passes through both
_ROUGH = 0.8  # departure between rows, over the curve's own spread; a plain wave's stays below
_PROBE = 0.2  # share of a curve's variation by which a step moves it, to measure a period


class Turns(NamedTuple):
    """For each of some points, how a curve's sines and cosines turn over the rows."""

    aliased: Array  # by more than π from row to row, on average: past Nyquist's limit
    largest: Array  # angle


def _evaluate(expression: Expression, problem: Problem, theta: Array) -> Array:
    """The results (r, m, n) of parts of the curve, at points (m, p)."""
    index = problem.index
    arguments = theta.T[:, :, None] if index is None else theta[:, index].swapaxes(0, 1)
    shape = (len(theta), problem.n_rows)
    return np.array(
        [np.broadcast_to(a, shape) for a in expression.evaluate([*arguments, *problem.columns])]
    )


class Aliases:
    """Tells the points at which a curve's angles turn faster than the rows of a data set show."""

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
        angles = np.nan_to_num(_evaluate(self._angles, self._problem, theta), posinf=0, neginf=0)
        with np.errstate(over="ignore"):
            aliased = (np.ptp(angles, axis=-1) > np.pi * self._gaps).any(0)
        return Turns(aliased, np.abs(angles).max((0, 2)))


@np.errstate(all="ignore")
def aliased(problem: Problem, theta: Array) -> Array:
    """Whether the curve, at points (m, p), swings between the rows in a way that they hide.

    A function that cannot be traced shows no angles, so it is called between the rows.
    """
    if (
        problem.curve.expression is not None
        or len(problem.columns) != 1
        or problem.index is not None
    ):
        return Aliases(problem)(theta).aliased
    x, first, place = np.unique(problem.columns[0, 0], return_index=True, return_inverse=True)
    if x.size < 2:
        return np.zeros(len(theta), bool)
    at_rows = problem.mean(theta)[:, first]
    squares = np.zeros(len(theta))
    for share in _BETWEEN:
        moved = np.r_[x[:-1] + share * np.diff(x), x[-1]][place]
        found = problem.curve.value(theta.T[..., None], problem.curve.features(moved[None, None]))
        straight = at_rows[:, :-1] + share * np.diff(at_rows)
        squares += ((found[:, first[:-1]] - straight) ** 2).mean(-1) / len(_BETWEEN)
    return squares > _ROUGH**2 * at_rows.var(-1)


def has_pole(problem: Problem, theta: Array) -> bool:
    """Whether a denominator that the parameters move changes sign among the rows."""
    expression = problem.curve.expression
    if expression is None or len(problem.columns) != 1:
        return False
    below = [node[2] for node in expression.nodes if node[0] == "divide"]
    below = [
        i for i in below if min(expression.dependencies[i], default=np.inf) < problem.curve.size
    ]
    if not below:
        return False
    values = _evaluate(Expression(expression.nodes, tuple(below)), problem, theta[None])[:, 0]
    by_cell = summing_matrix(problem.cell_of_row)
    return bool(((by_cell @ (values.T < 0)) * (by_cell @ (values.T > 0))).any())


class Symmetries:
    """Rewrites the parameters of one data set's curve without changing it."""

    def __init__(self, problem: Problem) -> None:
        self.linear = linear_mask(problem)
        if problem.n_rows > _MOST_ROWS and problem.curve.elementwise and problem.index is None:
            problem = problem.rows(
                np.random.default_rng(0).permutation(problem.n_rows)[:_MOST_ROWS]
            )
        self.problem = problem

    def _mean(self, points: Array) -> Array:
        """NaN beyond the bounds, where the user's function is never called."""
        problem = self.problem
        inside = ((points >= problem.lower) & (points <= problem.upper)).all(-1)
        mean = np.full((len(points), problem.n_rows), np.nan)
        if inside.any():
            mean[inside] = problem.mean(points[inside])
        return mean

    @np.errstate(all="ignore")
    def same_curve(self, theta: Array, points: Array) -> Array:
        """Those of `points` (m, p) that give the curve of `theta`."""
        mean = self._mean(np.vstack([theta, points]))
        return points[np.abs(mean[1:] - mean[0]).max(-1) <= _SAME_CURVE * np.ptp(mean[0])]

    @np.errstate(all="ignore")
    def periods(self, theta: Array) -> Array:
        """The period of each parameter that is a phase, in any unit; NaN for the others.

        Where f is a sinusoid in a parameter, f(2h) - f(-2h) = 2 cos(ωh) (f(h) - f(-h)).
        """
        periods, curve = np.full(theta.size, np.nan), self.problem.curve
        if curve.expression is not None and curve.angles is None:
            return periods
        mean, jacobian = self.problem.linearize(theta[None])
        steps = _PROBE * np.ptp(mean) / np.abs(jacobian[0]).max(0) / 2
        for j in np.flatnonzero(~self.linear & np.isfinite(steps)):
            points = np.tile(theta, (4, 1))
            points[:, j] = steps[j] * np.array([1, -1, 2, -2])  # near 0, where rounding is least
            values = self._mean(points)
            near, far = values[0] - values[1], values[2] - values[3]
            ratio = (far @ near) / (near @ near)
            if abs(ratio) < 2 - 1e-6 and np.abs(far - ratio * near).max() <= 1e-9 * np.ptp(far):
                periods[j] = 2 * np.pi * steps[j] / np.arccos(ratio / 2)
        return periods

    def wrapped(self, theta: Array, periods: Array) -> Array:
        """Points (..., p) with each phase within half a turn of 0."""
        turned = theta - periods * np.round(divide(theta, periods))
        return np.where(
            (turned >= self.problem.lower) & (turned <= self.problem.upper), turned, theta
        )

    def _signs(self) -> Array:
        """Ways (m, p) to turn the signs of a few arguments, or of one parameter."""
        argument, size = self.problem.argument, self.problem.curve.size
        most = _MOST_FLIPPED - (size > _MOST_FOR_TRIPLES)
        chosen = [c for k in range(2, most + 1) for c in combinations(range(size), k)]
        if self.problem.index is not None:
            chosen += [(a,) for a in range(size)]
        turned = [np.isin(argument, c) for c in chosen]
        return np.where([*np.eye(argument.size, dtype=bool), *turned], -1.0, 1.0)

    def negatives(self, theta: Array, periods: Array) -> tuple[int, int]:
        """How many nonlinear parameters are negative, and how many in all. Phases do not count."""
        negative = (theta < 0) & np.isnan(periods)
        return int(negative[~self.linear].sum()), int(negative.sum())

    def plain(self, theta: Array) -> Array:
        """The same curve, with as few negative values as may be and phases within half a turn."""
        periods = self.periods(theta)
        halves = np.diag(np.nan_to_num(periods / 2))[np.isfinite(periods)]
        shifts = np.vstack(
            [np.zeros(theta.size), halves, halves.sum(0)][: 1 + 2 * bool(len(halves))]
        )
        theta = self.wrapped(theta, periods)
        while (count := self.negatives(theta, periods))[1]:
            points = (theta * self._signs() + shifts[:, None]).reshape(-1, theta.size)
            points = points[[self.negatives(point, periods) < count for point in points]]
            if not len(points := self.same_curve(theta, self.wrapped(points, periods))):
                break
            theta = min(points, key=lambda point: self.negatives(point, periods))
        return theta

    @np.errstate(all="ignore")
    def unfolded(self, theta: Array) -> Array:
        """Starts (m, p) at which each parameter in turn is the slowest alias of a frequency.

        It may be in radians or cycles, or be a period. A phase is tried in each quadrant.
        """
        x = np.unique(self.problem.columns[0, 0])
        gap, periods, starts = np.median(np.diff(x)), self.periods(theta), []
        for j in np.flatnonzero(np.isnan(periods)):
            for rate, power in (
                (2 * np.pi / gap, 1),
                (1 / gap, 1),
                (1 / gap, -1),
                (2 * np.pi / gap, -1),
            ):
                value = theta[j] ** power
                if turns := np.round(value / rate):
                    point = theta.copy()
                    point[j] = np.abs(value - turns * rate) ** power
                    phases = np.nan_to_num(self.periods(point)) * np.arange(4)[:, None] / 4
                    starts += [*(point + phases), *(np.where(phases[1], -point, point) + phases)]
        points = np.reshape(starts, (-1, theta.size))
        misfit = ((self._mean(points) - self._mean(theta[None])) ** 2).sum(-1)
        return points[np.argsort(misfit)[: min(4, np.isfinite(misfit).sum())]]

    def exchanged(self, theta: Array) -> Array:
        """The same curve with two parameters exchanged and perhaps one sign turned, as (m, p)."""
        size, points = theta.size, []
        signs = np.vstack([np.ones(size), 1 - 2 * np.eye(size)])
        for pair in map(list, combinations(range(size), 2) if size <= _MOST_FOR_TRIPLES else ()):
            point = theta.copy()
            point[pair] = theta[pair[::-1]]
            points += list(point * signs)
        return self.same_curve(theta, np.reshape(points, (-1, size)))


def differences(problem: Problem) -> list[Any]:
    """The pairs of parameters (i, j) for which the curve is written with ``i - j``."""
    expression = problem.curve.expression
    if expression is None:
        return []
    nodes, argument, pairs = expression.nodes, problem.argument, []
    for node in nodes:
        if node[0] == "subtract" and nodes[node[1]][0] == nodes[node[2]][0] == "input":
            first, second = (np.flatnonzero(argument == nodes[i][1]).tolist() for i in node[1:])
            pairs += [(i, j) for i in first for j in second]
    return pairs


def traded(problem: Problem, best: Optima, other: Optima) -> tuple[int, int] | None:
    """Two parameters that have each other's values in `other`, where that leaves a doubt.

    The two ends of a difference, such as ``top - bottom``, need trade places only roughly.
    They leave no doubt if the difference is positive and the other way needs a negative value.
    """
    own, theirs, nonlinear = best.theta, other.theta, ~linear_mask(problem)
    written, equal = (
        differences(problem),
        np.isclose(other.rss, best.rss, rtol=1e-6, atol=problem.floor[0]),
    )
    plainer = (own[nonlinear] < 0).sum() < (theirs[nonlinear] < 0).sum()
    for i, j in [*written, *combinations(np.argsort(~nonlinear, kind="stable").tolist(), 2)]:
        gap, ordered = own[i] - own[j], (i, j) in written
        miss = max(abs(theirs[i] - own[j]), abs(theirs[j] - own[i]))
        if miss >= (0.25 if ordered else 1e-3) * abs(gap) or abs(gap) <= best.scale[[i, j]].min():
            continue
        if ordered and gap > 0 and (plainer or not equal):
            return None
        if ordered or equal:
            return min(i, j), max(i, j)
    return None
