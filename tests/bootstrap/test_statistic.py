import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesboot as bb
from tests.support import draws_of, messages, said, sample

X = np.random.default_rng(0).exponential(size=15)


def mean(x, w):
    return np.average(x, weights=w)


@pytest.fixture(scope="module")
def result():
    return sample(pickle.loads(pickle.dumps(bb.Statistic(mean, X))), 5000)


def test_the_mean_has_rubin_s_variance(result):
    assert draws_of(result, "statistic").var() == pytest.approx(
        np.sum((X - X.mean()) ** 2) / (15 * 16), rel=0.04
    )


def test_the_calibrated_mean_is_as_wide_as_student_s(result):
    found, (low, high) = bb.interval(result).iloc[0], stats.ttest_1samp(X, 0).confidence_interval()
    assert found.upper - found.lower == pytest.approx(high - low, rel=0.04)


def test_bca_agrees_with_scipy():
    x = np.random.default_rng(1).lognormal(size=60)
    found = sample(bb.Statistic(mean, x), 2500, weights="multinomial")
    theirs = stats.bootstrap((x,), np.mean, n_resamples=1, method="percentile")
    theirs.bootstrap_distribution = draws_of(found, "statistic")
    ends = stats.bootstrap(
        (x,), np.mean, n_resamples=0, bootstrap_result=theirs
    ).confidence_interval
    expected = x.mean() + (np.array(ends) - x.mean()) / np.sqrt(59 / 60)
    assert bb.interval(found, method="bca").iloc[0, 1:].to_numpy() == pytest.approx(
        expected, rel=1e-9
    )


def test_names_arrays_and_levels():
    data = pd.DataFrame({"u": X, "v": 2 * X, "g": list("pqr") * 5})

    def several(d, w):
        return {"m": mean(d.u, w), "both": np.average(d[["u", "v"]], axis=0, weights=w)}

    found = bb.derive(sample(bb.Statistic(several, data), 25, by="g"), twice="2*m")
    assert found["posterior"]["both"].shape == (4, 25, 3, 2)
    table = bb.interval(found, method="bca")
    assert table.estimate["m[q]"] == pytest.approx(X[1::3].mean())
    assert table.loc["twice[r]"].to_numpy() == pytest.approx(table.loc["both[r, 1]"].to_numpy())


def test_methods_that_need_a_model_are_refused(result):
    for method in ("wald", "pivot"):
        with pytest.raises(ValueError, match="does not apply"):
            bb.interval(result, method=method)


def test_draws_that_are_not_finite_are_marked():
    statistic = bb.Statistic(lambda x, w: mean(x, w) if w[0] else np.nan, X)
    with messages() as told:
        found = bb.sample(statistic, weights="multinomial", draws=100, random_seed=1)
    assert said(told, "not finite") and np.isfinite(draws_of(found, "statistic")).all()
    assert found["sample_stats"]["diverging"].mean() == pytest.approx((14 / 15) ** 15, abs=0.08)
    with pytest.raises(ValueError, match="BCa"):
        bb.interval(found, method="bca")


@pytest.mark.parametrize(
    ("func", "data", "error", "cause"),
    [
        (mean, [1.0, np.nan, 2.0], ValueError, "not finite"),
        (mean, [1.0], ValueError, "only one row"),
        (mean, {"a": [1, 2], "b": [1, 2, 3]}, ValueError, "unequal lengths"),
        (lambda x, w: "text", X, TypeError, "real number"),
        (lambda x, w: x[w > 0.5], X, ValueError, "same names and shapes"),
        (lambda x, w: {"chain": 1}, X, ValueError, "'chain'"),
    ],
)
def test_bad_statistics(func, data, error, cause):
    with pytest.raises(error, match=cause):
        bb.sample(bb.Statistic(func, data))


def test_exponential_weights_give_an_average_dirichlet_s_interval(result):
    found = sample(bb.Statistic(mean, X), 5000, weights="exponential")
    assert bb.interval(found).to_numpy() == pytest.approx(bb.interval(result).to_numpy())


def test_a_statistic_that_ignores_its_weights_is_flagged():
    with pytest.warns(bb.BootstrapWarning, match="uses the weights"):
        bb.interval(sample(bb.Statistic(lambda x, w: np.median(x), X)))
