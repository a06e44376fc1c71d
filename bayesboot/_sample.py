"""`sample`: fit a model, run its refits in tasks, and assemble the result."""

from __future__ import annotations

import json
import sys
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesboot._arguments import Seed, check_choice, check_count, resolve_seed
from bayesboot._arrays import Array
from bayesboot._bootstrap.checks import check_run
from bayesboot._bootstrap.statistic import Statistic, StatisticTarget
from bayesboot._bootstrap.streams import (
    GivenWeights,
    Grouping,
    RandomWeights,
    Units,
    Weights,
    as_scheme,
    row_weights,
)
from bayesboot._bootstrap.targets import (
    Batch,
    Calibrator,
    Level,
    Prepared,
    RegressionTarget,
    Request,
    Target,
    calibrator,
)
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import Finding, message, warn
from bayesboot._io.frame import Labels, as_numbers
from bayesboot._model import Model
from bayesboot._optimize.problem import ENGINES
from bayesboot._optimize.solver import Status
from bayesboot._parallel import Runner, require_memory, single_threaded_blas
from bayesboot._regression.regression import Regression, regression_of
from bayesboot._results.container import SAMPLE_DIMS, Result, pack, provenance
from bayesboot._results.record import FORMAT, SETTINGS, Linearization, index_name, quartiles
from bayesboot.weights import Dirichlet, Exponential


