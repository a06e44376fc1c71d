"""Each kind of input on which fitters fail or mislead, on data that the test makes.

`test_hard_cases.py` has a reported example of each, under the same name.
"""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import bayesboot as bb
from tests.optimize.curves import scipy_fit
from tests.support import draws_of, messages, quietly, said, sample, weights_of


def noise(n, sd):
    return np.random.default_rng(0).normal(0, sd, n)


def run(spec, x, y, **options):
    """The fit, the result and their warnings. Every draw has to be finite."""
    model = bb.Model(spec, {"x": x, "y": y}, **options)
    with messages() as told:
        fit, result = model.fit(), bb.sample(model, draws=50, random_seed=1)
    assert all(np.isfinite(v).all() for v in result["posterior"].data_vars.values())
    return fit, result, told


def assert_agrees(fit, function, x, y, truth):
    expected, names = scipy_fit(function, x, y, truth), list(truth)
    assert fit.estimate[names].to_numpy() == pytest.approx(expected.estimate, rel=1e-6, abs=0)
    assert fit.std_error[names].to_numpy() == pytest.approx(expected.std_error, rel=1e-4, abs=0)
    assert fit.rss == pytest.approx(expected.rss, rel=1e-9)


def undetermined(fit):
    return set(fit.std_error.index[np.isinf(fit.std_error)])


def test_start_underflows():
    def curve(x, a, k, c):
        return a * np.exp(-k * x) + c

    x, truth = np.linspace(800, 4000, 25), {"a": 50, "k": 1e-3, "c": 4}
    y = curve(x, **truth) + noise(25, 0.3)
    fit, _, told = run("y ~ a*exp(-k*x) + c", x, y, start=dict.fromkeys(truth, 1))
    assert_agrees(fit, curve, x, y, truth)
    assert said(told, "another start was found", f"k={fit.estimate['k']:.6g}")


def test_optimum_outside_float64():
    x = np.arange(1990, 2020)
    y = 40 * (x / 2000) ** 150 + noise(30, 2)  # a is 40/2000**150, about 1e-494
    with pytest.raises(bb.FitError, match="centring or rescaling 'x'"):
        bb.Model("y ~ a*x**b", {"x": x, "y": y}, start={"a": 1, "b": 1}).fit()
    fit = run("y ~ a*(x/2000)**b", x, y)[0]
    assert_agrees(fit, lambda x, a, b: a * (x / 2000) ** b, x, y, {"a": 40, "b": 150})


def test_zero_to_a_free_power():
    def curve(x, a, b, c):
        return a + b * np.where(x > 0, np.where(x > 0, x, 1) ** c, 0)

    x, truth = np.arange(10.0), {"a": 2, "b": 0.5, "c": 0.6}
    z = curve(x, **truth) + noise(10, 0.03)
    fit = run("1/y ~ a + b*x**c", x, 1 / z, start=dict.fromkeys(truth, 1))[0]
    assert_agrees(fit, curve, x, z, truth)


def test_infinite_at_one_row():
    data = {"x": [3, 2, 0, 1, 4], "y": [1, 2, 9, 3, 1]}
    with pytest.raises(ValueError, match=r"row 2 \(x=0\)"):
        bb.Model("y ~ a*x**p", data, start={"a": 1, "p": -1})


@pytest.mark.parametrize(
    "method", ["calibrated", "percentile", "hdi", "basic", "pivot", "bca", "wald"]
)
def test_exact_fit(method):
    x = np.arange(1.0, 9)
    fit, result, told = run("y ~ a*exp(-k*x)", x, 3 * np.exp(-x / 4), start={"a": 1, "k": 1})
    assert said(told, "The fit is exact", "zero width")
    assert (draws_of(result, "k") == fit.estimate["k"]).all()
    with pytest.warns(bb.BootstrapWarning, match="exact"):
        table = bb.interval(result, method=method, var_names=["a", "k"])
    assert table.estimate.to_numpy() == pytest.approx([3, 0.25], rel=1e-10)
    assert (table.lower == table.estimate).all() and (table.upper == table.estimate).all()


