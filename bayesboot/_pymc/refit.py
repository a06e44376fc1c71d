"""Weighted modes, warm-started at the mode with equal weights."""

from dataclasses import dataclass, replace

import numpy as np

from bayesboot._arrays import Array
from bayesboot._engine.solver import Rules, Status, minimize, minimize_across_kinks
from bayesboot._pymc.batched import Batched
from bayesboot._pymc.density import Loss
from bayesboot._pymc.working import Working

_CHEAP_ITERATIONS = 12


@dataclass(frozen=True)
class Refitter:
    """All that a worker needs to refit a model. It holds no PyMC model."""

    loss: Loss
    report: Batched
    theta: Array
    estimate: Array  # of what is reported
    rules: Rules
    working: Working
    kinked: tuple[int, ...]

    def _curvature(self, weights: Array) -> Array:
        """Of each draw at the start, from the working rows: (p, p, B)."""
        jacobian, _, row = self.working
        weighted = np.where(row >= 0, weights[:, row], 1.0)
        size = max(2**20 // jacobian.size, 1)
        parts = [
            (jacobian.T * weighted[b : b + size, None]) @ jacobian
            for b in range(0, len(weights), size)
        ]
        return np.concatenate(parts).transpose(1, 2, 0)

    def __call__(self, weights: Array, sets: Array) -> dict[str, Array]:
        """Refit under `weights` (1, draws, n). Returns arrays that end in (1, draws)."""
        weights, count = weights[0], weights.shape[1]
        fixed = self._curvature(weights)

        def cheap(theta: Array, members: Array) -> tuple[Array, Array, Array]:
            return *self.loss.slope(theta, weights[members]), fixed.take(members, axis=-1)

        def exact(theta: Array, members: Array) -> tuple[Array, Array, Array]:
            return *self.loss.slope(theta, weights[members]), self.loss.hessian(
                theta, weights[members]
            )

        # A Hessian costs p gradients. Most draws stay near enough to the start to do without.
        start = np.repeat(self.theta[:, None], count, axis=1)
        hasty = replace(self.rules, max_iterations=_CHEAP_ITERATIONS, slack=self.rules.tolerance)
        theta, _, status, iterations = minimize(cheap, start, hasty)
        # Only the Hessian shows that zero weights have left a direction flat.
        if (rest := np.flatnonzero((status != Status.CONVERGED) | (weights == 0).any(1))).size:
            found = minimize_across_kinks(
                lambda point, members: exact(point, rest[members]),
                theta[:, rest],
                self.rules,
                self.kinked,
            )
            theta[:, rest], status[rest] = found.theta, found.status
            iterations[rest] += found.iterations
        if self.rules.held is not None:
            status[:] = Status.NOT_UNIQUE
        values = self.report(theta.T)
        finite = np.isfinite(values)
        status[~finite.all(1)] = Status.NOT_FINITE
        return {
            "values": np.where(finite, values, self.estimate).T[:, None],
            "status": status[None],
            "n_iterations": iterations[None],
        }
