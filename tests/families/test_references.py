"""Each family against R, and its weighted refits against SciPy."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayesboot as bb
from tests.shared import field_case, field_cases
from tests.support import draws_of, messages, sample


def fitted(formula, data, **options):
    with messages() as told:
        fit = bb.Model(formula, data, **options).fit()
    assert not told
    return fit


def agree(found, expected, tolerance):
    np.testing.assert_allclose(found[list(expected)], list(expected.values()), rtol=tolerance)


@pytest.mark.parametrize(("topic", "name"), field_cases("binomial", "poisson"))
def test_counts(topic, name):
    case, data = field_case(topic, name)
    fit = fitted(f"{case['count']} ~ {case['mean']}", data, family=topic, trials=case["trials"])
    agree(fit.estimate, case["estimate"], 1e-6)
    agree(fit.std_error, case["std_error"], 1e-5)
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], rel=1e-7)
    assert fit.noise == {"dispersion": pytest.approx(case["pearson"] / case["dof"], rel=1e-5)}


@pytest.mark.parametrize(("topic", "name"), field_cases("robust"))
def test_robust(topic, name):
    case, data = field_case(topic, name)
    fit = fitted(case["formula"], data, family=case["loss"])
    agree(fit.estimate, case["estimate"], 1e-5)
    assert fit.noise == {"sigma": pytest.approx(case["scale"], rel=1e-4)}
    np.testing.assert_allclose(fit.weights, case["robustness_weights"], atol=1e-4)


@pytest.mark.parametrize(("topic", "name"), field_cases("variance_power"))
def test_power(topic, name):
    case, data = field_case(topic, name)
    fit, gls = fitted(case["formula"], data, family="power"), case["iterated_gls"]
    agree(fit.estimate, gls["estimate"], 1e-5)
    agree(fit.std_error, gls["std_error"], 1e-4)
    assert fit.noise == pytest.approx(
        {"sigma": gls["sigma"], "sigma_power": gls["power"]}, rel=1e-5
    )
    assert fit.log_likelihood == pytest.approx(gls["log_likelihood"], rel=1e-6)


X = np.repeat([0, 0.5, 1, 2, 4, 8], 2)


def curve(a, k):
    return a * np.exp(-k * X)


def huber(residual, scale):
    return special.huber(1.345 * scale, residual)


def bisquare(residual, scale):
    return 1 - (1 - np.minimum((residual / (4.685061 * scale)) ** 2, 1)) ** 3


# The truth, a way to draw the response, and each row's loss given the fit's noise.
FAMILIES = {
    "poisson": (40, lambda rng, m: rng.poisson(m), lambda y, m, _: -stats.poisson.logpmf(y, m)),
    "binomial": (
        0.8,
        lambda rng, m: rng.binomial(20, m),
        lambda y, m, _: -stats.binom.logpmf(y, 20, m),
    ),
    "proportional": (40, lambda rng, m: rng.normal(m, 0.1 * m), lambda y, m, _: y / m + np.log(m)),
    "power": (
        40,
        lambda rng, m: rng.normal(m, 0.2 * m**0.7),
        lambda y, m, n: m ** (e := 1 - 2 * n["sigma_power"]) * (m / (e + 1) - y / e),
    ),
    "huber": (
        40,
        lambda rng, m: m + rng.standard_t(3, 12),
        lambda y, m, n: huber(y - m, n["sigma"]),
    ),
    "bisquare": (
        40,
        lambda rng, m: m + rng.standard_t(3, 12),
        lambda y, m, n: bisquare(y - m, n["sigma"]),
    ),
}


def simulated(family, seed=0):
    height, draw, _ = FAMILIES[family]
    data = pd.DataFrame(
        {"x": X, "y": draw(np.random.default_rng(seed), curve(height, 0.4)), "n": 20}
    )
    return data, {"family": family, "trials": "n" if family == "binomial" else None}


@pytest.mark.parametrize("engine", ["numpy", "numba"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_draw_minimises_the_weighted_loss(family, engine):
    data, options = simulated(family)
    model, weights = (
        bb.Model("y ~ a*exp(-k*x)", data, **options),
        np.random.default_rng(1).gamma(3, size=(1, 4, 12)),
    )
    fit, result, loss = (
        model.fit(),
        sample(model, weights=weights, engine=engine),
        FAMILIES[family][2],
    )
    for found, w in zip(
        np.c_[draws_of(result, "a"), draws_of(result, "k")], weights[0], strict=True
    ):
        exact = optimize.minimize(
            lambda p, w=w: w @ loss(data.y.values, curve(*p), fit.noise),
            fit.estimate,
            method="Nelder-Mead",
            options={"xatol": 1e-9, "fatol": 1e-13},
        )
        assert np.abs((found - exact.x) / fit.std_error).max() < 2e-3


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_goes_through_everything(family):
    parts = [simulated(family, seed) for seed in range(6)]
    options = parts[0][1]
    data = pd.concat(
        [d.assign(run=k, g="ab"[k % 2]) for k, (d, _) in enumerate(parts)], ignore_index=True
    )
    model = bb.Model("y ~ a*exp(-k*x)", data, **options)
    by = sample(model, 100, by="run")
    alone = bb.Model("y ~ a*exp(-k*x)", parts[3][0], **options).fit()
    assert by["least_squares"]["k"][3] == pytest.approx(alone.estimate["k"], rel=1e-5)
    grouped = bb.Model("y ~ a[g]*exp(-k*x)", data, **options)
    runs = [
        (model, by),
        (grouped, sample(grouped, 100, cluster="run")),
        (model, sample(model, 100, strata="g")),
    ]
    runs += [
        (model, sample(model, 100, calibrate=False)),
        (model, sample(model, 100, cluster="run", serial="x")),
    ]
    for owner, result in runs:
        with messages():
            table = bb.interval(bb.derive(result, half="log(2)/k"), 0.99)
            readings = owner.predict(result, kind="response", log_likelihood=True, random_seed=1)
            bb.plot_fit(owner, result)
        assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
        assert (
            np.isfinite(table.values).all() and np.isfinite(readings["log_likelihood"]["y"]).all()
        )
        low, high = np.quantile(
            draws_of(readings, "y", "posterior_predictive"), [0.025, 0.975], axis=0
        )
        assert ((low <= data.y) & (data.y <= high)).mean() > 0.88
    assert json.loads(by.attrs["inference_library_settings"])["family"] == family
    study = bb.study.coverage(model, datasets=60, draws=200, random_seed=1, progressbar=False)
    assert study["coverage"].sel(interval="calibrated").min() > 0.85
