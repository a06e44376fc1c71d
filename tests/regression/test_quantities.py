"""Masks and units, of libraries that bayesboot does not depend on."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.optimize import curve_fit

import bayesboot as bb
from tests.support import sample

FORMULA = "y ~ a*exp(-k*x)"
X = np.linspace(0.1, 4, 20)
Y = 3 * np.exp(-0.7 * X) + np.random.default_rng(0).normal(0, 0.03, 20)
BAD = np.isin(np.arange(20), [3, 9])


@pytest.fixture(params=["astropy.units", "pint"])
def quantity(request):
    library = pytest.importorskip(request.param)
    return library.Quantity


def masked_tables():
    from astropy.nddata import NDDataArray
    from astropy.table import MaskedColumn, QTable, Table
    from pint import Quantity

    spoiled = Y + 0.8 * BAD
    columns = {"x": X, "y": MaskedColumn(spoiled, mask=BAD, unit="Jy")}
    yield from (QTable(columns), Table(columns), dict(QTable(columns)))
    yield {"x": X, "y": Quantity(np.ma.array(spoiled, mask=BAD), "V")}
    yield {"x": X, "y": NDDataArray(spoiled, mask=BAD)}
    yield {"x": X, "y": list(np.ma.array(spoiled, mask=BAD))}


def test_any_mask_marks_missing_rows():
    pytest.importorskip("astropy"), pytest.importorskip("pint")
    right = curve_fit(lambda x, a, k: a * np.exp(-k * x), X[~BAD], Y[~BAD])[0]
    for data in masked_tables():
        assert bb.Model(FORMULA, data, missing="drop").fit().estimate.values == pytest.approx(right)
        with pytest.raises(ValueError, match="rows 3 and 9"):
            bb.Model(FORMULA, data)


def test_new_data_is_converted_to_the_unit_of_the_fit_or_refused(quantity):
    model = bb.Model(FORMULA, {"x": quantity(X, "s"), "y": quantity(Y, "V")})
    idata, (a, k) = sample(model), model.fit().estimate
    for new in (quantity([500.0], "ms"), [quantity(500.0, "ms")], quantity([0.5], "s"), [0.5]):
        found = bb.interval(model.predict(idata, {"x": new}), var_names="y")
        assert found.estimate.item() == pytest.approx(a * np.exp(-k / 2))
    with pytest.raises(ValueError, match=r"Column 'x' is in the unit .* cannot be converted"):
        model.predict(idata, {"x": quantity([1.0], "kg")})


def test_a_fixed_value_in_a_foreign_unit_is_not_taken_on_trust(quantity):
    data = {"x": quantity(X, "s"), "y": quantity(Y, "V")}
    with pytest.warns(bb.BootstrapWarning, match="fixed holds values in the unit"):
        bb.Model(FORMULA, data, fixed={"a": quantity(3000.0, "mV")})
    found = bb.Model(FORMULA, data, fixed={"a": quantity(3.0, "V")}).fit().estimate.k
    assert found == pytest.approx(curve_fit(lambda x, k: 3 * np.exp(-k * x), X, Y)[0][0])


def test_a_label_of_another_unit_gets_a_warning():
    model = bb.Model(FORMULA, xr.Dataset({"y": ("x", Y)}, {"x": ("x", X, {"units": "s"})}))
    with pytest.warns(bb.BootstrapWarning, match="'ms', but the fit's is 's'"):
        model.predict(sample(model), xr.Dataset(coords={"x": ("x", [500.0], {"units": "ms"})}))


@pytest.mark.parametrize("first", [1, 2**60 + 1])
def test_whole_labels_with_gaps_stay_whole(first):
    labels = [None, first, *[first, first + 1] * 9]
    tables = [
        pl.DataFrame({"x": X, "y": Y, "g": labels}),
        pd.DataFrame({"x": X, "y": Y, "g": pd.array(labels, "Int64")}),
        {"x": X, "y": Y, "g": np.ma.array([0, *labels[1:]], mask=np.arange(20) == 0)},
    ]
    for data in tables:
        found = bb.Model("y ~ a[g]*exp(-k*x)", data, missing="drop").fit().estimate
        assert list(found.index) == [f"a[{first}]", f"a[{first + 1}]", "k"]
