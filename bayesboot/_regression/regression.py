"""A checked regression, and the rows at which its curve is evaluated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesboot._arguments import check_choice
from bayesboot._arrays import Array
from bayesboot._curves.curve import Curve
from bayesboot._curves.expression import ExpressionCurve
from bayesboot._curves.function import Caller, curve_of_function
from bayesboot._diagnostics.warning import listing, message, printable, quoted
from bayesboot._families.family import Family
from bayesboot._families.normal import Normal
from bayesboot._formula.graph import Graph
from bayesboot._io.frame import Frame, Labels, column_names, column_units, require_column
from bayesboot._io.quantities import without_units
from bayesboot._optimize.problem import Problem
from bayesboot._regression.specification import (
    Parameter,
    Specification,
    by_parameter,
    finite,
    free_parameters,
    specify,
)
from bayesboot._results.container import storable


@dataclass(frozen=True, eq=False)
class Regression:
    """What a `Model` holds."""

    text: str
    response: str
    predictors: tuple[str, ...]
    parameters: tuple[Parameter, ...]
    fixed: dict[str, float]
    curve: Curve  # of the parameters, then the predictors
    family: Family
    frame: Frame
    columns: Array  # (k, n), the predictors
    y: Array
    sigma: Array | None  # relative standard deviations
    sigma_column: str | None
    groups: dict[str, Labels]  # of the columns that parameters differ by

    @cached_property
    def labels(self) -> list[str]:
        """A label for each free scalar."""
        return [label for parameter in self.parameters for label in parameter.labels]

    @cached_property
    def start(self) -> Array:
        """The start of each free scalar, NaN where there is none."""
        return np.concatenate([parameter.start for parameter in self.parameters])

    @cached_property
    def noise_name(self) -> str:
        """The name of the noise's standard deviation in a result."""
        taken = {*self.fixed, *(parameter.name for parameter in self.parameters)}
        return storable(f"{self.response}_sigma", taken) if "sigma" in taken else "sigma"

    @cached_property
    def stored_names(self) -> dict[str, str]:
        """The name in a result of the response and of each column, clear of all the others."""
        taken = {self.noise_name, *self.fixed, *(parameter.name for parameter in self.parameters)}
        stored: dict[str, str] = {}
        for name in dict.fromkeys([self.response, *self.frame.names]):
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
                np.full(n, offset) if parameter.group is None else offset + codes[parameter.group]
                for offset, parameter in zip(first, self.parameters, strict=False)
            ]
        )

    def problem_at(
        self, columns: Array, y: Array, sigma: Array | None, index: Array | None
    ) -> Problem:
        """The same curve on other data: `columns` (k, D, n), `y` and `sigma` (D, n)."""
        argument = np.repeat(
            np.arange(len(self.parameters)), [p.start.size for p in self.parameters]
        )
        lower, upper = np.array([(p.lower, p.upper) for p in self.parameters])[argument].T
        precision = None if sigma is None else sigma**-2.0
        return Problem(
            self.curve, self.family, columns, y, precision, lower, upper, argument, index
        )

    @cached_property
    def problem(self) -> Problem:
        """All the rows, as one data set."""
        index = self.index({name: g.codes for name, g in self.groups.items()}, self.y.size)
        sigma = None if self.sigma is None else self.sigma[None]
        return self.problem_at(self.columns[:, None], self.y[None], sigma, index)

    def describe_rows(self, rows: Array) -> str:
        """Name some rows, with the predictors of the first."""
        values = zip(self.predictors, self.columns[:, rows[0]], strict=True)
        text = ", ".join(f"{printable(name)}={value:g}" for name, value in values)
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
    sigma: Any,
    missing: str,
) -> Regression:
    """Check the arguments of `Model`."""
    check_choice("missing", missing, ("raise", "drop"))
    names = column_names(data)
    start, bounds, fixed = (
        without_units(name, given, column_units(data))
        for name, given in {"start": start, "bounds": bounds, "fixed": fixed}.items()
    )
    specified = specify(spec, names, response)
    fixed = by_parameter("fixed", fixed, specified.parameters, names)
    fixed = {name: finite(f"The fixed value of {name!r}", v) for name, v in fixed.items()}
    grouped = [g for name, g in specified.parameters.items() if g is not None and name not in fixed]
    if isinstance(sigma, str):
        require_column(sigma, names, "sigma")
    numeric = [*specified.left.inputs, *specified.predictors]
    frame = Frame(data, [*numeric, *grouped, *([sigma] if isinstance(sigma, str) else [])])
    frame = complete_rows(frame, numeric, grouped, sigma, drop=missing == "drop")
    groups = {name: frame.labels(name) for name in grouped}
    levelled = {name: None if name in fixed else g for name, g in specified.parameters.items()}
    parameters = free_parameters(levelled, groups, start, bounds, fixed, specified.defaults, names)
    size = sum(parameter.start.size for parameter in parameters)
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
    columns = np.reshape([frame.numbers(name) for name in specified.predictors], (-1, len(frame)))
    regression = Regression(
        specified.text,
        specified.response,
        specified.predictors,
        parameters,
        fixed,
        _curve(specified, parameters, fixed, columns),
        Normal(),
        frame,
        columns,
        _response(specified, frame),
        relative_sd(frame, sigma),
        sigma if isinstance(sigma, str) else None,
        groups,
    )
    _check_start(regression)
    return regression


