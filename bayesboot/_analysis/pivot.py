"""Boukai and Zhang's recycled pivot R*."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesboot._arguments import check_direction
from bayesboot._arrays import divide
from bayesboot._data.names import SAMPLE_DIMS
from bayesboot._errors import warn
from bayesboot._results.container import Result
from bayesboot._results.linearization import Terms
from bayesboot._results.record import Record, scalar_labels, with_flat_draws

Direction = Mapping[str, float] | Sequence[float]


def pivot(idata: Result, c: Direction, *, studentized: bool = True) -> xr.DataArray:
    """Compute the recycled pivot R* = √n cᵀ(θ* − θ̂) / (τ √(cᵀΣc)), where Σ⁻¹ = JᵀJ/n.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample`, for a `Model` or a PyMC model.
    c : dict or sequence
        The direction, by parameter label or in the model's order. Its length has no effect.
    studentized : bool, default True
        Also divide by σ̂, which makes R* standard normal in large samples with equal noise.

    Returns
    -------
    xarray.DataArray
        Over ``chain`` and ``draw``, and the levels of `by` if there are any.

    See Also
    --------
    pivot_cdf : Its empirical distribution function.
    """
    record = Record(idata)
    if record.settings["kind"] == "statistic":
        raise ValueError("The pivot needs a fitted model, and does not apply to a Statistic.")
    names, posterior, tables = record.settings["parameters"], record.raw(), record.tables
    by = [dim for dim in [record.settings["by_dim"]] if dim in posterior.dims]
    one_level = posterior.isel(dict.fromkeys(by, 0))
    labels = [scalar_labels(one_level[name]) for name in names]
    direction = check_direction(c, [label for part in labels for label in part])

    # Scalars come by variable, then by level, then by the variable's own dimensions.
    scalars, levels = record.scalars(names), int(np.prod([posterior.sizes[dim] for dim in by]))
    parts = np.split(direction, np.cumsum([len(part) for part in labels])[:-1])
    weight = np.concatenate([np.tile(part, levels) for part in parts])
    level = np.concatenate([np.repeat(np.arange(levels), part.size) for part in parts])
    shift = np.zeros((levels, scalars.draws.shape[1]))
    np.add.at(shift, level, weight[:, None] * (scalars.draws - scalars.estimate[:, None]))
    quantity, fit = scalars.terms.quantity, np.zeros(levels, np.intp)
    gradient = np.zeros((levels, scalars.terms.gradient.shape[1]))
    np.add.at(gradient, level[quantity], weight[quantity, None] * scalars.terms.gradient)
    fit[level[quantity]] = scalars.terms.level
    spread = tables.spread(Terms(np.arange(levels), fit, gradient), levels)

    variance = spread.classical if studentized else divide(spread.classical, tables.variance[fit])
    if (spread.flat > 0).any():
        warn("The data do not determine this direction, so its pivot means nothing.")
    elif (variance == 0).any():
        warn("The fit is exact, so every draw equals the estimate and the pivot is set to 0.")
    values = divide(shift, (tables.tau[fit] * np.sqrt(variance))[:, None])
    template = posterior[names[0]]
    template = template.isel(
        {d: 0 for d in template.dims if d not in (*SAMPLE_DIMS, *by)}, drop=True
    )
    return with_flat_draws(template, values).rename("pivot")


def pivot_cdf(
    idata: Result, c: Direction, t: ArrayLike, *, studentized: bool = True
) -> xr.DataArray:
    """Evaluate the empirical distribution function of `pivot`.

    Parameters
    ----------
    idata, c, studentized
        As for `pivot`.
    t : float or sequence of float
        Where to evaluate it.

    Returns
    -------
    xarray.DataArray
        The share of draws with R* ≤ t, over the dimension ``t`` if `t` is a sequence.
    """
    points = np.asarray(t, dtype=float)
    if points.ndim > 1 or np.isnan(points).any():
        raise ValueError("t must be a number or a sequence of numbers.")
    at = xr.DataArray(points, {"t": points}, ["t"] * points.ndim)
    return (pivot(idata, c, studentized=studentized) <= at).mean(SAMPLE_DIMS).rename("pivot_cdf")
