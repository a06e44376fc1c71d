"""The noise that a calibrated draw adds to the response before it is refitted.

With e the residuals and h the leverages, each draw:

1. picks a shape of the noise (equal, a power of the mean, or a trend along a predictor) by its
   prior times its restricted likelihood, which gives each row a modelled variance m;
2. gives each row the variance (e² + Khm)/(1 − h + Kh). With many rows that is the sandwich's; a
   row of high leverage, whose residual hides its noise, borrows from the others;
3. multiplies all of them by one draw of dof/χ², because they are uncertain too.

A cluster gets one variate, times its CR2 residuals. docs/intervals.md gives the reasons, and
docs/coverage.md the evidence.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from bayesboot._arrays import Array, divide, log_pivots, summing_matrix
from bayesboot._intervals.sandwich import (
    HIGH_LEVERAGE,
    Sandwich,
    apply_along,
    centred,
)
from bayesboot._optimize.problem import evaluator

_K = 6.0  # the modelled variance outweighs a row's own residual from a leverage of 1/(K + 1)
# The shapes. Mild ones are left out, since they only act as more of equal noise.
_POWERS = np.array([1.0, 1.5, 2.0])  # of the mean, that the standard deviation follows
_MEAN_FLOOR = 0.05  # share of the largest mean that is added, so that a mean of 0 has noise
_TRENDS = np.array([-6.0, -5, -4, -3, -2, 2, 3, 4, 5, 6])  # log ratios of the sds at both ends
# More on equal noise uncovers parameters that rest on one noisy row; less makes intervals long.
_PRIOR_EQUAL, _PRIOR_POWERS, _PRIOR_TRENDS = 0.25, 0.2, 0.55
_ANY_POWER = np.linspace(-1, 3, 41)  # for a family that estimates it
_USUAL_POWER = (0.7, 0.6)  # its prior mean and sd: between equal, Poisson and proportional noise
_MOST_SHAPED_ROWS = 20_000  # beyond, a table for each shape is large and has next to no say
_TRUSTED_DOF = 100.0  # with fewer, squared residuals that scatter little are taken for luck

_BITS = 16  # of randomness behind each variate
_FARTHEST_SCALE = 3.0  # in normal units; the rest of χ²'s tail would swamp means and plots
_SCALE_NODES = 49  # along each side of the table of scales, which is then good to 0.1%


@cache
def _normal_quantiles() -> Array:
    """Looking variates up is several times as fast as drawing them."""
    return special.ndtri((np.arange(2**_BITS) + 0.5) / 2**_BITS).astype(np.float32)


def normal_of(words: Array) -> Array:
    """Standard normal variates from uniform 16-bit integers."""
    return _normal_quantiles()[words].astype(float)


def pick(cumulative: Array, words: Array) -> Array:
    """Choices by `cumulative` chances (..., k), from uniform 16-bit integers (..., 1)."""
    return (cumulative[..., :-1] < (words + 0.5) / 2**_BITS).sum(-1)


@cache
def _log_scales() -> Array:
    """Log √(dof/χ²), by 1/√dof and by the normal quantile: it is nearly linear in both."""
    dof = np.linspace(0, 1, _SCALE_NODES)[1:, None] ** -2
    levels = special.ndtr(np.linspace(-_FARTHEST_SCALE, _FARTHEST_SCALE, _SCALE_NODES))
    return np.vstack([0 * levels, np.log(dof / special.chdtri(dof, levels)) / 2])


def t_scale(dof: Array | float, z: Array) -> Array:
    """√(dof/χ²), the factor that turns a normal variate into Student's, at normal quantiles `z`."""

    def cell(share: Array) -> tuple[Array, Array]:
        position = share.clip(0, 1) * (_SCALE_NODES - 1)
        node = np.minimum(position.astype(np.intp), _SCALE_NODES - 2)
        return node, position - node

    (i, u), (j, v) = cell(np.asarray(dof) ** -0.5), cell(z / (2 * _FARTHEST_SCALE) + 0.5)
    table = _log_scales()
    below, above = (table[k, j] * (1 - v) + table[k, j + 1] * v for k in (i, i + 1))
    return np.exp(below * (1 - u) + above * u)


