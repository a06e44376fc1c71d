"""`Model.to_pymc`: its densities against SciPy, and what NUTS makes of it."""

import math

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayesboot as bb
from tests.families.test_references import FAMILIES, simulated
from tests.shared import entry

PUROMYCIN = bb.load_example("puromycin")
FORMULA = "rate ~ Vm[state]*conc/(K + conc)"


def hill(**options):
    dose = np.repeat([0, 0.1, 0.3, 1, 3, 10, 30], 5)
    y = 100 / (1 + (dose / 2) ** 0.8) + np.random.default_rng(0).normal(size=dose.size)
    return bb.Model("y ~ top/(1 + (x/e)^h)", {"x": dose * 1e-9, "y": y * 1e9}, **options)


def nuts(model, sampler):
    if sampler == "nutpie":
        pytest.importorskip("nutpie")
    result = pm.sample(
        model=model, nuts_sampler=sampler, chains=4, cores=1, random_seed=1, progressbar=False
    )
    names = [rv.name for rv in model.free_RVs]
    r_hat = az.summary(result, var_names=names, round_to="none")["r_hat"]
    assert (r_hat <= 1.01).all()
    assert result["sample_stats"]["diverging"].mean() < 0.01
    return result["posterior"]


@pytest.mark.usefixtures("interpreted")
def test_the_density_is_the_likelihood_times_the_priors():
    data = PUROMYCIN.assign(sd=1 + PUROMYCIN["conc"])
    model = bb.Model(
        "log(rate) ~ log(Vm[state]*conc/(K + conc)) + c",
        data,
        bounds={"K": (0.01, 0.2)},
        fixed={"c": 0.1},
        sigma="sd",
    ).to_pymc(
        {
            "K": pm.Normal.dist(0.05, 0.1),
            "Vm": lambda name: pm.Gamma(name, 20, 0.1),
            "sigma": pm.Exponential.dist(2.0),
        }
    )
    assert model.coords["state"] == ("treated", "untreated")
    assert {rv.name for rv in model.unobserved_RVs} == {"Vm", "K", "sigma"}
    point = {name: value + 0.3 for name, value in model.initial_point().items()}
    values = model.replace_rvs_by_values([model["K"], model["Vm"], model["sigma"]])
    outputs = [*values, model.logp(jacobian=False), model.logp()]
    evaluate = model.compile_fn(outputs, inputs=model.value_vars)
    k, vm, sigma, logp, transformed = evaluate(point)
    mean = np.log(vm[(data["state"] == "untreated") * 1] * data["conc"] / (k + data["conc"])) + 0.1
    expected = stats.norm.logpdf(np.log(data["rate"]), mean, sigma * data["sd"]).sum()
    expected += stats.truncnorm.logpdf(k, -0.4, 1.5, 0.05, 0.1)
    expected += stats.gamma.logpdf(vm, 20, scale=10).sum() + stats.expon.logpdf(sigma, scale=0.5)
    assert logp == pytest.approx(expected, abs=1e-4)
    moves = []
    for name, value in point.items():
        for step in 1e-6 * np.eye(value.size):
            moved = evaluate({**point, name: value + step.reshape(value.shape)})
            moves.append((np.hstack(moved[:3]) - np.r_[k, vm, sigma]) / 1e-6)
    assert transformed - logp == pytest.approx(np.linalg.slogdet(moves)[1], abs=1e-4)


@pytest.mark.usefixtures("interpreted")
def test_pymc_accepts_the_bootstrap_of_the_original(run):
    model = bb.Model(FORMULA, PUROMYCIN)
    result, exported = run(model)[0], model.to_pymc()
    new = pm.sample_posterior_predictive(result, exported, random_seed=1, progressbar=False)
    pm.compute_log_likelihood(result, model=exported, progressbar=False)
    draws, conc = result["posterior"], PUROMYCIN["conc"].to_numpy()
    vm = draws["Vm"].sel(state=PUROMYCIN["state"].tolist()).values
    mean, sigma = (
        vm * conc / (draws["K"].values[..., None] + conc),
        draws["sigma"].values[..., None],
    )
    expected = stats.norm.logpdf(PUROMYCIN["rate"], mean, sigma)
    np.testing.assert_allclose(result["log_likelihood"]["rate"], expected, rtol=1e-6)
    errors = (new["posterior_predictive"]["rate"].values - mean) / sigma
    assert errors.std() == pytest.approx(1, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, {"h": (0.85, 2), "e": (0, None)}])
@pytest.mark.filterwarnings("ignore::bayesboot.BootstrapWarning")
def test_the_export_bootstraps_like_the_original(run, bounds):
    model = hill(bounds=bounds)
    found, expected = (run(m)[0]["posterior"] for m in (model.to_pymc(), model))
    for name, error in model.fit().std_error.items():
        assert abs(found[name] - expected[name]).max() < 0.01 * error


@pytest.mark.slow
@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("right", ["a/(1 + (x/b)^c)", "a + where(x > b, c*sqrt(x - b), 0)"])
def test_the_gradient_is_finite_where_the_chain_rule_is_not(right):
    x = np.repeat([0, 0.3, 1, 3, 10, 30], 4)
    y = 5 / (1 + (x / 2) ** 0.8) if "^" in right else 5 + 0.8 * np.sqrt((x - 2).clip(min=0))
    y = y + np.random.default_rng(0).normal(0, 0.05, x.size)
    start = {"a": 5, "b": 2, "c": 0.8}
    model = bb.Model(f"y ~ {right}", {"x": x, "y": y}, start=start).to_pymc()
    point, logp = {k: v + 0.5 for k, v in model.initial_point().items()}, model.compile_logp()
    expected = [(logp({**point, k: v + 1e-6}) - logp(point)) / 1e-6 for k, v in point.items()]
    np.testing.assert_allclose(model.compile_dlogp()(point), expected, atol=1e-4)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(("bounds", "sign"), [((0, None), 1), ((None, 0), -1)])
