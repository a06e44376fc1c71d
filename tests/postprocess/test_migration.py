"""Results without calibrated draws: those of format 1, and those of ``calibrate=False``."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest

import bayesboot as bb
from tests.support import (
    DECAY,
    LINE,
    decay_data,
    draws_of,
    line_data,
    messages,
    quietly,
    said,
    sample,
)

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(params=["arviz0", "arviz1"])
def saved(request):
    return az.from_netcdf(str(FIXTURES / f"format1_{request.param}.nc"))


def test_format_1_gets_the_draws_of_a_fresh_run(saved, puromycin):
    fresh = bb.derive(sample(puromycin, 100, chains=2), ratio="Vm[treated]/Vm[untreated]")
    rows = {"conc": [0.05, 0.5], "state": ["treated", "untreated"]}
    with messages() as told:
        for use in (lambda r: r, lambda r: bb.derive(r, inverse="1/K"), bb.calibrate):
            assert bb.interval(use(saved)).values == pytest.approx(
                bb.interval(use(fresh)).values, rel=1e-5
            )
        bands = [bb.interval(puromycin.predict(r, rows), var_names="rate") for r in (saved, fresh)]
    assert bands[0].values == pytest.approx(bands[1].values, rel=1e-5) and not told
    assert saved["posterior"].attrs["bayesboot_format"] == 1


def test_a_migrated_result_is_saved_as_format_2(saved, tmp_path):
    migrated = bb.calibrate(saved)
    migrated.to_netcdf(str(tmp_path / "new.nc"))
    opened = az.from_netcdf(str(tmp_path / "new.nc"))
    assert (
        opened.attrs["bayesboot_format"] == opened["least_squares"].attrs["bayesboot_format"] == 2
    )
    assert set(saved) < set(opened) and bb.interval(opened).equals(bb.interval(saved))
    assert np.array_equal(draws_of(opened, "ratio", "raw_posterior"), draws_of(saved, "ratio"))


def test_format_1_s_stretched_draws_are_replaced(puromycin):
    old = az.from_netcdf(str(FIXTURES / "format1_calibrated.nc"))
    expected = np.quantile(draws_of(old, "K"), [0.025, 0.975])
    found = bb.interval(old, method="percentile").loc["K", ["lower", "upper"]]
    assert found.to_numpy() == pytest.approx(expected)
    new = bb.calibrate(old)
    assert draws_of(new, "half") == pytest.approx(np.log(2) / draws_of(new, "K"), rel=1e-5)
    band = bb.interval(new, group="predictions")
    expected = bb.interval(
        puromycin.predict(new, {"conc": [0.1], "state": ["treated"]}), group="predictions"
    )
    # A saved curve is expanded to first order; a new one is evaluated at each draw.
    width = (expected.upper - expected.lower).item()
    assert band.values == pytest.approx(expected.values, abs=0.1 * width)


@pytest.mark.parametrize(
    "options",
    [{}, {"by": "well"}, {"cluster": "run"}, {"strata": "well"}, {"by": "well", "cluster": "run"}],
)
def test_a_formula_is_rebuilt_with_its_sigma_bounds_and_levels(options):
    data = pd.concat([decay_data(12, seed).assign(well=name) for seed, name in enumerate("qp")])
    data = data.assign(run=np.arange(24) // 2, g=pd.Categorical(["z", "b"] * 12, ["z", "b"]))
    model = bb.Model(
        "y ~ a[g]*exp(-k*x) + c",
        data,
        sigma=1 + data.x.values,
        bounds={"k": (0.49, 1)},
        fixed={"c": 0},
    )
    expected, found = (
        quietly(bb.interval, sample(model, calibrate=c, **options)) for c in (None, False)
    )
    assert found.values == pytest.approx(expected.values, rel=1e-3)


def test_a_function_gets_the_same_noise_through_its_jacobian():
    model = bb.Model(lambda x, a, b: a + b * x, line_data())
    found = bb.interval(sample(model, calibrate=False))
    assert found.values == pytest.approx(
        bb.interval(sample(bb.Model(LINE, line_data()))).values, rel=0.02
    )


def test_first_order_draws_that_cross_zero_are_named():
    data = {"t": [1, 2, 3, 4, 5, 7], "y": [8, 10, 19.5, 16, 15.5, 20]}
    result = sample(bb.Model(lambda t, A, k: A * (1 - np.exp(-k * t)), data), calibrate=False)
    with messages() as told:
        bb.interval(result)
    assert said(told, "'k'", "Sample again")


def test_a_statistic_is_widened_to_student_s_interval():
    y = np.random.default_rng(0).normal(size=12)
    mean = bb.Statistic(lambda y, w: np.average(y, weights=w), y)
    found = bb.interval(sample(mean, 2000, calibrate=False)).iloc[0]
    assert found.upper - found.lower == pytest.approx(
        2 * 2.201 * y.std(ddof=1) / np.sqrt(12), rel=0.05
    )


def test_selected_levels_and_draws_still_get_intervals():
    data = pd.concat([decay_data(12, seed).assign(well=name) for seed, name in enumerate("pq")])
    result = sample(bb.Model(DECAY, data), by="well", calibrate=False)
    assert bb.interval(result.sel(well=["q"])).equals(
        bb.interval(result).filter(like="[q]", axis=0)
    )
    assert bb.interval(result.sel(draw=slice(0, 99))).notna().all(axis=None)
