"""A regression's curve at each draw of a result, on some rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesboot._analysis.derive import repair
from bayesboot._arrays import Array, positions_by_code
from bayesboot._data.names import ROW_DIM
from bayesboot._engine.problem import Problem
from bayesboot._execution.resources import require_memory
from bayesboot._regression.design import Design, codes_among
from bayesboot._regression.regression import Regression
from bayesboot._results.linearization import Terms
from bayesboot._results.record import Record, Scalars


@dataclass
class Curves:
    """The curve on some rows."""

    mean: Scalars  # one scalar for each row
    notes: list[str]


def check_origin(regression: Regression, record: Record) -> None:
    """Refuse the result of another model, or of other data."""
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
    if observed is None or not np.array_equal(observed, regression.y):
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


def _check_residuals(record: Record, known: Problem, theta: Array, fit: int) -> None:
    """Two models can have one name and one response, as closures of one function do."""
    stored = record.tables.residual[record.tables.rows_of(np.array([fit]))[0]]
    found = ((known.y - known.mean(theta)) * known.root_precision)[0]
    tolerance = 1e-3 * np.abs(stored).max() + 1e-9 * known.size[0]
    if found.shape != stored.shape or not np.allclose(found, stored, 0, tolerance):
        raise ValueError(
            "This result is not of this model: at its estimate the model's curve leaves other "
            "residuals. Pass the result of sample(model)."
        )


def _in_context(new: Problem, known: Problem, theta: Array) -> tuple[Problem, Array | slice]:
    """Rows to evaluate in place of `new`, and where `new`'s are among them.

    A function's value at a row can depend on the other rows: an ODE starts at the first. It is
    then given the fitted rows too, provided that their values stay what they were.
    """
    if not new.opaque or np.array_equal(new.columns, known.columns):
        return new, slice(None)
    expected, n = known.mean(theta)[0], known.n_rows
    tolerance = 0.05 * np.std(known.y[0] - expected) + 1e-6 * np.abs(expected).max()
    parts = [part for part in np.array_split(np.arange(n), 2) if part.size]
    if all(np.allclose(known.rows(r).mean(theta)[0], expected[r], 0, tolerance) for r in parts):
        return new, slice(None)
    joined = np.hstack([known.columns[:, 0], new.columns[:, 0]])
    columns, place = np.unique(joined, axis=1, return_inverse=True)
    place = place.ravel()
    merged = replace(new, columns=columns[:, None], y=np.zeros(columns[:1].shape), precision=None)
    if not np.allclose(merged.mean(theta)[0, place[:n]], expected, 0, tolerance):
        raise ValueError(
            "The function's value at a row depends on the other rows, as with x - x.mean(), so it "
            "means something else on new rows. Replace such terms by constants; start an ODE at a "
            "fixed time."
        )
    return merged, place[n:]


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
    fitted = positions_by_code(levels_of_rows(record, None) + 1, levels + 1)[1:]
    for scalars, rows, own in zip(position, positions_by_code(level, levels), fitted, strict=True):
        if not rows.size:
            continue
        theta, centre = parameters.draws[scalars].T, parameters.estimate[None, scalars]
        known = regression.problem.rows(own)
        _check_residuals(record, known, centre, fit[scalars[0]])
        problem, wanted = _in_context(whole.rows(rows), known, centre)
        mean, jacobian = problem.linearize(centre)
        estimate[rows], gradient[rows, :-1] = mean[0, wanted], jacobian[0, wanted]
        width = max(2**18 // problem.n_rows, 1)
        for first in range(0, count, width):
            some = slice(first, first + width)
            draws[rows, some] = problem.mean(theta[some])[:, wanted].T
    if (bad := np.flatnonzero(~np.isfinite(estimate))).size:
        raise ValueError(f"The fitted curve is not finite at {design.frame.rows(bad)}.")
    draws, notes = repair("The curve", draws)
    terms, open_ = Terms(np.arange(n), fit[position[level, 0]], gradient), np.full(n, np.inf)
    labels = [f"row {row}" for row in design.frame.kept]
    return Curves(Scalars(labels, draws, estimate, -open_, open_, terms, np.zeros(n, bool)), notes)
