"""The coverage tables of docs/coverage.md: ``python -m tests.benchmarks.coverage [PART ...]``."""

import json
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats

import bayesboot as bb
from bayesboot.study._paper import MODELS, SIZES, setting
from tests.benchmarks.common import PAPER, begin, markdown
from tests.shared import DATA
from tests.support import quietly, sample

UNEQUAL = {
    "I": lambda rng, data, mean: rng.normal(0, 0.55 * (data["x"] / 10) ** 2),
    "II": lambda rng, data, mean: rng.normal(0, 0.55 * np.exp(-data["x"] / 4)),
}
# Neither these designs nor skewed and heavy-tailed noise had a part in choosing the method.
HELD_OUT = {
    "Gompertz": (
        "y ~ a*exp(-exp(-k*(x - m)))",
        {"a": 50, "k": 0.6, "m": 4},
        np.linspace,
        (0, 14),
        2,
    ),
    "Emax": ("y ~ e + V*x/(K + x)", {"e": 20, "V": 200, "K": 0.1}, np.geomspace, (0.005, 2), 8),
    "Lorentzian": (
        "y ~ a/(1 + ((x - m)/w)**2)",
        {"a": 8, "m": 1, "w": 2},
        np.linspace,
        (-6, 6),
        0.4,
    ),
    "power": ("y ~ a*x**b", {"a": 2, "b": 0.7}, np.linspace, (1, 20), 0.6),
}
NOISES = {
    "normal": lambda rng, mean: rng.standard_normal(mean.size),
    "skewed (exponential)": lambda rng, mean: rng.standard_exponential(mean.size) - 1,
    "heavy (t, 3 df)": lambda rng, mean: rng.standard_t(3, mean.size) / np.sqrt(3),
    "proportional": lambda rng, mean: rng.normal(0, mean / mean.mean()),
}


def cells(values, digits=3):
    return " ".join(f"{value:.{digits}f}" for value in np.ravel(values))


def span(values):
    return f"{np.min(values):.3f} to {np.max(values):.3f}"


def length(cell):
    lengths = cell["median_length"]
    return lengths.sel(interval="calibrated") / lengths.sel(interval="wald")


def designs(run):
    """The designs on which the method's constants were chosen."""
    shapes = {
        "equal": lambda x, mean: np.ones(x.size),
        "proportional": lambda x, mean: np.abs(mean) + 0.05 * np.abs(mean).max(),
        "ramp": lambda x, mean: 1 + 3 * stats.rankdata(x) / x.size,
    }
    rows = []
    for kind, shape in shapes.items():
        found = {}
        for design in json.loads((DATA / "designs.json").read_text()):

            def noise(rng, data, mean, shape=shape, sd=design["sd"]):
                relative = shape(data["x"], mean)
                return rng.normal(0, sd * relative / np.sqrt(np.mean(relative**2)))

            model = bb.Model(design["formula"], {"x": design["x"], "y": design["x"]})
            study = bb.study.coverage(model, truth=design["truth"], noise=noise, **run).squeeze()
            found[design["name"]] = study
        covered, wald, above = (
            np.concatenate([f[name].sel(interval=method) for f in found.values()])
            for name, method in (
                ("coverage", "calibrated"),
                ("coverage", "wald"),
                ("missed_above", "calibrated"),
            )
        )
        rows.append(
            {"Noise": kind, "wald": span(wald), "calibrated": span(covered)}
            | {"over 0.975": (covered > 0.975).sum()}
            | {"worst tail": cells(max(above.max(), (1 - covered - above).max()))}
            | {
                "length / Wald": cells(
                    stats.gmean(np.concatenate(list(map(length, found.values())))), 2
                )
            }
        )
    markdown(rows)


