"""Calibrated draws of a PyMC model, against closed forms and a `Model`'s own."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesboot as bb
from bayesboot._pymc.density import Density
from bayesboot._pymc.mode import find_mode
from bayesboot._pymc.program import Jacobian, uncompiled
from bayesboot._pymc.reading import read
from bayesboot._pymc.working import _family_rows
from tests.support import draws_of, quietly, sample

RNG = np.random.default_rng(0)
x = np.linspace(-1, 1, 12)
noise = RNG.permutation(stats.norm.ppf((np.arange(12) + 0.5) / 12))
y, counts = 1 + x + noise, np.array([0, 3, 1, 0, 7, 2, 1, 9, 3, 15, 4, 11])


def calibrated(model, draws=500, **options):
    return sample(model, draws, calibrate=True, **options)


def limits(result, name):
    return np.quantile(draws_of(result, name), [0.025, 0.975], axis=0)


def chi2_limits(residuals, dof):
    return np.sqrt(residuals @ residuals / stats.chi2.ppf([0.975, 0.025], dof))


@pytest.mark.parametrize("logarithm", [False, True])
def test_a_normal_scale_has_the_chi2_interval_and_goes_with_far_coefficients(logarithm):
    with pm.Model() as model:
        s = pm.Deterministic("s", pt.exp(pm.Flat("log_s"))) if logarithm else pm.HalfFlat("s")
        a, b = pm.Flat("a"), pm.Flat("b")
        pm.Deterministic("ratio", b / s)
        pm.Normal("y", a + b * x, s, observed=y)
    result, line = calibrated(model), np.polyfit(x, y, 1)
    s, b = draws_of(result, "s"), draws_of(result, "b")
    assert limits(result, "s") == pytest.approx(chi2_limits(y - np.polyval(line, x), 10), rel=0.06)
    assert draws_of(result, "ratio") == pytest.approx(b / s)
    assert b[s > np.median(s)].std() > 1.25 * b[s < np.median(s)].std()


def test_a_group_of_three_with_its_own_scale_has_two_degrees_of_freedom():
    group = (np.arange(12) < 3) * 1
    with pm.Model() as model:
        m, s = pm.Flat("m", shape=2), pm.HalfFlat("s", shape=2)
        pm.LogNormal("y", m[group], s[group], observed=np.exp(y))
    result, few = calibrated(model, 2000), y[:3]
    assert limits(result, "s")[:, 1] == pytest.approx(chi2_limits(few - few.mean(), 2), rel=0.15)
    student = np.ptp(stats.ttest_1samp(few, 0).confidence_interval())
    assert 0.9 * student < np.ptp(limits(result, "m")[:, 1]) < 1.5 * student


def test_an_exported_model_gets_the_model_s_intervals():
    data = bb.load_example("puromycin").query("state == 'treated'")
    model = bb.Model("rate ~ Vm*conc/(K + conc)", data)
    own, exported = (quietly(bb.interval, calibrated(m, 1000)) for m in (model, model.to_pymc()))
    ends = ["lower", "upper"]
    assert ((exported - own)[ends].abs().max(axis=1) < 0.1 * (own.upper - own.lower)).all()


def test_a_rate_stays_positive_and_does_not_depend_on_how_it_is_written():
    few, found = np.array([0, 0, 1, 0, 0, 2, 0, 0]), []
    for build in (lambda: pm.HalfFlat("k"), lambda: pm.Deterministic("k", 1 / pm.HalfFlat("tau"))):
        with pm.Model() as model:
            pm.Poisson("y", build(), observed=few)
        found.append(draws_of(calibrated(model, 50), "k"))
    assert found[0].min() > 0
    first, second = np.quantile(found, [0.025, 0.5, 0.975], axis=1).T
    assert first == pytest.approx(second, rel=0.01)


FAMILIES = {
    "student": lambda m, s: pm.StudentT("y", nu=pm.Gamma("nu", 4, 1), mu=m, sigma=s, observed=y),
    "gamma": lambda m, s: pm.Gamma("y", s, s / pt.exp(m), observed=np.exp(y)),
    "exponential": lambda m, s: pm.Exponential("y", pt.exp(-m), observed=np.exp(y)),
    "binomial": lambda m, s: pm.Binomial("y", 20, logit_p=m, observed=counts),
    "overdispersed": lambda m, s: pm.NegativeBinomial("y", mu=pt.exp(m), alpha=s, observed=counts),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_slopes_of_the_links_are_the_rows_of_the_information(name):
    with pm.Model() as model:
        FAMILIES[name](pm.Flat("a") + pm.Flat("b") * x, pm.Gamma("s", 3, 1))
    with uncompiled():
        density = Density(read(model, True))
        mode = find_mode(density)[0]
        rows = _family_rows(density, mode)
        slopes = Jacobian(density.graphs.inputs, rows.fitted, density.width)(mode.theta[None])
    np.testing.assert_allclose(slopes[0].T, rows.jacobian, atol=1e-8)


def test_rows_that_the_model_is_sure_of_do_not_stop_the_refits():
    dose, dead = np.array([0, 1, 2, 4, 8, 16, 32, 64.0]), np.array([0, 1, 4, 9, 13, 18, 19, 20])
    with pm.Model() as model:
        pm.Binomial("y", 20, dose / (pm.HalfFlat("ld50") + dose), observed=dead)
    low, high = limits(calibrated(model, 50), "ld50")
    assert 2.5 < low < 4 < high < 7


def test_many_rows_need_no_calibration():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("m"), pm.HalfFlat("s"), observed=RNG.normal(size=2000))
    raw = sample(model, 10, calibrate=False)
    assert draws_of(calibrated(model, 10), "m") == pytest.approx(draws_of(raw, "m"))
