"""Descend to an optimum, and establish what kind of optimum it is."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesboot._arrays import (
    DENSE,
    Array,
    Basis,
    decompose,
    divide,
    newton_step,
    row_forms,
    summing_matrix,
    times,
)
from bayesboot._optimize.problem import Objective, Problem
from bayesboot._optimize.solver import (
    Rules,
    Solution,
    Status,
    minimize,
    minimize_across_kinks,
)

_EXACT = 1e-13  # residuals below this share of the response are rounding
_EXTREME = 1e130  # beyond this, squares and products are about to leave float64
_STALLED_CUTOFF = 1e-5  # for the rank: a descent gives out before a valley is flat to rounding
_LEAST_NOISE = 1e-11  # share of the response that stands in for the noise of an exact fit
_PLATEAU = 3e-3  # share of the change that the slope predicts, below which a parameter is inert
_POOR_FIT, _GOOD_FIT = 0.5, 0.9  # shares of the variation explained
_PATTERNED = 0.4  # correlation of neighbouring residuals that suggests a wrong optimum
_SERIAL = 0.25  # correlation of neighbouring residuals at which 95% intervals cover 87%
_SERIAL_SCORE = 3.0  # standard errors, which independent noise passes once in 700 times
_CUMULATIVE_SCORE = 2.0  # for whole numbers that never fall, which are suspect already
# Gross outliers, such as a slipped decimal point.
_SUSPECT = 0.05  # chance of so large a residual among all the rows, below which a refit is made
_GROSS = 1e-4  # the same chance after the refit, below which the row may be an outlier
_APART = 8.0  # times the largest residual of the rest; unequal noise seldom leaves such a gap
_MOST_OUTLIERS = 3  # more than these are a feature of the noise
_LEAST_DOF = 3  # that the other rows must keep, to show their own noise


def linear_mask(problem: Problem) -> Array:
    """Which parameters linear least squares can solve for."""
    return np.isin(problem.argument, problem.curve.linear) & problem.family.quadratic


class Projection:
    """The objective as a function of the nonlinear parameters, for members that fit `owner`.

    Notes
    -----
    This is variable projection: the linear parameters are solved for at each point.

    References
    ----------
    Kaufman, L. (1975). A variable projection method for solving separable nonlinear least
    squares problems. BIT 15, 49-57.
    """

    def __init__(
        self,
        problem: Problem,
        owner: Array,
        weights: Array | None = None,
        noise: Array | None = None,
        *,
        engine: str = "numpy",
    ) -> None:
        self.problem, self.owner = problem, owner
        self.objective = Objective(problem, owner, weights, engine, noise)
        mask = linear_mask(problem)
        self.linear, self.free = np.flatnonzero(mask), np.flatnonzero(~mask)
        self._linear_objective = self.objective
        if self.linear.size and self.free.size and engine == "numpy":  # or it compiles again
            lighter = replace(problem, curve=problem.curve.linear_only)
            self._linear_objective = Objective(lighter, owner, weights, noise=noise)

    def complete(self, nonlinear: Array, members: Array) -> Array:
        """All parameters (p, B), with the best linear ones for the nonlinear ones given."""
        theta = np.zeros((self.problem.n_parameters, members.size))
        theta[self.free] = nonlinear
        if (k := self.linear).size:
            _, gradient, curvature = self._linear_objective(theta, members)
            with np.errstate(all="ignore"):
                if (layout := self.problem.layout) == DENSE:
                    best = newton_step(curvature[k[:, None], k], gradient[k]).step
                else:
                    blocked = ~linear_mask(self.problem)[:, None]
                    best = layout.newton_step(curvature, gradient, blocked).step[k]
            theta[k] = np.clip(best, self.problem.lower[k, None], self.problem.upper[k, None])
        return theta

    def __call__(self, nonlinear: Array, members: Array) -> tuple[Array, Array, Array]:
        """Evaluate, with the Schur complement as the curvature (Kaufman, 1975)."""
        theta = self.complete(nonlinear, members)
        value, gradient, curvature = self.objective(theta, members)
        least = 1e-13 * np.einsum("iib->ib", curvature)
        for j in self.linear:
            inside = (theta[j] > self.problem.lower[j]) & (theta[j] < self.problem.upper[j])
            usable = inside & (curvature[j, j] > least[j])
            ratio = divide(curvature[j], np.where(usable, curvature[j, j], 0))
            gradient -= ratio * gradient[j]
            curvature -= ratio[:, None] * curvature[j]
        diagonal = np.einsum("iib->ib", curvature)
        np.maximum(diagonal, least, out=diagonal)
        return value, gradient[self.free], curvature[self.free[:, None], self.free]

    def descend(self, nonlinear: Array, iterations: int) -> tuple[Array, Array]:
        """Minimise from each column; return all parameters, and the sums of squares."""
        problem, members = self.problem, np.arange(nonlinear.shape[1])
        dof = problem.n_rows - problem.n_parameters
        rules = Rules(
            *(problem.lower, problem.upper),
            max_iterations=iterations,
            dof=dof,
            floor=problem.floor,
            owner=self.owner,
            layout=problem.layout,
        )
        if self.free.size and problem.layout == DENSE:
            rules = replace(rules, lower=problem.lower[self.free], upper=problem.upper[self.free])
            nonlinear = minimize(self, nonlinear, rules).theta
        elif self.free.size:  # an arrow is solved whole as cheaply as its linear part
            start = self.complete(nonlinear, members)
            nonlinear = minimize(self.objective, start, rules).theta[self.free]
        theta = self.complete(nonlinear, members)
        return theta, self.sum_of_squares(theta)

    def sum_of_squares(self, theta: Array) -> Array:
        """For each member, at its column of `theta`; infinite where the curve is not finite."""
        total = 2 * self.objective.value(theta)
        return np.where(np.isfinite(total), total, np.inf)


@dataclass
class Optima:
    """The end point of a descent for each of D data sets. The first axis is D throughout."""

    theta: Array  # (D, p)
    rss: Array
    residual: Array  # (D, n), divided by the relative standard deviations
    jacobian: Array  # (D, n, p), likewise; the column of an inert parameter is zero
    scale: Array  # (D, p), the change of a parameter that moves the curve by the noise
    unit_cov: Array  # (D, p, p), the pseudo-inverse of JᵀJ
    rank: Array
    converged: Array
    exact: Array  # the residuals are rounding
    inert: Array  # (D, p), no longer affects the curve
    undetermined: Array  # (D, p), changes along a flat direction
    held: Array  # (D, p), fixing these makes the others unique
    constant: Array  # no better than a constant
    doubtful: Array  # poor enough that a better optimum is worth looking for
    dof: Array  # of the residuals
    variance: Array  # of the noise: the residual variance, or 1 where it is known

    @property
    def std_error(self) -> Array:
        """Classical standard errors within the determined directions."""
        return np.sqrt(np.einsum("...ii->...i", self.unit_cov) * self.variance[..., None])

    @property
    def determined(self) -> Array:
        """Converged and unique."""
        return self.converged & ~self.undetermined.any(-1)

    @property
    def sound(self) -> Array:
        """Converged, unique, and better than a constant."""
        return self.determined & ~self.constant

    def __getitem__(self, which: int | Array | list[int]) -> Optima:
        return Optima(*(getattr(self, field.name)[which] for field in fields(self)))

    def __setitem__(self, which: int | Array, other: Optima) -> None:
        for field in fields(self):
            getattr(self, field.name)[which] = getattr(other, field.name)


def settle(problem: Problem, start: Array) -> Optima:
    """Descend from `start` (D, p), a row for each data set, and examine the end points."""
    theta, _, status, _ = descend(problem, start.T)
    slow = np.flatnonzero(np.isin(status, (Status.ITERATION_LIMIT, Status.STALLED)))
    if slow.size and problem.curve.batched:
        # A long curved valley is often straight once the linear parameters are projected out.
        some = problem.sets(slow)
        projection = Projection(some, np.arange(slow.size))
        further, rss = projection.descend(theta[projection.free][:, slow], 300)
        further = np.where(
            rss <= projection.sum_of_squares(theta[:, slow]), further, theta[:, slow]
        )
        theta[:, slow], _, status[slow], _ = descend(some, further)
    cutoff = _cutoff(problem, status)
    optima = examine(problem, theta.T, status, cutoff)
    flat = np.flatnonzero(optima.held.any(-1) & (status != Status.NOT_FINITE))
    if flat.size:
        some = problem.sets(flat)
        rest = descend(some, theta[:, flat], optima.held[flat].T)
        optima[flat] = examine(some, rest.theta.T, rest.status, cutoff[flat])
    return optima


def _cutoff(problem: Problem, status: Array) -> Array:
    return np.where(status == 0, problem.curve.accuracy.rank_cutoff, _STALLED_CUTOFF)


def settle_each(problem: Problem, starts: Array) -> Optima:
    """Descend on a single data set from each row of `starts`."""
    return settle(problem.sets([0] * len(starts)), starts)


def descend(problem: Problem, start: Array, held: Array | None = None) -> Solution:
    """Minimise each data set's loss from its column of `start`, with the parameters not `held`."""
    rules = Rules(
        problem.lower,
        problem.upper,
        tolerance=problem.curve.accuracy.tolerance,
        slack=problem.curve.accuracy.slack,
        dof=None if problem.known_noise else problem.n_rows - problem.n_parameters,
        floor=problem.floor,
        held=held,
        layout=problem.layout,
    )
    objective = Objective(problem, np.arange(problem.n_sets))
    return minimize_across_kinks(objective, start, rules, problem.kinked)


