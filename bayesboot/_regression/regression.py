"""A checked regression, and the rows at which its curve is evaluated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesboot._arguments import check_choice
from bayesboot._arrays import Array
from bayesboot._curves.curve import Curve
from bayesboot._curves.dynamics import OdeCurve
from bayesboot._curves.expression import ExpressionCurve
from bayesboot._curves.function import FunctionCurve
from bayesboot._diagnostics.warning import Finding, listing, message, printable
from bayesboot._families.family import Family
from bayesboot._formula.graph import Expression, Graph
from bayesboot._formula.ode import ODE
from bayesboot._io.frame import (
    PARTS,
    Frame,
    Labels,
    column_names,
    column_units,
    position_of,
    require_column,
)
from bayesboot._io.quantities import without_units
from bayesboot._optimize.problem import Problem
from bayesboot._optimize.reweighting import impossible_rows
from bayesboot._regression.gaps import Gaps
from bayesboot._regression.noise import (
    Noise,
    checked_covariance,
    relative_sd,
    response_of,
    role_of,
    whitener,
)
from bayesboot._regression.parameters import Parameter, Parameters, parameters_of, wholly_fixed
from bayesboot._regression.predictors import (
    Matrix,
    Predictor,
    codes_among,
    holds_text,
    matrices_in,
    read_columns,
    shown,
    split_matrices,
)
from bayesboot._regression.signature import FunctionModel
from bayesboot._regression.specification import Specification, check_roles, specify
from bayesboot._results.container import storable

_TRIALS = "trials"  # the name in a result of trials that were given as no column


@dataclass(frozen=True, eq=False)
class Regression:
    """What a `Model` holds."""

    text: str
    response: str
    inputs: tuple[Predictor, ...]
    parameters: tuple[Parameter, ...]
    fixed: dict[str, float]
    curve: Curve  # of the parameters, then the predictors
    family: Family
    frame: Frame
    columns: Array  # (k, n), the predictors
    observed: Array
    y: Array  # the same, but for a binomial the proportion
    sigma: Array | None  # relative standard deviations: from `sigma`, or from `trials`
    sigma_column: str | None  # of either
    covariance: Array | None
    known_noise: bool
    groups: dict[str, Labels]  # of the columns that parameters differ by
    matrices: dict[str, Matrix]  # arguments of a function that hold several predictors
    gaps: Gaps | None  # if rows were dropped that a function may need
    notes: list[Finding]  # about the model as it was written
    labels: list[str]  # of the free scalars
    row_labels: Array
    constants: dict[str, Array]  # the columns in use beside the response, as the user knows them
    summands: Expression | None  # of a formula, in the terms of the curve's expression

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        """The name of each of the `columns`."""
        return tuple(predictor.name for predictor in self.inputs)

    @cached_property
    def dims(self) -> dict[str, str]:
        """The dimension in a result of each parameter with levels.

        It is named after the column, unless another parameter has more of that column's levels.
        """
        dims, owners = {}, dict[str, list[str]]()
        for p in sorted(self.parameters, key=lambda p: -p.start.size):
            if p.group is not None and p.levels is not None:
                dim = self.stored_names[p.group]
                if owners.setdefault(dim, p.levels.tolist()) != p.levels.tolist():
                    dim = storable(f"{p.name}_{dim}", {*self.stored_names.values(), *self.labels})
                dims[p.name] = dim
        return dims

    @cached_property
    def coords(self) -> dict[str, Array]:
        """The levels along each of the `dims`."""
        return {self.dims[p.name]: p.levels for p in self.parameters if p.levels is not None}

    @cached_property
    def start(self) -> Array:
        """The start of each free scalar, NaN where there is none."""
        return np.concatenate([parameter.start for parameter in self.parameters])

    @cached_property
    def noise_names(self) -> tuple[str, ...]:
        """The names in a result of the noise's parameters."""
        taken = {*self.fixed, *(parameter.name for parameter in self.parameters)}
        return tuple(
            storable(f"{self.response}_{name}", taken) if name in taken else name
            for name in self.family.noise_names * (not self.known_noise)
        )

    @property
    def trials_name(self) -> str | None:
        """Among a result's constant data."""
        if not self.family.counts or self.sigma is None:
            return None
        return self.stored_names[self.sigma_column or _TRIALS]

    @property
    def family_range(self) -> str:
        """What is wrong with a mean that the family does not allow, in words."""
        if self.family.support[1] == 1:
            return "outside 0 to 1, or rules out what was observed,"
        return "negative, or 0 where the response is not,"

    @cached_property
    def stored_names(self) -> dict[str, str]:
        """The name in a result of the response and of each column, clear of all the others."""
        taken = {*self.noise_names, *self.fixed, *(parameter.name for parameter in self.parameters)}
        stored: dict[str, str] = {}
        for name in dict.fromkeys(
            [self.response, *self.frame.names, *self.predictors, *self.constants]
        ):
            stored[name] = storable(name, taken)
            taken.add(stored[name])
        return stored

    def index(self, codes: dict[str, Array], n: int) -> Array | None:
        """The free scalar behind each argument of the curve (q, n), from the rows' levels."""
        if not self.groups:
            return None
        first = np.cumsum([0, *(parameter.start.size for parameter in self.parameters)])
        return np.array(
            [
                np.full(n, offset) if p.group is None else offset + p.slot[codes[p.group]]
                for offset, p in zip(first, self.parameters, strict=False)
            ]
        )

    def problem_at(
        self, columns: Array, y: Array, sigma: Array | None, index: Array | None
    ) -> Problem:
        """The same curve on other data: `columns` (k, D, n), `y` and `sigma` (D, n)."""
        argument = np.repeat(
            np.arange(len(self.parameters)), [p.start.size for p in self.parameters]
        )
        lower, upper = np.hstack([(p.lower, p.upper) for p in self.parameters])
        precision = None if sigma is None else sigma**-2.0
        parts = columns, y, precision, lower, upper, argument, index
        return Problem(self.curve, self.family, *parts, known_noise=self.known_noise)

    def stacked(self, rows: Array) -> Problem:
        """A data set for each row of `rows` (D, n), which must have one pattern of groups."""
        index = self.index(
            {name: g.codes[rows[0]] for name, g in self.groups.items()}, rows.shape[1]
        )
        sigma = None if self.sigma is None else self.sigma[rows]
        problem = self.problem_at(self.columns[:, rows], self.y[rows], sigma, index)
        if self.covariance is None:
            return problem
        found = whitener(self.covariance[rows[..., None], rows[:, None]])
        return replace(problem, y=(found @ problem.y[..., None])[..., 0], whitener=found)

    @cached_property
    def problem(self) -> Problem:
        """All the rows, as one data set."""
        return self.stacked(np.arange(self.y.size)[None])

    def describe_rows(self, rows: Array) -> str:
        """Name some rows, with the predictors of the first."""
        values = shown(self.inputs, self.columns[:, rows[0]]).items()
        text = printable(
            ", ".join(f"{k}={v:{'' if isinstance(v, str) else 'g'}}" for k, v in values)
        )
        first = "the first has " * (rows.size > 1)
        return self.frame.rows(rows) + (f" ({first}{text})" if text else "")


