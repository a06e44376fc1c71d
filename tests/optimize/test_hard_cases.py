"""Inputs on which other fitters failed or misled. Each test follows its entry's `expected`."""

import math

import numpy as np
import pytest
from scipy import stats

import bayesboot as bb
from tests.optimize import test_hard_kinds
from tests.optimize.curves import scipy_fit
from tests.shared import cases, entry, reference
from tests.support import draws_of, messages, quietly, said, sample


def build(name, spec=None):
    case = entry("hard_cases.json", name)
    data = {k: np.array(v, case.get("dtypes", {}).get(k)) for k, v in case["data"].items()}
    options = {key: case.get(key) for key in ("start", "bounds", "fixed")}
    return bb.Model(spec or case["formula"], data, **options)


def run(name, spec=None):
    """The fit, the result and their warnings, having checked the reference optimum."""
    model, optimum = build(name, spec), entry("hard_cases.json", name).get("reference")
    with messages() as found:
        fit, result = model.fit(), bb.sample(model, draws=100, random_seed=1)
    if optimum:
        estimates = {key: fit.estimate[key] for key in optimum["params"]}
        assert estimates == pytest.approx(optimum["params"], rel=1e-5, abs=1e-12)
        assert fit.rss == pytest.approx(optimum["rss"], rel=1e-6, abs=1e-11)
    assert all(np.isfinite(v).all() for v in result["posterior"].data_vars.values())
    return fit, result, found


def columns(name):
    data = entry("hard_cases.json", name)["data"]
    return np.array(data["x"], float), np.array(data["y"], float)


def test_every_case_has_a_test_here_and_one_that_stands_alone():
    reference("hard_cases.json")
    names = {f"test_{name}" for name in cases("hard_cases.json")}
    assert names <= globals().keys() and names <= vars(test_hard_kinds).keys()


def test_start_underflows():
    fit, result, found = run("start_underflows")
    assert said(found, "another start was found", f"a={fit.estimate['a']:.6g}")
    assert not result["sample_stats"]["diverging"].any()


def test_optimum_outside_float64():
    with pytest.raises(bb.FitError, match="centring or rescaling 'x'"):
        build("optimum_outside_float64").fit()
    data = entry("hard_cases.json", "optimum_outside_float64")["data"]
    fit = bb.Model("y ~ A*(x/2000)**b", data).fit()
    assert [*fit.estimate, fit.rss] == pytest.approx([106.727, 196.145, 8122.975], rel=1e-5)


def test_zero_to_a_free_power():
    fit, (x, y) = run("zero_to_a_free_power")[0], columns("zero_to_a_free_power")
    expected = scipy_fit(
        lambda x, a, b, c: a + b * (x > 0) * np.where(x > 0, x, 1) ** c,
        x,
        1 / y,
        fit.estimate.to_dict(),
    )
    assert fit.std_error.to_numpy() == pytest.approx(expected.std_error, rel=1e-4)


def test_infinite_at_one_row():
    with pytest.raises(ValueError, match=r"row 0 \(x=0\)"):
        build("infinite_at_one_row")


def test_exact_fit():
    fit, result, found = run("exact_fit")
    assert said(found, "exact", "zero width")
    assert (draws_of(result, "p2") == fit.estimate["p2"]).all()
    for method in ("calibrated", "percentile", "hdi", "basic", "pivot", "bca", "wald"):
        with pytest.warns(bb.BootstrapWarning, match="exact"):
            table = bb.interval(result, method=method, var_names=["p1", "p2"])
        assert (table.lower == table.estimate).all() and (table.upper == table.estimate).all()


def test_exact_fit_in_pivots_and_plots():
    result = run("exact_fit")[1]
    assert (quietly(bb.pivot, result, [1, 1]) == 0).all()
    lines = quietly(bb.plot_fit, build("exact_fit"), result)[0].lines
    lines += quietly(bb.plot_compare, {"a": result, "b": quietly(bb.calibrate, result)})[0].lines
    assert lines and all(np.isfinite(line.get_xydata()).all() for line in lines)


