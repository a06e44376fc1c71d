import tracemalloc

import numpy as np
import pytest
from scipy import linalg, stats

import bayesboot as bb
from bayesboot._results.record import Record
from tests.support import LINE, decay, draws_of, line_data, messages, said, sample

DATA = line_data(24)
DESIGN = np.column_stack([np.ones(24), DATA.x])
BREAD = np.linalg.inv(DESIGN.T @ DESIGN)
MAKER = np.eye(24) - DESIGN @ BREAD @ DESIGN.T
ESTIMATE, RESIDUAL = BREAD @ DESIGN.T @ DATA.y, MAKER @ DATA.y
SLOPE_ERROR = stats.linregress(DATA.x, DATA.y).stderr
TAU = np.sqrt(23 / 25)


@pytest.fixture(scope="module")
def result():
    return sample(bb.Model(LINE, DATA), 1000)


def ends(result, method, name="b", prob=0.95):
    return bb.interval(result, prob, method=method).loc[name, ["lower", "upper"]].to_numpy()


def textbook(unit, stratum=None):
    """CR2 and Bell and McCaffrey's degrees of freedom for the slope, with n × n matrices."""
    g, rows = DESIGN @ BREAD[:, 1], []
    for member in np.unique(unit)[:, None] == unit:
        root = linalg.fractional_matrix_power(MAKER[np.ix_(member, member)], -0.5).real
        rows.append(g[member] @ root @ MAKER[member])
    rows = np.array(rows)
    if stratum is not None:
        rows -= np.array([rows[stratum == s].mean(0) for s in stratum])
        rows *= np.sqrt(g @ g / np.sum(rows**2))
    omega = rows @ rows.T
    return np.sum((rows @ DATA.y.to_numpy()) ** 2), np.trace(omega) ** 2 / np.sum(omega**2)


@pytest.mark.parametrize("cluster", [None, np.arange(24) % 7, np.arange(24) // 4])
@pytest.mark.parametrize("stratified", [False, True])
def test_the_sandwich_equals_the_textbook_s(cluster, stratified):
    unit = np.arange(24) if cluster is None else cluster
    stratum = np.unique(unit) % 2 if stratified else None
    strata = stratum[unit] if stratified else None
    record = Record(sample(bb.Model(LINE, DATA), 1, cluster=cluster, strata=strata))
    variances = record.tables.variances(record.scalars(["b"]).terms, 1)
    assert (variances.adjusted[0], variances.dof[0]) == pytest.approx(
        textbook(unit, stratum), rel=1e-7
    )


def test_closed_forms(result):
    b = draws_of(result, "b")
    assert ends(result, "wald", prob=0.9) == pytest.approx(
        stats.t.interval(0.9, 22, ESTIMATE[1], SLOPE_ERROR)
    )
    assert ends(result, "percentile") == pytest.approx(np.quantile(b, [0.025, 0.975]))
    assert ends(result, "basic") == pytest.approx(
        ESTIMATE[1] - (np.quantile(b, [0.975, 0.025]) - ESTIMATE[1]) / TAU
    )
    pivots = np.quantile(bb.pivot(result, {"b": 1}), [0.975, 0.025])
    assert ends(result, "pivot") == pytest.approx(ESTIMATE[1] - pivots * SLOPE_ERROR)


def test_bca_agrees_with_scipy():
    found = sample(bb.Model(LINE, DATA), 1000, weights="multinomial")
    options = {
        "data": (DATA.x, DATA.y),
        "statistic": lambda x, y: np.polyfit(x, y, 1)[0],
        "paired": True,
    }
    theirs = stats.bootstrap(**options, n_resamples=2, method="percentile")
    theirs.bootstrap_distribution = draws_of(found, "b")
    expected = np.array(
        stats.bootstrap(**options, n_resamples=0, bootstrap_result=theirs).confidence_interval
    )
    assert ends(found, "bca") == pytest.approx(
        ESTIMATE[1] + (expected - ESTIMATE[1]) / np.sqrt(23 / 24)
    )


def test_the_pivot_follows_the_paper(result):
    c = np.array([1, 1]) / np.sqrt(2)
    theta = np.column_stack([draws_of(result, name) for name in "ab"])
    plain = np.sqrt(24) * (theta - ESTIMATE) @ c / (TAU * np.sqrt(c @ (24 * BREAD) @ c))
    assert bb.pivot(result, [5, 5], studentized=False).values.ravel() == pytest.approx(
        plain, abs=1e-7
    )
    found = bb.pivot(result, {"a": 1, "b": 1})
    assert found.dims == ("chain", "draw")
    assert found.values.ravel() == pytest.approx(
        plain / np.sqrt(RESIDUAL @ RESIDUAL / 22), abs=1e-7
    )
    expected = stats.ecdf(found.values.ravel()).cdf.evaluate([-1, 0.5])
    assert bb.pivot_cdf(result, c, [-1, 0.5]).values == pytest.approx(expected)


def test_large_samples_need_no_calibration():
    result = sample(decay(3000), 1000)
    found, raw = ends(result, "calibrated", "k"), ends(result, "percentile", "k")
    assert found == pytest.approx(raw, abs=0.03 * np.ptp(raw))


@pytest.mark.parametrize("prob", [0.5, 0.95, 0.99])
def test_calibrated_draws_show_the_calibrated_intervals(puromycin_result, prob):
    before = draws_of(puromycin_result, "K").copy()
    calibrated = bb.calibrate(puromycin_result)
    expected = bb.interval(puromycin_result, prob).to_numpy()
    assert bb.interval(calibrated, prob, method="percentile").to_numpy() == pytest.approx(
        expected, rel=1e-12
    )
    assert np.array_equal(bb.interval(calibrated, prob), expected)
    assert np.array_equal(draws_of(bb.calibrate(calibrated), "K"), draws_of(calibrated, "K"))
    assert np.array_equal(draws_of(puromycin_result, "K"), before)
    assert np.array_equal(draws_of(calibrated, "K", "raw_posterior"), before)


def test_selecting_levels_and_draws(puromycin_result):
    whole = bb.interval(puromycin_result, method="wald")
    part = puromycin_result.sel(state=["untreated"], draw=slice(0, 99))
    assert bb.interval(part, method="wald").equals(whole.drop("Vm[treated]"))


def test_calibration_forms_no_n_by_n_matrix():
    result = sample(decay(30_000), 15, engine="numpy", cluster=np.arange(30_000) // 2)
    tracemalloc.start()
    table = bb.interval(result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 30_000 and (table.lower < table.upper).all()


def test_too_few_draws_warn():
    with messages() as told:
        bb.interval(sample(decay(), 5), 0.99)
    assert said(told, "20 draws are too few")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda r: bb.interval(r, 95), "between 0 and 1"),
        (lambda r: bb.interval(r, method="bcaa"), "Did you mean 'bca'"),
        (lambda r: bb.interval(r, var_names=["c"]), "Unknown variable 'c'"),
        (lambda r: bb.pivot(r, [1, 2, 3]), "one number for each"),
        (lambda r: bb.pivot(r, {"sigma": 1}), "Unknown parameter"),
        (lambda r: bb.pivot(r, [0, 0]), "not all zero"),
    ],
)
def test_bad_arguments(result, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(result)
