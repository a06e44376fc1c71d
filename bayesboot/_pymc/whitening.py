"""Transforms under which an exported model's posterior is close to a standard normal.

The variables keep the user's names and priors. Only the values that a sampler moves are whitened,
each given the variables before it, so that NUTS meets neither units nor correlations.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none
from pymc.logprob.transforms import Transform

from bayesboot._arrays import Array
from bayesboot._pymc.priors import Prior
from bayesboot._pymc.program import evaluate

_OFFSETS = np.geomspace(1e-9, 1e9, 1500)


@dataclass
class Gaussian:
    """An approximate posterior: `origin` plus `unit` times a normal of `mean` and `cov`."""

    origin: Array
    unit: Array
    mean: Array
    cov: Array

    def absorb(self, prior: Prior, scalars: Array) -> None:
        """Multiply by a prior, matching the mean and variance of each scalar in turn."""
        origin, unit = self.origin[scalars], self.unit[scalars]
        around = np.r_[-_OFFSETS, 0, _OFFSETS][:, None] * unit
        marks = [origin + unit * self.mean[scalars], prior.centre, prior.lower, prior.upper]
        grid = np.concatenate([np.where(np.isfinite(m), m, origin) + around for m in marks])
        grid = np.sort(grid.clip(prior.lower, prior.upper), axis=0)
        grid, widths = (grid[1:] + grid[:-1]) / 2, np.diff(grid, axis=0)
        with np.errstate(all="ignore"):
            masses = prior.on_grid(grid) + np.log(widths)
        for j, points, mass in zip(scalars, ((grid - origin) / unit).T, masses.T, strict=True):
            variance = self.cov[j, j]
            weight = mass - (points - self.mean[j]) ** 2 / (2 * variance)
            if not (finite := np.isfinite(weight)).any():
                continue
            points, weight = points[finite], np.exp(weight[finite] - weight[finite].max())
            mean = np.average(points, weights=weight)
            narrowed = max(np.average((points - mean) ** 2, weights=weight), 1e-12 * variance)
            slope = self.cov[j] / variance
            self.mean = self.mean + slope * (mean - self.mean[j])
            self.cov = self.cov - np.outer(slope, slope) * (variance - narrowed)

    def conditional(self, scalars: Array, given: Array) -> tuple[Array, Array]:
        """The regression of some scalars on others, and their remaining standard deviations."""
        sd = np.sqrt(np.diag(self.cov))
        correlation = self.cov / np.outer(sd, sd) + 1e-14 * np.eye(sd.size)
        cross = correlation[np.ix_(given, scalars)]
        slopes = np.linalg.solve(correlation[np.ix_(given, given)], cross)
        rest = np.sqrt((1 - (slopes * cross).sum(0)).clip(min=1e-14))
        sd = sd * self.unit
        return (slopes * sd[scalars] / sd[given, None]).T, rest * sd[scalars]


class Whitened(Transform):
    """``bend(centre + (shift + spread * value) / slope)``; `shift` is the variable's parameter.

    The bend is the identity, except within about `softness` of a bound, which it approaches
    exponentially. A logarithm would curve the straight valleys of parameters far from their bound.
    """

    name = "whitened"

    def __init__(
        self, mean: Array, spread: Array, softness: Array, lower: Array, upper: Array
    ) -> None:
        self.support, self.softness, self.spread = (lower, upper), softness, spread
        # Each finite bound, with the sign of the way inwards.
        self.walls = [(e, s) for e, s in ((lower, 1), (upper, -1)) if np.isfinite(e).any()]
        centre = self._unbend(pt.as_tensor(mean))
        self.centre, log_slope = evaluate([centre, self._log_slope(centre)])
        self.slope = np.exp(log_slope)

    def _depths(self, x: Any) -> list[tuple[Any, int]]:
        return [(sign * (x - end) / self.softness, sign) for end, sign in self.walls]

    def _unbend(self, x: Any) -> Any:
        return x + sum(s * self.softness * pt.log1mexp(-depth) for depth, s in self._depths(x))

    def _log_slope(self, t: Any) -> Any:
        span = (self.support[1] - self.support[0]) / self.softness
        constant = pt.zeros_like(t) + np.log(-np.expm1(-span))
        return constant - sum(pt.softplus(-depth) for depth, _ in self._depths(t))

    def _straight(self, value: Any, inputs: tuple[Any, ...]) -> Any:
        return self.centre + (_shift(inputs) + self.spread * value) / self.slope

    def backward(self, value: Any, *inputs: Any) -> Any:
        """The variable."""
        t = self._straight(value, inputs)
        pushes = [s * self.softness * pt.softplus(-depth) for depth, s in self._depths(t)]
        x = t + sum(pushes)
        # Beyond a bound that sum cancels, so measure from the bound itself.
        for k, ((depth, sign), (end, _)) in enumerate(
            zip(self._depths(t), self.walls, strict=True)
        ):
            near = np.where(np.isfinite(end), end, 0) + sign * self.softness * pt.softplus(depth)
            x = pt.switch(depth < 0, near + sum(pushes[:k] + pushes[k + 1 :]), x)
        return x

    def forward(self, value: Any, *inputs: Any) -> Any:
        """What the sampler moves."""
        return ((self._unbend(value) - self.centre) * self.slope - _shift(inputs)) / self.spread

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Of `backward`, for each scalar."""
        return self._log_slope(self._straight(value, inputs)) + np.log(self.spread / self.slope)


def _shift(inputs: tuple[Any, ...]) -> Any:
    return next(v for v in inputs if getattr(v, "dtype", "") == "float64")


def whitened_variable(
    name: str, prior: Prior, transform: Whitened, shift: Any, dims: tuple[str, ...]
) -> Any:
    """Add a free variable with exactly this prior to the model in context.

    A transform sees only its variable's parameters. So `shift`, which depends on the variables
    before it, is a parameter that the distribution ignores.
    """
    shape = np.shape(transform.spread)
    return pm.CustomDist(
        name,
        shift,
        dist=lambda shift, size: change_dist_size(
            prior.dist, shape if rv_size_is_none(size) else size
        ),
        logp=lambda value, shift: prior.logp(value),
        support_point=lambda rv, size, shift: transform.backward(pt.zeros(shape, "float64"), shift),
        class_name=type(prior.dist.owner.op).__name__.removesuffix("RV"),
        default_transform=transform,
        shape=shape,
        dims=dims or None,
    )
