"""The calibrated draws of counts: refits of the likelihood to counts drawn about the fitted means.

A count with mean m is drawn as φ·Gamma(m/φ + h/2). That has the family's variance times the
dispersion φ, and is never negative. With h the leverage, the half is Jeffreys' prior: for a single
proportion the draws are his posterior, so that 0 of 20 has an upper limit.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesboot._arrays import Array, divide
from bayesboot._bootstrap.streams import Units, calibration_draws
from bayesboot._intervals.calibration import ResponseNoise, t_scale
from bayesboot._intervals.sandwich import Sandwich
from bayesboot._optimize.refit import Refitter
from bayesboot._optimize.reweighting import Fits


@dataclass(frozen=True)
class CountRefits:
    """A `Calibrator` for D fits with n rows."""

    refitter: Refitter
    y: Array  # (D, n)
    expected: Array  # (D, outcomes, n): events; or successes and failures
    leverage: Array  # (D, n)
    excess: Array  # (D, shapes, n), of each row's dispersion over 1
    chances: Array  # (D, shapes), cumulative
    dof: Array  # (D,)
    seed: int

    @classmethod
    def of(cls, fits: Fits, sandwich: Sandwich, engine: str, seed: int) -> "CountRefits":
        """For the fits of a regression."""
        problem = fits.given
        rows = Sandwich(sandwich.basis, sandwich.residual, 1.0, np.inf).of_scatter()
        mean = problem.mean(fits.optima.theta).clip(*problem.family.support)
        refitter = Refitter.at(fits, engine)
        return cls.about(refitter, problem.y, mean, problem.precision, problem.columns, rows, seed)

    @classmethod
    def about(
        cls,
        refitter: Refitter,
        y: Array,
        mean: Array,
        trials: Array | None,
        columns: Array,
        rows: Sandwich,
        seed: int,
    ) -> "CountRefits":
        """The dispersion of `rows` is never below 1. Its excess falls on the rows that scatter."""
        scatter = ResponseNoise.of(rows, mean, columns)
        assert scatter.by_row is not None
        # Most rows of few counts lie near their mean by chance, so none gets less than the average.
        variances = np.maximum(scatter.by_row**2, rows.variance[..., None])
        excess = variances * (1 - divide(1, rows.variance, 1)).clip(min=0)[..., None]
        expected = mean[:, None]
        if trials is not None:
            expected = np.stack([mean, 1 - mean], axis=1) * trials[:, None]
            excess *= trials[:, None] > 1.5  # a single trial cannot scatter more
        parts = rows.row_leverage, excess, scatter.chances, rows.dof[..., 0]
        return cls(refitter, y, expected, *parts, seed)

    def _counts(self, rng: np.random.Generator, size: int, d: int) -> Array:
        shape = self.chances[d, :-1].searchsorted(rng.random(size))
        scale = t_scale(self.dof[d], rng.standard_normal((size, 1)))
        dispersion = (1 + self.excess[d, shape] * scale**2)[:, None]
        drawn = rng.standard_gamma(self.expected[d] / dispersion + self.leverage[d] / 2)
        return (dispersion * drawn).reshape(size, -1)

    def __call__(self, units: list[Units], sets: Array, first: int, count: int) -> dict[str, Array]:
        """Consecutive draws of some data sets."""
        counts = np.stack(
            [
                calibration_draws(self.seed, own, first, count, partial(self._counts, d=d))
                for own, d in zip(units, sets, strict=True)
            ]
        )
        if self.expected.shape[1] == 2:
            return self.refitter.with_trials(counts, sets, noisy=True)
        return self.refitter.with_noise(counts - self.y[sets, None], sets)
