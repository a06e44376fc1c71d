"""The figures of docs/benchmarks.md: ``python -m tests.benchmarks.speed [PART ...]``."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
from scipy import stats

import bayesboot as bb
from tests.benchmarks import common, published
from tests.benchmarks.common import DRAWS, markdown, race, seconds
from tests.shared import DATA
from tests.support import real_case

LOOPED = 1000  # the baseline is linear in the draws, so it is timed on a tenth and scaled


def _against_leastsq(cases):
    rows = {}
    for name, case in cases.items():
        t = race(
            {
                "loop": lambda case=case: case.loop(LOOPED),
                **{e: lambda c=case, e=e: c.sample(engine=e) for e in ("numba", "auto")},
                "default": lambda case=case: case.sample(calibrate=None),
            },
            rounds=5,
        )
        baseline = t["loop"] * DRAWS / LOOPED
        rows[name] = {
            "leastsq loop, ms": 1e3 * baseline,
            "Compiled, times": baseline / t["numba"],
            "Default engine, times": baseline / t["auto"],
            "Default call, ms": 1e3 * t["default"],
        }
    columns = pd.DataFrame(rows).T
    rows["Geometric mean"] = dict(zip(columns, stats.gmean(columns), strict=True))
    markdown([{"Case": k} | {c: f"{v:,.0f}" for c, v in row.items()} for k, row in rows.items()])


def tuned():
    """The whole `sample` call against the `leastsq` loop, on the data that it was tuned on."""
    _against_leastsq(published.tuned())


def held_out():
    """The same on other published data."""
    _against_leastsq(published.held_out())


def floor():
    """Large n, against NumPy drawing the weights on one thread."""
    rows = []
    for n in (10_000, 100_000):
        case, rng, buffer = common.paper("I", n), np.random.default_rng(0), np.empty(n)

        def weights(rng=rng, buffer=buffer):
            for _ in range(DRAWS):
                rng.standard_exponential(out=buffer)

        t = race({"weights": weights, "sample": case.sample}, rounds=3)
        rows.append({"n": f"{n:,}"} | {f"{k}, s": f"{v:.2f}" for k, v in t.items()})
        rows[-1]["ratio"] = f"{t['sample'] / t['weights']:.2f}"
    markdown(rows)


def _fresh(code, **variables):
    command = [sys.executable, "-W", "ignore", "-c", code]
    return json.loads(subprocess.check_output(command, env=os.environ | variables))


def first():
    """A first call in a fresh process, and the time to compile."""
    code = (
        "import time, arviz, bayesboot as bb; began = time.perf_counter();"
        "m = bb.Model('y ~ exp(-b1*x)/(b2 + b3*x)', bb.load_example('chwirut1'), start={start});"
        "bb.sample(m, progressbar=False, {options}); print(time.perf_counter() - began)"
    )
    start = {"b1": 0.1, "b2": 0.01, "b3": 0.02}
    runs = {
        "defaults": (start, "", {}),
        "no start": (None, "", {}),
        "compiling": (start, "engine='numba'", {"BAYESBOOT_CACHE": ""}),
        "compiled, from disk": (start, "engine='numba'", {}),
    }
    times = {
        name: [_fresh(code.format(start=s, options=o), **variables) for _ in range(3)]
        for name, (s, o, variables) in runs.items()
    }
    markdown([{f"{name}, s": f"{np.median(found):.2f}" for name, found in times.items()}])


def scale():
    """Time and peak memory, each in a fresh process."""
    code = (
        "import arviz; from tests.benchmarks.common import *;"
        "paper('I', 10).sample(4, engine='numba'); case = paper('I', {n});"
        "t = seconds(lambda: case.sample({draws}, engine='numba')); r = case.sample(100);"
        "print([t, seconds(lambda: bb.interval(r)), peak_memory()])"
    )
    rows = []
    for n, draws in ((100_000, 1000), (1_000_000, 1000), (100_000, 10_000)):
        found = _fresh(code.format(n=n, draws=draws))
        figures = zip(("sample, s", "interval, s", "peak, GB"), found, strict=True)
        rows.append({"n": f"{n:,}", "draws": f"{draws:,}"} | {k: f"{v:.2f}" for k, v in figures})
    markdown(rows)


def plate():
    """1,000 four-parameter curves of 16 points through `by`, with 1,000 draws each."""
    rng, x = np.random.default_rng(0), common.dnase().x
    truth = rng.normal([0, 2.4, 1.0, 1], [0.02, 0.2, 0.3, 0.1], (1000, 4))
    y = np.array([common.logistic(x, *t) for t in truth]) + rng.normal(0, 0.02, (1000, 16))
    data = {"x": np.tile(x, 1000), "y": y.ravel(), "well": np.repeat(np.arange(1000), 16)}

    def ours(start):
        model = bb.Model(common.LOGISTIC, data, start=start)
        return common.refits(model, 1000, by="well")

    fits = ours(common.LOGISTIC_START)["least_squares"]
    starts = np.column_stack([fits[name] for name in common.LOGISTIC_START])

    def theirs():
        for d in range(0, 1000, 50):
            common.leastsq_loop(common.logistic, common.logistic_jacobian, x, y[d], starts[d], 1000)

    t = race(
        {"loop": theirs, "start": lambda: ours(common.LOGISTIC_START), "none": lambda: ours(None)},
        3,
    )
    row = {"leastsq, s": 50 * t["loop"], "by=, s": t["start"], "times": 50 * t["loop"] / t["start"]}
    markdown([{k: f"{v:.1f}" for k, v in {**row, "by= without a start, s": t["none"]}.items()}])


def starts():
    """Fits without starting values."""
    nist = json.loads((DATA / "nist/problems.json").read_text())
    real = [real_case(c["name"]) for c in json.loads((DATA / "real/references.json").read_text())]
    rows = []
    for name, problems in (("NIST", [(p, p["data"]) for p in nist]), ("R", real)):
        models = [bb.Model(case["formula"], data) for case, data in problems]
        times = [seconds(model.fit) for model in models]
        certified = [case["rss"] for case, _ in problems]
        hits = np.isclose([model.fit().rss for model in models], certified, 1e-6, 1e-24)
        rows.append({"Problems": name, "reached": f"{hits.sum()} of {hits.size}"})
        rows[-1] |= {"median, s": f"{np.median(times):.2f}", "slowest, s": f"{max(times):.2f}"}
    markdown(rows)


PARTS = {part.__name__: part for part in (tuned, held_out, floor, first, scale, plate, starts)}

if __name__ == "__main__":
    common.begin()
    for name in sys.argv[1:] or PARTS:
        print(PARTS[name].__doc__, end="\n\n")
        PARTS[name]()
