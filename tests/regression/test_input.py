import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.optimize import curve_fit

import bayesboot as bb
from tests.support import DECAY, DECAY_START, decay, decay_data, quietly

DATA = decay_data(12)
X, Y = DATA.x.to_numpy(), DATA.y.to_numpy()


def changed(values, where, to):
    values = values.astype(object if isinstance(to, str) else float)
    values[where] = to
    return values


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        (
            {"data": {"x": X, "y": changed(Y, [3, 7], np.nan)}},
            ValueError,
            "'y'.*NaN.*rows 3 and 7.*drop",
        ),
        (
            {"data": {"x": changed(X, 2, np.inf), "y": Y}, "missing": "drop"},
            ValueError,
            "'x' is infinite at row 2",
        ),
        ({"data": {"x": X, "y": np.ma.masked_greater(Y, 1.9)}}, ValueError, "'y' is missing"),
        (
            {"data": DATA.assign(y=changed(Y, 1, np.nan)).set_axis(list("abcdefghijkl"))},
            ValueError,
            r"row 1 \(index b\)",
        ),
        ({"data": {"x": X[:-1], "y": Y}}, ValueError, "'y' has 12 and 'x' has 11"),
        ({"data": {"x": DATA.x[::-1], "y": DATA.y}}, ValueError, "index that disagrees"),
        ({"sigma": pd.Series(np.ones(12), range(1, 13))}, ValueError, "sigma has a pandas index"),
        (
            {"data": {"x": X, "y": changed(Y, 4, "<LOD")}},
            TypeError,
            "'y'.*text: '<LOD' at row 4.*na_values",
        ),
        ({"data": {"x": X.astype(str), "y": Y}}, TypeError, "'x'.*text"),
        (
            {"data": {"x": pd.date_range("2020", periods=12), "y": Y}},
            TypeError,
            "'x' holds datetimes",
        ),
        (
            {"data": {"x": pd.date_range("2020", periods=12).date, "y": Y}},
            TypeError,
            "'x' holds datetimes",
        ),
        ({"data": {"x": X + 0j, "y": Y}}, TypeError, "complex"),
        ({"data": {"x": np.ones((12, 2)), "y": Y}}, ValueError, r"'x' has shape \(12, 2\)"),
        ({"data": pd.concat([DATA, DATA.x], axis=1)}, ValueError, "2 columns called 'x'"),
        ({"data": DATA[:2]}, ValueError, "more rows than parameters"),
        ({"data": DATA[:0]}, ValueError, "0 rows"),
        ({"data": "file.csv"}, TypeError, "read_table"),
        ({"data": DATA.rename(columns={"x": "X"})}, ValueError, "Did you mean 'X'"),
        ({"data": DATA.rename(columns={"y": "yy"})}, ValueError, "response 'y' is not a column"),
        ({"sigma": changed(np.ones(12), 5, 0)}, ValueError, "sigma must be positive.*row 5"),
        ({"sigma": np.ones(3)}, ValueError, "sigma has length 3"),
        ({"sigma": "sd"}, ValueError, "sigma 'sd' is not a column"),
        ({"start": {"kk": 1}}, ValueError, "unknown parameter 'kk'"),
        ({"start": {"x": 1}}, ValueError, "'x', which is a column"),
        ({"start": {"a": np.nan}}, ValueError, "start of 'a' is NaN"),
        ({"start": [1, 2, 3]}, ValueError, "lists 3 values"),
        ({"bounds": {"k": (1, None)}}, ValueError, "start of 'k'.*outside"),
        ({"bounds": {"k": (1, 1)}}, ValueError, "low < high"),
        ({"fixed": {"a": 1, "k": 1}}, ValueError, "no free parameter"),
        ({"missing": "ignore"}, ValueError, "missing"),
        ({"spec": "y ~ a*log(k*x)"}, ValueError, r"not finite at row 0 \(x=0\)"),
        (
            {"spec": "log(y - 1) ~ a - k*x"},
            ValueError,
            "response 'log.y - 1.' is not finite at rows",
        ),
        ({"spec": "y ~ a[lab]*exp(-k*x)"}, ValueError, "'lab' is not a column"),
        ({"spec": "y ~ draw*x", "start": None}, ValueError, "cannot be called 'draw'"),
        ({"spec": "y ~ obs*x", "start": None}, ValueError, "cannot be called 'obs'"),
        ({"spec": "y ~ `a/b`*x", "start": None}, ValueError, "slash"),
        ({"spec": lambda t, a, k: a * t}, ValueError, "No argument"),
        ({"spec": lambda x, *p: p[0] * x}, TypeError, r"how many parameters \*p"),
        ({"spec": lambda x, a, k: [a, k]}, ValueError, "one number for each"),
        ({"spec": 3}, TypeError, "formula"),
    ],
)
def test_bad_input_names_its_cause(options, error, cause):
    options = {"spec": DECAY, "data": DATA, "start": DECAY_START, **options}
    with pytest.raises(error, match=cause):
        bb.Model(options.pop("spec"), options.pop("data"), **options)


