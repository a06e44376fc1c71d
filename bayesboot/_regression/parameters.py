"""The free parameters of a model, from its `start`, `bounds` and `fixed`, level by level."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesboot._arguments import check_number
from bayesboot._arrays import Array
from bayesboot._diagnostics.warning import message, quoted, suggestion
from bayesboot._io.frame import joint_label, position_of
from bayesboot._results.container import check_variable_name

_OPEN = (None, None)


@dataclass(frozen=True)
class Parameter:
    """One argument of the curve: a single number, or one for each level of a column."""

    name: str
    group: str | None
    levels: Array | None  # those that are not held
    start: Array  # NaN where none was given
    lower: Array
    upper: Array
    slot: Array  # the scalar of each level of the group; 0 for one that is held
    start_by: dict[str, float]  # for the levels of `by`, which are not known yet

    @property
    def labels(self) -> list[str]:
        """The row labels of its scalars, as ArviZ writes them."""
        return _labels(self.name, self.levels)


@dataclass(frozen=True)
class Parameters:
    """The parameters that are free, and the values of the others."""

    free: tuple[Parameter, ...]
    fixed: dict[str, float]  # by name, or by the label of one level
    held: dict[str, dict[Any, float]]  # by name and level, where levels are fixed one by one


def _labels(name: str, levels: Array | None) -> list[str]:
    return [name] if levels is None else [f"{name}[{level}]" for level in levels]


def is_list(given: Any) -> bool:
    """Whether values are given by position."""
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)


def is_by_level(given: Any) -> bool:
    """Whether values are given by label."""
    grid = isinstance(given, xr.DataArray) and given.ndim > 0
    return grid or isinstance(given, Mapping | pd.Series)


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


def wholly_fixed(fixed: Any) -> set[str]:
    """The names that `fixed` holds at one value for all levels."""
    items = fixed.items() if isinstance(fixed, Mapping | pd.Series) else ()
    return {name for name, value in items if not (is_by_level(value) or is_list(value))}


def parameters_of(
    groups: Mapping[str, str | None],
    levels: Mapping[str, Array | None],
    start: Any,
    bounds: Any,
    fixed: Any,
    defaults: Mapping[str, float],
    columns: Collection[str],
) -> Parameters:
    """Check the three arguments against the parameters, each with its column and its levels."""
    scalars = [label for name in groups for label in _labels(name, levels[name])]
    known = list(dict.fromkeys([*groups, *scalars]))
    fixed = by_parameter("fixed", fixed, known, columns)
    values = {
        label: finite(f"The fixed value of {label!r}", value)
        for name in groups
        for label, value in _by_scalar("fixed", name, levels[name], fixed).items()
        if value is not None or label in fixed
    }
    free = [label for label in scalars if label not in values]
    if not free:
        raise ValueError(
            "The model has no free parameter: every name in it is a column of the data or is fixed."
        )
    orders = [free, [name for name in groups if name not in values], scalars]
    if is_list(start):
        start = _by_position("start", start, orders)
    if is_list(bounds):
        bounds = _curve_fit_bounds(bounds, orders)
    start = by_parameter("start", start, known, columns)
    bounds = by_parameter("bounds", bounds, known, columns)

    parameters, held = [], {}
    for name, group in groups.items():
        own, labels = levels[name], _labels(name, levels[name])
        pairs = _by_scalar("bounds", name, own, bounds)
        lower, upper = np.array([_bounds(k, _OPEN if v is None else v) for k, v in pairs.items()]).T
        at = np.array([values.get(label, np.nan) for label in labels])
        _check_inside("The fixed value", labels, at, lower, upper)
        moving = np.isnan(at)
        if own is not None and not moving.all():
            held[name] = dict(zip(own[~moving].tolist(), at[~moving].tolist(), strict=True))
        if not moving.any():
            continue
        check_variable_name(name, "A parameter")
        start_by = {}
        if own is None and is_by_level(start.get(name)):
            for level, value in _items(start.pop(name)):
                start_by[level] = finite(f"The start of {name!r} for {level!r}", value)
            named = [f"{name}[{level}]" for level in start_by]
            _check_inside("The start", named, np.array([*start_by.values()]), lower, upper)
        given = _by_scalar("start", name, own, start).items()
        first = np.array(
            [np.nan if v is None else finite(f"The start of {k!r}", v) for k, v in given]
        )
        _check_inside("The start", labels, np.where(moving, first, np.nan), lower, upper)
        if lower[0] <= defaults.get(name, np.nan) <= upper[0]:
            first[np.isnan(first)] = defaults[name]
        arrays = first[moving], lower[moving], upper[moving], (np.cumsum(moving) - 1) * moving
        own = None if own is None else own[moving]
        parameters.append(Parameter(name, None if own is None else group, own, *arrays, start_by))
    return Parameters(tuple(parameters), values, held)


def _items(given: Any) -> list[tuple[str, Any]]:
    given = given.to_series() if isinstance(given, xr.DataArray) else given
    return [(joint_label(level), value) for level, value in given.items()]


def _by_scalar(
    argument: str, name: str, levels: Array | None, given: Mapping[str, Any]
) -> dict[str, Any]:
    """What an argument says of each scalar of a parameter; None where it says nothing."""
    labels = _labels(name, levels)
    value: Any = given.get(name)
    values = dict.fromkeys(labels, value)
    if is_by_level(value):
        if levels is None:
            raise ValueError(
                f"{argument} gives {name!r} a value for each level, but it has no levels. Write "
                f"{name}[column] in the formula, or give one value."
            )
        values = dict.fromkeys(labels)
        for level, item in _items(value):
            values[labels[position_of(level, levels, f"In {argument}, {name!r}")]] = item
    elif levels is not None and is_list(value) and argument != "bounds":
        if len(value) != len(labels):
            raise ValueError(
                f"The {argument} of {name!r} needs one value for each of {quoted(levels)}."
            )
        values = dict(zip(labels, value, strict=True))
    return values | {label: given[label] for label in labels if label in given}


def _by_position(argument: str, given: Sequence[Any], orders: list[list[str]]) -> dict[str, Any]:
    """A list as a dict, by the first of some lists of names that has its length."""
    for names in orders:
        if len(names) == len(given):
            return dict(zip(names, given, strict=True))
    raise ValueError(
        f"{argument} lists {len(given)} values, but the model has {len(orders[0])} free "
        f"parameters: {quoted(orders[0], 20)}. List one for each, or give a dict by name."
    )


def _curve_fit_bounds(bounds: Sequence[Any], orders: list[list[str]]) -> dict[str, Any]:
    # With two parameters, a list of pairs would have the same shape and another meaning.
    sides = isinstance(bounds, tuple) and len(bounds) == 2
    if not sides or any(isinstance(side, tuple) and len(side) == 2 for side in bounds):
        raise TypeError(
            f"bounds must be a dict of (low, high) by parameter name ({quoted(orders[0])}), or "
            "([lows], [highs]) as for curve_fit."
        )
    size = max((len(side) for side in bounds if is_list(side)), default=len(orders[0]))
    lows, highs = (side if is_list(side) else [side] * size for side in bounds)
    if len(lows) != len(highs):
        raise ValueError(f"bounds lists {len(lows)} lower and {len(highs)} upper limits.")
    return _by_position("bounds", list(zip(lows, highs, strict=True)), orders)


def _check_inside(what: str, labels: list[str], values: Array, lower: Array, upper: Array) -> None:
    for label, value, low, high in zip(
        labels, *np.broadcast_arrays(values, lower, upper), strict=True
    ):
        if value < low or value > high:
            raise ValueError(
                f"{what} of {label!r}, {value:g}, is outside its bounds ({low:g}, {high:g})."
            )


def _bounds(name: str, pair: Any) -> tuple[float, float]:
    if not is_list(pair) or len(pair) != 2:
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


def starts_by_level(parameters: Sequence[Parameter], by: str, levels: Array) -> Array:
    """The start (levels, p) of each level of `by`."""
    blocks = []
    for parameter in parameters:
        block = np.tile(parameter.start, (levels.size, 1))
        for level, value in parameter.start_by.items():
            owner = f"In the start of {parameter.name!r}, {by!r}"
            block[position_of(level, levels, owner)] = value
        blocks.append(block)
    return np.hstack(blocks)