@np.errstate(all="ignore")
def examine(problem: Problem, theta: Array, status: Array, cutoff: Array | None = None) -> Optima:
    """What kind of point each row of `theta` is, for least squares. `status` is the solver's."""
    theta, cutoff = theta.copy(), _cutoff(problem, status) if cutoff is None else cutoff
    mean, jacobian = problem.linearize(theta)
    residual = (problem.y - mean) * problem.root_precision
    if problem.precision is not None:
        jacobian *= problem.root_precision[..., None]
    rss = np.einsum("di,di->d", residual, residual)
    lengths = np.sqrt(np.einsum("dij,dij->dj", jacobian, jacobian))
    broken = ~np.isfinite(rss + lengths.sum(-1))
    rss[broken], residual[broken], jacobian[broken], lengths[broken] = np.inf, 0, 0, 0

    n, p = problem.n_rows, problem.n_parameters
    noise = np.maximum(np.sqrt(np.where(broken, 0, rss) / (n - p)), _LEAST_NOISE * problem.size)
    noise[(noise == 0) | problem.known_noise] = 1
    scale = divide(noise[:, None], lengths, np.inf)
    inert = _inert(problem, theta, mean, scale, noise)
    jacobian.swapaxes(1, 2)[inert] = 0
    scale = np.where(inert, np.where(np.abs(theta) > 0, np.abs(theta), 1), scale)
    basis = decompose(jacobian, scale, cutoff=cutoff)
    undetermined = basis.undetermined(np.eye(p))

    exact = np.sqrt(rss) <= _EXACT * np.maximum(problem.size, np.abs(theta * lengths).max(-1))
    exact &= not problem.known_noise
    extreme = (lengths > _EXTREME * problem.size[:, None].clip(min=1)) & (status != 0)[:, None]
    constant, explained = _against_constant(problem, rss, basis.rank)
    return Optima(
        *(theta, rss, residual, jacobian, scale),
        unit_cov=times(basis.right, basis.right.mT),
        rank=basis.rank,
        converged=((status == 0) | exact) & ~broken & ~extreme.any(-1),
        exact=exact,
        inert=inert,
        undetermined=undetermined,
        held=_redundant(problem, theta, basis) & ~extreme.any(-1, keepdims=True),
        constant=constant & ~exact,
        doubtful=((explained < _POOR_FIT) | patterned(problem, residual)) & (explained < 1 - 1e-9),
        dof=n - basis.rank,
        variance=np.ones(rss.shape) if problem.known_noise else rss / (n - basis.rank),
    )