def sample(
    model: Any = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    weights: Any = "dirichlet",
    cluster: Any = None,
    strata: Any = None,
    by: Any = None,
    random_seed: Seed = None,
    cores: int | None = None,
    executor: Any = None,
    engine: str = "auto",
    progressbar: bool = True,
    prior: bool = True,
    calibrate: bool | None = None,
    serial: Any = None,
) -> Result:
    """Refit a model under random weights, and return the refits as posterior draws.

    Parameters
    ----------
    model : Model, Statistic, pymc.Model or bambi.Model, optional
        By default, the PyMC model of the enclosing ``with`` block.
    draws : int, default 1000
        Draws in each chain.
    chains : int, default 4
        Draws are independent; they are dealt out to chains because ArviZ expects several.
    weights : str, scheme or array, default "dirichlet"
        ``"dirichlet"``, ``"multinomial"``, ``"exponential"``, a scheme of `bayesboot.weights` or
        your own, or an array of shape ``(chains, draws, n)``, which sets both counts. With
        `cluster`, n counts the clusters, in sorted order.
    cluster : str or array, optional
        A column, or a label for each row. Rows with one label share a weight.
    strata : str or array, optional
        Likewise. Weights are drawn within each stratum, which keeps its total.
    by : str or array, optional
        Likewise, or a list of columns. Each level gets a fit and weights of its own, and the
        result a dimension. A level that cannot be fitted is left out, with a warning. Not for
        PyMC models.
    random_seed : int or numpy.random.Generator, optional
        The seed in use is recorded in ``attrs["random_seed"]``, also if none is given.
    cores : int, optional
        Threads; by default those available, up to 8. The draws do not depend on it.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the refits in place of the threads, with the same draws.
    engine : {"auto", "numpy", "numba"}, default "auto"
        How a `Model` is evaluated. ``"auto"`` compiles if the job is large enough to repay it.
    progressbar : bool, default True
        Show progress on standard error, once a run has taken a second.
    prior : bool, default True
        For a PyMC model: keep the prior as a penalty, or leave it out.
    calibrate : bool, optional
        Raw draws are too narrow on few rows, so a second, calibrated set of refits is made. By
        default ``posterior`` holds the raw draws, and `interval` uses the others. If True,
        ``posterior`` holds the calibrated draws, ready for ArviZ, and ``raw_posterior`` the raw
        ones. If False there are raw draws alone, in half the time.
    serial : str or array, optional
        A column of times or positions, along which neighbours may have correlated noise: within
        each `cluster`, if that is given. The range is chosen from the data. For a `Model`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        The installed ArviZ's own container. After Ctrl-C it holds the draws finished so far.

    Raises
    ------
    FitError
        If the model has no trustworthy optimum.
    MemoryError
        If the result would not fit in memory.

    Warns
    -----
    BootstrapWarning
        For whatever needs a second look: see docs/troubleshooting.md.

    See Also
    --------
    interval : Calibrated intervals, which keep their level on few rows.

    Notes
    -----
    Each draw minimises Σ wᵢ (yᵢ − f(xᵢ, θ))² for exchangeable weights of mean 1, starting from the
    estimate. With Dirichlet weights this is Rubin's Bayesian bootstrap. In large samples the draws
    have the sandwich covariance, so they hold under unequal noise.

    References
    ----------
    Boukai, B. and Zhang, Y. Recycled least squares estimation in nonlinear regression.

    Rubin, D. B. (1981). The Bayesian bootstrap. The Annals of Statistics 9, 130-134.

    Examples
    --------
    >>> import bayesboot as bb
    >>> model = bb.Model("y ~ exp(-b1*x) / (b2 + b3*x)", bb.load_example("chwirut1"))
    >>> idata = bb.sample(model, random_seed=1)
    >>> idata["posterior"]["b1"].shape
    (4, 1000)
    """
    runner, target = Runner(cores, executor, progressbar), _target(model, prior)
    began = time.perf_counter()
    if not isinstance(calibrate, bool | np.bool_ | None):
        raise TypeError(f"calibrate must be True, False or None, not {calibrate!r}.")
    sets_of_draws = 2 if calibrate is None or calibrate else 1
    draws, chains = check_count("draws", draws), check_count("chains", chains)
    engine, seed = check_choice("engine", engine, ENGINES), resolve_seed(random_seed)
    clusters, layers, levels = (
        None if spec is None else target.labels(spec, role)
        for spec, role in ((cluster, "cluster"), (strata, "strata"), (by, "by"))
    )
    scheme = as_scheme(weights)
    _check_dependence(model, scheme, cluster, strata, serial)
    series = None if serial is None else (_times(regression_of(model), serial), clusters)
    grouping = Grouping(target.n_rows, None if series else clusters or _complex_rows(model), layers)
    source: Weights
    if scheme is not None:
        source = RandomWeights(scheme, seed)
    else:
        seed = 0 if random_seed is None else seed  # so that the weights settle the whole result
        source = GivenWeights.of(weights, normalized=isinstance(model, Model))
        chains, draws, count = source.array.shape
        if count != grouping.n_units:
            raise ValueError(
                f"The weights have shape {source.array.shape}, but their last axis needs one entry "
                f"for each of the {grouping.n_units} {'clusters' if clusters else 'rows'}."
            )
    fits = 1 if levels is None else levels.levels.size
    require_memory(
        16
        * sets_of_draws
        * chains
        * draws
        * fits
        * (target.n_scalars + 2),  # the draws are copied once
        f"{chains * draws:,} draws of {fits * target.n_scalars:,} quantities",
        "Ask for fewer draws.",
    )
    named = None if levels is None else (_by_name(by, target.n_rows), levels)
    with single_threaded_blas():
        request = Request(
            chains * draws, engine, named, grouping.units, by, series, scheme is not None
        )
        prepared = target.prepare(request)
        if prepared.averaging and type(scheme) is Exponential:
            source = RandomWeights(Dirichlet(), seed)  # the same draws, and the τ that fits them
        if isinstance(source, RandomWeights) and prepared.settings["engine"] == "numba":
            source = replace(source, compiled=True)
        for level in prepared.levels[: None if scheme is None else 1]:
            source.check(level.units)
        tables = linearize(prepared, source)
        job = _Job(prepared.batches, [level.units for level in prepared.levels], source, None)
        if sets_of_draws == 2:
            like = source.scheme if isinstance(source, RandomWeights) else None
            calibrators = [calibrator(prepared, b, tables, like, seed) for b in prepared.batches]
            job = replace(job, calibrators=calibrators)
        arrays, finished = draw(job, chains * draws, runner, threaded=prepared.threaded)
        messages: list[Finding] = []
        if finished.min() < chains * draws:
            arrays, chains, note = _finished_draws(prepared, arrays, finished, chains, draws)
            tables, messages = linearize(prepared, source), [note]
        zeros = not isinstance(scheme, Dirichlet | Exponential)
        messages += check_run(
            target, prepared, tables, arrays, calibrated=bool(calibrate), zeros=zeros
        )
    settings = {
        **prepared.settings,
        "draws": arrays["status"].shape[-1] // chains,
        "chains": chains,
        "weights": source.name,
        "cluster": _described(cluster),
        "strata": _described(strata),
        "serial": _described(serial),
        "by": None if named is None else named[0],
        "by_dim": prepared.by,
        "warnings": list(map(str, messages)),
        "flagged": {
            str(fit.label): [note.code.replace("_", " ") for note in fit.notes]
            for fit in prepared.levels
            if named and fit.notes
        },
        "failed": {str(label): reason for label, reason in prepared.failures.items()},
    }
    attrs = {"random_seed": str(seed), "sampling_time": time.perf_counter() - began}
    result = assemble(prepared, tables, arrays, chains, settings, attrs, calibrated=bool(calibrate))
    warn(*messages)
    return result


