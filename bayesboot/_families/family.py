"""What the rest of the package may ask of a model's noise.

Throughout, a row's `precision` is one over its relative variance: from `sigma`, or its trials.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayesboot._arrays import Array
from bayesboot._formula.graph import Expression


class Working(NamedTuple):
    """A family's view of D fits at their means: its loss there, and the same as least squares.

    Weighted least squares of `residual` has the loss's curvature, and each row's score.
    """

    weight: Array  # (D, n)
    residual: Array  # (D, n)
    precision: Array  # (D, n), which multiplies the loss
    constants: Array | None  # (constants, D, n), further inputs of the loss
    noise: Array  # (D, k), the noise's parameters
    #: (D, k), how they move with one normal variate, beyond the uncertainty of a variance. For
    #: sigma, which comes first, it is the logarithm that moves.
    noise_slopes: Array
    rejected: Array | int = 0  # (D,), rows that take no part


class Family(ABC):
    """A loss for each row, and the distribution of readings that goes with it.

    The solver takes Fisher scoring steps, so a family gives the expected curvature of its loss.
    """

    name: ClassVar[str]
    #: Of the mean, the response and any constants: the deviance, the score and the curvature.
    loss: ClassVar[Expression]
    n_constants: ClassVar[int] = 0
    quadratic: ClassVar[bool] = False  # squared error, so rows can be pooled and projected
    counts: ClassVar[bool] = False  # the variance follows from the mean
    robust: ClassVar[bool] = False
    support: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of the mean
    noise_names: ClassVar[tuple[str, ...]] = ("sigma",)
    first: ClassVar["Family | None"] = None  # a convex loss, whose optimum is this one's start

    def pilot_precision(self, y: Array, precision: Array) -> Array:
        """The weights of the least-squares fit that finds a start."""
        return precision

    @abstractmethod
    def working(self, y: Array, mean: Array, precision: Array, dof: int, *, rough: bool) -> Working:
        """At the means (D, n). If `rough`, they may still lie outside the `support`."""

    def noise_of_refits(
        self, y: Array, mean: Array, precision: Array, weights: Array, dof: Array, start: Array
    ) -> Array:
        """The noise's parameters (k, B) under `weights` (B, n), from their estimates (k, B)."""
        return np.empty((0, len(mean)))

    def deviation(self, mean: Any, noise: Sequence[Any]) -> Any:
        """The scale of a reading of precision 1; 1 where the noise is known."""
        return noise[0] if len(noise) else 1.0

    def true_means(
        self, rng: np.random.Generator, y: Array, precision: Array, noise: Sequence[Array]
    ) -> Array:
        """Draws of the means behind new readings `y`."""
        return self.simulate(rng, y, precision, noise)

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, mean: Array, precision: Array, noise: Sequence[Array]
    ) -> Array:
        """New values of the response. For counts, `noise` holds the dispersion."""

    @abstractmethod
    def log_density(self, y: Array, mean: Array, precision: Array, noise: Sequence[Array]) -> Array:
        """Of each reading."""

    def log_likelihood(
        self, y: Array, mean: Array, precision: Array, noise: Array, dof: int
    ) -> float:
        """Of one fit. As in R, sigma is here the value that maximises it."""
        if len(noise):
            noise = np.r_[noise[0] * np.sqrt(dof / y.size), noise[1:]]
        return float(self.log_density(y, mean, precision, list(noise)).sum())

    @abstractmethod
    def pymc_likelihood(
        self, mean: Any, relative: Any, noise: Sequence[Any]
    ) -> tuple[Any, dict[str, Any]]:
        """PyMC's distribution and its arguments. `relative` is the `sigma` or the trials."""
