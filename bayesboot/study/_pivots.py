"""The sampling distribution of the pivot, beside the distribution that recycling gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesboot._arguments import Seed, check_count, check_direction, resolve_seed
from bayesboot._arrays import Array, decompose
from bayesboot._bootstrap.streams import RandomWeights
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import warn
from bayesboot._intervals.methods import recycled_pivot
from bayesboot._model import Model
from bayesboot._parallel import Runner, require_memory
from bayesboot._regression.regression import regression_of
from bayesboot.study._scenario import Fitted, Scenario, engine_for, named_weights, scenarios, slabs

_Task = tuple[int, range, bool]  # a scenario, its data sets, and whether to recycle them


@dataclass(frozen=True)
class _Job:
    scenarios: list[Scenario]
    weights: list[RandomWeights]
    direction: Array
    studentized: bool
    draws: int
    engine: str

    def __call__(self, task: _Task) -> tuple[Array, dict[str, Array]]:
        """The data sets that have a fit, and arrays with a first axis for them."""
        fitted = Fitted(self.scenarios[task[0]], task[1])
        if not fitted.ok.any():
            return fitted.numbers, {}
        return fitted.numbers, self._recycled(fitted) if task[2] else self._simulated(fitted)

    def _error(self, fitted: Fitted, jacobian: Array) -> Array:
        """The denominator of the pivot, over √n."""
        right = decompose(jacobian, fitted.optima.scale, rank=fitted.optima.rank).right
        error = np.linalg.norm(self.direction @ right, axis=-1)
        return error * np.sqrt(fitted.optima.variance) if self.studentized else error

    def _simulated(self, fitted: Fitted) -> dict[str, Array]:
        optima, problem, truth = fitted.optima, fitted.problem, fitted.scenario.truth
        jacobian = problem.linearize(np.broadcast_to(truth, optima.theta.shape))[1]
        error = self._error(fitted, jacobian * problem.root_precision[..., None])
        return {
            "simulated": recycled_pivot((optima.theta - truth) @ self.direction, error),
            "simulated_sigma": np.sqrt(optima.variance),
        }

    def _recycled(self, fitted: Fitted) -> dict[str, Array]:
        error, centre = self._error(fitted, fitted.optima.jacobian), fitted.optima.theta.T
        parts = []
        for weights in self.weights:
            refits = fitted.refit(weights, self.draws, self.engine)
            shift = np.tensordot(
                self.direction, refits["values"][: len(centre)] - centre[..., None], 1
            )
            tau = np.sqrt(weights.variance(fitted.units(0)))
            failed = (refits["status"] != 0).sum(-1)
            parts.append(
                (
                    recycled_pivot(shift, error[:, None], tau),
                    refits.get("recycled_sigma", np.full(shift.shape, np.nan)),
                    failed,
                )
            )
        columns = (np.stack(column, axis=1) for column in zip(*parts, strict=True))
        return dict(zip(("recycled", "recycled_sigma", "failed_draws"), columns, strict=True))


def _kolmogorov(first: Array, second: Array) -> float:
    """The largest gap between two empirical distribution functions."""
    from scipy import stats

    first = first[~np.isnan(first)]
    if not first.size or np.isnan(second).any():
        return np.nan
    return float(stats.ks_2samp(first, second, method="asymp").statistic)


def pivot_distribution(
    model: Model,
    c: Mapping[str, float] | Sequence[float],
    *,
    n: int | Sequence[int] | None = None,
    truth: Mapping[str, float] | None = None,
    design: Any = None,
    noise: float | str | Callable[..., Any] | None = None,
    weights: Any = "dirichlet",
    studentized: bool = True,
    datasets: int = 1000,
    replicates: int = 1,
    draws: int = 1000,
    random_seed: Seed = None,
    cores: int | None = None,
    executor: Any = None,
    engine: str = "auto",
    progressbar: bool = True,
) -> xr.Dataset:
    """Compare the pivot's distribution over simulated data sets with its recycled distribution.

    Parameters
    ----------
    model : Model
        The curve, and the defaults for `truth`, `design` and `noise`.
    c : dict or sequence
        The direction, as for `bayesboot.pivot`.
    n, truth, design, noise, weights
        As for `coverage`.
    studentized : bool, default True
        Divide by each data set's own estimate of the noise.
    datasets : int, default 1000
        Data sets behind the simulated distribution, for each `n`.
    replicates : int, default 1
        How many of them are also bootstrapped.
    draws : int, default 1000
        Draws for each of those.
    random_seed, cores, executor, engine, progressbar
        As for `bayesboot.sample`.

    Returns
    -------
    xarray.Dataset
        ``simulated`` and ``simulated_sigma`` by ``n`` and ``dataset``; ``recycled`` and
        ``recycled_sigma`` by ``n``, ``replicate``, ``weights`` and ``draw``; their
        ``kolmogorov`` distance; ``failed_fits``, whose values are NaN, and ``failed_draws``.
    """
    regression, runner = regression_of(model), Runner(cores, executor, progressbar)
    direction, seed = check_direction(c, regression.labels), resolve_seed(random_seed)
    datasets, draws = check_count("datasets", datasets), check_count("draws", draws)
    replicates = check_count("replicates", replicates)
    cases = scenarios(regression, n, truth, design, noise, None, seed)
    schemes = named_weights(weights, cases[0])
    refits = replicates * len(schemes) * draws
    require_memory(16 * len(cases) * (refits + datasets), "the pivots", "Ask for fewer draws.")
    engine = engine_for(cases, engine, refits)
    job = _Job(cases, list(schemes.values()), direction, studentized, draws, engine)

    shape, dims = (
        (len(cases), replicates, len(schemes), draws),
        ("n", "replicate", "weights", "draw"),
    )
    coords = {"n": [case.template.n_rows for case in cases], "weights": list(schemes)}
    found = xr.Dataset({"failed_fits": ("n", np.zeros(len(cases), int))}, coords)
    for suffix in ("", "_sigma"):
        found[f"simulated{suffix}"] = ("n", "dataset"), np.full((len(cases), datasets), np.nan)
        found[f"recycled{suffix}"] = dims, np.full(shape, np.nan)
    found["failed_draws"] = dims[:3], np.zeros(shape[:3], int)

    def receive(task: _Task, result: tuple[Array, dict[str, Array]]) -> int:
        numbers, arrays = result
        for name, array in arrays.items():
            found[name].values[task[0], numbers] = array
        found["failed_fits"].values[task[0]] += 0 if task[2] else len(task[1]) - numbers.size
        return len(task[1])

    tasks = [
        (i, slab, recycle)
        for i, case in enumerate(cases)
        for recycle, count, cost in ((True, replicates, draws), (False, datasets, 8))
        for slab in slabs(case, count, cost)
    ]
    total, threaded = len(cases) * (datasets + replicates), regression.curve.batched
    if not runner.run(job, tasks, receive, total, "data sets", threaded=threaded):
        warn(of_draws.STUDY_INTERRUPTED(extent="; what it did not reach is NaN"))
    simulated, recycled = found["simulated"].values, found["recycled"].values
    distances = [_kolmogorov(simulated[cell[0]], recycled[cell]) for cell in np.ndindex(shape[:3])]
    found["kolmogorov"] = dims[:3], np.reshape(distances, shape[:3])
    return found.assign_attrs(model=regression.text, engine=engine, random_seed=str(seed))