def _target(model: Any, prior: bool) -> Target:
    if not isinstance(prior, bool):
        raise TypeError(f"prior must be True or False, not {prior!r}.")
    if isinstance(model, Model):
        return RegressionTarget(regression_of(model))
    if isinstance(model, Statistic):
        return StatisticTarget(model)
    # Whoever has a model of one of these libraries has imported it.
    pymc, bambi = sys.modules.get("pymc"), sys.modules.get("bambi")
    if bambi is not None and isinstance(model, bambi.Model):
        from bayesboot._pymc.bambi_models import BambiTarget

        return BambiTarget(model, prior=prior)
    if pymc is not None and model is None:
        model = pymc.Model.get_context(error_if_none=False)
    if pymc is None or not isinstance(model, pymc.Model):
        given = "No model was given" if model is None else f"Got {type(model).__name__}"
        raise TypeError(
            f"{given}: sample needs a bayesboot.Model, a Statistic, a pymc.Model or a "
            "bambi.Model, or must be called inside 'with pm.Model():'."
        )
    from bayesboot._pymc.bootstrap import PyMCTarget

    return PyMCTarget(model, prior=prior)


def _check_dependence(model: Any, scheme: Any, cluster: Any, strata: Any, serial: Any) -> None:
    """Refuse ways of weighting that do not go together."""
    regression = regression_of(model) if isinstance(model, Model) else None
    stated = regression and regression.known_noise and not regression.family.counts
    if stated and (cluster is not None or serial is not None):
        text = (
            "{absolute_sigma=True} says that the noise is known, but {cluster=} and {serial=} "
            "estimate it from the residuals. Leave out one, or give {sigma=} as a covariance."
        )
    elif serial is None:
        return
    elif regression is None:
        text = (
            "{serial=} is for a bayesboot.Model. Give blocks of neighbours as {cluster=} instead."
        )
    elif strata is not None or scheme not in (Dirichlet(), Exponential()):
        text = "{serial=} draws weights of its own, so leave out {weights=} and {strata=}."
    else:
        return
    raise ValueError(message(text))


def _times(regression: Regression, serial: Any) -> Array:
    """The column that `serial` names, as numbers; dates and durations in seconds."""
    name, values = regression.frame.series(serial, "serial")
    if values.dtype.kind in "mM":
        values = (values - values.min()).dt.total_seconds()
    times = as_numbers(name, values, regression.frame.rows)
    if (bad := np.flatnonzero(~np.isfinite(times))).size:
        raise ValueError(f"{name} is missing or infinite at {regression.frame.rows(bad)}.")
    return times


def _complex_rows(model: Any) -> Labels | None:
    """The two parts of a complex row are one observation, with one weight."""
    if not isinstance(model, Model) or (frame := regression_of(model).frame).parted is None:
        return None
    rows, codes = np.unique(frame.kept, return_inverse=True)
    return Labels(codes, rows)


def _by_name(by: Any, n_rows: int) -> str:
    """What to call the dimension: after a column, after several, or after none."""
    if isinstance(by, list | tuple) and len(by) < n_rows and all(isinstance(k, str) for k in by):
        return "_".join(by)
    return by if isinstance(by, str) else "level"


def _described(spec: Any) -> str | None:
    return spec if spec is None or isinstance(spec, str) else "given"


