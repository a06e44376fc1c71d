"""`population`: from a fit for each subject to the mean and the spread of all subjects."""

from typing import Any

import numpy as np
import xarray as xr

from bayesboot._arguments import Seed, resolve_seed
from bayesboot._arrays import Array
from bayesboot._bootstrap.statistic import Statistic
from bayesboot._bootstrap.streams import generator
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import warn
from bayesboot._intervals.methods import percentile
from bayesboot._postprocess.interval import interval_inputs
from bayesboot._results.container import SAMPLE_DIMS, Result, storable
from bayesboot._results.record import Record, estimate_name
from bayesboot._sample import sample
from bayesboot._silence import silenced

_LEAST_LEVELS = 3  # with two, a spread is one difference, and Student's t has no mean


def population(idata: Result, *, random_seed: Seed = None) -> Result:
    """Estimate the mean of each parameter over the population that the levels come from.

    This is the two-stage method: the levels' estimates are a sample, whose scatter holds both the
    spread between subjects and the error of each fit.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample` with ``by``. Derived quantities are included.
    random_seed : int or numpy.random.Generator, optional
        By default that of `idata`.

    Returns
    -------
    InferenceData or DataTree
        Each mean under the parameter's name, and the standard deviation between levels as
        ``<name>_sd``. ``posterior`` holds calibrated draws: Student's for a mean, on the log
        scale where a positive quantity would otherwise get a negative limit. ``raw_posterior``
        holds the Bayesian bootstrap of the levels.

    Notes
    -----
    The spread includes the errors of the fits, so it is too large where those are not small. With
    few rows for each subject, use a hierarchical model in PyMC or nlme.

    Examples
    --------
    >>> import bayesboot as bb
    >>> data = bb.load_example("theoph").query("Subject <= 8")
    >>> model = bb.Model("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", data)
    >>> subjects = bb.sample(model, by="Subject", calibrate=True, random_seed=1)
    >>> bb.interval(bb.population(subjects), var_names="lKe").round(1)
         estimate  lower  upper
    lKe      -2.4   -2.6   -2.3
    """
    source = Record(idata)
    raw, by = source.raw(), source.settings["by_dim"]
    if by is None or raw.sizes.get(by, 0) < _LEAST_LEVELS:
        raise ValueError(
            f"population needs a fit for each of at least {_LEAST_LEVELS} subjects: pass the "
            "result of sample(model, by=...)."
        )
    names = [str(k) for k, v in raw.data_vars.items() if by in v.dims and source.knows(str(k))]
    fitted = {k: source.aligned(estimate_name(k), raw[k]).transpose(by, ...) for k in names}
    fitted = {k: v for k, v in fitted.items() if k != source.settings["noise"]}
    scalars = source.scalars(list(fitted))
    doubtful = (interval_inputs(source, scalars).variances.flat > 0) | np.isnan(scalars.estimate)
    if doubtful.any():
        warn(of_draws.UNDETERMINED_LEVELS(names=np.array(scalars.labels)[doubtful].tolist()))
    fitted = {k: v for k, v in fitted.items() if np.isfinite(v).all()}
    spreads = {name: storable(f"{name}_sd", fitted) for name in fitted}

    def moments(data: dict[str, Array], weights: Array) -> dict[str, Any]:
        means = {k: np.average(v, 0, weights) for k, v in data.items()}
        squares = {k: np.average((v - means[k]) ** 2, 0, weights) for k, v in data.items()}
        return means | {spreads[k]: np.sqrt(v / (1 - 1 / weights.size)) for k, v in squares.items()}

    seed = resolve_seed(source.fit.attrs["random_seed"] if random_seed is None else random_seed)
    chains, draws, count = (raw.sizes[dim] for dim in (*SAMPLE_DIMS, by))
    with silenced("Raw intervals"):
        statistic = Statistic(moments, {k: v.values for k, v in fitted.items()})
        options: dict[str, Any] = {"random_seed": seed, "calibrate": False, "progressbar": False}
        record = Record(sample(statistic, chains=chains, draws=draws, **options))
    rng, calibrated = generator(seed, count), record.raw().copy(deep=True)
    factor = np.sqrt((count - 1) / rng.chisquare(count - 1, (chains * draws, 1)))
    normal = rng.standard_normal((chains * draws, count)) * factor / np.sqrt(count * (count - 1))
    for name, estimates in fitted.items():
        values = estimates.values.reshape(count, -1)
        one_sign = (
            np.abs(xr.DataArray(np.sign(raw[name])).mean([*SAMPLE_DIMS, by]).values.ravel()) == 1
        )
        own = source.scalars([name])
        found = _means(values, normal, one_sign).clip(own.lower.min(), own.upper.max())
        for key, part in ((name, found), (spreads[name], factor * values.std(0, ddof=1))):
            calibrated[key].values[...] = part.reshape(calibrated[key].shape)
    record.calibrated = True
    record.store("posterior", record.raw(), calibrated)
    record.groups["sample_stats"]["calibrated_status"] = record.groups["sample_stats"]["status"]
    record.groups = {k: _relabelled(v, fitted, spreads) for k, v in record.groups.items()}
    return record.result()


@np.errstate(all="ignore")
def _means(values: Array, normal: Array, one_sign: Array) -> Array:
    """Draws (S, m) of the means of `values` (levels, m)."""
    mean = values.mean(0)
    shift = normal @ (values - mean)
    crosses = percentile(np.sort((mean + shift).T), 0.95).prod(-1) < 0
    return np.where(one_sign & crosses, mean * np.exp(shift / mean), mean + shift)


def _relabelled(
    group: xr.Dataset, fitted: dict[str, xr.DataArray], spreads: dict[str, str]
) -> xr.Dataset:
    """A group with the variables' own dimensions, in place of a statistic's numbered ones."""
    names, coords = dict[str, Any](), {}
    for name, like in fitted.items():
        for i, dim in enumerate(like.dims[1:]):
            names |= {f"{key}_dim_{i}": dim for key in (name, spreads[name])}
            coords[dim] = like[dim].values
    if not names.keys() & group.dims:
        return group
    variables = {k: ([names.get(str(d), d) for d in v.dims], v.values) for k, v in group.items()}
    kept = {dim: group[dim].values for dim in SAMPLE_DIMS if dim in group.dims}
    return xr.Dataset(variables, kept | coords, group.attrs)
