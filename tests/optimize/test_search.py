"""Starts for each data set, and the choice among optima."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import bayesboot as bb
from bayesboot._optimize.search import find_optima
from tests.optimize.curves import scipy_fit
from tests.support import messages, said


def test_each_data_set_follows_its_own_start():
    x = np.linspace(-5, 5, 30)
    y = 3 * np.exp(-((x / 2) ** 2)) + 0.02 * np.cos(17 * x)
    model = bb.Model("y ~ a*exp(-(x/s)^2)", {"x": x, "y": y})
    starts = np.array([[3, 1.5], [3, -1.5], [np.nan, -1], [np.nan, np.nan]])
    optima, _ = find_optima(model._regression.problem.sets([0] * 4), starts)
    a, s = scipy_fit(lambda x, a, s: a * np.exp(-((x / s) ** 2)), x, y, {"a": 3, "s": 2}).estimate
    np.testing.assert_allclose(optima.theta, [[a, s], [a, -s], [a, -s], [a, s]], rtol=1e-6)


def fit(spec, x, y, **options):
    with messages() as told:
        found = bb.Model(spec, {"x": x, "y": y}, **options).fit()
    return found.estimate, told


@pytest.mark.parametrize("row", [1, 10, 19])
def test_an_outlier_is_named_and_does_not_send_a_start_to_a_pole(row):
    x = np.repeat([0.5, 1, 2, 4, 8, 16, 32], 3)
    y = 100 * x / (4 + x) + 2 * np.random.default_rng(0).normal(size=21)
    y[row] *= 10
    estimate, told = fit("y ~ V*x/(K + x)", x, y, start={"V": 100, "K": 4})
    assert said(told, "outlier", f"row {row} ")
    exact = curve_fit(lambda x, v, k: v * x / (k + x), x, y, [100, 4], xtol=1e-14, ftol=1e-14)[0]
    if exact[1] < 1e3:  # for the last row SciPy runs off to infinity
        np.testing.assert_allclose(estimate, exact, rtol=1e-3)
    assert not (-32 < estimate["K"] < -0.5)


@pytest.mark.parametrize("traced", [True, False])
def test_a_sine_is_plain(traced):
    def wave(x, a, w, p, g):
        return a * np.sin(w * (x if traced else np.array(list(x))) + p) * np.exp(-g * x)

    x = np.linspace(0, 10, 150)
    y = 2 * np.sin(9 * x + 0.7) * np.exp(-0.3 * x) + 0.05 * np.random.default_rng(1).normal(
        size=150
    )
    estimate, told = fit(wave, x, y)
    np.testing.assert_allclose(estimate, [2, 9, 0.7, 0.3], rtol=0.05)
    assert not told


def test_a_width_is_positive_without_a_warning():
    x = np.linspace(-5, 5, 60)
    estimate, told = fit(
        "y ~ a*exp(-(x-m)^2/(2*s^2))", x, 3 * np.exp(-((x - 1) ** 2)) + 0.1 * np.cos(17 * x)
    )
    assert estimate["s"] == pytest.approx(0.5**0.5, rel=0.02) and not told


def test_plateaus_that_can_trade_places_are_named():
    x = np.geomspace(0.1, 30, 12)
    y = 0.5 + 7 / (1 + (x / 3) ** 3) + 0.1 * np.cos(17 * x)
    _, told = fit("y ~ Bottom + (Top - Bottom)/(1 + 10^((m - log10(x))*h))", x, y)
    assert said(told, "'Bottom' and 'Top' can trade places")
