"""Without a start, the search reaches the optimum that SciPy finds from the true values."""

import numpy as np
import pytest

import bayesboot as bb
from tests.optimize.curves import CURVES, scipy_fit
from tests.support import draws_of, quietly, sample


@pytest.mark.parametrize("name", CURVES)
def test_no_start(name):
    curve = CURVES[name]
    found, expected = quietly(bb.Model(curve.formula, curve.data).fit), curve.fit()
    assert found.rss == pytest.approx(expected.rss, rel=1e-9)
    # Curves, because exchanging terms or signs gives the same one from other values.
    assert curve.function(curve.x, **found.estimate) == pytest.approx(
        curve.function(curve.x, *expected.estimate), abs=1e-6 * np.ptp(curve.y)
    )


@pytest.mark.parametrize(("start", "order"), [({"p": 3}, "apbq"), ({"p": 0.1}, "bqap")])
def test_a_partial_start_chooses_between_equal_optima(start, order):
    curve = CURVES["two exponentials"]
    found = quietly(bb.Model(curve.formula, curve.data, start=start).fit)
    assert found.estimate[list(order)].to_numpy() == pytest.approx(curve.fit().estimate, rel=1e-6)


def test_the_search_stays_within_bounds():
    curve = CURVES["peak"]
    found = bb.Model(curve.formula, curve.data, bounds={"s": (None, 0)}).fit()
    mirrored = curve.fit().estimate * [1, 1, -1, 1]
    assert found.estimate.to_numpy() == pytest.approx(mirrored, rel=1e-6)


def test_an_opaque_function_needs_no_start():
    def opaque(x, V, K):
        return V * x[:] / (K + x[:])

    curve = CURVES["saturation"]
    found = bb.Model(opaque, curve.data).fit()
    assert found.estimate.to_numpy() == pytest.approx(curve.fit().estimate, rel=1e-6)


def test_each_level_gets_a_start_of_its_own():
    curve, centres = CURVES["peak"], [2, 5, 8]
    noise = np.random.default_rng(0).normal(0, 0.03, (3, curve.x.size))
    ys = np.array([curve.function(curve.x, 3, m, 0.8, 1) for m in centres]) + noise
    data = {"x": np.tile(curve.x, 3), "y": ys.ravel(), "g": np.repeat(centres, curve.x.size)}
    result = sample(bb.Model(curve.formula, data), by="g", weights=np.ones((1, 1, ys.size)))
    expected = [
        scipy_fit(curve.function, curve.x, y, curve.truth | {"m": m}).estimate[1]
        for m, y in zip(centres, ys, strict=True)
    ]
    assert draws_of(result, "m")[0] == pytest.approx(expected, rel=1e-6)


def test_the_search_is_repeatable():
    curve = CURVES["damped wave"]
    first, second = (quietly(bb.Model(curve.formula, curve.data).fit) for _ in range(2))
    assert first.estimate.equals(second.estimate)