def test_a_student_prior_with_one_bound(bounds, sign):
    data = PUROMYCIN.assign(rate=sign * PUROMYCIN["rate"])
    model = bb.Model(FORMULA, data, bounds={"Vm": bounds})
    vm = model.to_pymc({"Vm": pm.StudentT.dist(3, mu=0, sigma=100)})["Vm"]
    draws = sign * pm.draw(vm, 300, random_seed=1)
    assert draws.min() > 0
    assert np.median(draws) == pytest.approx(100 * stats.t.ppf(0.75, 3), rel=0.15)
    expected = np.log(2) + stats.t.logpdf([200, 150], 3, scale=100)
    np.testing.assert_allclose(pm.logp(vm, sign * np.array([200.0, 150])).eval(), expected, 1e-6)


@pytest.mark.usefixtures("interpreted")
def test_a_hierarchical_prior_enters_as_it_is():
    priors = {"Vm": lambda name: pm.Normal(name, pm.Normal("centre", 200, 50), 30, dims="state")}
    model = bb.Model(FORMULA, PUROMYCIN).to_pymc(priors)
    assert {rv.name for rv in model.free_RVs} == {"Vm", "centre", "K", "sigma"}
    assert np.isfinite(model.compile_logp()(model.initial_point()))


@pytest.mark.parametrize(
    ("priors", "error", "message"),
    [
        ({"k": pm.Normal.dist()}, ValueError, "Did you mean 'K'"),
        ({"K": 0.1}, TypeError, "must be a distribution"),
        ({"K": pm.Poisson.dist(1)}, ValueError, "discrete"),
        ({"K": pm.Uniform.dist(2, 3)}, ValueError, "no mass within its bounds"),
        ({"Vm": pm.Normal.dist(shape=3)}, ValueError, "needs shape"),
    ],
)
def test_bad_priors(priors, error, message):
    with pytest.raises(error, match=message):
        bb.Model(FORMULA, PUROMYCIN, bounds={"K": (0, 1)}).to_pymc(priors)


def test_a_function_that_cannot_be_traced():
    def curve(conc, a):
        return np.array([a * math.sqrt(c) for c in conc[:]])

    with pytest.raises(TypeError, match="could not be traced"):
        bb.Model(curve, PUROMYCIN, response="rate").to_pymc()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sampler"), [("Chwirut1", "pymc"), ("Chwirut1", "nutpie"), ("Misra1a", "pymc")]
)
def test_nuts_recovers_the_certified_errors(name, sampler):
    case = entry("nist/problems.json", name)
    draws = nuts(bb.Model(case["formula"], case["data"]).to_pymc(), sampler)
    # With flat priors, the noise's included, the linearised posterior is Student's.
    nu = case["dof"] - 1
    width = 2 * stats.t.ppf(0.75, nu) * np.sqrt(case["dof"] / nu)
    for parameter, error in case["certified_sd"].items():
        assert stats.iqr(draws[parameter].values) == pytest.approx(width * error, rel=0.1)
        if name == "Chwirut1":
            assert float(draws[parameter].std()) == pytest.approx(error, rel=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesboot.BootstrapWarning")
@pytest.mark.parametrize("name", ["puromycin", "dnase", "hill"])
def test_nuts_converges(name):
    if name == "puromycin":
        model = bb.Model("rate ~ Vm*conc/(K + conc)", PUROMYCIN.query("state == 'treated'"))
    elif name == "dnase":
        data = bb.load_example("dnase").query("Run == 1")
        model = bb.Model("density ~ Asym/(1 + exp((xmid - log(conc))/scal))", data)
    else:
        model = hill(bounds={"h": (0.85, 2)})
    nuts(model.to_pymc(), "pymc")


@pytest.mark.slow
def test_bootstrap_and_nuts_agree_on_many_rows(run):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 2000)
    y = 2 * x * np.exp(-0.04 * x) + rng.normal(0, 0.25, x.size)
    model = bb.Model("y ~ t1*x*exp(-t2*x)", {"x": x, "y": y})
    sampled, refitted = nuts(model.to_pymc(), "pymc"), run(model, draws=1000)[0]["posterior"]
    for name in ("t1", "t2"):
        a, b = sampled[name].values, refitted[name].values
        assert abs(a.mean() - b.mean()) < 0.15 * a.std()
        widths = [np.diff(np.quantile(draws, [0.025, 0.975])) for draws in (a, b)]
        assert widths[1] == pytest.approx(widths[0], rel=0.1)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_s_likelihood_is_exported(family):
    data, options = simulated(family)
    model = bb.Model("y ~ a*exp(-k*x)", data, **options)
    fit, exported = model.fit(), model.to_pymc()
    values = {**fit.estimate, **fit.noise}
    if family in ("proportional", "power"):
        values["sigma"] *= np.sqrt(fit.dof / len(data))
    logp = pm.logp(exported["y"], data.y.values, warn_rvs=False).sum()
    found = logp.eval({v: values[v.name] for v in exported.free_RVs}, mode="FAST_COMPILE")
    assert found == pytest.approx(fit.log_likelihood)
