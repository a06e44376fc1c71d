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


def width(result):
    found = bb.interval(result).iloc[0]
    return found.upper - found.lower


@pytest.mark.parametrize("weights", ["dirichlet", "multinomial"])
@pytest.mark.parametrize("design", ["rows", "cluster", "strata", "by"])
def test_a_mean_gets_student_s_width_in_any_design(design, weights):
    x = np.random.default_rng(2).normal(size=24)
    labels = np.arange(24) % (8 if design == "cluster" else 3)
    options = {} if design == "rows" else {design: labels}
    found = sample(bb.Statistic(mean, x), 1500, weights=weights, **options)
    if design == "strata":
        error, dof = np.sqrt(x.reshape(8, 3).var(0, ddof=1).mean() / 24), 21
    else:
        units = {"rows": x, "cluster": x.reshape(3, 8).mean(0), "by": x[::3]}[design]
        error, dof = stats.sem(units), units.size - 1
    assert width(found) == pytest.approx(2 * stats.t.ppf(0.975, dof) * error, rel=0.1)


def test_calibrated_draws_stay_in_their_natural_range():
    def several(d, w):
        cov = np.cov(d, rowvar=False, aweights=w, ddof=0)
        r = cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
        return {"share": mean(d[:, 0] > X[:6].min(), w), "r": r, "variance": cov[0, 0]}

    found = sample(bb.Statistic(several, np.c_[X[:6], X[:6] + X[6:12] / 9]), calibrate=True)
    share, r, variance = (draws_of(found, name) for name in ("share", "r", "variance"))
    assert share.min() >= 0 and share.max() <= 1
    assert np.abs(r).max() <= 1 + 1e-12 and variance.min() > 0


def test_calibrated_multinomial_weights_are_counts():
    statistic = bb.Statistic(lambda x, w: w, X)
    found = sample(statistic, weights="multinomial", strata=np.arange(15) % 3, calibrate=True)
    counts = draws_of(found, "statistic")
    assert np.array_equal(counts, counts.round()) and (counts[:, ::3].sum(1) == 5).all()
