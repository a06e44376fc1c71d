"""Effective doses, unknowns and populations, against R and closed forms."""

import arviz as az
import numpy as np
import pytest
from scipy import stats

import bayesboot as bb
from tests.formula.test_named_curves import drc_model
from tests.shared import field_case, field_cases
from tests.support import draws_of, messages, quietly, said, sample

X = np.repeat(np.r_[0, np.geomspace(0.05, 50, 7)], 3)
Y = 1 + 7 * X**1.2 / (2**1.2 + X**1.2) + np.random.default_rng(0).normal(0, 0.2, X.size)
HILL = "y ~ log_logistic(x, bottom, top, ec50, slope)"


@pytest.fixture(scope="module")
def hill():
    model = bb.Model(HILL, {"x": X, "y": Y})
    return model, sample(model, calibrate=True)


@pytest.mark.parametrize(("topic", "name"), field_cases("dose_response"))
def test_effective_doses_are_drc_s(topic, name):
    case, data = field_case(topic, name)
    model = bb.Model(drc_model(case, data), data)
    result = quietly(model.effective_dose, sample(model, 50), [10, 50, 90])
    wald, t = quietly(bb.interval, result, 0.5, var_names="ED", method="wald"), case["dof"]
    np.testing.assert_allclose(
        wald.estimate, [ed["estimate"] for ed in case["ed"].values()], rtol=1e-4
    )
    errors = (wald.upper - wald.estimate) / stats.t.ppf(0.75, t)
    np.testing.assert_allclose(errors, [ed["std_error"] for ed in case["ed"].values()], rtol=2e-3)
    assert (draws_of(result, "ED", "calibrated_posterior") >= 0).all()


def test_each_draw_s_dose_has_the_closed_form(hill, tmp_path):
    model, result = hill
    doses = model.effective_dose(model.effective_dose(result, [1, 2]), 90)
    exact = draws_of(result, "ec50") * 9 ** (1 / draws_of(result, "slope"))
    np.testing.assert_allclose(draws_of(doses, "ED"), exact, rtol=1e-9)
    doses.to_netcdf(str(tmp_path / "doses.nc"))
    assert bb.interval(az.from_netcdf(str(tmp_path / "doses.nc"))).equals(bb.interval(doses))


def test_a_log_dose_a_function_and_levels(hill):
    ec50 = hill[0].fit().estimate["ec50"]
    data = {"x": np.log(X.clip(min=1e-9)), "y": Y}
    logs = bb.Model("y ~ SSfpl(x, A, B, m, s)", data)
    found = logs.effective_dose(sample(logs, 5))["least_squares"]["ED"]
    assert found == pytest.approx(np.log(ec50), rel=1e-5)

    def opaque(x, a, b, c, d):
        return np.array([a + (b - a) * v**d / (c**d + v**d) for v in x])

    called = bb.Model(opaque, {"x": X, "y": Y}, start=[1, 8, 2, 1])
    assert called.effective_dose(sample(called, 2))["least_squares"]["ED"] == pytest.approx(
        ec50, 1e-4
    )
    both = bb.Model(HILL, {"x": np.r_[X, 3 * X], "y": np.r_[Y, Y], "g": ["a"] * 24 + ["b"] * 24})
    doses = both.effective_dose(sample(both, 20, by="g"), [50])
    np.testing.assert_allclose(doses["least_squares"]["ED"], [[ec50], [3 * ec50]], rtol=1e-5)


@pytest.mark.parametrize(("topic", "name"), field_cases("dose_response_groups"))
def test_a_relative_potency(topic, name):
    case, data = field_case(topic, name)
    model = bb.Model("DryMatter ~ log_logistic(Dose, c, d, e[Herbicide], b[Herbicide])", data)
    result = bb.derive(
        model.effective_dose(sample(model), 50), ratio="ED[Bentazone]/ED[Glyphosate]"
    )
    expected = case["ed50_ratio_bentazone_over_glyphosate"]
    found = bb.interval(result, method="wald").loc["ratio"]
    assert found.estimate == pytest.approx(expected["estimate"], rel=1e-5)
    assert found.upper - found.estimate == pytest.approx(2 * expected["std_error"], rel=2e-3)


