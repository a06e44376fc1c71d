"""Parameters with many levels, which are solved and linearised as sparse, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import bayesboot as bb
from bayesboot import _arrays
from bayesboot._arrays import DENSE, Arrow

pytestmark = pytest.mark.filterwarnings("ignore::bayesboot.BootstrapWarning")
LEVELS = 30
FORMULAS = [
    "y ~ Vm[g]*c/(K + c)",
    "y ~ Vm[g]*c/(K[g] + c)",
    "y ~ Vm[g]*c/(K[g] + c) + base[day]",
    "y ~ michaelis_menten(c, Vm[g], K[day])",
]


def plates():
    rng = np.random.default_rng(0)
    c, g = (
        np.tile([0.02, 0.04, 0.06, 0.11, 0.22, 0.56, 1.1, 2, 4], LEVELS),
        np.arange(LEVELS).repeat(9),
    )
    y = rng.uniform(150, 250, LEVELS)[g] * c / (0.1 + c) + rng.normal(0, 3 + c / 2)
    data = pd.DataFrame({"c": c, "g": g, "day": rng.integers(3, size=c.size), "y": y})
    return data.sample(frac=0.95, random_state=0)


@given(st.integers(1, 3), st.integers(1, 4), st.integers(0, 3), st.integers(0, 2**32 - 1))
def test_an_arrow_gives_the_dense_step(k, levels, s, seed):
    rng, p = np.random.default_rng(seed), k * levels + s
    order = rng.permutation(p)
    arrow = Arrow(order[s:].reshape(k, levels), order[:s])
    dense, packed = np.zeros((p, p, 2)), np.zeros((*arrow.shape(p), 2))
    for own in arrow.own.T:
        used = np.r_[own, arrow.shared]
        rows = rng.normal(size=(12, used.size, 2))
        block, place = np.einsum("ijb,ikb->jkb", rows, rows), arrow.position(p, used[:, None], used)
        dense[np.ix_(used, used)] += block
        packed[place[place >= 0]] += block[place >= 0]
    gradient, blocked = rng.normal(size=(p, 2)), rng.random((p, 2)) < 0.2
    found, expected = (
        a.newton_step(c, gradient, blocked) for a, c in ((arrow, packed), (DENSE, dense))
    )
    np.testing.assert_allclose(found.step, expected.step, atol=1e-10)
    np.testing.assert_allclose(found.decrement, expected.decrement, atol=1e-10)
    np.testing.assert_allclose(arrow.form(packed, gradient), DENSE.form(dense, gradient))
    assert found.regular.all()


@pytest.mark.parametrize("engine", ["numpy", "numba"])
def test_refits_agree_with_scipy(engine):
    data = plates()
    weights = np.random.default_rng(1).dirichlet(np.ones(len(data)), (1, 3)) * len(data)
    result = bb.sample(bb.Model(FORMULAS[0], data), weights=weights, engine=engine)["posterior"]
    for b, w in enumerate(weights[0]):

        def residual(theta, w=w):
            return np.sqrt(w) * (theta[data.g] * data.c / (theta[-1] + data.c) - data.y)

        expected = optimize.least_squares(residual, np.r_[np.full(LEVELS, 200), 0.1], xtol=1e-12).x
        np.testing.assert_allclose(np.r_[result["Vm"][0, b], result["K"][0, b]], expected, 1e-4)


@pytest.mark.parametrize("formula", FORMULAS)
def test_everything_is_as_with_dense_algebra(formula, monkeypatch):
    def tables():
        model = bb.Model(formula, plates(), bounds={"K": (0.085, None)})
        result = bb.sample(model, draws=25, random_seed=1)
        return model.fit().std_error, [bb.interval(result, method=m) for m in ("calibrated", "bca")]

    error, found = tables()
    monkeypatch.setattr(_arrays, "MOST_DENSE", 10**6)
    monkeypatch.setattr("bayesboot._optimize.problem.MOST_DENSE", 10**6)
    dense_error, expected = tables()
    np.testing.assert_allclose(error, dense_error, 1e-4)
    for a, b in zip(found, expected, strict=True):
        assert ((a - b).abs().max(axis=1) / (b.upper - b.lower)).max() < 0.005


def test_a_level_that_does_not_respond_is_named():
    data = plates()
    data.loc[data.g == 7, "c"] = 0.0
    result = bb.sample(bb.Model(FORMULAS[0], data), draws=10, random_seed=1)
    open_ = np.isinf(bb.interval(result).upper)
    assert list(open_.index[open_]) == ["Vm[7]"]
