"""The interval methods. Each returns limits with a last axis of lower and upper."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayesboot._arrays import Array, divide
from bayesboot._intervals.sandwich import Variances

#: The share of calibrated draws that may fail unremarked: half of a 95% interval's tail.
FAILED_SHARE = 0.0125


@dataclass(frozen=True)
class IntervalInputs:
    """The draws, estimates and variances of some quantities. Draws have an extra last axis."""

    draws: Array  # raw
    calibrated: Array | None  # draws, if the method needs them
    estimate: Array
    lower: Array  # bounds
    upper: Array
    tau: Array
    dof: Array  # classical
    variances: Variances

    @cached_property
    def ordered(self) -> Array:
        """The raw draws, sorted."""
        return np.sort(self.draws, axis=-1)

    def clip(self, values: Array) -> Array:
        """Bring values (..., k) within the bounds."""
        return np.clip(values, self.lower[..., None], self.upper[..., None])


def quantile(ordered: Array, level: Array | float) -> Array:
    """NumPy's default quantile of sorted draws (..., S), at levels that broadcast to (..., k)."""
    size = ordered.shape[-1]
    position = np.atleast_1d(np.asarray(level) * (size - 1))
    position = np.broadcast_to(position, ordered.shape[:-1] + position.shape[-1:])
    below = np.minimum(position.astype(np.intp), size - 1)
    low = np.take_along_axis(ordered, below, -1)
    high = np.take_along_axis(ordered, np.minimum(below + 1, size - 1), -1)
    with np.errstate(invalid="ignore"):
        between = low + (position - below) * (high - low)
    # Beside an infinite draw the limit is open.
    return np.where(np.isinf(low) | (position == below), low, between)


@np.errstate(all="ignore")
def distorted(draws: Array, failed: Array) -> Array:
    """For each quantity's `draws` (..., S), whether the `failed` ones double their spread."""
    if not failed.any():
        return np.zeros(draws.shape[:-1], bool)
    sound = np.broadcast_to(~failed | failed.all(-1, keepdims=True), draws.shape)
    return draws.std(-1) > 2 * draws.std(-1, where=sound)


def _tails(prob: float) -> Array:
    return np.array([(1 - prob) / 2, (1 + prob) / 2])


def percentile(ordered: Array, prob: float) -> Array:
    """Equal tails of sorted draws."""
    return quantile(ordered, _tails(prob))


def joint_level(draws: Array, prob: float) -> float:
    """The level at which the percentile intervals of draws (m, S) hold `prob` of them whole.

    References
    ----------
    Besag, J., Green, P., Higdon, D. and Mengersen, K. (1995). Bayesian computation and
    stochastic systems. Statistical Science 10, 3-41.
    """
    size, depth = draws.shape[1], np.full(draws.shape[1], draws.shape[1])
    for row, ordered in zip(draws, np.sort(draws), strict=True):
        ranks = ordered.searchsorted(row, "right"), size - ordered.searchsorted(row)
        depth = np.minimum(depth, np.minimum(*ranks))
    return max(prob, 1 - 2 * (float(np.quantile(depth, 1 - prob, method="lower")) - 1) / size)


@np.errstate(invalid="ignore")
def hdi(ordered: Array, prob: float) -> Array:
    """The shortest interval of sorted draws, by ArviZ's rule."""
    size = ordered.shape[-1]
    span = min(int(np.floor(prob * size)), size - 1)
    widths = ordered[..., span:] - ordered[..., : size - span]
    first = np.where(np.isnan(widths), 0, widths).argmin(-1)
    return np.take_along_axis(ordered, first[..., None] + np.array([0, span]), -1)


def recycled_pivot(shift: Array, error: Array, tau: Array | float = 1.0) -> Array:
    """R* = cᵀ(θ* − θ̂) / (τ × its standard error); 0 where an exact fit has no error.

    With θ̂ and the truth in place of θ* and θ̂, and τ = 1, it is the pivot that R* imitates.

    References
    ----------
    Boukai, B. and Zhang, Y. Recycled least squares estimation in nonlinear regression.
    """
    return divide(shift, tau * error)


def _deviations(e: IntervalInputs, level: Array) -> Array:
    return (quantile(e.ordered, level) - e.estimate[..., None]) / e.tau[..., None]


def _basic(e: IntervalInputs, prob: float) -> Array:
    return e.estimate[..., None] - _deviations(e, _tails(prob)[::-1])


def _bca(e: IntervalInputs, prob: float) -> Array:
    """Efron (1987), with ties counted as SciPy counts them."""
    size, estimate = e.draws.shape[-1], e.estimate[..., None]
    below = ((e.draws < estimate).sum(-1) + (e.draws <= estimate).sum(-1)) / 2
    bias = special.ndtri(below.clip(0.5, size - 0.5) / size)[..., None]
    acceleration = divide(e.variances.third, 6 * e.variances.jackknife**1.5)[..., None]
    z = bias + special.ndtri(_tails(prob))
    level = special.ndtr(bias + z / np.maximum(1 - acceleration * z, 1e-9))
    return e.clip(estimate + _deviations(e, level))


def _wald(e: IntervalInputs, prob: float) -> Array:
    t = special.stdtrit(np.minimum(e.dof, 1e15)[..., None], _tails(prob))
    return e.estimate[..., None] + t * np.sqrt(e.variances.classical)[..., None]


#: Methods that need nothing but sorted draws.
OF_DRAWS: dict[str, Callable[[Array, float], Array]] = {"percentile": percentile, "hdi": hdi}
_OF_INPUTS: dict[str, Callable[[IntervalInputs, float], Array]] = {
    "calibrated": lambda e, prob: percentile(np.sort(np.asarray(e.calibrated), axis=-1), prob),
    "basic": _basic,
    # R* divides by one standard error for all draws, and inverting it multiplies by the same.
    "pivot": _basic,
    "bca": _bca,
    "wald": _wald,
}
METHODS = ("calibrated", "percentile", "hdi", "basic", "pivot", "bca", "wald")


@np.errstate(invalid="ignore")
def limits(method: str, inputs: IntervalInputs, prob: float) -> Array:
    """By any method. Beyond `OF_DRAWS`, an undetermined quantity gets all its range."""
    if method in OF_DRAWS:
        return OF_DRAWS[method](inputs.ordered, prob)
    found = _OF_INPUTS[method](inputs, prob)
    everything = inputs.clip(np.array([-np.inf, np.inf]))
    return np.where(inputs.variances.flat[..., None] > 0, everything, found)