def test_exact_fit_in_pivots_and_plots():
    x = np.arange(1.0, 9)
    model = bb.Model("y ~ a*exp(-k*x)", {"x": x, "y": 3 * np.exp(-x / 4)})
    result = sample(model, 50)
    assert (quietly(bb.pivot, result, [1, 1]) == 0).all()
    lines = quietly(bb.plot_fit, model, result)[0].lines
    at, curve = max(lines, key=lambda line: len(line.get_xdata())).get_data()
    assert curve == pytest.approx(3 * np.exp(-at / 4))
    lines = quietly(bb.plot_compare, {"a": result, "b": quietly(bb.calibrate, result)})[0].lines
    assert lines and all(np.isfinite(line.get_xydata()).all() for line in lines)


def test_confounded_parameters():
    x = np.arange(15.0)
    y = 1 + 4 * 0.8**x + noise(15, 0.05)
    fit, result, told = run("y ~ a + b*r**(x - m)", x, y, start={"a": 1, "b": 3, "r": 0.7, "m": 1})
    expected = scipy_fit(lambda x, a, b, r: a + b * r**x, x, y, {"a": 1, "b": 4, "r": 0.8})
    a, b, r, m = fit.estimate[["a", "b", "r", "m"]]
    assert [a, b / r**m, r] == pytest.approx(expected.estimate, rel=1e-6)
    assert fit.std_error[["a", "r"]].to_numpy() == pytest.approx(expected.std_error[::2], rel=1e-4)
    assert undetermined(fit) == {"b", "m"} and fit.dof == 12
    assert said(told, "'b' and 'm' are confounded", "fixed=")
    assert result["sample_stats"]["diverging"].all()


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_start_on_a_bound(unit):
    x, truth = np.linspace(0, 5, 20), {"a": 2 * unit, "k": 0.4}
    y = unit * (2 * np.exp(0.4 * x) + noise(20, 0.1))
    bounds = {"a": (unit, 3 * unit), "k": (0, 1)}
    fit, _, told = run("y ~ a*exp(k*x)", x, y, start={"a": unit, "k": 1}, bounds=bounds)
    assert_agrees(fit, lambda x, a, k: a * np.exp(k * x), x, y, truth)
    assert not said(told, "bound") and not said(told, "another start")


@pytest.mark.parametrize(("of_x", "of_y"), [("float32", "int32"), ("uint8", "float16")])
def test_narrow_dtypes(of_x, of_y):
    x = np.arange(40.0)
    y = np.round(5 + 0.5 * x**2 + noise(40, 3))  # x**2 overflows a uint8
    fit = run("y ~ a + b*x**2", x.astype(of_x), y.astype(of_y), start={"a": 1, "b": 1})[0]
    line = stats.linregress(x**2, y)
    assert fit.estimate.to_numpy() == pytest.approx([line.intercept, line.slope], rel=1e-9)


def hill(x, a, b, c, d):
    return a + (b - a) / (1 + (c / x[:]) ** d)


@pytest.mark.parametrize("spec", ["y ~ a + (b - a)/(1 + (c/x)**d)", hill], ids=["exact", "opaque"])
def test_step_leaves_domain(spec):
    x, truth = np.logspace(-11, -6, 14), {"a": 2, "b": 50, "c": 4e-9, "d": 0.9}
    y = hill(x, **truth) + noise(14, 1)
    fit = run(spec, x, y, start={"a": 0, "b": 40, "c": 0.1, "d": 0.2})[0]
    assert_agrees(fit, hill, x, y, truth)


