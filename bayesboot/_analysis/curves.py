"""A regression's curve at each draw of a result, on some rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesboot._analysis.derive import repair
from bayesboot._arrays import Array, positions_by_code
from bayesboot._data.names import ROW_DIM
from bayesboot._execution.resources import require_memory
from bayesboot._regression.design import Design, codes_among
from bayesboot._regression.regression import Regression
from bayesboot._results.linearization import Terms
from bayesboot._results.record import Record, Scalars


@dataclass
class Curves:
    """The curve on some rows."""

    mean: Scalars  # one scalar for each row
    level: Array  # of each row, as a position among the result's levels
    notes: list[str]


def check_origin(regression: Regression, record: Record, *, same_rows: bool) -> None:
    """Refuse the result of another model or, if the fitted rows are needed, of other data."""
    settings = record.settings
    if settings["model"] != regression.text or settings.get("fixed") != regression.fixed:
        raise ValueError(
            f"This result is not of this model: it comes from {settings['model']!r}, with "
            f"fixed={settings.get('fixed')}. Pass the result of sample(model)."
        )
    for name, group in regression.groups.items():
        found = record.raw().coords.get(regression.stored_names[name])
        if found is None or not np.array_equal(found, group.levels):
            raise ValueError(f"The result and the model have different levels of {name!r}.")
    observed = record.groups.get("observed_data", xr.Dataset()).get(
        regression.stored_names[regression.response]
    )
    if same_rows and (observed is None or not np.array_equal(observed, regression.y)):
        raise ValueError("This result comes from other data than the model's. Sample again.")


def levels_of_rows(record: Record, design: Design | None) -> Array:
    """The position of each row's `by` level in the result; -1 for a fitted row without one.

    `design` is None for the fitted rows.
    """
    dim = record.settings["by_dim"]
    if dim is None:
        size = (
            record.groups["observed_data"].sizes[ROW_DIM] if design is None else len(design.frame)
        )
        return np.zeros(size, np.intp)
    levels = np.atleast_1d(record.raw()[dim].values)
    if design is None:
        return pd.Index(levels).get_indexer(record.groups["constant_data"][dim].values)
    return codes_among(design.frame, record.settings["by"], levels)


def curves_at(regression: Regression, record: Record, design: Design, level: Array) -> Curves:
    """Evaluate the curve at the raw draws and at the estimate, with its gradient."""
    parameters = record.scalars(record.settings["parameters"])
    n, count = level.size, parameters.draws.shape[1]
    require_memory(
        48 * n * count,  # with the copies that calibrating makes
        f"{count:,} draws of {n:,} rows",
        "Predict at fewer rows, or thin the draws with idata.sel(draw=slice(0, 99)).",
    )
    # Scalars come by variable, then by level, then by the variable's own dimension.
    levels = parameters.estimate.size // len(regression.labels)
    sizes = [parameter.start.size for parameter in regression.parameters]
    blocks = np.split(np.arange(parameters.estimate.size), levels * np.cumsum(sizes)[:-1])
    position = np.hstack([block.reshape(levels, -1) for block in blocks])
    fit = np.zeros(parameters.estimate.size, np.intp)
    fit[parameters.terms.quantity] = parameters.terms.level

    draws, estimate = np.empty((n, count)), np.empty(n)
    gradient = np.zeros((n, position.shape[1] + 1))
    whole = design.problem(regression)
    for scalars, rows in zip(position, positions_by_code(level, levels), strict=True):
        if not rows.size:
            continue
        problem, theta = whole.rows(rows), parameters.draws[scalars].T
        mean, jacobian = problem.linearize(parameters.estimate[None, scalars])
        estimate[rows], gradient[rows, :-1] = mean[0], jacobian[0]
        width = max(2**18 // rows.size, 1)
        for first in range(0, count, width):
            draws[rows, first : first + width] = problem.mean(theta[first : first + width]).T
    if (bad := np.flatnonzero(~np.isfinite(estimate))).size:
        raise ValueError(f"The fitted curve is not finite at {design.frame.rows(bad)}.")
    draws, notes = repair("The curve", draws)
    terms, open_ = Terms(np.arange(n), fit[position[level, 0]], gradient), np.full(n, np.inf)
    labels = [f"row {row}" for row in design.frame.kept]
    return Curves(
        Scalars(labels, draws, estimate, -open_, open_, terms, np.zeros(n, bool)), level, notes
    )
