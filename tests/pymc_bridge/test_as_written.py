"""PyMC models as people write them: any name, grouped trials, angles, priors and hierarchies."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.model_graph import ModelGraph
from scipy import stats

import bayesboot as bb
from bayesboot._pymc.program import internal
from tests.support import draws_of

SCHOOLS = {"sigma": [15, 10, 16, 11, 9, 11, 10, 18], "observed": [28, 8, -3, 7, -1, 1, 18, 12]}
REMEDIES = r"pm\.sample.*cluster=.*bb\.population"


def widths(result):
    table = bb.interval(result)
    return (table.upper - table.lower).to_numpy()


@pytest.mark.parametrize("name", ["1|g", "half", "bs(x, df=4)", "obs", "draw", "bb_a"])
def test_any_name(run, name, tmp_path):
    y = np.linspace(-1, 3, 60)
    with pm.Model():
        pm.Normal("y", pm.Normal(name, 0, 100, shape=1), 1, observed=y)
        result, _ = run()
    assert bb.interval(result).estimate.item() == pytest.approx(1, abs=1e-4)
    result.to_netcdf(tmp_path / "result.nc")


def bioassay(grouped, extra=False):
    x, n, y = np.array([-0.86, -0.3, -0.05, 0.73]), 5, np.array([0, 1, 3, 5])
    if not grouped:
        x, n, y = x.repeat(5), 1, (np.arange(5) < y[:, None]).ravel().astype(int)
    with pm.Model() as model:
        pm.Binomial("y", n, logit_p=pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x, observed=y)
        if extra:
            pm.Normal("z", pm.Normal("c", 0, 10), 1, observed=np.linspace(-2, 2, 30))
    return model


def test_grouped_trials_are_like_single_ones(run):
    grouped, single = (run(bioassay(kind), 1000)[0] for kind in (True, False))
    np.testing.assert_allclose(widths(grouped), widths(single), rtol=0.2)
    for name in "ab":
        assert stats.ks_2samp(draws_of(grouped, name), draws_of(single, name)).pvalue > 1e-3


def test_grouped_trials_beside_another_likelihood(run):
    grouped, single = (run(bioassay(kind, extra=True), 500)[0] for kind in (True, False))
    for name in "abc":
        assert stats.ks_2samp(draws_of(grouped, name), draws_of(single, name)).pvalue > 1e-3
    np.testing.assert_allclose(widths(grouped), widths(single), rtol=0.35)


LIKELIHOODS = {
    "bernoulli": (
        lambda z, y: pm.Bernoulli("y", logit_p=z, observed=y),
        lambda z: stats.bernoulli(stats.logistic.cdf(z)),
    ),
    "normal": (lambda z, y: pm.Normal("y", z, 1, observed=y), stats.norm),
    "poisson": (
        lambda z, y: pm.Poisson("y", pm.math.exp(z), observed=y),
        lambda z: stats.poisson(np.exp(z)),
    ),
    "gumbel": (lambda z, y: pm.Gumbel("y", z, 1, observed=y), stats.gumbel_r),
}


@pytest.mark.parametrize("cluster", [None, np.arange(200) // 2], ids=["rows", "clusters"])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_prior_pulls_on_calibrated_draws_only_once(run, name, cluster):
    (likelihood, law), rng = LIKELIHOODS[name], np.random.default_rng(0)
    x = rng.uniform(-1.5, 1.5, 200)
    y = law(x).rvs(random_state=rng)
    with pm.Model():
        likelihood(pm.Normal("b", 0, 0.2) * x, y)
        result, _ = run(draws=500, calibrate=True, cluster=cluster)
    grid = np.linspace(0, 2, 600)
    rows = law(np.outer(grid, x))
    log_density = (rows.logpmf if hasattr(rows.dist, "logpmf") else rows.logpdf)(y).sum(1)
    density = stats.norm.pdf(grid, 0, 0.2) * np.exp(log_density - log_density.max())
    draws = draws_of(result, "b")
    assert abs(draws.mean() - np.average(grid, weights=density)) < 0.2 * draws.std()


@pytest.mark.parametrize("edge", [0, 10])
def test_a_group_with_none_or_all_responding_gets_jeffreys_interval(run, edge):
    with pm.Model():
        chance = pm.Beta("p", 1, 1, shape=2)
        pm.Binomial("y", 10, chance[[0, 0, 1, 1]], observed=[edge, edge, 3, 5])
        result, _ = run(draws=1000)
    with pytest.warns(bb.BootstrapWarning, match="on a bound") as caught:
        table = bb.interval(result)
    assert len(caught) == 1
    successes = np.array([[2 * edge], [8]])
    jeffreys = stats.beta.ppf([0.025, 0.975], successes + 0.5, 20.5 - successes)
    np.testing.assert_allclose(table[["lower", "upper"]], jeffreys, atol=0.015)


def test_an_angle_at_the_cut_has_an_interval_about_its_estimate(run):
    base, found = np.random.default_rng(1).vonmises(0, 4, 80), []
    for shift in (0, np.pi - stats.circmean(base, np.pi, -np.pi) - 0.01):
        with pm.Model():
            m = pm.VonMises("m", 0, 1e-3)
            pm.Deterministic("hour", 12 * m / np.pi)
            pm.VonMises("y", m, 4, observed=(base + shift + np.pi) % (2 * np.pi) - np.pi)
            result, said = run(draws=250)
        table = bb.interval(result)
        assert "mode" not in said
        assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
        found.append(widths(result))
    np.testing.assert_allclose(*found, rtol=0.01)


def test_a_variable_that_its_prior_determines_gets_the_posteriors_spread(run):
    rng, group = np.random.default_rng(0), np.arange(1200) % 8
    with pm.Model():
        mean = pm.Normal("a", 0, 5) + pm.Normal("w", 0, 1, shape=8)[group]
        pm.Normal("y", mean, 1, observed=rng.normal(size=8)[group] + rng.normal(size=1200))
        result, said = run(draws=500)
    design = np.c_[np.ones(1200), np.eye(8)[group]]
    sd = np.sqrt(np.linalg.inv(design.T @ design + np.diag([1 / 25, *[1] * 8]))[0, 0])
    assert "prior_led" in said
    with pytest.warns(bb.BootstrapWarning, match=f"'a'.*{REMEDIES}"):
        table = bb.interval(result, var_names="a")
    assert (table.upper - table.lower).item() == pytest.approx(2 * 1.96 * sd, rel=0.1)


@pytest.mark.parametrize("centred", [True, False])
def test_eight_schools_get_no_tight_interval(run, centred):
    with pm.Model():
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=8)
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", 0, 1, shape=8))
        pm.Normal("y", theta, **SCHOOLS)
        result, said = run()
    assert "collapsed_scale" in said
    for name in ("mu", "tau", "theta"):
        with pytest.warns(bb.BootstrapWarning, match=f"'{name}.*{REMEDIES}"):
            table = bb.interval(result, var_names=name)
        assert name == "mu" or np.isinf(table.upper).all()
    with pytest.warns(bb.BootstrapWarning, match="'variance'"):
        table = bb.interval(bb.derive(result, variance="tau**2"), var_names="variance")
    assert (table.lower.item(), table.upper.item()) == (0, np.inf)


@pytest.mark.parametrize("centred", [True, False])
def test_random_intercepts_leave_the_slope_alone(run, centred):
    rng, group = np.random.default_rng(0), np.arange(240) % 8
    x = rng.normal(size=240)
    with pm.Model():
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2)
        own = pm.Normal("a", mu, tau, shape=8) if centred else mu + tau * pm.Normal("a", shape=8)
        y = 2 * rng.normal(size=8)[group] + x + rng.normal(size=240)
        pm.Normal("y", own[group] + pm.Normal("b", 0, 5) * x, pm.HalfNormal("s", 5), observed=y)
        result, _ = run(draws=200)
    with pytest.warns(bb.BootstrapWarning, match="'mu' and 'tau'"):
        assert np.isinf(bb.interval(result, var_names=["mu", "tau"]).upper).all()
    slope = bb.interval(result, var_names="b")
    assert (slope.upper - slope.lower).item() == pytest.approx(2 * 1.96 / 240**0.5, rel=0.25)


def test_a_potential_is_not_called_a_prior(run):
    t = 150 * np.random.default_rng(0).weibull(1.0, 44)
    with pm.Model():
        shape, scale = pm.math.exp(pm.Flat("k")), pm.math.exp(pm.Flat("s", initval=4.0))
        pm.Weibull("t", shape, scale, observed=t[t < 120])
        pm.Potential("censored", -(t >= 120).sum() * (120 / scale) ** shape)
        _, said = run()
    assert "'censored' takes no weight" in said and "prior" not in said.lower()


def test_an_ode_and_a_quantile_regression_are_refused_by_name(run):
    t = np.linspace(0.5, 5, 10)
    with pm.Model(), pytest.raises(TypeError, match=r"pm\.ode.*bayesboot\.ODE"):
        ode = pm.ode.DifferentialEquation(lambda z, t, p: -p[0] * z[0], t, n_states=1, n_theta=1)
        pm.Normal("y", ode(y0=[1.0], theta=[pm.LogNormal("k")])[:, 0], 0.03, observed=np.exp(-t))
        run()
    with pm.Model(), pytest.raises(bb.FitError, match="quantile regression"):
        mean = pm.Normal("a") + pm.Normal("b") * t
        pm.AsymmetricLaplace("y", mu=mean, b=pm.HalfNormal("s"), q=0.9, observed=np.sin(t))
        run()


def test_a_median_gets_about_the_interval_of_its_order_statistics(run):
    y = np.random.default_rng(0).laplace(size=101)
    with pm.Model():
        pm.Laplace("y", pm.Normal("a", 0, 10), 1, observed=y)
        table = bb.interval(run(draws=250)[0])
    exact = stats.quantile_test(y).confidence_interval()
    np.testing.assert_allclose(table[["lower", "upper"]].to_numpy()[0], exact, atol=0.08)


def test_single_precision(run, interpreted):
    model = bb.Model("rate ~ Vm*conc/(K + conc)", bb.load_example("puromycin"))
    x = np.linspace(0, 1, 40)
    y = 1 + 2 * x + np.random.default_rng(0).normal(size=40)

    def line():
        with pm.Model():
            pm.Normal("y", pm.Flat("a") + pm.Flat("b") * x, pm.HalfNormal("s", 9), observed=y)
            return run()

    expected, _ = line()
    with pytensor.config.change_flags(floatX="float32"):
        found, said = line()
        exported = model.to_pymc()
        slope = exported.compile_dlogp()(exported.initial_point())
        again, _ = run(exported)
    assert "failed_draws" not in said and np.abs(slope).max() < 3
    np.testing.assert_allclose(bb.interval(found), bb.interval(expected), rtol=1e-3, atol=1e-3)
    assert bb.interval(again).estimate["K"] == pytest.approx(model.fit().estimate["K"], rel=1e-3)


def test_the_graph_of_an_export_has_no_arrow_between_parameters():
    exported = bb.Model("rate ~ Vm[state]*conc/(K + conc)", bb.load_example("puromycin")).to_pymc()
    parents = ModelGraph(exported).make_compute_graph()
    assert not any(parents[v.name] for v in exported.free_RVs)
    assert {"Vm", "K", "sigma", "conc"} <= parents["rate"]


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("pytensor.graph.replace", "_vectorize_node"),
        ("pymc.distributions.transforms", "_default_transform"),
    ],
)
def test_each_private_name_is_there_or_is_named(module, name):
    assert callable(internal(module, name))
    with pytest.raises(ImportError, match=f"{name}_gone.*Upgrade bayesboot"):
        internal(module, f"{name}_gone")


@pytest.mark.slow
def test_a_noise_scale_on_twelve_rows_is_covered(run):
    rng, x, hits = np.random.default_rng(0), np.linspace(0, 1, 12), 0
    for _ in range(100):
        with pm.Model():
            mean = pm.Normal("a", 0, 100) + pm.Normal("b", 0, 100) * x
            pm.Normal("y", mean, pm.HalfNormal("s", 10), observed=2 * x + rng.normal(size=12))
            row = bb.interval(run(draws=100)[0]).loc["s"]
        hits += row.lower <= 1 <= row.upper
    assert hits >= 92