def regression_of(model: Any) -> Regression:
    """What a `Model` holds."""
    regression = getattr(model, "_regression", None)
    if not isinstance(regression, Regression):
        raise TypeError(f"Expected a bayesboot.Model, not {type(model).__name__}.")
    return regression


def build_regression(
    spec: Any,
    data: Any,
    start: Any,
    response: str,
    bounds: Any,
    fixed: Any,
    noise: Noise,
    missing: str,
    ode: ODE | None = None,
) -> Regression:
    """Check the arguments of `Model`."""
    check_choice("missing", missing, ("raise", "drop"))
    names = column_names(data)
    start, bounds, fixed = (
        without_units(name, given, column_units(data))
        for name, given in {"start": start, "bounds": bounds, "fixed": fixed}.items()
    )
    specified = specify(spec, names, response, start, ode)
    sigma, family = noise.rows, noise.family
    notes, matrices = check_roles(specified, None if family.counts else sigma), {}
    if specified.function is not None:
        matrices = matrices_in(data, specified.predictors, response)
    used = [
        k
        for name in specified.predictors
        for k in (matrices[name].names if name in matrices else [name])
    ]
    constant = wholly_fixed(fixed)
    levelled = {k: None if k in constant else group for k, group in specified.parameters.items()}
    grouped = [group for group in levelled.values() if group is not None]
    tested = [test.name for test in specified.tests]
    if isinstance(sigma, str):
        require_column(sigma, names, noise.role)
    errors = [sigma] if isinstance(sigma, str) else []
    whole = Frame(
        split_matrices(data, matrices), [*specified.left.inputs, *used, *grouped, *tested, *errors]
    )
    if whole.is_complex(specified.response):
        whole = _in_parts(whole, specified)
    text = [name for name in used if specified.function and holds_text(whole, name)]
    numeric = [name for name in used if name not in text]
    frame = complete_rows(
        whole,
        [*specified.left.inputs, *numeric],
        [*text, *tested, *grouped],
        (sigma, noise.role),
        drop=missing == "drop",
    )
    groups = {name: frame.labels(name) for name in grouped}
    levels = {name: None if g is None else groups[g].levels for name, g in levelled.items()}
    parameters = parameters_of(
        levelled, levels, specified.start, bounds, fixed, specified.defaults, names
    )
    _check_size(sum(parameter.start.size for parameter in parameters.free), frame, family)
    held = [group for name, group in levelled.items() if group and name in parameters.held]
    inputs = _inputs(whole, numeric, [*text, *tested, *held])
    columns = read_columns(inputs, frame)
    curve: Curve
    summands = None
    placed = partial(_by_position, specified=specified, parameters=parameters, inputs=inputs)
    if specified.right is not None and (equations := specified.equations) is not None:
        targets = [list(equations.rates).index(bolus.state) for bolus in equations.boluses]
        curve = OdeCurve(placed(specified.right), targets, len(parameters.free), len(inputs))
        gaps = None
        curve.features(columns)  # refuses rows before the start
    elif specified.right is not None and specified.summands is not None:
        calls = tuple(call._replace(arguments=placed(call.arguments)) for call in specified.calls)
        curve, gaps = ExpressionCurve(placed(specified.right), len(parameters.free), calls), None
        summands = placed(specified.summands)
    else:
        curve, gaps = _function_curve(specified, parameters, inputs, matrices, whole, frame)
    relative, observed = relative_sd(frame, sigma, family), _response(specified, frame)
    constants = shown(inputs, columns) | {k: g.levels[g.codes] for k, g in groups.items()}
    constants |= {name: frame.numbers(name) for name in errors}
    if family.counts and relative is not None and not errors:
        constants[_TRIALS] = np.rint(relative**-2)
    regression = Regression(
        specified.text,
        specified.response,
        inputs,
        parameters.free,
        parameters.fixed,
        curve,
        family,
        frame,
        columns,
        observed,
        response_of(frame, specified.response, observed, family, relative),
        relative,
        sigma if isinstance(sigma, str) else None,
        None if noise.covariance is None else checked_covariance(noise.covariance, frame),
        noise.known,
        groups,
        matrices,
        gaps,
        notes,
        [label for parameter in parameters.free for label in parameter.labels],
        frame.coordinate,
        constants,
        summands,
    )
    _check_start(regression)
    return regression


