"""Known, correlated and serial noise."""

import numpy as np
import pytest
from scipy import signal, stats
from scipy.optimize import curve_fit

import bayesboot as bb
from bayesboot._intervals.serial import Series
from tests.support import DECAY, draws_of, messages, said, sample, settings_of

X = np.linspace(0, 5, 20)
COVARIANCE = (
    0.03**2 * 0.5 ** abs(np.subtract.outer(range(20), range(20))) * np.outer(1 + X / 9, 1 + X / 9)
)


def decay(x, a, k):
    return a * np.exp(-k * x)


Y = decay(X, 3, 0.7) + np.linalg.cholesky(COVARIANCE) @ np.random.default_rng(3).normal(size=20)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [COVARIANCE, np.sqrt(np.diag(COVARIANCE))])
def test_sigma_as_in_curve_fit(sigma, absolute):
    model = bb.Model(DECAY, {"x": X, "y": Y}, sigma=sigma, absolute_sigma=absolute)
    fit, (estimate, cov) = model.fit(), curve_fit(decay, X, Y, sigma=sigma, absolute_sigma=absolute)
    np.testing.assert_allclose(fit.estimate, estimate, rtol=1e-5)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-3)
    noise = (sigma if sigma.ndim == 2 else np.diag(sigma**2)) * (1 if absolute else fit.rss / 20)
    assert fit.log_likelihood == pytest.approx(
        stats.multivariate_normal.logpdf(Y, decay(X, *estimate), noise)
    )
    for calibrate in (None, False):
        table = bb.interval(model.predict(sample(model, 1000, calibrate=calibrate)))[:2]
        ratio = (table.upper - table.lower) / (3.92 * fit.std_error)
        # Two rows of high leverage lie far out, which only the residuals can tell.
        assert (abs(ratio - 1) < 0.06).all() if absolute else (ratio > 1.2).all()


def test_a_covariance_with_levels_and_groups():
    data = {"x": np.tile(X, 2), "y": np.r_[Y, 2 * Y], "g": np.repeat(["a", "b"], 20)}
    both, k = np.kron(np.eye(2), COVARIANCE), curve_fit(decay, X, Y, sigma=COVARIANCE)[0][1]
    by = sample(bb.Model(DECAY, data, sigma=both), by="g")
    grouped = sample(bb.Model("y ~ a[g]*exp(-k[g]*x)", data, sigma=both))
    for result in (by, grouped):
        np.testing.assert_allclose(result["least_squares"]["k"], k, rtol=1e-5)
        np.testing.assert_allclose(draws_of(result, "k").mean(0), k, rtol=0.02)


def test_bad_and_understated_errors():
    bad = COVARIANCE.copy()
    bad[3, 4] = bad[4, 3] = 1
    with pytest.raises(ValueError, match=r"not positive definite.*rows 3 and 4"):
        bb.Model(DECAY, {"x": X, "y": Y}, sigma=bad)
    with pytest.warns(bb.BootstrapWarning, match="times as large as the stated noise"):
        bb.Model(DECAY, {"x": X, "y": Y}, sigma=0.01, absolute_sigma=True).fit()


def test_the_banded_algebra_is_the_dense_one():
    rng = np.random.default_rng(0)
    time, codes, columns = (
        rng.integers(0, 9, 25) ** 1.5,
        rng.integers(0, 2, 25),
        rng.normal(size=(25, 3)),
    )
    series = Series.of(time, codes)
    shared = np.exp(-abs(time - time[:, None]) / series.typical / 2) * (codes == codes[:, None])
    dense = 0.6 * shared + 0.4 * np.eye(25)
    gram, log_det = series.gram(columns, 2, 0.6)
    np.testing.assert_allclose(gram, columns.T @ np.linalg.solve(dense, columns))
    assert log_det == pytest.approx(np.linalg.slogdet(dense)[1])
    root = series.correlated(np.eye(series.gaps.size), 2)
    np.testing.assert_allclose(root.T @ root, shared, atol=1e-12)


def line(rho, seed=0, n=600):
    t = np.arange(n) / 10
    noise = signal.lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=n))
    return {"t": t, "y": 1 + 2 * t + noise}


def test_serial_intervals_have_the_long_run_variance():
    model = bb.Model("y ~ a + b*t", line(0.6))
    with messages() as told:
        bb.sample(model, draws=10)
    assert said(told, "serial='t'", "curve is wrong", "noise is dependent")
    with messages() as told:
        result = bb.sample(model, serial="t", calibrate=True, random_seed=1)
    assert not told and 0.5 < settings_of(result)["serial_range"] < 3
    exact = 1 / (1 - 0.6) / np.sqrt(600 * np.var(line(0.6)["t"]))
    assert draws_of(result, "b").std() == pytest.approx(exact, rel=0.25)
    assert draws_of(result, "b", "raw_posterior").std() == pytest.approx(exact, rel=0.35)


def test_independent_noise_is_not_called_serial():
    with messages() as told:
        for seed in range(40):
            bb.sample(bb.Model("y ~ a + b*t", line(0, seed, 100)), draws=2)
    assert not said(told, "serial")


def test_cumulative_counts_are_told_to_fit_increments():
    t = np.arange(62.0)
    daily = np.diff(85000 / (1 + np.exp(-0.214 * (t - 40.8))), prepend=0)
    data = {"t": t, "y": np.random.default_rng(2).poisson(daily).cumsum()}
    with messages() as told:
        bb.sample(bb.Model("y ~ L/(1 + exp(-k*(t - m)))", data), draws=10)
    assert said(told, "serial", "increments")


@pytest.mark.parametrize("options", [{"weights": "multinomial"}, {"strata": [0, 1] * 10}])
def test_serial_refuses_other_weights(options):
    with pytest.raises(ValueError, match="serial= draws weights of its own"):
        bb.sample(bb.Model(DECAY, {"x": X, "y": Y}), serial="x", **options)
