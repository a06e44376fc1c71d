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
        (np.vectorize(scalar), False),
        (np.vectorize(scalar, otypes=[float], excluded={"a", "k"}), False),
        (np.vectorize(by_position(scalar)), False),
        (by_position(np.vectorize(scalar)), False),
        (by_position(curve), True),
        (by_position(scalar), False),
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