def _inert(problem: Problem, theta: Array, mean: Array, scale: Array, noise: Array) -> Array:
    """Parameters on a plateau: a step that should move the curve by the noise does nothing."""
    inert = ~np.isfinite(scale)
    nonlinear, apart = ~linear_mask(problem), problem.index is not None and problem.whitener is None
    # The levels of one argument move different rows, so they are all tried at once.
    sets = problem.argument if apart else np.arange(problem.n_parameters)
    for argument in np.unique(sets[nonlinear]):
        j = np.flatnonzero(sets == argument)
        for sign in (-1, 1):
            moved = theta.copy()
            moved[:, j] += sign * np.where(inert[:, j], 0, scale[:, j])
            inside = (moved[:, j] >= problem.lower[j]) & (moved[:, j] <= problem.upper[j])
            resolved = moved[:, j] != theta[:, j]
            if not problem.curve.batched:  # never call the user's function beyond the bounds
                moved = np.clip(moved, problem.lower, problem.upper)
                resolved &= inside
            change = ((problem.mean(moved) - mean) * problem.root_precision) ** 2
            if j.size > 1 and problem.index is not None:
                change = (summing_matrix(problem.index[argument] - j[0], j.size) @ change.T).T
            else:
                change = change.sum(-1, keepdims=True)
            inert[:, j] |= resolved & (np.sqrt(change) < _PLATEAU * noise[:, None])
    return inert