def _finished_draws(
    prepared: Prepared, arrays: dict[str, Array], finished: Array, chains: int, draws: int
) -> tuple[dict[str, Array], int, Finding]:
    """After Ctrl-C: the leading draws of the levels that have any, dealt out to equal chains."""
    kept = np.flatnonzero(finished)
    if not kept.size:
        raise KeyboardInterrupt
    count, asked = int(finished[kept].min()), chains * draws
    chains = min(chains, count)
    count -= count % chains
    extent = f"{count:,} of the {asked:,} draws"
    if kept.size < finished.size:
        extent += f", for {kept.size} of the {finished.size} levels"
    prepared.levels = [prepared.levels[i] for i in kept]
    arrays = {name: array[..., kept, :count] for name, array in arrays.items()}
    return arrays, chains, of_draws.INTERRUPTED(kept=extent)


class _Task(NamedTuple):
    batch: int
    sets: range
    first: int
    size: int


@dataclass(frozen=True)
class _Job:
    batches: list[Batch]
    units: list[Units]
    weights: Weights
    calibrators: list[Calibrator | None] | None  # for each batch

    def __call__(self, task: _Task) -> dict[str, Array]:
        batch = self.batches[task.batch]
        units = [self.units[batch.levels[d]] for d in task.sets]
        sets = np.array(task.sets)
        raw = batch.refit(row_weights(self.weights, units, task.first, task.size), sets)
        if self.calibrators is None:
            return raw
        calibrate = self.calibrators[task.batch]
        found = raw if calibrate is None else calibrate(units, sets, task.first, task.size)
        return {**raw, "calibrated_values": found["values"], "calibrated_status": found["status"]}


