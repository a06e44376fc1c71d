import numpy as np
import pytest

import bayesboot as bb
from tests.support import sample

X = np.linspace(0.2, 5, 9)
DATA = {"x": X, "y": 2 * X / (4 + X) + 0.12 * np.cos(5 * X)}


@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a*x/(k + x)", {}),  # some draws run away
        ("y ~ a*x/(k + x)", {"bounds": {"k": (2.5, 6), "a": (None, 2.3)}}),
        ("y ~ a*x/(k + x)", {"family": "huber"}),
        ("y ~ a*minimum(x, k)", {}),
        ("y ~ a*k*x", {"start": {"a": 1, "k": 1}}),  # not unique
    ],
)
def test_the_engines_take_the_same_steps(formula, options, calibrate):
    model = bb.Model(formula, DATA, **options)
    plain, compiled = (
        sample(model, 250, engine=e, calibrate=calibrate) for e in ("numpy", "numba")
    )
    same = (plain.sample_stats["status"] == compiled.sample_stats["status"]).values
    assert same.mean() > 0.995
    steps = plain.sample_stats["n_iterations"] == compiled.sample_stats["n_iterations"]
    assert steps.mean() > (0.7 if "minimum" in formula else 0.97)
    converged = same & (plain.sample_stats["status"].values <= 1)
    found, expected = (r.posterior["a"].values[converged] for r in (compiled, plain))
    assert found == pytest.approx(expected, rel=2e-3)