@pytest.mark.parametrize(
    "data",
    [
        {"x": list(X), "y": tuple(Y), "note": "unused", "other": [1, 2]},
        {"x": X[:, None], "y": DATA[["y"]]},
        {"x": X.astype(">f8"), "y": Y.astype(object)},
        DATA.astype("Float64").assign(junk=np.nan, when=pd.Timestamp("2020")),
        pl.DataFrame({"x": X, "y": Y}),
        xr.Dataset({"y": ("x", Y)}, {"x": X}),
        DATA.to_records(),
    ],
    ids=lambda data: type(data).__name__,
)
def test_containers_give_the_same_fit(data):
    expected = curve_fit(lambda x, a, k: a * np.exp(-k * x), X, Y, xtol=1e-14, ftol=1e-14)[0]
    assert bb.Model(DECAY, data).fit().estimate.to_numpy() == pytest.approx(expected, rel=1e-7)


def test_a_grid_becomes_rows():
    grid = xr.Dataset({"y": (("run", "x"), [Y, 2 * Y])}, {"x": X, "run": ["p", "q"]})
    estimate = bb.Model("y ~ a[run]*exp(-k*x)", grid).fit().estimate
    assert estimate["a[q]"] == pytest.approx(2 * estimate["a[p]"])


def test_narrow_integers_do_not_overflow():
    x = np.arange(100, 112, dtype=np.int8)
    fit = bb.Model("y ~ a*x**2", {"x": x, "y": (3.0 * x.astype(float) ** 2 + Y).astype("f4")}).fit()
    assert fit.estimate["a"] == pytest.approx(3, rel=1e-4)


def test_dropping_rows_keeps_sigma_in_step():
    sigma, kept = np.linspace(1, 3, 12), np.arange(12) != 4
    model = bb.Model(DECAY, {"x": X, "y": changed(Y, 4, np.nan)}, sigma=sigma, missing="drop")
    expected = bb.Model(DECAY, DATA[kept], sigma=sigma[kept]).fit()
    assert model.fit().rss == pytest.approx(expected.rss)
    assert "11 (1 dropped as missing)" in repr(model)


def test_a_model_owns_its_data_and_pickles():
    data = {"x": X.copy(), "y": Y.copy()}
    model = bb.Model(DECAY, data)
    data["y"][:] = 0
    model.fit().estimate[:] = 0
    assert pickle.loads(pickle.dumps(model)).fit().rss == pytest.approx(decay(12).fit().rss)
    assert model.fit().estimate["a"] == pytest.approx(2, abs=0.1)
    with pytest.raises(AttributeError):
        model.start = {}


def test_printing_shows_formula_parameters_and_rows(puromycin):
    assert all(text in repr(puromycin) for text in ("rate ~ Vm[state]", "2 levels], K", "rows: 23"))
    assert "0.0579718" in repr(quietly(puromycin.fit))


@pytest.mark.parametrize("twin", ["Treated", "treated ", "treated.", "ｔreated"])
def test_a_label_typed_in_two_ways_is_flagged(twin):
    with pytest.warns(bb.BootstrapWarning, match="differ only in case"):
        bb.Model("y ~ a[g]*exp(-k*x)", DATA.assign(g=[twin] + ["treated"] * 11))
