"""A complex function of real arguments to one real expression for both of its parts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from bayesboot._formula.graph import Expression
from bayesboot._formula.tracing import trace

_MOST_FACTORS = 8  # whole powers up to this are products, which are exact at 0


class _Pair(NamedTuple):
    re: Any
    im: Any


def _multiply(a: _Pair, b: _Pair) -> _Pair:
    return _Pair(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)


def _divide(a: _Pair, b: _Pair) -> _Pair:
    top, square = _multiply(a, _Pair(b.re, -b.im)), b.re * b.re + b.im * b.im
    return _Pair(top.re / square, top.im / square)


def _exp(a: _Pair) -> _Pair:
    return _Pair(np.exp(a.re) * np.cos(a.im), np.exp(a.re) * np.sin(a.im))


def _log(a: _Pair) -> _Pair:
    return _Pair(np.log(a.re * a.re + a.im * a.im) / 2, np.arctan2(a.im, a.re))


def _power(a: _Pair, b: _Pair) -> _Pair:
    whole = all(isinstance(part, float) for part in b) and not b.im and b.re.is_integer()
    if whole and 0 < abs(b.re) <= _MOST_FACTORS:
        product = reduce(_multiply, [a] * int(abs(b.re)))
        return product if b.re > 0 else _divide(_Pair(1.0, 0.0), product)
    return _exp(_multiply(b, _log(a)))


_RULES: dict[str, Callable[..., _Pair]] = {
    "add": lambda a, b: _Pair(a.re + b.re, a.im + b.im),
    "subtract": lambda a, b: _Pair(a.re - b.re, a.im - b.im),
    "negative": lambda a: _Pair(-a.re, -a.im),
    "conjugate": lambda a: _Pair(a.re, -a.im),
    "multiply": _multiply,
    "divide": _divide,
    "reciprocal": lambda a: _divide(_Pair(1.0, 0.0), a),
    "square": lambda a: _multiply(a, a),
    "sqrt": lambda a: _power(a, _Pair(0.5, 0.0)),
    "power": _power,
    "exp": _exp,
    "log": _log,
}


class _Complex(np.lib.mixins.NDArrayOperatorsMixin):
    """Wraps a real stand-in, or a pair of them, and raises on what it has no rule for."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        target = kwargs.pop("out", None)
        if method != "__call__" or kwargs:
            raise TypeError("only elementwise calls can be traced")
        values = [_unwrapped(value) for value in inputs]
        if any(isinstance(value, _Pair) for value in values):
            result = _RULES[ufunc.__name__](*map(_as_pair, values))
        else:
            result = ufunc(*values)
        if target is None:
            return _Complex(result)
        target[0].value = result  # `z += ...`
        return target[0]

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("the function needs the value of an argument")

    __bool__ = __float__ = __complex__ = __array__ = __array_function__ = _refuse


def _unwrapped(value: Any) -> Any:
    if isinstance(value, _Complex):
        return value.value
    return _Pair(float(value.real), float(value.imag)) if np.iscomplexobj(value) else float(value)


def _as_pair(value: Any) -> _Pair:
    return value if isinstance(value, _Pair) else _Pair(value, 0.0)


def trace_parts(function: Callable[..., Any], names: Sequence[str], part: str) -> Expression | None:
    """As `trace`: the real part where the input `part` is 0, and elsewhere the imaginary one."""

    def chosen(**given: Any) -> Any:
        imaginary = given.pop(part)
        value = _as_pair(_unwrapped(function(**{k: _Complex(v) for k, v in given.items()})))
        return np.where(imaginary, value.im, value.re)

    return trace(chosen, names)
