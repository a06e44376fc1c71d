"""What `sample` needs to know of any model, and how a regression provides it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from bayesboot._arrays import Array, positions_by_code
from bayesboot._bootstrap.streams import InflatedWeights, Units, calibration_words, row_weights
from bayesboot._diagnostics.warning import Finding, FitError, message
from bayesboot._intervals.calibration import ResponseNoise
from bayesboot._intervals.sandwich import Sandwich
from bayesboot._io.frame import Labels
from bayesboot._optimize.optimum import Optima
from bayesboot._optimize.problem import Problem, choose_engine
from bayesboot._optimize.refit import Refitter, chunk_size
from bayesboot._optimize.search import find_optima
from bayesboot._parallel import released
from bayesboot._regression.fit import check_model, check_optimum, explain_failure, optimum_of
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
    problem: Problem | None = None  # if `refit` is a `Refitter` that can add noise to its response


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
    """The calibrated draws of least-squares fits: refits to the response plus noise."""

    refitter: Refitter
    noise: ResponseNoise
    sigma: Array  # (D,), the estimates
    seed: int
    engine: str

    @classmethod
    def of(cls, refitter: Any, problem: Problem, sandwich: Sandwich, seed: int) -> "NoisyRefits":
        """For the data sets of a problem."""
        mean = problem.y - sandwich.residual / problem.root_precision
        noise = ResponseNoise.of(sandwich, mean, problem.columns)
        return cls(refitter, noise, np.sqrt(sandwich.variance[:, 0]), seed, refitter.loss.engine)

    def __call__(self, units: list[Units], sets: Array, first: int, count: int) -> dict[str, Array]:
        """Consecutive draws of some data sets: ``values`` and ``status``, as from a `Batch`."""
        with released(count * len(units) * self.noise.width):
            words = calibration_words(self.seed, units, first, count, self.noise.width)
            noise, factor = self.noise.draw(words, sets, self.engine)
        found = self.refitter.with_noise(noise, sets)
        sigma = self.sigma[sets, None] * factor
        return {"values": np.concatenate([found["values"], sigma[None]]), "status": found["status"]}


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
    if needs_no_calibration(tables, levels, sandwich):
        return None
    if sandwich is None:
        return InflatedRefits(replace(batch.refit, tolerant=True), InflatedWeights(seed, scheme))
    if prepared.calibrator is not None:
        return prepared.calibrator(sandwich, seed)
    assert batch.problem is not None
    return NoisyRefits.of(batch.refit, batch.problem, sandwich, seed)


def needs_no_calibration(tables: Linearization, levels: Array, sandwich: Sandwich | None) -> bool:
    """Whether calibration would change the width of no interval by more than about 1%."""
    return bool(
        (tables.unit_dof[levels] >= _MANY_UNITS).all()
        and (np.abs(tables.tau[levels] - 1) <= _TAU_TOLERANCE).all()
        and (
            sandwich is None or (sandwich.leverage.max() <= _LOW_LEVERAGE and not sandwich.pressed)
        )
    )


class LeastSquaresTarget:
    """The `Target` of a `Model`."""

    def __init__(self, regression: Regression) -> None:
        self.regression = regression
        self.n_rows, self.n_scalars = regression.y.size, len(regression.labels) + 1
        self.labels, self.rows = regression.frame.labels, regression.frame.rows

    def prepare(self, request: Request) -> Prepared:
        """Fit."""
        regression = self.regression
        variables = [
            Variable(p.name, (), (), p.lower[0], p.upper[0])
            if p.group is None
            else Variable(p.name, (regression.dims[p.name],), p.start.shape, p.lower, p.upper)
            for p in regression.parameters
        ]
        prepared = Prepared(
            variables=[*variables, Variable(regression.noise_name, lower=0.0)],
            coords=dict(regression.coords),
            levels=[],
            batches=[],
            groups=self._data(),
            settings={
                "kind": "least squares",
                "model": regression.text,
                "parameters": [parameter.name for parameter in regression.parameters],
                "noise": regression.noise_name,
                "fixed": regression.fixed,
            },
            threaded=regression.curve.batched,
            notes=check_model(regression),
        )
        if request.by is None:
            engine = choose_engine(regression.problem, request.engine, request.draws)
            optima, notes = optimum_of(regression)
            prepared.levels.append(_level(optima[0], None, request.units(None, None), None, notes))
            refitter = Refitter.at(regression.problem, optima, engine)
            prepared.batches.append(
                Batch(refitter, [0], chunk_size(regression.problem), regression.problem)
            )
        else:
            engine = self._prepare_levels(prepared, request, *request.by)
        prepared.settings["engine"] = engine
        return prepared

    def _data(self) -> dict[str, xr.Dataset]:
        regression, stored = self.regression, self.regression.stored_names
        constant = dict(regression.constants)
        rows = xr.Coordinates({ROW_DIM: regression.row_labels.copy()})

        def dataset(columns: dict[str, Any]) -> xr.Dataset:
            return xr.Dataset({stored[k]: (ROW_DIM, v.copy()) for k, v in columns.items()}, rows)

        observed = {regression.response: regression.y}
        return {"observed_data": dataset(observed), "constant_data": dataset(constant)}

    def _prepare_levels(self, prepared: Prepared, request: Request, name: str, by: Labels) -> str:
        """Fit the levels in batches of equal shape, and return the engine."""
        regression, whole = self.regression, self.regression.problem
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
        shapes: dict[tuple[Any, ...], dict[int, Units]] = {}
        for code, label in enumerate(by.levels.tolist()):
            try:
                if rows[code].size <= whole.n_parameters:
                    raise ValueError(
                        f"It has {rows[code].size} rows, and needs more than its "
                        f"{whole.n_parameters} parameters."
                    )
                units = request.units(rows[code], label)
            except ValueError as reason:
                prepared.failures[label] = str(reason)
            else:
                index = None if whole.index is None else whole.index[:, rows[code]]
                pattern = (
                    a if a is None else a.tobytes() for a in (index, units.of_row, units.stratum)
                )
                own = code if code in gaps else None  # such a level has a curve of its own
                shapes.setdefault((rows[code].size, own, *pattern), {})[code] = units

        # The refits of all the levels together pass over every row once for each draw.
        engine = choose_engine(whole, request.engine, request.draws, pooling=False)
        found: dict[int, Level] = {}
        batches = []
        for members in shapes.values():
            codes = np.array(list(members))
            problem = _stacked(whole, np.array([rows[code] for code in codes]))
            if (part := gaps.get(codes[0])) is not None:
                problem = replace(problem, curve=part.curve)
            optima, detours = find_optima(problem, starts[codes])
            for d, code in enumerate(codes.tolist()):
                label, optimum = by.levels[code].item(), optima[d]
                if not optimum.converged:
                    prepared.failures[label] = explain_failure(
                        regression, problem.sets([d]), optimum
                    )
                    continue
                one, detour = problem.sets([d]), detours.get(d)
                notes = check_optimum(regression, one, optimum, detour, rows[code])
                notes += [] if part is None else part.check(optimum.theta)
                found[code] = _level(optimum, rows[code], members[code], label, notes)
            if (good := np.flatnonzero(optima.converged)).size:
                problem = problem.sets(good)
                refitter = Refitter.at(problem, optima[good], engine)
                batches.append(Batch(refitter, codes[good].tolist(), chunk_size(problem), problem))
        if not found:
            label, why = next(iter(prepared.failures.items()))
            raise FitError(f"No level of {name!r} could be fitted. Level {label!r}: {why}")
        order = sorted(found)
        prepared.levels = [found[code] for code in order]
        prepared.batches = [
            batch._replace(levels=np.searchsorted(order, batch.levels).tolist())
            for batch in batches
        ]
        return engine


def _stacked(whole: Problem, rows: Array) -> Problem:
    """A data set for each row of `rows`."""
    return replace(
        whole,
        columns=whole.columns[:, 0][:, rows],
        y=whole.y[0, rows],
        precision=None if whole.precision is None else whole.precision[0, rows],
        index=None if whole.index is None else whole.index[:, rows[0]],
    )


def _level(
    optimum: Optima, rows: Array | None, units: Units, label: Any, notes: list[Finding]
) -> Level:
    # An exact fit's residuals are rounding, which must not pass for noise.
    variance = 0.0 if optimum.exact else float(optimum.variance)
    estimate = np.append(optimum.theta, np.sqrt(optimum.variance))
    scale = np.append(optimum.scale, estimate[-1] / np.sqrt(optimum.dof) or 1.0)
    return Level(
        rows,
        units,
        estimate,
        gradient=np.eye(estimate.size),
        jacobian=optimum.jacobian,
        residual=optimum.residual * ~optimum.exact,
        unit=np.arange(units.count) if units.of_row is None else units.of_row,
        scale=optimum.scale,
        step=np.maximum(1e-3 * scale, 1e-8 * np.abs(estimate)),
        rank=int(optimum.rank),
        variance=variance,
        dof=float(optimum.dof),
        label=label,
        notes=notes,
    )
