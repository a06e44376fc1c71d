"""Common curves with made-up data, and SciPy's fit of them."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy.optimize import least_squares


def scipy_fit(function, x, y, start, weights=1.0):
    """SciPy's optimum and classical errors, with derivatives that a complex step makes exact."""
    # SciPy's steps and tolerances are absolute below 1, so it works in units of the start.
    unit = np.array(list(start.values()), float)
    found = least_squares(
        lambda theta: np.sqrt(weights) * (function(x, *(theta * unit)) - y),
        np.ones(unit.size),
        jac="cs",
        x_scale="jac",
        ftol=None,
        xtol=1e-14,
        gtol=None,
    )
    assert found.success
    rss, norms = 2 * found.cost, np.linalg.norm(found.jac, axis=0)
    unit_error = np.linalg.norm(np.linalg.pinv(found.jac / norms), axis=1) / norms
    error = unit_error * np.sqrt(rss / (y.size - len(start)))
    return SimpleNamespace(estimate=found.x * unit, std_error=error * np.abs(unit), rss=rss)


@dataclass
class Example:
    """A formula, the same curve in NumPy, and its true values plus noise of 1% of their range."""

    formula: str
    function: Callable
    truth: dict
    x: np.ndarray

    def __post_init__(self):
        mean = self.function(self.x, *self.truth.values())
        self.y = mean + np.random.default_rng(0).normal(0, 0.01 * np.ptp(mean), mean.size)
        self.data = {"x": self.x, "y": self.y}

    def fit(self, weights=1.0):
        return scipy_fit(self.function, self.x, self.y, self.truth, weights)


X = np.linspace(0.25, 10, 40)
CURVES = {
    "decay": Example(
        "y ~ a*exp(-k*x) + c",
        lambda x, a, k, c: a * np.exp(-k * x) + c,
        {"a": 3, "k": 0.5, "c": 1},
        X,
    ),
    "saturation": Example(
        "y ~ V*x/(K + x)", lambda x, V, K: V * x / (K + x), {"V": 4e4, "K": 2e-3}, X / 1000
    ),
    "power": Example("y ~ a*x**b", lambda x, a, b: a * x**b, {"a": 0.02, "b": 1.7}, 100 * X),
    "hill": Example(
        "y ~ a + b/(1 + (c/x)**d)",
        lambda x, a, b, c, d: a + b / (1 + (c / x) ** d),
        {"a": 10, "b": 80, "c": 3e-6, "d": 1.5},
        np.repeat(np.logspace(-8, -3, 11), 3),
    ),
    "logistic": Example(
        "y ~ a/(1 + exp((m - x)/s))",
        lambda x, a, m, s: a / (1 + np.exp((m - x) / s)),
        {"a": 250, "m": 1950, "s": 12},
        1900 + 10 * X,
    ),
    "gompertz": Example(
        "y ~ a*exp(-b*exp(-c*x))",
        lambda x, a, b, c: a * np.exp(-b * np.exp(-c * x)),
        {"a": 5, "b": 4, "c": 0.6},
        X,
    ),
    "two exponentials": Example(
        "y ~ a*exp(-p*x) + b*exp(-q*x)",
        lambda x, a, p, b, q: a * np.exp(-p * x) + b * np.exp(-q * x),
        {"a": 6, "p": 2, "b": 3, "q": 0.2},
        X,
    ),
    "peak": Example(
        "y ~ a*exp(-((x - m)/s)**2) + c",
        lambda x, a, m, s, c: a * np.exp(-(((x - m) / s) ** 2)) + c,
        {"a": 3, "m": 7, "s": 0.8, "c": 1},
        X,
    ),
    "rational": Example(
        "y ~ (a + b*x)/(1 + c*x + d*x**2)",
        lambda x, a, b, c, d: (a + b * x) / (1 + c * x + d * x**2),
        {"a": 1, "b": 2, "c": -0.3, "d": 0.1},
        X,
    ),
    "damped wave": Example(
        "y ~ a*exp(-k*x)*cos(w*x)",
        lambda x, a, k, w: a * np.exp(-k * x) * np.cos(w * x),
        {"a": 2, "k": 0.3, "w": 2.5},
        X,
    ),
}
