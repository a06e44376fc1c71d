"""Normal noise whose size is constant, in proportion to the mean, or a power of it.

References
----------
Carroll, R. J. and Ruppert, D. (1988). Transformation and Weighting in Regression, chapters 2, 3.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from bayesboot._arrays import Array, divide
from bayesboot._families.family import Family, Working
from bayesboot._formula.graph import Expression, Graph, Term

_ROUGH_FLOOR = 0.02  # share of the largest mean that stands in for any below it, in early rounds
_POWERS = (-2.0, 4.0)  # the range that is searched; measured powers lie between 0 and 1.5
_NEWTON_STEPS = 12  # of at most 1/2 each, which cross that range
_OFF_POLE = 1e-9  # keeps an exponent from 0, where the loss below is a limit


def _squared_error() -> Expression:
    graph = Graph()
    residual = graph.input(0) - graph.input(1)
    return graph.finish([residual * residual, residual, graph.term(1)])


def _quasi_deviance() -> Expression:
    """For a standard deviation of ``(mean/m)**power``. At the mean m it is the squared error."""
    graph = Graph()
    mean, y, m, power = map(graph.input, range(4))
    log_ratio = (mean / m).apply("log")

    def box_cox(exponent: Term) -> Term:
        return (exponent * log_ratio).apply("expm1") / exponent

    integral = m * box_cox(2 - 2 * power) - y * box_cox(1 - 2 * power)
    curvature = (-2 * power * log_ratio).apply("exp")
    terms = [2 * m * integral + (y - m) * (y - m), (mean - y) * curvature, curvature]
    return graph.finish(m.apply("greater", 0).apply("where", term, 0) for term in terms)


class Normal(Family):
    """Least squares."""

    name, loss, quadratic = "normal", _squared_error(), True

    def working(self, y: Array, mean: Array, precision: Array, dof: int, *, rough: bool) -> Working:
        """The rows as they are."""
        sigma = np.sqrt((precision * (y - mean) ** 2).sum(-1, keepdims=True) / dof)
        return Working(precision, y - mean, precision, None, sigma, 0 * sigma)

    def simulate(
        self, rng: np.random.Generator, mean: Array, precision: Array, noise: Sequence[Array]
    ) -> Array:
        """See `Family`."""
        return mean + self.deviation(mean, noise) * precision**-0.5 * rng.standard_normal(
            mean.shape
        )

    @np.errstate(all="ignore")
    def log_density(self, y: Array, mean: Array, precision: Array, noise: Sequence[Array]) -> Array:
        """A row whose mean and noise are 0 by the model's form counts for nothing."""
        sd = self.deviation(mean, noise) * precision**-0.5
        density = -0.5 * ((y - mean) / sd) ** 2 - np.log(np.sqrt(2 * np.pi) * sd)
        return density if self.quadratic else np.where((mean == 0) & (y == 0), 0.0, density)

    def pymc_likelihood(
        self, mean: Any, relative: Any, noise: Sequence[Any]
    ) -> tuple[Any, dict[str, Any]]:
        """See `Family`."""
        import pymc as pm

        sd = self.deviation(mean, noise)
        return pm.Normal, {"mu": mean, "sigma": sd if relative is None else sd * relative}


