import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import bayesboot as bb
from tests.support import DECAY_START, decay, decay_data, draws_of, quietly, sample


def traced(x, a, k):
    y = np.exp(-k * x)
    y *= a
    return np.where(x >= 0, np.clip(y, None, 99), special.erf(x)) + np.polyval([0, 0], x)


def by_ode(x, a, k):
    return integrate.odeint(lambda y, t: -k * y, a, x, rtol=1e-10, atol=1e-12)


def overwrites(x, a, k):
    x[:] = x[::-1][::-1] * -k
    return a * np.exp(x)


def notices_the_tracer(x, a, k):
    return a * np.exp(-k * x) if isinstance(x, np.ndarray) else a * x + k


OPAQUE = [
    by_ode,
    overwrites,
    notices_the_tracer,
    lambda x, a, k: a * math.ldexp(math.exp(-k * x), 0),
    lambda x, a, k: a * np.exp(-k * x) if k > 0 else a + 0 * x,
    lambda x, a, k: a * np.exp(-k * (x - x.min())),
]


@pytest.mark.parametrize("function", [traced, *OPAQUE])
def test_a_function_gives_the_formula_s_draws(function):
    model = pickle.loads(pickle.dumps(bb.Model(function, decay_data(15), start=DECAY_START)))
    assert ("not traceable" in repr(model)) == (function is not traced)
    found, expected, errors = sample(model, 5), sample(decay(15), 5), decay(15).fit().std_error
    assert quietly(model.fit).std_error.to_numpy() == pytest.approx(errors.to_numpy(), rel=1e-4)
    for name in ("a", "k"):
        assert draws_of(found, name) == pytest.approx(
            draws_of(expected, name), abs=1e-3 * errors[name]
        )
    assert draws_of(found, "sigma") == pytest.approx(draws_of(expected, "sigma"), rel=1e-5)


def test_an_untraceable_function_needs_no_start():
    fit = bb.Model(OPAQUE[3], decay_data(15)).fit()
    assert fit.rss == pytest.approx(decay(15).fit().rss)


@pytest.mark.parametrize("centre", [0.0, 1e7])
def test_difference_steps_adapt(centre):
    x = np.linspace(-4, 4, 41)
    y = np.exp(-(x**2)) + 0.01 * np.cos(7 * x)
    data, start = {"x": x + centre, "y": y}, {"m": centre + 0.1, "s": 1.2}
    opaque = bb.Model(lambda x, m, s: np.exp(-(((x[:] - m) / s) ** 2)), data, start=start)
    exact = bb.Model("y ~ exp(-((x - m)/s)**2)", data, start=start)
    assert opaque.fit().std_error.to_numpy() == pytest.approx(
        exact.fit().std_error.to_numpy(), rel=1e-3
    )


def test_signature_features():
    def curve(t, /, a, k=0.4, kind="decay", *, offset=0.0):
        return a * np.exp(-k * t) + offset if kind == "decay" else None

    data = decay_data().rename(columns={"x": "t", "y": "signal"})
    fit = bb.Model(curve, data, response="signal", fixed={"a": 2}).fit()
    assert fit.estimate.to_dict() == pytest.approx(decay(fixed={"a": 2}).fit().estimate.to_dict())


def test_the_function_s_own_error_comes_through():
    with pytest.raises(KeyError, match="oops"):
        bb.Model(lambda x, a: {}["oops"], decay_data(), start={"a": 1})


def test_numba_refuses_an_untraceable_function():
    with pytest.raises(ValueError, match="cannot be traced"):
        bb.sample(bb.Model(overwrites, decay_data(), start=DECAY_START), engine="numba")


def by_ivp(x, a, k):
    return integrate.solve_ivp(lambda t, y: -k * y, (0, x[-1]), [a], t_eval=x, rtol=1e-8).y[0]


@pytest.mark.slow
def test_a_search_does_not_hang_in_an_ode_solver():
    assert bb.Model(by_ivp, decay_data(15)).fit().rss == pytest.approx(
        decay(15).fit().rss, rel=1e-4
    )


def test_an_ode_for_each_level():
    data = pd.concat([decay_data(10, seed).assign(well=seed) for seed in range(2)])
    model = bb.Model(by_ode, data, start=DECAY_START)
    expected = [decay(10, seed).fit().estimate["k"] for seed in range(2)]
    assert sample(model, 2, by="well")["least_squares"]["k"].values == pytest.approx(
        expected, rel=1e-5
    )
    with pytest.raises(ValueError, match="by="):
        model.fit()


def test_predictions_of_a_function_that_depends_on_all_its_rows():
    model = bb.Model(by_ode, decay_data(15), start=DECAY_START)
    result = sample(model, 3)
    expected = draws_of(result, "a")[:, None] * np.exp(-np.outer(draws_of(result, "k"), [5, 1]))
    assert draws_of(model.predict(result, {"x": [5, 1]}), "y", "predictions") == pytest.approx(
        expected
    )
    centred = bb.Model(
        lambda x, a, k: a * np.exp(-k * (x - x.mean())), decay_data(15), start=DECAY_START
    )
    with pytest.raises(ValueError, match="depends on the other rows"):
        centred.predict(sample(centred, 3), {"x": [5, 1]})


def test_a_result_of_a_namesake_is_refused():
    first, second = (
        bb.Model(lambda x, a, k, *, h=h: a * np.exp(-k * x**h), decay_data()) for h in (1, 2)
    )
    with pytest.raises(ValueError, match="not of this model"):
        second.predict(sample(first, 3))


@pytest.mark.parametrize("mixes", [False, True])
def test_a_batch_takes_one_call_unless_that_mixes_the_draws(mixes):
    calls = []

    def function(x, a, k):
        calls.append(1)
        curve = a * special.gammaincc(1, k * x)
        return a * curve / curve.max() * np.exp(-k * x.min()) if mixes else curve

    model = bb.Model(function, decay_data(15), start=DECAY_START)
    found, expected = sample(model, 100), sample(decay(15), 100)
    assert draws_of(found, "k") == pytest.approx(draws_of(expected, "k"), rel=1e-4)
    assert (len(calls) > 2000) == mixes
