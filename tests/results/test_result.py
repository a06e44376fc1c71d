"""The container: ArviZ's functions, files, awkward names and saved formats."""

import json
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesboot as bb
from tests.support import decay, decay_data, quietly, sample, settings_of

OLD = az.__version__.startswith("0.")
METHODS = ("calibrated", "percentile", "hdi", "basic", "pivot", "bca", "wald")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def reopened(result, folder):
    result.to_netcdf(str(folder / "result.nc"))
    return az.from_netcdf(str(folder / "result.nc"))


def test_layout(chwirut_result):
    assert type(chwirut_result) is (az.InferenceData if OLD else xr.DataTree)
    assert {
        group: set(chwirut_result[group].data_vars)
        for group in chwirut_result
        if group not in ("least_squares", "linearization")
    } == {
        "posterior": {"b1", "b2", "b3", "sigma"},
        "calibrated_posterior": {"b1", "b2", "b3", "sigma"},
        "sample_stats": {
            "status",
            "calibrated_status",
            "diverging",
            "n_iterations",
            "recycled_sigma",
        },
        "observed_data": {"y"},
        "constant_data": {"x"},
    }
    assert chwirut_result["least_squares"]["b1"].item() == pytest.approx(0.1902781837)
    for attrs in (chwirut_result.attrs, chwirut_result["posterior"].attrs):
        assert (attrs["bayesboot_format"], attrs["random_seed"], attrs["inference_library"]) == (
            2,
            "1",
            "bayesboot",
        )
    assert settings_of(chwirut_result)["draws"] == 1000


def test_size_is_not_draws_times_rows():
    result = sample(decay(3000))
    assert max(v.size for group in result for v in result[group].data_vars.values()) == 3000 * 2


def test_summary_and_hdi(chwirut_result):
    summary = az.summary(chwirut_result, round_to="none")
    assert summary["mean"]["b1"] == pytest.approx(0.19, abs=0.002) and summary["r_hat"].max() < 1.01
    expected = bb.interval(chwirut_result, 0.9, method="hdi").loc["b2", ["lower", "upper"]]
    assert np.array_equal(az.hdi(chwirut_result, 0.9)["b2"].values, expected)


@pytest.mark.parametrize(
    "plot", ["plot_trace", "plot_posterior" if OLD else "plot_dist", "plot_forest", "plot_pair"]
)
@pytest.mark.parametrize("by", [None, "state"])
def test_arviz_plots_draw(plot, by):
    import matplotlib.pyplot as plt

    model = bb.Model("rate ~ Vm*conc/(K + conc)", bb.load_example("puromycin"))
    getattr(az, plot)(sample(model, 50, by=by), var_names=["Vm", "K"])
    assert any(ax.lines or ax.collections for ax in plt.gcf().axes)


def test_a_saved_file_gives_the_same_numbers(puromycin, puromycin_result, tmp_path):
    result = puromycin.predict(bb.derive(puromycin_result, ratio="Vm[treated]/Vm[untreated]"))
    again = reopened(result, tmp_path)
    for method in METHODS:
        pd.testing.assert_frame_equal(
            bb.interval(again, method=method), bb.interval(result, method=method)
        )
    pd.testing.assert_frame_equal(
        bb.interval(again, var_names="rate"), bb.interval(result, var_names="rate")
    )
    xr.testing.assert_equal(bb.pivot(again, {"K": 1}), bb.pivot(result, {"K": 1}))
    first, second = (bb.derive(bb.calibrate(r), log_k="log(K)") for r in (again, result))
    xr.testing.assert_equal(first["posterior"]["log_k"], second["posterior"]["log_k"])
    second.to_netcdf(str(tmp_path / "second.nc"))
    first.to_netcdf(str(tmp_path / "first.nc"))


@pytest.mark.parametrize(
    ("response", "predictor", "group", "parameter"),
    [
        ("rate (mg/L)", "t/s", "a/b", "β"),
        ("draw", "obs", "chain", "sigma"),
        ("sigma", "bb_residual", "__import__('os')", "lambda"),
        ("$\\frac$", "\x1b[31m", "new_obs", "E"),
    ],
)
def test_awkward_names_survive(response, predictor, group, parameter, tmp_path):
    data = (
        decay_data()
        .assign(g=["$\\x{$", "_a/b\x1b"] * 20)
        .set_axis([predictor, response, group], axis=1)
    )
    model = bb.Model(f"`{response}` ~ a[`{group}`]*exp(-{parameter}*`{predictor}`)", data)
    result = quietly(model.predict, model.predict(sample(model, 50), data[:3]), log_likelihood=True)
    again = reopened(result, tmp_path)
    assert bb.interval(again).estimate[parameter] == pytest.approx(0.5, abs=0.03)
    assert len(az.summary(again)) == 4 and "\x1b" not in repr(model) + repr(model.fit())
    bb.plot_fit(model, again)[0].figure.canvas.draw()
    bb.plot_compare({"$a^$": again, "_b": result})[0].figure.canvas.draw()


def test_the_noise_makes_way_for_a_parameter_called_sigma():
    model = bb.Model("y ~ a*exp(-sigma*x)", decay_data())
    assert list(sample(model)["posterior"].data_vars) == ["a", "sigma", "y_sigma"]


@pytest.mark.parametrize("generation", ["arviz0", "arviz1"])
@pytest.mark.parametrize("method", [m for m in METHODS if m != "calibrated"])
def test_format_1_opens(generation, method):
    result = az.from_netcdf(str(FIXTURES / f"format1_{generation}.nc"))
    assert result["posterior"].attrs["bayesboot_format"] == 1
    expected = json.loads((FIXTURES / "format1_intervals.json").read_text())[method]
    found = bb.interval(result, method=method)
    assert {label: list(row) for label, row in found.iterrows()} == {
        label: pytest.approx(row, rel=1e-6) for label, row in expected.items()
    }


def test_other_things_are_refused(chwirut_result):
    with pytest.raises(TypeError, match="from_netcdf"):
        bb.interval("result.nc")
    with pytest.raises(ValueError, match="least_squares"):
        bb.interval(xr.DataTree.from_dict({"posterior": xr.Dataset({"a": 1})}))
    later = chwirut_result.copy()
    later["least_squares"].attrs["bayesboot_format"] = 3
    with pytest.raises(ValueError, match="Upgrade"):
        bb.interval(later)


@pytest.mark.parametrize("name", ["[S]", "% bound", "x ", "\u212b"])
def test_a_name_that_netcdf4_cannot_write_is_kept_and_saved(name, tmp_path, monkeypatch):
    monkeypatch.setattr("bayesboot._results.container.find_spec", lambda module: True)
    data = decay_data().rename(columns={"x": name})
    result = sample(bb.Model(f"y ~ a*exp(-k*`{name}`)", data), 5)
    assert OLD or type(result) is not xr.DataTree
    for kept in (result, result.copy(), result.sel(draw=[0, 1])):
        assert type(kept) is type(result)
    assert reopened(result, tmp_path)["constant_data"][name].values.tolist() == data[name].tolist()


@pytest.mark.parametrize("generation", ["arviz0", "arviz1"])
def test_format_2_opens_whole(generation):
    result = az.from_netcdf(str(FIXTURES / f"format2_{generation}.nc"))
    expected = pd.read_csv(FIXTURES / f"format2_{generation}.csv", index_col=0)
    pd.testing.assert_frame_equal(bb.interval(result), expected)
    twice = bb.interval(bb.derive(result, twice="2*K"), var_names="twice")
    np.testing.assert_allclose(twice.loc["twice"], 2 * expected.loc["K"])
