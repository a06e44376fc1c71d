"""What the user says of a model: its response, predictors and parameters, with their starts."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesboot._arguments import check_number
from bayesboot._arrays import Array
from bayesboot._diagnostics.warning import message, quoted, suggestion
from bayesboot._formula.graph import Expression, Graph
from bayesboot._formula.parser import Parsed, Symbol, parse_formula
from bayesboot._formula.tracing import trace, undecorated
from bayesboot._io.frame import Labels, require_column
from bayesboot._results.container import check_variable_name


@dataclass(frozen=True)
class Specification:
    """A model before it meets numbers. The inputs of both expressions are names."""

    text: str
    response: str
    left: Expression
    right: Expression | None  # None for a function that cannot be traced
    predictors: tuple[str, ...]
    parameters: dict[str, str | None]  # each with the column whose levels it has, if any
    function: Callable[..., Any] | None = None
    defaults: dict[str, float] = field(default_factory=dict)


def specify(spec: Any, columns: Collection[str], response: str) -> Specification:
    """Read a formula or a function against the names of the columns."""
    if isinstance(spec, str):
        return _from_formula(spec, columns)
    if callable(spec):
        return _from_function(undecorated(spec), columns, response)
    raise TypeError(
        "The model must be a formula such as 'y ~ a*exp(-k*x)', or a function such as "
        f"f(x, a, k), not {type(spec).__name__}."
    )


def _by_name(parsed: Parsed, columns: Collection[str]) -> Expression:
    graph = Graph()
    inputs = {
        s: np.pi if s == Symbol("pi") and "pi" not in columns else graph.input(s.name)
        for s in parsed.symbols
    }
    return graph.finish(graph.include(parsed.expression, inputs))


def _from_formula(text: str, columns: Collection[str]) -> Specification:
    left, right = parse_formula(text)
    for name, subscript, _ in (*left.symbols, *right.symbols):
        if subscript is not None and name in columns:
            raise ValueError(f"{name!r} is a column, so it cannot take square brackets.")
    observed, mean = _by_name(left, columns), _by_name(right, columns)
    if not observed.inputs:
        raise ValueError(f"The left side of the formula, {left.text!r}, names no column.")
    for name in observed.inputs:
        require_column(name, columns, "The response")
    parameters: dict[str, str | None] = {}
    for name, group, _ in right.symbols:
        if name in columns or name not in mean.inputs:
            continue
        if group is not None:
            require_column(group, columns, f"In {name}[...], the group")
        if parameters.setdefault(name, group) != group:
            raise ValueError(f"Parameter {name!r} must have the same square brackets throughout.")
    predictors = tuple(name for name, *_ in right.symbols if name in columns)
    if not predictors and len(parameters) > 1 and not any(parameters.values()):
        _refuse_constant(parameters, set(columns) - set(observed.inputs))
    response = observed.inputs[0] if len(observed.nodes) == 1 else left.text.replace("`", "")
    return Specification(text.strip(), response, observed, mean, predictors, parameters)


def _refuse_constant(parameters: Collection[str], spare: Collection[str]) -> None:
    hint = next(filter(None, (suggestion(name, spare) for name in parameters)), "")
    raise ValueError(
        f"The right side of the formula uses no column: {quoted(parameters)} would all be "
        f"parameters. The other columns are {quoted(sorted(spare), 20)}.{hint}"
    )


def _from_function(
    function: Callable[..., Any], columns: Collection[str], response: str
) -> Specification:
    require_column(response, columns, "The response (response=)")
    signature = inspect.signature(function).parameters
    names, defaults = [], {}
    for name, argument in signature.items():
        if argument.kind is argument.VAR_POSITIONAL:
            raise TypeError(f"Name each parameter of the function, f(x, a, b), not *{name}.")
        default = argument.default
        number = isinstance(default, int | float | np.number) and not isinstance(default, bool)
        optional = default is not argument.empty and name not in columns
        # Settings keep their defaults: keyword-only arguments, and those that are no numbers.
        setting = optional and (argument.kind is argument.KEYWORD_ONLY or not number)
        if argument.kind is not argument.VAR_KEYWORD and not setting:
            names.append(name)
            if optional:
                defaults[name] = float(default)
    predictors = tuple(name for name in names if name in columns)
    if not predictors:
        raise ValueError(
            f"No argument of the function ({quoted(names)}) is named like a column of the data "
            f"({quoted(columns, 20)}). Predictors are matched by name."
        )
    positional = [n for n in names if signature[n].kind is inspect.Parameter.POSITIONAL_ONLY]

    def call(**arguments: Any) -> Any:
        leading = [arguments.pop(name) for name in positional]
        return function(*leading, **arguments)

    graph = Graph()
    return Specification(
        f"{response} ~ {getattr(function, '__name__', 'function')}({', '.join(names)})",
        response,
        graph.finish([graph.input(response)]),
        trace(call, names),
        predictors,
        {name: None for name in names if name not in columns},
        call,
        defaults,
    )


@dataclass(frozen=True)
class Parameter:
    """One argument of the curve: a single number, or one for each level of a column."""

    name: str
    group: str | None
    levels: Array | None
    start: Array  # NaN where none was given
    lower: float
    upper: float

    @property
    def labels(self) -> list[str]:
        """The row labels of its scalars, as ArviZ writes them."""
        return _labels(self.name, self.levels)


def _labels(name: str, levels: Array | None) -> list[str]:
    return [name] if levels is None else [f"{name}[{level}]" for level in levels]


def by_parameter(
    argument: str, given: Any, known: Collection[str], columns: Collection[str]
) -> dict[str, Any]:
    """An argument that maps parameter names to something, as a dict."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            f"{argument} must be a dict by parameter name ({quoted(known)}), "
            f"not {type(given).__name__}."
        )
    for name in given.keys():  # noqa: SIM118 - a Series iterates over its values
        if name in known:
            continue
        if name in columns:
            raise ValueError(
                f"{argument} names {name!r}, which is a column of the data and so no parameter. "
                "Rename the parameter, or drop the column."
            )
        raise ValueError(
            f"{argument} names the unknown parameter {name!r}; the model has {quoted(known, 20)}."
            + suggestion(name, known)
        )
    return dict(given.items())