def _redundant(problem: Problem, theta: Array, basis: Basis) -> Array:
    """One parameter to hold for each flat direction; first those that a bound would hem in."""
    held = np.zeros(theta.shape, bool)
    for d in np.flatnonzero(basis.rank < theta.shape[1]):
        null = basis.null[d].copy()
        room = np.minimum(theta[d] - problem.lower, problem.upper - theta[d]) / basis.scale[d]
        for _ in range(theta.shape[1] - basis.rank[d]):
            share = np.linalg.norm(null, axis=1)
            j = np.lexsort((-share, room, share < 0.1 * share.max()))[0]
            held[d, j] = True
            null -= np.outer(null @ null[j], null[j]) / share[j] ** 2
    return held


def _against_constant(problem: Problem, rss: Array, rank: Array) -> tuple[Array, Array]:
    """Whether an F test fails to tell the fit from a constant, and the share explained."""
    if not len(problem.columns) or problem.whitener is not None:
        return np.zeros(rss.shape, bool), np.ones(rss.shape)
    precision = np.broadcast_to(problem.root_precision**2, problem.y.shape)
    centred = problem.y - np.average(problem.y, axis=-1, weights=precision, keepdims=True)
    total = (precision * centred**2).sum(-1)
    explained = 1 - divide(rss, total, np.where(rss > problem.floor, np.inf, 0))
    extra, dof = np.maximum(rank - 1, 1), problem.n_rows - rank
    chance = special.fdtrc(extra, dof, ((total - rss) / extra / (rss / dof)).clip(min=0))
    if problem.known_noise:
        chance = special.chdtrc(extra, ((total - rss) / np.maximum(rss / dof, 1)).clip(min=0))
    # With very few rows the test has no power, so a fit that explains much is let through.
    return ((chance > 0.05) & (explained < _GOOD_FIT)) | (
        (chance > 0.01) & (explained < _POOR_FIT)
    ), explained


def patterned(problem: Problem, residual: Array) -> Array:
    """Whether neighbours along some predictor have like residuals, as at a wrong optimum."""
    found = np.zeros(len(residual), bool)
    for column in problem.columns:
        ordered = np.take_along_axis(residual, np.argsort(column, axis=-1), axis=-1)
        lag = divide((ordered[:, 1:] * ordered[:, :-1]).sum(-1), (ordered**2).sum(-1))
        found |= lag > max(_PATTERNED, 2 / np.sqrt(problem.n_rows))
    return found


def serial_correlation(problem: Problem, d: int, residual: Array) -> tuple[int, float, bool] | None:
    """A predictor along which data set `d`'s residuals plainly follow each other.

    With it come their correlation, and whether the response looks like a cumulative count.
    Replicates count as one, and each group is a series of its own.
    """
    cell = problem.cell_of_row
    for j, column in enumerate(problem.columns[:, d]):
        order = np.lexsort((column, cell))
        first = np.flatnonzero(
            np.r_[True, (np.diff(column[order]) != 0) | (np.diff(cell[order]) != 0)]
        )
        sums = np.add.reduceat(residual[order], first) / np.sqrt(np.diff(np.r_[first, order.size]))
        products = (sums[1:] * sums[:-1])[np.diff(cell[order][first]) == 0]
        # Dividing by the products' own size keeps unequal noise from raising an alarm.
        # Their signs, as in a runs test, see more where a few residuals dwarf the rest.
        score = max(
            float(divide(a.sum(), np.linalg.norm(a))) for a in (products, np.sign(products))
        )
        y = problem.y[d, order]
        cumulative = bool(first.size == y.size and (np.diff(y) >= 0).all() and not (y % 1).any())
        needed = _CUMULATIVE_SCORE if cumulative else _SERIAL_SCORE
        if score > needed and (lag := products.sum() / (sums @ sums)) > _SERIAL:
            return j, float(lag), cumulative
    return None


