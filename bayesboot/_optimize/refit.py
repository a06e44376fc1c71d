"""Refits under random weights, warm-started at each data set's optimum."""

from dataclasses import dataclass

import numpy as np

from bayesboot._arrays import EPS, Array, divide
from bayesboot._optimize.optimum import Optima, Projection, linear_mask
from bayesboot._optimize.problem import Objective, Problem, pool_of
from bayesboot._optimize.solver import (
    Anchor,
    Local,
    Rules,
    Solution,
    Status,
    minimize,
    minimize_across_kinks,
)
from bayesboot._parallel import released


def chunk_size(problem: Problem) -> int:
    """How many refits make one task: enough to outweigh Python, and brief to interrupt."""
    if not problem.curve.batched:
        return 16
    return int(
        np.clip(min(1_300_000 // problem.n_rows, 2**18 // problem.n_parameters**2), 1, 2**14)
    )


def _products(problem: Problem, optima: Optima) -> Array | None:
    """None where the table would be large, or evaluating is cheap because rows share work."""
    p, residual, slopes = problem.n_parameters, optima.residual[..., None], optima.jacobian
    if problem.n_rows * p * p > 2**16 or problem.index is not None or pool_of(problem) is not None:
        return None
    j, k = np.tril_indices(p)
    return np.concatenate(
        [residual**2 / 2, -residual * slopes, slopes[..., j] * slopes[..., k]], axis=-1
    )


@dataclass(frozen=True)
class Refitter:
    """All that a worker needs to refit the data sets of a problem. The last axis is theirs."""

    problem: Problem
    engine: str
    theta: Array
    anchor: Anchor
    floor: Array
    dof: Array
    products: Array | None  # (D, n, sums), each row's share of the evaluation at the optimum

    @classmethod
    def at(cls, problem: Problem, optima: Optima, engine: str) -> "Refitter":
        """Prepare the refits around `optima`."""
        curvature = optima.jacobian.swapaxes(1, 2) @ optima.jacobian
        terms = np.einsum("dii,di,di->d", curvature, optima.theta, optima.theta)
        floor = problem.floor + EPS**2 * terms
        anchor = Anchor(
            np.ascontiguousarray(curvature.transpose(1, 2, 0)),
            np.maximum(optima.std_error, optima.scale).T.copy(),
            optima.variance,
            optima.held.T.copy() if optima.held.any() else None,
        )
        # No weights can move an exact fit, so its draws must not chase rounding.
        floor = np.where(optima.exact, 1e4 * (floor + optima.rss), floor)
        return cls(
            problem,
            engine,
            optima.theta.T.copy(),
            anchor,
            floor,
            optima.dof,
            _products(problem, optima),
        )

    def __call__(self, weights: Array, sets: Array) -> dict[str, Array]:
        """Refit data sets under `weights` (sets, draws, n).

        Returns arrays that end in (sets, draws). ``values`` holds the parameters and then sigma.
        """
        problem, shape = self.problem, weights.shape[:2]
        owner = np.repeat(sets, shape[1])
        first = self._at_optimum(weights, sets)
        weights = weights.reshape(owner.size, -1)
        rules = Rules(
            problem.lower,
            problem.upper,
            slack=problem.curve.accuracy.slack,
            anchor=self.anchor,
            floor=self.floor,
            held=self.anchor.held,
            owner=owner,
        )
        objective = Objective(problem, owner, weights, self.engine)
        start = self.theta.take(owner, axis=1)
        solution = minimize_across_kinks(objective, start, rules, problem.kinked, first)
        if self.anchor.held is None:
            self._straighten(solution, start, owner, weights)
        theta, value, status, iterations = solution
        if self.anchor.held is not None:
            status[self.anchor.held[:, owner].any(0)] = Status.NOT_UNIQUE
        plain = Objective(problem, owner, None, self.engine).value(theta)
        dof = self.dof[owner]
        with released(weights.size):
            mean_weight = np.einsum("bi->b", weights) / problem.n_rows
        value = divide(value.clip(min=0), mean_weight, plain)
        return {
            "values": np.vstack([theta, np.sqrt(2 * value / dof)]).reshape(-1, *shape),
            "status": status.reshape(shape),
            "n_iterations": iterations.reshape(shape),
            "recycled_sigma": np.sqrt(2 * plain / dof).reshape(shape),
        }

    def _at_optimum(self, weights: Array, sets: Array) -> Local | None:
        """All draws start at one point, so their first evaluation is one matrix product."""
        if self.products is None:
            return None
        with released(weights.size):
            sums = weights @ self.products[sets]
        sums, p = sums.reshape(-1, sums.shape[2]).T.copy(), len(self.theta)
        place, (j, k) = np.zeros((p, p), np.intp), np.tril_indices(p)
        place[j, k] = place[k, j] = 1 + p + np.arange(j.size)
        return sums[0], sums[1 : 1 + p], sums[place]

    def _straighten(self, solution: Solution, start: Array, owner: Array, weights: Array) -> None:
        """Retry draws that lost their way because a factor changes by orders of magnitude.

        The valley of ``a*exp(b*year)`` is curved in (a, b), and straight once a is solved for.
        """
        problem, linear = self.problem, linear_mask(self.problem)
        failed = np.flatnonzero(solution.status >= Status.RAN_AWAY)
        if not failed.size or not linear.any():
            return
        growth = np.abs(divide(solution.theta[linear][:, failed], start[linear][:, failed], 1))
        drifted = ((growth > 100) | (growth < 0.01)).any(0)
        failed = failed[drifted | (solution.status[failed] == Status.ITERATION_LIMIT)]
        if not failed.size:
            return
        projection = Projection(problem, owner[failed], weights[failed])
        theta, _ = projection.descend(start[projection.free][:, failed], 50)
        dof = problem.n_rows - problem.n_parameters
        rules = Rules(
            problem.lower,
            problem.upper,
            max_iterations=30,
            dof=dof,
            floor=self.floor,
            owner=owner[failed],
        )
        found = minimize(projection.objective, theta, rules)
        good = (found.status == Status.CONVERGED) & (
            found.value <= solution.value[failed] * (1 + 1e-9)
        )
        for whole, part in zip(solution[:3], found[:3], strict=True):
            whole[..., failed[good]] = part[..., good]
