"""Predictions and the pointwise log likelihood, in the groups where ArviZ looks for them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesboot._arguments import Seed, check_choice, resolve_seed
from bayesboot._arrays import Array, positions_by_code
from bayesboot._curves.curve import Curve
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import Finding, quoted, warn
from bayesboot._intervals.methods import FAILED_SHARE
from bayesboot._optimize.problem import Problem
from bayesboot._optimize.reweighting import working_residuals
from bayesboot._parallel import require_memory
from bayesboot._postprocess.derive import repair
from bayesboot._postprocess.interval import interval_inputs
from bayesboot._postprocess.migration import ensure_calibrated, fitted_levels
from bayesboot._postprocess.residuals import dispersions, noise_is_unequal
from bayesboot._regression.predictors import codes_among, shown
from bayesboot._regression.regression import Design, Regression
from bayesboot._results.container import NEW_ROW_DIM, ROW_DIM, SAMPLE_DIMS, Result, provenance
from bayesboot._results.record import Record, Scalars, Terms, flat_draws
from bayesboot._results.sampled import open_draws


@dataclass
class Curves:
    """The curve on some rows."""

    mean: Scalars  # one scalar for each row, with its raw draws
    calibrated: Array
    notes: list[Finding]


def check_origin(regression: Regression, record: Record) -> None:
    """Refuse the result of another model, or of other data."""
    settings, names = record.settings, [p.name for p in regression.parameters]
    observed = record.groups.get("observed_data", xr.Dataset()).get(
        regression.stored_names[regression.response]
    )
    if not record.linearized:
        if lacking := [name for name in names if name not in record.raw()]:
            raise ValueError(
                f"These draws lack {quoted(lacking)}. Pass the result of sample(model), or of "
                "sampling model.to_pymc()."
            )
        settings |= {"model": regression.text, "fixed": regression.fixed, "parameters": names}
        settings["family"] = regression.family.name
        observed = xr.DataArray(regression.observed) if observed is None else observed
    if settings["model"] != regression.text or settings.get("fixed") != regression.fixed:
        raise ValueError(
            f"This result is not of this model: it comes from {settings['model']!r}, with "
            f"fixed={settings.get('fixed')}. Pass the result of sample(model)."
        )
    for name, levels in regression.coords.items():
        found = record.raw().coords.get(name)
        if found is None or not np.array_equal(found, levels):
            raise ValueError(f"The result and the model have different levels of {name!r}.")
    if settings.get("family", "normal") != regression.family.name:
        raise ValueError(
            f"This result is not of this model: its family is {settings.get('family', 'normal')!r}."
        )
    if observed is None or not np.array_equal(observed, regression.observed):
        raise ValueError("This result comes from other data than the model's. Sample again.")


def levels_of_rows(record: Record, design: Design) -> Array:
    """The position in the result of each new row's `by` level."""
    if (dim := record.settings["by_dim"]) is None:
        return np.zeros(len(design.frame), np.intp)
    columns = record.settings.get("by_columns", [record.settings["by"]])
    return codes_among(design.frame, columns, np.atleast_1d(record.raw()[dim].values))


def _check_residuals(record: Record, known: Problem, theta: Array, fit: int) -> None:
    """Two models can have one name and one response, as closures of one function do."""
    stored = record.tables.residual[record.tables.rows_of(np.array([fit]))[0]]
    found = working_residuals(known, theta)[0]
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
    if new.curve.elementwise or np.array_equal(new.columns, known.columns):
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


def _curves_with_gaps(regression: Regression, record: Record) -> dict[int, Curve]:
    """By their place in the result, the curves of `by` levels that pass through dropped rows."""
    columns = record.settings.get("by_columns")
    if regression.gaps is None or not columns or columns[0] not in regression.frame.names:
        return {}
    levels = np.atleast_1d(record.raw()[record.settings["by_dim"]].values)
    return {k: part.curve for k, part in regression.gaps.by_level(columns, levels).items()}


