"""Effective draws per second on Chwirut1: ``python -m tests.benchmarks.nuts``."""

import time
from importlib.util import find_spec

import arviz as az
import numpy as np
import pymc as pm

from tests.benchmarks import common

NAMES = ["b1", "b2", "b3"]
SIZE = {"draws": 2500, "chains": 4, "cores": 2}


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def effective(result):
    ess = az.ess(result, var_names=NAMES)
    return min(float(ess[name]) for name in NAMES)


def in_turn(samplers, rounds):
    """Rows for functions that return a result and its time. The first round is not counted."""
    runs = [{name: run() for name, run in samplers.items()} for _ in range(rounds + 1)][1:]
    for name in samplers:
        ess, spent = np.median([(effective(run[name][0]), run[name][1]) for run in runs], axis=0)
        yield {
            "Sampler": name,
            "sampling, s": f"{spent:.3f}",
            "smallest ESS": f"{ess:,.0f}",
            "ESS per second": f"{ess / spent:,.0f}",
        }


if __name__ == "__main__":
    common.begin()
    case = common.chwirut1()
    model = case.model.to_pymc()
    samplers = {
        "bayesboot, compiled": lambda: timed(lambda: case.sample(engine="numba")),
        "bayesboot, `calibrate=True`": lambda: timed(lambda: case.sample(calibrate=True)),
    }
    if find_spec("nutpie"):
        import nutpie

        compiled = nutpie.compile_pymc_model(model)
        samplers["nutpie"] = lambda: timed(
            lambda: nutpie.sample(compiled, progress_bar=False, **SIZE)
        )

    def nuts():
        result = pm.sample(model=model, nuts_sampler="pymc", quiet=True, **SIZE)
        return result, float(result["posterior"].attrs["sampling_time"])

    # PyMC forks, and the page faults that follow would slow the others, so it comes last.
    common.markdown([*in_turn(samplers, 21), *in_turn({"PyMC's NUTS": nuts}, 5)])
