"""What the user says of a model: the names of its response, its columns and its parameters."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesboot._diagnostics import of_model
from bayesboot._diagnostics.warning import Finding, quoted, suggestion
from bayesboot._formula.graph import Expression, Graph
from bayesboot._formula.ode import ODE, Equations
from bayesboot._formula.parser import Call, Parsed, Symbol, parse_formula
from bayesboot._formula.tracing import undecorated
from bayesboot._io.frame import require_column
from bayesboot._regression.signature import read_signature


@dataclass(frozen=True)
class Specification:
    """A model before it meets numbers. The inputs of its expressions are names, or `tests`."""

    text: str
    response: str
    left: Expression
    right: Expression | None  # None for a function
    predictors: tuple[str, ...]  # columns that a formula uses as numbers, or a function at all
    parameters: dict[str, str | None]  # each with the column whose levels it has, if any
    start: Any
    tests: tuple[Symbol, ...] = ()  # comparisons of a column with a label
    function: Callable[..., Any] | None = None
    defaults: dict[str, float] = field(default_factory=dict)
    calls: tuple[Call, ...] = ()  # of named curves
    summands: Expression | None = None
    equations: Equations | None = None  # of an ODE, whose formulas are further results of `right`


def specify(
    spec: Any, columns: Collection[str], response: str, start: Any, ode: ODE | None = None
) -> Specification:
    """Read a formula or a function against the names of the columns."""
    if isinstance(spec, str):
        return _from_formula(spec, columns, start, ode)
    if ode is not None:
        raise TypeError("With ode=, the model must be a formula of the states, such as 'y ~ C'.")
    if callable(spec):
        return _from_function(undecorated(spec), columns, response, start)
    raise TypeError(
        "The model must be a formula such as 'y ~ a*exp(-k*x)', or a function such as "
        f"f(x, a, k), not {type(spec).__name__}."
    )


def _by_name(expression: Expression, columns: Collection[str]) -> Expression:
    graph = Graph()
    inputs: dict[Any, Any] = {
        s: graph.input(s.name if s.level is None else s) for s in expression.inputs
    }
    if "pi" not in columns:
        inputs[Symbol("pi")] = np.pi
    return graph.finish(graph.include(expression, inputs))


def _joined(mean: Parsed, equations: Equations, columns: Collection[str]) -> Parsed:
    """The mean and the formulas of its ODE as one, with the time for its first symbol."""
    require_column(equations.time, columns, "The ODE's time (time=)")
    if not any(symbol.name in equations.rates for symbol in mean.symbols):
        raise ValueError(
            f"The right side of the formula, {mean.text!r}, uses none of the ODE's states, "
            f"{quoted(equations.rates)}."
        )
    graph, parts = Graph(), [mean, *equations.formulas]
    expression = graph.finish([graph.include(part.expression)[0] for part in parts])
    symbols = dict.fromkeys([Symbol(equations.time), *(s for part in parts for s in part.symbols)])
    for symbol in symbols:
        if symbol.name in equations.rates and symbol != Symbol(symbol.name):
            raise ValueError(f"{symbol.name!r} is a state, so it takes no brackets and no label.")
    others = tuple(symbol for symbol in symbols if symbol.name not in equations.rates)
    return Parsed(mean.text, expression, others, (), mean.summands)


def _from_formula(
    text: str, columns: Collection[str], start: Any, ode: ODE | None
) -> Specification:
    (left, right), equations = parse_formula(text), None
    if ode is not None:
        equations = Equations.of(ode)
        right, text = _joined(right, equations, columns), f"{text.strip()}; {ode}"
    for name, subscript, _ in (*left.symbols, *right.symbols):
        if subscript is not None and name in columns:
            raise ValueError(f"{name!r} is a column, so it cannot take square brackets.")
    if any(symbol.level is not None for symbol in left.symbols):
        raise ValueError(f"The left side of the formula, {left.text!r}, cannot compare labels.")
    tests = tuple(symbol for symbol in right.symbols if symbol.level is not None)
    for name, _, level in tests:
        require_column(name, columns, f"In {name} == {level!r}, the name")
    observed, mean = _by_name(left.expression, columns), _by_name(right.expression, columns)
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
    predictors = tuple(s.name for s in right.symbols if s.name in columns and s not in tests)
    if not (predictors or tests) and len(parameters) > 1 and not any(parameters.values()):
        _refuse_constant(parameters, set(columns) - set(observed.inputs))
    response = observed.inputs[0] if len(observed.nodes) == 1 else left.text.replace("`", "")
    return Specification(
        *(text.strip(), response, observed, mean, predictors, parameters, start, tests),
        calls=tuple(Call(name, _by_name(arguments, columns)) for name, arguments in right.calls),
        summands=_by_name(right.summands, columns),
        equations=equations,
    )


def _refuse_constant(parameters: Collection[str], spare: Collection[str]) -> None:
    hint = next(filter(None, (suggestion(name, spare) for name in parameters)), "")
    raise ValueError(
        f"The right side of the formula uses no column: {quoted(parameters)} would all be "
        f"parameters. The other columns are {quoted(sorted(spare), 20)}.{hint} "
        "The index of a DataFrame counts as columns only after reset_index()."
    )


def _from_function(
    function: Callable[..., Any], columns: Collection[str], response: str, start: Any
) -> Specification:
    require_column(response, columns, "The response (response=)")
    call, names, defaults, start = read_signature(function, columns, start)
    graph = Graph()
    return Specification(
        f"{response} ~ {getattr(function, '__name__', 'function')}({', '.join(names)})",
        response,
        graph.finish([graph.input(response)]),
        None,
        tuple(name for name in names if name in columns),
        {name: None for name in names if name not in columns},
        start,
        function=call,
        defaults=defaults,
    )


def check_roles(specified: Specification, sigma: Any) -> list[Finding]:
    """Columns that play two roles, which is more often a clash of names than meant."""
    found, predictors, function = [], specified.predictors, specified.function is not None
    if set(specified.left.inputs) <= set(predictors):
        kind = of_model.RESPONSE_AS_ARGUMENT if function else of_model.RESPONSE_ON_BOTH_SIDES
        found.append(kind(name=specified.left.inputs[0]))
    # Noise in proportion to x is ordinary, and x is the only predictor or the first argument.
    suspects = predictors[1:] if function or len(predictors) == 1 else predictors
    errors = sigma if isinstance(sigma, str) else "sigma"
    if sigma is not None and errors in suspects:
        found.append(of_model.SIGMA_AS_PREDICTOR(name=errors))
    return found
