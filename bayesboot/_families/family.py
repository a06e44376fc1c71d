"""What the rest of the package may ask of a model's noise."""

from typing import Any, Protocol

import numpy as np

from bayesboot._arrays import Array
from bayesboot._formula.graph import Expression


class Family(Protocol):
    """A loss for each row, and the distribution of readings that goes with it.

    The solver takes Fisher scoring steps, so a family gives the expected curvature of its loss.
    """

    name: str
    loss: Expression  # of the mean and the response: the deviance, the score and the curvature
    quadratic: bool  # the deviance is the squared residual, so rows can be pooled and projected

    def working_rows(self, y: Array, mean: Array) -> tuple[Array, Array | float]:
        """Residuals, and factors for the Jacobian's rows, that pose the fit as least squares."""

    def simulate(self, rng: np.random.Generator, mean: Array, scale: Array) -> Array:
        """New readings, with noise of the given scale."""

    def log_density(self, y: Array, mean: Array, scale: Array) -> Array:
        """Of each reading."""

    def pymc_likelihood(self, name: str, mean: Any, noise: Any, observed: Array, dims: str) -> Any:
        """Add the response to the PyMC model in context."""
