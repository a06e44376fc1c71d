"""What a formula or a function says: the response, the predictors and the parameters."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesboot._data.frame import require_column
from bayesboot._errors import quoted, suggestion
from bayesboot._expression.graph import Expression, Graph
from bayesboot._expression.parser import Parsed, Symbol, parse_formula
from bayesboot._expression.tracing import trace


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
        return _from_function(spec, columns, response)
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
    for name, subscript in (*left.symbols, *right.symbols):
        if subscript is not None and name in columns:
            raise ValueError(f"{name!r} is a column, so it cannot take square brackets.")
    observed, mean = _by_name(left, columns), _by_name(right, columns)
    if not observed.inputs:
        raise ValueError(f"The left side of the formula, {left.text!r}, names no column.")
    for name in observed.inputs:
        require_column(name, columns, "The response")
    parameters: dict[str, str | None] = {}
    for name, group in right.symbols:
        if name in columns or name not in mean.inputs:
            continue
        if group is not None:
            require_column(group, columns, f"In {name}[...], the group")
        if parameters.setdefault(name, group) != group:
            raise ValueError(f"Parameter {name!r} must have the same square brackets throughout.")
    predictors = tuple(name for name, _ in right.symbols if name in columns)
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
