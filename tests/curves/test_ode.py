import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import bayesboot as bb
from bayesboot._regression.regression import regression_of
from tests.support import draws_of, quietly, sample

T = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 10, 12, 16, 24])
FIRST_ORDER = bb.ODE({"C": "-k*C"}, {"C": "a"})


def noisy(mean, sd=0.05):
    return mean + np.random.default_rng(1).normal(0, sd, np.shape(mean))


def assert_same_model(ode, closed, **options):
    fit, exact = quietly(ode.fit), quietly(closed.fit)
    order = exact.estimate.index
    assert ((fit.estimate - exact.estimate).abs() <= 1e-4 * exact.std_error)[order].all()
    assert fit.std_error[order].to_numpy() == pytest.approx(exact.std_error.to_numpy(), rel=1e-4)
    found, expected = sample(ode, 50, **options), sample(closed, 50, **options)
    for name in expected.posterior.data_vars:
        wanted = draws_of(expected, name)
        assert draws_of(found, name) == pytest.approx(wanted, abs=2e-3 * wanted.std())


@pytest.mark.parametrize("family", ["normal", "proportional", "huber", "poisson"])
def test_every_family_agrees_with_the_closed_form(family):
    data = {"t": T[::-1], "y": np.random.default_rng(0).poisson(200 * np.exp(-0.1 * T[::-1]))}
    model = pickle.loads(pickle.dumps(bb.Model("y ~ C", data, ode=FIRST_ORDER, family=family)))
    assert_same_model(model, bb.Model("y ~ a*exp(-k*t)", data, family=family))


def test_groups_and_covariates_have_their_own_trajectories():
    data = pd.DataFrame({"t": np.tile(T, 4), "g": np.repeat(list("abab"), 12)})
    data["dose"] = np.repeat([1, 1, 3, 2], 12)
    data["C"] = noisy(2 * data.dose * np.exp(-np.where(data.g == "a", 0.1, 0.3) * data.t))
    data = data.sample(frac=1, random_state=0)
    ode = bb.ODE({"C": "-k[g]*C"}, {"C": "dose/V"})
    assert_same_model(bb.Model("C ~ C", data, ode=ode), bb.Model("C ~ dose/V*exp(-k[g]*t)", data))
    ode = bb.ODE({"C": "-k*C"}, {"C": "dose/V"})
    assert_same_model(
        bb.Model("C ~ C", data, ode=ode), bb.Model("C ~ dose/V*exp(-k*t)", data), by="g"
    )


def test_several_states_are_observed():
    data = pd.DataFrame({"t": np.tile(T, 2), "species": np.repeat(["A", "B"], 12)})
    first, second = np.exp(-0.5 * T), 0.5 / 0.4 * (np.exp(-0.1 * T) - np.exp(-0.5 * T))
    data["y"] = noisy(np.r_[first, second], 0.01)
    ode = bb.ODE({"A": "-k*A", "B": "k*A - h*B"}, {"A": 1, "B": 0})
    closed = "y ~ s*where(species == 'A', exp(-k*t), k/(k - h)*(exp(-h*t) - exp(-k*t)))"
    assert_same_model(
        bb.Model("y ~ s*where(species == 'A', A, B)", data, ode=ode),
        bb.Model(closed, data, start={"k": 0.4, "h": 0.2, "s": 1}),
    )


def test_doses_and_a_short_infusion():
    closed = (
        "a*exp(-k*t) + (t > 6)*a/2*exp(-k*(t - 6)) + (t > 3)*exp(-k*(t - 3))"
        " + (t > 13)*100/k*(exp(-k*(t - 13.01)) - exp(-k*(t - 13)))"
    )
    exact = bb.Model("y ~ " + closed, {"t": T, "y": T}, start={"a": 3, "k": 0.2})
    mean = regression_of(exact).problem.mean(np.array([[3, 0.2]]))[0]
    data = {"t": T, "y": noisy(mean)}
    rate = "(t >= 13)*(t < 13.01)*100 - k*C"
    ode = bb.ODE({"C": rate}, {"C": "a"}, doses={"C": [(6, "a/2"), (3, 1)]})
    assert_same_model(bb.Model("y ~ C", data, ode=ode), bb.Model("y ~ " + closed, data))


def test_new_times_are_predicted():
    model = bb.Model("y ~ C", {"t": T, "y": noisy(3 * np.exp(-0.2 * T))}, ode=FIRST_ORDER)
    result = model.predict(sample(model, 10, calibrate=True), {"t": [40, 0, 5]})
    a, k = (draws_of(result, name)[:, None] for name in "ak")
    expected = a * np.exp(-k * np.array([40, 0, 5]))
    assert result.predictions["y"].values.reshape(-1, 3) == pytest.approx(expected, rel=1e-6)
    with pytest.raises(ValueError, match="starts at t0=0, but there is a row at time -1"):
        model.predict(result, {"t": [-1]})
    with pytest.raises(TypeError, match="ODE cannot be exported"):
        model.to_pymc()


def test_a_stiff_system_agrees_with_scipy():
    """Robertson's reactions, whose rates span nine decades."""
    times = np.geomspace(0.1, 1e5, 13)

    def solved(t, k, h):
        def rates(y, _):
            first, third = -k * y[0] + h * y[1] * y[2], 3e7 * y[1] ** 2
            return first, -first - third, third

        return integrate.odeint(rates, [1, 0, 0], np.r_[0, t], rtol=1e-11, atol=1e-15)[1:, 0]

    y = noisy(solved(times, 0.04, 1e4), 0.005)
    rates = {"A": "-k*A + h*B*C", "B": "k*A - h*B*C - 3e7*B^2", "C": "3e7*B^2"}
    ode = bb.ODE(rates, {"A": 1, "B": 0, "C": 0})
    fit = bb.Model("y ~ A", {"t": times, "y": y}, ode=ode, start={"k": 0.05, "h": 2e4}).fit()
    estimate, covariance = optimize.curve_fit(solved, times, y, [0.04, 1e4], epsfcn=1e-9)
    errors = np.sqrt(np.diag(covariance))
    assert (fit.estimate - estimate).abs().le(2e-3 * errors).all()
    assert fit.std_error.to_numpy() == pytest.approx(errors, rel=2e-3)


@pytest.mark.parametrize("rate", ["k*C^2", "-k/C", "1e9*k*cos(1e9*t)"])
def test_a_system_that_cannot_be_followed_is_refused(rate):
    with pytest.raises(ValueError, match="ODE blows up"):
        bb.Model("y ~ C", {"t": T, "y": T}, ode=bb.ODE({"C": rate}, {"C": 1}), start={"k": 1})


@pytest.mark.parametrize(
    ("rates", "options", "cause"),
    [
        ({"C": "-k*C", "D": "C"}, {}, "initial needs .* 'D'"),
        ({"c": "-k*c"}, {}, "'C', which has no rate"),
        ({"C": "-k*C*(t > lag)"}, {}, "only at known times"),
        ({"C": "-k*C"}, {"time": "Time"}, "ODE's time"),
        ({"C": "-k*C"}, {"t0": 1}, "row at time 0.25"),
        ({"C": "-k*C"}, {"doses": {"C": [("lag", 1)]}}, "with no parameter"),
        ({"C": "-k*C"}, {"doses": {"C": [(1, "C")]}}, "changes in time"),
        ({"C": "-k*C"}, {"doses": {"C": (1, 2)}}, r"list of \(time, amount\)"),
    ],
)
def test_mistakes_are_named(rates, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        bb.Model("y ~ C", {"t": T, "y": T}, ode=bb.ODE(rates, {"C": 1}, **options))
