"""The columns that a curve reads, all as numbers: labels as codes, and a matrix by its rows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesboot._arrays import Array
from bayesboot._diagnostics.warning import quoted
from bayesboot._io.frame import PARTS, Frame


class Predictor(NamedTuple):
    """One column of a curve."""

    name: str
    column: str | None  # of the data; None for the part of a complex response
    levels: Array | None = None  # if it holds the position of each row's label among these

    def read(self, frame: Frame) -> Array:
        """Its value at each row."""
        if self.column is None:
            return np.arange(len(frame)) % len(PARTS) * 1.0
        if self.levels is None:
            return frame.numbers(self.column)
        return codes_among(frame, self.column, self.levels) * 1.0

    def shown(self, values: Array) -> Array:
        """Its values as the user knows them."""
        return values if self.levels is None else self.levels[np.rint(values).astype(np.intp)]


def read_columns(predictors: Sequence[Predictor], frame: Frame) -> Array:
    """The predictors (k, n)."""
    return np.reshape([predictor.read(frame) for predictor in predictors], (-1, len(frame)))


def shown(predictors: Sequence[Predictor], columns: Array) -> dict[str, Array]:
    """Some values (k, ...) of the predictors as the user knows them, by column."""
    found: dict[str, Array] = {}
    # A column that is read both as labels and as numbers comes first as numbers.
    for predictor, values in zip(predictors, columns, strict=True):
        found.setdefault(predictor.column or predictor.name, predictor.shown(values))
    return found


def codes_among(frame: Frame, name: str | list[str], levels: Array) -> Array:
    """The position of each row's label among the fitted `levels`."""
    found = frame.joint_labels([name] if isinstance(name, str) else name)
    numeric = levels.dtype.kind in "iuf" and found.levels.dtype.kind in "iuf"
    known, asked = (a if numeric else a.astype(str) for a in (levels, found.levels))
    positions = pd.Index(known).get_indexer(asked)
    if (positions < 0).any():
        raise ValueError(
            f"Column {name!r} has levels that were not fitted: {quoted(asked[positions < 0])}. "
            f"The fitted ones are {quoted(levels)}."
        )
    return positions[found.codes]


def holds_text(frame: Frame, name: str) -> bool:
    """Whether a column holds nothing but text, where it holds anything."""
    cells = frame.series(name)[1].dropna()
    return cells.dtype.kind == "O" and pd.api.types.infer_dtype(cells.astype(object)) == "string"


class Matrix(NamedTuple):
    """Several predictors in one argument, as in the `xdata` of `curve_fit`."""

    names: tuple[str, ...]
    axis: int  # along which they are stacked


def matrices_in(data: Any, arguments: Sequence[str], response: str) -> dict[str, Matrix]:
    """The arguments of a function for which a dict holds a matrix."""
    found = {}
    for name in arguments if isinstance(data, Mapping) else ():
        shape, rows = _shape(data.get(name)), _shape(data.get(response))[:1]
        if len(shape) == 2 and shape[1] > 1 and rows and rows[0] in shape:
            axis = int(shape[1] != rows[0])
            found[name] = Matrix(tuple(f"{name}[{j}]" for j in range(shape[axis])), axis)
    return found


def _shape(values: Any) -> tuple[int, ...]:
    try:
        return np.shape(values)
    except ValueError:  # ragged, which `Frame` reports
        return ()


def split_matrices(data: Any, matrices: Mapping[str, Matrix]) -> Any:
    """The data with a column for each predictor in a matrix."""
    if not matrices or not isinstance(data, Mapping):
        return data
    data = dict(data)
    for name, (names, axis) in matrices.items():
        if name not in data:
            continue
        matrix = data.pop(name)
        if len(shape := _shape(matrix)) != 2 or shape[axis] != len(names):
            wanted = f"(rows, {len(names)})" if axis else f"({len(names)}, rows)"
            raise ValueError(f"{name!r} has shape {shape}; as in the fit it needs {wanted}.")
        if axis or not isinstance(matrix, list | tuple):
            matrix = np.asanyarray(matrix).swapaxes(0, axis)
        data |= dict(zip(names, matrix, strict=True))
    return data