class Power(Normal):
    """A standard deviation of ``sigma * mean**sigma_power``, by iterated generalised least squares.

    The variance does not pull on the curve, which stays unbiased if the law is wrong.
    """

    name, loss, quadratic, n_constants = "power", _quasi_deviance(), False, 2
    support = (0.0, np.inf)
    noise_names: ClassVar[tuple[str, ...]] = ("sigma", "sigma_power")

    def deviation(self, mean: Any, noise: Sequence[Any]) -> Any:
        """See `Family`."""
        return noise[0] * (abs(mean) + 1e-100) ** noise[1]

    def true_means(
        self, rng: np.random.Generator, y: Array, precision: Array, noise: Sequence[Array]
    ) -> Array:
        """A reading's noise follows the true mean, which is so more often above it than below."""
        relative = (self.simulate(rng, y, precision, noise) - y) / np.where(y, y, 1)
        power = noise[1] if len(noise) > 1 else 1.0
        return y + y * relative / np.maximum(1 - power * relative, 1e-3)

    def pilot_precision(self, y: Array, precision: Array) -> Array:
        """Halfway to proportional noise, by the responses themselves."""
        return precision / (np.abs(y) + _ROUGH_FLOOR * np.abs(y).max(-1, keepdims=True))

    def _power(self, log_mean: Array, squares: Array, weights: Array, start: Array) -> Array:
        """The most likely power (B, 1), by Newton's method on the profile in it."""
        centred, power = log_mean - _average(log_mean, weights), start
        for _ in range(_NEWTON_STEPS):
            share = weights * squares * np.exp(-2 * power * centred)
            slope = _average(centred, share)
            step = divide(slope, 2 * _average((centred - slope) ** 2, share)).clip(-0.5, 0.5)
            power = (power + step).clip(*_POWERS)
            if np.abs(step).max() < 1e-9:
                break
        return power

    def _noise(
        self, y: Array, mean: Array, precision: Array, weights: Array, dof: Any, start: Array
    ) -> tuple[Array, Array]:
        """Sigma and the power, each (B, 1). Rows whose mean is not positive take no part."""
        weights, log_mean = weights * (mean > 0), np.log(np.where(mean > 0, mean, 1))
        squares, used = precision * (y - mean) ** 2, (mean > 0).sum(-1, keepdims=True)
        power = self._power(log_mean, squares, weights, start)
        variance = _average(squares * np.exp(-2 * power * log_mean), weights)
        return np.sqrt(variance * used / np.maximum(dof + used - y.shape[-1], 1)), power

    def working(self, y: Array, mean: Array, precision: Array, dof: int, *, rough: bool) -> Working:
        """A row that the curve holds at 0 has no noise, and takes no part."""
        floor = _ROUGH_FLOOR * np.abs(y).max(-1, keepdims=True)
        m = np.where((mean > 0) | (not rough), mean, floor).clip(min=0)
        sigma, power = self._noise(y, m, precision, np.ones(1), dof, np.full(floor.shape, 0.5))
        log_m, used = np.log(np.where(m > 0, m, 1)), m > 0
        weight = precision * np.exp(-2 * power * log_m) * used
        power_error = divide(
            1, np.sqrt(2 * dof * _average((log_m - _average(log_m, used)) ** 2, used))
        )
        k, exponent = len(self.noise_names), np.where(2 * power % 1, power, power + _OFF_POLE)
        return Working(
            *(weight, y - mean, weight, np.array(np.broadcast_arrays(m, exponent))),
            noise=np.hstack([sigma, power])[:, :k],
            noise_slopes=np.hstack([-_average(log_m, used), 1 + 0 * power])[:, :k]
            * power_error
            * (k - 1),
            rejected=(~used).sum(-1),
        )

    def noise_of_refits(
        self, y: Array, mean: Array, precision: Array, weights: Array, dof: Array, start: Array
    ) -> Array:
        """See `Family`."""
        found = self._noise(y, mean, precision, weights, dof[:, None], start[-1, :, None])
        return np.hstack(found).T[: len(self.noise_names)]


class Proportional(Power):
    """A constant coefficient of variation, `sigma`."""

    name, noise_names = "proportional", ("sigma",)

    def deviation(self, mean: Any, noise: Sequence[Any]) -> Any:
        """See `Family`."""
        return noise[0] * (abs(mean) + 1e-100)

    def _power(self, log_mean: Array, squares: Array, weights: Array, start: Array) -> Array:
        return np.ones(start.shape)


def _average(values: Array, weights: Array) -> Array:
    """Along the last axis, which is kept."""
    values, weights = np.broadcast_arrays(values, weights)
    return divide((values * weights).sum(-1, keepdims=True), weights.sum(-1, keepdims=True))
