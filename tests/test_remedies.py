"""Each warning's remedy works: a case raises the warning, and following the advice ends it.

A case is a function whose defaults give the warning. Each remedy is its other arguments, or a
function that reads them from the warning's own words.
"""

import importlib
import pkgutil
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesboot as bb
from bayesboot import _diagnostics
from bayesboot._diagnostics.warning import KINDS
from tests.support import DECAY, decay_data

REMEDIES = {}
X = np.linspace(0.25, 10, 40)
NOISE = np.random.default_rng(0).normal(size=40)
DOSES = np.tile([0.1, 0.3, 1, 3, 10, 30, 100], 3)


def remedied(codes, *remedies):
    def register(case):
        for code in codes.split():
            REMEDIES.setdefault(code, []).extend((case, remedy) for remedy in remedies)
        return case

    return register


def start_in(which):
    """The remedy of passing on the values that follow some words of the warning."""

    def read(text):
        pairs = re.findall(r"'?(\w+)'?(?: ?=|:) ?(-?[\d.]+(?:e[-+]?\d+)?)", text.split(which)[1])
        return {"start": {name: float(value.rstrip(".")) for name, value in pairs}}

    return read


def fit(formula, y, x=X, **options):
    return bb.Model(formula, {"x": x, "y": y}, **options).fit()


def run(model, draws=100, **options):
    return bb.sample(model, draws=draws, random_seed=1, progressbar=False, **options)


# The fit.


@remedied("restarted", start_in("It led to"))
def hopeless_start(start=None):
    fit(DECAY, 2 * np.exp(-X / 2) + NOISE / 50, start=start or {"a": 1, "k": 500})


def two_peaks(second, **options):
    x = np.linspace(0, 30, 300)
    y = (
        2 * np.exp(-((x - 10) ** 2))
        + second * np.exp(-((x - 20) ** 2))
        + np.resize(NOISE, 300) / 50
    )
    fit("y ~ a*exp(-(x - m)**2)", y, x, **options)


@remedied("local_optimum", start_in("lies at"))
def smaller_peak(start=None):
    two_peaks(1.6, start=start or {"a": 1.6, "m": 20})


@remedied("rival_optima", {"bounds": {"m": (0, 15)}})
def equal_peaks(**options):
    two_peaks(2, **options)


@remedied("outlier", {"family": "bisquare"}, {"slip": 1})
def slipped_decimal(slip=10, **options):
    y = 2 * np.exp(-X / 4) + NOISE / 50
    fit(DECAY, y * np.where(np.arange(40) == 12, slip, 1), **options)


@remedied("noise_understated", {"absolute": False})
def optimistic_errors(absolute=True):
    fit("y ~ a + b*x", X + NOISE, sigma=np.full(40, 0.1), absolute_sigma=absolute)


@remedied("serial", {"serial": "x"})
def drifting(**options):
    x = np.arange(200.0)
    noise = np.convolve(np.random.default_rng(0).normal(size=209), np.ones(10), "valid")
    run(bb.Model("y ~ a + b*x", {"x": x, "y": x + noise}), **options)


@remedied("confounded undetermined", {"fixed": {"b": 0}})
def two_amplitudes(**options):
    bb.interval(run(bb.Model("y ~ a*exp(b - k*x)", decay_data(), **options)))


@remedied("confounded", {"formula": DECAY})
def euler(formula="y ~ a*e^(-k*x)"):
    bb.Model(formula, decay_data()).fit()


@remedied("no_effect", {"fixed": {"k": 100}}, {"bounds": {"k": (0, 10)}}, {"formula": "y ~ a"})
def risen_already(formula="y ~ a*(1 - exp(-k*x))", **options):
    fit(formula, 5 + NOISE / 50 + (X < 1) / 10, **options)


@remedied("unbounded", {"fixed": {"K": 100}}, {"bounds": {"K": (0, 100)}}, {"formula": "y ~ V*x"})
def never_saturates(formula="y ~ V*x/(K + x)", **options):
    residual = NOISE - np.c_[X, X**2] @ np.linalg.lstsq(np.c_[X, X**2], NOISE)[0]
    fit(formula, X + residual / 10, **options)


@remedied("on_a_bound", {"bounds": {"k": (0, 4)}}, {"bounds": None, "fixed": {"k": 0.4}})
@remedied("draws_on_bound", {"bounds": {"k": (0, 4)}})
def tight_bound(**options):
    run(bb.Model(DECAY, decay_data(), **{"bounds": {"k": (0, 0.48)}, **options}))


@remedied("not_smooth", {"hinge": "log(1 + exp(5*(x - c)))/5"})
def broken_line(hinge="maximum(x - c, 0)"):
    fit(f"y ~ a + b*{hinge}", np.maximum(X - 4, 0) + NOISE / 10, start={"a": 0, "b": 1, "c": 4})


