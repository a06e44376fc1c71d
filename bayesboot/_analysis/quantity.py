"""A formula or a function of a result's variables, as something to evaluate on them."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesboot._data.names import SAMPLE_DIMS
from bayesboot._errors import quoted, suggestion
from bayesboot._expression.parser import Symbol, parse_expression

Values = Mapping[str, xr.DataArray]


class Quantity(NamedTuple):
    """The variables that a quantity needs, and how to compute it from their draws."""

    inputs: list[str]
    compute: Callable[[Values], xr.DataArray]


def as_quantity(
    name: str, spec: Any, variables: Collection[str], fixed: dict[str, float]
) -> Quantity:
    """Read the formula or function that defines the quantity `name`."""
    if isinstance(spec, str):
        wanted, compute = _from_formula(spec, {"pi": np.pi, **fixed})
        known = [*variables, *fixed, "pi"]
    elif callable(spec):
        wanted, compute = _from_function(name, spec, variables, fixed)
        known = [*variables, *fixed]
    else:
        raise TypeError(f"{name} must be a formula or a function, not {type(spec).__name__}.")
    for unknown in (item for item in wanted if item not in known):
        raise _unknown(name, unknown, [*variables, *fixed])
    inputs = [item for item in dict.fromkeys(wanted) if item in variables]
    if not inputs:
        raise ValueError(f"{name} uses none of the variables ({quoted(variables, 20)}).")
    return Quantity(inputs, compute)


def _unknown(name: str, unknown: str, known: list[str]) -> ValueError:
    return ValueError(
        f"{name} uses the unknown name {unknown!r}; the result has {quoted(known, 20)}."
        + suggestion(unknown, known)
    )


def _element(variable: xr.DataArray, symbol: Symbol) -> xr.DataArray:
    """``Vm[treated]``, or ``Vm[plate1, treated]``; one label picks along any dimension."""
    if symbol.subscript is None:
        return variable
    levels = {
        d: [str(v) for v in variable[d].values] for d in variable.dims if d not in SAMPLE_DIMS
    }
    whole = any(symbol.subscript in labels for labels in levels.values())
    for label in [symbol.subscript] if whole else map(str.strip, symbol.subscript.split(",")):
        dim = next((d for d, labels in levels.items() if label in labels), None)
        if dim is None:
            options = [item for labels in levels.values() for item in labels]
            raise ValueError(f"{symbol.name} has no level {label!r}; it has {quoted(options)}.")
        variable = variable.isel({dim: levels.pop(dim).index(label)}, drop=True)
    return variable


def _from_formula(
    text: str, constants: dict[str, float]
) -> tuple[list[str], Callable[[Values], xr.DataArray]]:
    parsed = parse_expression(text)

    def compute(values: Values) -> xr.DataArray:
        symbols = [symbol for symbol in parsed.symbols if symbol.name in values]
        arrays = xr.broadcast(*(_element(values[symbol.name], symbol) for symbol in symbols))
        inputs: dict[Symbol, Any] = {
            s: np.float64(constants[s.name]) for s in parsed.symbols if s not in symbols
        }
        inputs.update({symbol: array.values for symbol, array in zip(symbols, arrays, strict=True)})
        return arrays[0].copy(data=parsed.expression.evaluate(inputs)[0])

    return [symbol.name for symbol in parsed.symbols], compute


def _from_function(
    name: str, function: Callable[..., Any], variables: Collection[str], fixed: dict[str, float]
) -> tuple[list[str], Callable[[Values], xr.DataArray]]:
    arguments = inspect.signature(function).parameters.values()
    named = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    wanted = [a.name for a in named if a.default is a.empty or a.name in (*variables, *fixed)]
    if any(a.kind is a.VAR_KEYWORD for a in arguments):
        wanted += [*variables, *fixed]
    constants = {key: value for key, value in fixed.items() if key in wanted}

    def compute(values: Values) -> xr.DataArray:
        grid = xr.broadcast(*values.values())
        with np.errstate(all="ignore"):
            try:
                result = function(**{key: v.copy() for key, v in values.items()}, **constants)
            except (TypeError, ValueError):  # written for single numbers, as with math.log
                arrays = {key: array.values for key, array in zip(values, grid, strict=True)}
                result = np.vectorize(function, otypes=[float])(**arrays, **constants)
        if not isinstance(result, xr.DataArray) and np.shape(result) in (
            grid[0].shape,
            grid[0].shape[:2],
        ):
            like = grid[0].isel(dict.fromkeys(grid[0].dims[np.ndim(result) :], 0), drop=True)
            result = like.copy(data=result)
        if not isinstance(result, xr.DataArray) or not set(SAMPLE_DIMS) <= set(result.dims):
            raise ValueError(
                f"{name} must give a value for each draw. Its arguments are DataArrays over chain "
                "and draw: work elementwise, or reduce over another dimension by its name."
            )
        return result.reset_coords(drop=True)

    return wanted, compute