def _in_parts(frame: Frame, specified: Specification) -> Frame:
    if specified.function is None:
        raise TypeError(
            f"The response {specified.response!r} holds complex numbers, and a formula is real. "
            "Write the model as a function that returns complex numbers."
        )
    return frame.in_parts(specified.response)


def _check_size(size: int, frame: Frame, family: Family) -> None:
    if family.robust and size < len(frame) <= 2 * size:
        raise ValueError(
            f"family={family.name!r} needs more than twice as many rows as parameters, since a "
            f"curve through half of them would show no noise; there are {len(frame)} rows for "
            f"{size}. Add data, hold some parameters, or use least squares."
        )
    if len(frame) <= size:
        raise ValueError(
            message(
                "The model has {parameters} and only {rows}. With no residual degrees of freedom "
                "the weights change nothing: it needs more rows than parameters. Add data, or hold "
                "some with {fixed=}.",
                parameters=f"{size} free parameter{'s' * (size > 1)}",
                rows=f"{len(frame)} row{'s' * (len(frame) != 1)}",
            )
        )


def _inputs(frame: Frame, numeric: list[str], coded: list[str]) -> tuple[Predictor, ...]:
    inputs = [Predictor(name, name) for name in numeric]
    for name in dict.fromkeys(coded):
        levels = frame.without(frame.missing(name)).labels(name).levels
        own = storable(f"{name}_level", frame.names) if name in numeric else name
        inputs.append(Predictor(own, name, levels))
    if frame.parted:
        inputs.append(Predictor(storable("part", frame.names), None, PARTS))
    return tuple(inputs)


