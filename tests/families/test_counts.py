"""Weights that reach the trials, the edges of the range, and bad counts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesboot as bb
from tests.support import draws_of, messages, sample

HILL = "k ~ 1/(1 + (e/x)^b)"
DOSES = pd.DataFrame({"x": [0, 1, 2, 4, 8, 16], "k": [0, 2, 6, 13, 18, 20], "n": 20})


def binomial(formula=HILL, data=DOSES, **options):
    return bb.Model(formula, data, **{"family": "binomial", "trials": "n", **options})


class Flat:
    def draw(self, rng, size, n):
        return rng.exponential(size=(size, n))

    def variance(self, n):
        return 1.0


@pytest.mark.parametrize("weights", ["dirichlet", "multinomial", "exponential", Flat()])
def test_grouped_rows_carry_the_information_of_their_trials(weights):
    single = DOSES.loc[DOSES.index.repeat(20)]
    single = single.assign(k=(np.tile(np.arange(20), 6) < single.k) * 1)
    grouped, apart = binomial(), binomial(data=single, trials=1)
    np.testing.assert_allclose(grouped.fit().estimate, apart.fit().estimate, rtol=1e-6)
    spreads = [draws_of(sample(m, 1000, weights=weights), "e").std() for m in (grouped, apart)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.06)


@pytest.mark.parametrize("k", [0, 7, 20])
def test_one_proportion_gets_jeffreys_interval(k):
    model = binomial("k ~ p", {"k": [k // 2, k - k // 2], "n": [10, 10]})
    found = bb.interval(sample(model, 4000)).loc["p"]
    assert found.estimate == pytest.approx(k / 20, abs=1e-6)
    np.testing.assert_allclose(
        found[1:], stats.beta.ppf([0.025, 0.975], k + 0.5, 20.5 - k), atol=0.01
    )


def test_a_background_at_the_edge_is_ordinary():
    with messages() as told:
        model = binomial("k ~ c + (1 - c)/(1 + (e/x)^b)")
        table = bb.interval(bb.sample(model, random_seed=1, calibrate=True))
    assert not told
    assert table.estimate["c"] == pytest.approx(0, abs=1e-6) and table.lower["c"] > -1e-6
    assert 0.03 < table.upper["c"] < 0.15
    assert table.estimate["e"] == pytest.approx(binomial().fit().estimate["e"], rel=1e-5)


def test_responders_where_the_curve_is_zero_are_named():
    with pytest.raises(bb.FitError, match=r"row 0.*background"):
        binomial(data=DOSES.assign(k=[2, 2, 6, 13, 18, 20])).fit()


def test_scatter_widens_the_interval():
    x = np.repeat([0.0, 1, 2, 3], 6)
    mean = np.rint(100 * np.exp(-x / 2))
    widths = []
    for size in (0.9, 3):
        y = mean + np.rint(size * np.sqrt(mean)) * np.tile([1, -1], 12)
        model = bb.Model("y ~ a*exp(-k*x)", {"x": x, "y": y}, family="poisson")
        table = bb.interval(sample(model, 1000))
        widths.append((table.upper - table.lower) / (3.92 * model.fit().std_error))
    np.testing.assert_allclose(widths[0], 1, atol=0.07)
    np.testing.assert_allclose(widths[1] / np.sqrt(model.fit().noise["dispersion"]), 1.1, atol=0.12)


@given(st.lists(st.integers(0, 30), min_size=3, max_size=8).filter(any))
def test_a_constant_rate_is_the_mean(counts):
    fit = bb.Model("y ~ rate", {"y": counts}, family="poisson").fit()
    assert fit.estimate["rate"] == pytest.approx(np.mean(counts), rel=1e-6)
    assert fit.log_likelihood == pytest.approx(stats.poisson.logpmf(counts, np.mean(counts)).sum())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"data": DOSES.assign(k=[0, -2, 6, 13, 18, 20])}, "'k' cannot be negative.*row 1"),
        ({"data": DOSES.assign(k=DOSES.k / 20)}, "'k' must be a whole number.*rows 1, 2"),
        ({"data": DOSES.assign(k=[0, 2, 6, 13, 18, 21])}, "'k' cannot exceed the trials.*row 5"),
        ({"data": DOSES.assign(n=[20, 0, 20, 20, 20, 20])}, "trials 'n'.*row 1"),
        ({"formula": "k ~ a*x", "start": {"a": 0.1}}, "outside 0 to 1.*row 5"),
        ({"trials": None}, "needs trials="),
        ({"family": "poisson"}, "trials= is for"),
        ({"sigma": "n"}, "sigma= has no use"),
        ({"family": "huber", "trials": None, "absolute_sigma": True}, "absolute_sigma=True is for"),
        ({"family": "binomal"}, "Did you mean 'binomial'"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        binomial(**options)
