"""A private copy of the user's table, as numbers and labels, from any supported container."""

from __future__ import annotations

import copy
import numbers
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesboot._arrays import Array
from bayesboot._diagnostics.of_data import SIMILAR_LABELS
from bayesboot._diagnostics.warning import listing, message, printable, quoted, suggestion, warn
from bayesboot._io.quantities import plain_array, unit_of

#: Names rows for a message, from their positions.
RowNamer = Callable[[Array], str]
_TIMES = ("datetime", "datetime64", "date", "time", "timedelta", "timedelta64", "period")
_MAX_CODE_LENGTH = 2  # labels this short, such as the genotypes AA, Aa and aa, do differ by case
#: The two rows that a row with a complex response becomes.
PARTS = np.array(["real", "imag"])
MAX_COLUMNS_LISTED = 20  # in an error: enough to show most tables whole


class Labels(NamedTuple):
    """A grouping of the rows."""

    codes: Array  # (n,), positions in `levels`
    levels: Array  # numbers or text


def as_series(name: str, values: Any, unit: Any = None) -> pd.Series:
    """A private copy of a column, in `unit` if it has one; an (n, 1) array counts as a column."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if unit_of(values) is not None:
        values = plain_array(name, values, unit)
    if isinstance(values, pd.Series):
        return values.copy()
    if isinstance(values, pd.api.extensions.ExtensionArray | pd.Index):
        return pd.Series(values, copy=True)
    if hasattr(values, "null_count") and hasattr(values, "to_list"):  # Polars
        # With gaps NumPy would hold integers as floats, which merges large labels.
        whole = values.null_count() and values.dtype.is_integer()
        values = np.array(values.to_list(), object) if whole else values.to_numpy()
    try:
        array = plain_array(name, values)
    except ValueError:
        raise ValueError(f"{name} is ragged; it needs one value per row.") from None
    if array.dtype.kind in "US" and isinstance(values, list | tuple):
        array = np.array(values, dtype=object)  # keeps numbers and NaN from turning into text
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        template = (
            "{name} has shape {shape}; it needs one value per row. "
            "Flatten a grid, split a matrix into columns, and put a single number in {fixed=}."
        )
        raise ValueError(message(template, name=name, shape=array.shape))
    if array.dtype.kind in "iuf" and not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if np.ma.is_masked(array) and array.dtype.kind not in "fc":
        array = np.where(array.mask, None, array.data.astype(object))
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
        raise TypeError(
            f"{name} holds complex numbers, which only a function's response may. Give it real "
            "columns, and form such terms as 1j*w inside the function."
        )
    if kind not in "biuf":
        cells = series.to_numpy(dtype=object)
        real = np.array([isinstance(c, numbers.Real | Decimal | np.bool_) for c in cells], bool)
        text = np.flatnonzero(~real & series.notna().to_numpy())
        if text.size:
            unreadable = text[pd.isna(pd.to_numeric(cells[text].astype(str), errors="coerce"))]
            if unreadable.size and unreadable.size < series.size:
                text = unreadable
            template = (
                "{name} is used as a number but holds text: {cell!r} at {row}. Convert it with "
                "pd.to_numeric; or mark such cells as missing, with read_table(na_values=...), and "
                "pass {missing='drop'}. A parameter for each level of a text column is written "
                "Vm[column]."
            )
            raise TypeError(message(template, name=name, cell=cells[text[0]], row=rows(text[:1])))
    return series.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)


def as_labels(name: str, series: pd.Series, rows: RowNamer) -> Labels:
    """A column as groups, in sorted order or in the order of its categories."""
    if (missing := np.flatnonzero(series.isna().to_numpy())).size:
        raise ValueError(f"{name} has no label at {rows(missing)}. Fill it in or drop the rows.")
    try:
        codes, found = pd.factorize(series, sort=True)
    except TypeError:  # labels that cannot be ordered
        codes, found = pd.factorize(series.astype(str), sort=True)
    levels = np.asarray(found.infer_objects() if found.inferred_type == "integer" else found)
    if levels.dtype.kind == "f":
        levels = levels.astype(str).astype(np.float64)  # a float32 0.1 keeps its label
    elif levels.dtype.kind not in "iu":
        levels = np.array([str(level) for level in found])
    if np.unique(levels).size < levels.size:
        raise ValueError(f"{name} mixes labels that print alike, such as 1 and '1'. Use one type.")
    if levels.dtype.kind == "U":
        _warn_of_similar_labels(name, levels)
    return Labels(np.asarray(codes, np.intp), levels)


def joint_label(level: Any) -> Any:
    """The label of a combination of levels; any other level as it is."""
    return ", ".join(map(str, level)) if isinstance(level, tuple) else level


def position_of(level: Any, levels: Array, owner: str) -> int:
    """Where a level that the user wrote is among `levels`. The text '1' names the number 1."""
    if levels.dtype.kind in "iuf":
        found = np.flatnonzero(levels == pd.to_numeric(str(level), errors="coerce"))
    else:
        found = np.flatnonzero(levels == str(level))
    if not found.size:
        hint = suggestion(level, levels)
        raise ValueError(f"{owner} has no level {level!r}; it has {quoted(levels, 20)}.{hint}")
    return int(found[0])


def _warn_of_similar_labels(name: str, levels: Array) -> None:
    """One label typed in two ways would quietly make a group of its own."""
    spellings: dict[str, list[str]] = {}
    for level in levels.tolist():
        plain = "".join(unicodedata.normalize("NFKC", level).split()).rstrip(".")
        key = plain.casefold() if len(plain) > _MAX_CODE_LENGTH else plain
        spellings.setdefault(key, []).append(level)
    if similar := [level for group in spellings.values() if len(group) > 1 for level in group]:
        warn(SIMILAR_LABELS(name=name, labels=similar))


def _columns_of(data: Any) -> list[tuple[Any, Any]]:
    if isinstance(data, pd.DataFrame):
        return [(name, data.iloc[:, i]) for i, name in enumerate(data.columns)]
    if isinstance(data, xr.Dataset):
        return [(name, data[name]) for name in data.variables]
    if isinstance(data, Mapping):
        return list(data.items())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, data[name]) for name in data.dtype.names]
    if hasattr(data, "get_columns"):  # Polars
        return [(column.name, column) for column in data.get_columns()]
    if hasattr(data, "colnames"):  # astropy
        return [(name, data[name]) for name in data.colnames]
    raise TypeError(
        "data must be a DataFrame (pandas or Polars), a dict of arrays or an xarray.Dataset, "
        f"not {type(data).__name__}. Read a file with read_table."
    )


def column_names(data: Any) -> list[str]:
    """The names that a formula can use."""
    return [str(name) for name, _ in _columns_of(data)]


def column_units(data: Any) -> dict[str, Any]:
    """The unit of each column that has one."""
    found = {str(name): unit_of(values) for name, values in _columns_of(data)}
    return {name: unit for name, unit in found.items() if unit is not None}


def require_column(name: str, known: Iterable[str], role: str) -> None:
    """Raise unless `name` is one of the `known` columns."""
    known = list(known)
    if name not in known:
        columns, hint = quoted(known, MAX_COLUMNS_LISTED), suggestion(name, known)
        raise ValueError(f"{role} {name!r} is not a column of the data, which has {columns}.{hint}")


class Frame:
    """Columns of one length. A fault in a column that is not `used` is raised only on access.

    Attributes
    ----------
    kept : ndarray
        The position of each row in the user's data.
    units : dict
        Of the columns that have one. They are converted to any `units` that are asked for.
    parted : str or None
        The complex response, if each row stands twice: for its real and its imaginary part.
    """

    def __init__(
        self, data: Any, used: Iterable[str], units: Mapping[str, Any] | None = None
    ) -> None:
        self.units = column_units(data) | dict(units or {})
        used = list(dict.fromkeys(used))
        pairs = [(str(name), values) for name, values in _columns_of(data)]
        names = [name for name, _ in pairs]
        for name in used:
            require_column(name, names, "The name")
            if names.count(name) > 1:
                raise ValueError(f"The data has {names.count(name)} columns called {name!r}.")
        given = {name: values for name, values in pairs if names.count(name) == 1}
        self.parted: str | None = None
        self._grid: xr.DataArray | None = None
        if isinstance(data, xr.Dataset):
            self._grid = max((given[name] for name in used), key=lambda variable: variable.ndim)
            given = _flatten(given, used, self._grid)
        self._series = {
            name: as_series(f"Column {name!r}", given[name], self.units.get(name)) for name in used
        }
        if len({len(series) for series in self._series.values()}) > 1:
            lengths = (f"{name!r} has {len(s)}" for name, s in self._series.items())
            raise ValueError(f"The columns have unequal lengths: {listing(lengths)} rows.")
        self.kept = np.arange(len(self._series[used[0]]))
        self._length = self.kept.size
        self._index: pd.Index | None = None
        self._index_from = ""
        for name in used:
            self._check_index(f"Column {name!r}", given[name], adopt=True)
        self._unusable: dict[str, str] = {}
        for name in given.keys() - used:
            try:
                self._series[name] = self._checked_series(f"Column {name!r}", given[name])
            except (ValueError, TypeError) as problem:
                self._unusable[name] = problem.args[0]
        self.names = list(given)

    def __len__(self) -> int:
        return self.kept.size

    @property
    def dropped(self) -> int:
        """How many of the user's rows are left out."""
        return self._length - np.unique(self.kept).size

    @property
    def coordinate(self) -> Array:
        """What labels the rows in a result: their positions, or such as ``"3.imag"``."""
        if self.parted is None:
            return self.kept.copy()
        return np.array([f"{row}.{part}" for row in self.kept[::2] for part in PARTS])

    def _check_index(self, name: str, values: Any, *, adopt: bool = False) -> None:
        if not isinstance(values, pd.Series | pd.DataFrame):
            return
        if self._index is None:
            if adopt:
                self._index, self._index_from = values.index, name[0].lower() + name[1:]
        elif not values.index.equals(self._index):
            raise ValueError(
                f"{name} has a pandas index that disagrees with that of {self._index_from}, so "
                "their rows may not match. Align the indexes, or pair by position with .to_numpy()."
            )

    def _checked_series(self, name: str, values: Any) -> pd.Series:
        series = as_series(name, values)
        if len(series) != self._length:
            raise ValueError(f"{name} has length {len(series)}; the data has {self._length} rows.")
        self._check_index(name, values)
        return series

    def series(self, spec: Any, role: str = "Column") -> tuple[str, pd.Series]:
        """A name for messages and the kept rows, of a column or of an array beside the data."""
        if isinstance(spec, numbers.Real):  # one number for all the rows
            spec = np.full(self._length, spec)
        if not isinstance(spec, str):
            name, series = role, self._checked_series(role, _on_grid(role, spec, self._grid))
        else:
            require_column(spec, self.names, role)
            if spec in self._unusable:
                raise ValueError(self._unusable[spec])
            name, series = f"{role} {spec!r}", self._series[spec]
        return name, series if len(self) == self._length and not self.parted else series.iloc[
            self.kept
        ]

    def numbers(self, spec: Any, role: str = "Column") -> Array:
        """A column in float64, with NaN where it is missing."""
        name, series = self.series(spec, role)
        if isinstance(spec, str) and spec == self.parted:
            values = series.to_numpy(np.complex128)[::2]
            parts = np.column_stack([values.real, values.imag])
            parts[np.isnan(values)] = np.nan
            return parts.ravel()
        return as_numbers(name, series, self.rows)

    def several(self, spec: Any) -> list[str] | None:
        """The columns, if `spec` lists some, and not a label for each row."""
        names = isinstance(spec, list | tuple) and all(isinstance(name, str) for name in spec)
        if not names or not spec:
            return None
        short = len(spec) < self._length and any(name in self.names for name in spec)
        return list(spec) if short else None

    def labels(self, spec: Any, role: str = "Column") -> Labels:
        """A column as groups, or several columns with a group for each combination."""
        if (names := self.several(spec)) is None:
            return as_labels(*self.series(spec, role), self.rows)
        return self.joint_labels(names, role)

    def joint_labels(self, names: list[str], role: str = "Column") -> Labels:
        """A group for each combination of the columns' levels that occurs."""
        parts = [self.labels(name, role) for name in names]
        if len(parts) == 1:
            return parts[0]
        found, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
        cells = zip(*(part.levels[k] for part, k in zip(parts, found, strict=True)), strict=True)
        levels = np.array([joint_label(cell) for cell in cells])
        if np.unique(levels).size < levels.size:
            raise ValueError(f"Combinations of {quoted(names)} print alike. Remove their commas.")
        return Labels(codes.ravel(), levels)

    def missing(self, spec: Any) -> Array:
        """Where a column or an array has no value, or any of a list of columns."""
        named = isinstance(spec, list | tuple) and all(k in self.names for k in spec)
        gaps = [self.series(one)[1].isna().to_numpy() for one in (spec if named else [spec])]
        return np.logical_or.reduce([np.zeros(len(self), bool), *gaps])

    def is_complex(self, name: str) -> bool:
        """Whether there is a column of complex numbers by that name."""
        return name in self._series and self._series[name].dtype.kind == "c"

    def in_parts(self, response: str) -> Frame:
        """Each row twice, for the two parts of a complex response."""
        other = copy.copy(self)
        other.kept, other.parted = np.repeat(self.kept, len(PARTS)), response
        return other

    def without(self, dropped: Array) -> Frame:
        """The frame less the rows that are marked."""
        other = copy.copy(self)
        other.kept = self.kept[~dropped]
        return other

    def rows(self, which: Array) -> str:
        """Name rows as the user knows them: by position, and by index label if that differs."""
        positions = pd.unique(self.kept[which])
        plural = "s" * (positions.size > 1)
        text = f"row{plural} {listing(positions.tolist())}"
        if self._index is None or self._index.equals(pd.RangeIndex(self._length)):
            return text
        labels = listing(self._index[positions])
        if self._index.name == "line":  # as read from a file
            return f"line{plural} {labels}"
        return f"{text} (index {printable(labels)})"


