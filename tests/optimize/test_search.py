"""Starts for each data set, and the choice among optima."""

import numpy as np

import bayesboot as bb
from bayesboot._optimize.search import find_optima
from tests.optimize.curves import scipy_fit


def test_each_data_set_follows_its_own_start():
    x = np.linspace(-5, 5, 30)
    y = 3 * np.exp(-((x / 2) ** 2)) + 0.02 * np.cos(17 * x)
    model = bb.Model("y ~ a*exp(-(x/s)^2)", {"x": x, "y": y})
    starts = np.array([[3, 1.5], [3, -1.5], [np.nan, -1], [np.nan, np.nan]])
    optima, _ = find_optima(model._regression.problem.sets([0] * 4), starts)
    a, s = scipy_fit(lambda x, a, s: a * np.exp(-((x / s) ** 2)), x, y, {"a": 3, "s": 2}).estimate
    np.testing.assert_allclose(optima.theta, [[a, s], [a, -s], [a, -s], [a, s]], rtol=1e-6)