def complete_rows(
    frame: Frame,
    numeric: list[str],
    labels: list[str],
    errors: tuple[Any, str],
    *,
    drop: bool | None,
) -> Frame:
    """Refuse infinities, and refuse or `drop` missing values (None: dropping is not on offer)."""
    values = {f"Column {name!r}": frame.numbers(name) for name in numeric}
    if errors[0] is not None:
        values[frame.series(*errors)[0]] = frame.numbers(*errors)
    gaps = {name: np.isnan(column) for name, column in values.items()}
    gaps |= {f"Column {name!r}": frame.missing(name) for name in labels}
    for name, gap in gaps.items():
        if gap.any() and not drop:
            text = "{name} is missing (NaN) at {rows}."
            if drop is not None:
                text += " Pass {missing='drop'} to leave such rows out."
            raise ValueError(message(text, name=name, rows=frame.rows(np.flatnonzero(gap))))
    dropped = np.any(list(gaps.values()), axis=0) if gaps else np.zeros(len(frame), bool)
    for name, column in values.items():
        if (infinite := np.flatnonzero(np.isinf(column) & ~dropped)).size:
            raise ValueError(f"{name} is infinite at {frame.rows(infinite)}. Correct or remove it.")
    return frame.without(dropped) if dropped.any() else frame


def _response(specified: Specification, frame: Frame) -> Array:
    (y,) = specified.left.evaluate({name: frame.numbers(name) for name in specified.left.inputs})
    if (bad := np.flatnonzero(~np.isfinite(y))).size:
        raise ValueError(
            f"The response {specified.response!r} is not finite at {frame.rows(bad)}. Remove those "
            "rows, or fit on another scale."
        )
    return y


def _by_position(
    expression: Expression,
    specified: Specification,
    parameters: Parameters,
    inputs: tuple[Predictor, ...],
) -> Expression:
    """An expression in names, as one in the free parameters, the predictors and any states."""
    graph = Graph()
    names = [p.name for p in parameters.free] + [predictor.name for predictor in inputs]
    names += specified.equations.rates if specified.equations else []
    terms: dict[Any, Any] = {name: graph.input(i) for i, name in enumerate(names)}
    coded = {p.column: (terms[p.name], p.levels) for p in inputs if p.levels is not None}

    def has_level(column: str | None, level: Any) -> Any:
        code, levels = coded[column]
        return code.apply("equal", position_of(level, levels, f"Column {column!r}"))

    terms |= {test: has_level(test.name, test.level) for test in specified.tests}
    for name, values in parameters.held.items():
        for level, value in values.items():
            test = has_level(specified.parameters[name], level)
            terms[name] = test.apply("where", value, terms.get(name, value))
    return graph.finish(graph.include(expression, parameters.fixed | terms))


def _function_curve(
    specified: Specification,
    parameters: Parameters,
    inputs: tuple[Predictor, ...],
    matrices: dict[str, Matrix],
    whole: Frame,
    fitted: Frame,
) -> tuple[Curve, Gaps | None]:
    """The curve on the `fitted` rows of a `whole` frame."""
    assert specified.function is not None
    free = parameters.free
    bounds = np.hstack([(parameter.lower, parameter.upper) for parameter in free]).T
    given = np.array([next(iter(p.start_by.values()), p.start[0]) for p in free])
    point = np.clip(np.where(np.isnan(given), 1.0, given), *bounds.T)
    model = FunctionModel(
        specified.function, [p.name for p in free], parameters.fixed, inputs, matrices
    )
    if (traced := model.trace()) is not None:
        traced = _by_position(traced, specified, parameters, inputs)
    blank = whole.missing([p.column for p in inputs if p.column is not None])
    columns = np.full((len(inputs), len(whole)), np.nan)
    columns[:, ~blank] = read_columns(inputs, whole.without(blank))
    observed, complete = np.isin(whole.kept, fitted.kept), np.isfinite(columns).all(0)
    try:
        curve = model.curve(traced, point, bounds, columns[:, observed])
    except Exception as error:  # the user's own, which comes through unless the rows explain it
        if (complete != observed).any():  # it may hold an array with a value for each row
            curve = model.curve(traced, point, bounds, columns[:, complete])
        else:
            for predictor in inputs:
                if predictor.column is not None and isinstance(error, TypeError | ValueError):
                    whole.numbers(predictor.column)  # it may need numbers where it got text
            raise
    if observed.all() or not isinstance(curve, FunctionCurve):
        return curve, None
    gaps = Gaps(curve, point, whole, columns, observed)
    return gaps.curve, gaps


