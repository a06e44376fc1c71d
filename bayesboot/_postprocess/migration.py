"""Calibrated draws for a result that holds none: one of format 1, or from ``calibrate=False``.

A formula is rebuilt from the result and refitted, which gives the draws that `sample` would have.
Any other regression gets the same noise through its stored Jacobian. A statistic or a likelihood
has its raw draws widened, each by one factor.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayesboot._arrays import Array, divide, positions_by_code
from bayesboot._bootstrap.streams import Units, calibration_words, generator, key_of
from bayesboot._bootstrap.targets import needs_no_calibration, regression_calibrator
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import Finding
from bayesboot._families import FAMILIES
from bayesboot._formula.parser import parse_formula
from bayesboot._intervals.calibration import ResponseNoise, t_scale
from bayesboot._intervals.methods import percentile
from bayesboot._intervals.sandwich import Sandwich
from bayesboot._optimize.problem import Problem
from bayesboot._optimize.refit import chunk_size
from bayesboot._optimize.reweighting import fits_near
from bayesboot._regression.noise import read_noise
from bayesboot._regression.regression import Regression, build_regression
from bayesboot._results.container import ROW_DIM
from bayesboot._results.record import (
    FORMAT,
    PREDICTIVE,
    Record,
    Scalars,
    has_known_noise,
    scalar_labels,
    with_flat_draws,
)

_RESPONSE = "bb_response"  # a reserved name, so no column or parameter has it
_SAME_FIT = 1e-4  # relative difference of Jacobians, which differences of a function stay within
_ROUGH = 0.25  # error of an expansion at the raw draws, in their standard deviations


def fitted_levels(record: Record) -> Array:
    """The position in the result of each fitted row's `by` level; -1 if it is not there."""
    if (dim := record.settings["by_dim"]) is None:
        return np.zeros(record.groups["observed_data"].sizes[ROW_DIM], np.intp)
    levels = np.atleast_1d(record.raw()[dim].values)
    return pd.Index(levels).get_indexer(record.groups["constant_data"][dim].values)


def ensure_calibrated(record: Record) -> list[Finding]:
    """Give an opened result any calibrated draws that it lacks, and bring it to today's format."""
    known = {
        group: [str(k) for k in record.raw(group).data_vars if record.knows(str(k), group)]
        for group in ("posterior", *PREDICTIVE)
        if group in record.groups
    }
    lacking = [g for g, names in known.items() if names and record.calibrated_twin(g) is None]
    if not lacking:
        return []
    if record.settings.get("serial"):
        raise ValueError(
            "This result holds no calibrated draws, and with serial= they cannot be made "
            "afterwards. Sample again without calibrate=False, or use method='percentile'."
        )
    regression = record.settings["kind"] == "least squares"
    method, rough = _Coordinates(record) if regression else _Widening(record), []
    for group in lacking:
        raw, scalars = record.raw(group), record.scalars(known[group], group)
        draws, doubtful = method.draws(scalars)
        draws = np.clip(draws, scalars.lower[:, None], scalars.upper[:, None])
        rough += np.array(scalars.labels)[doubtful].tolist()
        ends = np.cumsum([len(scalar_labels(raw[name])) for name in known[group]])[:-1]
        parts = zip(known[group], np.split(draws, ends), strict=True)
        record.store(group, raw, raw.assign({k: with_flat_draws(raw[k], v) for k, v in parts}))
    record.format = FORMAT
    return [of_draws.APPROXIMATE(names=rough)] if rough else []


def _leaves_its_sign(scalars: Scalars, draws: Array) -> Array:
    """Which scalars have raw draws of one sign, but an interval of `draws` that crosses zero."""
    low, high = percentile(np.sort(draws), 0.95).T
    low, high = np.maximum(low, scalars.lower), np.minimum(high, scalars.upper)
    return ((scalars.draws.min(1) > 0) & (low <= 0)) | ((scalars.draws.max(1) < 0) & (high >= 0))


class _Widening:
    """Moves each raw draw away from the estimate, by Student's factor over τ."""

    def __init__(self, record: Record) -> None:
        tables, raw = record.tables, record.raw()
        fitted = 1 if record.settings["kind"] == "statistic" else tables.rank
        dof = np.minimum(tables.unit_dof, tables.unit_dof + 1 - fitted).clip(min=1)[:, None]
        rng = generator(int(record.fit.attrs["random_seed"]))
        z = rng.standard_normal((dof.size, raw.sizes["chain"] * raw.sizes["draw"]))
        self.factor = t_scale(dof, z) * np.sqrt((tables.unit_dof[:, None] + 1) / dof)
        self.factor /= tables.tau[:, None]

    def draws(self, scalars: Scalars) -> tuple[Array, Array]:
        """Calibrated draws, and which scalars they may serve badly."""
        level, estimate = np.zeros(len(scalars.labels), np.intp), scalars.estimate[:, None]
        level[scalars.terms.quantity] = scalars.terms.level
        draws = estimate + (scalars.draws - estimate) * self.factor[level]
        return draws, _leaves_its_sign(scalars, draws)


