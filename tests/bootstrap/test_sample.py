import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit, least_squares

import bayesboot as bb
from tests.support import (
    CHWIRUT,
    DECAY,
    LINE,
    decay,
    decay_data,
    draws_of,
    line_data,
    messages,
    said,
    sample,
    settings_of,
    weights_of,
)


@pytest.mark.parametrize(
    ("weights", "b1_mean", "b1_sd", "sigma"),
    [
        ("multinomial", 0.1907, 0.0223, 3.4002),
        ("dirichlet", 0.1906, 0.0216, 3.3975),
        ("exponential", 0.1903, 0.0214, 3.3974),
    ],
)
def test_table_7(chwirut, weights, b1_mean, b1_sd, sigma):
    result = bb.sample(chwirut, draws=2500, weights=weights, random_seed=1)
    b1, b2, b3 = (draws_of(result, name) for name in ("b1", "b2", "b3"))
    assert b1.mean() == pytest.approx(b1_mean, abs=1e-3) and b1.std() == pytest.approx(
        b1_sd, rel=0.04
    )
    # Within the print's rounding, and the Monte Carlo errors of both runs.
    assert [b2.mean(), b3.mean()] == pytest.approx([0.0061, 0.0105], abs=8e-5)
    assert [b2.std(), b3.std()] == pytest.approx([0.0005, 0.0009], abs=6e-5)
    recycled = draws_of(result, "recycled_sigma", "sample_stats")
    assert recycled.mean() == pytest.approx(sigma, abs=0.003)
    assert 0.035 < recycled.std() < 0.041  # as SciPy and R give; the paper prints 0.05


