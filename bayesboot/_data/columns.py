"""One column to float64 or to labels, with errors that name it and its rows."""

import numbers
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesboot._arrays import Array
from bayesboot._errors import quoted, warn

#: Names rows for a message, from their positions.
RowNamer = Callable[[Array], str]


class Labels(NamedTuple):
    """A grouping of the rows."""

    codes: Array  # (n,), positions in `levels`
    levels: Array  # numbers or text


def as_series(name: str, values: Any) -> pd.Series:
    """A private copy of a column; an (n, 1) array counts as one."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values.copy()
    if isinstance(values, pd.api.extensions.ExtensionArray | pd.Index):
        return pd.Series(values, copy=True)
    try:
        array = values if np.ma.isMaskedArray(values) else np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} is ragged; it needs one value per row.") from None
    if array.dtype.kind in "US" and isinstance(values, list | tuple):
        array = np.array(values, dtype=object)  # keeps numbers and NaN from turning into text
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(
            f"{name} has shape {array.shape}; it needs one value per row. "
            "Flatten a grid, split a matrix into columns, and put a single number in fixed=."
        )
    if array.dtype.kind in "iuf" and not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    return pd.Series(array, copy=True)


def as_numbers(name: str, series: pd.Series, rows: RowNamer) -> Array:
    """A column in float64, with NaN where it is missing."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    kind = series.dtype.kind
    if kind in "mM" or pd.api.types.infer_dtype(series) in _TIMES:
        raise TypeError(
            f"{name} holds datetimes or durations, not numbers. Choose an origin and a unit, "
            "as in (t - t.min()) / pd.Timedelta(hours=1)."
        )
    if kind == "c":
        raise TypeError(f"{name} holds complex numbers; fit the real or the imaginary part.")
    if kind not in "biuf":
        cells = series.to_numpy(dtype=object)
        real = np.array([isinstance(c, numbers.Real | Decimal | np.bool_) for c in cells], bool)
        text = np.flatnonzero(~real & series.notna().to_numpy())
        if text.size:
            unreadable = text[pd.isna(pd.to_numeric(cells[text].astype(str), errors="coerce"))]
            if unreadable.size and unreadable.size < series.size:
                text = unreadable
            raise TypeError(
                f"{name} is used as a number but holds text: {cells[text[0]]!r} at "
                f"{rows(text[:1])}. Convert it with pd.to_numeric; or mark such cells as missing, "
                "with read_table(na_values=...), and pass missing='drop'. A parameter for each "
                "level of a text column is written Vm[column]."
            )
    return series.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)


_TIMES = ("datetime", "datetime64", "date", "time", "timedelta", "timedelta64", "period")


def as_labels(name: str, series: pd.Series, rows: RowNamer) -> Labels:
    """A column as groups, in sorted order or in the order of its categories."""
    if (missing := np.flatnonzero(series.isna().to_numpy())).size:
        raise ValueError(f"{name} has no label at {rows(missing)}. Fill it in or drop the rows.")
    try:
        codes, found = pd.factorize(series, sort=True)
    except TypeError:  # labels that cannot be ordered
        codes, found = pd.factorize(series.astype(str), sort=True)
    levels = np.asarray(found)
    if levels.dtype.kind == "f":
        levels = levels.astype(str).astype(np.float64)  # a float32 0.1 keeps its label
    elif levels.dtype.kind not in "iu":
        levels = np.array([str(level) for level in found])
    if np.unique(levels).size < levels.size:
        raise ValueError(f"{name} mixes labels that print alike, such as 1 and '1'. Use one type.")
    if levels.dtype.kind == "U":
        _warn_of_near_twins(name, levels)
    return Labels(np.asarray(codes, np.intp), levels)


def _warn_of_near_twins(name: str, levels: Array) -> None:
    """One label typed in two ways would quietly make a group of its own."""
    spellings: dict[str, list[str]] = {}
    for level in levels.tolist():
        plain = "".join(unicodedata.normalize("NFKC", level).split()).rstrip(".")
        # Short codes, such as the genotypes AA, Aa and aa, do differ by case.
        spellings.setdefault(plain.casefold() if len(plain) > 2 else plain, []).append(level)
    if twins := [level for group in spellings.values() if len(group) > 1 for level in group]:
        warn(
            f"{name} has labels that differ only in case, spacing or form: {quoted(twins)}. They "
            "count as different groups; correct them if they are the same."
        )