def test_confounded_parameters():
    fit, result, found = run("confounded_parameters")
    assert said(found, "'b' and 'm' are confounded", "fixed=")
    assert fit.estimate[["a", "c", "r"]].to_numpy() == pytest.approx([-3, 0.5, 0.7])
    assert set(fit.std_error.index[np.isinf(fit.std_error)]) == {"b", "m"}
    assert result["sample_stats"]["diverging"].all()


def test_start_on_a_bound():
    _, result, found = run("start_on_a_bound")
    assert said(found, "'A' and 'x0' are confounded")
    result = bb.derive(result, level="log(A) - B*x0")
    table = quietly(bb.interval, result)
    assert table.loc["level", "estimate"] == pytest.approx(-3.60453, abs=1e-5)
    x, y = columns("start_on_a_bound")
    plain = sample(bb.Model("y ~ exp(level + B*x)", {"x": x, "y": y}), 100)
    expected = draws_of(plain, "level")
    assert draws_of(result, "level") == pytest.approx(expected, abs=0.01 * expected.std())
    width = quietly(bb.interval, plain).eval("upper - lower")["level"]
    assert table.eval("upper - lower")["level"] == pytest.approx(width, rel=0.02)
    assert list(table.loc["x0", ["lower", "upper"]]) == [0, 20.9]


def test_narrow_dtypes():
    _, result, found = run("narrow_dtypes")
    assert said(found, "The fit is exact") and result["posterior"]["b"].dtype == np.float64
    assert draws_of(result, "b") == pytest.approx(2, rel=1e-12)


def test_step_leaves_domain():
    def opaque(x, a, b, c, d):
        return a + (b - a) / (1 + (c / x[:]) ** d)

    exact, differenced = run("step_leaves_domain")[0], run("step_leaves_domain", opaque)[0]
    assert differenced.std_error.to_dict() == pytest.approx(exact.std_error.to_dict(), rel=1e-4)


def test_one_free_parameter():
    result = bb.derive(run("one_free_parameter")[1], ED50="e*log(2)", top=lambda e, d: d + 0 * e)
    table = quietly(bb.interval, result)
    assert table.estimate[["ED50", "top"]].to_numpy() == pytest.approx(
        [3.4435, 199552.96], rel=1e-4
    )
    assert table.lower["ED50"] < 3.4435 < table.upper["ED50"]
    assert table.loc["ED50"].to_numpy() == pytest.approx(np.log(2) * table.loc["e"].to_numpy())


def test_slope_runs_away():
    fit, result, found = run("slope_runs_away")
    assert said(found, "'c' and 'd'", "unbounded")
    assert fit.estimate["b"] == pytest.approx(1.10307, rel=1e-5)
    assert 15.5 < -fit.estimate["c"] / fit.estimate["d"] < 16
    widths = quietly(bb.interval, result).eval("upper - lower")
    x, y = columns("slope_runs_away")
    assert np.isinf(widths[["c", "d"]]).all()
    # The curve is a step, so b is the mean of the rows above it.
    plateau = stats.ttest_1samp(y[x > 16], 0).confidence_interval()
    assert widths["b"] == pytest.approx(plateau.high - plateau.low, rel=0.1)


def test_break_point():
    assert said(run("break_point")[2], "not smooth in 'x0'", "theory assumes a smooth model")


def test_five_points():
    fit, result, found = run("five_points")
    assert said(found, "3 residual degrees of freedom")
    assert fit.std_error.to_dict() == pytest.approx({"K": 0.47872, "Vm": 0.002353}, rel=1e-3)
    model = build("five_points")
    curve, new = (
        bb.interval(model.predict(result, kind=kind, random_seed=1), var_names="v")
        for kind in ("mean", "response")
    )
    assert (curve.lower < curve.estimate).all() and (curve.estimate < curve.upper).all()
    assert (new.upper - new.lower).sum() > (curve.upper - curve.lower).sum()


def test_no_residual_dof():
    with pytest.raises(ValueError, match="no residual degrees of freedom"):
        sample(build("no_residual_dof"))


def test_ragged_columns():
    with pytest.raises(ValueError, match="'y' has 7 and 'x' has 6 rows"):
        build("ragged_columns")


def test_scalar_only_function():
    result = run("scalar_only_function", lambda x, p: math.pow(x, p))[1]
    assert draws_of(result, "p") == pytest.approx(2)
