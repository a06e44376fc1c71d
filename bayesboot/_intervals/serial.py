"""Noise that is correlated between neighbours in time.

The model is a first-order autoregression in continuous time, plus independent noise. Each
calibrated draw picks its range and its share of the variance by their restricted likelihood, so
the doubt about both widens the intervals. Everything is linear in the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayesboot._arrays import Array, divide
from bayesboot._intervals.calibration import ResponseNoise, normal_of, pick, t_scale
from bayesboot._intervals.sandwich import Sandwich, apply_along, summing_matrix

# Shares of the variance that are correlated, with their prior; the first is independent noise.
_SHARES = {1e-6: 0.2, 0.15: 0.1, 0.35: 0.1, 0.6: 0.1, 0.85: 0.1, 0.999: 0.4}
_SHORTEST, _RANGES = 0.4, 20  # gaps, at which neighbours correlate by 0.08; and the grid's size
_ACROSS = 10  # times a series' length: several series can show a shift that each has as a whole
_ANDREWS = 1.1447  # the constant of the best bandwidth for Bartlett's kernel (Andrews, 1991)


class Series(NamedTuple):
    """The distinct times of some rows, series after series."""

    slot: Array  # (n,), each row's place among them
    gaps: Array  # (m,), since the time before, in typical gaps; infinite where a series begins
    typical: float  # gap, in the unit of time

    @classmethod
    def of(cls, time: Array, codes: Array) -> Series:
        """From each row's time and series."""
        (code, distinct), slot = np.unique([codes, time], axis=1, return_inverse=True)
        gaps = np.where(np.diff(code, prepend=-1) != 0, np.inf, np.diff(distinct, prepend=0))
        if not np.isfinite(gaps).any():
            raise ValueError(
                "No two rows of a series have different times, so none are neighbours."
            )
        typical = float(np.median(gaps[np.isfinite(gaps)]))
        return cls(slot.ravel(), gaps / typical, typical)

    @property
    def length(self) -> float:
        """Of the average series, in typical gaps."""
        within = np.isfinite(self.gaps)
        return float(self.gaps[within].sum() / (~within).sum() + 1)

    def _carried(self, range_: float) -> tuple[Array, Array]:
        """The share of the value before that each time keeps, and the variance that is new."""
        return np.exp(-self.gaps / range_), (-np.expm1(-2 * self.gaps / range_)).clip(min=1e-10)

    def correlated(self, normal: Array, range_: float) -> Array:
        """Standard normal values (B, n) for the rows, from independent ones (B, m)."""
        kept, new = self._carried(range_)
        band = np.array([np.ones(kept.size), np.r_[-kept[1:], 0]])
        found, _ = linalg.lapack.dtbtrs(band, (normal * np.sqrt(new)).T, uplo="L")
        return found.T[:, self.slot]

    def gram(self, columns: Array, range_: float, share: float) -> tuple[Array, float]:
        """XᵀΣ⁻¹X for `columns` (n, k), and log det Σ, by Woodbury's identity."""
        (kept, new), ratio = self._carried(range_), (1 - share) / share
        diagonal = 1 / new + np.r_[(kept**2 / new)[1:], 0]
        band = [np.bincount(self.slot) + ratio * diagonal, np.r_[-ratio * (kept / new)[1:], 0]]
        factor = linalg.cholesky_banded(band, lower=True)
        sums = apply_along(summing_matrix(self.slot), columns, 0)
        gram = columns.T @ columns - sums.T @ linalg.cho_solve_banded((factor, True), sums)
        log_det = np.log(factor[0] ** 2 * new / ratio).sum() + len(columns) * np.log(1 - share)
        return gram / (1 - share), float(log_det)


@dataclass(frozen=True)
class SerialNoise:
    """The calibrated noise of one fit, on the scale of its residuals, like `ResponseNoise`."""

    series: Series
    models: Array  # (M, 2): the range in typical gaps, and the share
    chances: Array  # (M,)
    levels: Array  # (M,), of the variance, as a multiple of `sd`'s square
    sd: Array  # (n,)
    dof: Array
    variance: float

    @classmethod
    def of(cls, series: Series, sandwich: Sandwich, mean: Array, predictors: Array) -> SerialNoise:
        """From a fit with the given means (1, n) and predictors (k, 1, n)."""
        sd = ResponseNoise.modelled_sd(sandwich, mean, predictors)[0]
        basis = sandwich.basis.left[0]
        columns = np.c_[basis[:, basis.any(0)], sandwich.residual[0]] * divide(1, sd)[:, None]
        columns[:, :-1] = np.linalg.qr(columns[:, :-1])[0]
        longest = series.length * (_ACROSS if np.isinf(series.gaps[1:]).any() else 1)
        ranges = np.geomspace(_SHORTEST, longest, _RANGES)
        # Residuals say little about the longest ranges, which must not lead by their number alone.
        prior = np.outer(list(_SHARES.values()), ranges**-0.5).ravel()
        models = np.array([(range_, share) for share in _SHARES for range_ in ranges])
        grams, log_dets = map(
            np.array, zip(*(series.gram(columns, *m) for m in models), strict=True)
        )
        diagonal = np.eye(columns.shape[1]) * (1e-10 * grams + 1e-200)
        root, dof = np.einsum("mii->mi", np.linalg.cholesky(grams + diagonal)), sandwich.dof[0]
        density = (
            np.log(prior) - log_dets / 2 - np.log(root[:, :-1]).sum(1) - dof * np.log(root[:, -1])
        )
        variance = float(sandwich.variance[0, 0])
        return cls(
            series, models, special.softmax(density), root[:, -1] ** 2 / dof, sd, dof, variance
        )

    @property
    def weight_range(self) -> float:
        """For the raw draws' weights, in typical gaps: the models' median best bandwidth."""
        rho, share = np.exp(-1 / self.models[:, 0]), self.models[:, 1]
        moment = 2 * share * rho / (1 - rho) ** 2 / (1 + 2 * share * rho / (1 - rho))
        best = _ANDREWS * (moment**2 * self.series.gaps.size) ** (1 / 3)
        median = np.quantile(best, 0.5, weights=self.chances, method="inverted_cdf")
        return float(min(median, self.series.gaps.size / 4))

    @property
    def width(self) -> int:
        """How many random words a draw takes."""
        return 2 + self.sd.size + self.series.gaps.size

    def draw(self, words: Array, sets: Array, engine: str = "numpy") -> tuple[Array, Array]:
        """As `ResponseNoise.draw`."""
        model, normal = pick(self.chances.cumsum(), words[0, :, :1]), normal_of(words[0, :, 1:])
        scale = t_scale(self.dof, normal[:, 0]) * np.sqrt(self.levels[model])
        own, shared = np.hsplit(normal[:, 1:], [self.sd.size])
        ranges, shares = self.models[model].T
        noise = own * np.sqrt(1 - shares)[:, None]
        for range_ in np.unique(ranges):
            some = ranges == range_
            noise[some] += self.series.correlated(shared[some], range_) * np.sqrt(
                shares[some, None]
            )
        factor = scale * np.sqrt(divide(np.mean(self.sd**2), self.variance))
        return (noise * self.sd * scale[:, None])[None], factor[None]
