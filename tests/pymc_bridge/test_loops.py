import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import bayesboot as bb
from tests.support import draws_of, quietly, sample


@pytest.mark.slow
def test_a_scan_gives_the_closed_form_s_draws_and_intervals():
    t = np.arange(1, 13)
    y = 5 * 0.8**t + np.random.default_rng(0).normal(0, 0.1, 12)
    with pm.Model() as model:
        k = pm.Uniform("k", 0, 1)
        first = pt.as_tensor(np.float64(5))
        mean, _ = pytensor.scan(lambda last, k: last * k, None, first, [k], 12)
        pm.Normal("y", mean, pm.HalfFlat("s"), observed=y)
    found = sample(model, 150)
    expected = sample(bb.Model("y ~ 5*k**t", {"y": y, "t": t}, start={"k": 0.8}), 150)
    assert draws_of(found, "k") == pytest.approx(draws_of(expected, "k"), abs=1e-5)
    widths = [quietly(bb.interval, r).eval("upper - lower")["k"] for r in (found, expected)]
    assert widths[0] == pytest.approx(widths[1], rel=0.2)  # three Monte Carlo errors
