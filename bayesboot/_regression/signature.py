"""A function as its author wrote it, to a curve of named numbers.

Each adapter here takes a function of keyword arguments and returns another, which works on real
columns, on single rows and on the stand-ins of a trace.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesboot._arrays import Array
from bayesboot._curves.curve import Curve
from bayesboot._curves.function import Caller, curve_of_function
from bayesboot._diagnostics.warning import quoted
from bayesboot._formula.complex_tracing import trace_parts
from bayesboot._formula.graph import Expression
from bayesboot._formula.tracing import trace
from bayesboot._regression.parameters import is_list
from bayesboot._regression.predictors import Matrix, Predictor
from bayesboot._silence import silenced

Function = Callable[..., Any]

_Kind = inspect.Parameter
_REAL_TRIALS = 200  # points of all signs and sizes; one real curve among them clears a function
_NO_SEQUENCE = ("invalid index to scalar", "cannot unpack non-iterable", "must be an iterable")


class Signature(NamedTuple):
    """A function of keyword arguments, each a column or one number."""

    call: Function
    names: list[str]
    defaults: dict[str, float]
    start: Any  # with the start of a vector dealt out to its elements


def read_signature(function: Function, columns: Collection[str], start: Any) -> Signature:
    """Name the arguments. Those in ``*p``, or in a vector ``p``, are p0, p1 and so on."""
    arguments = inspect.signature(function).parameters
    names, defaults = [], {}
    for name, argument in arguments.items():
        default = argument.default
        number = isinstance(default, int | float | np.number) and not isinstance(default, bool)
        optional = default is not argument.empty and name not in columns
        # Settings keep their defaults: keyword-only arguments, and those that are no numbers.
        setting = optional and (argument.kind is _Kind.KEYWORD_ONLY or not number)
        if argument.kind is not _Kind.VAR_KEYWORD and not setting:
            names.append(name)
            if optional:
                defaults[name] = float(default)
    star = next((name for name in names if arguments[name].kind is _Kind.VAR_POSITIONAL), None)
    if not any(name in columns and name != star for name in names):
        raise ValueError(
            f"No argument of the function ({quoted(names)}) is named like a column of the data "
            f"({quoted(columns, 20)}). Predictors are matched by name."
        )
    unknown = [name for name in names if name not in columns or name == star]
    vectors, start = _vectors(unknown, star, start)
    flat = [element for name in names for element in vectors.get(name, [name])]
    elements = [element for vector in vectors.values() for element in vector]
    if clash := [name for name in elements if name in columns or name in arguments]:
        raise ValueError(
            f"The elements of {quoted(vectors)} are numbered, but {clash[0]!r} is a column or "
            "another argument already. Rename one of them."
        )
    kinds = (_Kind.POSITIONAL_ONLY, _Kind.POSITIONAL_OR_KEYWORD)[: 1 + (star is not None)]
    positional = {name: a.default for name, a in arguments.items() if a.kind in kinds}

    def call(**given: Any) -> Any:
        for name, vector in vectors.items():
            given[name] = _stacked([given.pop(element) for element in vector], 0)
        leading = [given.pop(name, default) for name, default in positional.items()]
        rest = () if star is None else given.pop(star)
        return function(*leading, *rest, **given)

    return Signature(call, flat, defaults, start)


def _vectors(unknown: list[str], star: str | None, start: Any) -> tuple[dict[str, list[str]], Any]:
    """The elements of each argument that holds several parameters, as `start` shows them."""
    sizes = {}
    if is_list(start):
        if star is not None:
            sizes[star] = len(start) - len(unknown) + 1
        elif len(unknown) == 1 and len(start) > 1:
            sizes[unknown[0]] = len(start)
    elif isinstance(start, Mapping | pd.Series):
        start = dict(start.items())
        for name in unknown:
            if is_list(start.get(name)):
                start |= {f"{name}{j}": value for j, value in enumerate(start.pop(name))}
            numbers = [str(key).removeprefix(name) for key in start if key not in unknown]
            numbers = [number for number in numbers if number.isdecimal()]
            if numbers and (name == star or f"{name}0" in start):
                sizes[name] = 1 + max(map(int, numbers))
    if star is not None and sizes.get(star, 0) < 1:
        raise TypeError(
            f"The function does not say how many parameters *{star} holds. List a start for each, "
            "as in start=[1, 0.5], with None for one that is to be found; or name them: f(x, a, b)."
        )
    return {name: [f"{name}{j}" for j in range(size)] for name, size in sizes.items()}, start


def _is_number(value: Any) -> bool:
    """As against the stand-in of a trace."""
    return isinstance(value, np.ndarray | float)


def _stacked(parts: list[Any], axis: int) -> Any:
    if not all(map(_is_number, parts)):
        return parts
    return np.stack(parts, axis) if axis and np.ndim(parts[0]) else np.array(parts)


class _TracedLabel:
    """Stands in for a text column, which can be compared with a label and nothing else."""

    def __init__(self, code: Any, levels: Array) -> None:
        self._code, self._levels = code, levels.tolist()

    def __eq__(self, label: Any) -> Any:
        if not isinstance(label, str):
            raise TypeError("only a comparison with a label can be traced")
        return self._code == (self._levels.index(label) if label in self._levels else -1)

    def __ne__(self, label: Any) -> Any:
        return np.logical_not(self == label)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("the function needs the labels")


def _of_numbers(
    function: Function, predictors: Sequence[Predictor], matrices: Mapping[str, Matrix]
) -> Function:
    """The function of codes in place of labels, and of columns in place of a matrix."""
    coded = [(p, p.levels) for p in predictors if p.levels is not None and p.column is not None]
    if not coded and not matrices:
        return function

    def call(**given: Any) -> Any:
        for predictor, levels in coded:
            codes = given[predictor.name]
            labels = predictor.shown(codes) if _is_number(codes) else _TracedLabel(codes, levels)
            given[predictor.name] = labels
        for name, matrix in matrices.items():
            given[name] = _stacked([given.pop(column) for column in matrix.names], matrix.axis)
        return function(**given)

    return call


def _of_parts(function: Function, part: str, predictors: Sequence[str]) -> Function:
    """A complex function's real part where `part` is 0, and its imaginary part where it is 1."""

    def call(**given: Any) -> Any:
        imaginary = given.pop(part) > 0.5
        if not np.ndim(imaginary):
            value = function(**given)
            return np.imag(value) if imaginary else np.real(value)
        # The function sees each of the user's rows once.
        result, value, seen = np.empty(imaginary.size), None, None
        for rows, take in ((~imaginary, np.real), (imaginary, np.imag)):
            columns = np.array([given[name][rows] for name in predictors])
            if columns.size and (seen is None or not np.array_equal(columns, seen)):
                seen = columns.copy()
                value = np.ravel(function(**given | dict(zip(predictors, columns, strict=True))))
            if columns.size:
                result[rows] = take(value)
        return result

    return call


