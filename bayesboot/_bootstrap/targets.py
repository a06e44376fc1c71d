"""What `sample` needs to know of any model, and how a regression provides it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from bayesboot._arrays import Array, decompose, divide, positions_by_code
from bayesboot._bootstrap.count_refits import CountRefits
from bayesboot._bootstrap.streams import InflatedWeights, Units, calibration_words, row_weights
from bayesboot._diagnostics.warning import Finding, FitError, message
from bayesboot._intervals.calibration import ResponseNoise, normal_of
from bayesboot._intervals.sandwich import Sandwich
from bayesboot._intervals.serial import SerialNoise, Series
from bayesboot._io.frame import Labels
from bayesboot._optimize.problem import Problem, choose_engine
from bayesboot._optimize.refit import Refitter, chunk_size
from bayesboot._optimize.reweighting import Fits, find_fits
from bayesboot._parallel import released
from bayesboot._regression.fit import (
    check_independence,
    check_model,
    check_optimum,
    explain_failure,
    fit_of,
)
from bayesboot._regression.parameters import starts_by_level
from bayesboot._regression.regression import Regression
from bayesboot._results.container import ROW_DIM, storable
from bayesboot._results.record import Linearization
from bayesboot.weights import Scheme

# Within these limits each correction of calibration is at most 1% of a width.
_MANY_UNITS, _LOW_LEVERAGE, _TAU_TOLERANCE = 1000, 0.02, 0.01

#: From the units and positions of some of a batch's levels, the first draw and the number of draws.
Calibrator = Callable[[list[Units], Array, int, int], dict[str, Array]]


class Variable(NamedTuple):
    """A posterior variable, less its chain, draw and `by` dimensions."""

    name: str
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    lower: Array | float = -np.inf
    upper: Array | float = np.inf

    @property
    def size(self) -> int:
        """The number of its scalars."""
        return int(np.prod(self.shape))


@dataclass
class Level:
    """One independent fit, with m scalars in all its variables, p parameters and k coordinates.

    The coordinates are the parameters and, for least squares, then the noise. The r *working
    rows* linearise the fit: JᵀJ is its curvature, and J times the residual, summed over a unit,
    is that unit's score. For least squares they are the rows of the data.
    """

    rows: Array | None  # of the data; None for all
    units: Units
    estimate: Array  # (m,)
    gradient: Array  # (m, k)
    jacobian: Array  # (r, p)
    residual: Array  # (r,)
    unit: Array  # (r,); -1 for a working row that takes no weight, such as a prior's
    scale: Array  # (p,), one over the lengths of the Jacobian's columns, times any one number
    step: Array  # (k,), small enough for differencing
    rank: int
    variance: float  # of the noise: 1 for a likelihood
    dof: float  # of that variance: infinite for a likelihood
    label: Any = None  # of `by`
    notes: list[Finding] = field(default_factory=list)


class Batch(NamedTuple):
    """Levels that have the same pattern of rows and units, and what refits them.

    ``refit(weights, sets)`` is picklable. It takes row weights (sets, draws, rows) and positions
    in `levels`, and returns arrays that end in (sets, draws): ``values``, with the m scalars
    first and never NaN, and any number for ``sample_stats``, among them ``status``.
    """

    refit: Any
    levels: list[int]
    chunk_size: int  # refits in a task
    fits: Fits | None = None  # of a regression
    serial: SerialNoise | None = None


@dataclass
class Prepared:
    """A model that is fitted, and ready for its refits."""

    variables: list[Variable]
    coords: dict[str, Any]
    levels: list[Level]
    batches: list[Batch]
    groups: dict[str, xr.Dataset]  # observed_data and constant_data
    settings: dict[str, Any]  # kind, engine, parameters (names), noise (a name), and any others
    threaded: bool  # whether refits release the interpreter and can share an object
    notes: list[Finding] = field(default_factory=list)  # warnings about the model as a whole
    averaging: bool = False  # a statistic that only the weights' ratios affect
    raw_may_serve: bool = True  # as calibrated draws, given enough rows
    by: str | None = None  # the dimension of the levels
    failures: dict[Any, str] = field(default_factory=dict)  # levels that have no fit, and why
    calibrator: Callable[[Sandwich, int], Calibrator] | None = None  # a likelihood's, from a seed


class Request(NamedTuple):
    """What `sample` was asked for, as far as a model has to know."""

    draws: int  # in all chains
    engine: str
    by: tuple[str, Labels] | None
    units: Callable[[Array | None, Any], Units]  # of some rows (None: all), and their label
    by_spec: Any = None  # as the user gave it
    serial: tuple[Array, Labels | None] | None = None  # each row's time, and its series
    drawn: bool = True  # whether the weights come from a scheme, and so can reach single trials


class Target(Protocol):
    """A `Model`, a `Statistic` or a PyMC model."""

    @property
    def n_rows(self) -> int:
        """The number of observations."""

    @property
    def n_scalars(self) -> int:
        """The size of one draw of one level."""

    def labels(self, spec: Any, role: str) -> Labels:
        """The groups that `cluster`, `strata` or `by` names or gives."""

    def rows(self, which: Array) -> str:
        """Name some observations for a message."""

    def prepare(self, request: Request) -> Prepared:
        """Fit."""


@dataclass(frozen=True)
class NoisyRefits:
    """The calibrated draws of a regression: refits of its working problem, with added noise."""

    refitter: Refitter
    noise: ResponseNoise | SerialNoise
    fits: Fits
    seed: int
    engine: str

    def __call__(self, units: list[Units], sets: Array, first: int, count: int) -> dict[str, Array]:
        """Consecutive draws of some data sets: ``values`` and ``status``, as from a `Batch`."""
        width, slopes = self.noise.width, self.fits.noise_slopes[sets].T[..., None]
        with released(count * len(units) * width):
            words = calibration_words(self.seed, units, first, count, width + bool(slopes.any()))
            noise, factor = self.noise.draw(words[..., :width], sets, self.engine)
        found = self.refitter.with_noise(noise, sets)
        estimate = self.fits.noise[sets].T[..., None]
        shift = slopes * normal_of(words[..., -1]) * factor
        parts = found["values"], estimate[:1] * factor * np.exp(shift[:1]), (estimate + shift)[1:]
        return {"values": np.concatenate(parts), "status": found["status"]}


def noise_inputs(fits: Fits, sandwich: Sandwich) -> tuple[Sandwich, Array, Array]:
    """What the noise of fits is estimated from: their residuals, means and predictors."""
    working = fits.working
    mean = working.y - sandwich.residual * divide(1, working.root_precision)
    return sandwich.of_scatter() if working.known_noise else sandwich, mean, working.columns


def regression_calibrator(
    fits: Fits, sandwich: Sandwich, engine: str, seed: int, serial: SerialNoise | None = None
) -> Calibrator:
    """What makes the calibrated draws of some fits."""
    noise: ResponseNoise | SerialNoise
    if serial is not None:
        noise = serial
    elif not fits.given.known_noise or sandwich.unit is not None:
        power = fits.noise[:, 1] if fits.noise.shape[1] > 1 else None
        noise = ResponseNoise.of(*noise_inputs(fits, sandwich), power)
    elif fits.given.family.counts:
        return CountRefits.of(fits, sandwich, engine, seed)
    else:
        noise = ResponseNoise.known(sandwich)
    return NoisyRefits(Refitter.at(fits, engine, working=True), noise, fits, seed, engine)


def with_trials(units: Units, problem: Problem, d: int) -> Units:
    """The units of a data set, with a weight for each trial if its rows hold several."""
    trials = problem.precision if problem.family.counts else None
    if trials is None or units.of_row is not None or units.serial or trials[d].max() < 1.5:
        return units
    outcomes = np.r_[problem.y[d], 1 - problem.y[d]] * np.tile(trials[d], 2)
    return replace(units, outcomes=np.rint(outcomes).astype(np.int64))


@dataclass(frozen=True)
class InflatedRefits:
    """The calibrated draws of a statistic: its values under more variable weights."""

    refit: Callable[[Array, Array], dict[str, Array]]
    weights: InflatedWeights

    def __call__(self, units: list[Units], sets: Array, first: int, count: int) -> dict[str, Array]:
        """As for `NoisyRefits`."""
        return self.refit(row_weights(self.weights, units, first, count), sets)


def calibrator(
    prepared: Prepared, batch: Batch, tables: Linearization, scheme: Scheme | None, seed: int
) -> Calibrator | None:
    """What makes a batch's calibrated draws; None if its raw draws are as good."""
    levels, statistic = np.array(batch.levels), prepared.settings["kind"] == "statistic"
    sandwich = None if statistic else tables.sandwich(levels)
    # The raw draws of a known noise, or of neighbours, rest on other assumptions.
    alike = batch.serial is None and not (batch.fits and batch.fits.given.known_noise)
    if alike and prepared.raw_may_serve and needs_no_calibration(tables, levels, sandwich):
        return None
    if sandwich is None:
        return InflatedRefits(replace(batch.refit, tolerant=True), InflatedWeights(seed, scheme))
    if prepared.calibrator is not None:
        return prepared.calibrator(sandwich, seed)
    assert batch.fits is not None
    return regression_calibrator(
        batch.fits, sandwich, prepared.settings["engine"], seed, batch.serial
    )