def _on_grid(role: str, values: Any, grid: xr.DataArray | None) -> Any:
    """An array beside a Dataset of several dimensions, with a value for each of its rows."""
    if grid is None or grid.ndim < 2:
        return values
    if isinstance(values, np.ndarray) and values.shape == grid.shape:
        return values.ravel()
    if not isinstance(values, xr.DataArray) or not set(values.dims) <= set(grid.dims):
        return values
    try:
        shared = [dim for dim in values.dims if dim in values.indexes and dim in grid.indexes]
        other = [dim for dim in shared if not values.indexes[dim].equals(grid.indexes[dim])]
        variable = values.sel({dim: grid[dim] for dim in other}).variable
        xr.broadcast(xr.DataArray(variable), xr.DataArray(grid.variable))
    except (KeyError, ValueError):
        raise ValueError(
            f"{role} does not cover the grid of {grid.name!r}: their coordinates or sizes differ."
        ) from None
    return _as_rows(variable, grid)


def _as_rows(variable: xr.Variable, grid: xr.DataArray) -> xr.Variable:
    return variable.set_dims(dict(grid.sizes)).stack(bb_row=grid.dims)


def _flatten(given: dict[str, Any], used: list[str], grid: xr.DataArray) -> dict[str, Any]:
    """A row for each cell of the grid that the used variables of a Dataset span."""
    flat = {}
    for name, variable in given.items():
        if set(variable.dims) <= set(grid.dims):
            flat[name] = _as_rows(variable.variable, grid)
        elif name in used:
            raise ValueError(
                f"Variable {name!r} has dimensions {variable.dims}, but {grid.name!r} has "
                f"{grid.dims}: their lengths are unrelated, so they do not form rows."
            )
    return flat