def is_structural(problem: Problem, optimum: Optima) -> bool:
    """Whether the undetermined parameters are confounded everywhere, not just at this optimum."""
    involved = optimum.undetermined & ~optimum.inert
    rng = np.random.default_rng(0)
    shrink = np.array([1, 1, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-12])[:, None]
    jitter = np.exp(rng.normal(0, 0.2, (len(shrink), involved.size)))
    moved = np.vstack([optimum.theta * jitter * shrink, jitter, optimum.theta + optimum.scale])
    points = np.clip(np.where(involved, moved, optimum.theta), problem.lower, problem.upper)
    sample = problem.rows(np.sort(rng.permutation(problem.n_rows)[: 2000 + 20 * involved.size]))
    with np.errstate(all="ignore"):
        jacobian = sample.linearize(points)[1][..., ~optimum.inert]
        scale = divide(1, np.linalg.norm(jacobian, axis=1))
    return bool(decompose(jacobian, scale, cutoff=1e-5).rank.max() <= optimum.rank)


class Outliers(NamedTuple):
    """Some rows, and the fit of the others."""

    rows: Array
    theta: Array
    rss: float


@np.errstate(all="ignore")
def gross_outliers(problem: Problem, optimum: Optima) -> Outliers | None:
    """The rows of one data set that lie far from a curve that fits all the others."""
    rows: list[int] = []
    found = None
    if optimum.exact or not np.isfinite(optimum.rss):
        return found
    n, precision = problem.n_rows, np.ones(problem.y.shape) * problem.root_precision**2
    while len(rows) < _MOST_OUTLIERS and (dof := int(optimum.dof) - len(rows) - 1) >= _LEAST_DOF:
        leverage = row_forms(optimum.jacobian, optimum.unit_cov)
        falls = divide(optimum.residual**2, (1 - leverage).clip(min=1e-9))
        worst = np.argsort(-falls)[: max(1, min(_MOST_OUTLIERS - len(rows), dof // _LEAST_DOF))]
        # Several outliers hide one another, so the noise is judged without each number of them.
        left = (optimum.rss - np.cumsum(falls[worst])).clip(min=0)
        k = np.arange(worst.size)
        chance = special.fdtrc(1, dof - k, divide(falls[worst] * (dof - k), left, np.inf))
        if not (n * chance < _SUSPECT / 10.0**k).any():
            break
        rows.append(int(worst[0]))
        precision[0, rows] = 0
        rest = replace(problem, precision=precision.copy())
        optimum = settle(rest, optimum.theta[None])[0]
        if not optimum.converged or optimum.exact:
            break
        slopes = problem.linearize(optimum.theta[None])
        root = np.broadcast_to(problem.root_precision, problem.y.shape)[0, rows]
        away = (problem.y - slopes[0])[0, rows] * root
        jacobian = slopes[1][0, rows] * root[:, None]
        nearest = (away**2 / (1 + ((jacobian @ optimum.unit_cov) * jacobian).sum(-1))).min()
        unlikely = n * special.fdtrc(1, dof, nearest * dof / optimum.rss) < _GROSS
        if unlikely and nearest > (_APART * np.abs(optimum.residual).max()) ** 2:
            found = Outliers(np.sort(rows), optimum.theta, float(optimum.rss))
    return found


def pooled(problem: Problem) -> Problem:
    """The problem with one value for all the groups of each parameter."""
    arguments = range(problem.curve.size)
    first = [int(np.argmax(problem.argument == a)) for a in arguments]
    lower, upper = problem.lower[first], problem.upper[first]
    return replace(problem, lower=lower, upper=upper, argument=np.array(arguments), index=None)
