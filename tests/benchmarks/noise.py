"""Other noise, for docs/coverage.md: ``python -m tests.benchmarks.noise [PART ...]``."""

import json
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import signal, stats

import bayesboot as bb
from tests.benchmarks.common import begin, markdown
from tests.benchmarks.coverage import cells, span
from tests.shared import DATA
from tests.support import messages

HILL = "1/(1 + (e/x)^b)"
FOUR = "y ~ c + (d - c)/(1 + (e/x)^b)"


def study(run, formula, x, truth, noise=None, **options):
    model = bb.Model(formula, {"x": x, "y": np.ones(len(x))}, **options)
    with messages():
        return bb.study.coverage(model, truth=truth, noise=noise, **run).squeeze()


def of(found, method="calibrated", figure="coverage"):
    return found[figure].sel(interval=method).values


def counts(run):
    """Counts, with the family's variance and with three times it."""
    doses, rows = np.geomspace(0.25, 8, 6), []
    binomial, poisson = {"family": "binomial", "trials": 20}, {"family": "poisson"}
    cases = {
        "binomial, 2 parameters": (f"y ~ {HILL}", doses, {"e": 1.4, "b": 1.6}, binomial),
        "binomial, steep": (f"y ~ {HILL}", doses, {"e": 1.4, "b": 2.5}, binomial),
        "binomial, with a control": (
            f"y ~ c + (1 - c)*{HILL}",
            np.r_[0, doses[1:]],
            {"c": 0.08, "e": 2, "b": 2},
            binomial,
        ),
        "Poisson, decay": ("y ~ a*exp(-k*x)", np.linspace(0, 5, 12), {"a": 50, "k": 0.6}, poisson),
        "Poisson, few": ("y ~ a*exp(-k*x)", np.linspace(0, 5, 12), {"a": 8, "k": 0.5}, poisson),
        "Poisson, sigmoid": (
            f"y ~ d*{HILL}",
            np.tile(doses, 2),
            {"d": 60, "e": 1.4, "b": -1.6},
            poisson,
        ),
    }
    for name, (formula, x, truth, options) in cases.items():
        row = {"Case": name, "rows": len(x)}
        plain = study(run, formula, x, truth, **options)
        wide = study(run, formula, np.tile(x, 24 // len(x)), truth, 3, **options)
        for label, found in (("", plain), (", variance × 3", wide)):
            row |= {method + label: span(of(found, method)) for method in ("wald", "calibrated")}
        rows.append(row)
    markdown(rows)


def proportional(run):
    """Noise of 10% of the mean on nine designs."""
    found = {"normal": [], "proportional": [], "power": []}
    for design in json.loads((DATA / "designs.json").read_text()):
        for family, results in found.items():
            case = design["formula"], design["x"], design["truth"]
            results.append(
                study(run, *case, lambda rng, _, mean: rng.normal(0, 0.1 * mean), family=family)
            )
    lengths = {
        k: np.concatenate([of(f, figure="median_length") for f in v]) for k, v in found.items()
    }
    markdown(
        [
            {"Family": family, "calibrated": span(np.concatenate([of(f) for f in results]))}
            | {"length / normal": cells(stats.gmean(lengths[family] / lengths["normal"]), 2)}
            | {"failed fits": sum(int(f["failed_fits"]) for f in results)}
            for family, results in found.items()
        ]
    )


def outliers(run):
    """24 rows, each with a chance of 10% to be off by 10 to 20 standard deviations."""
    cases = {
        "sigmoid": (
            FOUR,
            np.repeat(np.geomspace(0.03, 30, 8), 3),
            {"c": 5, "d": 100, "e": 1, "b": 1.2},
            3,
        ),
        "decay": ("y ~ c + a*exp(-k*x)", np.linspace(0, 9, 24), {"c": 1, "a": 10, "k": 0.5}, 0.2),
        "saturation": (
            "y ~ V*x/(K + x)",
            np.repeat(2.0 ** np.arange(-2, 6), 3),
            {"V": 100, "K": 3},
            2,
        ),
    }
    rows = []
    for name, (*case, sd) in cases.items():
        for share in (0.1, 0.0):

            def noise(rng, _, mean, sd=sd, share=share):
                gross = rng.choice([-1, 1], 24) * rng.uniform(10, 20, 24) * (rng.random(24) < share)
                return sd * (rng.standard_normal(24) + gross)

            row, plain = {"Curve": name, "outliers": f"{share:.0%}"}, study(run, *case, noise)
            for family in ("huber", "bisquare"):
                found = study(run, *case, noise, family=family)
                ratio = of(found, figure="median_length") / of(plain, figure="median_length")
                row |= {family: span(of(found)), f"{family}, length": cells(ratio.max(), 2)}
            rows.append(row)
    markdown(rows)


NOISES = {
    "independent": ([1], [1]),
    "AR(1), 0.6": ([1], [1, -0.6]),
    "AR(1), 0.9": ([1], [1, -0.9]),
    "mean of 5 neighbours": ([1] * 5, [1]),
}


def serial_covers(name, dataset):
    """Whether the plain and the serial intervals hold each parameter, and the warning comes."""
    t, truth = np.linspace(0, 10, 250), {"c": 1, "a": 10, "k": 0.5}
    rng = np.random.default_rng([2026, dataset])
    noise = signal.lfilter(*NOISES[name], rng.standard_normal(400))[150:]
    model = bb.Model(
        "y ~ c + a*exp(-k*t)", {"t": t, "y": 1 + 10 * np.exp(-t / 2) + 0.1 * noise}, start=truth
    )
    hits = []
    for serial in ("t", None):
        with messages() as told:
            result = bb.sample(
                model, draws=150, serial=serial, random_seed=rng, cores=1, progressbar=False
            )
            table = bb.interval(result)[:3]
        hits += [*((table.lower <= list(truth.values())) & (list(truth.values()) <= table.upper))]
    return [*hits, any("serial" in text for text in told)]


def serial(run):
    """A decay on 250 rows."""
    rows, count = [], run["datasets"] // 4
    for name in NOISES:
        shares = np.mean(
            list(run["executor"].map(serial_covers, [name] * count, range(count), chunksize=25)), 0
        )
        rows.append(
            {
                "Noise": name,
                "without": span(shares[3:6]),
                "warned": cells(shares[6]),
                "with serial": span(shares[:3]),
            }
        )
    markdown(rows)


PARTS = {part.__name__: part for part in (counts, proportional, outliers, serial)}

if __name__ == "__main__":
    begin()
    with ProcessPoolExecutor() as pool:
        run = {"datasets": 2000, "random_seed": 2026, "executor": pool, "progressbar": False}
        for name in sys.argv[1:] or PARTS:
            print(PARTS[name].__doc__, end="\n\n")
            PARTS[name]({**run, "methods": ("calibrated", "wald"), "engine": "numba"})
