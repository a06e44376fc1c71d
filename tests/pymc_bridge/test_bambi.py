"""Bambi's models, against least squares and Bambi's own `fit`."""

import numpy as np
import pandas as pd
import pytest

import bayesboot as bb

bmb = pytest.importorskip("bambi", reason="the bambi extra needs Python 3.12 or later")
pytestmark = pytest.mark.slow

RNG, N = np.random.default_rng(0), 500
DATA = pd.DataFrame(
    {"x": RNG.uniform(5, 15, N), "z": RNG.uniform(0, 1, N), "g": RNG.choice(list("abc"), N), "n": 8}
)
ETA = (0.15 * DATA.x - 1.2 + 0.5 * np.sin(4 * DATA.z) + 0.4 * (DATA.g == "b")).to_numpy()
CHANCE, RATE = 1 / (1 + np.exp(-ETA)), np.exp(1 + ETA)
RESPONSES = {
    "gaussian": ETA + RNG.normal(size=N),
    "bernoulli": RNG.binomial(1, CHANCE),
    "binomial": RNG.binomial(8, CHANCE),
    "poisson": RNG.poisson(RATE),
    "negativebinomial": RNG.negative_binomial(4, 4 / (4 + RATE)),
}
NORMAL = DATA.assign(y=RESPONSES["gaussian"], site=np.arange(N) % 25)


@pytest.mark.parametrize("family", RESPONSES)
def test_agrees_with_fit(run, family):
    response = "p(y, n)" if family == "binomial" else "y"
    data = DATA.assign(y=RESPONSES[family])
    priors = {"bs(z, df=4)": bmb.Prior("Normal", mu=0, sigma=5)}  # Bambi's own fail for a logit
    formula = f"{response} ~ x + g + bs(z, df=4)"
    model = bmb.Model(formula, data, family=family, priors=priors)
    ours, said = run(model, 500)
    theirs = model.fit(2000, tune=500, chains=2, cores=1, random_seed=1, progressbar=False)
    assert not said
    assert {k: v.dims for k, v in ours["posterior"].data_vars.items()} == {
        k: v.dims for k, v in theirs["posterior"].data_vars.items()
    }
    table = bb.compare({"nuts": theirs, "raw": ours, "calibrated": bb.calibrate(ours)})
    # A noise's raw draws are modes, which lie low by about p/n.
    table = table.drop([("sigma", "raw"), ("alpha", "raw")], errors="ignore")
    assert table["shift"].abs().max() < 0.2, table.to_string()
    assert (table.width_ratio - 1).abs().max() < 0.15, table.to_string()


def test_predict_and_interpret_take_the_result(run):
    model = bmb.Model("y ~ x + g", NORMAL)
    result, _ = run(model, 100, cluster="site")
    design = np.c_[np.ones(N), DATA.x, DATA.g == "b", DATA.g == "c"]
    expected = np.linalg.lstsq(design, NORMAL.y)[0]
    found = bb.interval(result, var_names=["Intercept", "x", "g"]).estimate
    np.testing.assert_allclose(found, expected, atol=0.005)
    new = pd.DataFrame({"x": [10.0], "g": ["a"]})
    mean = model.predict(result, data=new, inplace=False)["posterior"]["mu"].mean()
    assert float(mean) == pytest.approx(expected[0] + 10 * expected[1], abs=0.02)
    slopes = bmb.interpret.slopes(model, result, wrt="x", average_by="all")
    assert getattr(slopes, "summary", slopes)["estimate"].item() == pytest.approx(expected[1], 0.05)


def test_aliases_a_model_of_the_noise_and_group_effects(run):
    model = bmb.Model(bmb.Formula("y ~ x + (1|site)", "sigma ~ x"), NORMAL)
    model.set_alias({"mu": {"Intercept": "a", "x": "b"}})
    result, said = run(model)
    assert set(result["posterior"]) == {
        "a",
        "b",
        "1|site",
        "1|site_sigma",
        "sigma_Intercept",
        "sigma_x",
    }
    assert "pm.sample" in said
    assert float(result["least_squares"]["a"]) == pytest.approx(
        np.polyfit(DATA.x, NORMAL.y, 1)[1], abs=0.1
    )


def test_several_classes(run):
    classes = np.digitize(NORMAL.y, [0, 1]).astype(str)
    model = bmb.Model("y ~ x + g", DATA.assign(y=classes), family="categorical")
    found = model.predict(run(model)[0], inplace=False)["posterior"]["p"]
    shares = np.unique(classes, return_counts=True)[1] / N
    np.testing.assert_allclose(found.mean(["chain", "draw", "__obs__"]), shares, atol=0.01)


@pytest.mark.parametrize("centre", [True, False])
def test_the_inner_model_warns_of_centring(run, centre):
    model = bmb.Model("y ~ x", NORMAL, center_predictors=centre)
    model.build()
    assert ("centred_intercept" in run(model.backend.model)[1]) == centre
