"""Clusters, strata and `by`."""

import numpy as np
import pandas as pd
import pytest

import bayesboot as bb
from tests.support import (
    DECAY,
    DECAY_START,
    decay,
    decay_data,
    draws_of,
    messages,
    quietly,
    said,
    sample,
    settings_of,
    weights_of,
)


def test_a_cluster_shares_its_weight():
    labels = np.array(list("bbacab"))
    assert np.array_equal(weights_of(6, cluster=labels), weights_of(3)[:, [1, 1, 0, 2, 0, 1]])


@pytest.mark.parametrize("weights", ["dirichlet", "multinomial", "exponential"])
def test_a_stratum_keeps_its_total(weights):
    strata = np.array([0, 1, 0, 1, 1, 1, 0])
    found = weights_of(7, strata=strata, weights=weights)
    assert found @ np.eye(2)[strata] == pytest.approx(np.tile([3, 4], (1000, 1)))
    assert found.std(0).min() > 0.5


def test_many_clusters_match_the_cluster_sandwich():
    rng = np.random.default_rng(0)
    subject, x = np.repeat(np.arange(200), 5), np.tile(np.linspace(0, 4, 5), 200)
    y = rng.normal(2, 0.3, 200)[subject] * np.exp(-0.5 * x) + rng.normal(0, 0.05, 1000)
    model = bb.Model(DECAY, {"x": x, "y": y, "subject": subject}, start=DECAY_START)
    a, k = model.fit().estimate
    jacobian = np.exp(-k * x)[:, None] * np.column_stack([np.ones(1000), -a * x])
    scores = (jacobian * (y - a * np.exp(-k * x))[:, None]).reshape(200, 5, 2).sum(1)
    expected = np.linalg.norm(scores @ np.linalg.inv(jacobian.T @ jacobian), axis=0)
    result = bb.sample(model, cluster="subject", random_seed=1)
    assert [draws_of(result, name).std() for name in "ak"] == pytest.approx(expected, rel=0.1)


