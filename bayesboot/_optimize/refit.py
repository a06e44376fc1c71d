"""Refits under random weights or added noise, warm-started at each data set's optimum.

`Refitter` serves regressions and PyMC models alike. What differs between them is their `Loss`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from bayesboot._arrays import DENSE, EPS, Array, Dense, divide
from bayesboot._optimize.optimum import Optima, Projection, linear_mask
from bayesboot._optimize.problem import Objective, Problem, pool_of
from bayesboot._optimize.reweighting import Fits
from bayesboot._optimize.solver import (
    Anchor,
    Evaluator,
    Local,
    Rules,
    Solution,
    Status,
    minimize,
    minimize_across_kinks,
)
from bayesboot._parallel import released

_TASK_WEIGHTS, _TASK_CURVATURES = 1_300_000, 2**18  # array elements in a task: a few MB
_TASK_REFITS, _TASK_OPAQUE_REFITS = 2**14, 128  # a function that must be called is far slower
_TASK_COMPILED_REFITS, _TASK_ODE_REFITS = 6000, 1000  # threads can share compiled work
_MOST_PRODUCTS = 2**16  # elements in a data set's table of products, so that it stays in the cache
_APPROXIMATE_ITERATIONS = 12  # a draw that needs more has left the reach of the approximation
_NOISY_TOLERANCE = 2e-3  # standard errors: far below the Monte Carlo error of any quantile
_STRAGGLERS = 0.01  # share of noisy refits, far beyond any 95% limit, that may stay unfinished
_EXACT_FLOOR = 1e4  # times the rounding error, so that the draws of an exact fit do not chase it
_ROUNDING = 1e-9  # relative, between the sums of squares of two descents to one optimum
_DRIFT = 100  # a linear parameter that changes by this factor has followed a curved valley


def chunk_size(problem: Problem, engine: str = "numpy") -> int:
    """How many refits make one task: enough to outweigh Python, and brief to interrupt."""
    curve, most = problem.curve, _TASK_REFITS
    if not curve.batched:
        most = _TASK_OPAQUE_REFITS
    elif curve.expression is None:
        most = _TASK_ODE_REFITS
    elif engine == "numba":
        most = _TASK_COMPILED_REFITS
    entries = int(np.prod(problem.layout.shape(problem.n_parameters)))
    fitting = min(_TASK_WEIGHTS // problem.n_rows, _TASK_CURVATURES // entries)
    return int(np.clip(fitting, 1, most))


def rounding_floor(diagonal: Array, theta: Array) -> Array:
    """The sum of squares (D,) that rounding the optima `theta` (p, D) can produce."""
    return EPS**2 * (diagonal * theta * theta).sum(0)


def anchor_at(
    curvature: Array,
    errors: Array,
    scale: Array,
    variance: Array,
    held: Array,
    layout: Dense = DENSE,
) -> Anchor:
    """The anchor of D optima. Only `curvature` has D last. No error is less than `scale`."""
    errors, some_held = np.maximum(errors, scale).T.copy(), held.T.copy() if held.any() else None
    return Anchor(curvature, errors, variance, some_held, layout)


class Draws(NamedTuple):
    """What sets B refits apart. Those of a data set are adjacent, and equally many for each."""

    sets: Array
    owner: Array  # (B,), the data set of each
    weights: Array | None = None  # (B, n)
    noise: Array | None = None  # (B, n), added to the response, on the scale of the residuals


class Evaluators(NamedTuple):
    """The objective of some draws, and any aids to minimising it."""

    exact: Evaluator
    first: Local | None = None  # its answer at the start
    approximate: Evaluator | None = None  # the same with a cheaper curvature, to try first
    retry: Callable[[Solution, Array], None] | None = None  # mends failed draws, given the start
    minimize: Callable[..., Solution] = minimize


class Loss(Protocol):
    """What the refits of one kind of model minimise. It is picklable."""

    def evaluators(self, draws: Draws) -> Evaluators:
        """The objective of some draws."""

    def report(self, draws: Draws, found: Solution) -> dict[str, Array]:
        """Arrays that end in B: ``values``, and any further statistics."""


@dataclass(frozen=True)
class Refitter:
    """All that a worker needs to refit D data sets."""

    loss: Loss
    theta: Array  # (p, D), the optima
    rules: Rules  # with their anchor
    kinked: tuple[int, ...]

    @classmethod
    def at(cls, fits: Fits, engine: str, *, working: bool = False) -> "Refitter":
        """Prepare refits of a regression's own loss, or of its `working` problem."""
        problem, optima = fits.working if working else fits.loss, fits.optima
        if (curve := problem.curve.for_refits) is not problem.curve:
            problem = replace(problem, curve=curve)
        curvature, layout = problem.gram(optima.jacobian), problem.layout
        anchor = anchor_at(
            curvature, optima.std_error, optima.scale, optima.variance, optima.held, layout
        )
        floor = problem.floor + rounding_floor(layout.diagonal(curvature), optima.theta.T)
        floor = np.where(optima.exact, _EXACT_FLOOR * (floor + optima.rss), floor)
        slack = problem.curve.accuracy.slack
        rules = Rules(
            problem.lower, problem.upper, slack=slack, anchor=anchor, floor=floor, layout=layout
        )
        products = _products(problem, optima)
        slopes = None if products is None else np.dstack([optima.residual, -optima.jacobian])
        loss = _RegressionLoss(problem, fits, engine, floor, products, slopes)
        return cls(loss, optima.theta.T.copy(), rules, problem.kinked)

    def __call__(self, weights: Array, sets: Array) -> dict[str, Array]:
        """Refit `sets` under `weights` (sets, draws, n). The arrays end in (sets, draws).

        With 2n columns they are the total weights of each row's successes and failures.
        """
        if isinstance(self.loss, _RegressionLoss) and weights.shape[2] > self.loss.problem.n_rows:
            return self.with_trials(weights, sets)
        owner = np.repeat(sets, weights.shape[1])
        return self._refit(Draws(sets, owner, weights.reshape(owner.size, -1)), self.rules)

    def with_noise(self, noise: Array, sets: Array) -> dict[str, Array]:
        """Refit `sets` to their response plus `noise` (sets, draws, n), with equal weights."""
        owner = np.repeat(sets, noise.shape[1])
        draws = Draws(sets, owner, noise=noise.reshape(owner.size, -1))
        return self._refit(draws, self.noisy_rules(noise.shape[1]))

    def noisy_rules(self, count: int) -> Rules:
        """For `count` calibrated draws of each data set."""
        slack, stragglers = max(self.rules.slack, 2 * _NOISY_TOLERANCE), int(_STRAGGLERS * count)
        return replace(self.rules, tolerance=_NOISY_TOLERANCE, slack=slack, stragglers=stragglers)

    def with_trials(self, totals: Array, sets: Array, *, noisy: bool = False) -> dict[str, Array]:
        """Refit binomial `sets` to the successes and then the failures (sets, draws, 2n)."""
        owner = np.repeat(sets, totals.shape[1])
        draws = Draws(sets, owner, totals.reshape(owner.size, -1))
        if isinstance(self.loss, _RegressionLoss):  # any other loss takes the totals as they are
            problem, (successes, failures) = (
                self.loss.problem,
                np.hsplit(np.asarray(draws.weights), 2),
            )
            trials, y, root = successes + failures, problem.y[owner], problem.root_precision[owner]
            draws = Draws(sets, owner, trials / root**2, (divide(successes, trials, y) - y) * root)
        return self._refit(draws, self.noisy_rules(totals.shape[1]) if noisy else self.rules)

    def _refit(self, draws: Draws, rules: Rules) -> dict[str, Array]:
        held = rules.anchor.held if rules.anchor else None
        evaluators, start = self.loss.evaluators(draws), self.theta.take(draws.owner, axis=1)
        rules = replace(rules, held=held, owner=draws.owner)
        found = self._minimize(evaluators, start, rules, draws)
        failed = np.bincount(draws.owner[found.status != Status.CONVERGED])
        if held is not None:
            found.status[held[:, draws.owner].any(0)] = Status.NOT_UNIQUE
        elif evaluators.retry is not None and failed.max(initial=0) > rules.stragglers:
            evaluators.retry(found, start)
        arrays = {"status": found.status, "n_iterations": found.iterations}
        arrays |= self.loss.report(draws, found)
        return {name: a.reshape(*a.shape[:-1], len(draws.sets), -1) for name, a in arrays.items()}

    def _minimize(self, loss: Evaluators, start: Array, rules: Rules, draws: Draws) -> Solution:
        if loss.approximate is None:
            return minimize_across_kinks(
                loss.exact, start, rules, self.kinked, loss.first, loss.minimize
            )
        brief = replace(rules, max_iterations=_APPROXIMATE_ITERATIONS, slack=rules.tolerance)
        found = minimize(loss.approximate, start, brief)
        # Only the exact curvature shows that zero weights have left a direction flat.
        dropped = False if draws.weights is None else (draws.weights == 0).any(1)
        rest = np.flatnonzero((found.status != Status.CONVERGED) | dropped)
        if rest.size:
            start, rules = found.theta[:, rest], replace(rules, owner=draws.owner[rest])
            exact = Evaluators(lambda theta, members: loss.exact(theta, rest[members]))
            more = self._minimize(exact, start, rules, draws)
            found.theta[:, rest], found.value[rest], found.status[rest], _ = more
            found.iterations[rest] += more.iterations
        return found


