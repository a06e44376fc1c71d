"""The width and the skew of draws, read from their body, which run-away draws do not reach."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesboot._arrays import Array, divide
from bayesboot._inference.evidence import Evidence, quantile

_LEVELS = np.array([0.1, 0.5, 0.9])
_CLEAR_SKEW = 0.35
_LOOSE = 0.05  # scatter about a monotone relation, in scales, at which it gets half a say


class Body(NamedTuple):
    """The central 80% of some draws, and the log-normal that has the same quantiles."""

    low: Array
    high: Array
    scale: Array  # at the median
    skew: Array  # the standard deviation of the logarithm, signed

    @classmethod
    def of(cls, ordered: Array) -> "Body":
        """From sorted draws."""
        low, middle, high = np.moveaxis(quantile(ordered, _LEVELS), -1, 0)
        arms, z = divide(high - middle, middle - low), special.ndtri(_LEVELS[-1])
        bend = np.log(np.where(arms > 0, arms, 1))
        return cls(low, high, (high - low) / (2 * z) * divide(bend, np.sinh(bend), 1), bend / z)


def is_multiplicative(e: Evidence, body: Body) -> Array:
    """Whether the draws have one sign, and a clear skew that their logarithm does not have."""
    sign = np.sign(e.estimate)
    positive = (e.ordered[..., 0] * sign > 0) & (e.ordered[..., -1] * sign > 0)
    with np.errstate(all="ignore"):
        logs = np.log(np.abs(quantile(e.ordered, _LEVELS)))
        left = np.log((logs[..., 2] - logs[..., 1]) / (logs[..., 1] - logs[..., 0]))
    skew = body.skew * sign
    return positive & (skew > _CLEAR_SKEW) & (np.abs(left) < 0.5 * skew)


def added_skew(e: Evidence, body: Body) -> Array:
    """The skew that a function adds to that of its linear part.

    It counts only as far as the one is a monotone function of the other. A fitted curve is often
    nearer to linear in the data than its parameters are, and their skew then says nothing of it.
    """
    if e.tangent is None:
        return np.zeros(body.skew.shape)
    order = np.argsort(e.tangent, axis=-1)
    linear = Body.of(np.take_along_axis(e.tangent, order, -1))
    scatter = np.median(np.abs(np.take_along_axis(e.draws, order, -1) - e.ordered), axis=-1)
    return (body.skew - linear.skew) / (1 + divide(scatter, _LOOSE * body.scale) ** 4)
