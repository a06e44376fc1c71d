"""A batch of simulated data sets, fitted and then refitted together."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesboot._arguments import check_choice
from bayesboot._arrays import Array
from bayesboot._engine.linalg import decompose
from bayesboot._engine.objective import ENGINES, choose_engine
from bayesboot._fitting.optimum import settle
from bayesboot._fitting.refit import Refitter, chunk_size
from bayesboot._inference.sandwich import Sandwich
from bayesboot._sampling.streams import SCHEMES, RandomWeights, as_scheme, row_weights
from bayesboot.study._scenario import Scenario, as_list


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
    return choose_engine(largest, check_choice("engine", engine, ENGINES), refits, pooling=False)


def slabs(scenario: Scenario, datasets: int, draws: int) -> list[range]:
    """The data sets of each task."""
    width = int(np.clip(2 * chunk_size(scenario.template) // draws, 1, 1024))
    return [range(datasets)[first : first + width] for first in range(0, datasets, width)]


class Fitted:
    """Those of some data sets that have a unique optimum near the truth, marked by `ok`."""

    def __init__(self, scenario: Scenario, datasets: range) -> None:
        problem = scenario.simulate(datasets)
        optima = settle(problem, np.tile(scenario.truth, (len(datasets), 1)))
        self.ok = optima.converged & ~optima.undetermined.any(-1)
        kept = np.flatnonzero(self.ok)
        self.scenario, self.numbers = scenario, np.array(datasets)[kept]
        self.problem, self.optima = problem.sets(kept), optima[kept]

    def sandwich(self) -> Sandwich:
        """The linearisation of each fit."""
        optima = self.optima
        basis = decompose(optima.jacobian, optima.scale, rank=optima.rank)
        of_row = self.scenario.units.of_row
        return Sandwich(basis, optima.residual, optima.variance, optima.dof, of_row)

    def refit(self, weights: RandomWeights, draws: int, engine: str) -> dict[str, Array]:
        """The arrays of `Refitter`, ending in (data sets, draws)."""
        refitter = Refitter.at(self.problem, self.optima, engine)
        weights = replace(weights, compiled=engine == "numba")
        units = [self.scenario.weight_units(int(number)) for number in self.numbers]
        size, sets = max(2 * chunk_size(self.problem) // len(units), 1), np.arange(len(units))
        parts = [
            refitter(row_weights(weights, units, first, min(size, draws - first)), sets)
            for first in range(0, draws, size)
        ]
        return {name: np.concatenate([part[name] for part in parts], -1) for name in parts[0]}
