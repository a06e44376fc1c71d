"""The calibrated quantile function. docs/intervals.md gives the reasons and the evidence.

With few rows, the width and the skew of the draws are mostly the luck of a few residuals. The
width therefore comes from bias-corrected sandwich errors with t quantiles, and the draws have a
say in it, and in the skew, as far as their evidence goes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesboot._arrays import Array, divide
from bayesboot._intervals.sandwich import Variances


def quantile(ordered: Array, level: Array | float) -> Array:
    """NumPy's default quantile of sorted draws (..., S), at levels that broadcast to (..., k)."""
    size = ordered.shape[-1]
    position = np.atleast_1d(np.asarray(level) * (size - 1))
    position = np.broadcast_to(position, ordered.shape[:-1] + position.shape[-1:])
    below = np.minimum(position.astype(np.intp), size - 1)
    low = np.take_along_axis(ordered, below, -1)
    high = np.take_along_axis(ordered, np.minimum(below + 1, size - 1), -1)
    return low + (position - below) * (high - low)


@dataclass(frozen=True)
class IntervalInputs:
    """The draws, estimates and variances of some quantities. Draws have an extra last axis."""

    draws: Array
    estimate: Array
    lower: Array  # bounds
    upper: Array
    tau: Array
    dof: Array  # classical
    unit_dof: Array  # the same, but at most the units less the strata
    variances: Variances
    of_noise: Array | int = 0  # ±1 for a rising or falling function of sigma alone
    tangent: Array | None = None  # of a function of the parameters: draws of its linear part
    linearized: bool = True  # if not, `spread` gives degrees of freedom but no scale

    @cached_property
    def ordered(self) -> Array:
        """The draws, sorted."""
        return np.sort(self.draws, axis=-1)

    def clip(self, values: Array) -> Array:
        """Bring values (..., k) within the bounds."""
        return np.clip(values, self.lower[..., None], self.upper[..., None])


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


def is_multiplicative(e: IntervalInputs, body: Body) -> Array:
    """Whether the draws have one sign, and a clear skew that their logarithm does not have."""
    sign = np.sign(e.estimate)
    positive = (e.ordered[..., 0] * sign > 0) & (e.ordered[..., -1] * sign > 0)
    with np.errstate(all="ignore"):
        logs = np.log(np.abs(quantile(e.ordered, _LEVELS)))
        left = np.log((logs[..., 2] - logs[..., 1]) / (logs[..., 1] - logs[..., 0]))
    skew = body.skew * sign
    return positive & (skew > _CLEAR_SKEW) & (np.abs(left) < 0.5 * skew)


def added_skew(e: IntervalInputs, body: Body) -> Array:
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


_JACKKNIFE_CAP = 3.0  # times HC2; the jackknife has no limit as a leverage nears 1
_SKEW_NOISE = 2.5  # a squared skew below this, over the degrees of freedom, is taken for luck
_SKEW_SCATTER = 15.0  # likewise, over the number of draws
_MOST_SKEW = 1.5  # the log of the ratio of the two arms of a 95% interval
_TRUST = (500.0, 100.0)  # degrees of freedom at which narrower and wider draws get half a say
_FAR_TAIL = 0.005
_UPPER = np.array([0.975])


def _t(dof: Array, level: Array) -> Array:
    """Student's quantiles (..., k). They are slow, so many levels are interpolated."""
    dof = np.minimum(dof, 1e9)[..., None]
    if level.size <= 64:
        return special.stdtrit(dof, level)
    z = special.ndtri(level)
    nodes = np.linspace(z.min(), z.max(), 64)
    table = np.arcsinh(special.stdtrit(dof, special.ndtr(nodes)))
    return np.sinh(quantile(table, (z - nodes[0]) / (nodes[-1] - nodes[0])))


def _reach(variances: Variances, unit_dof: Array, level: Array) -> Array:
    """The distance of each quantile from the estimate: the larger by HC2 and by the jackknife."""
    jackknife = np.minimum(variances.jackknife, _JACKKNIFE_CAP**2 * variances.adjusted)
    adjusted = _t(variances.dof, level) * np.sqrt(variances.adjusted)[..., None]
    deleted = _t(unit_dof, level) * np.sqrt(jackknife)[..., None]
    return np.where(np.abs(deleted) > np.abs(adjusted), deleted, adjusted)


def widening(variances: Variances, unit_dof: Array, tau: Array) -> Array:
    """About how much wider calibrated 95% intervals are than raw ones. It needs no draws."""
    reach = _reach(variances, unit_dof, _UPPER)[..., 0]
    factor = divide(reach, special.ndtri(_UPPER[0]) * tau * np.sqrt(variances.raw), np.inf)
    return np.where((variances.flat > 0) | (variances.adjusted == 0), 1.0, factor)