@remedied("response_as_predictor", {"response": "rate"})
def response_by_default(**options):
    data = {"y": X, "rate": 2 * X + NOISE}
    bb.Model(lambda y, a: a * y, data, **options).fit()


@remedied("sigma_as_predictor", {"column": "error"})
def width_called_sigma(column="sigma"):
    data = {"x": X, "y": np.exp(-((X - 5) ** 2) / 2) + NOISE / 50, column: 1 + X / 20}
    bb.Model("y ~ a*exp(-((x - m)/sigma)**2/2)", data, sigma=column).fit()


@remedied("dependent_rows_dropped", {"gap": "y"})
def running_sum(gap="x"):
    data = {"x": X.copy(), "y": np.cumsum(X) + NOISE}
    data[gap][5] = np.nan
    bb.Model(lambda x, a: a * np.cumsum(x), data, missing="drop").fit()


@remedied("similar_labels", {"last": "treated"})
def stray_capital(last="Treated"):
    data = {"x": X, "y": X + NOISE, "g": ["control"] * 20 + ["treated"] * 15 + [last] * 5}
    bb.Model("y ~ a[g] + b*x", data).fit()


# The draws, and what is computed from them.


@remedied("narrow_draws", {"calibrate": True})
def few_rows(**options):
    run(bb.Model(DECAY, decay_data(8)), **options)


@remedied("weight_variance", {"calibrate": True})
def mild_weights(**options):
    run(bb.Model(DECAY, decay_data()), weights=bb.weights.Dirichlet(4), **options)


@remedied("failed_draws", {"weights": "dirichlet"})
def dropped_rows(weights="multinomial"):
    run(bb.Model("y ~ a + b*x + c*x**2", {"x": X[:5], "y": NOISE[:5]}), weights=weights)


@remedied("failed_draws open_tail", {"bounds": {"K": (0, 200)}}, {"formula": "y ~ V*x"})
def barely_saturates(formula="y ~ V*x/(K + x)", **options):
    data = {"x": X, "y": 60 * X / (60 + X) + NOISE / 2}
    bb.interval(run(bb.Model(formula, data, **options), 250))


@remedied("leverage hidden_noise", {"far": 3})
def lone_row(far=1):
    x = np.r_[np.zeros(20), np.ones(far)]
    bb.interval(run(bb.Model("y ~ a + b*x", {"x": x, "y": 9 * x + NOISE[: x.size]})))


@remedied("few_draws", {"draws": 100})
def too_few(draws=5):
    bb.interval(run(bb.Model(DECAY, decay_data()), draws))


@remedied("approximate_calibration", {"calibrate": None})
def uncalibrated(calibrate=False):
    data = {"x": X[:5], "y": np.exp(-X[:5]) + NOISE[:5] / 4}
    bb.interval(run(bb.Model(lambda x, a, k: a * np.exp(-k * x), data), calibrate=calibrate))


@remedied("foreign_variable edited_draws", {"by_hand": False})
def other_units(by_hand=True):
    result = run(bb.Model(DECAY, decay_data()))
    if by_hand:
        result["posterior"]["k"] = result["posterior"]["per_hour"] = 60 * result["posterior"]["k"]
    bb.calibrate(result if by_hand else bb.derive(result, per_hour="60*k"))


@remedied("not_finite", {"bounds": {"b": (0, None)}})
def root_of_a_slope(**options):
    model = bb.Model("y ~ a + b*x", {"x": X, "y": 0.01 * X + NOISE}, **options)
    bb.derive(run(model), root="sqrt(b)")


@remedied("jump", {"quantity": "k"})
def stepped(quantity="k + (k > 0.49)"):
    bb.derive(run(bb.Model(DECAY, decay_data())), z=quantity)


@remedied("beyond_plateau", {"reading": 50})
def too_concentrated(reading=120):
    data = {"x": DOSES, "y": 100 * DOSES / (3 + DOSES) + 2 * NOISE[:21]}
    model = bb.Model("y ~ V*x/(K + x)", data)
    model.invert(run(model), reading, random_seed=1)


@remedied("several_roots", {"rows": X < 5})
def hump(rows=X > 0):
    model = bb.Model("y ~ a*x + b*x**2", {"x": X[rows], "y": (X * (10 - X) + NOISE / 2)[rows]})
    model.invert(run(model), 15, random_seed=1)


@remedied("unequal_noise", {"family": "power"}, {"sigma": X.repeat(5)})
def growing_noise(**options):
    x = X.repeat(5)
    y = x * np.random.default_rng(0).normal(5, 0.5, x.size)
    model = bb.Model("y ~ b*x", {"x": x, "y": y}, **options)
    model.predict(run(model), kind="response", random_seed=1)


