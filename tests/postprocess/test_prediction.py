import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesboot as bb
from tests.support import DECAY, decay, decay_data, draws_of, messages, quietly, said, sample

OLD = az.__version__.startswith("0.")


def test_the_mean_is_the_curve_at_each_draw(puromycin, puromycin_result):
    new = {"conc": [0.1, 2.0], "state": ["untreated", "treated"]}
    found = puromycin.predict(puromycin.predict(puromycin_result), new)
    vm, k = draws_of(puromycin_result, "Vm"), draws_of(puromycin_result, "K")[:, None]
    assert draws_of(found, "rate", "predictions") == pytest.approx(
        vm[:, ::-1] * new["conc"] / (k + new["conc"])
    )
    assert found["predictions_constant_data"]["conc"].values.tolist() == new["conc"]
    assert found["posterior_predictive"]["rate"].shape == (4, 1000, 23)
    assert "predictions" not in puromycin_result
    assert puromycin.predict(found, pd.DataFrame(new)[:1])["predictions"]["rate"].shape == (
        4,
        1000,
        1,
    )


def test_the_band_is_the_interval_of_the_derived_quantity():
    model = decay(12)
    result = sample(model, 1000)
    expected = bb.interval(bb.derive(result, at="a*exp(-k*3)")).loc["at"].to_numpy()
    assert bb.interval(model.predict(result, {"x": [3]}), var_names="y").to_numpy()[
        0
    ] == pytest.approx(expected, rel=1e-5)
    for found in (
        model.predict(bb.calibrate(result), {"x": [3]}),
        bb.calibrate(model.predict(result, {"x": [3]})),
    ):
        assert np.quantile(draws_of(found, "y", "predictions"), [0.025, 0.975]) == pytest.approx(
            expected[1:], rel=1e-3
        )


def test_new_observations_have_student_s_interval():
    y = np.tile([-1.0, 1.0], 6)
    model = bb.Model("y ~ m", {"y": y})
    found = model.predict(sample(model, 5000), kind="response", random_seed=1)
    expected = stats.t.interval(0.95, 11, 0, y.std(ddof=1) * np.sqrt(1 + 1 / 12))
    assert np.quantile(
        draws_of(found, "y", "posterior_predictive"), [0.025, 0.975]
    ) == pytest.approx(expected, rel=0.02)


def test_noise_follows_sigma():
    model = bb.Model(DECAY, decay_data(200).assign(sd=1.0), sigma="sd")
    new = {"x": [1, 1], "sd": [1, 10]}
    first, again = (
        model.predict(sample(model, 1000), new, kind="response", random_seed=1) for _ in range(2)
    )
    assert draws_of(first, "y", "predictions").std(0) == pytest.approx(
        model.fit().sigma * np.array([1, 10]), rel=0.05
    )
    assert np.array_equal(first["predictions"]["y"], again["predictions"]["y"])


def test_levels_of_by():
    data = pd.concat(
        [
            decay_data(12, 0).assign(g="p"),
            decay_data(2).assign(g="short"),
            decay_data(9, 1).assign(g="q"),
        ]
    )
    model = bb.Model(DECAY, data)
    result = sample(model, by="g")
    found = model.predict(result, {"x": [0, 0], "g": ["q", "p"]})
    assert np.array_equal(draws_of(found, "y", "predictions"), draws_of(result, "a")[:, ::-1])
    fitted = model.predict(result)["posterior_predictive"]["y"]
    assert fitted.sizes["obs"] == 21 and np.array_equal(
        fitted.sel(obs=14), result["posterior"]["a"].sel(g="q")
    )


def test_log_likelihood_and_arviz():
    import matplotlib.pyplot as plt

    model, data = decay(100), decay_data(100)
    found = model.predict(sample(model), kind="response", log_likelihood=True, random_seed=1)
    a, k, sigma = (draws_of(found, name)[:, None] for name in ("a", "k", "sigma"))
    expected = stats.norm.logpdf(data.y, a * np.exp(-k * data.x.to_numpy()), sigma)
    assert draws_of(found, "y", "log_likelihood") == pytest.approx(expected)
    loo = az.loo(found)
    assert (loo.elpd_loo if OLD else loo.elpd) == pytest.approx(expected.mean(0).sum(), abs=3)
    az.plot_ppc(found, num_pp_samples=5) if OLD else az.plot_ppc_dist(found, num_samples=5)
    az.plot_lm(y="y", idata=found, x="x", num_samples=5) if OLD else az.plot_lm(found, x="x", y="y")
    assert [bool(plt.figure(number).axes[0].lines) for number in plt.get_fignums()] == [True, True]


def test_unequal_noise_is_flagged(chwirut, chwirut_result):
    with messages() as told:
        chwirut.predict(chwirut_result.sel(draw=slice(0, 50)), kind="response", log_likelihood=True)
    assert said(told, "az.loo", "unequal noise") and said(told, "prediction bands", "sigma=")


def test_bad_requests(puromycin, puromycin_result, chwirut_result):
    for data, cause in (
        ({"conc": [1]}, "'state' is not a column"),
        ({"conc": [1], "state": ["other"]}, "not fitted: 'other'"),
        ({"conc": [np.nan], "state": ["treated"]}, "missing"),
    ):
        with pytest.raises(ValueError, match=cause):
            puromycin.predict(puromycin_result, data)
    with pytest.raises(ValueError, match="not of this model"):
        puromycin.predict(chwirut_result)
    with pytest.raises(ValueError, match="other data"):
        decay(seed=1).predict(sample(decay()))
    weighted = decay(sigma=np.arange(1, 41))
    with pytest.raises(ValueError, match="sigma is an array"):
        weighted.predict(sample(weighted), {"x": [1]}, kind="response")
    logarithmic = bb.Model("y ~ a + b*log(x + 1)", decay_data())
    with pytest.raises(ValueError, match="not finite at row 1"):
        quietly(logarithmic.predict, sample(logarithmic), {"x": [1, -2]})


@pytest.mark.parametrize("kind", ["convolution", "fixed length"])
def test_a_function_of_the_fitted_rows_alone_is_plotted_through_them(kind):
    t = np.arange(40) / 4
    response = np.exp(-(((t - 1.5) / 0.3) ** 2))

    def decay(t, a, tau):
        if kind == "convolution":
            return np.convolve(response, a * np.exp(-t / tau))[: len(t)]
        return a * np.exp(-t[:] / tau) + response

    y = decay(t, 200, 1.8) + np.random.default_rng(0).normal(size=40)
    model = bb.Model(decay, {"t": t, "y": y}, start={"a": 100, "tau": 1})
    x, curve = bb.plot_fit(model, sample(model, 50))[0].lines[0].get_data()
    assert x == pytest.approx(t) and curve == pytest.approx(decay(t, *model.fit().estimate))
