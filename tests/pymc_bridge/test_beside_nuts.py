"""A posterior from elsewhere beside the bootstrap: our functions take it, and explain the gaps."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import bayesboot as bb
from bayesboot._results.container import pack
from tests.support import draws_of


def normal_posterior(**moments):
    rng = np.random.default_rng(0)
    draws = {k: (("chain", "draw"), rng.normal(*v, (4, 2000))) for k, v in moments.items()}
    return pack({"posterior": xr.Dataset(draws)}, {})


def note(result, name, mean, sd):
    table = bb.compare({"ours": result, "theirs": normal_posterior(**{name: (mean, sd)})})
    return table.loc[(name, "theirs"), "note"]


def test_compare_knows_overdispersion(run):
    rng, x = np.random.default_rng(3), np.linspace(-1, 1, 19)
    y = rng.negative_binomial(5, 5 / (5 + np.exp(4 + x)))
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x), observed=y)
    for own in (model, bb.Model("y ~ exp(a + b*x)", {"x": x, "y": y}, family="poisson")):
        result, _ = run(own, 250)
        said = note(result, "a", draws_of(result, "a").mean(), 1.1 * y.sum() ** -0.5)
        assert "overdispersion" in said and "few rows" not in said


def test_compare_knows_a_variable_that_its_prior_determines(run):
    group = np.arange(400) % 8
    with pm.Model():
        mean = pm.Normal("a", 0, 5) + pm.Normal("w", 0, 1, shape=8)[group]
        pm.Normal("y", mean, 1, observed=np.random.default_rng(0).normal(size=400))
        assert "its prior determines" in note(run(draws=100)[0], "a", 0, 0.35)


def test_compare_names_no_cause_without_evidence(run):
    x = np.linspace(0, 1, 300)
    model = bb.Model("y ~ a + b*x", {"x": x, "y": x + np.random.default_rng(0).normal(size=300)})
    draws = draws_of(result := run(model, 500)[0], "a")
    assert "no cause" in note(result, "a", draws.mean(), 2 * draws.std())


@pytest.mark.slow
def test_our_functions_take_the_draws_of_nuts(run):
    dose = np.tile([0, 0.3, 1, 2, 4, 8, 16, 50], 8)
    y = 10 + 90 / (1 + (dose / 3) ** 1.5) + np.random.default_rng(0).normal(0, 3, dose.size)
    model = bb.Model("y ~ log_logistic(dose, bottom, top, ec50, hill)", {"dose": dose, "y": y})
    exported = model.to_pymc()
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    fits = run(model, 1000)[0], pm.sample(1000, tune=500, model=exported, **options)
    prior = pm.sample_prior_predictive(20, model=exported, random_seed=1)
    assert prior["prior_predictive"]["y"].shape == (1, 20, 64)
    tables = []
    for fit in fits:
        fit = model.effective_dose(bb.derive(fit, span="top - bottom"), 0.9)
        fit = model.predict(fit, {"dose": [1.0, 5.0]})
        tables.append((bb.interval(fit), bb.interval(fit, group="predictions")))
        assert np.ravel(bb.plot_fit(model, fit))[0].collections
    for ours, theirs in zip(*tables, strict=True):
        assert sorted(ours.index) == sorted(theirs.index)
        gap = (ours - theirs).abs().max(axis=1) / (ours.upper - ours.lower)
        assert gap.max() < 0.2