class _Coordinates:
    """The parameters and the noise of every level of a regression, at both kinds of draws."""

    def __init__(self, record: Record) -> None:
        self.record, tables, raw = record, record.tables, record.raw()
        self.seed, self.size = (
            int(record.fit.attrs["random_seed"]),
            raw.sizes["chain"] * raw.sizes["draw"],
        )
        # What the user has selected away stays NaN.
        self.estimate = np.full((*tables.step.shape, 1), np.nan)
        self.bounds = np.full((2, *tables.step.shape), np.nan)
        self.raw = np.full((*tables.step.shape, self.size), np.nan)
        self.moves, self.refitted = np.zeros(self.raw.shape), np.zeros(tables.rows.size, bool)
        names = [
            k
            for k in (*record.settings["parameters"], record.settings["noise"])
            if k and record.knows(k)
        ]
        if names:
            own = record.scalars(names)
            place, which = (own.terms.level, own.terms.gradient.argmax(1)), own.terms.quantity
            slope = own.terms.gradient.max(1, keepdims=True)  # not 1 for some families' sigma
            self.estimate[place] = divide(own.estimate[which, None], slope)
            self.raw[place] = divide(own.draws[which] - own.estimate[which, None], slope)
            self.bounds[:, *place] = own.lower[which], own.upper[which]
        self.known = has_known_noise(record.settings, tables)
        if self.known:
            self.estimate[:, -1], self.raw[:, -1] = 1, 0
        self.regression = _rebuilt(record)
        for level, (label, rows) in enumerate(self._levels()):
            self.moves[level] = self._move(level, label, rows)

    def _levels(self) -> list[tuple[object, Array]]:
        """The label and the data rows of each fit; no rows where the result has lost them."""
        record, count = self.record, self.record.tables.rows.size
        found: list[tuple[object, Array]] = [(level, np.zeros(0, int)) for level in range(count)]
        with suppress(KeyError, ValueError):
            dim = record.settings["by_dim"]
            labels = [None] if dim is None else np.atleast_1d(record.raw()[dim].values).tolist()
            terms = record.scalars(
                [record.settings["noise"] or record.settings["parameters"][0]]
            ).terms
            rows = positions_by_code(fitted_levels(record) + 1, len(labels) + 1)[1:]
            for position, level in zip(terms.quantity, terms.level, strict=True):
                place = position * len(labels) // terms.quantity.size
                found[level] = labels[place], rows[place]
        return found

    def _move(self, level: int, label: object, rows: Array) -> Array:
        """The calibrated draws of one fit's coordinates, less their estimates."""
        tables, levels = self.record.tables, np.array([level])
        sandwich, sets = tables.sandwich(levels), np.zeros(1, np.intp)
        plain = not self.known and not np.isnan(self.raw[level]).any()
        if plain and needs_no_calibration(tables, levels, sandwich):
            self.refitted[level] = True
            return self.raw[level]
        units = [Units(sandwich.leverage.shape[-1], key=() if label is None else key_of(label))]
        step = max(2**20 // sandwich.residual.size, 1)  # draws at a time, to bound the memory
        problem = self._problem(level, rows)
        if problem is None:
            noise, parts = self._noise(sandwich, rows), []
            solve = sandwich.basis.right[0] @ sandwich.basis.left[0].T
            for first in range(0, self.size, step):
                count = min(step, self.size - first)
                words = calibration_words(self.seed, units, first, count, noise.width)
                added, factor = noise.draw(words, sets)
                sigma = np.sqrt(tables.variance[level]) * (factor - 1)
                parts.append(np.vstack([solve @ added[0].T, sigma]))
            return np.hstack(parts)
        fits = fits_near(problem, self.estimate[level, :-1].T)
        refits, step = (
            regression_calibrator(fits, sandwich, "numpy", self.seed),
            chunk_size(problem),
        )
        starts = range(0, self.size, step)
        found = [refits(units, sets, first, min(step, self.size - first)) for first in starts]
        self.refitted[level] = True
        self._count_failures(label, np.hstack([part["status"][0] for part in found]))
        values, moves = (
            np.hstack([part["values"][:, 0] for part in found]),
            np.zeros(self.raw.shape[1:]),
        )
        moves[: len(values)] = values - np.r_[fits.optima.theta[0], fits.noise[0]][:, None]
        return moves

    def _noise(self, sandwich: Sandwich, rows: Array) -> ResponseNoise:
        scatter = sandwich.of_scatter() if self.known else sandwich
        if not self.known or sandwich.unit is not None:
            return ResponseNoise.of(scatter, *self._covariates(sandwich, rows))
        counts = self.record.settings["family"] != "normal"
        return ResponseNoise.known(sandwich, scatter.variance.clip(min=1) if counts else 1.0)

    def _count_failures(self, label: object, status: Array) -> None:
        dim = self.record.settings["by_dim"]
        with suppress(KeyError, TypeError, ValueError):  # the user has dropped or cut that group
            stats = self.record.groups["sample_stats"]
            found = stats.get("calibrated_status", stats["status"]).copy()
            part = found.loc[{dim: label}] if dim in found.dims else found
            part.values[...] = status.reshape(part.shape)
            self.record.groups["sample_stats"] = stats.assign(calibrated_status=found)

    def _covariates(self, sandwich: Sandwich, rows: Array) -> tuple[Array, Array]:
        """About the mean, and the predictors, as far as the result holds them."""
        residual, groups = sandwich.residual, self.record.groups
        if rows.size != residual.size:
            return np.ones(residual.shape), np.zeros((0, *residual.shape))
        (observed,) = groups["observed_data"].data_vars.values()
        constants = groups["constant_data"].values() if "constant_data" in groups else ()
        columns = [column.values[rows] for column in constants if column.dtype.kind == "f"]
        return observed.values[rows] - residual, np.reshape(columns, (-1, *residual.shape))

    def _problem(self, level: int, rows: Array) -> Problem | None:
        """The fit of one level, if the rebuilt formula reproduces its Jacobian and residuals."""
        tables, theta = self.record.tables, self.estimate[level, :-1].T
        stored = tables.rows_of(np.array([level]))[0]
        if self.regression is None or rows.size != stored.size or np.isnan(theta).any():
            return None
        problem = replace(self.regression.problem.rows(rows), known_noise=self.known)
        if problem.n_parameters != theta.size:
            return None
        mean, jacobian = problem.linearize(theta)
        lengths = np.linalg.norm(tables.jacobian[stored], axis=0)
        found = np.column_stack([jacobian[0] * (lengths > 0), (problem.y - mean)[0]])
        wanted = np.column_stack([tables.jacobian[stored], tables.residual[stored]])
        unit = np.linalg.norm(wanted, axis=0)
        found, wanted = divide(found, unit), divide(wanted, unit)
        # The rows were stored divided by the model's `sigma`, which this recovers.
        root = divide((found * wanted).sum(1), (found * found).sum(1), 1.0)
        if not (root > 0).all() or np.abs(found * root[:, None] - wanted).max() > _SAME_FIT:
            return None
        lower, upper = self.bounds[:, level, :-1]
        precision = problem.precision if problem.family.counts else root[None] ** 2
        return replace(problem, precision=precision, lower=lower, upper=upper)

    @np.errstate(all="ignore")
    def draws(self, scalars: Scalars) -> tuple[Array, Array]:
        """Calibrated draws, and which scalars they may serve badly.

        A result does not hold the definitions of its derived quantities. Each is expanded to first
        order, with it and its inputs on the plain or the log scale, whichever best reproduces its
        raw draws. That is exact for sums, ratios, powers, logarithms and exponentials.
        """
        terms, (levels, k, size) = scalars.terms, self.raw.shape
        gradient, estimate = np.nan_to_num(terms.gradient), scalars.estimate[:, None]
        term, coordinate = np.nonzero(gradient)
        place = terms.quantity[term], terms.level[term] * k + coordinate
        slopes = sparse.csr_array((gradient[term, coordinate], place), (len(estimate), levels * k))
        moves, centre = (
            np.dstack([self.raw, self.moves]).reshape(levels * k, -1),
            self.estimate.reshape(-1, 1),
        )
        shifts = slopes @ moves, slopes @ (centre * np.log1p(moves / centre))
        plain = estimate + shifts[0]
        draws, error = plain[:, size:], np.abs(plain[:, :size] - scalars.draws).mean(1)
        for found in (estimate + shifts[1], *(estimate * np.exp(s / estimate) for s in shifts)):
            miss = np.abs(found[:, :size] - scalars.draws).mean(1)
            better = (miss < error / 2) & (error > 1e-9 * scalars.draws.std(1))
            usable = better[:, None] & np.isfinite(found[:, size:])
            draws, error = np.where(usable, found[:, size:], draws), np.where(better, miss, error)
        linearised = np.bincount(terms.quantity, ~self.refitted[terms.level], len(estimate)) > 0
        rough = error > _ROUGH * scalars.draws.std(1)
        return draws, rough | (linearised & _leaves_its_sign(scalars, draws))


def _rebuilt(record: Record) -> Regression | None:
    """The result's formula on its data, without `sigma` and bounds; None for a function."""
    try:
        (observed,) = record.groups["observed_data"].data_vars.values()
        data = {str(k): v.values for k, v in record.groups.get("constant_data", {}).items()}
        formula = f"{_RESPONSE} ~ {parse_formula(record.settings['model'])[1].text}"
        data[_RESPONSE], fixed = observed.values, record.settings["fixed"]
        family, trials = record.settings.get("family", "normal"), record.settings.get("trials")
        noise = read_noise(
            family if FAMILIES[family].counts else "normal", trials, None, False, data
        )
        regression = build_regression(formula, data, None, "y", None, fixed, noise, "raise")
    except (KeyError, ValueError, TypeError):
        return None
    # Levels must come in the result's order, which for a categorical column is not the sorted one.
    for name, group in regression.groups.items():
        levels = np.atleast_1d(record.raw().coords.get(name, []))
        if levels.size != group.levels.size:
            return None
        data[name] = pd.Categorical(data[name], levels)
    return build_regression(formula, data, None, "y", None, fixed, noise, "raise")
