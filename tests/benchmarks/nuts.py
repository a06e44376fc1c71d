"""Effective draws per second on Chwirut1: ``python -m tests.benchmarks.nuts``."""

import time
from importlib.util import find_spec

import arviz as az
import numpy as np
import pymc as pm

from tests.benchmarks import common

NAMES = ["b1", "b2", "b3"]


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def effective(result):
    ess = az.ess(result, var_names=NAMES)
    return min(float(ess[name]) for name in NAMES)


if __name__ == "__main__":
    common.begin()
    case = common.chwirut1()
    model, size = case.model.to_pymc(), {"draws": 2500, "chains": 4, "cores": 2}
    # Each entry: the time to compile, and a run that returns its result and its time.
    samplers = {
        "bayesboot, numba": (
            timed(lambda: case.sample(4, engine="numba"))[1],
            lambda: timed(lambda: case.sample(engine="numba")),
        ),
        "bayesboot, defaults": (0.0, lambda: timed(case.sample)),
    }

    def nuts():
        result = pm.sample(model=model, nuts_sampler="pymc", quiet=True, **size)
        return result, float(result["posterior"].attrs["sampling_time"])

    (_, sampling), total = timed(nuts)
    samplers["PyMC's NUTS"] = (total - sampling, nuts)
    if find_spec("nutpie"):
        import nutpie

        compiled, compiling = timed(lambda: nutpie.compile_pymc_model(model))
        samplers["nutpie"] = (
            compiling,
            lambda: timed(lambda: nutpie.sample(compiled, progress_bar=False, **size)),
        )
    runs = {name: [] for name in samplers}
    for _ in range(7):  # in turn, so that a slow spell hits them all
        for name, (_, run) in samplers.items():
            run()  # pays for the page faults that follow PyMC's forks
            result, spent = run()
            runs[name].append((effective(result), spent))
    rows = []
    for name, (compiling, _) in samplers.items():
        ess, spent = np.median(runs[name], axis=0)
        rows.append(
            {"Sampler": name, "compiling, s": f"{compiling:.1f}", "sampling, s": f"{spent:.3f}"}
        )
        rows[-1] |= {"smallest ESS": f"{ess:,.0f}", "ESS per second": f"{ess / spent:,.0f}"}
    common.markdown(rows)