class ParameterDraws(NamedTuple):
    """Of each level of `by` in a result, or of its one fit."""

    points: Array  # (levels, p, 2S): the raw draws, and then the calibrated ones
    estimate: Array  # (levels, p)
    fit: Array  # (levels,), the place in the result's tables

    @classmethod
    def of(cls, regression: Regression, record: Record) -> "ParameterDraws":
        """From a result that has its calibrated draws."""
        names = record.settings["parameters"]
        parameters = record.scalars(names)
        points = np.hstack([parameters.draws, record.calibrated_draws(names)])
        # Scalars come by variable, then by level, then by the variable's own dimension.
        levels = parameters.estimate.size // len(regression.labels)
        sizes = [parameter.start.size for parameter in regression.parameters]
        blocks = np.split(np.arange(parameters.estimate.size), levels * np.cumsum(sizes)[:-1])
        position = np.hstack([block.reshape(levels, -1) for block in blocks])
        fit = np.zeros(parameters.estimate.size, np.intp)
        fit[parameters.terms.quantity] = parameters.terms.level
        return cls(points[position], parameters.estimate[position], fit[position[:, 0]])


def _row_levels(regression: Regression, record: Record) -> Array:
    return fitted_levels(record) if record.linearized else np.zeros(regression.y.size, np.intp)


