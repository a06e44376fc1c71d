"""Profiles, lack of fit and nested models, against R and closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats

import bayesboot as bb
from tests.shared import field_case, field_cases
from tests.support import DECAY, LINE, decay_data, line_data, quietly, sample


@pytest.mark.parametrize(("topic", "name"), field_cases("profile"))
def test_profiles(topic, name):
    case, data = field_case(topic, name)
    table = bb.Model(case["formula"], data, start=case["estimate"]).profile()
    np.testing.assert_allclose(
        table.loc[list(case["exact"])].values[:, 1:], list(case["exact"].values()), rtol=1e-5
    )


def test_a_line_s_profile_is_its_t_interval():
    model = bb.Model(LINE, line_data())
    np.testing.assert_allclose(
        model.profile(0.9), bb.interval(sample(model), 0.9, method="wald")[:2], rtol=1e-6
    )


def test_an_open_side_is_infinite_and_a_bound_stops_one():
    x = np.arange(1.0, 9)
    data = {"x": x, "y": 30 * x / (25 + x) + 0.9 * np.cos(5 * x)}
    table = bb.Model("y ~ V*x/(K + x)", data).profile()
    assert np.isinf(table.upper).all() and (table.lower > 0).all()
    assert bb.Model("y ~ V*x/(K + x)", data, bounds={"K": (0, 500)}).profile().upper["K"] == 500


def test_a_rate_s_profile_is_the_likelihood_ratio_s():
    found = bb.Model("y ~ rate", {"y": [2, 3, 4]}, family="poisson").profile().loc["rate"]

    def gap(rate):
        return 2 * (9 * np.log(3 / rate) - 9 + 3 * rate) - stats.chi2.ppf(0.95, 1)

    assert list(found[1:]) == pytest.approx(
        [optimize.brentq(gap, 0.1, 3), optimize.brentq(gap, 3, 20)]
    )


@pytest.mark.parametrize(("topic", "name"), field_cases("lack_of_fit"))
def test_lack_of_fit(topic, name):
    case, data = field_case(topic, name)
    found = bb.Model(case["formula"], data, start=case["estimate"]).lack_of_fit()
    assert list(found) == pytest.approx(
        [case["test"]["F"], *case["test"]["df"], case["test"]["p"]], rel=1e-6
    )


@pytest.mark.parametrize(("topic", "name"), field_cases("nested_f"))
def test_nested_models(topic, name):
    case, data = field_case(topic, name)
    models = {
        k: bb.Model(case[k]["formula"], data, start=case[k]["estimate"]) for k in ("small", "large")
    }
    table = bb.compare_models(models)
    for key in models:
        assert list(table.loc[key, ["aic", "bic"]]) == pytest.approx(
            [case[key]["aic"], case[key]["bic"]]
        )
    assert list(table.loc["large", ["F", "p_value"]]) == pytest.approx(
        [case["test"]["F"], case["test"]["p"]]
    )


def test_rivals_that_are_not_nested_get_no_test():
    data = decay_data()
    models = {"decay": bb.Model(DECAY, data), "cubic": bb.Model(f"{LINE} + k*x^2 + d*x^3", data)}
    assert bb.compare_models(models)["p_value"].isna().all()
    notes = quietly(bb.compare, {k: sample(m) for k, m in models.items()}, var_names="k").note
    assert "rival models" in notes.iloc[1]
    with pytest.raises(ValueError, match="different data"):
        bb.compare_models({**models, "fewer": bb.Model(DECAY, data[1:])})
    with pytest.raises(ValueError, match="replicates"):
        models["decay"].lack_of_fit()


def test_counts_get_the_likelihood_ratio_test():
    data = {"y": [3, 5, 4, 9, 11, 8], "g": list("aaabbb")}
    table = bb.compare_models(
        {k: bb.Model(f"y ~ {k}", data, family="poisson") for k in ("r", "r[g]")}
    )
    assert table.p_value.iloc[1] == pytest.approx(
        stats.chi2.sf(2 * np.diff(table.log_likelihood)[0], 1)
    )
