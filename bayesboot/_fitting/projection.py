"""Variable projection: solve for the linear parameters, and iterate on the others alone."""

from dataclasses import replace

import numpy as np

from bayesboot._arrays import Array, divide
from bayesboot._engine.curves import SymbolicCurve
from bayesboot._engine.linalg import newton_step
from bayesboot._engine.objective import Objective
from bayesboot._engine.problem import Problem
from bayesboot._engine.solver import Rules, minimize


def linear_mask(problem: Problem) -> Array:
    """Which parameters the curve is linear in."""
    return np.isin(problem.argument, problem.curve.linear)


class Projection:
    """The objective as a function of the nonlinear parameters, for members that fit `owner`."""

    def __init__(self, problem: Problem, owner: Array, weights: Array | None = None) -> None:
        self.problem, self.owner = problem, owner
        self.objective = Objective(problem, owner, weights)
        mask = linear_mask(problem)
        self.linear, self.free = np.flatnonzero(mask), np.flatnonzero(~mask)
        self._linear_objective = self.objective
        if isinstance(problem.curve, SymbolicCurve) and self.linear.size and self.free.size:
            lighter = replace(problem, curve=problem.curve.linear_only)
            self._linear_objective = Objective(lighter, owner, weights)

    def complete(self, nonlinear: Array, members: Array) -> Array:
        """All parameters (p, B), with the best linear ones for the nonlinear ones given."""
        theta = np.zeros((self.problem.n_parameters, members.size))
        theta[self.free] = nonlinear
        if (k := self.linear).size:
            _, gradient, curvature = self._linear_objective(theta, members)
            with np.errstate(all="ignore"):
                best = newton_step(curvature[k[:, None], k], gradient[k]).step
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
        if self.free.size:
            rules = Rules(
                problem.lower[self.free],
                problem.upper[self.free],
                max_iterations=iterations,
                dof=problem.n_rows - problem.n_parameters,
                floor=problem.floor,
                owner=self.owner,
            )
            nonlinear = minimize(self, nonlinear, rules).theta
        theta = self.complete(nonlinear, members)
        return theta, self.sum_of_squares(theta)

    def sum_of_squares(self, theta: Array) -> Array:
        """For each member, at its column of `theta`; infinite where the curve is not finite."""
        total = 2 * self.objective.value(theta)
        return np.where(np.isfinite(total), total, np.inf)
