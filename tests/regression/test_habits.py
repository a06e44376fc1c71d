"""Models as people write them for `curve_fit` and `nls`, each against SciPy's answer."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import curve_fit, least_squares

import bayesboot as bb
from tests.support import DECAY, draws_of, messages, quietly, said, sample

rng = np.random.default_rng
X = np.linspace(0, 5, 20)
Y = 3 * np.exp(-0.7 * X) + 0.03 * rng(0).normal(size=20)


def decay(x, a, k):
    return a * np.exp(-k * x)


def unpack_group(result, name):
    group = result[name]
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def fit(*args, **options):
    with messages() as told:
        found = bb.Model(*args, **options).fit()
    return found.estimate, told


@pytest.mark.parametrize(
    ("spec", "x", "start"),
    [
        (lambda x, *p: decay(x, *p), X, [1, 1]),
        (lambda x, p: decay(x, p[0], p[1]), X, [1, 1]),
        (decay, X, (1, 1)),
        (np.vectorize(decay), X, None),
        (functools.wraps(decay)(lambda *a: decay(*a)), X, None),
        (lambda x, a, k: decay(x[0] + x[1], a, k), np.array([X / 4, 3 * X / 4]), None),
        (lambda x, a, k: decay(x.sum(1), a, k), np.c_[X / 4, 3 * X / 4], None),
        ("y = a*np.exp(-I(k*x))", X, [1, 1]),
    ],
)
def test_signatures(spec, x, start):
    model = bb.Model(spec, {"x": x, "y": Y}, start=start)
    np.testing.assert_allclose(model.fit().estimate, curve_fit(decay, X, Y)[0], rtol=1e-5)
    predicted = model.predict(sample(model, 20), {"x": x})
    curve = bb.interval(predicted, 0.5, group="predictions").estimate
    np.testing.assert_allclose(curve, decay(X, *model.fit().estimate), rtol=1e-6)


def convolved():
    t = np.arange(80) / 8
    irf = np.exp(-(((t - 1.5) / 0.3) ** 2))

    def curve(t, irf, a, tau):
        return np.convolve(irf, a * np.exp(-t / tau))[: len(t)]

    y = curve(t, irf, 200, 1.8) + rng(0).normal(size=80)
    return curve, pd.DataFrame({"t": t, "irf": irf, "y": np.where(np.arange(80) == 14, np.nan, y)})


def test_a_convolution_sees_the_rows_that_lack_a_response():
    curve, data = convolved()
    options = {"start": {"a": 100, "tau": 1}, "missing": "drop"}
    estimate, told = fit(curve, data, **options)
    np.testing.assert_allclose(estimate, [200, 1.8], rtol=0.005)
    assert not told
    model = bb.Model(curve, pd.concat([data.assign(g="a"), data.assign(g="b")]), **options)
    result = model.predict(sample(model, 5, by="g"))
    np.testing.assert_allclose(result["least_squares"]["tau"], estimate["tau"], rtol=1e-5)
    _, told = fit(curve, data.assign(irf=data.irf.mask(data.index == 12)), **options)
    assert said(told, "depends on the other rows", "row 12")


def test_columns_in_two_roles_are_named():
    def peak(x, a=1, mu=0, sigma=1):
        return a * np.exp(-((x - mu) ** 2) / (2 * sigma**2))

    _, told = fit(peak, {"x": X, "y": Y, "sigma": X * 0 + 0.3}, sigma="sigma")
    assert said(told, "'sigma'", "column", "sigma=")
    _, told = fit(lambda x, y, a, b: a * x + b * y**2, {"x": X, "y": Y, "z": X + Y})
    assert said(told, "response 'y'", "response=")
    assert said(fit("y ~ 3 - V*x + K*log(3/y)", {"x": X, "y": Y})[1], "response 'y'", "both sides")


def test_both_parts_of_a_complex_row_share_a_weight():
    def impedance(w, r, a, tau):
        return r + a / (1 + 1j * w * tau)

    w = np.geomspace(0.2, 20, 12)
    z = impedance(w, 1, 2, 0.5) + rng(0).normal(0, 0.02, (12, 2)) @ [1, 1j]
    weights = rng(1).exponential(size=(1, 3, 12))
    model = bb.Model(impedance, {"w": w, "y": z}, start=[1, 1, 1])
    result = sample(model, weights=weights)
    for tau, root in zip(draws_of(result, "tau"), np.sqrt(weights[0]), strict=True):
        exact = least_squares(lambda p, s=root: (s * (impedance(w, *p) - z)).view(float), [1, 1, 1])
        assert tau == pytest.approx(exact.x[2], rel=1e-4)
    assert np.isfinite(bb.interval(model.predict(sample(model)), var_names="y")).all(axis=None)
    with pytest.raises(ValueError, match="complex"):
        bb.Model(impedance, {"w": w, "y": z.real}, start=[1, 1, 1])


def test_each_data_set_has_its_own_curve():
    kind = np.repeat(["fall", "rise"], 10)

    def both(x, kind, a, b, k):
        return np.where(kind == "fall", decay(x, a, k), b - decay(x, b, k))

    data = {"x": X, "kind": kind, "y": both(X, kind, 10, 5, 0.4) + 0.1 * rng(0).normal(size=20)}
    k = curve_fit(lambda x, *p: both(x, kind, *p), X, data["y"], [9, 4, 0.3])[0][2]
    for spec in (both, "y ~ where(kind == 'fall', a*exp(-k*x), b*(1 - exp(-k*x)))"):
        model = bb.Model(spec, data)
        assert model.fit().estimate["k"] == pytest.approx(k, rel=1e-5)
        new = model.predict(sample(model), {"x": [0.0, 0.0], "kind": ["fall", "rise"]})
        np.testing.assert_allclose(bb.interval(new, var_names="y").estimate, [10, 0], atol=0.2)
        assert len(bb.plot_fit(model, sample(model))[0].get_legend().get_texts()) == 4


def test_one_level_is_held_or_bounded():
    x, g = np.tile(np.linspace(0, 5, 12), 3), np.repeat(["ctl", "lo", "hi"], 12)
    y = decay(x, 2, np.repeat([0.5, 0.8, 1.4], 12)) + 0.02 * rng(0).normal(size=36)
    formula, data = "y ~ a*exp(-(k + q[g])*x)", {"x": x, "y": y, "g": g}
    exact = curve_fit(
        lambda x, a, k, h, o: decay(x, a, k + h * (g == "hi") + o * (g == "lo")), x, y
    )
    for fixed in ({"q": {"ctl": 0}}, {"q[ctl]": 0}):
        model = bb.Model(formula, data, fixed=fixed)
        table = bb.interval(model.predict(sample(model)))
        assert list(table.index) == ["a", "k", "q[hi]", "q[lo]", "sigma"]
        np.testing.assert_allclose(table.estimate[:4], exact[0], rtol=1e-5)
    bounded = bb.Model("y ~ a*exp(-k[g]*x)", data, bounds={"k": {"hi": (0, 1.2)}})
    assert draws_of(sample(bounded), "k").max(0)[1] == 1.2


def test_a_grid_of_curves():
    t, k = np.linspace(0, 5, 15), np.linspace(0.3, 1.2, 6).reshape(2, 3, 1)
    y = decay(t, 3, k) + 0.03 * rng(0).normal(size=(2, 3, 15))
    grid = xr.Dataset({"y": (("row", "col", "x"), y)}, {"row": [1, 2], "col": [1, 2, 3], "x": t})
    exact = grid.y.curvefit("x", decay).curvefit_coefficients.sel(param="k").values
    model = bb.Model(DECAY, grid, sigma=xr.ones_like(grid.y))
    result = sample(model, 20, by=["row", "col"])
    np.testing.assert_allclose(result["least_squares"]["k"], exact.ravel(), rtol=1e-5)
    assert len(unpack_group(result, "least_squares").to_dataframe()) == 6
    new = model.predict(result, {"x": [1.0], "row": [2], "col": [1]})
    assert draws_of(new, "y", "predictions").mean() == pytest.approx(decay(1, 3, exact[1, 0]), 0.02)
    started = bb.Model(DECAY, grid.sel(row=1), start={"k": {1: 0.3, 2: 0.5, 3: 0.7}})
    np.testing.assert_allclose(sample(started, 20, by="col")["least_squares"]["k"], exact[0], 1e-5)
    with pytest.raises(ValueError, match="by="):
        started.fit()


def test_printing_shows_an_estimate_with_a_large_offset():
    t = np.arange(0, 600.0, 10)
    y = 3 * np.exp(-(((t - 310) / 40) ** 2)) + 0.05 * rng(0).normal(size=60)
    model = bb.Model(
        "y ~ a*exp(-((x - m)/s)^2)", {"x": t + 1.7e9, "y": y}, start=[3, 1.7e9 + 300, 50]
    )
    assert "1700000310.29" in repr(quietly(model.fit))
