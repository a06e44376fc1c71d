"""Rubin's Bayesian bootstrap of any weighted statistic."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr

from bayesboot._arrays import Array, positions_by_code
from bayesboot._bootstrap.streams import Units
from bayesboot._bootstrap.targets import Batch, Level, Prepared, Request, Variable
from bayesboot._diagnostics.warning import quoted
from bayesboot._io.frame import Frame, Labels, column_names
from bayesboot._optimize.solver import Status
from bayesboot._results.container import check_variable_name, storable

_MOST_DELETIONS = 1000  # beyond that many units, the jackknife deletes random groups of them


class Statistic:
    """Any weighted statistic, for `sample` to bootstrap.

    Parameters
    ----------
    func : callable
        ``func(data, weights)``, which returns a number, an array, or a dict or Series of them.
        `weights` has one entry for each row, with mean 1, as ``np.average`` takes them. A result
        without names is called ``statistic``.
    data : DataFrame, dict of arrays, xarray.Dataset or array
        A copy of it is what `func` gets. Rows run along the first axis.

    Examples
    --------
    >>> import numpy as np
    >>> import bayesboot as bb
    >>> mean = bb.Statistic(lambda x, w: np.average(x, weights=w), [1.0, 2.0, 4.0, 9.0])
    >>> mean
    Statistic(<lambda>, 4 rows)
    """

    def __init__(self, func: Callable[[Any, Array], Any], data: Any) -> None:
        if not callable(func):
            raise TypeError(f"func must be a function of (data, weights), not {func!r}.")
        if isinstance(data, list | tuple):
            data = np.array(data)
        elif isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
            data = {k: np.array(v) if isinstance(v, list | tuple) else v for k, v in data.items()}
        self._func, self._data = func, copy.deepcopy(data)
        self._frame = _frame_of(self._data)

    def __repr__(self) -> str:
        return f"Statistic({getattr(self._func, '__name__', 'function')}, {len(self._frame)} rows)"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (cloudpickle.dumps(self._func), self._data)


def _unpickle(func: bytes, data: Any) -> Statistic:
    return Statistic(cloudpickle.loads(func), data)


def _frame_of(data: Any) -> Frame:
    """The data's rows, and those of its columns that can serve as labels."""
    if isinstance(data, np.ndarray | pd.Series | xr.DataArray) and data.ndim:
        index = data.index if isinstance(data, pd.Series) else None
        return Frame({"row": pd.Series(np.arange(len(data)), index)}, ["row"])
    names = column_names(data)
    if isinstance(data, xr.Dataset):
        if len(data.sizes) != 1:
            raise ValueError(f"The Dataset must have one dimension, not {quoted(data.sizes)}.")
        names = [name for name in names if data[name].ndim]
    elif isinstance(data, Mapping):
        data = {
            k: v if np.ndim(v) < 2 else np.arange(len(v)) for k, v in data.items() if np.ndim(v)
        }
        names = column_names(data)
    if not names:
        raise ValueError("The data has no columns.")
    return Frame(data, names)


def _take(data: Any, rows: Array) -> Any:
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.iloc[rows]
    if isinstance(data, xr.Dataset):
        return data.isel({next(iter(data.sizes)): rows})
    if isinstance(data, Mapping):
        return {name: _take(v, rows) if np.ndim(v) else v for name, v in data.items()}
    return data[rows]


def _evaluate(func: Callable[..., Any], data: Any, weights: Array) -> dict[str, Array]:
    result = func(data, weights)
    named = result.items() if isinstance(result, Mapping | pd.Series) else [("statistic", result)]
    values = {str(name): np.asarray(value) for name, value in named}
    if not values or any(value.dtype.kind not in "biuf" for value in values.values()):
        raise TypeError(
            f"The statistic must return a real number, an array or a dict of them, not {result!r}."
        )
    return values


@dataclass(frozen=True)
class _Evaluator:
    func: Callable[..., Any]
    data: Any
    shapes: dict[str, tuple[int, ...]]

    def flat(self, weights: Array) -> Array:
        values = _evaluate(self.func, self.data, weights.copy())
        if (shapes := {name: value.shape for name, value in values.items()}) != self.shapes:
            raise ValueError(
                f"The statistic must always return the same names and shapes, but gave {shapes} "
                f"after {self.shapes}."
            )
        return np.concatenate([values[name].ravel() for name in self.shapes]).astype(float)


@dataclass(frozen=True)
class _Refit:
    evaluator: _Evaluator
    estimate: Array
    tolerant: bool = False  # of errors, as under weights that the user did not choose

    def _value(self, weights: Array) -> Array:
        if not self.tolerant:
            return self.evaluator.flat(weights)
        try:
            with np.errstate(all="ignore"):
                return self.evaluator.flat(weights)
        except (ArithmeticError, ValueError):
            return np.full(self.estimate.size, np.nan)

    def __call__(self, weights: Array, sets: Array) -> dict[str, Array]:
        values = np.array([self._value(w) for w in weights[0]])
        finite = np.isfinite(values)
        status = np.where(finite.all(1), Status.CONVERGED, Status.NOT_FINITE).astype(np.int8)
        return {
            "values": np.where(finite, values, self.estimate).T[:, None],
            "status": status[None],
        }