@dataclass(frozen=True)
class ResponseNoise:
    """The calibrated noise of D fits with n rows in G units, on the scale of their residuals."""

    chances: Array  # (D, shapes), cumulative
    by_row: Array | None  # (D, shapes, n), standard deviations of independent noise
    by_unit: Array | None  # (D, n), adjusted residuals, which take one variate for each unit
    hidden: Array | None  # (D, n, p), noise in the directions that some cluster fits exactly
    offset: Array | None  # (D, n), which frees an estimate from the pressure on its bound
    dof: Array  # (D, 1), or (D, G) for clusters
    sigma_dof: Array  # (D, 1)
    unit: Array | None
    stratum: Array | None

    @classmethod
    def of(
        cls, sandwich: Sandwich, mean: Array, predictors: Array, power: Array | None = None
    ) -> ResponseNoise:
        """From fits with the given means (D, n) and predictors (k, D, n).

        If their rows are weighted by an estimated `power` (D,) of the mean, the shapes undo it.
        """
        e, h, unit = sandwich.residual, sandwich.row_leverage.clip(max=1), sandwich.unit
        restored, sigma_dof = _lost_to_centring(sandwich), _sigma_dof(sandwich)
        by_row = by_unit = hidden = None
        if unit is not None:
            by_unit, leverage, hidden = sandwich.adjusted_clusters()
            by_unit *= np.sqrt(restored[:, unit])
            leverage = leverage.clip(min=1 / leverage.shape[-1])  # at most G - 1 dof
            chances, dof = np.ones((len(e), 1)), (1 - leverage) / leverage / restored
            hidden = None if hidden is None else hidden * np.sqrt(sandwich.variance[..., None])
        else:
            shapes = _shapes(mean, predictors, h) if power is None else _other_powers(mean, power)
            chances, modelled = _modelled_variances(sandwich, *shapes)
            total, dof = 1 - h + _K * h, sandwich.dof
            variance = modelled * (_K * h / total)[:, None]
            if sandwich.stratum is None:
                variance += (e * e / total)[:, None]
            else:  # only this part is centred within strata
                by_unit = e * np.sqrt(restored / total)
            by_row = np.sqrt(variance)
        offset = _offset(sandwich)
        return cls(chances, by_row, by_unit, hidden, offset, dof, sigma_dof, unit, sandwich.stratum)

    @classmethod
    def known(cls, sandwich: Sandwich, variance: Array | float = 1.0) -> ResponseNoise:
        """Independent noise whose `variance` (D, 1) is beyond doubt."""
        one = np.ones((len(sandwich.residual), 1))
        by_row = (np.sqrt(variance) * np.ones(sandwich.residual.shape))[:, None]
        return cls(
            one, by_row, None, None, _offset(sandwich), np.inf * one, np.inf * one, None, None
        )

    @staticmethod
    def modelled_sd(sandwich: Sandwich, mean: Array, predictors: Array) -> Array:
        """Of each row (D, n), averaged over the shapes."""
        shapes = _shapes(mean, predictors, sandwich.row_leverage.clip(max=1))
        chances, modelled = _modelled_variances(sandwich, *shapes)
        return np.sqrt(np.einsum("ds,dsn->dn", np.diff(chances, prepend=0), modelled))

    @property
    def _counts(self) -> list[int]:
        """The variates of a draw: for its shape and its scale, then for each part of the noise."""
        units = 0 if self.by_unit is None else self.by_unit.shape[-1]
        return [
            2,
            0 if self.by_row is None else self.by_row.shape[-1],
            units if self.unit is None else self.dof.shape[-1],
            0 if self.hidden is None else self.hidden.shape[-1],
        ]

    @property
    def width(self) -> int:
        """How many random words a draw takes."""
        return sum(self._counts)

    def draw(self, words: Array, sets: Array, engine: str = "numpy") -> tuple[Array, Array]:
        """The noise (sets, draws, n), and the factor (sets, draws) for sigma that goes with it.

        `words` (sets, draws, width) are uniform 16-bit integers.
        """
        normal = _normal_quantiles()
        head, of_rows, of_units, of_hidden = np.split(words, np.cumsum(self._counts)[:-1], axis=-1)
        level = normal_of(head[..., 1:])
        scale, sigma = (t_scale(dof[sets, None], level) for dof in (self.dof, self.sigma_dof))
        noise: Array | float = 0.0
        if self.by_row is not None:
            shape = pick(self.chances[sets, None], head[..., :1])
            scaled_noise = evaluator(engine).scaled_noise
            noise = scaled_noise(self.by_row[sets], shape, scale[..., 0], normal, of_rows)
        if self.by_unit is not None:
            variates = centred(normal[of_units] * scale, self.stratum, -1)
            variates = variates if self.unit is None else variates[..., self.unit]
            noise = noise + self.by_unit[sets, None] * variates
        if self.hidden is not None:
            noise = noise + sigma * normal[of_hidden] @ self.hidden[sets].swapaxes(1, 2)
        if self.offset is not None:
            noise += self.offset[sets, None]
        return np.asarray(noise), sigma[..., 0]


