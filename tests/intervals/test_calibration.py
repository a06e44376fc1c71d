"""Calibrated draws: whole refits, whose plain quantiles are the calibrated intervals."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import bayesboot as bb
from bayesboot._intervals.calibration import t_scale
from bayesboot._optimize.refit import Refitter
from tests.support import (
    DECAY,
    LINE,
    decay,
    decay_data,
    draws_of,
    line_data,
    messages,
    quietly,
    said,
    sample,
)

TWIN = "calibrated_posterior"
SATURATION = {"t": [1, 2, 3, 4, 5, 7], "y": [8, 10, 19.5, 16, 15.5, 20]}


def limits(result, name, **options):
    return quietly(bb.interval, result, var_names=name, **options)[["lower", "upper"]].to_numpy()[0]


@given(st.floats(1, 1e6), st.floats(-3, 3))
def test_the_table_of_scales_is_chi_squared_s(dof, z):
    expected = np.sqrt(dof / stats.chi2.isf(stats.norm.cdf(z), dof))
    assert t_scale(dof, np.array(z)) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("engine", ["numpy", "numba"])
@pytest.mark.parametrize("x", [np.linspace(0, 4, 12), np.repeat(np.linspace(0, 4, 8), 5)])
def test_each_draw_is_scipy_s_fit_to_the_noisy_response(engine, x, monkeypatch):
    sd = 1 + x
    y = 2 * np.exp(-0.5 * x) + np.random.default_rng(0).normal(0, 0.03 * sd)
    seen, refit = [], Refitter.with_noise
    monkeypatch.setattr(Refitter, "with_noise", lambda *a: seen.append(a[1].copy()) or refit(*a))
    result = sample(bb.Model(DECAY, {"x": x, "y": y}, sigma=sd), 5, engine=engine)
    found = np.column_stack([draws_of(result, name, TWIN) for name in "ak"])
    for theta, noise in zip(found, seen[0][0], strict=True):
        expected, cov = optimize.curve_fit(
            lambda x, a, k: a * np.exp(-k * x), x, y + noise * sd, [2, 0.5], sd
        )
        assert (np.abs(theta - expected) < 5e-3 * np.sqrt(np.diag(cov))).all()


def test_a_mean_gets_student_s_interval_and_sigma_chi_squared_s():
    y = np.tile([-1.0, 1.0], 4) + 3
    result = sample(bb.Model("y ~ b", {"y": y}), 50_000)
    expected = stats.ttest_1samp(y, 0).confidence_interval()
    assert limits(result, "b") == pytest.approx(tuple(expected), abs=0.015)
    assert limits(result, "sigma") == pytest.approx(
        np.sqrt(8 / stats.chi2.ppf([0.975, 0.025], 7)), rel=0.01
    )
    b, sigma = (draws_of(result, name, TWIN) for name in ("b", "sigma"))
    assert stats.kstest((b - 3) / sigma * np.sqrt(8), "norm").statistic < 0.005


def test_clusters_get_the_t_interval_of_their_means():
    y = np.random.default_rng(0).normal(size=(6, 1)) + np.random.default_rng(1).normal(size=(6, 4))
    result = sample(bb.Model("y ~ b", {"y": y.ravel()}), 25_000, cluster=np.arange(24) // 4)
    expected = stats.ttest_1samp(y.mean(1), 0).confidence_interval()
    assert limits(result, "b") == pytest.approx(tuple(expected), abs=0.015 * np.ptp(expected))


def test_strata_take_out_the_spread_between_them():
    stratum = np.arange(200) % 2
    y = 10 * stratum + np.random.default_rng(0).normal(size=200)
    width = np.ptp(limits(sample(bb.Model("y ~ b", {"y": y}), 5000, strata=stratum), "b"))
    # Each row borrows a little from the pooled variance, which holds the strata's difference.
    within = 2 * 1.96 * np.sqrt((y[::2].var(ddof=1) + y[1::2].var(ddof=1)) / 2 / 200)
    assert within < width < 1.4 * within


def test_the_interval_does_not_depend_on_how_the_model_is_written():
    data = decay_data(8, sd=0.15)
    rate = limits(sample(bb.Model(DECAY, data), 1000), "k")
    for spec in ("y ~ a*exp(-x/tau)", lambda x, a, tau: a * np.exp(-np.array(list(x)) / tau)):
        result = sample(bb.Model(spec, data, start={"a": 2, "tau": 2}), 1000)
        assert 1 / limits(result, "tau")[::-1] == pytest.approx(rate, rel=1e-3)


def test_draws_belong_together(puromycin):
    result = bb.derive(sample(puromycin, calibrate=True), efficiency="Vm/K")
    for group in ("posterior", "raw_posterior"):
        draws = result[group]
        assert np.allclose(draws["efficiency"], draws["Vm"] / draws["K"], rtol=1e-12)


def test_limits_are_possible_on_six_rows():
    model = bb.Model("y ~ A*(1 - exp(-k*t))", SATURATION)
    result = sample(model, 1000)
    assert limits(result, "k", method="wald")[0] < 0 < limits(result, "k")[0]
    # Data that curve upwards have their optimum beyond A = ∞, where both signs have turned.
    assert (result["calibrated_posterior"]["A"] > 0).mean() > 0.995
    band = quietly(
        bb.interval, model.predict(result, {"t": np.linspace(0.1, 7, 80)}), var_names="y"
    )
    assert band.lower.min() > 0 and band.upper.max() < 30
    assert (np.diff(band.to_numpy(), axis=0) > 0).all()
    # Before the first row, at t = 1, a fast rise gives the upper limit a true sharp bend.
    assert np.abs(np.diff(band.to_numpy()[11:], 2, axis=0)).max() < 0.5


def test_calibrate_true_is_ready_for_arviz(puromycin, puromycin_result):
    with warnings.catch_warnings(action="error", category=bb.BootstrapWarning):
        result = bb.sample(puromycin, calibrate=True, random_seed=1)
    later = bb.calibrate(puromycin_result)
    for group in ("posterior", "raw_posterior"):
        assert np.array_equal(draws_of(result, "K", group), draws_of(later, "K", group))
    summary = az.summary(result, round_to="none")
    assert summary.loc["K", "sd"] > 1.05 * draws_of(puromycin_result, "K").std()
    assert summary["r_hat"].max() < 1.01


def test_calibrate_false_makes_raw_draws_alone(puromycin, puromycin_result):
    result = sample(puromycin, 1000, calibrate=False)
    assert TWIN not in result and "calibrated_status" not in result["sample_stats"]
    assert np.array_equal(draws_of(result, "K"), draws_of(puromycin_result, "K"))
    with pytest.raises(TypeError, match="True, False or None"):
        bb.sample(puromycin, calibrate="yes")


def test_one_seed_gives_one_answer():
    data = pd.concat([decay_data(300, seed).assign(well=seed) for seed in range(3)])

    def draws(**options):
        return draws_of(sample(bb.Model(DECAY, data), 1200, by="well", **options), "k", TWIN)

    alone = draws(cores=1)
    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(alone, draws(cores=2)) and np.array_equal(alone, draws(executor=pool))
    assert draws(engine="numba") == pytest.approx(alone, rel=1e-6)
    assert abs(np.corrcoef(alone.T)[0, 1]) < 0.06


def test_draws_keep_within_bounds_and_off_a_pressed_one():
    result = sample(decay(12, start=None, bounds={"k": (0.6, None)}))
    k = draws_of(result, "k", TWIN)
    assert k.min() == 0.6 and 0.4 < (k > 0.6).mean() < 0.6


def test_draws_that_run_away_stay_and_are_explained():
    model = bb.Model(
        "y ~ V*x/(K + x)", {"x": [1, 2, 3, 4, 5, 6], "y": [1, 2.3, 2.6, 4.1, 4.2, 5.3]}
    )
    with messages() as told:
        result = bb.sample(model, calibrate=True, random_seed=1)
        bb.interval(result)
    failed = draws_of(result, "calibrated_status", "sample_stats") != 0
    assert np.array_equal(failed, draws_of(result, "diverging", "sample_stats"))
    assert np.median(draws_of(result, "K")[failed]) > np.quantile(
        draws_of(result, "K")[~failed], 0.95
    )
    assert said(told, f"{failed.sum()} of 4000 draws") and said(
        told, "of the calibrated draws ran away"
    )


@pytest.mark.parametrize("weights", ["dirichlet", bb.weights.Dirichlet(4)])
def test_many_rows_agree_with_the_raw_draws_of_a_wrong_curve(weights):
    x = np.linspace(0, 4, 2000)
    data = {"x": x, "y": 2 / (1 + x) ** 2 + np.random.default_rng(0).normal(0, 0.02 + 0.02 * x)}
    raw = sample(bb.Model(DECAY, data), 5000, calibrate=False)
    found = sample(bb.Model(DECAY, data), 5000, weights=weights)
    for name in "ak":
        expected = np.ptp(limits(raw, name, method="percentile"))
        assert np.ptp(limits(found, name)) == pytest.approx(expected, rel=0.03)


def test_coverage_on_ten_rows_of_unequal_noise():
    found = bb.study.coverage(
        bb.Model(LINE, line_data(10)),
        noise=lambda rng, data, mean: rng.normal(0, 0.1 + 0.03 * data["x"] ** 2),
        methods="calibrated",
        datasets=1000,
        draws=400,
        random_seed=1,
        progressbar=False,
    )
    assert (found["coverage"] > 0.92).all()


def test_a_time_of_day_is_unwrapped():
    t = np.arange(0, 48, 2.0)
    y = 10 + 3 * np.cos(np.pi * t / 12) + np.random.default_rng(2).normal(0, 0.8, 24)
    result = sample(bb.Model("y ~ M + c*cos(pi*t/12) + s*sin(pi*t/12)", {"t": t, "y": y}))
    with messages() as told:
        result = bb.derive(result, hour="(arctan2(s, c)*12/pi) % 24", plain="arctan2(s, c)*12/pi")
    hour, plain = limits(result, "hour"), limits(result, "plain")
    assert plain[0] < 0 < plain[1] and not told
    assert hour % 24 == pytest.approx(plain % 24, abs=1e-6) and np.ptp(hour) == pytest.approx(
        np.ptp(plain)
    )


def test_a_jump_is_named_and_an_indicator_is_not():
    result = sample(decay())
    k = result["least_squares"]["k"].item()
    with messages() as told:
        derived = bb.derive(result, above=f"k > {k}", stepped=f"k + (k > {k})")
    assert len(told) == 1 and said(told, "'stepped'", "jump")
    assert set(draws_of(derived, "above")) == {0, 1}