class StatisticTarget:
    """The `Target` of a `Statistic`."""

    def __init__(self, statistic: Statistic) -> None:
        self.func, self.data = statistic._func, copy.deepcopy(statistic._data)
        frame = statistic._frame
        self.n_rows, self.labels, self.rows = len(frame), frame.labels, frame.rows
        values = _evaluate(self.func, self.data, np.ones(self.n_rows))
        self.shapes = {name: value.shape for name, value in values.items()}
        self.n_scalars = sum(value.size for value in values.values())
        for name in values:
            check_variable_name(name, "A statistic")

    def prepare(self, request: Request) -> Prepared:
        """Evaluate the statistic with equal weights, and jackknife it."""
        if request.engine == "numba":
            raise ValueError("A Statistic is called as it is; engine='numba' does not apply.")
        variables = [
            Variable(name, tuple(f"{name}_dim_{i}" for i in range(len(shape))), shape)
            for name, shape in self.shapes.items()
        ]
        coords = {d: np.arange(n) for v in variables for d, n in zip(v.dims, v.shape, strict=True)}
        name = getattr(self.func, "__name__", "function")
        settings = {"kind": "statistic", "model": name, "engine": "numpy", "noise": None}
        settings["parameters"] = list(self.shapes)
        prepared = Prepared(variables, coords, [], [], {}, settings, threaded=False)
        single, double = (
            _Evaluator(self.func, self.data, self.shapes).flat(np.full(self.n_rows, size))
            for size in (1.0, 2.0)
        )
        prepared.averaging = bool(single.any()) and np.allclose(single, double, 1e-9, 0, True)
        if request.by is None:
            self._add_level(prepared, None, None, request)
            return prepared
        by: Labels = request.by[1]
        prepared.by = storable(request.by[0], self.shapes)
        for rows, label in zip(
            positions_by_code(by.codes, by.levels.size), by.levels.tolist(), strict=True
        ):
            try:
                self._add_level(prepared, rows, label, request)
            except (ArithmeticError, ValueError) as problem:
                prepared.failures[label] = str(problem)
        if not prepared.levels:
            raise ValueError(f"No level has a statistic: {next(iter(prepared.failures.values()))}")
        return prepared

    def _add_level(
        self, prepared: Prepared, rows: Array | None, label: Any, request: Request
    ) -> None:
        units, n = request.units(rows, label), self.n_rows if rows is None else rows.size
        data = self.data if rows is None else _take(self.data, rows)
        evaluator = _Evaluator(self.func, data, self.shapes)
        estimate = evaluator.flat(np.ones(n))
        if not np.isfinite(estimate).all():
            raise ValueError(
                "The statistic is not finite with equal weights. Remove missing values from the "
                "data, or handle them in the function."
            )
        influence = _jackknife(evaluator, units, estimate)
        variances = np.sqrt(np.nansum(influence**2, axis=0))
        step = np.maximum(1e-3 * variances, 1e-8 * np.abs(estimate))
        level = Level(
            *(rows, units, estimate, np.eye(estimate.size)),
            jacobian=influence,
            residual=np.ones(len(influence)),
            unit=np.arange(len(influence)),
            scale=np.ones(estimate.size),
            step=np.where(step > 0, step, 1e-8),
            rank=estimate.size,
            variance=np.nan,
            dof=units.dof,
            label=label,
        )
        chunk = int(np.clip(2**17 // n, 1, 64))
        prepared.batches.append(Batch(_Refit(evaluator, estimate), [len(prepared.levels)], chunk))
        prepared.levels.append(level)


def _jackknife(evaluator: _Evaluator, units: Units, estimate: Array) -> Array:
    """The influence of each unit, for BCa; NaN where the statistic cannot do without it."""
    count = min(units.count, _MOST_DELETIONS, max(50, 10**8 // units.count))
    group = np.random.default_rng(0).permutation(units.count) % count
    stratum = np.zeros(units.count, np.intp) if units.stratum is None else units.stratum
    values = np.full((count, estimate.size), np.nan)
    for deleted in range(count):
        kept = (group != deleted) * 1.0
        weights = kept * (np.bincount(stratum) / np.bincount(stratum, kept).clip(min=1))[stratum]
        try:
            with np.errstate(all="ignore"):
                values[deleted] = evaluator.flat(
                    weights if units.of_row is None else weights[units.of_row]
                )
        except (ArithmeticError, ValueError):
            break  # only BCa needs these values, and it says when they are missing
    values[~np.isfinite(values)] = np.nan
    return values.mean(0) - values