@pytest.mark.parametrize("engine", ["numpy", "numba"])
@pytest.mark.parametrize("repeats", [1, 8], ids=["distinct", "pooled"])
def test_draws_and_sigmas_are_those_of_curve_fit(engine, repeats):
    rng = np.random.default_rng(0)
    x = np.repeat(np.linspace(0, 4, 48 // repeats), repeats)
    sd = 0.05 + 0.02 * rng.random(48)
    y = rng.normal(2 * np.exp(-0.5 * x), sd)
    model = bb.Model(DECAY, {"x": x, "y": y}, sigma=sd)
    result, errors = sample(model, 5, weights="exponential", engine=engine), model.fit().std_error
    for b, w in enumerate(weights_of(48, draws=5, weights="exponential")):
        expected = curve_fit(
            lambda x, a, k: a * np.exp(-k * x), x, y, (2, 0.5), sd / np.sqrt(w), ftol=1e-14
        )[0]
        a, k = (draws_of(result, name)[b] for name in "ak")
        assert np.abs(([a, k] - expected) / errors).max() < 1e-3
        squares = ((y - a * np.exp(-k * x)) / sd) ** 2
        assert draws_of(result, "sigma")[b] ** 2 == pytest.approx(
            np.average(squares, weights=w) * 48 / 46, rel=1e-6
        )
        assert draws_of(result, "recycled_sigma", "sample_stats")[b] ** 2 == pytest.approx(
            squares.sum() / 46
        )


def test_every_converged_draw_is_within_the_tolerance():
    data = bb.load_example("theoph").query("Subject == 1")
    start = {"A": 11, "ke": 0.05, "ka": 1.7}
    model = bb.Model("conc ~ A*(exp(-ke*Time) - exp(-ka*Time))", data, start=start)
    result, errors, t = sample(model, 100), model.fit().std_error.to_numpy(), data.Time.to_numpy()
    found = np.column_stack([draws_of(result, name) for name in start])
    for w, theta in zip(np.sqrt(weights_of(11, draws=100)), found, strict=True):
        exact = least_squares(
            lambda p, w=w: (
                w * (p[0] * (np.exp(-p[1] * t) - np.exp(-p[2] * t)) - data.conc.to_numpy())
            ),
            *(theta, "cs"),
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
        )
        assert np.abs((theta - exact.x) / errors).max() < 1e-3


@settings(max_examples=20)
@given(st.integers(4, 30), st.integers(0, 2**32), st.sampled_from(["dirichlet", "exponential"]))
def test_a_line_s_draws_have_a_closed_form(n, seed, weights):
    data = line_data(n, seed)
    result = sample(bb.Model(LINE, data), 3, seed, weights=weights)
    expected = [
        np.polyfit(data.x, data.y, 1, w=np.sqrt(w))[0]
        for w in weights_of(n, draws=3, random_seed=seed, weights=weights)
    ]
    assert draws_of(result, "b") == pytest.approx(expected, rel=1e-7, abs=1e-7)


def test_one_seed_one_answer(chwirut):
    errors = chwirut.fit().std_error
    runs = {
        (engine, cores): draws_of(sample(chwirut, 3000, engine=engine, cores=cores), "b2")
        for engine in ("numpy", "numba")
        for cores in (1, 3)
    }
    assert np.array_equal(runs["numpy", 1], runs["numpy", 3])
    assert np.array_equal(runs["numba", 1], runs["numba", 3])
    assert runs["numba", 1] == pytest.approx(runs["numpy", 1], abs=1e-3 * errors["b2"])
    assert not np.allclose(draws_of(sample(chwirut, 3000, 2), "b2"), runs["numpy", 1])


@pytest.mark.parametrize("seed", [None, np.random.default_rng(5)])
def test_the_recorded_seed_repeats_the_run(seed):
    first = sample(decay(), 5, seed)
    again = sample(decay(), 5, int(first.attrs["random_seed"]))
    assert np.array_equal(draws_of(first, "k"), draws_of(again, "k"))


@pytest.mark.parametrize(("sx", "sy"), [(1e9, 1), (1e-9, 1), (1, 1e9), (1, 1e-9)])
@pytest.mark.parametrize("engine", ["numpy", "numba"])
def test_units_change_nothing(chwirut, chwirut_result, sx, sy, engine):
    data = bb.load_example("chwirut1") * [sy, sx]
    units = {"b1": 1 / sx, "b2": 1 / sy, "b3": 1 / (sx * sy)}
    start = {"b1": 0.1 * units["b1"], "b2": 0.01 * units["b2"], "b3": 0.02 * units["b3"]}
    result = bb.sample(bb.Model(CHWIRUT, data, start=start), random_seed=1, engine=engine)
    for name, unit in units.items():
        gap = draws_of(result, name) / unit - draws_of(chwirut_result, name)
        assert np.abs(gap).max() < 1e-3 * chwirut.fit().std_error[name]
    rescaled = bb.interval(result).div([*units.values(), sy], axis=0)
    assert rescaled.to_numpy() == pytest.approx(bb.interval(chwirut_result).to_numpy(), rel=1e-4)


def test_a_draw_that_runs_away_stays():
    x = np.array([1.5, 3, 4, 5, 6, 7, 8, 8.5, 9, 10])
    y = np.array([7.0, 9.3, 8.2, 9.1, 8.3, 8.9, 8.2, 9.0, 8.4, 8.6])
    model = bb.Model("y ~ a*x/(exp(b) + x)", {"x": x, "y": y}, start={"a": 10, "b": 0})
    with messages() as told:
        result = bb.sample(model, random_seed=1)
        table = bb.interval(result, method="percentile")
    failed, b = draws_of(result, "diverging", "sample_stats"), draws_of(result, "b")
    # The optimum is at minus infinity just where the weighted slope of y on 1/x is not negative.
    slopes = np.array(
        [np.polyfit(1 / x, y, 1, w=np.sqrt(w))[0] for w in weights_of(10, draws=1000)]
    )
    assert np.array_equal(failed, slopes > 0) and failed.any()
    assert np.isfinite(b).all() and b[failed].max() < np.quantile(b[~failed], 0.01)
    assert said(told, f"{failed.sum()} of 4000 draws", "ran away", "bounds")
    assert said(told, "of the raw draws ran away") and np.isfinite(table).all(axis=None)


def test_draws_without_a_unique_optimum_are_marked():
    weights = np.array([[[1, 1, 1, 1], [4, 0, 0, 0], [2, 0, 0, 2]]])
    result = sample(bb.Model(LINE, line_data(4)), weights=weights)
    assert draws_of(result, "status", "sample_stats").tolist() == [0, 1, 0]


def test_few_rows_warn_once_and_many_do_not():
    with messages() as told:
        bb.sample(decay(10), draws=50)
    assert len(told) == 1 and said(told, "too narrow", "calibrate")
    with messages() as told:
        bb.sample(decay(400), draws=50)
    assert not told


def test_auto_compiles_only_a_large_job():
    assert settings_of(sample(decay()))["engine"] == "numpy"
    assert settings_of(sample(decay(20_000), 2000))["engine"] == "numba"


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"draws": 0}, ValueError, "draws"),
        ({"chains": 2.5}, TypeError, "chains"),
        ({"cores": 0}, ValueError, "cores"),
        ({"engine": "jax"}, ValueError, "engine"),
        ({"random_seed": -1}, ValueError, "random_seed"),
        ({"executor": 2}, TypeError, "executor"),
        ({"cluster": "plate"}, ValueError, "cluster 'plate' is not a column"),
        ({"draws": 10**12}, MemoryError, r"[\d,]+\.\d GB"),
        ({"model": decay_data()}, TypeError, "DataFrame"),
        ({"model": None}, TypeError, "No model"),
    ],
)
def test_bad_arguments(options, error, cause):
    with pytest.raises(error, match=cause):
        bb.sample(**{"model": decay(), **options})


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, bayesboot; print({'pymc', 'arviz', 'numba', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
