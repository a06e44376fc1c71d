"""Simulated data sets: a curve at known parameters with noise, fitted and refitted in batches."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesboot._arguments import check_choice, check_count, check_number
from bayesboot._arrays import Array, decompose, divide
from bayesboot._bootstrap.streams import (
    SCHEMES,
    Grouping,
    RandomWeights,
    Units,
    as_scheme,
    generator,
    row_weights,
)
from bayesboot._bootstrap.targets import regression_calibrator, with_trials
from bayesboot._diagnostics.warning import warn
from bayesboot._intervals.sandwich import Sandwich
from bayesboot._io.frame import Labels, require_column
from bayesboot._optimize.problem import ENGINES, Problem, choose_engine
from bayesboot._optimize.refit import Refitter, chunk_size
from bayesboot._optimize.reweighting import fits_near, impossible_rows
from bayesboot._regression.fit import fit_of
from bayesboot._regression.parameters import by_parameter, finite
from bayesboot._regression.regression import Design, Regression, noise_column

_DATA_STREAM = 0  # the first entry of a generator's key; weights have 1


@dataclass(frozen=True)
class Scenario:
    """What a worker needs to simulate data sets of one size."""

    template: Problem  # one data set, whose columns a random design replaces
    truth: Array
    predictors: tuple[str, ...]
    sigma_column: str | None
    data: dict[str, Array]  # as a noise function sees a fixed design
    design: Callable[..., Any] | None
    noise: Callable[..., Any] | list[Array]  # a function, or the parameters of the family's noise
    units: Units
    seed: int

    def weight_units(self, dataset: int) -> Units:
        """Each data set has weights of its own."""
        return replace(self.units, key=(1, self.template.n_rows, dataset))

    def simulate(self, datasets: range) -> Problem:
        """The numbered data sets. Each depends on the seed, its size and its number alone."""
        template, n = self.template, self.template.n_rows
        rngs = [generator(self.seed, _DATA_STREAM, n, dataset) for dataset in datasets]
        problem, tables = template.sets([0] * len(rngs)), [self.data] * len(rngs)
        if self.design is not None:
            tables = [self._drawn_design(self.design(rng, n), n) for rng in rngs]
            columns = [[table[name] for table in tables] for name in self.predictors]
            problem = replace(problem, columns=np.reshape(columns, problem.columns.shape))
            if self.sigma_column is not None:
                sigma = np.array([table[self.sigma_column] for table in tables])
                problem = replace(
                    problem, precision=sigma if problem.family.counts else sigma**-2.0
                )
        mean = problem.mean(np.tile(self.truth, (len(rngs), 1)))
        if not np.isfinite(mean).all():
            raise ValueError("The model is not finite on the design, at the true parameters.")
        if impossible_rows(replace(problem, y=mean), mean).any():
            raise ValueError("At the true parameters the mean lies outside the family's range.")
        if callable(self.noise):
            cases = zip(rngs, tables, mean.copy(), strict=True)
            errors = np.array([_column("The noise", self.noise(*case), n) for case in cases])
            return replace(problem, y=mean + _checked(problem, mean, errors))
        precision = np.broadcast_to(problem.root_precision**2, mean.shape)
        drawn = zip(rngs, mean, precision, strict=True)
        return replace(
            problem, y=np.array([problem.family.simulate(*k, self.noise) for k in drawn])
        )

    def _drawn_design(self, drawn: Any, n: int) -> dict[str, Array]:
        if isinstance(drawn, np.ndarray) and len(self.predictors) == 1:
            drawn = {self.predictors[0]: drawn}
        table = {name: np.asarray(drawn[name]) for name in drawn}
        for name in (*self.predictors, *filter(None, [self.sigma_column])):
            require_column(name, table, "In the design, the model's column")
            table[name] = _column(f"Column {name!r} of the design", table[name], n)
        if self.sigma_column is not None and (table[self.sigma_column] <= 0).any():
            raise ValueError(f"Column {self.sigma_column!r} of the design must be positive.")
        return table


def _checked(problem: Problem, mean: Array, errors: Array) -> Array:
    low, high = problem.family.support
    if (
        problem.family.counts
        and ((mean + errors < low - 1e-9) | (mean + errors > high + 1e-9)).any()
    ):
        raise ValueError(
            "The noise must leave counts at 0 or more, and a binomial's proportions between 0 and "
            "1. It returns the errors: the simulated response less the mean."
        )
    return errors


def _column(what: str, values: Any, n: int) -> Array:
    array = np.asarray(values, dtype=np.float64)
    if array.shape != (n,) or not np.isfinite(array).all():
        raise ValueError(f"{what} must be {n} finite numbers; got an array of shape {array.shape}.")
    return array


def as_list(name: str, value: Any) -> list[Any]:
    """One value or several, as a list."""
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise ValueError(f"{name} is empty.")
    return values


def scenarios(
    regression: Regression, n: Any, truth: Any, design: Any, noise: Any, cluster: Any, seed: int
) -> list[Scenario]:
    """Check the arguments that the studies share, and return a scenario for each size."""
    if regression.covariance is not None:
        raise ValueError(
            "A study cannot simulate a covariance. Leave out sigma, and give noise= a function."
        )
    random = callable(design)
    if random and (regression.groups or cluster is not None):
        raise ValueError(
            "With groups or clusters the design must be a fixed table, not a function."
        )
    fixed = design is not None and not random
    base = Design.new(regression, design, noisy=True) if fixed else Design.fitted(regression)
    whole, size = base.problem(regression), len(base.frame)
    sizes = [size] if n is None else as_list("n", n)
    sizes = list(dict.fromkeys(check_count("n", k, whole.n_parameters + 1) for k in sizes))
    clusters = None if cluster is None else base.frame.labels(cluster, "cluster")
    data = dict(zip(regression.predictors, base.columns, strict=True))
    for name in (*regression.groups, regression.sigma_column, cluster):
        if isinstance(name, str) and name not in data:
            data[name] = base.frame.series(name)[1].to_numpy()
    theta, errors = _truth(regression, truth), _noise(regression, noise, design is None)
    found = []
    for count in sizes:
        rows = np.arange(count) * size // count  # thinned or repeated evenly
        labels = None if clusters is None else Labels(clusters.codes[rows], clusters.levels)
        found.append(
            Scenario(
                whole.rows(rows),
                theta,
                regression.predictors,
                noise_column(regression) if random else None,
                {name: column[rows] for name, column in data.items()},
                design if random else None,
                errors if callable(errors) else [e[rows] if e.ndim else e for e in errors],
                Grouping(count, labels, None).units(None),
                seed,
            )
        )
    return found


def _truth(regression: Regression, truth: Any) -> Array:
    labels, problem = regression.labels, regression.problem
    given = by_parameter("truth", truth, labels, ())
    theta = np.zeros(len(labels))
    if len(given) < len(labels):
        fits, notes = fit_of(regression)
        theta = fits.optima.theta[0].copy()
        warn(*notes)
    for name, value in given.items():
        j = labels.index(name)
        theta[j] = finite(f"The true value of {name!r}", value)
        if not problem.lower[j] <= theta[j] <= problem.upper[j]:
            raise ValueError(f"The true value of {name!r}, {value}, is outside its bounds.")
    return theta


def _noise(regression: Regression, noise: Any, own_rows: bool) -> Callable[..., Any] | list[Array]:
    if callable(noise):
        return noise
    if noise is not None and not isinstance(noise, str):
        if not 0 < (sd := check_number("noise", noise)) < np.inf:
            raise ValueError(f"noise must be a positive standard deviation, not {noise}.")
        if regression.family.counts and sd < 1:
            raise ValueError(f"For counts, noise is the dispersion: at least 1, not {noise}.")
        others: Any = fit_of(regression)[0].noise[0, 1:] if len(regression.noise_names) > 1 else []
        return [np.array(value) for value in (sd, *others)]
    if noise is None and regression.known_noise:
        return []
    if noise not in (None, "residuals") or (
        noise and not (own_rows and regression.family.quadratic)
    ):
        raise ValueError(
            f"noise must be a standard deviation, a function, or 'residuals' on the model's own "
            f"rows and for least squares, not {noise!r}."
        )
    fits = fit_of(regression)[0]
    optimum = fits.optima[0]
    if optimum.exact:
        raise ValueError("The fit is exact, so it shows no noise to simulate. Pass noise=.")
    if noise is None:
        return [np.array(value) for value in fits.noise[0]]
    leverage = np.einsum("ij,jk,ik->i", optimum.jacobian, optimum.unit_cov, optimum.jacobian)
    unexplained = np.where(leverage < 1 - 1e-6, 1 - leverage, 0)
    return [np.sqrt(divide(optimum.residual**2, unexplained, optimum.variance))]


def named_weights(weights: Any, scenario: Scenario) -> dict[str, RandomWeights]:
    """One scheme or several, by their labels."""
    found = {}
    for item in as_list("weights", weights):
        if (scheme := as_scheme(item)) is None:
            raise TypeError(f"A study's weights must be names or schemes, not {type(item)}.")
        source = RandomWeights(scheme, scenario.seed)
        source.check(scenario.units)
        label = next((name for name, known in SCHEMES.items() if known == scheme), source.name)
        while label in found:
            label += "'"
        found[label] = source
    return found


def engine_for(scenarios: list[Scenario], engine: str, refits: int) -> str:
    """One engine for a whole study."""
    largest = max((scenario.template for scenario in scenarios), key=lambda p: p.n_rows)
    return choose_engine(largest, check_choice("engine", engine, ENGINES), refits, levels=1)


def slabs(scenario: Scenario, datasets: int, draws: int) -> list[range]:
    """The data sets of each task."""
    width = int(np.clip(2 * chunk_size(scenario.template) // draws, 1, 1024))
    return [range(datasets)[first : first + width] for first in range(0, datasets, width)]


class Fitted:
    """Those of some data sets that have a unique optimum near the truth, marked by `ok`."""

    def __init__(self, scenario: Scenario, datasets: range) -> None:
        fits = fits_near(scenario.simulate(datasets), np.tile(scenario.truth, (len(datasets), 1)))
        self.ok = fits.optima.determined
        kept = np.flatnonzero(self.ok)
        self.scenario, self.numbers, self.fits = scenario, np.array(datasets)[kept], fits.sets(kept)
        self.problem, self.optima = self.fits.working, self.fits.optima
        self.dof = self.optima.dof * (np.inf if self.problem.known_noise else 1.0)

    def units(self, d: int) -> Units:
        """Of one of the data sets."""
        return with_trials(self.scenario.weight_units(int(self.numbers[d])), self.fits.given, d)

    def sandwich(self) -> Sandwich:
        """The linearisation of each fit."""
        optima = self.optima
        basis = decompose(optima.jacobian, optima.scale, rank=optima.rank)
        of_row = self.scenario.units.of_row
        return Sandwich(basis, optima.residual, optima.variance, self.dof, of_row)

    def calibrated(self, sandwich: Sandwich, draws: int, engine: str) -> dict[str, Array]:
        """The arrays of a `Calibrator`, ending in (data sets, draws)."""
        refits = regression_calibrator(self.fits, sandwich, engine, self.scenario.seed)
        return self._in_chunks(refits, draws)

    def refit(self, weights: RandomWeights, draws: int, engine: str) -> dict[str, Array]:
        """The arrays of `Refitter`, ending in (data sets, draws)."""
        refitter = Refitter.at(self.fits, engine)
        weights = replace(weights, compiled=engine == "numba")
        return self._in_chunks(
            lambda units, sets, *which: refitter(row_weights(weights, units, *which), sets), draws
        )

    def _in_chunks(self, refit: Callable[..., dict[str, Array]], draws: int) -> dict[str, Array]:
        units = [self.units(d) for d in range(self.numbers.size)]
        size, sets = max(2 * chunk_size(self.problem) // len(units), 1), np.arange(len(units))
        parts = [refit(units, sets, at, min(size, draws - at)) for at in range(0, draws, size)]
        return {name: np.concatenate([part[name] for part in parts], -1) for name in parts[0]}
