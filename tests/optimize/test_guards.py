"""Starts, bounds and false precision, on inputs of our own making."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import bayesboot as bb
from tests.optimize.curves import scipy_fit
from tests.support import decay, decay_data, draws_of, messages, quietly, said, sample, weights_of

X = np.linspace(0.5, 10, 40)
NOISE = np.random.default_rng(3).normal(0, 0.05, 40)


def fit(formula, y, x=X, **options):
    with messages() as found:
        return bb.Model(formula, {"x": x, "y": y}, **options).fit(), found


@pytest.mark.slow
@pytest.mark.parametrize(("sx", "sy"), [(1, 1), (1e-9, 1e9), (1e9, 1e-9)])
@pytest.mark.parametrize(
    ("formula", "function", "truth"),
    [
        ("y ~ a*sin(w*x + p) + c", lambda x, a, w, p, c: a * np.sin(w * x + p) + c, (2, 3.1, 1, 1)),
        (
            "y ~ a + (b - a)/(1 + (c/x)**d)",
            lambda x, a, b, c, d: a + (b - a) / (1 + (c / x) ** d),
            (1, 5, 3, 2.5),
        ),
        (
            "y ~ a*exp(-((x - m)/s)**2) + c",
            lambda x, a, m, s, c: a * np.exp(-(((x - m) / s) ** 2)) + c,
            (3, 7, 0.6, 1),
        ),
        (
            "y ~ a*exp(-b*exp(-c*x))",
            lambda x, a, b, c: a * np.exp(-b * np.exp(-c * x)),
            (5, 4, 0.6),
        ),
        ("y ~ x/(a + b*x)", lambda x, a, b: x / (a + b * x), (0.5, 0.2)),
    ],
    ids=["sine", "hill", "peak", "gompertz", "rational"],
)
def test_automatic_starts_in_any_units(formula, function, truth, sx, sy):
    y = function(X, *truth)
    found = fit(formula, sy * (y + NOISE), sx * X)[0]
    expected = scipy_fit(function, X, y + NOISE, dict(enumerate(truth)))
    assert found.rss / sy**2 <= expected.rss * (1 + 1e-8)
    assert found.rss / sy**2 == pytest.approx(expected.rss, rel=1e-8)


def test_a_sound_start_is_respected_and_a_partial_one_too():
    y = 4 * X + NOISE
    root = np.sqrt(np.polyfit(X, y, 1)[0])
    for start in ({"a": -1, "c": 0}, {"a": -1}):
        found, told = fit("y ~ a**2*x + c", y, start=start)
        assert found.estimate["a"] == pytest.approx(-root) and not told
    found, told = fit("y ~ a**2*x + c", y)
    assert found.estimate["a"] == pytest.approx(root) and not told


def test_a_local_optimum_is_kept_but_not_quietly():
    def peak(x, a, m, s):
        return a * np.exp(-(((x - m) / s) ** 2))

    y = 3 * np.exp(-((X - 7) ** 2)) + 2 * np.exp(-(((X - 2) / 0.9) ** 2)) + NOISE - 0.3
    y = np.concatenate([y, y, y])
    found, told = fit(
        "y ~ a*exp(-((x - m)/s)**2) + 0.2*x",
        y + 0.2 * np.tile(X, 3),
        np.tile(X, 3),
        start={"a": 2, "m": 2, "s": 1},
    )
    local, best = (scipy_fit(peak, np.tile(X, 3), y, {"a": 2, "m": m, "s": 1}) for m in (2, 7))
    assert found.estimate.to_numpy() == pytest.approx(local.estimate, rel=1e-6)
    assert len(told) == 1
    assert said(told, "local optimum", f"{local.rss:.6g}, which was kept", f"{best.rss:.6g}")
    assert said(told, f"m={best.estimate[1]:.5g}")


def test_a_start_that_leads_nowhere_is_replaced():
    y = 2 * np.sin(3.1 * X) + NOISE
    found, told = fit("y ~ a*sin(w*x)", y, start={"a": 1, "w": 1})
    expected = scipy_fit(lambda x, a, w: a * np.sin(w * x), X, y, {"a": 2, "w": 3.1}).estimate
    assert found.estimate.to_numpy() == pytest.approx(expected, rel=1e-6)
    assert said(told, "another start was found", f"w={expected[1]:.6g}")


def test_groups_with_peaks_apart_need_no_start():
    data = pd.concat(
        pd.DataFrame({"g": g, "x": X, "y": np.exp(-(((X - m) / 0.5) ** 2)) + NOISE})
        for g, m in (("p", 2), ("q", 5), ("r", 8.5))
    )
    estimate = quietly(bb.Model("y ~ a*exp(-((x - m[g])/s)**2)", data).fit).estimate
    assert estimate.filter(like="m[").to_numpy() == pytest.approx([2, 5, 8.5], abs=0.05)


@pytest.mark.parametrize(
    ("formula", "y", "names", "words"),
    [
        ("y ~ a*b*x + c", 2 * X, "ab", "confounded"),
        ("y ~ a*exp(b + c*x)", np.exp(0.2 * X), "ab", "confounded"),
        ("y ~ (a + b*x)/(c + d*x)", X / (1 + X) * 5, "abcd", "confounded"),
        ("y ~ V*x/(K + x)", X + 0.02 * X**2, "VK", "infinity"),
        ("y ~ c*x + a*(1 - exp(-k*x))", X + 2 + 0.4 * (X < 1), "k", "infinity"),
    ],
)
def test_undetermined_parameters_are_named(formula, y, names, words):
    bounds = {"K": (0, None)} if "K" in formula else {"k": (0, None)} if "k" in formula else None
    found, told = fit(formula, y + NOISE, bounds=bounds)
    assert set(found.std_error.index[np.isinf(found.std_error)]) == set(names)
    assert said(told, words, *(repr(name) for name in names))


def test_determined_parameters_keep_their_intervals_beside_confounded_ones():
    data = decay_data()
    tangled = quietly(bb.interval, sample(bb.Model("y ~ a*exp(b - k*x)", data)), var_names="k")
    assert tangled.to_numpy() == pytest.approx(
        bb.interval(sample(decay()), var_names="k").to_numpy(), rel=1e-4
    )


def test_a_fit_no_better_than_a_constant():
    assert said(
        fit("y ~ a*exp(-k*x)", 5 + NOISE, start={"a": 5, "k": 0.1})[1], "no better than a constant"
    )


def test_a_model_that_is_never_finite_names_the_row():
    with pytest.raises(bb.FitError, match=r"row 0 \(x=0\)"):
        bb.Model("y ~ a*log(x)*exp(k*x)", decay_data()).fit()


def test_leverage_one_is_named_and_gets_the_pooled_noise():
    data = {"x": np.r_[np.zeros(9), 1.0], "y": np.r_[NOISE[:9], 3.0]}
    with messages() as told:
        result = bb.sample(bb.Model("y ~ a + b*x", data), random_seed=1)
        found = bb.interval(result, var_names="b")
    assert said(told, "leverage of row 9") and said(told, "'b'", "leverage 1")
    wald = quietly(bb.interval, result, method="wald", var_names="b")
    assert (found.upper - found.lower).item() == pytest.approx(
        (wald.upper - wald.lower).item(), rel=0.1
    )


@pytest.mark.parametrize("engine", ["numpy", "numba"])
def test_bounded_refits_agree_with_scipy(engine):
    data, free = decay_data(20), decay(20).fit()
    low, high = [-np.inf, free.estimate["k"] - 0.003], [free.estimate["a"] + 0.005, np.inf]
    model = decay(20, start=None, bounds={"a": (None, high[0]), "k": (low[1], None)})
    with messages() as told:
        result = bb.sample(model, draws=15, random_seed=1, engine=engine)
    found = np.column_stack([draws_of(result, "a"), draws_of(result, "k")])
    for w, theta in zip(weights_of(20, draws=15), found, strict=True):
        expected = least_squares(
            lambda t, w=w: np.sqrt(w) * (t[0] * np.exp(-t[1] * data.x) - data.y),
            *(free.estimate, "3-point", (low, high), "dogbox", 1e-14, 1e-14, 1e-14),
        )
        assert np.abs((theta - expected.x) / free.std_error).max() < 1e-3
    assert said(
        told,
        f"{100 * (found[:, 1] == low[1]).mean():.3g}% on the lower bound of 'k'",
        "upper bound of 'a'",
    )
    assert not result["sample_stats"]["diverging"].any()


def test_an_estimate_on_a_bound():
    model = decay(start=None, bounds={"k": (0.6, None)})
    with messages() as told:
        table = bb.interval(bb.derive(bb.sample(model, random_seed=1), half="log(2)/k"))
    assert said(told, "estimate of 'k' is on a bound")
    data = decay_data()
    shape = np.exp(-0.6 * data.x)
    assert table.estimate["a"] == pytest.approx(shape @ data.y / (shape @ shape))
    assert table.estimate["k"] == table.lower["k"] == 0.6 < table.upper["k"]
    assert table.lower["half"] < table.upper["half"] == pytest.approx(np.log(2) / 0.6)


def test_refits_on_a_kink_reach_the_optimum():
    x = np.arange(12.0)
    y = np.maximum(x - 5, 0) + 4 * NOISE[:12]
    model = bb.Model(
        "y ~ c + b*maximum(x - m, 0)", {"x": x, "y": y}, start={"c": 0, "b": 1, "m": 5.2}
    )
    result = sample(model, 25)
    assert not result["sample_stats"]["diverging"].any()
    for w, m, sigma in zip(
        weights_of(12, draws=25), draws_of(result, "m"), draws_of(result, "sigma"), strict=True
    ):
        nearby = [
            np.polyfit(np.maximum(x - at, 0), y, 1, w=np.sqrt(w), full=True)[1][0]
            for at in (m - 1e-4, m, m + 1e-4)
        ]
        assert 9 * sigma**2 == pytest.approx(min(nearby), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_period_is_not_an_alias(seed):
    x = np.arange(0, 72, 2.0)
    y = 37 + 3 * np.cos(2 * np.pi * (x - 5) / 24) + np.random.default_rng(seed).normal(0, 0.1, 36)
    assert fit("y ~ M + A*cos(2*pi*(x - phi)/T)", y, x)[0].estimate["T"] == pytest.approx(
        24, rel=0.01
    )
    found = fit("y ~ a*sin(w*x + p) + c", y, x)[0].estimate
    assert found["w"] == pytest.approx(2 * np.pi / 24, rel=0.01) and abs(found["p"]) < 2 * np.pi


def test_uneven_rows_can_show_a_fast_wave():
    x = np.sort(np.random.default_rng(0).uniform(0, 10, 40))
    assert fit("y ~ a*sin(w*x)", 2 * np.sin(14 * x) + NOISE, x)[0].estimate["w"] == pytest.approx(
        14, rel=1e-3
    )


def test_an_uncentred_exponential_has_the_centred_one_s_draws():
    year = np.arange(1981.0, 2021)
    data = {"x": year, "y": 5 * np.exp(0.05 * (year - 1990)) * (1 + NOISE)}
    plain, centred = (sample(bb.Model(f"y ~ a*exp(b*{x})", data), 100) for x in ("x", "(x - 2000)"))
    assert not plain["sample_stats"]["diverging"].any()
    expected = draws_of(centred, "b")
    assert draws_of(plain, "b") == pytest.approx(expected, abs=2e-3 * expected.std())
    table = bb.interval(plain)
    assert table.lower["a"] > 0
    logarithm = bb.interval(bb.derive(centred, log_a="log(a) - 2000*b")).loc["log_a"].to_numpy()
    assert np.log(table.loc["a"].to_numpy()) == pytest.approx(
        logarithm, abs=0.1 * np.ptp(logarithm)
    )
