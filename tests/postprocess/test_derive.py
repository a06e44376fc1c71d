import math

import numpy as np
import pytest
from scipy import stats

import bayesboot as bb
from tests.support import decay, decay_data, draws_of, messages, quietly, said, sample

METHODS = ("calibrated", "percentile", "hdi", "basic", "pivot", "bca", "wald")


@pytest.fixture(scope="module")
def result():
    return sample(decay(12), 1000)


@pytest.mark.parametrize(
    "spec",
    [
        "log(2)/k",
        lambda k: np.log(2) / k,
        lambda k: math.log(2) / float(k),
        lambda k, **_: np.where(k > 0, np.log(2) / k, 0),
    ],
)
def test_formulas_and_functions(result, spec):
    derived = bb.derive(result, half=spec)
    assert draws_of(derived, "half") == pytest.approx(np.log(2) / draws_of(result, "k"))
    assert "half" not in result["posterior"]
    reparameterised = sample(bb.Model("y ~ a*2**(-x/half)", decay_data(12)), 1000)
    for method in METHODS:
        found, expected = (
            bb.interval(r, method=method).loc["half"] for r in (derived, reparameterised)
        )
        tolerance = 1e-3 * (expected.upper - expected.lower)
        assert found.to_numpy() == pytest.approx(expected.to_numpy(), abs=tolerance)


def test_a_skewed_function_s_interval_is_the_function_of_the_interval(result):
    table = bb.interval(bb.derive(result, steep="exp(30*k)"))
    assert table.upper["steep"] > 3 * table.lower["steep"]
    assert table.loc["steep"].to_numpy() == pytest.approx(
        np.exp(30 * table.loc["k"].to_numpy()), rel=0.03
    )


def test_wald_is_the_delta_method_through_levels_and_chains(puromycin, puromycin_result):
    derived = bb.derive(
        puromycin_result, efficiency="Vm/K", gain="efficiency[treated] - efficiency['untreated']"
    )
    fit = puromycin.fit()
    first, second, k = fit.estimate
    gradient = np.array([1, -1, (second - first) / k]) / k
    expected = stats.t.interval(
        0.95, 20, (first - second) / k, np.sqrt(gradient @ fit.cov @ gradient)
    )
    assert bb.interval(derived, method="wald").loc["gain"].to_numpy()[1:] == pytest.approx(
        expected, rel=1e-5
    )
    assert derived["posterior"]["efficiency"].dims == ("chain", "draw", "state")


def test_deriving_and_calibrating_commute(result):
    first = bb.calibrate(bb.derive(result, area="a/k"))
    second = bb.derive(bb.calibrate(result), area="a/k")
    assert draws_of(first, "area") == pytest.approx(draws_of(second, "area"), rel=1e-12)


def test_a_quantity_with_no_slope_follows_its_draws(result):
    k = result["least_squares"]["k"].item()
    table = bb.interval(bb.derive(result, square=lambda k, centre=k: (k - centre) ** 2))
    assert table.lower["square"] >= 0
    assert table.upper["square"] > np.quantile((draws_of(result, "k") - k) ** 2, 0.975)


def test_undefined_draws_warn_and_leave_no_nan(result):
    edge = np.quantile(draws_of(result, "k"), 0.01)
    with messages() as told:
        derived = bb.derive(result, root=f"sqrt(k - {edge})")
    assert said(told, "root is not finite", "40 of 4000")
    assert np.isfinite(draws_of(derived, "root")).all()
    assert np.isfinite(quietly(bb.interval, derived)).all(axis=None)


@pytest.mark.parametrize(
    ("quantities", "cause"),
    [
        ({"k": "2*a"}, "already"),
        ({"draw": "2*a"}, "reserves"),
        ({"h": "1/kk"}, "unknown name 'kk'"),
        ({"h": lambda q: q}, "unknown name 'q'"),
        ({"h": "2*pi"}, "none of the variables"),
        ({"h": "log(-k)"}, "not finite at the estimates"),
        ({"h": "k[one]"}, "no level 'one'"),
        ({"h": "k.real"}, "attribute"),
        ({"h": lambda k: k.mean()}, "for each draw"),
    ],
)
def test_bad_quantities(result, quantities, cause):
    with pytest.raises(ValueError, match=cause):
        bb.derive(result, **quantities)


def test_a_function_must_not_mix_draws(puromycin_result):
    with pytest.raises(ValueError, match="mixes different draws"):
        bb.derive(puromycin_result, share=lambda Vm: Vm / Vm.sum())
    shares = bb.derive(puromycin_result, share=lambda Vm: Vm / Vm.sum("state"))
    assert draws_of(shares, "share").sum(1) == pytest.approx(1)


def test_functions_of_sigma_inherit_its_interval(result):
    table = bb.interval(bb.derive(result, limit="3*sigma", precision="sigma**-2"))
    sigma = table.loc["sigma"].to_numpy()
    assert table.loc["limit"].to_numpy() == pytest.approx(3 * sigma)
    assert table.loc["precision"].to_numpy() == pytest.approx(sigma[[0, 2, 1]] ** -2.0, rel=1e-5)