def calibrated_quantile(e: IntervalInputs, level: Array) -> Array:
    """Quantiles (..., k) at increasing levels (k,), within the bounds."""
    if not e.linearized:
        return e.clip(_stretched(e, level, e.variances.dof))
    variances, body = e.variances, Body.of(e.ordered)
    # A bound cuts the draws short, and they lack what a leverage of 1 hides.
    telling = (body.low > e.lower) & (body.high < e.upper)
    telling &= (variances.hidden <= 0.01 * variances.adjusted) & (
        (body.scale > 0) | (variances.raw == 0)
    )
    ratio = np.where(telling, divide(body.scale, e.tau * np.sqrt(variances.raw), np.inf), 1)
    say = variances.dof / (variances.dof + np.where(ratio < 1, *_TRUST))
    factor = ratio.clip(0.5, 2) ** say * (ratio / 2).clip(1, 2)

    # Draws like a log-normal's give the interval that is symmetric on the log scale. The skew
    # that a function adds to that of its linear part is no luck, and counts in full.
    added = added_skew(e, body)
    own = body.skew - added
    luck = _SKEW_NOISE * e.tau**2 / variances.dof + _SKEW_SCATTER / e.draws.shape[-1]
    believed = own**5 / (own**4 + luck**2)
    arm = factor * _reach(variances, e.unit_dof, _UPPER)[..., 0]
    lean = divide(believed * arm, body.scale).clip(-_MOST_SKEW, _MOST_SKEW)
    lean += divide(added * arm, body.scale).clip(-3 * _MOST_SKEW, 3 * _MOST_SKEW)
    rate = np.where(is_multiplicative(e, body), divide(1, e.estimate), divide(lean, arm))
    rate = (rate * telling)[..., None]
    reach = factor[..., None] * _reach(variances, e.unit_dof, level)
    found = e.estimate[..., None] + reach * special.exprel(np.minimum(rate * reach, 50))

    # Where the gradient says nothing, as for a square at 0, the draws are all there is.
    if (beyond := ratio > 4).any():
        found = np.where(beyond[..., None], _stretched(e, level, e.unit_dof), found)
    if np.any(e.of_noise):
        found = np.where(np.asarray(e.of_noise)[..., None] != 0, _of_noise(e, level), found)
    return e.clip(found)


def _stretched(e: IntervalInputs, level: Array, dof: Array) -> Array:
    """The draws' own quantiles, over τ, and with t's tails in place of the normal's."""
    centred = np.where(np.abs(level - 0.5) < 0.01, 0.51, level)
    stretch = _t(dof, np.maximum(centred, 1 - centred)) / np.abs(special.ndtri(centred))
    estimate = e.estimate[..., None]
    return estimate + (quantile(e.ordered, level) - estimate) * stretch / e.tau[..., None]


def _of_noise(e: IntervalInputs, level: Array) -> Array:
    """The χ² interval of a standard deviation, with fewer degrees of freedom for heavy tails.

    A function of it alone is taken for the power of it that has the same slope.
    """
    which = np.flatnonzero(e.of_noise)
    sign, estimate, dof, classical, adjusted = (
        np.asarray(array)[which, None]
        for array in (e.of_noise, e.estimate, e.dof, e.variances.classical, e.variances.adjusted)
    )
    fewer = divide(dof * classical, adjusted, 1e9).clip(1, 1e9)
    logarithm = np.log(fewer / special.chdtri(fewer, np.where(sign > 0, level, 1 - level))) / 2
    slope = sign * np.sqrt(2 * dof * classical)  # in the logarithm of sigma
    power = divide(slope, estimate).clip(-4, 4)
    found = np.zeros((e.estimate.size, level.size))
    found[which] = estimate + slope * logarithm * special.exprel(power * logarithm)
    return found


def calibrated_draws(e: IntervalInputs) -> Array:
    """Each draw (m, S) moved to the calibrated quantile of its rank; undetermined ones stay."""
    size = e.draws.shape[-1]
    level = np.linspace(0, 1, size) if size > 200 else (np.arange(size) + 0.5) / size
    # On few degrees of freedom t's far tails would swamp every mean and plot, so they are cut.
    tail = np.minimum(level, 1 - level)
    tail = np.where(tail < _FAR_TAIL, (tail + _FAR_TAIL) / 2, tail)
    level = np.where(level < 0.5, tail, 1 - tail)
    moved = np.empty_like(e.draws)
    order = np.argsort(e.draws, axis=-1, kind="stable")
    np.put_along_axis(moved, order, np.sort(calibrated_quantile(e, level), axis=-1), -1)
    return np.where(e.variances.flat[:, None] > 0, e.draws, moved)