def finite(name: str, value: Any) -> float:
    """One finite number."""
    number = check_number(name, value)
    if not np.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}.")
    return number


def free_parameters(
    groups: Mapping[str, str | None],
    labels: Mapping[str, Labels],
    start: Any,
    bounds: Any,
    fixed: Mapping[str, float],
    defaults: Mapping[str, float],
    columns: Collection[str],
) -> tuple[Parameter, ...]:
    """Check starts and bounds against the parameters, which `groups` maps to their columns."""
    levels = {name: None if g is None else labels[g].levels for name, g in groups.items()}
    scalars = [label for name in groups for label in _labels(name, levels[name])]
    start = by_parameter("start", start, list(dict.fromkeys([*groups, *scalars])), columns)
    bounds = by_parameter("bounds", bounds, groups, columns)
    parameters = []
    for name, group in groups.items():
        lower, upper = _bounds(name, bounds.get(name, (None, None)))
        if name in fixed:
            _check_inside(f"The fixed value of {name!r}", np.array([fixed[name]]), lower, upper)
            continue
        check_variable_name(name, "A parameter")
        values = _start(name, levels[name], start)
        _check_inside(f"The start of {name!r}", values, lower, upper)
        if lower <= defaults.get(name, np.nan) <= upper:
            values[np.isnan(values)] = defaults[name]
        parameters.append(Parameter(name, group, levels[name], values, lower, upper))
    if not parameters:
        raise ValueError(
            "The model has no free parameter: every name in it is a column of the data or is fixed."
        )
    return tuple(parameters)


def _check_inside(what: str, values: Array, lower: float, upper: float) -> None:
    if (outside := values[(values < lower) | (values > upper)]).size:
        raise ValueError(f"{what}, {outside[0]:g}, is outside its bounds ({lower:g}, {upper:g}).")


def _bounds(name: str, pair: Any) -> tuple[float, float]:
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ValueError(f"The bounds of {name!r} must be (low, high), with None for open.")
    lower, upper = (
        open_ if end is None else check_number(f"A bound of {name!r}", end)
        for end, open_ in zip(pair, (-np.inf, np.inf), strict=True)
    )
    if not lower < upper:
        raise ValueError(
            message(
                "The bounds of {name!r} need low < high, not ({lower:g}, {upper:g}). "
                "To hold a parameter at one value, use {fixed=}.",
                name=name,
                lower=lower,
                upper=upper,
            )
        )
    return lower, upper


def _start(name: str, levels: Array | None, start: Mapping[str, Any]) -> Array:
    labels, given = _labels(name, levels), start.get(name)
    values = dict.fromkeys(labels, given)
    if levels is not None and isinstance(given, Mapping | pd.Series):
        by_label = {f"{name}[{level}]": value for level, value in given.items()}
        values = {**dict.fromkeys(labels), **by_parameter("start", by_label, labels, ())}
    elif levels is not None and isinstance(given, list | tuple | np.ndarray):
        if len(given) != len(labels):
            raise ValueError(f"The start of {name!r} needs one value for each of {quoted(levels)}.")
        values = dict(zip(labels, given, strict=True))
    values.update({label: start[label] for label in labels if label in start})
    return np.array(
        [np.nan if v is None else finite(f"The start of {k!r}", v) for k, v in values.items()]
    )
