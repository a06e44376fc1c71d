"""Coverage is checked to within three Monte Carlo errors of its target."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayesboot as bb
from bayesboot.study._paper import setting
from tests.benchmarks.coverage import UNEQUAL
from tests.support import LINE, decay, line_data, messages, said

RUN = {"random_seed": 1, "progressbar": False, "engine": "numpy"}


def test_wald_is_exact_for_a_line():
    data = line_data(8)
    found = bb.study.coverage(
        bb.Model(LINE, data), noise=2.0, methods="wald", datasets=3000, draws=2, **RUN
    ).squeeze()
    assert found["coverage"].values == pytest.approx(0.95, abs=0.012)
    assert found["coverage_error"].values == pytest.approx(np.sqrt(0.95 * 0.05 / 3000), rel=0.15)
    length = (
        2
        * stats.t.ppf(0.975, 6)
        * 2
        / np.sqrt(8 * data.x.var(ddof=0))
        * stats.chi(6).mean()
        / np.sqrt(6)
    )
    slope = found.sel(parameter="b")
    assert slope["mean_length"].item() == pytest.approx(
        length, abs=3 * slope["mean_length_error"].item()
    )


@pytest.mark.parametrize("name", ["I", "II"])
def test_ten_points(name):
    found = bb.study.coverage(
        **setting(name), n=10, weights=["dirichlet", "multinomial"], datasets=1500, draws=200, **RUN
    )
    calibrated, wald = (found.sel(interval=method) for method in ("calibrated", "wald"))
    margin = 3 * calibrated["coverage_error"]
    assert (
        (calibrated["coverage"] > 0.935 - margin) & (calibrated["coverage"] < 0.975 + margin)
    ).all()
    assert (calibrated["median_length"] < 1.4 * wald["median_length"]).all()
    assert (found["coverage"].sel(interval="percentile", weights="dirichlet") < 0.89).all()


@pytest.mark.parametrize("name", ["I", "II"])
def test_unequal_noise(name):
    options = {**setting(name), "noise": UNEQUAL[name]}
    found = bb.study.coverage(**options, n=10, datasets=1500, draws=200, **RUN).squeeze()
    assert found["coverage"].sel(interval="calibrated").min() > 0.9
    assert found["coverage"].sel(interval="wald").min() < 0.85


def test_eight_clusters():
    x, subject = np.tile(np.linspace(0, 8, 6), 8), np.repeat(np.arange(8), 6)

    def noise(rng, data, mean):
        return mean * rng.normal(0, 0.15, 8)[data["subject"]] + rng.normal(0, 0.1, 48)

    model = bb.Model("y ~ a*exp(-k*x)", {"x": x, "y": 0 * x, "subject": subject})
    options = {"truth": {"a": 5, "k": 0.3}, "noise": noise, "cluster": "subject"}
    found = bb.study.coverage(model, **options, datasets=1000, draws=100, **RUN)["coverage"]
    assert found.sel(interval="calibrated").min() >= 0.92 and found.sel(interval="wald").min() < 0.8


def test_one_call_for_a_fitted_model(puromycin):
    first, second = (
        bb.study.coverage(puromycin, noise="residuals", datasets=60, draws=400, cores=c, **RUN)
        for c in (1, 2)
    )
    xr.testing.assert_identical(first, second)
    assert first["truth"].to_series().to_dict() == puromycin.fit().estimate.to_dict()
    assert first["n"].item() == 23 and first["datasets"].item() == 60


def test_failures_are_counted():
    options = {**setting("II"), "noise": 3.0}
    with messages() as told:
        found = bb.study.coverage(**options, n=6, datasets=100, draws=20, **RUN)
    assert (
        found["failed_fits"].item() + found["datasets"].item() == 100
        and found["failed_draws"].item() > 0
    )
    assert said(told, f"{found['failed_fits'].item()} of 100")


def test_the_pivot_of_a_line_is_student_s():
    model = bb.Model(LINE, line_data(8))
    found = bb.study.pivot_distribution(
        model, [1, 1], n=[8, 400], datasets=2000, replicates=2, **RUN
    )
    assert stats.kstest(found["simulated"].sel(n=8), stats.t(6).cdf).pvalue > 0.001
    cell = found.isel(n=1, replicate=1, weights=0)
    assert cell["kolmogorov"].item() == pytest.approx(
        stats.ks_2samp(cell["simulated"], cell["recycled"]).statistic
    )
    assert cell["kolmogorov"] < 0.08


@pytest.mark.slow
def test_the_paper_s_tables():
    tables = bb.study.paper_tables(
        datasets=150, draws=100, replicates=3, random_seed=1, progressbar=False
    )
    assert list(tables) == [1, 2, 3, 4, 5, 6, 7]
    assert tables[1].loc[(10, "simulated"), "sd_printed"] == 1.1441
    assert tables[6].loc[(150, "exponential"), "coverage_printed"] == 0.932
    for number in (3, 4, 5):
        table = tables[number].drop(10)
        assert table.coverage.mean() == pytest.approx(table.coverage_printed.mean(), abs=0.05)
        assert (table.median_length / table.length_printed).mean() == pytest.approx(1, abs=0.1)
    assert tables[7]["mean"].to_numpy() == pytest.approx(
        tables[7]["mean_printed"].to_numpy(), rel=0.015
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n": 2}, "n must be at least 3"),
        ({"truth": {"z": 1}}, "unknown parameter 'z'"),
        ({"noise": -1}, "positive"),
        ({"noise": lambda rng, data, mean: 0.0}, "40 finite numbers"),
        ({"design": lambda rng, n: {"t": np.ones(n)}}, "'x' is not a column"),
        ({"methods": ["t"]}, "Unknown method"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        bb.study.coverage(decay(), datasets=2, **options)
