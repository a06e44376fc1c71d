"""The seven tables of Boukai and Zhang's paper, beside the values that it prints."""

from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesboot._arguments import Seed, resolve_seed
from bayesboot._arrays import Array
from bayesboot._io.examples import EXAMPLES, load_example
from bayesboot._model import Model
from bayesboot._sample import sample
from bayesboot.study._coverage import coverage
from bayesboot.study._pivots import pivot_distribution

MODELS = {
    "I": ("y ~ theta1 * x * exp(-theta2 * x)", {"theta1": 2.0, "theta2": 0.04}),
    "II": ("y ~ theta1 * x / (exp(theta2) + x)", {"theta1": 10.0, "theta2": 0.0}),
}
SIZES = (10, 30, 50, 80, 150)
WEIGHTS = ("multinomial", "dirichlet", "exponential")
TITLES = {
    1: "The studentised pivot, Model I",
    2: "The studentised pivot, Model II",
    3: "95% percentile intervals for theta1, Model I",
    4: "95% percentile intervals for theta2, Model I",
    5: "95% percentile intervals for theta1, Model II",
    6: "95% percentile intervals for theta2, Model II",
    7: "Chwirut1",
}


def _uniform(rng: np.random.Generator, n: int) -> Array:
    return rng.uniform(0, 10, n)


def setting(name: str) -> dict[str, Any]:
    """The arguments that make a study that of the paper's Model I or II."""
    formula, truth = MODELS[name]
    rows = {"x": np.arange(1.0, 11.0), "y": np.zeros(10)}  # replaced by the design and the noise
    return {"model": Model(formula, rows), "truth": truth, "design": _uniform, "noise": 0.25}


def paper_tables(
    *,
    datasets: int = 10_000,
    draws: int = 1000,
    replicates: int = 200,
    random_seed: Seed = None,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
) -> dict[int, pd.DataFrame]:
    """Regenerate Tables 1 to 7 of Boukai and Zhang. The full size takes some minutes.

    Parameters
    ----------
    datasets : int, default 10000
        Data sets for each cell of Tables 1 to 6.
    draws : int, default 1000
        Draws for each data set in Tables 3 to 6. Tables 1 and 2 take ten times as many, and
        Table 7 takes 10,000.
    replicates : int, default 200
        The paper bootstraps one unpublished data set for each row of Tables 1 and 2. This many
        are bootstrapped here, and the table gives their median and their 95% range.
    random_seed, cores, executor, progressbar
        As for `bayesboot.sample`.

    Returns
    -------
    dict
        DataFrames by table number, with the paper's figures in columns that end in ``printed``.
    """
    run: dict[str, Any] = {"cores": cores, "executor": executor, "progressbar": progressbar}
    run["random_seed"] = resolve_seed(random_seed)
    tables = {}
    for k, name in enumerate(MODELS):
        common = {**setting(name), **run, "n": SIZES, "weights": WEIGHTS, "datasets": datasets}
        pivots = pivot_distribution(c=[1, 1], replicates=replicates, draws=10 * draws, **common)
        tables[1 + k] = _pivot_table(pivots)
        covered = coverage(methods="percentile", draws=draws, **common).isel(interval=0)
        for j in range(2):
            tables[3 + 2 * k + j] = _coverage_table(covered.isel(parameter=j))
    tables[7] = _chwirut_table(run)
    return {number: _with_printed(number, tables[number]) for number in TITLES}


def _pivot_table(found: xr.Dataset) -> pd.DataFrame:
    rows = {}
    for n in SIZES:
        cell = found.sel(n=n)
        rows[n, "simulated"] = {
            "mean": float(cell["simulated"].mean()),
            "sd": float(cell["simulated"].std()),
            "sigma": float(cell["simulated_sigma"].mean()),
        }
        for weights in WEIGHTS:
            recycled = cell.sel(weights=weights)
            row: dict[str, float] = {}
            figures = {
                "mean": recycled["recycled"].mean("draw"),
                "sd": recycled["recycled"].std("draw"),
                "sigma": recycled["recycled_sigma"].mean("draw"),
            }
            for name, values in figures.items():
                ends = np.nanquantile(values, [0.5, 0.025, 0.975])
                row.update(zip((name, f"{name}_low", f"{name}_high"), ends, strict=True))
            rows[n, weights] = {**row, "kolmogorov": float(recycled["kolmogorov"].median())}
    return pd.DataFrame(
        list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["n", "weights"])
    )


def _coverage_table(found: xr.Dataset) -> pd.DataFrame:
    found = found.rename(mean_length="length")
    columns = ["coverage", "length", "median_length", "failed_fits", "failed_draws"]
    return found[columns].to_dataframe(["n", "weights"])[columns]


def _chwirut_table(run: dict[str, Any]) -> pd.DataFrame:
    example = EXAMPLES["chwirut1"]
    model = Model(example.formula, load_example("chwirut1"), start=example.start)
    fit, names = model.fit(), ("theta1", "theta2", "theta3", "sigma")
    estimates = zip(names, [*fit.estimate, fit.sigma], strict=True)
    rows = {(name, "least squares"): {"mean": value} for name, value in estimates}
    for weights in WEIGHTS:
        result = sample(model, draws=2500, weights=weights, **run)
        draws = [result["posterior"][name] for name in fit.estimate.index]
        for name, values in zip(
            names, [*draws, result["sample_stats"]["recycled_sigma"]], strict=True
        ):
            rows[name, weights] = {"mean": float(values.mean()), "sd": float(values.std())}
    index = pd.MultiIndex.from_tuples(rows, names=["parameter", "weights"])
    return pd.DataFrame(list(rows.values()), index).loc[list(names)]


def _with_printed(number: int, table: pd.DataFrame) -> pd.DataFrame:
    with resources.files("bayesboot.study").joinpath("_printed.csv").open(encoding="utf-8") as file:
        printed = pd.read_csv(file, comment="#").set_index(["table", "figure"]).sort_index()
    columns = {}
    for figure in dict.fromkeys(name.removesuffix("_low").removesuffix("_high") for name in table):
        if (number, figure) in printed.index:
            values = printed.loc[(number, figure)].set_index(["row", "weights"])["printed"]
            columns[f"{figure}_printed"] = [values.get((str(a), b), np.nan) for a, b in table.index]
        related = (figure, f"{figure}_low", f"{figure}_high")
        columns.update({name: table[name].to_numpy() for name in related if name in table})
    return pd.DataFrame(columns, table.index)