def needs_no_calibration(tables: Linearization, levels: Array, sandwich: Sandwich | None) -> bool:
    """Whether calibration would change the width of no interval by more than about 1%."""
    return bool(
        (tables.unit_dof[levels] >= _MANY_UNITS).all()
        and (np.abs(tables.tau[levels] - 1) <= _TAU_TOLERANCE).all()
        and (
            sandwich is None or (sandwich.leverage.max() <= _LOW_LEVERAGE and not sandwich.pressed)
        )
    )


class RegressionTarget:
    """The `Target` of a `Model`."""

    def __init__(self, regression: Regression) -> None:
        self.regression, self.n_rows = regression, regression.y.size
        self.n_scalars = len(regression.labels) + len(regression.noise_names)
        self.labels, self.rows = regression.frame.labels, regression.frame.rows

    def prepare(self, request: Request) -> Prepared:
        """Fit."""
        regression, noise = self.regression, self.regression.noise_names
        variables = [
            Variable(p.name, (), (), p.lower[0], p.upper[0])
            if p.group is None
            else Variable(p.name, (regression.dims[p.name],), p.start.shape, p.lower, p.upper)
            for p in regression.parameters
        ]
        variables += [Variable(name, lower=-np.inf if j else 0.0) for j, name in enumerate(noise)]
        prepared = Prepared(
            variables,
            coords=dict(regression.coords),
            levels=[],
            batches=[],
            groups=self._data(),
            settings={
                "kind": "least squares",
                "model": regression.text,
                "family": regression.family.name,
                "trials": regression.trials_name,
                "parameters": [parameter.name for parameter in regression.parameters],
                "noise": next(iter(noise), None),
                "fixed": regression.fixed,
            },
            threaded=regression.curve.batched,
            notes=check_model(regression),
        )
        # The refits of all the levels together pass over every row once for each draw.
        engine = choose_engine(
            regression.problem,
            request.engine,
            request.draws,
            levels=request.by[1].levels.size if request.by else 0,
        )
        prepared.settings["engine"] = engine
        if request.by is None:
            fits, notes = fit_of(regression)
            level = _level(fits, 0, None, request.units(None, None), None, notes)
            prepared.levels, prepared.batches = (
                [level],
                [self._batch(fits, [level], [0], request, engine)],
            )
        else:
            self._prepare_levels(prepared, request, *request.by)
        if request.serial is not None:
            serial = [
                (level.label, *level.units.serial)
                for level in prepared.levels
                if level.units.serial
            ]
            ranges = {str(label): series.typical * range_ for label, series, range_ in serial}
            prepared.settings["serial_range"] = ranges if request.by else ranges["None"]
        return prepared

    def _data(self) -> dict[str, xr.Dataset]:
        regression, stored = self.regression, self.regression.stored_names
        rows = xr.Coordinates({ROW_DIM: regression.row_labels.copy()})

        def dataset(columns: dict[str, Any]) -> xr.Dataset:
            return xr.Dataset({stored[k]: (ROW_DIM, v.copy()) for k, v in columns.items()}, rows)

        observed = dataset({regression.response: regression.observed})
        return {"observed_data": observed, "constant_data": dataset(regression.constants)}

    def _batch(
        self, fits: Fits, levels: list[Level], numbers: list[int], request: Request, engine: str
    ) -> Batch:
        """Settle what the levels' weights reach, and check that their rows are independent."""
        serial = None
        for d, level in enumerate(levels):
            if request.serial is not None:
                serial = _serial_noise(fits, level, *request.serial)
                level.units = replace(level.units, serial=(serial.series, serial.weight_range))
            elif level.units.of_row is None:
                level.notes = [*level.notes, *check_independence(self.regression, fits, d)]
            if request.drawn:
                level.units = with_trials(level.units, fits.given, d)
        return Batch(
            Refitter.at(fits, engine), numbers, chunk_size(fits.loss, engine), fits, serial
        )

    def _prepare_levels(self, prepared: Prepared, request: Request, name: str, by: Labels) -> None:
        """Fit the levels in batches of equal shape."""
        regression = self.regression
        columns = regression.frame.several(request.by_spec) or [name]
        prepared.settings["by_columns"] = columns
        if grouped := [column for column in columns if column in regression.groups]:
            raise ValueError(
                message(
                    "by={name!r} gives every parameter a value for each level; remove [{group}] "
                    "from the formula, or leave out {by=}.",
                    name=name,
                    group=grouped[0],
                )
            )
        taken = [*regression.stored_names.values(), *(v.name for v in prepared.variables)]
        prepared.by = regression.stored_names.get(name) or storable(name, taken)
        prepared.groups["constant_data"][prepared.by] = (ROW_DIM, by.levels[by.codes])
        rows = positions_by_code(by.codes, by.levels.size)
        starts = starts_by_level(regression.parameters, name, by.levels)
        gaps = (
            {} if regression.gaps is None else regression.gaps.by_level(request.by_spec, by.levels)
        )
        found: dict[int, Level] = {}
        for members in self._alike(prepared, request, by, rows, alone=gaps):
            codes = list(members)
            problem = regression.stacked(np.array([rows[code] for code in codes]))
            if (part := gaps.get(codes[0])) is not None:
                problem = replace(problem, curve=part.curve)
            fits, detours = find_fits(problem, starts[codes])
            for d, code in enumerate(codes):
                label = by.levels[code].item()
                if not fits.optima.converged[d]:
                    prepared.failures[label] = explain_failure(
                        regression, fits.sets([d]), rows[code]
                    )
                    continue
                notes = check_optimum(regression, fits, d, detours.get(d), rows[code])
                notes += [] if part is None else part.check(fits.optima.theta[d])
                found[code] = _level(fits, d, rows[code], members[code], label, notes)
            if good := [code for code in codes if code in found]:
                fits, levels = (
                    fits.sets(np.flatnonzero(fits.optima.converged)),
                    [found[k] for k in good],
                )
                prepared.batches.append(
                    self._batch(fits, levels, good, request, prepared.settings["engine"])
                )
        if not found:
            label, why = next(iter(prepared.failures.items()))
            raise FitError(f"No level of {name!r} could be fitted. Level {label!r}: {why}")
        order = sorted(found)
        prepared.levels = [found[code] for code in order]
        prepared.batches = [
            batch._replace(levels=np.searchsorted(order, batch.levels).tolist())
            for batch in prepared.batches
        ]

    def _alike(
        self,
        prepared: Prepared,
        request: Request,
        by: Labels,
        rows: list[Array],
        alone: Collection[int],
    ) -> list[dict[int, Units]]:
        """The units of the levels that have enough rows, by code, in groups of one pattern."""
        whole, shapes = self.regression.problem, dict[tuple[Any, ...], dict[int, Units]]()
        for code, (label, own) in enumerate(zip(by.levels.tolist(), rows, strict=True)):
            try:
                if own.size <= whole.n_parameters * (1 + whole.family.robust):
                    raise ValueError(
                        f"It has {own.size} rows, and needs more than "
                        f"{'twice ' * whole.family.robust}its {whole.n_parameters} parameters."
                    )
                units = request.units(own, label)
            except ValueError as reason:
                prepared.failures[label] = str(reason)
                continue
            index = None if whole.index is None else whole.index[:, own]
            pattern = [
                a if a is None else a.tobytes() for a in (index, units.of_row, units.stratum)
            ]
            single = (
                whole.family.counts
                and whole.precision is not None
                and whole.precision[0, own].max() < 1.5
            )
            apart = code if code in alone or request.serial else None
            shapes.setdefault((own.size, apart, single, *pattern), {})[code] = units
        return list(shapes.values())