def _check_start(regression: Regression) -> None:
    if np.isnan(regression.start).any() or regression.curve.refusal:
        return
    problem = replace(regression.problem, whitener=None)
    mean = problem.mean(regression.start[None])
    undefined = "The model is not finite"
    if isinstance(regression.curve, OdeCurve):
        undefined += " (its ODE blows up, leaves the rates' domain, or is too stiff to follow)"
    faults = {
        undefined: ~np.isfinite(mean),
        f"The mean is {regression.family_range} which the family does not allow,": impossible_rows(
            problem, mean, rounded=True
        ),
    }
    for fault, bad in faults.items():
        if bad.any():
            start = listing(map("{}={:g}".format, regression.labels, regression.start))
            raise ValueError(
                f"{fault} at {regression.describe_rows(np.flatnonzero(bad))} for the start "
                f"{start}. Change the start, leave it out to have one found, or remove those rows."
            )


@dataclass(frozen=True)
class Design:
    """Predictors without a response."""

    frame: Frame
    columns: Array  # (k, n)
    sigma: Array | None
    index: Array | None

    @classmethod
    def fitted(cls, regression: Regression) -> Design:
        """The rows of the fit."""
        return cls(regression.frame, regression.columns, regression.sigma, regression.problem.index)

    @classmethod
    def new(cls, regression: Regression, data: Any, *, noisy: bool) -> Design:
        """Other rows; if `noisy`, with the relative size of their noise."""
        data = split_matrices(data, regression.matrices)
        names, sigma = column_names(data), noise_column(regression) if noisy else None
        read = [(p.column, p.levels is None) for p in regression.inputs if p.column is not None]
        numeric = [name for name, number in read if number]
        labels = [*(name for name, number in read if not number), *regression.groups]
        used = [*numeric, *labels, *([sigma] if sigma else [])]
        for name in used:
            require_column(name, names, "The model's column")
        frame = Frame(data, used or names[:1], regression.frame.units)
        if not len(frame):
            raise ValueError("The new data has no rows.")
        complete_rows(frame, numeric, labels, (sigma, role_of(regression.family)), drop=None)
        if regression.frame.parted:
            frame = frame.in_parts(regression.response)
        columns = read_columns(regression.inputs, frame)
        codes = {k: codes_among(frame, k, g.levels) for k, g in regression.groups.items()}
        relative = relative_sd(frame, sigma, regression.family)
        if noisy and sigma is None and regression.sigma is not None:
            relative = np.full(len(frame), regression.sigma[0])
        return cls(frame, columns, relative, regression.index(codes, len(frame)))

    @property
    def precision(self) -> Array:
        """One over each row's relative variance."""
        return np.ones(len(self.frame)) if self.sigma is None else self.sigma**-2.0

    def without(self, dropped: Array) -> Design:
        """The design less the rows that are marked."""
        sigma, index = (a if a is None else a[..., ~dropped] for a in (self.sigma, self.index))
        return Design(self.frame.without(dropped), self.columns[:, ~dropped], sigma, index)

    def problem(self, regression: Regression) -> Problem:
        """The curve on these rows, with zeros for a response."""
        sigma = None if self.sigma is None else self.sigma[None]
        y = np.zeros((1, len(self.frame)))
        return regression.problem_at(self.columns[:, None], y, sigma, self.index)


def noise_column(regression: Regression) -> str | None:
    """The column in which new rows state their relative noise, if they have to."""
    if (
        regression.sigma is not None
        and regression.sigma_column is None
        and np.ptp(regression.sigma)
    ):
        role = role_of(regression.family)
        raise ValueError(
            f"The model's {role} is an array, so the noise of new rows is unknown. Put it in a "
            f"column, pass that column's name as {role}=, and give the new rows that column too."
        )
    return regression.sigma_column
