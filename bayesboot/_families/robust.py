"""M-estimates, with the scale from the median absolute residual. Their readings are Student's t.

References
----------
Huber, P. J. (1981). Robust Statistics, sections 7.6 and 7.8.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesboot._arrays import Array
from bayesboot._families.family import Family, Working
from bayesboot._formula.graph import Expression, Graph

NORMAL_MAD = 0.6745  # the median absolute value of a standard normal, as R rounds it
_MAD_EXCESS = 0.93  # over √dof: the error of log MAD beyond that of a standard deviation's
_LEAST_SCALE = 1e-14  # of the largest response, for a fit that is exact on most rows
_LEAST_WEIGHT = 1e-12  # keeps a rejected row's relative variance finite
_LEAST_SLOPE = 0.25  # of the mean score, as a share of the mean weight; a flatter one is luck
_DOF = 4.0  # of the t distribution: the usual choice for outliers, with a finite variance


def _huber() -> Expression:
    graph = Graph()
    residual, limit = graph.input(0) - graph.input(1), graph.input(2)
    weight = limit / residual.apply("abs").apply("maximum", limit)
    score = residual * weight
    return graph.finish([score * (2 * residual - score), score, weight])


def _bisquare() -> Expression:
    graph = Graph()
    residual, limit = graph.input(0) - graph.input(1), graph.input(2)
    square = (residual * residual).apply("minimum", limit * limit)
    share = square / (limit * limit)
    weight = (1 - share) * (1 - share)
    return graph.finish([square * (1 - share + share * share / 3), residual * weight, weight])


class _Robust(Family):
    robust, n_constants = True, 1
    tuning: ClassVar[float]  # scales, for 95% efficiency under normal noise

    @abstractmethod
    def _slope(self, size: Array) -> Array:
        """Of the score, at residuals of this `size` in units of the limit."""

    def working(self, y: Array, mean: Array, precision: Array, dof: int, *, rough: bool) -> Working:
        """Each row has its robustness weight. Residuals are scaled to give Huber's covariance."""
        root, residual = np.sqrt(precision), y - mean
        least = _LEAST_SCALE * np.abs(y * root).max(-1, keepdims=True) + 1e-150
        scale = np.maximum(
            np.median(np.abs(residual) * root, -1, keepdims=True) / NORMAL_MAD, least
        )
        limit = self.tuning * scale / root
        weight = self.loss.evaluate([mean, y, limit])[2].clip(min=_LEAST_WEIGHT)
        slope = self._slope(np.abs(residual) / limit).mean(-1) / weight.mean(-1)
        rejected = weight <= _LEAST_WEIGHT
        return Working(
            weight * precision,
            residual * ~rejected / slope.clip(min=_LEAST_SLOPE)[:, None],
            *(precision, limit[None], scale),
            noise_slopes=np.full(scale.shape, _MAD_EXCESS / np.sqrt(dof)),
            rejected=rejected.sum(-1),
        )

    def noise_of_refits(
        self, y: Array, mean: Array, precision: Array, weights: Array, dof: Array, start: Array
    ) -> Array:
        """The weighted median."""
        size = np.abs(y - mean) * np.sqrt(precision)
        order = np.argsort(size, axis=-1)
        size, total = (
            np.take_along_axis(size, order, -1),
            np.take_along_axis(weights, order, -1).cumsum(-1),
        )
        half, each = total[:, -1:] / 2, np.arange(len(size))
        middle = size[each, (total < half).sum(-1)] + size[each, (total <= half).sum(-1)]
        return middle[None] / (2 * NORMAL_MAD)

    def simulate(
        self, rng: np.random.Generator, mean: Array, precision: Array, noise: Sequence[Array]
    ) -> Array:
        """See `Family`."""
        return mean + noise[0] * precision**-0.5 * rng.standard_t(_DOF, mean.shape)

    def log_density(self, y: Array, mean: Array, precision: Array, noise: Sequence[Array]) -> Array:
        """See `Family`."""
        scale = noise[0] * precision**-0.5
        tail = (_DOF + 1) / 2 * np.log1p(((y - mean) / scale) ** 2 / _DOF)
        return -tail - np.log(scale * np.sqrt(_DOF)) - special.betaln(0.5, _DOF / 2)

    def log_likelihood(
        self, y: Array, mean: Array, precision: Array, noise: Array, dof: int
    ) -> float:
        """At the robust scale."""
        return float(self.log_density(y, mean, precision, list(noise)).sum())

    def pymc_likelihood(
        self, mean: Any, relative: Any, noise: Sequence[Any]
    ) -> tuple[Any, dict[str, Any]]:
        """See `Family`."""
        import pymc as pm

        scale = noise[0] if relative is None else noise[0] * relative
        return pm.StudentT, {"nu": _DOF, "mu": mean, "sigma": scale}


class Huber(_Robust):
    """Squared error near the curve, and absolute error beyond."""

    name, loss, tuning = "huber", _huber(), 1.345

    def _slope(self, size: Array) -> Array:
        return (size <= 1) * 1.0


class Bisquare(_Robust):
    """Tukey's loss, under which a far row has no weight at all."""

    name, loss, tuning, first = "bisquare", _bisquare(), 4.685061, Huber()

    def _slope(self, size: Array) -> Array:
        square = np.minimum(size * size, 1)
        return (1 - square) * (1 - 5 * square)
