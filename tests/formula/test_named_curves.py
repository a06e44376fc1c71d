"""The named curves: R's optima without a start, one orientation, and sums."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import bayesboot as bb
from bayesboot._formula.faddeeva import elementary
from bayesboot._formula.named_curves import CURVES
from bayesboot._formula.parser import template
from tests.shared import field_case, field_cases
from tests.support import draws_of, messages, sample

# drc's curves, in its own names. `b` changes sign where drc counts a fall as positive.
DRC = {
    "LL.4": ("log_logistic({}, c, d, e, b)", -1),
    "LL.5": ("log_logistic5({}, c, d, e, b, f)", -1),
    "W1.4": ("weibull1({}, c, d, e, b)", -1),
    "W2.4": ("weibull2({}, c, d, e, b)", 1),
    "BC.4": ("brain_cousens({}, 0, d, e, b, f)", -1),
    "BC.5": ("brain_cousens({}, c, d, e, b, f)", -1),
}
DOSES, TIMES = np.r_[0, np.geomspace(0.03, 30, 15)], np.linspace(0, 12, 40)
#: For each curve, the predictor and the other arguments of an ordinary case.
EXAMPLES = {
    "log_logistic": (DOSES, (1, 8, 1.5, -1.3)),
    "log_logistic5": (DOSES, (1, 8, 1.5, 2, 0.5)),
    "weibull1": (DOSES, (1, 8, 1.5, -1.3)),
    "weibull2": (DOSES, (1, 8, 1.5, 1.3)),
    "brain_cousens": (DOSES, (1, 8, 1, -2.2, 8)),
    "emax": (DOSES, (2, -5, 1)),
    "michaelis_menten": (TIMES, (10, 2)),
    "exp_decay": (TIMES, (10, 0.4)),
    "exp_rise": (TIMES, (10, 0.4)),
    "biexponential": (TIMES, (6, 1.8, 4, 0.15)),
    "one_compartment_oral": (TIMES, (100, 1.5, 0.2, 9)),
    "logistic": (TIMES, (10, 5, 1)),
    "gompertz": (TIMES, (10, 4, 0.7)),
    "richards": (TIMES, (10, 6, 1.5, 2.5)),
    "baranyi": (TIMES, (3, 9, 2.5, 2)),
    "gaussian": (TIMES, (5, 7, 1)),
    "lorentzian": (TIMES, (-5, 4, 1)),
    "pseudo_voigt": (TIMES, (5, 7, 1, 0.4)),
    "voigt": (TIMES, (12, 6, 0.7, 0.5)),
    "SSasymp": (TIMES, (10, 2, -1)),
    "SSasympOff": (TIMES, (10, -1, 1)),
    "SSasympOrig": (TIMES, (10, -1)),
    "SSbiexp": (TIMES, (6, 0.6, 4, -2)),
    "SSfol": (TIMES, (4, -2, 0.5, -3)),
    "SSfpl": (TIMES, (9, 2, 5, 1)),
    "SSgompertz": (TIMES, (10, 8, 0.6)),
    "SSlogis": (TIMES, (10, 5, 1)),
    "SSmicmen": (TIMES, (10, 2)),
    "SSweibull": (TIMES, (10, 8, -3, 2)),
}


def quiet_fit(formula, data, **options):
    with messages() as told:
        fit = bb.Model(formula, data, **options).fit()
    assert not told
    return fit


def drc_model(case, data):
    dose = next(name for name in data if f"({name}/e)" in case["formula"])
    return case["formula"].split("~")[0] + "~ " + DRC[case["curve"]][0].format(dose)


@pytest.mark.parametrize(("topic", "name"), field_cases("dose_response", "self_starting"))
def test_r_s_optimum_in_r_s_orientation(topic, name):
    case, data = field_case(topic, name)
    expected = dict(case["estimate"])
    if topic == "dose_response":
        formula, expected["b"] = drc_model(case, data), expected["b"] * DRC[case["curve"]][1]
    else:
        formula = case["peer"]["call"].removeprefix("nls(").rpartition(",")[0]
    fit = quiet_fit(formula, data)
    assert fit.rss == pytest.approx(case["rss"], rel=1e-8)
    assert fit.estimate.to_dict() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", CURVES)
def test_each_curve_finds_its_own_start(name):
    (x, values), names = EXAMPLES[name], CURVES[name].names
    truth = dict(zip([k for k in names if k != "x"], values, strict=True))
    (y,) = template(CURVES[name].formula).evaluate({"x": x, **truth})
    data = {"x": x, "y": y + np.random.default_rng(0).normal(0, 0.002, x.size)}
    if "dose" in truth:
        data["dose"] = np.full(x.size, truth.pop("dose"))
    fit = quiet_fit(f"y ~ {name}({', '.join(names)})", data)
    assert fit.estimate.to_dict() == pytest.approx(truth, rel=0.03)


def test_two_peaks_and_a_baseline_come_in_order():
    x = np.linspace(0, 20, 200)
    y = 1 + 2 * np.exp(-(((x - 6) / 0.8) ** 2) / 2) + 5 * np.exp(-(((x - 9) / 1.2) ** 2) / 2)
    data = {"x": x, "y": y + np.random.default_rng(0).normal(0, 0.05, 200)}
    formula = "y ~ gaussian(x, h1, c1, w1) + gaussian(x, h2, c2, w2) + base"
    np.testing.assert_allclose(
        quiet_fit(formula, data).estimate, [2, 6, 0.8, 5, 9, 1.2, 1], rtol=0.04
    )


@pytest.mark.parametrize("start", [None, {"lo": 8, "hi": 1, "s": 1, "m": 0}])
def test_groups_of_opposite_direction_and_an_expression(start):
    x, up = np.tile(DOSES, 2), np.repeat([1, -1], DOSES.size)
    with np.errstate(divide="ignore"):
        y = 1 + 7 / (1 + (2 / x) ** (1.3 * up)) + np.random.default_rng(0).normal(0, 0.02, x.size)
    with messages():
        formula = "y ~ log_logistic(x, lo[g], hi[g], 10^m, s[g])"
        fit = bb.Model(formula, {"x": x, "y": y, "g": up}, start=start).fit()
    np.testing.assert_allclose(fit.estimate, [1, 1, 8, 8, np.log10(2), -1.3, 1.3], rtol=0.04)


@given(st.floats(-30, 30), st.floats(0.05, 3), st.floats(-0.05, 3))
def test_the_voigt_profile_in_elementary_operations(x, sigma, gamma):
    written = elementary(template("voigt_profile(x, sigma, gamma)"))
    found = written.evaluate(
        {"x": np.float64(x), "sigma": np.float64(sigma), "gamma": np.float64(gamma)}
    )
    exact = special.wofz((x + 1j * gamma) / (sigma * 2**0.5)).real / (sigma * (2 * np.pi) ** 0.5)
    assert found[0] == pytest.approx(exact, abs=1e-10)


def test_a_voigt_peak_compiles():
    y = 12 * special.voigt_profile(TIMES - 6, 0.7, 0.5) + np.random.default_rng(0).normal(
        0, 0.05, 40
    )
    model = bb.Model("y ~ voigt(x, a, m, s, g)", {"x": TIMES, "y": y})
    draws = [draws_of(sample(model, 20, engine=engine), "g") for engine in ("numpy", "numba")]
    np.testing.assert_allclose(*draws, rtol=1e-4)


@pytest.mark.parametrize(
    ("right", "words"),
    [
        (
            "log_logistic(x, a, b, c)",
            r"log_logistic\(x, bottom, top, ec50, slope\) takes 5 .* not 4",
        ),
        ("loglogistic(x, a, b, c, d)", "unknown function.*Did you mean 'log_logistic'"),
    ],
)
def test_mistakes(right, words):
    with pytest.raises(ValueError, match=words):
        bb.Model(f"y ~ {right}", {"x": DOSES, "y": DOSES})


def test_a_name_that_is_not_called_is_a_parameter():
    fit = quiet_fit("y ~ emax*x + logistic", {"x": TIMES, "y": 2 * TIMES + np.cos(9 * TIMES) / 9})
    assert list(fit.estimate.index) == ["emax", "logistic"]