def paper(run):
    """The paper's models, with equal and with unequal noise."""
    rows, run = [], {**run, "methods": ("calibrated", "percentile", "wald")}
    for noise, sizes in (("equal", SIZES), ("unequal", (10, 30, 80))):
        for name in ("I", "II"):
            options = {"noise": UNEQUAL[name]} if noise == "unequal" else {}
            found = bb.study.coverage(**{**setting(name), **options}, n=sizes, **run)
            for n in sizes:
                cell = found.sel(n=n).squeeze()
                rows.append(
                    {"Noise": noise, "Model": name, "n": n}
                    | {k: cells(cell["coverage"].sel(interval=k)) for k in run["methods"][::-1]}
                    | {"length / Wald": cells(length(cell), 2)}
                )
    markdown(rows)


def held_out(run):
    """Designs and noise that had no part in choosing the method."""
    rows = []
    for name, (formula, truth, spacing, ends, sd) in HELD_OUT.items():
        for label, noise in NOISES.items():
            row = {"Curve": name, "Noise": label}
            for n in (10, 30):
                found = bb.study.coverage(
                    bb.Model(formula, {"x": spacing(*ends, n), "y": np.zeros(n)}),
                    truth=truth,
                    noise=lambda rng, data, mean, noise=noise, sd=sd: sd * noise(rng, mean),
                    **run,
                ).squeeze()
                for method in ("wald", "calibrated"):
                    covered = found["coverage"].sel(interval=method)
                    row[f"{method}, n = {n}"] = span(covered)
                row[f"length, n = {n}"] = f"{length(found).max():.2f}"
            rows.append(row)
    markdown(rows)


def clusters(run):
    """Subjects with a random effect."""
    rows, run = [], {**run, "methods": ("calibrated", "percentile", "wald")}
    for count in (4, 8, 20):
        x, subject = np.tile(np.linspace(0, 8, 6), count), np.repeat(np.arange(count), 6)

        def noise(rng, data, mean, count=count):
            heights = rng.normal(0, 0.15, count)
            return mean * heights[data["subject"]] + rng.normal(0, 0.1, mean.size)

        model = bb.Model("y ~ a*exp(-k*x)", {"x": x, "y": 0 * x, "subject": subject})
        found = bb.study.coverage(
            model, truth={"a": 5, "k": 0.3}, noise=noise, cluster="subject", **run
        )
        methods = ("wald", "percentile", "calibrated")
        rows.append(
            {"Clusters": count} | {k: cells(found.coverage.sel(interval=k)) for k in methods}
        )
    markdown(rows)


GRID = np.array([0.5, 2.5, 5, 7.5, 9.5])


def bands_cover(name, dataset):
    """Whether the bands of one data set hold the curve, and a new observation, on the grid."""
    (formula, truth), curve, rng = MODELS[name], PAPER[name][0], np.random.default_rng(dataset)
    x = rng.uniform(0, 10, 30)
    y = curve(x, *truth.values()) + rng.normal(0, 0.25, 30)
    model, true = bb.Model(formula, {"x": x, "y": y}, start=truth), curve(GRID, *truth.values())
    result, hits = sample(model, 250, rng), []
    for kind, value in (("mean", true), ("response", rng.normal(true, 0.25))):
        predicted = quietly(model.predict, result, {"x": GRID}, kind=kind, random_seed=rng)
        band = bb.interval(predicted, var_names="y")
        hits.append((band.lower <= value) & (value <= band.upper))
    return np.array(hits)


def bands(run):
    """Of the curve and of a new observation."""
    rows, pool, datasets = [], run["executor"], run["datasets"]
    for name in MODELS:
        hits = list(pool.map(bands_cover, [name] * datasets, range(datasets), chunksize=50))
        for kind, shares in zip(("curve", "new observation"), np.mean(hits, 0), strict=True):
            found = {f"x = {x:g}": cells(share) for x, share in zip(GRID, shares, strict=True)}
            rows.append({"Model": name, "Band": kind} | found)
    markdown(rows)


PARTS = {part.__name__: part for part in (designs, paper, held_out, clusters, bands)}

if __name__ == "__main__":
    begin()
    with ProcessPoolExecutor() as pool:
        run = {"datasets": 2000, "random_seed": 2026, "executor": pool, "progressbar": False}
        for name in sys.argv[1:] or PARTS:
            print(PARTS[name].__doc__, end="\n\n")
            PARTS[name]({**run, "methods": ("calibrated", "wald"), "engine": "numba"})
