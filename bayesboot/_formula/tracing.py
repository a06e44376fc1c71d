"""A NumPy-style function to an expression, by calling it on stand-ins for its arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import reduce, wraps
from typing import Any, NoReturn

import numpy as np

from bayesboot._formula.functions import FUNCTIONS, both, either
from bayesboot._formula.graph import ARITHMETIC, COMPARISONS, Expression, Graph, Term
from bayesboot._silence import silenced

_ONLY_TRACED: dict[str, Callable[..., Term]] = {
    **{name: lambda a, *b, name=name: a.apply(name, *b) for name in (*ARITHMETIC, *COMPARISONS)},
    **dict.fromkeys(("logical_and", "bitwise_and"), both),
    **dict.fromkeys(("logical_or", "bitwise_or"), either),
    **dict.fromkeys(("logical_not", "invert"), lambda a: a.apply("equal", 0)),
    **dict.fromkeys(("positive", "copy", "real", "atleast_1d"), lambda a: a),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (np.pi / 180)),
    "float_power": lambda a, b: a**b,
    "reciprocal": lambda a: 1 / a,
    "zeros_like": lambda a: a.graph.term(0),
    "ones_like": lambda a: a.graph.term(1),
    "full_like": lambda a, value: value,
}


class _Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """Records elementwise operations, and raises on anything else."""

    def __init__(self, term: Term) -> None:
        self.term = term

    def lift(self, value: Any) -> Term:
        if isinstance(value, _Traced):
            return value.term
        if np.ndim(value) or np.iscomplexobj(value):
            raise TypeError("only real scalars can be traced")
        return self.term.graph.term(value)

    def _record(self, name: str, arguments: Sequence[Any], keywords: dict[str, Any]) -> _Traced:
        target = keywords.pop("out", None)
        if keywords:
            raise TypeError("keywords cannot be traced")
        if name == "polyval":
            x = self.lift(arguments[1])
            return _Traced(reduce(lambda a, b: a * x + b, map(self.lift, arguments[0])))
        if name == "clip":
            ends = zip(arguments[1:], (-np.inf, np.inf), strict=True)
            arguments = [arguments[0], *(open_ if end is None else end for end, open_ in ends)]
        count, build = FUNCTIONS.get(name) or (len(arguments), _ONLY_TRACED[name])
        if len(arguments) != count or name in ("min", "max"):  # NumPy's are reductions
            raise TypeError("only elementwise calls can be traced")
        result = _Traced(build(*map(self.lift, arguments)))
        if target is not None:  # `y += ...`
            target[0].term = result.term
            return target[0]
        return result

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__":
            raise TypeError("only elementwise calls can be traced")
        return self._record(ufunc.__name__, inputs, kwargs)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> _Traced:
        return self._record(func.__name__, args, dict(kwargs))

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("the function needs the value of an argument")

    __bool__ = __float__ = __array__ = _refuse


def undecorated(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with the signature that its author wrote, callable by those names.

    `curve_fit` passes arguments by position, so its users' decorators often take nothing else.
    """
    if isinstance(function, np.vectorize):
        return _devectorized(function)
    if not hasattr(function, "__wrapped__"):
        return function
    inner = inspect.unwrap(function, stop=lambda f: isinstance(f, np.vectorize))
    signature = inspect.signature(
        _devectorized(inner) if isinstance(inner, np.vectorize) else function
    )

    @wraps(function, updated=())
    def call(*leading: Any, **named: Any) -> Any:
        try:
            return function(*leading, **named)
        except (TypeError, IndexError):
            if not named:
                raise
        bound = signature.bind(*leading, **named)
        bound.apply_defaults()
        return function(*bound.args, **{k: v for k, v in bound.kwargs.items() if k in named})

    call.__signature__ = signature  # type: ignore[attr-defined]
    return call


def _devectorized(function: np.vectorize) -> Callable[..., Any]:
    """Stand-ins go to the function inside, and numbers through the loop."""
    inner = undecorated(function.pyfunc)
    signature = inspect.signature(inner)
    # By default NumPy takes the type from the first row, where `return 0` truncates all the rest.
    options: dict[str, Any] = {
        "otypes": function.otypes or [object],
        "signature": function.signature,
    }
    scalar, excluded = function.pyfunc, function.excluded

    @wraps(inner, updated=())
    def call(*leading: Any, **named: Any) -> Any:
        if any(isinstance(value, _Traced) for value in (*leading, *named.values())):
            return inner(*leading, **named)
        if not any(isinstance(key, str) for key in excluded):
            bound = signature.bind(*leading, **named)
            leading, named = bound.args, bound.kwargs
        loop = np.vectorize(scalar, excluded=excluded, **options)  # a used one cannot be pickled
        return np.array(np.asarray(loop(*leading, **named)).tolist())

    return call


def trace(function: Callable[..., Any], names: Sequence[str]) -> Expression | None:
    """The expression of a function of keyword arguments, or None if it has none.

    A function can notice the stand-ins and take another path, so the caller must compare the
    expression with the function on real numbers.
    """
    graph = Graph()
    arguments = {name: _Traced(graph.input(name)) for name in names}
    try:
        with silenced():
            result = function(**arguments)
        return graph.finish([result.term]) if isinstance(result, _Traced) else None
    except Exception:  # whatever the stand-ins provoke; a real fault shows when it is called
        return None