def _serial_noise(fits: Fits, level: Level, time: Array, clusters: Labels | None) -> SerialNoise:
    """Each cluster is a series; without clusters, each group of rows with its own parameters."""
    rows, optima = slice(None) if level.rows is None else level.rows, fits.optima
    series = Series.of(
        time[rows], fits.given.cell_of_row if clusters is None else clusters.codes[rows]
    )
    basis = decompose(optima.jacobian, optima.scale, rank=optima.rank)
    sandwich = Sandwich(basis, optima.residual, optima.variance, optima.dof)
    return SerialNoise.of(series, *noise_inputs(fits, sandwich))


def _level(
    fits: Fits, d: int, rows: Array | None, units: Units, label: Any, notes: list[Finding]
) -> Level:
    optimum, noise, slopes = fits.optima[d], fits.noise[d], fits.noise_slopes[d]
    p, dof = optimum.theta.size, np.inf if fits.given.known_noise else float(optimum.dof)
    # The last coordinate is the residual standard deviation. Each parameter of the noise moves
    # along it as far as gives it its own standard error.
    sd, gradient = np.sqrt(optimum.variance), np.eye(p + noise.size, p + 1)
    errors = np.r_[noise[:1] * np.hypot(slopes[:1], (2 * dof) ** -0.5), np.abs(slopes[1:])]
    if not fits.given.family.quadratic:
        gradient[p:, p] = divide(errors, sd / np.sqrt(2 * dof))
    scale = np.append(optimum.scale, sd / np.sqrt(dof) or 1.0)
    return Level(
        rows,
        units,
        np.append(optimum.theta, noise),
        gradient,
        jacobian=optimum.jacobian,
        # An exact fit's residuals are rounding, which must not pass for noise.
        residual=optimum.residual * ~optimum.exact,
        unit=np.arange(units.count) if units.of_row is None else units.of_row,
        scale=optimum.scale,
        step=np.maximum(1e-3 * scale, 1e-8 * np.abs(np.append(optimum.theta, sd))),
        rank=int(optimum.rank),
        variance=0.0 if optimum.exact else float(optimum.variance),
        dof=dof,
        label=label,
        notes=notes,
    )