@pytest.mark.parametrize(("topic", "name"), field_cases("inverse_prediction"))
def test_unknowns_are_investr_s(topic, name):
    case, data = field_case(topic, name)
    model = bb.Model(case["formula"], data, start=case["estimate"])
    for key, kind in (("new_observation", "response"), ("mean_response", "mean")):
        if key in case:
            expected = case[key]["pooled_recomputation"]
            result = model.invert(sample(model), case["y0"], kind=kind, random_seed=1)
            found, wald = (
                bb.interval(result, method=m).loc["conc"] for m in ("calibrated", "wald")
            )
            assert found.estimate == pytest.approx(expected["estimate"], rel=1e-5)
            # investr pools the noise of all rows, and the bootstrap goes by those nearby.
            assert found.lower < expected["inversion"][0] + 0.1 * np.ptp(expected["inversion"])
            assert found.upper > expected["inversion"][1] - 0.1 * np.ptp(expected["inversion"])
            if len(case["y0"]) == 1:
                np.testing.assert_allclose(wald[1:], expected["wald"], rtol=1e-3)


def test_readings_beyond_the_plateaus_get_open_limits(hill):
    model, result = hill
    with messages() as told:
        unknowns = model.invert(
            result, {"low": 0.9, "mid": [4.4, 4.6], "near": 7.85, "high": 12}, random_seed=1
        )
        table = bb.interval(unknowns, var_names="x")
    assert said(told, "'x[high]'", "beyond a plateau") and said(
        told, "'x[near]'", "open on one side"
    )
    assert table.lower["x[low]"] == 0 and table.upper["x[low]"] < 1
    assert table.lower["x[mid]"] < 2 < table.upper["x[mid]"] < 3
    assert np.isinf(table.upper[2:]).all() and np.isnan(table.estimate["x[high]"])


def test_a_hormetic_curve_says_which_root():
    y = (5 + 6 * X) / (1 + X**2) + np.random.default_rng(0).normal(0, 0.03, X.size)
    model = bb.Model("y ~ brain_cousens(x, 0, top, e, b, f)", {"x": X, "y": y})
    with pytest.warns(bb.BootstrapWarning, match="largest root"):
        found = model.invert(sample(model, 20), 5.5, kind="mean")["least_squares"]["x"]
    assert found == pytest.approx(np.roots([5.5, -6, 0.5]).max(), rel=0.03)


def test_mistakes(hill):
    model, result = hill
    for percent in (0, [50, 100], -5):
        with pytest.raises(ValueError, match="between 0 and 100"):
            model.effective_dose(result, percent)
    line = bb.Model("y ~ a + b*x + c*z", {"x": X, "y": Y, "z": np.arange(24) % 3})
    with pytest.raises(ValueError, match=r"x=.*at="):
        line.invert(sample(line), 3)
    with pytest.raises(ValueError, match="no effective dose"):
        line.effective_dose(sample(line), at={"z": 0})
    with pytest.raises(ValueError, match="by="):
        bb.population(result)


@pytest.mark.parametrize(("topic", "name"), field_cases("population"))
def test_a_population_is_the_two_stage_one(topic, name):
    case, data = field_case(topic, name)
    expected = case["two_stage"]
    formula = expected["call"].removeprefix("nlsList(").partition(" |")[0]
    with messages() as told:
        table = bb.interval(bb.population(sample(bb.Model(formula, data), 1000, by=case["group"])))
    assert not told
    for key, mean in expected["mean"].items():
        assert table.estimate[key] == pytest.approx(mean, rel=1e-5)
        assert table.estimate[f"{key}_sd"] == pytest.approx(expected["sd"][key], rel=1e-4)
        width = expected["upper"][key] - expected["lower"][key]
        assert table.upper[key] - table.lower[key] == pytest.approx(width, rel=0.1)


def test_a_population_keeps_dimensions_and_signs():
    scales = np.repeat([0.3, 0.5, 1, 9], 24)
    model = bb.Model(HILL, {"x": np.tile(X, 4) * scales, "y": np.tile(Y, 4), "g": scales})
    population = bb.population(model.effective_dose(sample(model, by="g"), [10, 50]))
    with messages() as told:
        table = bb.interval(population)
    assert not told
    assert (
        table.estimate["ED[50]"] == pytest.approx(table.estimate["ec50"])
        and "ED_sd[10]" in table.index
    )
    assert table.lower["ec50"] > 0


def test_a_simultaneous_band_holds_whole_curves(hill):
    model, result = hill
    predicted = model.predict(result, {"x": np.geomspace(0.05, 50, 40)})
    band, curves = (
        bb.interval(predicted, var_names="y", simultaneous=True),
        draws_of(predicted, "y", "predictions"),
    )
    inside = ((band.lower.values <= curves) & (curves <= band.upper.values)).all(1)
    assert 0.945 <= inside.mean() < 0.97
