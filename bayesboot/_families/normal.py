"""Least squares."""

from typing import Any

import numpy as np

from bayesboot._arrays import Array
from bayesboot._formula.graph import Expression, Graph


def _squared_error() -> Expression:
    graph = Graph()
    residual = graph.input(0) - graph.input(1)
    return graph.finish([residual * residual, residual, graph.term(1)])


class Normal:
    """The `Family` of normal noise."""

    name, loss, quadratic = "normal", _squared_error(), True

    def working_rows(self, y: Array, mean: Array) -> tuple[Array, float]:
        """The rows as they are."""
        return y - mean, 1.0

    def simulate(self, rng: np.random.Generator, mean: Array, scale: Array) -> Array:
        """See `Family`."""
        return mean + scale * rng.standard_normal(mean.shape)

    def log_density(self, y: Array, mean: Array, scale: Array) -> Array:
        """See `Family`."""
        return -0.5 * ((y - mean) / scale) ** 2 - np.log(np.sqrt(2 * np.pi) * scale)

    def pymc_likelihood(self, name: str, mean: Any, noise: Any, observed: Array, dims: str) -> Any:
        """See `Family`."""
        import pymc as pm

        return pm.Normal(name, mean, noise, observed=observed, dims=dims)
