"""Arrays that carry a mask or a unit, as astropy's, pint's and xarray's do.

They are recognised by their attributes, so that none of those libraries is needed.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.extensions import ExtensionArray

from bayesboot._diagnostics.of_units import UNIT_DIFFERS, UNIT_IGNORED
from bayesboot._diagnostics.warning import warn


def _array_within(values: Any) -> Any:
    """The array that a pandas or xarray container wraps, which is what holds a mask or a unit."""
    if isinstance(values, xr.DataArray | xr.Variable):
        return values.data
    array = values.array if isinstance(values, pd.Series | pd.Index) else values
    return getattr(array, "quantity", array) if isinstance(array, ExtensionArray) else array


def unit_of(values: Any) -> Any:
    """The unit of an array, a number or a list of numbers; None if it has none.

    It is text where it is only a label, as in the attributes of an xarray variable.
    """
    if isinstance(values, list | tuple):
        return next((unit for unit in map(unit_of, values[:1]) if unit is not None), None)
    if isinstance(values, pd.DataFrame):
        return None
    array = _array_within(values)
    unit = getattr(array, "units", getattr(array, "unit", None))
    if unit is None or isinstance(unit, str):  # pandas names the resolution of its times so
        labelled = isinstance(values, xr.DataArray | xr.Variable)
        unit = values.attrs.get("units") if labelled else None
    return unit if unit is not None and str(unit) not in ("", "dimensionless") else None


def plain_array(name: str, values: Any, unit: Any = None) -> Any:
    """A NumPy array of the numbers, in `unit` if both have one, and masked where they are."""
    own = unit_of(values)
    if own is not None and isinstance(values, list | tuple):
        return np.ma.stack([plain_array(name, item, unit or own) for item in values])
    array = _array_within(values)
    mask = getattr(array, "mask", None)
    if own is not None and unit is not None and str(own) != str(unit):
        array = _converted(name, array, own, unit)
    if hasattr(array, "magnitude"):  # pint's wraps an array, which may have a mask of its own
        return plain_array(name, array.magnitude)
    if isinstance(array, list | tuple) and any(item is np.ma.masked for item in array):
        return np.array([None if item is np.ma.masked else item for item in array], object)
    if not isinstance(mask, np.ndarray | np.bool_ | bool):
        return np.asarray(array)
    data = getattr(array, "unmasked", array)
    data = data if isinstance(data, np.ndarray) else data.data
    return np.ma.array(np.asarray(data), mask=np.array(mask))


def _converted(name: str, array: Any, own: Any, unit: Any) -> Any:
    if not hasattr(array, "to"):
        warn(UNIT_DIFFERS(name=name, own=str(own), unit=str(unit)))
        return array
    try:
        return array.to(unit if type(unit).__module__ == type(own).__module__ else str(unit))
    except Exception as error:  # each library has exceptions of its own
        raise ValueError(
            f"{name} is in the unit {str(own)!r}, which cannot be converted to {str(unit)!r}, "
            "the unit of the fit. Give it in that unit."
        ) from error


def without_units(argument: str, given: Any, known: Mapping[str, Any]) -> Any:
    """An argument such as `fixed` in plain numbers, with a warning if that may change their size.

    Parameters have no units, so only a unit that the data (`known`) are in is taken on trust.
    """
    trusted = {str(unit) for unit in known.values()}
    if other := sorted(set(_units_within(given)) - trusted):
        warn(UNIT_IGNORED(argument=argument, units=other))
    return _stripped(given)


def _units_within(given: Any) -> Iterator[str]:
    if isinstance(given, Mapping | list | tuple):
        for item in given.values() if isinstance(given, Mapping) else given:
            yield from _units_within(item)
    elif (unit := unit_of(given)) is not None:
        yield str(unit)


def _stripped(given: Any) -> Any:
    if not any(_units_within(given)):
        return given
    if isinstance(given, Mapping):
        return {key: _stripped(item) for key, item in given.items()}
    if isinstance(given, list | tuple):
        return [_stripped(item) for item in given]
    return plain_array("", given)[()]