def complete_rows(
    frame: Frame, numeric: list[str], labels: list[str], sigma: Any, *, drop: bool | None
) -> Frame:
    """Refuse infinities, and refuse or `drop` missing values (None: dropping is not on offer)."""
    values = {f"Column {name!r}": frame.numbers(name) for name in numeric}
    if sigma is not None:
        values[frame.series(sigma, "sigma")[0]] = frame.numbers(sigma, "sigma")
    gaps = {name: np.isnan(column) for name, column in values.items()}
    gaps |= {f"Column {name!r}": frame.series(name)[1].isna().to_numpy() for name in labels}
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


def relative_sd(frame: Frame, sigma: Any) -> Array | None:
    """The checked values of the `sigma` argument."""
    if sigma is None:
        return None
    values = frame.numbers(sigma, "sigma")
    if (bad := np.flatnonzero(values <= 0)).size:
        name = frame.series(sigma, "sigma")[0]
        raise ValueError(
            f"{name} must be positive, but is {values[bad[0]]:g} at {frame.rows(bad)}."
        )
    return values


def _response(specified: Specification, frame: Frame) -> Array:
    (y,) = specified.left.evaluate({name: frame.numbers(name) for name in specified.left.inputs})
    if (bad := np.flatnonzero(~np.isfinite(y))).size:
        raise ValueError(
            f"The response {specified.response!r} is not finite at {frame.rows(bad)}. Remove those "
            "rows, or fit on another scale."
        )
    return y


def _curve(
    specified: Specification,
    parameters: tuple[Parameter, ...],
    fixed: dict[str, float],
    columns: Array,
) -> Curve:
    names = [parameter.name for parameter in parameters]
    expression = None
    if specified.right is not None:
        graph = Graph()
        inputs = {name: graph.input(i) for i, name in enumerate([*names, *specified.predictors])}
        expression = graph.finish(graph.include(specified.right, {**inputs, **fixed}))
    if specified.function is None:
        assert expression is not None
        return ExpressionCurve(expression, len(names))
    bounds = np.array([(parameter.lower, parameter.upper) for parameter in parameters])
    given = np.array([parameter.start[0] for parameter in parameters])
    point = np.clip(np.where(np.isnan(given), 1.0, given), *bounds.T)
    caller = Caller(specified.function, names, specified.predictors, fixed)
    return curve_of_function(caller, expression, point, bounds, columns)


def _check_start(regression: Regression) -> None:
    if np.isnan(regression.start).any() or regression.curve.refusal:
        return
    bad = np.flatnonzero(~np.isfinite(regression.problem.mean(regression.start[None])[0]))
    if bad.size:
        start = listing(
            f"{k}={v:g}" for k, v in zip(regression.labels, regression.start, strict=True)
        )
        raise ValueError(
            f"The model is not finite at {regression.describe_rows(bad)} for the start {start}. "
            "Change the start, leave it out to have one found, or remove those rows."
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
        names, sigma = column_names(data), noise_column(regression) if noisy else None
        used = [*regression.predictors, *regression.groups, *([sigma] if sigma else [])]
        for name in used:
            require_column(name, names, "The model's column")
        frame = Frame(data, used or names[:1], regression.frame.units)
        if not len(frame):
            raise ValueError("The new data has no rows.")
        complete_rows(frame, list(regression.predictors), list(regression.groups), sigma, drop=None)
        columns = np.reshape([frame.numbers(k) for k in regression.predictors], (-1, len(frame)))
        codes = {k: codes_among(frame, k, g.levels) for k, g in regression.groups.items()}
        return cls(frame, columns, relative_sd(frame, sigma), regression.index(codes, len(frame)))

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
    if regression.sigma is not None and regression.sigma_column is None:
        raise ValueError(
            "The model's sigma is an array, so the noise of new rows is unknown. Put it in a "
            "column, pass that column's name as sigma=, and give the new rows that column too."
        )
    return regression.sigma_column


def codes_among(frame: Frame, name: str, levels: Array) -> Array:
    """The position of each row's label among the fitted `levels`."""
    found = frame.labels(name)
    numeric = levels.dtype.kind in "iuf" and found.levels.dtype.kind in "iuf"
    known, asked = (a if numeric else a.astype(str) for a in (levels, found.levels))
    positions = pd.Index(known).get_indexer(asked)
    if (positions < 0).any():
        raise ValueError(
            f"Column {name!r} has levels that were not fitted: {quoted(asked[positions < 0])}. "
            f"The fitted ones are {quoted(levels)}."
        )
    return positions[found.codes]