def _products(problem: Problem, optima: Optima) -> Array | None:
    """Each row's share of the first evaluation; None if that is large, or rows share work."""
    p, residual, slopes = problem.n_parameters, optima.residual[..., None], optima.jacobian
    large = problem.n_rows * p * p > _MOST_PRODUCTS
    if large or not problem.family.quadratic or problem.index is not None or pool_of(problem):
        return None
    j, k = np.tril_indices(p)
    terms = [residual**2 / 2, -residual * slopes, slopes[..., j] * slopes[..., k]]
    return np.concatenate(terms, axis=-1)


@dataclass(frozen=True)
class _RegressionLoss:
    """The `Loss` of a regression."""

    problem: Problem
    fits: Fits
    engine: str
    floor: Array
    products: Array | None  # (D, n, sums)
    slopes: Array | None  # (D, n, 1 + p), of the first sums in each row's response

    def evaluators(self, draws: Draws) -> Evaluators:
        objective = Objective(self.problem, draws.owner, draws.weights, self.engine, draws.noise)
        found = Evaluators(objective, self._at_start(draws), retry=partial(self._straighten, draws))
        if self.engine == "numba" and self.problem.index is None and self.problem.whitener is None:
            from bayesboot._optimize import compiled_solver

            return found._replace(minimize=partial(compiled_solver.minimize, self.problem))
        return found

    def report(self, draws: Draws, found: Solution) -> dict[str, Array]:
        """``values`` holds the parameters and then, under weights, those of the noise."""
        if draws.weights is None or self.problem.known_noise:
            return {"values": found.theta}
        if not self.problem.family.quadratic:
            return {"values": np.vstack([found.theta, self._noise(draws, found.theta)])}
        plain = Objective(self.problem, draws.owner, None, self.engine).value(found.theta)
        with released(draws.weights.size):
            mean_weight = np.einsum("bi->b", draws.weights) / self.problem.n_rows
        value, dof = (
            divide(found.value.clip(min=0), mean_weight, plain),
            self.fits.optima.dof[draws.owner],
        )
        values = np.vstack([found.theta, np.sqrt(2 * value / dof)])
        return {"values": values, "recycled_sigma": np.sqrt(2 * plain / dof)}

    @np.errstate(all="ignore")
    def _noise(self, draws: Draws, theta: Array) -> Array:
        given, owner, start = self.fits.given, draws.owner, self.fits.noise[draws.owner].T
        precision = np.ones(1) if given.precision is None else given.precision[owner]
        assert draws.weights is not None
        rows = given.y[owner], given.mean(theta.T, owner), precision, draws.weights
        found = given.family.noise_of_refits(*rows, self.fits.optima.dof[owner], start)
        return np.where(np.isfinite(found), found, start)

    def _at_start(self, draws: Draws) -> Local | None:
        """All draws start at one point, so their first evaluation is one matrix product."""
        if self.products is None or self.slopes is None:
            return None
        rows = draws.noise if draws.weights is None else draws.weights
        assert rows is not None
        rows, p = rows.reshape(len(draws.sets), -1, self.problem.n_rows), self.problem.n_parameters
        products = self.products[draws.sets]
        with released(rows.size):
            if draws.weights is not None:
                sums = rows @ products
            else:
                # The noise joins the residuals in the squares and the gradient.
                sums = np.repeat(products.sum(1, keepdims=True), rows.shape[1], axis=1)
                sums[..., : 1 + p] += rows @ self.slopes[draws.sets]
                sums[..., 0] += np.einsum("dbi,dbi->db", rows, rows) / 2
        sums = sums.reshape(-1, sums.shape[2]).T.copy()
        place, (j, k) = np.zeros((p, p), np.intp), np.tril_indices(p)
        place[j, k] = place[k, j] = 1 + p + np.arange(j.size)
        return sums[0], sums[1 : 1 + p], sums[place]

    def _straighten(self, draws: Draws, solution: Solution, start: Array) -> None:
        """Retry draws that lost their way because a factor changes by orders of magnitude.

        The valley of ``a*exp(b*year)`` is curved in (a, b), and straight once a is solved for.
        """
        problem, linear = self.problem, linear_mask(self.problem)
        failed = np.flatnonzero(solution.status >= Status.RAN_AWAY)
        if not failed.size or not linear.any():
            return
        growth = np.abs(divide(solution.theta[linear][:, failed], start[linear][:, failed], 1))
        drifted = ((growth > _DRIFT) | (growth < 1 / _DRIFT)).any(0)
        failed = failed[drifted | (solution.status[failed] == Status.ITERATION_LIMIT)]
        if not failed.size:
            return
        owner, bounds = draws.owner[failed], (problem.lower, problem.upper)
        own = (a if a is None else a[failed] for a in draws[2:])
        projection = Projection(problem, owner, *own, engine=self.engine)
        theta, _ = projection.descend(start[projection.free][:, failed], iterations=50)
        dof = problem.n_rows - problem.n_parameters
        rules = Rules(
            *bounds,
            max_iterations=30,
            dof=dof,
            floor=self.floor,
            owner=owner,
            layout=problem.layout,
        )
        found = minimize(projection.objective, theta, rules)
        no_worse = found.value <= solution.value[failed] * (1 + _ROUNDING)
        good = no_worse & (found.status == Status.CONVERGED)
        if draws.noise is not None:
            # A factor that grew and came back with the other sign has passed through infinity.
            lost, first = (a[linear][:, failed] for a in (solution.theta, start))
            crossed = ((divide(lost, first) > 1) & (found.theta[linear] * first < 0)).any(0)
            solution.status[failed[good & crossed]] = Status.RAN_AWAY
            good &= ~crossed
        for whole, part in zip(solution[:3], found[:3], strict=True):
            whole[..., failed[good]] = part[..., good]
