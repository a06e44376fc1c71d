"""The coverage tables of docs/coverage.md: ``python -m tests.benchmarks.coverage [DATASETS]``."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import bayesboot as bb
from bayesboot.study._paper import MODELS, SIZES, WEIGHTS, setting
from tests.benchmarks.common import PAPER, begin, markdown
from tests.support import quietly, sample

UNEQUAL = {
    "I": lambda rng, data, mean: rng.normal(0, 0.55 * (data["x"] / 10) ** 2),
    "II": lambda rng, data, mean: rng.normal(0, 0.55 * np.exp(-data["x"] / 4)),
}
# Neither these curves nor these kinds of noise had a part in choosing the method.
HELD_OUT = {
    "decay": ("y ~ a*exp(-k*x) + c", {"a": 5, "k": 0.5, "c": 1}, np.linspace, (0, 10), 0.2),
    "Michaelis-Menten": ("y ~ V*x/(K + x)", {"V": 200, "K": 0.06}, np.geomspace, (0.02, 1.1), 10),
    "four-parameter logistic": (
        "y ~ a + (b - a)/(1 + (c/x)**d)",
        *({"a": 5, "b": 100, "c": 1, "d": 1.2}, np.geomspace, (0.01, 100), 4),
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


def length(cell):
    lengths = cell["median_length"]
    return lengths.sel(interval="calibrated") / lengths.sel(interval="wald")


def paper_table(run, unequal):
    rows = []
    for name in ("I", "II"):
        noise = {"noise": UNEQUAL[name]} if unequal else {}
        sizes = (10, 30, 80) if unequal else SIZES
        found = bb.study.coverage(**{**setting(name), **noise}, n=sizes, weights=WEIGHTS, **run)
        for n in sizes:
            cell = found.sel(n=n)
            dirichlet = cell["coverage"].sel(weights="dirichlet")
            calibrated = cell["coverage"].sel(interval="calibrated")
            rows.append(
                {"Model": name, "n": n}
                | {k: cells(dirichlet.sel(interval=k)) for k in ("wald", "percentile")}
                | {f"calibrated, {w}": cells(calibrated.sel(weights=w)) for w in WEIGHTS}
                | {"length / Wald": cells(length(cell).max("weights"), 2)}
                | {"no fit": int(cell["failed_fits"])}
            )
    markdown(rows)


def held_out_table(run):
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
                    row[f"{method}, n = {n}"] = f"{covered.min():.3f} to {covered.max():.3f}"
                row[f"length, n = {n}"] = f"{length(found).max():.2f}"
            rows.append(row)
    markdown(rows)


def cluster_table(run):
    rows = []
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


def band_table(pool, datasets):
    rows = []
    for name in MODELS:
        hits = list(pool.map(bands_cover, [name] * datasets, range(datasets), chunksize=50))
        for kind, shares in zip(("curve", "new observation"), np.mean(hits, 0), strict=True):
            found = {f"x = {x:g}": cells(share) for x, share in zip(GRID, shares, strict=True)}
            rows.append({"Model": name, "Band": kind} | found)
    markdown(rows)


if __name__ == "__main__":
    begin()
    datasets = int(sys.argv[1]) if sys.argv[1:] else 5000
    with ProcessPoolExecutor() as pool:
        run = {"datasets": datasets, "random_seed": 2026, "executor": pool, "progressbar": False}
        paper_table(run, unequal=False)
        paper_table(run, unequal=True)
        held_out_table({**run, "datasets": 2 * datasets // 5})
        cluster_table(run)
        band_table(pool, 2 * datasets // 5)
