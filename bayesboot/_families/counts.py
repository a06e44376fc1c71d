"""Binomial and Poisson counts. A binomial response is a proportion, with its trials as precision.

The formula is the mean itself, with no link to keep it in range. Moving responses of 0 or 1 a
little inwards makes the loss a barrier that does so, and lets an optimum lie at the very edge.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from bayesboot._arrays import Array
from bayesboot._families.family import Family, Working
from bayesboot._formula.graph import Expression, Graph

_INWARDS = 1e-9  # far below the precision of any count
_LEAST_MEAN = 1e-13  # nearer the edge the loss goes on as a parabola, so that it stays finite
EDGE = 1e-6  # a mean this near the edge has no variance to go by


def _deviance(*, bounded: bool) -> Expression:
    graph = Graph()
    mean, y = graph.input(0), graph.input(1).apply("maximum", _INWARDS)
    m = mean.apply("maximum", _LEAST_MEAN)
    if bounded:
        y, m = y.apply("minimum", 1 - _INWARDS), m.apply("minimum", 1 - _LEAST_MEAN)
    rest = (1 - y) * ((1 - y) / (1 - m)).apply("log") if bounded else m - y
    curvature, beyond = 1 / (m * (1 - m) if bounded else m), mean - m
    deviance = 2 * (y * (y / m).apply("log") + rest) + beyond * (2 * (m - y) + beyond) * curvature
    return graph.finish([deviance, (mean - y) * curvature, curvature])


class _Counts(Family):
    counts, noise_names = True, ()

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """Of a row of precision 1."""

    def deviation(self, mean: Any, noise: Sequence[Any]) -> Any:
        """See `Family`."""
        return np.sqrt(self.variance(mean) * (noise[0] if len(noise) else 1))

    def true_means(
        self, rng: np.random.Generator, y: Array, precision: Array, noise: Sequence[Array]
    ) -> Array:
        """Jeffreys' posterior, with the counts divided by their dispersion."""
        size = precision / (noise[0] if len(noise) else 1)
        events = rng.standard_gamma(y * size + 0.5)
        bounded = np.isfinite(self.support[1])
        return events / (events + rng.standard_gamma((1 - y) * size + 0.5) if bounded else size)

    def _inside(self, mean: Array, precision: Array) -> Array:
        """The means, at least about half a count from the edge."""
        half = 0.5 / (precision + 1)
        return np.clip(mean, self.support[0] + half, self.support[1] - half)

    def working(self, y: Array, mean: Array, precision: Array, dof: int, *, rough: bool) -> Working:
        """Pearson's residuals. A row at the edge gets the variance of half a count."""
        variance, inside = self.variance(mean), self.variance(self._inside(mean, precision))
        weight = precision / (inside if rough else np.where(variance > EDGE, variance, inside))
        none = np.empty((len(y), 0))
        return Working(weight, y - mean, precision, None, none, none)


class Poisson(_Counts):
    """Counts of events."""

    name, loss, support = "poisson", _deviance(bounded=False), (0.0, np.inf)

    def variance(self, mean: Array) -> Array:
        """See `_Counts`."""
        return mean

    def pilot_precision(self, y: Array, precision: Array) -> Array:
        """See `Family`."""
        return precision / (y + 1 + 0.1 * y.mean(-1, keepdims=True))

    def simulate(
        self, rng: np.random.Generator, mean: Array, precision: Array, noise: Sequence[Array]
    ) -> Array:
        """Negative binomial, where the dispersion is above 1."""
        mean = mean.clip(0, 1e18)
        if len(noise) and np.any(excess := noise[0] - 1.0):
            scale = np.maximum(excess, _INWARDS)
            mean = np.minimum(rng.gamma(mean / scale, scale), 1e18)
        return rng.poisson(mean) * 1.0

    def log_density(self, y: Array, mean: Array, precision: Array, noise: Sequence[Array]) -> Array:
        """See `Family`."""
        mean = mean.clip(min=1e-300)
        return special.xlogy(y, mean) - mean - special.gammaln(y + 1)

    def pymc_likelihood(
        self, mean: Any, relative: Any, noise: Sequence[Any]
    ) -> tuple[Any, dict[str, Any]]:
        """See `Family`."""
        import pymc as pm

        return pm.Poisson, {"mu": pm.math.switch(abs(mean) < _LEAST_MEAN, _LEAST_MEAN, mean)}


class Binomial(_Counts):
    """Successes out of trials."""

    name, loss, support = "binomial", _deviance(bounded=True), (0.0, 1.0)

    def variance(self, mean: Array) -> Array:
        """See `_Counts`."""
        return mean * (1 - mean)

    def simulate(
        self, rng: np.random.Generator, mean: Array, precision: Array, noise: Sequence[Array]
    ) -> Array:
        """Beta-binomial, where the dispersion is above 1."""
        trials, mean = np.rint(precision).astype(np.int64), mean.clip(0, 1)
        if len(noise) and np.any(excess := noise[0] - 1.0):
            size = (np.maximum(trials - 1, 1) / np.maximum(excess, _INWARDS) - 1).clip(min=0.1)
            mean = rng.beta(size * mean + _INWARDS, size * (1 - mean) + _INWARDS)
        return rng.binomial(trials, mean) / trials

    def log_density(self, y: Array, mean: Array, precision: Array, noise: Sequence[Array]) -> Array:
        """See `Family`."""
        n, mean = np.rint(precision), mean.clip(1e-300, 1 - 1e-16)
        k = np.rint(y * n)
        ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
        return ways + special.xlogy(k, mean) + special.xlog1py(n - k, -mean)

    def pymc_likelihood(
        self, mean: Any, relative: Any, noise: Sequence[Any]
    ) -> tuple[Any, dict[str, Any]]:
        """A mean of exactly 0 or 1 is moved inwards, where its gradient is finite."""
        import pymc as pm

        inside = pm.math.clip(mean, _LEAST_MEAN, 1 - _LEAST_MEAN)
        near = abs(mean - inside) < 2 * _LEAST_MEAN
        return pm.Binomial, {"n": relative, "p": pm.math.switch(near, inside, mean)}