def test_one_free_parameter():
    x = np.repeat([0.0, 1, 2, 4, 8], 4)
    y = 900 * np.exp(-x / 3) * (1 + noise(20, 0.1))
    fit, result, _ = run("y ~ d*exp(-x/e)", x, y, start={"e": 1}, fixed={"d": 900})
    assert_agrees(fit, lambda x, e: 900 * np.exp(-x / e), x, y, {"e": 3})
    result = bb.derive(result, half="e*log(2)", area=lambda d, e: d * e)
    assert draws_of(result, "area") == pytest.approx(900 * draws_of(result, "e"))
    table = quietly(bb.interval, result)
    assert table.loc["half"].to_numpy() == pytest.approx(np.log(2) * table.loc["e"].to_numpy())


def test_slope_runs_away():
    x = np.arange(20.0)
    y = np.where(x > 8, 2 + noise(20, 0.05), 0)
    y[9] = 2.2  # above the plateau, so that no finite slope is steep enough
    start = {"b": 1, "c": -1, "d": 0.5}
    fit, result, told = run("y ~ b/(1 + exp(-(c + d*x)))", x, y, start=start)
    assert said(told, "'c' and 'd'", "unbounded") and undetermined(fit) == {"c", "d"}
    assert fit.estimate["b"] == pytest.approx(y[9:].mean(), rel=1e-6)
    assert 8 < -fit.estimate["c"] / fit.estimate["d"] < 9
    plateau = np.average(np.tile(y[9:], (200, 1)), 1, weights_of(20, draws=50)[:, 9:])
    assert draws_of(result, "b") == pytest.approx(plateau, abs=1e-2 * fit.std_error["b"])
    widths = quietly(bb.interval, result).eval("upper - lower")
    assert np.isinf(widths[["c", "d"]]).all() and np.isfinite(widths["b"])


@pytest.mark.parametrize("at", [4, 4.5], ids=["on a row", "between rows"])
def test_break_point(at):
    x = np.arange(12.0)
    y = 1 + np.sqrt(3 * np.maximum(x - at, 0))
    start = {"m": 2.5, "c": 0, "k": 1}
    fit, _, told = run("y ~ where(x < m, c, c + sqrt(k*(x - m)))", x, y, start=start)
    assert fit.estimate.to_dict() == pytest.approx({"m": at, "c": 1, "k": 3}, rel=1e-5)
    assert said(told, "not smooth in 'm'", "theory assumes a smooth model")


def test_five_points():
    x, truth = np.array([1.0, 2, 5, 10, 30]), {"V": 12, "K": 4}
    y = 12 * x / (4 + x) + noise(5, 0.2)
    fit, result, told = run("y ~ V*x/(K + x)", x, y)
    assert_agrees(fit, lambda x, V, K: V * x / (K + x), x, y, truth)
    assert said(told, "too narrow for 5 rows and 3 residual degrees of freedom")
    assert not result["sample_stats"]["diverging"].any()
    model = bb.Model("y ~ V*x/(K + x)", {"x": x, "y": y})
    band = quietly(bb.interval, model.predict(result), var_names="y")
    assert band.estimate.to_numpy() == pytest.approx(fit.estimate.V * x / (fit.estimate.K + x))
    assert (band.lower < band.estimate).all() and (band.estimate < band.upper).all()


def test_no_residual_dof():
    with pytest.raises(ValueError, match="no residual degrees of freedom"):
        sample(bb.Model("y ~ a*exp(k*x)", {"x": [1, 2], "y": [3, 5]}))


def test_ragged_columns():
    with pytest.raises(ValueError, match="'y' has 4 and 'x' has 5"):
        bb.Model("y ~ a*exp(k*x)", {"x": [1, 2, 3, 4, 5], "y": [2, 3, 5, 8]})


def test_scalar_only_function():
    x = np.linspace(0.2, 2, 8)
    y = np.exp(0.7 * x) + noise(8, 0.05)
    fit, result, _ = run(lambda x, k: math.exp(k * x), x, y, start={"k": 1})

    def score(k, w):
        return np.sum(w * x * np.exp(k * x) * (np.exp(k * x) - y))

    expected = [brentq(score, 0, 2, (w,)) for w in weights_of(8, draws=50)]
    assert draws_of(result, "k") == pytest.approx(expected, abs=1e-3 * fit.std_error["k"])
