"""Functions under decorators, and the limit on a function's work under other tools' hooks."""

import functools
import math
import pickle
import sys

import numpy as np
import pytest

import bayesboot as bb
from bayesboot._curves.function import FunctionCurve
from tests.support import DECAY_START, decay, decay_data


def curve(x, a, k):
    return a * np.exp(-k * x)


def scalar(x, a, k):
    return a * math.exp(-k * x)


def by_position(function):
    return functools.wraps(function)(lambda *args: function(*args))


@pytest.mark.parametrize(
    ("function", "traced"),
    [
        (np.vectorize(curve), True),
        (np.vectorize(scalar), True),
        (np.vectorize(scalar, otypes=[float], excluded={"a", "k"}), True),
        (np.vectorize(by_position(scalar)), True),
        (by_position(np.vectorize(scalar)), True),
        (by_position(curve), True),
        (by_position(scalar), True),
        (functools.wraps(curve)(lambda **named: curve(**named)), True),
        (functools.wraps(curve)(lambda t, *rest, **named: curve(t, *rest, **named)), True),
        (functools.wraps(curve)(lambda *args, **named: curve(args[0], *args[1:])), True),
        (functools.cache(scalar), False),
    ],
)
def test_a_decorated_function_fits_as_the_formula_does(function, traced):
    model = bb.Model(function, decay_data(15), start=DECAY_START)
    assert ("not traceable" not in repr(model)) == traced
    assert model.fit().estimate.to_dict() == pytest.approx(decay(15).fit().estimate.to_dict())


def test_an_integer_in_the_first_row_does_not_truncate_the_rest():
    x = np.arange(8.0)
    ramp = np.vectorize(lambda x, a: 0 if x < 2 else a * (x - 2))
    model = bb.Model(ramp, {"x": x, "y": 0.3 * (x - 2).clip(0) + 0.01 * np.cos(x)}, start={"a": 1})
    expected = 0.3 + 0.01 * np.cos(x[2:]) @ x[:6] / (x[:6] @ x[:6])
    assert pickle.loads(pickle.dumps(model)).fit().estimate["a"] == pytest.approx(expected)


@pytest.mark.parametrize("hooks", [(), ("trace",), ("profile",), ("trace", "profile")])
def test_a_search_limits_the_calls_whatever_hooks_are_taken(hooks):
    def costly(theta, columns):
        return columns[0] + sum((lambda: 0)() for _ in range(int(theta[0])))

    def hook(*event):
        pass

    columns, before = np.ones((1, 2)), (sys.gettrace(), sys.getprofile())
    wanted = [hook if name in hooks else None for name in ("trace", "profile")]
    try:
        sys.settrace(wanted[0])
        sys.setprofile(wanted[1])
        limited = FunctionCurve(costly, np.array([[0, np.inf]])).for_search(np.ones(1), columns)
        values = limited.value(np.array([[[10.0], [1e5]]]), columns[:, None])
        left = [sys.gettrace(), sys.getprofile()]
    finally:
        sys.settrace(before[0])
        sys.setprofile(before[1])
    np.testing.assert_array_equal(values, [[1, 1], [np.nan, np.nan]])
    assert left == wanted


def masks(x, a, k):
    y = np.zeros(len(x))
    early = np.asarray(x, dtype=float) < 2
    y[early] = a * np.exp(-k * x[early])
    y[~early] += a / np.exp(k * x[~early])
    return y


def branches(x, a, k):
    if x < 1 or x > 3:
        return a * math.exp(-k * float(x))
    return max(a * math.pow(2, -k * x / math.log(2)), -99.0)


def loop(x, a, k):
    y = np.empty(x.shape)
    for i, value in enumerate(x):
        y[i] = branches(value, a, k)
    return y


def imports_inside(x, a, k):
    from math import exp

    return [a * exp(-k * x[i]) for i in range(len(x))]


@pytest.mark.parametrize(
    "function",
    [
        masks,
        branches,
        loop,
        imports_inside,
        lambda x, a, k: np.array([curve(t, a, k) if t >= 0 else 0 for t in x]),
        lambda x, a, k: np.vectorize(scalar)(x, a, k),
        lambda x, a, k: np.piecewise(x, [x < 9e9, x >= 0], [7, lambda t: curve(t, a, k)]),
        lambda x, a, k: np.piecewise(x, x < -1, [a, lambda t: curve(t, a, k)]),
        lambda x, a, k: np.select([x >= 0, x < 9e9], [curve(x, a, k), 7], default=a),
    ],
)
def test_functions_as_people_write_them_are_traced(function):
    model = bb.Model(function, decay_data(15), start=DECAY_START)
    assert "not traceable" not in repr(model)
    assert model.fit().estimate.to_dict() == pytest.approx(decay(15).fit().estimate.to_dict())


def test_a_recurrence_is_not_taken_for_elementwise_where_it_looks_so():
    def smoothed(x, a, tau):
        level, out = 0.0, []
        for value in x:
            level = level * math.exp(-1e4 / tau) + a * value  # no memory at all near tau = 1
            out.append(level)
        return np.array(out)

    assert "not traceable" in repr(bb.Model(smoothed, decay_data(15)))


def test_a_piecewise_function_warns_of_its_kink():
    def bent(x, x0, y0, k1, k2):
        return np.piecewise(
            x, [x < x0], [lambda z: y0 + k1 * (z - x0), lambda z: y0 + k2 * (z - x0)]
        )

    data = {"x": np.arange(10.0), "y": [3, 4, 6, 8, 9, 11, 16, 20, 21, 24]}
    with pytest.warns(bb.BootstrapWarning) as caught:
        bb.sample(bb.Model(bent, data, start=[4.5, 12.2, 1, 1]), draws=100, random_seed=1)
    assert any("smooth" in str(warning.message) for warning in caught)