def _offset(sandwich: Sandwich) -> Array | None:
    """Data that press an estimate against a bound would keep every draw there, with no width."""
    return -(sandwich.basis.left @ sandwich.score[..., None])[..., 0] if sandwich.pressed else None


def _ranks(x: Array) -> Array:
    """Of each row within its data set, from 0 to 1. Ties share their mean rank."""
    pairs = zip(np.sort(x, axis=-1), x, strict=True)
    found = [
        ordered.searchsorted(row) + ordered.searchsorted(row, "right") for ordered, row in pairs
    ]
    return np.array(found) / (2 * x.shape[-1])


def _shapes(mean: Array, predictors: Array, leverage: Array) -> tuple[Array, Array]:
    """The log standard deviations (D, shapes, n) that the noise may have, and their prior."""
    families = [(np.zeros(1), np.zeros(mean.shape), _PRIOR_EQUAL)]
    if mean.shape[-1] <= _MOST_SHAPED_ROWS:
        size = divide(np.abs(mean), np.abs(mean).max(-1, keepdims=True))
        families.append((_POWERS, np.log(size + _MEAN_FLOOR), _PRIOR_POWERS))
        families += [(_TRENDS, _ranks(x), _PRIOR_TRENDS / len(predictors)) for x in predictors]
    log_sd = np.concatenate([slopes[:, None] * along[:, None] for slopes, along, _ in families], 1)
    prior = np.concatenate(
        [np.full(slopes.size, mass / slopes.size) for slopes, _, mass in families]
    )
    # A shape is not extrapolated beyond the rows whose residuals can test it.
    seen = (leverage <= np.maximum(HIGH_LEVERAGE, leverage.min(-1, keepdims=True)))[:, None]
    least = log_sd.min(-1, keepdims=True, where=seen, initial=np.inf)
    return log_sd.clip(least, log_sd.max(-1, keepdims=True, where=seen, initial=-np.inf)), prior


def _other_powers(mean: Array, power: Array) -> tuple[Array, Array]:
    """As `_shapes`, for the powers that the noise may have in place of the estimated one."""
    log_mean = np.log(np.where(mean > 0, mean, mean.max(-1, keepdims=True)))
    prior = np.exp(-0.5 * ((_ANY_POWER - _USUAL_POWER[0]) / _USUAL_POWER[1]) ** 2)
    return (_ANY_POWER - power[:, None])[..., None] * log_mean[:, None], prior


def _modelled_variances(sandwich: Sandwich, log_sd: Array, prior: Array) -> tuple[Array, Array]:
    """Each shape's cumulative posterior chance (D, shapes), and its variances (D, shapes, n)."""
    weights = np.exp(-2 * (log_sd - log_sd.mean(-1, keepdims=True)))
    e = divide(sandwich.residual, np.sqrt(sandwich.variance))
    # The pivots give the determinant and, last, the weighted residual sum of squares.
    logs = log_pivots(sandwich.basis.left, e, weights)
    density = np.log(prior) - (logs[..., :-1].sum(-1) + sandwich.dof * logs[..., -1]) / 2
    level = np.exp(logs[..., -1]) / sandwich.dof * sandwich.variance
    return special.softmax(density, axis=-1).cumsum(-1), level[..., None] / weights


def _lost_to_centring(sandwich: Sandwich) -> Array:
    """The factor (D, G) that restores the variance which centring within strata costs."""
    q, unit, stratum = sandwich.basis.left, sandwich.unit, sandwich.stratum
    if stratum is None:
        return np.ones(sandwich.leverage.shape)
    summing = summing_matrix(stratum if unit is None else stratum[unit])
    blocks = np.stack(
        [apply_along(summing, q * q[..., j, None], -2) for j in range(q.shape[-1])], -1
    )
    # Nothing is lost where a stratum has parameters of its own, and so a leverage of 1.
    leverage = divide((blocks**2).sum((-1, -2)), np.einsum("...ii", blocks))
    counts = np.bincount(stratum)
    return ((counts - leverage) / (counts - 1))[:, stratum]


def _sigma_dof(sandwich: Sandwich) -> Array:
    """Of the residual variance: fewer than the classical ones if its terms scatter more."""
    excess = divide(sandwich.residual**2, sandwich.variance) - (1 - sandwich.row_leverage)
    excess = centred(sandwich.by_unit(excess), sandwich.stratum, -1)
    free = sandwich.dof if sandwich.unit is None else np.array(excess.shape[-1] - 1)
    seen = (excess**2).sum(-1, keepdims=True) * (1 + 1 / free) / (2 * sandwich.dof**2)
    return 1 / (seen + (1 / free - seen).clip(min=0) / (1 + (free / _TRUSTED_DOF) ** 2))
