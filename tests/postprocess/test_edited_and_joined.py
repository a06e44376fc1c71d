"""ArviZ's habits: editing draws in place, selecting some, and joining runs."""

import numpy as np
import pytest

import bayesboot as bb
from tests.support import draws_of

pytestmark = pytest.mark.filterwarnings("ignore:Raw intervals")
MODEL = bb.Model("rate ~ Vm[state]*conc/(K + conc)", bb.load_example("puromycin"))


def sample(seed=1, **options):
    return bb.sample(MODEL, draws=250, random_seed=seed, **options)


@pytest.mark.parametrize("calibrate", [None, True, False])
@pytest.mark.parametrize("edit", [lambda k: 1000 * k, lambda k: k + 0.01, np.log])
def test_edited_draws_give_their_own_interval(edit, calibrate):
    result = sample(calibrate=calibrate)
    before = bb.interval(result)
    result["posterior"]["K"] = edit(result["posterior"]["K"])
    expected = np.quantile(draws_of(result, "K"), [0.5, 0.025, 0.975])
    with pytest.warns(bb.BootstrapWarning, match="'K' were changed"):
        table = bb.interval(result)
        derived = bb.interval(bb.derive(result, twice="2*K"), var_names="twice")
        shown = bb.calibrate(result)
    assert list(table.index) == list(before.index)
    np.testing.assert_allclose(table.loc["K"], expected)
    np.testing.assert_allclose(derived.loc["twice"], 2 * expected)
    np.testing.assert_array_equal(draws_of(shown, "K"), draws_of(result, "K"))
    np.testing.assert_allclose(table.estimate.drop("K"), before.estimate.drop("K"))


@pytest.mark.parametrize("cut", [{"draw": slice(0, 20)}, {"chain": [3]}, {"state": [1]}])
def test_a_selection_is_no_edit(cut):
    result = bb.calibrate(bb.derive(sample(), twice="2*K")).isel(**cut)
    assert bb.interval(result).estimate["K"] == pytest.approx(MODEL.fit().estimate["K"])


def test_runs_are_joined_whole():
    runs = [MODEL.predict(sample(seed, chains=seed)) for seed in (1, 2, 3)]
    joined = bb.concat(*runs)
    for group, name in (("posterior", "K"), ("calibrated_posterior_predictive", "rate")):
        parts = np.concatenate([run[group][name] for run in runs])
        np.testing.assert_array_equal(joined[group][name], parts)
    assert list(joined["sample_stats"]["chain"]) == list(range(6))
    limits = np.quantile(joined["calibrated_posterior"]["K"], [0.025, 0.975])
    np.testing.assert_allclose(bb.interval(joined).loc["K"], [MODEL.fit().estimate["K"], *limits])


def test_other_runs_are_refused():
    other = bb.Model("rate ~ Vm[state]*conc/(K + conc)", bb.load_example("puromycin")[1:])
    for second, cause in (
        (sample(), "same draws"),
        (sample(2, calibrate=True), "raw_posterior"),
        (sample(2, weights="multinomial"), "weights"),
        (bb.sample(other, draws=250, random_seed=2), "its fit"),
    ):
        with pytest.raises(ValueError, match=cause):
            bb.concat(sample(), second)