class FunctionModel:
    """A function of the `parameters` and the `predictors`, which can become a curve."""

    def __init__(
        self,
        function: Function,
        parameters: Sequence[str],
        fixed: dict[str, float],
        predictors: Sequence[Predictor],
        matrices: Mapping[str, Matrix],
    ) -> None:
        self._parameters, self._fixed = parameters, fixed
        self._predictors = [predictor.name for predictor in predictors]
        self._part = next((p.name for p in predictors if p.column is None), None)
        self._function = _of_numbers(function, predictors, matrices)

    def trace(self) -> Expression | None:
        """Its expression in the names, if it has one."""
        names = [*self._parameters, *self._fixed, *self._predictors]
        if self._part is None:
            return trace(self._function, names, self._predictors)
        return trace_parts(self._function, names, self._part)

    def curve(
        self, traced: Expression | None, point: Array, bounds: Array, columns: Array
    ) -> Curve:
        """The curve, tried near `point` on the rows of `columns`."""
        function = self._function
        if self._part is None:
            self._refuse_complex(point, bounds, columns)
        else:
            others = [name for name in self._predictors if name != self._part]
            function = _of_parts(function, self._part, others)
        caller = Caller(function, self._parameters, self._predictors, self._fixed)
        try:
            return curve_of_function(caller, traced, point, bounds, columns)
        except (IndexError, TypeError) as error:
            if len(self._parameters) == 1 and any(text in str(error) for text in _NO_SEQUENCE):
                raise TypeError(
                    f"The function seems to take {self._parameters[0]!r} for a vector. List a "
                    "start for each of its elements, as in start=[1, 0.5]."
                ) from error
            raise

    def _refuse_complex(self, point: Array, bounds: Array, columns: Array) -> None:
        """A real function may turn complex outside its domain; a complex one is never real."""

        def is_real(theta: Array) -> bool | None:
            given = zip(
                [*self._parameters, *self._predictors], [*theta, *columns.copy()], strict=True
            )
            with suppress(Exception), np.errstate(all="ignore"), silenced():
                value = np.asarray(self._function(**self._fixed, **dict(given)))
                if np.isfinite(value).all() and np.ptp(np.abs(value)) > 0:
                    return not value.imag.any()
            return None

        if is_real(point) is not False:
            return
        rng, shape = np.random.default_rng(0), (_REAL_TRIALS, point.size)
        trials = 10 ** rng.uniform(-9, 9, shape) * rng.choice([-1, 1], shape)
        if not any(map(is_real, np.clip(trials, *bounds.T))):
            raise ValueError(
                "The function returns complex numbers, but the response is real. Give the "
                "response as complex numbers (re + 1j*im) to fit both parts, or have the function "
                "return the part that was measured: .real, .imag or abs()."
            )