def curves_at(
    regression: Regression, record: Record, design: Design, level: Array, *, with_draws: bool = True
) -> Curves:
    """Evaluate the curve at both kinds of draws, and at the estimate with its gradient."""
    parameters, n = ParameterDraws.of(regression, record), level.size
    if not with_draws:
        parameters = parameters._replace(points=parameters.points[..., :0])
    levels, p, count = parameters.points.shape
    require_memory(
        24 * n * count,  # with the copies that a new result makes
        f"{count // 2:,} draws of {n:,} rows",
        "Predict at fewer rows, or thin the draws with idata.sel(draw=slice(0, 99)).",
    )
    draws, estimate = np.empty((n, count)), np.empty(n)
    gradient = np.zeros((n, p + 1))
    whole = design.problem(regression)
    fitted = positions_by_code(_row_levels(regression, record) + 1, levels + 1)[1:]
    curves = _curves_with_gaps(regression, record)
    for place, (rows, own) in enumerate(zip(positions_by_code(level, levels), fitted, strict=True)):
        if not rows.size:
            continue
        theta, centre = parameters.points[place].T, parameters.estimate[None, place]
        known = regression.stacked(own[None])
        known = replace(known, curve=curves.get(place, known.curve))
        if record.linearized:
            _check_residuals(record, known, centre, parameters.fit[place])
        known = replace(known, y=regression.y[None, own], whitener=None)
        problem, wanted = _in_context(replace(whole.rows(rows), curve=known.curve), known, centre)
        value, jacobian = problem.linearize(centre)
        estimate[rows], gradient[rows, :-1] = value[0, wanted], jacobian[0, wanted]
        width = max(2**18 // problem.n_rows, 1)
        for first in range(0, count, width):
            some = slice(first, first + width)
            draws[rows, some] = problem.mean(theta[some])[:, wanted].T
    if (bad := np.flatnonzero(~np.isfinite(estimate))).size:
        raise ValueError(f"The fitted curve is not finite at {design.frame.rows(bad)}.")
    draws, more = np.hsplit(draws, 2)
    draws, notes = repair("The curve", draws)
    more, more_notes = repair("The curve", more, FAILED_SHARE)
    terms, open_ = Terms(np.arange(n), parameters.fit[level], gradient), np.full(n, np.inf)
    labels = [f"row {row}" for row in design.frame.kept]
    mean = Scalars(labels, draws, estimate, -open_, open_, terms, np.zeros(n, bool))
    return Curves(mean, more, notes or more_notes)


def predict(
    regression: Regression,
    idata: Result,
    data: Any,
    kind: str,
    random_seed: Seed,
    log_likelihood: bool,
) -> Result:
    """Do what `Model.predict` documents."""
    check_choice("kind", kind, ("mean", "response"))
    record, seed = open_draws(idata), resolve_seed(random_seed)
    check_origin(regression, record)
    messages = ensure_calibrated(record)
    name = regression.stored_names[regression.response]
    if data is None:
        group, dim = "posterior_predictive", ROW_DIM
        design, level, _ = fitted_rows(regression, record)
    else:
        group, dim = "predictions", NEW_ROW_DIM
        design = Design.new(regression, data, noisy=kind == "response")
        level = levels_of_rows(record, design)
        record.groups["predictions_constant_data"] = _constants(regression, record, design, dim)
    curves = curves_at(regression, record, design, level)
    messages += curves.notes

    def labelled(draws: Array) -> xr.Dataset:
        return _dataset(record, name, draws, dim, design).assign_attrs(kind=kind)

    if kind == "response":
        noise, precision = noise_draws(regression, record, level), design.precision[:, None]
        rng = np.random.default_rng(seed)
        readings = regression.family.simulate(rng, curves.calibrated, precision, noise)
        counts = regression.family.counts
        record.store(group, labelled(np.rint(readings * precision) if counts else readings), None)
        messages += check_readings(regression, record, curves)
    else:
        record.store(group, labelled(curves.mean.draws), labelled(curves.calibrated))
        estimate = xr.DataArray(curves.mean.estimate, {dim: design.frame.coordinate}, name=name)
        record.register(estimate, curves.mean.terms, group=group)
    if log_likelihood:
        messages += _add_log_likelihood(regression, record, name)
    warn(*messages)
    return record.result()


def fitted_rows(regression: Regression, record: Record) -> tuple[Design, Array, Array]:
    """The rows of the levels that the result holds, each one's level, and its response."""
    level = _row_levels(regression, record)
    held = level >= 0
    return Design.fitted(regression).without(~held), level[held], regression.y[held]


def noise_draws(regression: Regression, record: Record, level: Array) -> list[Array]:
    """Calibrated draws (rows, S) of the noise's parameters; for counts, the dispersion."""
    if not regression.family.counts:
        return [record.calibrated_draws([name])[level] for name in regression.noise_names]
    if not record.linearized:
        return []
    return [dispersions(record)[ParameterDraws.of(regression, record).fit][level, None]]


def check_readings(regression: Regression, record: Record, curves: Curves) -> list[Finding]:
    """What limits the worth of simulated readings."""
    if not record.linearized:
        return []
    flat = interval_inputs(record, curves.mean, flaws_only=True).variances.flat.any()
    unequal = (
        regression.family.quadratic and not regression.known_noise and noise_is_unequal(record)
    )
    return [of_draws.UNDETERMINED_CURVE()] * bool(flat) + [of_draws.UNEQUAL_NOISE()] * bool(unequal)


def _dataset(record: Record, name: str, draws: Array, dim: str, design: Design) -> xr.Dataset:
    coords = {key: record.raw()[key].values for key in SAMPLE_DIMS}
    values = np.ascontiguousarray(draws.T).reshape(*map(len, coords.values()), -1)
    variables = {name: ((*SAMPLE_DIMS, dim), values)}
    return xr.Dataset(variables, {**coords, dim: design.frame.coordinate}, provenance())


def _constants(regression: Regression, record: Record, design: Design, dim: str) -> xr.Dataset:
    stored = regression.stored_names
    columns = {stored[k]: v for k, v in shown(regression.inputs, design.columns).items()}
    labelled = {stored[name]: [name] for name in regression.groups}
    if (by := record.settings["by"]) is not None:
        labelled[record.settings["by_dim"]] = record.settings.get("by_columns", [by])
    for key, names in labelled.items():
        labels = design.frame.joint_labels(names)
        columns[key] = labels.levels[labels.codes]
    variables = {key: (dim, column) for key, column in columns.items()}
    return xr.Dataset(variables, {dim: design.frame.coordinate}, provenance())


def _add_log_likelihood(regression: Regression, record: Record, name: str) -> list[Finding]:
    if record.linearized and (record.tables.variance == 0).any():
        raise ValueError("The fit is exact, so there is no noise and no normal log likelihood.")
    design, level, y = fitted_rows(regression, record)
    mean = curves_at(regression, record, design, level).mean.draws
    noise = [flat_draws(record.raw()[key])[level] for key in regression.noise_names]
    # A multinomial draw can pass exactly through the few rows that it kept.
    noise[:1] = [np.maximum(sd, 1e-3 * np.median(sd, axis=-1, keepdims=True)) for sd in noise[:1]]
    density = regression.family.log_density(y[:, None], mean, design.precision[:, None], noise)
    record.groups["log_likelihood"] = _dataset(record, name, density, ROW_DIM, design)
    if not record.linearized:
        return []
    tau = record.tables.tau
    reasons = {
        "the residuals show unequal noise": regression.family.quadratic
        and noise_is_unequal(record),
        "the rows come in clusters": record.settings["cluster"] is not None,
        "the rows are correlated": bool(record.settings.get("serial"))
        or regression.covariance is not None,
        "the counts are overdispersed": regression.family.counts and dispersions(record).max() > 1,
        "the draws are too narrow or too wide, for few rows or the weights' τ": bool(
            (record.tables.dof < 10).any() or (np.abs(tau - 1) > 0.15).any()
        ),
    }
    holding = [text for text, holds in reasons.items() if holds]
    return [of_draws.MISLEADING_LOO(reasons=" and ".join(holding))] if holding else []