def test_labels_follow_dropped_rows():
    data = decay_data().assign(plate=np.arange(40) // 5)
    holed = data.assign(y=data.y.where(data.index != 7))
    expected = draws_of(sample(bb.Model(DECAY, holed.dropna()), cluster="plate"), "k")
    for cluster in ("plate", data.plate, list(data.plate)):
        found = sample(bb.Model(DECAY, holed, missing="drop"), cluster=cluster)
        assert draws_of(found, "k") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cluster": np.zeros(40)}, "only one cluster"),
        ({"cluster": np.arange(39)}, "length 39"),
        ({"cluster": [None] + ["a", "b", "c"] * 13}, "no label at row 0"),
        ({"strata": np.arange(40) == 3}, "single row.*'True'"),
        (
            {"cluster": np.arange(40) // 4, "strata": np.arange(40) // 10},
            "span several: '2' and '7'",
        ),
        ({"cluster": np.arange(40) // 4, "weights": np.ones((1, 1, 40))}, "10 clusters"),
    ],
)
def test_bad_groups(options, cause):
    with pytest.raises(ValueError, match=cause):
        bb.sample(decay(), **options)


def plate(sizes=(12, 15, 12, 20)):
    parts = [decay_data(n, seed).assign(well=f"w{seed}") for seed, n in enumerate(sizes)]
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)


@pytest.mark.parametrize("engine", ["numpy", "numba"])
def test_by_equals_separate_runs(engine):
    data = plate().assign(sd=lambda d: 1 + d.x)
    weights = np.random.default_rng(0).exponential(size=(2, 100, len(data)))
    together = sample(bb.Model(DECAY, data, sigma="sd"), by="well", weights=weights, engine=engine)
    assert together["posterior"]["k"].dims == ("chain", "draw", "well")
    table = bb.interval(bb.derive(together, half="log(2)/k"), method="bca")
    for well in sorted(set(data.well)):
        rows = (data.well == well).to_numpy()
        alone = sample(bb.Model(DECAY, data[rows], sigma="sd"), weights=weights[..., rows])
        assert together["posterior"]["k"].sel(well=well).values == pytest.approx(
            alone["posterior"]["k"].values, rel=1e-5
        )
        expected = bb.interval(bb.derive(alone, half="log(2)/k"), method="bca")
        assert table.filter(like=well, axis=0).to_numpy() == pytest.approx(
            expected.to_numpy(), rel=1e-4
        )
        assert bb.pivot(together, [1, 2]).sel(well=well).values == pytest.approx(
            bb.pivot(alone, [1, 2]).values, abs=1e-3
        )


def test_levels_are_independent_and_contrasts_add_their_variances():
    data = pd.concat([decay_data(200).assign(well=well) for well in "pq"])
    result = bb.derive(sample(bb.Model(DECAY, data), 1000, by="well"), gap="k[p] - k[q]")
    assert abs(np.corrcoef(draws_of(result, "k").T)[0, 1]) < 0.06
    widths = bb.interval(result).eval("upper - lower")
    assert widths["gap"] == pytest.approx(np.sqrt(2) * widths["k[p]"], rel=0.03)


def test_bad_curves_are_reported_and_spoil_no_other():
    good = plate()
    short, flat = decay_data(2).assign(well="short"), decay_data(12).assign(well="flat", y=0.0)
    with messages() as told:
        result = bb.sample(
            bb.Model(DECAY, pd.concat([good, short, flat]), start=DECAY_START),
            by="well",
            draws=250,
            random_seed=1,
        )
    assert said(told, "'short'", "left out", "2 rows") and said(told, "'flat'", "'k'", "no effect")
    assert list(settings_of(result)["failed"]) == ["short"]
    expected = sample(bb.Model(DECAY, good, start=DECAY_START), by="well")["posterior"]["k"]
    assert result["posterior"]["k"].sel(well=expected.well).values == pytest.approx(
        expected.values, rel=1e-9
    )
    assert np.isfinite(result["posterior"]["k"]).all()
    assert quietly(bb.interval, result).notna().all(axis=None)


@pytest.mark.slow
def test_many_curves_need_no_start():
    rng, x = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 14)
    middles = 10 ** rng.uniform(-1.5, 1.5, 40)
    y = 100 / (1 + (middles[:, None] / x) ** 1.2) + rng.normal(0, 2, (40, 14))
    data = {"x": np.tile(x, 40), "y": y.ravel(), "well": np.repeat(np.arange(40), 14)}
    result = sample(bb.Model("y ~ a + (b - a)/(1 + (c/x)**d)", data), 5, by="well")
    assert result["least_squares"]["c"].values == pytest.approx(middles, rel=0.3)
    assert (result["least_squares"]["d"] > 0).all()


def test_by_with_groups_and_clusters():
    data = plate((24, 24)).assign(lot=lambda d: d.index % 2, row=lambda d: d.index % 24 // 4)
    result = sample(bb.Model("y ~ a[lot]*exp(-k*x)", data), by="well", cluster="row")
    alone = sample(bb.Model("y ~ a[lot]*exp(-k*x)", data.query("well == 'w1'")), cluster="row")
    assert result["posterior"]["a"].dims == ("chain", "draw", "well", "lot")
    found = bb.interval(result, method="wald").loc["a[w1, 1]"]
    assert found.to_numpy() == pytest.approx(
        bb.interval(alone, method="wald").loc["a[1]"].to_numpy()
    )


def test_curved_valleys_in_several_levels():
    year, rng = np.tile(np.arange(1981.0, 2021), 2), np.random.default_rng(0)
    y = 5 * np.exp(0.05 * (year - 1990)) * rng.normal(1, 0.05, 80)
    data = {"x": year, "y": y, "site": np.repeat([0, 1], 40)}
    plain, centred = (
        sample(bb.Model(f"y ~ a*exp(b*{x})", data), 25, by="site") for x in ("x", "(x - 2000)")
    )
    expected = draws_of(centred, "b")
    assert draws_of(plain, "b") == pytest.approx(expected, abs=2e-3 * expected.std(0).min())


def test_failed_calibrated_draws_name_only_the_levels_where_they_matter():
    """Subject 9 peaks by its second sample; most others lose a few draws far out in a tail."""
    model = bb.Model("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", bb.load_example("theoph"))
    with messages() as told:
        result = bb.sample(model, by="Subject", calibrate=True, random_seed=1)
    assert result["sample_stats"]["diverging"].any(("chain", "draw")).sum() > 5
    assert said(told, "did not converge", "1 of the 12 levels of 'Subject' ('9')")
