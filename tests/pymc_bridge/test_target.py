"""`sample` on a PyMC model, against closed forms, SciPy and sandwich formulas."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import bayesboot as bb
from tests.shared import entry
from tests.support import draws_of

RNG = np.random.default_rng(0)
N = 120
x, noise = RNG.normal(size=(2, N))
X, group = np.c_[np.ones(N), x], np.arange(N) % 6
W = RNG.dirichlet(np.ones(N), (1, 3)) * N


def line():
    with pm.Model(coords={"row": range(N)}) as model:
        pm.Data("site", np.arange(N) // 6, dims="row")
        mean = pm.Flat("a") + pm.Flat("b") * pm.Data("x", x, dims="row")
        pm.Normal("y", mean, pm.HalfFlat("s"), observed=x + noise, dims="row")
    return model


def test_flat_priors_give_the_draws_of_least_squares(run):
    case = entry("nist/problems.json", "Chwirut1")
    t, y = (np.array(case["data"][name]) for name in "xy")
    with pm.Model():
        b1, b2, b3 = (pm.Flat(name) for name in case["certified"])
        pm.Normal("y", pt.exp(-b1 * t) / (b2 + b3 * t), pm.HalfFlat("sigma"), observed=y)
        found, said = run(draws=100)
    expected, _ = run(bb.Model(case["formula"], case["data"]), draws=100)
    assert not said
    for name, error in case["certified_sd"].items():
        assert abs(found["least_squares"][name] - case["certified"][name]) < 1e-4 * error
        assert np.abs(draws_of(found, name) - draws_of(expected, name)).max() < 0.01 * error


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_mode_is_found_in_any_units(run, unit):
    data = bb.load_example("puromycin").query("state == 'treated'")
    conc, rate = data["conc"].to_numpy() / unit, data["rate"].to_numpy() * unit
    with pm.Model():
        mean = pm.Flat("Vm") * conc / (pm.Flat("K") + conc)
        pm.Normal("y", mean, pm.HalfFlat("s"), observed=rate)
        fit = run(draws=2)[0]["least_squares"]
    # Bates and Watts (1988).
    np.testing.assert_allclose([fit["Vm"] / unit, fit["K"] * unit], [212.68, 0.06412], rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}, {"strata": group}])
def test_intervals_match_those_of_least_squares(run, options):
    data = {"x": x, "y": x + noise, "site": np.arange(N) // 6}
    found, expected = (run(m, 1000, **options)[0] for m in (line(), bb.Model("y ~ a + b*x", data)))
    tables = [bb.interval(result).loc[["a", "b"]] for result in (found, expected)]
    np.testing.assert_allclose(*tables, atol=0.025)  # four Monte Carlo errors; widths are 0.35


def test_overdispersed_counts_get_the_sandwich(run):
    rng = np.random.default_rng(1)
    design = np.c_[np.ones(1000), rng.uniform(-1, 1, 1000)]
    y = rng.negative_binomial(2, 2 / (2 + np.exp(design @ [1.5, 0.7])))
    with pm.Model():
        pm.Poisson("y", pt.exp(design @ pm.Normal("b", 0, 10, shape=2)), observed=y)
        result, _ = run(draws=500, prior=False)
    mean = np.exp(design @ result["least_squares"]["b"].values)
    bread = np.linalg.inv(design.T * mean @ design)
    errors = np.sqrt(np.diag(bread @ (design.T * (y - mean) ** 2 @ design) @ bread))
    assert np.all(errors > 1.5 * np.sqrt(np.diag(bread)))
    np.testing.assert_allclose(draws_of(result, "b").std(0), errors, rtol=0.1)


COUNTS = RNG.negative_binomial(3, 3 / (3 + np.exp(1 + x / 2)))
HITS = RNG.binomial(8, special.expit(x))
LIKELIHOODS = {
    "student": (
        lambda m, s: pm.StudentT("y", nu=4, mu=m, sigma=s, observed=x + noise**3),
        lambda m, s: stats.t.logpdf(x + noise**3, 4, m, s),
    ),
    "binomial": (
        lambda m, s: pm.Binomial("y", 8, logit_p=m, observed=HITS),
        lambda m, s: stats.binom.logpmf(HITS, 8, special.expit(m)),
    ),
    "negative binomial": (
        lambda m, s: pm.NegativeBinomial("y", mu=pt.exp(m), alpha=s, observed=COUNTS),
        lambda m, s: stats.nbinom.logpmf(COUNTS, s, s / (s + np.exp(m))),
    ),
    "gamma": (
        lambda m, s: pm.Gamma("y", s, s / pt.exp(m), observed=np.exp(x + noise)),
        lambda m, s: stats.gamma.logpdf(np.exp(x + noise), s, scale=np.exp(m) / s),
    ),
    "gumbel": (
        lambda m, s: pm.Gumbel("y", m, s, observed=x + noise),
        lambda m, s: stats.gumbel_r.logpdf(x + noise, m, s),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_draws_are_weighted_modes_and_rows_give_their_scores(run, name):
    build, logp = LIKELIHOODS[name]
    with pm.Model():
        build(X @ pm.Normal("b", 0, 2, shape=2), pm.Gamma("s", 3, 1))
        result, _ = run(weights=W)

    def rows(t):
        return logp(X @ t[:2], t[2])

    for w, draw in zip(W[0], np.c_[draws_of(result, "b"), draws_of(result, "s")], strict=True):
        found = optimize.minimize(
            lambda t, w=w: -w @ rows(t) + t[:2] @ t[:2] / 8 - stats.gamma.logpdf(t[2], 3),
            [0, 0.5, 1.5],
            method="Nelder-Mead",
            options={"xatol": 1e-7, "fatol": 1e-10},
        )
        np.testing.assert_allclose(draw, found.x, atol=1e-3)
    fit = result["least_squares"]
    mode, unit = np.r_[fit["b"], fit["s"]], result["linearization"]["bb_unit"].values
    scores = np.zeros((N + 1, 3))
    np.add.at(
        scores,
        unit,
        (tables := result["linearization"])["bb_jacobian"].values
        * tables["bb_residual"].values[:, None],
    )
    expected = [(rows(mode + h) - rows(mode - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(scores[:N].T, expected, atol=1e-5)


def test_a_likelihood_without_fisher_rows_is_calibrated_like_its_twin(run):
    design, y = X[:30], (x + noise > 0)[:30] * 1
    tables = []
    for build in (
        lambda m: pm.Bernoulli("y", logit_p=m, observed=y),
        lambda m: pm.Categorical("y", logit_p=pt.stack([0 * m, m], 1), observed=y),
    ):
        with pm.Model():
            build(design @ pm.Flat("b", shape=2))
            tables.append(bb.interval(run(draws=1000)[0]))
    np.testing.assert_allclose(*(t["upper"] - t["lower"] for t in tables), rtol=0.15)


@pytest.mark.filterwarnings("ignore::bayesboot.BootstrapWarning")
def test_a_custom_likelihood_tells_leverage_from_an_outlier(run):
    design, y = np.c_[X, np.arange(N) == 0], x + noise + 8 * (np.arange(N) == 3)
    with pm.Model():
        mean, s = design @ pm.Flat("b", shape=3), pm.HalfFlat("s")
        pm.CustomDist(
            "y", mean, s, logp=lambda v, m, s: -pt.log(s) - ((v - m) / s) ** 2 / 2, observed=y
        )
        result, said = run(draws=1000)
    assert "leverage of y[0] is" in said
    data = {"x": x, "first": design[:, 2], "y": y}
    expected, _ = run(bb.Model("y ~ a + b*x + c*first", data), 1000)
    found, own = (bb.interval(r).eval("upper - lower").to_numpy() for r in (result, expected))
    np.testing.assert_allclose(found[:2], own[:2], rtol=0.1)
    # No residual shows the noise of the first row, so its coefficient has the classical interval.
    variance = np.linalg.lstsq(design, y)[1][0] / (N - 3) * np.linalg.inv(design.T @ design)[2, 2]
    assert found[2] == pytest.approx(2 * stats.t.ppf(0.975, N - 3) * np.sqrt(variance), rel=0.1)


def test_a_likelihood_without_a_second_derivative(run):
    angles = 1 + x / 2
    with pm.Model():
        pm.VonMises("y", pm.Uniform("m", 0, 2), pm.HalfFlat("k"), observed=angles)
        result, _ = run(weights=W)
    resultant, k = W[0] @ np.exp(1j * angles) / N, draws_of(result, "k")
    np.testing.assert_allclose(draws_of(result, "m"), np.angle(resultant), atol=1e-4)
    np.testing.assert_allclose(special.i1(k) / special.i0(k), abs(resultant), atol=1e-4)


def test_clusters_from_a_data_variable(run):
    model = line()
    named, given = (run(model, cluster=c)[0] for c in ("site", model["site"]))
    np.testing.assert_array_equal(draws_of(named, "b"), draws_of(given, "b"))


def test_several_observed_variables_with_dims_and_a_simplex(run):
    y, kinds = noise[:60].reshape(20, 3), np.arange(60) % 7 % 3
    with pm.Model(coords={"arm": list("abc"), "subject": range(20)}):
        mean = pm.Flat("m", dims="arm")
        pm.Deterministic("gap", mean[1] - mean[0])
        pm.Normal("y", mean, 1, observed=y, dims=("subject", "arm"))
        pm.Categorical("kind", pm.Dirichlet("p", np.ones(3)), observed=kinds)
        result, _ = run(weights=W)
    first, second = W[0, :, :60].reshape(3, 20, 3), W[0, :, 60:]
    means = (first * y).sum(1) / first.sum(1)
    np.testing.assert_allclose(draws_of(result, "m"), means, atol=1e-4)
    np.testing.assert_allclose(draws_of(result, "gap"), means[:, 1] - means[:, 0], atol=1e-4)
    shares = second @ np.eye(3)[kinds] / second.sum(1, keepdims=True)
    np.testing.assert_allclose(draws_of(result, "p"), shares, atol=1e-4)
    assert result["posterior"]["m"]["arm"].values.tolist() == list("abc")
    assert result["observed_data"]["kind"].dims == ("kind_dim_0",)


def test_a_multivariate_row_has_one_weight(run):
    y = np.c_[x, x + noise]
    with pm.Model():
        pm.MvNormal("y", pm.Flat("m", shape=2), [[1, 0.5], [0.5, 2]], observed=y)
        result, _ = run(weights=W)
    np.testing.assert_allclose(draws_of(result, "m"), W[0] @ y / N, atol=1e-4)


def test_a_coord_names_clusters(run):
    with pm.Model(coords={"subject": range(20), "visit": range(6)}):
        pm.Normal("y", pm.Flat("m"), 1, observed=x.reshape(20, 6), dims=("subject", "visit"))
        named, given = (run(cluster=c)[0] for c in ("subject", np.arange(N) // 6))
    np.testing.assert_array_equal(draws_of(named, "m"), draws_of(given, "m"))


@pytest.mark.slow
def test_draws_do_not_depend_on_where_they_run(run):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        places = {"cores": 1}, {"cores": 2}, {"executor": pool}
        draws = [draws_of(run(line(), draws=600, **place)[0], "b") for place in places]
    np.testing.assert_array_equal(draws[0], draws[1])
    np.testing.assert_array_equal(draws[0], draws[2])


@pytest.mark.usefixtures("interpreted")
def test_pymc_accepts_the_result(run):
    with line():
        result, _ = run()
        new = pm.sample_posterior_predictive(result, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(result, progressbar=False)
    a, b, s = (draws_of(result, name)[:, None] for name in "abs")
    expected = stats.norm.logpdf(x + noise, a + b * x, s)
    np.testing.assert_allclose(result["log_likelihood"]["y"].values.reshape(-1, N), expected)
    errors = (new["posterior_predictive"]["y"].values.reshape(-1, N) - a - b * x) / s
    assert errors.std() == pytest.approx(1, abs=0.03)


def normal(mean, y=x + noise):
    return pm.Normal("y", mean, 1, observed=y)


def schools():
    effects = pm.Normal("effect", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
    pm.Normal("y", effects, [15, 10, 16, 11, 9, 11, 10, 18], observed=[28, 8, -3, 7, -1, 1, 18, 12])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: normal(pm.Flat("b") ** 2 * x), "rival_mode: .* of 'b'"),
        (schools, "collapsed_scale: .* 'tau' collapses"),
        (lambda: normal(pm.Normal("b", 1, 0.05) * x), "prior_led: .* determine 'b'"),
        (lambda: normal(-pm.HalfNormal("b") * x), "mode_on_boundary: .* 'b' lies"),
        (lambda: normal((pm.Flat("a") + pm.Flat("b")) * x), "confounded: .* 'a' and 'b'"),
        (lambda: (pm.Flat("idle"), normal(pm.Flat("b"))), "no_effect: .* in 'idle'"),
        (lambda: (normal(b := pm.Flat("b")), pm.Potential("q", -(b**2))), "potential: .* 'q'"),
        (
            lambda: (normal(b := pm.Flat("b")), pm.Deterministic("d", pt.log(b - 9))),
            "finite: .* 'd'",
        ),
    ],
)
def test_warnings_name_the_variable(run, build, message):
    with pm.Model():
        build()
        result, said = run(draws=5)
    assert re.search(message, said)
    assert all(np.isfinite(v).all() for v in result["posterior"].data_vars.values())


def censored_gamma():
    times = pm.Gamma.dist(pm.HalfFlat("shape"), 1)
    pm.Censored("y", times, lower=None, upper=2, observed=np.exp(x).clip(max=2))


def left_at_new_data():
    normal(pm.Flat("b") * pm.Data("x", x), pm.Data("seen", noise))
    pm.set_data({"x": x[:7]})


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: normal(pm.Poisson("k", 3)), ValueError, "discrete free variables: 'k'"),
        (censored_gamma, TypeError, "Fix the shape"),
        (left_at_new_data, ValueError, r"'x' \(7,\).*set the fitted data again"),
        (lambda: pm.Normal("a"), ValueError, "no observed variable"),
        (lambda: normal(pm.Flat("a"), np.r_[x, np.nan]), ValueError, "'y' have missing"),
        (lambda: normal(pm.Flat("a"), 1.0), ValueError, "one row|single observation"),
        (lambda: pm.Bernoulli("y", logit_p=pm.Flat("b") * x, observed=x > 0), bb.FitError, "'b'"),
        (lambda: pm.Poisson("y", pm.HalfFlat("m"), observed=[1, -1]), bb.FitError, "of 'y'"),
    ],
)
def test_refusals(run, build, error, message):
    with pm.Model():
        build()
        with pytest.raises(error, match=message):
            run()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": group}, "by= does not apply"),
        ({"engine": "numba"}, "does not apply"),
        ({"cluster": "sites"}, "Did you mean 'site'"),
        ({"cluster": group[1:]}, "each of the 120 observations"),
    ],
)
def test_options_that_do_not_apply(run, options, message):
    with pytest.raises(ValueError, match=message):
        run(line(), **options)