@remedied("plot_limit", {"levels": slice(0, 3)})
def many_curves(levels=slice(None)):
    data = pd.concat([decay_data(8, seed).assign(g=seed) for seed in range(13)])
    model = bb.Model(DECAY, data)
    bb.plot_fit(model, run(model, 10, by="g").isel(g=levels))


@remedied("levels_left_out", {"rows": 8})
def short_level(rows=2):
    data = pd.concat([decay_data(8).assign(g="a"), decay_data(rows).assign(g="b")])
    run(bb.Model(DECAY, data), 10, by="g")


# Files.


def read(content, **options):
    Path("table.csv").write_bytes(content)
    bb.read_table("table.csv", **options)


@remedied("encoding_assumed", {"encoding": "cp1250"})
def czech(**options):
    read("dávka,účinek\n1,2\n3,4\n".encode("cp1250"), **options)


@remedied("header_left_out", {"header_row": 2})
def two_headers(**options):
    read(b",wild type,,mutant\nt,a,b,c\n1,2,3,4\n5,6,7,8\n", **options)


# PyMC models.


def pymc_mean(name="Normal", *parameters, prior=True, rows=8, **options):
    import pymc as pm

    with pm.Model():
        mean = getattr(pm, name)("m", *parameters, **options)
        pm.Normal("y", mean, 1, observed=2 + NOISE[:rows])
        run(None, 10, prior=prior)


@remedied("prior_led", {"sd": 10})
def narrow_prior(sd=0.1):
    pymc_mean("Normal", 2, sd)


@remedied("mode_on_boundary", {"upper": 10})
def narrow_support(upper=1):
    pymc_mean("Uniform", 0, upper)


@remedied("rival_mode", {"initval": 1.0, "lower": 0})
def either_sign(initval=None, lower=-10):
    import pymc as pm

    with pm.Model():
        m = pm.TruncatedNormal("m", 0.1, 3, lower=lower, initval=initval)
        pm.Normal("y", m**2, 1, observed=2 + NOISE)
        run(None, 10)


@remedied("collapsed_scale hierarchical", {"instead": "cluster"}, {"instead": "population"})
def random_intercepts(instead=None):
    import pymc as pm

    g = np.arange(40) % 8
    if instead == "population":
        bb.interval(bb.population(run(bb.Model("y ~ a", {"y": NOISE, "g": g}), by="g")))
        return
    with pm.Model():
        mean = pm.Normal("a", 0, 10)
        mean = mean if instead else pm.Normal("own", mean, pm.HalfNormal("tau"), shape=8)[g]
        pm.Normal("y", mean, 1, observed=NOISE)
        bb.interval(run(None, 25, cluster=g if instead else None))


@remedied("unweighted_potential", {"censored": True})
def censoring(censored=False):
    import pymc as pm

    with pm.Model():
        time = pm.Exponential.dist(rate := pm.HalfNormal("rate", 10))
        if censored:
            pm.Censored("t", time, None, 7, observed=X.clip(max=7))
        else:
            pm.Exponential("t", rate, observed=X[X < 7])
            pm.Potential("later", -rate * 7 * (X >= 7).sum())
        run(None, 10)


@remedied("exact_fit_exported", {"noise": True})
def exact_export(noise=False):
    import pymc as pm

    priors = {"sigma": pm.LogNormal.dist(-2, 1)} if noise else None
    bb.Model("y ~ b*x", {"x": X, "y": 2 * X}).to_pymc(priors=priors)


#: These ask the user to check or correct their own data or code, or to use another sampler.
NOTHING_TO_FOLLOW = {
    *("constant", "exact", "identical_draws", "interrupted", "misleading_loo", "not_converged"),
    *("failed_fits", "unit_differs", "unit_ignored", "deterministic_not_finite", "local_mode"),
    *("unconfirmed_mode", "unmoved_by_weights", "centred_intercept"),
}


def said_by(case, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bb.BootstrapWarning)
        case(**options)
    return {getattr(w.message, "code", ""): str(w.message) for w in caught}


@pytest.mark.parametrize(
    ("code", "case", "remedy"),
    [
        pytest.param(code, case, remedy, id=f"{code}-{case.__name__}")
        for code, pairs in REMEDIES.items()
        for case, remedy in pairs
    ],
)
def test_the_remedy_ends_the_warning(code, case, remedy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = said_by(case)
    assert code in before
    assert code not in said_by(case, **(remedy(before[code]) if callable(remedy) else remedy))


def test_every_warning_has_a_case():
    for module in pkgutil.iter_modules(_diagnostics.__path__, f"{_diagnostics.__name__}."):
        importlib.import_module(module.name)
    of_files = {v.code for v in vars(_diagnostics.of_data).values() if hasattr(v, "code")}
    assert set(KINDS) - of_files - NOTHING_TO_FOLLOW == set(REMEDIES) - of_files
