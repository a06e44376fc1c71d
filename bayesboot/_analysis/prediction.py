"""Predictions and the pointwise log likelihood, in the groups where ArviZ looks for them."""

from typing import Any

import numpy as np
import xarray as xr

from bayesboot._analysis.curves import check_origin, curves_at, levels_of_rows
from bayesboot._analysis.evidence import evidence_for
from bayesboot._analysis.intervals import calibrate_variables
from bayesboot._analysis.residuals import noise_is_unequal
from bayesboot._arguments import Seed, check_choice, resolve_seed
from bayesboot._arrays import Array
from bayesboot._data.names import NEW_ROW_DIM, ROW_DIM, SAMPLE_DIMS
from bayesboot._errors import warn
from bayesboot._inference.calibration import calibrated_draws
from bayesboot._inference.evidence import Evidence
from bayesboot._regression.design import Design
from bayesboot._regression.regression import Regression
from bayesboot._results.container import Result, provenance
from bayesboot._results.record import Record, flat_draws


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
    record, seed = Record(idata), resolve_seed(random_seed)
    check_origin(regression, record)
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
    messages, draws = list(curves.notes), curves.mean.draws
    if kind == "response":
        rng = np.random.default_rng(seed)
        evidence = evidence_for(record, curves.mean)
        centre, noise, notes = response_parts(record, evidence, level, design.sigma)
        draws = centre + noise * rng.standard_normal(centre.shape)
        messages += notes
    record.groups.pop(f"raw_{group}", None)
    record.groups[group] = _dataset(record, name, draws, dim, design).assign_attrs(kind=kind)
    if kind == "mean":
        estimate = xr.DataArray(curves.mean.estimate, {dim: design.frame.kept}, name=name)
        record.register(estimate, curves.mean.terms, group=group)
        messages += calibrate_variables(record, [name], group) if record.calibrated else []
    if log_likelihood:
        messages += _add_log_likelihood(regression, record, name)
    warn(*messages)
    return record.result()


def fitted_rows(regression: Regression, record: Record) -> tuple[Design, Array, Array]:
    """The rows of the levels that the result holds, each one's level, and its response."""
    level = levels_of_rows(record, None)
    held = level >= 0
    return Design.fitted(regression).without(~held), level[held], regression.y[held]


def response_parts(
    record: Record, evidence: Evidence, level: Array, sigma: Array | None
) -> tuple[Array, Array, list[str]]:
    """Calibrated draws of the curve and of the noise's size, both (rows, S), and cautions."""
    noise = calibrated_draws(evidence_for(record, record.scalars([record.settings["noise"]])))
    notes = []
    if evidence.spread.flat.any():
        notes.append("The data do not determine the curve at some rows; their bands mean nothing.")
    if noise_is_unequal(record):
        notes.append(
            "The residuals show unequal noise, but new observations are drawn with equal noise, so "
            "prediction bands are too narrow in places and too wide in others. Describe the noise "
            "with Model(sigma=...). Intervals of parameters and of the curve are not affected."
        )
    relative = 1 if sigma is None else sigma[:, None]
    return calibrated_draws(evidence), noise[level] * relative, notes


def _dataset(record: Record, name: str, draws: Array, dim: str, design: Design) -> xr.Dataset:
    coords = {key: record.raw()[key].values for key in SAMPLE_DIMS}
    values = np.ascontiguousarray(draws.T).reshape(*map(len, coords.values()), -1)
    variables = {name: ((*SAMPLE_DIMS, dim), values)}
    return xr.Dataset(variables, {**coords, dim: design.frame.kept}, provenance())


def _constants(regression: Regression, record: Record, design: Design, dim: str) -> xr.Dataset:
    stored = regression.stored_names
    columns = {stored[k]: v for k, v in zip(regression.predictors, design.columns, strict=True)}
    labelled = {name: stored[name] for name in regression.groups}
    if record.settings["by"] is not None:
        labelled[record.settings["by"]] = record.settings["by_dim"]
    for name, key in labelled.items():
        labels = design.frame.labels(name)
        columns[key] = labels.levels[labels.codes]
    variables = {key: (dim, column) for key, column in columns.items()}
    return xr.Dataset(variables, {dim: design.frame.kept}, provenance())


def _add_log_likelihood(regression: Regression, record: Record, name: str) -> list[str]:
    if (record.tables.variance == 0).any():
        raise ValueError("The fit is exact, so there is no noise and no normal log likelihood.")
    design, level, y = fitted_rows(regression, record)
    mean = curves_at(regression, record, design, level).mean.draws
    sd = flat_draws(record.raw()[record.settings["noise"]])[level]
    sd = sd if design.sigma is None else sd * design.sigma[:, None]
    # A multinomial draw can pass exactly through the few rows that it kept.
    sd = np.maximum(sd, 1e-3 * np.median(sd, axis=-1, keepdims=True))
    density = -0.5 * ((y[:, None] - mean) / sd) ** 2 - np.log(np.sqrt(2 * np.pi) * sd)
    record.groups["log_likelihood"] = _dataset(record, name, density, ROW_DIM, design)
    tau = record.tables.tau
    reasons = {
        "the residuals show unequal noise": noise_is_unequal(record),
        "the rows come in clusters": record.settings["cluster"] is not None,
        "the draws are too narrow or too wide, for few rows or the weights' τ": bool(
            (record.tables.dof < 10).any() or (np.abs(tau - 1) > 0.15).any()
        ),
    }
    if not any(reasons.values()):
        return []
    return [
        "az.loo and az.compare will mislead with this log likelihood: they assume draws from the "
        "posterior of independent rows with equal normal noise, but "
        f"{' and '.join(text for text, holds in reasons.items() if holds)}. Check Pareto k, or "
        "compare models by refitting without the held-out rows."
    ]
