"""How often intervals cover, and how long they are."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesboot._arguments import Seed, check_choice, check_count, check_prob, resolve_seed
from bayesboot._arrays import Array
from bayesboot._bootstrap.streams import RandomWeights
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import warn
from bayesboot._intervals.methods import METHODS, IntervalInputs, limits
from bayesboot._model import Model
from bayesboot._parallel import Runner, require_memory
from bayesboot._regression.regression import regression_of
from bayesboot.study._scenario import (
    Fitted,
    Scenario,
    as_list,
    engine_for,
    named_weights,
    scenarios,
    slabs,
)


@dataclass(frozen=True)
class _Job:
    scenarios: list[Scenario]
    weights: list[RandomWeights]
    methods: list[str]
    prob: float
    draws: int
    engine: str

    def __call__(self, task: tuple[int, range]) -> tuple[Array, Array]:
        """Limits (weights, method, data set, parameter, 2), NaN without a fit; failed draws."""
        scenario, datasets = self.scenarios[task[0]], task[1]
        template, fitted = scenario.template, Fitted(scenario, datasets)
        p = template.n_parameters
        found = np.full((len(self.weights), len(self.methods), len(datasets), p, 2), np.nan)
        failed = np.zeros((len(self.weights), len(datasets)), int)
        if not fitted.ok.any():
            return found, failed
        sandwich, calibrated = fitted.sandwich(), None
        variances = sandwich.variances(np.eye(p))
        if "calibrated" in self.methods:  # these draws do not depend on the weights
            refits = fitted.calibrated(sandwich, self.draws, self.engine)
            calibrated = refits["values"][:p].swapaxes(0, 1)
        for w, weights in enumerate(self.weights):
            if calibrated is None or not set(self.methods) <= {"calibrated", "wald"}:
                refits = fitted.refit(weights, self.draws, self.engine)
            inputs = IntervalInputs(
                refits["values"][:p].swapaxes(0, 1),
                calibrated,
                fitted.optima.theta,
                template.lower,
                template.upper,
                np.sqrt([weights.variance(fitted.units(0))]),
                fitted.dof[:, None],
                variances,
            )
            failed[w, fitted.ok] = (refits["status"] != 0).sum(-1)
            for m, method in enumerate(self.methods):
                found[w, m, fitted.ok] = limits(method, inputs, self.prob)
        return found, failed


def coverage(
    model: Model,
    *,
    n: int | Sequence[int] | None = None,
    truth: Mapping[str, float] | None = None,
    design: Any = None,
    noise: float | str | Callable[..., Any] | None = None,
    cluster: Any = None,
    weights: Any = "dirichlet",
    methods: str | Sequence[str] = ("calibrated", "percentile", "wald"),
    prob: float = 0.95,
    datasets: int = 1000,
    draws: int = 1000,
    random_seed: Seed = None,
    cores: int | None = None,
    executor: Any = None,
    engine: str = "auto",
    progressbar: bool = True,
) -> xr.Dataset:
    """Simulate data sets from a model, and count how often each interval covers the truth.

    With the model alone, this asks whether the intervals cover for its fit and its x values.

    Parameters
    ----------
    model : Model
        The curve, and the defaults for `truth`, `design` and `noise`.
    n : int or sequence of int, optional
        The numbers of rows. The rows of a fixed design are thinned or repeated evenly.
    truth : dict, optional
        True parameter values by label; by default the estimates.
    design : table or callable, optional
        Other rows than the model's; or ``design(rng, n)``, which returns a dict of predictor
        columns, anew for each data set.
    noise : float, "residuals" or callable, optional
        The family's ``sigma``, by default the fit's; for counts the dispersion, by default 1.
        ``"residuals"`` gives each row the size of its own residual. ``noise(rng, data, mean)``
        returns the errors themselves, given a dict of columns and the true curve; for a binomial,
        those of the proportions.
    cluster : str or array, optional
        As for `bayesboot.sample`. The noise is clustered only if your function makes it so.
    weights : str, scheme or a sequence of them, default "dirichlet"
        All are applied to the same data sets.
    methods : str or sequence of str
        Methods of `bayesboot.interval`.
    prob : float, default 0.95
        The nominal level.
    datasets : int, default 1000
        Data sets for each `n`.
    draws : int, default 1000
        Draws for each data set.
    random_seed, cores, executor, engine, progressbar
        As for `bayesboot.sample`.

    Returns
    -------
    xarray.Dataset
        ``coverage``, ``missed_above`` (the share of truths above their interval), ``mean_length``
        and ``median_length`` by ``n``, ``weights``, ``interval`` (the method) and
        ``parameter``, each with its Monte Carlo error (``coverage_error``, ...).
        ``datasets`` counts the data sets behind them, ``failed_fits`` those left out for want of
        a unique optimum, and ``failed_draws`` the draws that stayed although they failed: the raw
        ones, or the calibrated ones if no method uses raw draws.

    Examples
    --------
    >>> import bayesboot as bb
    >>> model = bb.Model("rate ~ Vm[state]*conc/(K + conc)", bb.load_example("puromycin"))
    >>> found = bb.study.coverage(model, datasets=100, draws=200, random_seed=1)
    >>> found["coverage"].dims
    ('n', 'weights', 'interval', 'parameter')
    """
    regression, runner = regression_of(model), Runner(cores, executor, progressbar)
    seed, prob = resolve_seed(random_seed), check_prob(prob)
    datasets, draws = check_count("datasets", datasets), check_count("draws", draws, 2)
    names = [check_choice("method", method, METHODS) for method in as_list("methods", methods)]
    cases = scenarios(regression, n, truth, design, noise, cluster, seed)
    schemes = named_weights(weights, cases[0])
    shape = (len(cases), len(schemes), len(names), datasets, len(regression.labels), 2)
    require_memory(24 * int(np.prod(shape, dtype=float)), "the limits", "Ask for fewer datasets.")
    engine = engine_for(cases, engine, datasets * draws * len(schemes))
    job = _Job(cases, list(schemes.values()), names, prob, draws, engine)
    found, failed = np.full(shape, np.nan), np.zeros((len(cases), len(schemes), datasets), int)
    ran = np.zeros((len(cases), datasets), bool)

    def receive(task: tuple[int, range], result: tuple[Array, Array]) -> int:
        i, some = task[0], slice(task[1].start, task[1].stop)
        found[i, :, :, some], failed[i, :, some] = result
        ran[i, some] = True
        return len(task[1])

    tasks = [(i, slab) for i, case in enumerate(cases) for slab in slabs(case, datasets, draws)]
    tasks.sort(key=lambda task: task[1].start)
    threaded = regression.curve.batched
    if not runner.run(job, tasks, receive, ran.size, "data sets", threaded=threaded):
        if not ran.any():
            raise KeyboardInterrupt
        warn(of_draws.STUDY_INTERRUPTED(extent=f" after {ran.sum():,} of {ran.size:,} data sets"))
    coords = {
        "n": [case.template.n_rows for case in cases],
        "weights": list(schemes),
        "interval": names,  # not "method", which is a keyword of `Dataset.sel`
        "parameter": regression.labels,
    }
    summary = _summarize(found, failed, ran, cases[0].truth).assign_coords(coords)
    if (lost := int(summary["failed_fits"].sum())) > 0.02 * ran.sum():
        warn(of_draws.FAILED_FITS(count=lost, total=ran.sum()))
    return summary.assign_attrs(
        model=regression.text, prob=prob, draws=draws, engine=engine, random_seed=str(seed)
    )


def _summarize(found: Array, failed: Array, ran: Array, truth: Array) -> xr.Dataset:
    usable = ~np.isnan(found[:, 0, 0, :, 0, 0])
    names = ("coverage", "missed_above", "mean_length", "median_length")
    figures = np.full((2 * len(names), *found.shape[:3], truth.size), np.nan)
    for i in np.flatnonzero(usable.any(1)):
        lower, upper = np.moveaxis(found[i][:, :, usable[i]], -1, 0)
        length, root = upper - lower, np.sqrt(usable[i].sum())
        covered = ((lower <= truth) & (truth <= upper)).mean(2)
        above = (truth > upper).mean(2)
        # The order statistics one binomial standard error to either side of the median.
        low, median, high = np.quantile(length, [0.5 - 0.5 / root, 0.5, 0.5 + 0.5 / root], axis=2)
        figures[:, i] = (
            *(covered, np.sqrt(covered * (1 - covered)) / root),
            *(above, np.sqrt(above * (1 - above)) / root),
            *(length.mean(2), length.std(2) / root),
            *(median, (high - low) / 2),
        )
    labels = [name + suffix for name in names for suffix in ("", "_error")]
    dims = ("n", "weights", "interval", "parameter")
    return xr.Dataset(
        {
            **{label: (dims, figure) for label, figure in zip(labels, figures, strict=True)},
            "datasets": ("n", usable.sum(1)),
            "failed_fits": ("n", (ran & ~usable).sum(1)),
            "failed_draws": (("n", "weights"), failed.sum(-1)),
            "truth": ("parameter", truth),
        }
    )
