"""Fits and weighted refits against SciPy and closed forms, on data that the tests make."""

import numpy as np
import pytest
from scipy.optimize import curve_fit, lsq_linear, minimize_scalar

import bayesboot as bb
from tests.optimize.curves import CURVES, scipy_fit
from tests.support import draws_of, quietly, sample

ENGINES = ["numpy", "numba"]


def random_weights(n, draws=8):
    return n * np.random.default_rng(1).dirichlet(np.ones(n), draws)


def refits(model, weights, names, **options):
    """The refits, a row for each row of weights, and their residual standard deviations."""
    result = sample(model, weights=weights[None], **options)
    assert not result["sample_stats"]["diverging"].any()
    return np.column_stack([draws_of(result, name) for name in names]), draws_of(result, "sigma")


def assert_refits_agree(curve, weights, spec=None, **options):
    model = bb.Model(spec or curve.formula, curve.data, start=curve.truth)
    found, sigma = refits(model, weights, curve.truth, **options)
    errors = curve.fit().std_error
    for w, theta, s in zip(weights, found, sigma, strict=True):
        expected = curve.fit(w)
        assert np.abs((theta - expected.estimate) / errors).max() < 1e-3
        assert s**2 * (w.size - theta.size) == pytest.approx(expected.rss, rel=1e-6)


@pytest.mark.parametrize("name", CURVES)
def test_a_fit_agrees_with_scipy(name):
    curve = CURVES[name]
    start = {key: 1.05 * value for key, value in curve.truth.items()}
    found, expected = quietly(bb.Model(curve.formula, curve.data, start=start).fit), curve.fit()
    names = list(curve.truth)
    assert found.estimate[names].to_numpy() == pytest.approx(expected.estimate, rel=1e-6)
    assert found.std_error[names].to_numpy() == pytest.approx(expected.std_error, rel=1e-5)
    assert found.rss == pytest.approx(expected.rss, rel=1e-10)
    assert found.dof == curve.x.size - len(names)


@pytest.mark.parametrize("name", CURVES)
def test_weighted_refits_agree_with_scipy(name):
    assert_refits_agree(CURVES[name], random_weights(CURVES[name].x.size), engine="numpy")


@pytest.mark.parametrize("name", ["hill", "two exponentials"])
def test_compiled_refits_agree_with_scipy(name):
    assert_refits_agree(CURVES[name], random_weights(CURVES[name].x.size), engine="numba")


def test_refits_of_an_opaque_function_agree_with_scipy():
    def opaque(x, a, b, c):
        return a * np.exp(-b * np.exp(-c * x[:]))

    curve = CURVES["gompertz"]
    assert "differences" in repr(bb.Model(opaque, curve.data, start=curve.truth))
    assert_refits_agree(curve, random_weights(curve.x.size), opaque)


def test_refits_with_zero_weights_agree_with_scipy():
    n = CURVES["saturation"].x.size
    counts = np.random.default_rng(1).multinomial(n, np.full(n, 1 / n), 8)
    assert_refits_agree(CURVES["saturation"], counts.astype(float))


def test_sigma_and_fixed_values_mean_what_they_do_to_curve_fit():
    curve = CURVES["decay"]
    sigma = 1 + curve.x
    found = bb.Model(curve.formula, curve.data, sigma=sigma, fixed={"c": 1}).fit()
    estimate, cov = curve_fit(
        lambda x, a, k: curve.function(x, a, k, 1), curve.x, curve.y, [3, 0.5], sigma, ftol=1e-14
    )
    assert found.estimate.to_numpy() == pytest.approx(estimate, rel=1e-6)
    assert found.cov.to_numpy() == pytest.approx(cov, rel=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_replicates_in_groups_have_the_closed_form(engine):
    x, group = np.tile([1.0, 2, 3, 4], 12), np.arange(48) // 16
    y = 1 + group + 2 * x + np.random.default_rng(0).normal(0, 0.2, 48)
    design, weights = np.column_stack([np.eye(3)[group], x]), random_weights(48)
    model = bb.Model("y ~ a[g] + b*x", {"x": x, "g": group, "y": y})
    found, sigma = refits(model, weights, "ab", engine=engine)
    for root, theta, s in zip(np.sqrt(weights), found, sigma, strict=True):
        expected, (rss,), *_ = np.linalg.lstsq(design * root[:, None], y * root, rcond=None)
        assert theta == pytest.approx(expected, abs=1e-5)
        assert 44 * s**2 == pytest.approx(rss, rel=1e-6)


def test_an_ill_conditioned_polynomial_keeps_its_digits():
    x = np.linspace(10, 12, 30)
    y = np.sin(3 * x) + np.random.default_rng(0).normal(0, 0.01, 30)
    found = bb.Model("y ~ a + b*x + c*x**2 + d*x**3", {"x": x, "y": y}).fit()
    expected = np.polynomial.Polynomial.fit(x, y, 3).convert().coef
    assert found.estimate.to_numpy() == pytest.approx(expected, rel=1e-7)


def test_large_residuals_do_not_stop_the_descent_early():
    curve = CURVES["decay"]
    y = curve.y + np.random.default_rng(2).normal(0, 0.5, curve.x.size)
    found = quietly(bb.Model(curve.formula, {"x": curve.x, "y": y}, start=curve.truth).fit)
    expected = scipy_fit(curve.function, curve.x, y, curve.truth)
    assert found.estimate.to_numpy() == pytest.approx(expected.estimate, rel=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_refits_enter_and_leave_bounds_as_bounded_linear_least_squares_does(engine):
    x = np.linspace(-1, 2, 20)
    y = 1 + x + x**2 + np.random.default_rng(0).normal(0, 0.2, 20)
    design, weights = np.vander(x, 3, increasing=True), random_weights(20, 40)
    _, b, c = np.linalg.lstsq(design, y, rcond=None)[0]
    bounds = {"b": (b + 0.01, None), "c": (c - 0.03, c + 0.01)}
    model = bb.Model("y ~ a + b*x + c*x**2", {"x": x, "y": y}, bounds=bounds)
    low, high = [-np.inf, b + 0.01, c - 0.03], [np.inf, np.inf, c + 0.01]
    expected = [
        lsq_linear(design * root[:, None], y * root, (low, high), "bvls")
        for root in np.sqrt(weights)
    ]
    assert len({tuple(e.active_mask) for e in expected}) >= 5
    found = refits(model, weights, "abc", engine=engine)[0]
    assert found == pytest.approx(np.array([e.x for e in expected]), abs=1e-5)
    assert ((low <= found) & (found <= high)).all()


def test_a_break_point_agrees_with_a_search_between_each_pair_of_rows():
    x = np.arange(16.0)
    y = 1 + 2 * np.maximum(x - 6.5, 0) + np.random.default_rng(0).normal(0, 0.1, 16)
    start, weights = {"c": 0, "b": 1, "m": 4}, random_weights(16)
    model = bb.Model("y ~ c + b*maximum(x - m, 0)", {"x": x, "y": y}, start=start)

    def rss(m, w):
        return np.polyfit(np.maximum(x - m, 0), y, 1, w=np.sqrt(w), full=True)[1][0]

    found, sigma = refits(model, weights, "m")
    for w, (m,), s in zip(weights, found, sigma, strict=True):
        pieces = (minimize_scalar(rss, bounds=(i, i + 1), args=(w,)) for i in range(1, 13))
        best = min(pieces, key=lambda piece: piece.fun)
        assert m == pytest.approx(best.x, abs=1e-4)
        assert 13 * s**2 == pytest.approx(best.fun, rel=1e-5)
