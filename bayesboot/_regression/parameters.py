"""The free parameters, with their levels, starts and bounds."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesboot._arguments import check_number
from bayesboot._arrays import Array
from bayesboot._data.columns import Labels
from bayesboot._data.names import check_variable_name
from bayesboot._errors import quoted, suggestion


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
            f"The bounds of {name!r} need low < high, not ({lower:g}, {upper:g}). "
            "To hold a parameter at one value, use fixed=."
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