def _tasks(job: _Job, draws: int) -> list[_Task]:
    """Early draws first. The cuts depend on the sizes alone, so results do not vary with cores."""
    tasks = []
    for number, batch in enumerate(job.batches):
        block = job.units[batch.levels[0]].block
        size = batch.chunk_size if batch.chunk_size < block else batch.chunk_size // block * block
        count = -(-draws // size)
        count += count % 2 * (count > 1)
        if size >= block:  # an even number of equal shares, in whole blocks
            size = -(-draws // (count * block)) * block
        width = max(batch.chunk_size // min(size, draws), 1)
        tasks += [
            _Task(number, range(len(batch.levels))[d : d + width], first, min(size, draws - first))
            for first in range(0, draws, size)
            for d in range(0, len(batch.levels), width)
        ]
    return sorted(tasks, key=lambda task: task.first)


def draw(
    job: _Job, draws: int, runner: Runner, *, threaded: bool
) -> tuple[dict[str, Array], Array]:
    """Arrays that end in (levels, draws), and how many leading draws each level has finished."""
    tasks, count = _tasks(job, draws), len(job.units)
    arrays: dict[str, Array] = {}
    pending = set(tasks)

    def levels_of(task: _Task) -> list[int]:
        return job.batches[task.batch].levels[task.sets.start : task.sets.stop]

    def receive(task: _Task, result: dict[str, Array]) -> int:
        for name, part in result.items():
            if name not in arrays:
                arrays[name] = np.empty((*part.shape[:-2], count, draws), part.dtype)
            arrays[name][..., levels_of(task), task.first : task.first + task.size] = part
        pending.remove(task)
        return len(task.sets) * task.size

    runner.run(job, tasks, receive, count * draws, "draws", threaded=threaded)
    finished = np.full(count, draws)
    for task in pending:
        np.minimum.at(finished, levels_of(task), task.first)
    return arrays, finished


def _stratum(level: Level) -> Array:
    if level.units.stratum is None or np.isnan(level.variance):
        return np.zeros(level.unit.size, np.int32)
    return level.units.stratum[level.unit].astype(np.int32)


def linearize(prepared: Prepared, weights: Weights) -> Linearization:
    """The tables of all levels. Quantities are numbered level by level."""
    levels = prepared.levels

    def joined(name: str) -> Array:
        return np.concatenate([getattr(level, name) for level in levels])

    def stacked(name: str) -> Array:
        return np.array([getattr(level, name) for level in levels])

    def bounds(side: str) -> Array:
        ends = [np.broadcast_to(getattr(v, side), v.shape).ravel() for v in prepared.variables]
        return np.tile(np.concatenate(ends).astype(float), len(levels))

    m = levels[0].estimate.size
    return Linearization(
        jacobian=joined("jacobian"),
        residual=joined("residual"),
        unit=joined("unit").astype(np.int32),
        stratum=np.concatenate([_stratum(level) for level in levels]),
        scale=stacked("scale"),
        step=stacked("step"),
        rows=np.array([level.residual.size for level in levels]),
        rank=stacked("rank"),
        tau=np.sqrt([weights.variance(level.units) for level in levels]),
        variance=stacked("variance"),
        dof=stacked("dof").astype(float),
        unit_dof=np.array([min(level.dof, level.units.dof) for level in levels], float),
        lower=bounds("lower"),
        upper=bounds("upper"),
        term_quantity=np.arange(m * len(levels)),
        term_level=np.repeat(np.arange(len(levels)), m),
        term_gradient=joined("gradient"),
        quartiles=np.full((m * len(levels), 2), np.nan),
    )


def assemble(
    prepared: Prepared,
    tables: Linearization,
    arrays: dict[str, Array],
    chains: int,
    settings: dict[str, Any],
    attrs: dict[str, Any],
    *,
    calibrated: bool,
) -> Result:
    """Build the container from arrays that end in (levels, chains × draws)."""
    levels, by = prepared.levels, (prepared.by,) if prepared.by else ()
    draws = arrays["status"].shape[-1] // chains

    def labelled(array: Array, dims: tuple[str, ...], shape: tuple[int, ...]) -> xr.Variable:
        """From (scalars, levels, draws), or (scalars, levels), to the order of the dimensions."""
        lead = (chains, draws) if array.ndim == 3 else ()
        values = np.ascontiguousarray(array.T).reshape(lead + (len(levels),) * len(by) + shape)
        return xr.Variable((*SAMPLE_DIMS[: len(lead)], *by, *dims), values)

    estimates = np.array([level.estimate for level in levels]).T
    numbers = np.arange(estimates.size).reshape(len(levels), -1).T
    names = {"values": "posterior", "calibrated_values": "calibrated_posterior"}
    if calibrated:
        names = {"calibrated_values": "posterior", "values": "raw_posterior"}
    posteriors: dict[str, dict[str, xr.Variable]] = {key: {} for key in names if key in arrays}
    shown = arrays["calibrated_values" if calibrated else "values"].swapaxes(0, 1)
    tables = replace(tables, quartiles=np.concatenate([quartiles(part) for part in shown]))
    fit, first = {}, 0
    for variable in prepared.variables:
        part, layout = slice(first, first + variable.size), (variable.dims, variable.shape)
        for key, posterior in posteriors.items():
            posterior[variable.name] = labelled(arrays[key][part], *layout)
        fit[variable.name] = labelled(estimates[part], *layout)
        fit[index_name(variable.name)] = labelled(numbers[part], *layout)
        first = part.stop
    stats = {name: array for name, array in arrays.items() if name not in names}
    stats["diverging"] = stats["calibrated_status" if calibrated else "status"] != Status.CONVERGED
    sample_stats = {name: labelled(array[None], (), ()) for name, array in stats.items()}
    for name in {"status", "calibrated_status"} & sample_stats.keys():
        sample_stats[name].attrs.update(
            flag_values=np.array(list(Status), np.int8),
            flag_meanings=" ".join(status.name.lower() for status in Status),
        )

    sampled = {"chain": np.arange(chains), "draw": np.arange(draws)}
    levelled = {name: np.array([level.label for level in levels]) for name in by}
    shared = xr.Coordinates({**sampled, **levelled})  # building an index is the dear part
    coords = shared.assign(prepared.coords) if prepared.coords else shared
    groups = {
        **{names[key]: xr.Dataset(found, coords) for key, found in posteriors.items()},
        "sample_stats": xr.Dataset(sample_stats, shared),
        **prepared.groups,
        "least_squares": xr.Dataset({**fit, **tables.variables()}, {**levelled, **prepared.coords}),
    }
    attrs = {**provenance(), **attrs, SETTINGS: json.dumps(settings), "bayesboot_format": FORMAT}
    for group in groups.values():
        group.attrs.update(attrs)
    return pack(groups, attrs)
