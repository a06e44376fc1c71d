"""A function to an expression, by calling it on stand-ins for its arguments.

NumPy hands most operations on a stand-in to the stand-in. For those that it does not, and for
`math` and Python's own, a copy of the function is called that finds `_SUBSTITUTES` in their place.
"""

from __future__ import annotations

import builtins
import inspect
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce, wraps
from typing import Any, NoReturn, cast

import numpy as np

from bayesboot._formula.functions import FUNCTIONS, both, either
from bayesboot._formula.graph import ARITHMETIC, COMPARISONS, Expression, Graph, Term
from bayesboot._formula.substitution import original_of, substituted
from bayesboot._silence import silenced

_MOST_BRANCHES = 64  # outcomes of `if` that a trace follows; a `while` has no end of them
_StandIn = np.lib.mixins.NDArrayOperatorsMixin

_ONLY_TRACED: dict[str, Callable[..., Term]] = {
    **{name: lambda a, *b, name=name: a.apply(name, *b) for name in (*ARITHMETIC, *COMPARISONS)},
    **dict.fromkeys(("logical_and", "bitwise_and"), both),
    **dict.fromkeys(("logical_or", "bitwise_or"), either),
    **dict.fromkeys(("logical_not", "invert"), lambda a: a.apply("equal", 0)),
    **dict.fromkeys(("positive", "copy", "real", "atleast_1d", "ravel", "squeeze"), lambda a: a),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (np.pi / 180)),
    "float_power": lambda a, b: a**b,
    "reciprocal": lambda a: 1 / a,
    **dict.fromkeys(("zeros_like", "empty_like"), lambda a: a.graph.term(0)),
    "ones_like": lambda a: a.graph.term(1),
    "full_like": lambda a, value: value,
}


class _Trace:
    """The graph of one function, and the way through its branches that is being followed."""

    def __init__(self, columns: Collection[str]) -> None:
        self.graph, self.columns = Graph(), frozenset(columns)
        self.outcomes: dict[Term, bool] = {}
        self.branches, self.looped = 0, False

    def by_row(self, term: Term) -> Term:
        """The term, which must differ between rows."""
        if self.columns.isdisjoint(self.graph.finish([term]).inputs):
            raise TypeError("the function needs the value of a parameter")
        return term

    def follow(self, call: Callable[[], Any], taken: dict[Term, bool]) -> Term:
        """The result of every way through the function that begins with the outcomes `taken`."""
        self.outcomes = dict(taken)
        result = _Traced(self, self.graph.term(0)).lift(_one_row(self, call()))
        outcomes = list(self.outcomes.items())
        for depth in range(len(outcomes) - 1, len(taken) - 1, -1):
            test = outcomes[depth][0]
            result = test.apply(
                "where", result, self.follow(call, dict(outcomes[:depth]) | {test: False})
            )
        return result


class _Length:
    """Stands in for the length of a column."""

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("the function needs the number of rows")


@dataclass(eq=False)
class _Row:
    """Stands in for the index of a loop over rows.

    Such a loop runs twice. It is elementwise if the second pass gives just what the first did.
    """

    again: bool

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("the function treats some rows apart")

    def __bool__(self) -> NoReturn:
        raise TypeError("the function treats some rows apart")


def _passes(trace: _Trace) -> list[_Row]:
    trace.looped = True
    return [_Row(again=False), _Row(again=True)]


def _one_row(trace: _Trace, value: Any) -> Any:
    """The result of a loop over rows, if `value` is the list of its two passes."""
    if not (trace.looped and isinstance(value, list) and len(value) == 2):
        return value
    first, second = map(_Traced(trace, trace.graph.term(0)).lift, value)
    if first != second:
        raise TypeError("a row depends on the rows before it")
    return _Traced(trace, first)


class _Traced(_StandIn):
    """Records elementwise operations, and raises on anything else."""

    def __init__(self, trace: _Trace, term: Term) -> None:
        self.trace, self.term = trace, term

    def lift(self, value: Any) -> Term:
        if isinstance(value, _Traced):
            return value.term
        if np.ndim(value) or np.iscomplexobj(value) or np.asarray(value).dtype.kind not in "biuf":
            raise TypeError("only real scalars can be traced")
        return self.term.graph.term(value)

    def _piecewise(self, x: Any, tests: Any, pieces: Any, *more: Any, **named: Any) -> Term:
        tests = [tests] if isinstance(tests, _Traced) else list(tests)
        values = [self.lift(f(x.copy(), *more, **named) if callable(f) else f) for f in pieces]
        default = values.pop() if len(values) == len(tests) + 1 else 0
        return self._select(tests[::-1], [_Traced(self.trace, v) for v in values[::-1]], default)

    def _select(self, condlist: Any, choicelist: Any, default: Any = 0) -> Term:
        result = default if isinstance(default, Term) else self.lift(default)
        for test, choice in reversed(list(zip(condlist, choicelist, strict=True))):
            result = self.lift(test).apply("where", self.lift(choice), result)
        return result

    def record(self, name: str, *arguments: Any, **keywords: Any) -> _Traced:
        """The result of NumPy's function of that name."""
        if name in ("piecewise", "select"):
            return _Traced(self.trace, getattr(self, f"_{name}")(*arguments, **keywords))
        target = keywords.pop("out", None)
        if np.dtype(original_of(keywords.pop("dtype", float))) != float or keywords:
            raise TypeError("keywords cannot be traced")
        if name == "where" and len(arguments) == 1:  # as an index, it does what the mask does
            return self.copy()
        if name == "polyval":
            x = self.lift(arguments[1])
            return _Traced(self.trace, reduce(lambda a, b: a * x + b, map(self.lift, arguments[0])))
        if name == "clip":
            ends = zip(arguments[1:], (-np.inf, np.inf), strict=True)
            arguments = (arguments[0], *(open_ if end is None else end for end, open_ in ends))
        count, build = FUNCTIONS.get(name) or (len(arguments), _ONLY_TRACED[name])
        if len(arguments) != count or name in ("min", "max"):  # NumPy's are reductions
            raise TypeError("only elementwise calls can be traced")
        result = _Traced(self.trace, build(*map(self.lift, arguments)))
        if target is not None:  # `y += ...`
            target[0].term = result.term
            return target[0]
        return result

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__":
            raise TypeError("only elementwise calls can be traced")
        return self.record(ufunc.__name__, *inputs, **kwargs)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> _Traced:
        return self.record(func.__name__, *args, **kwargs)

    def __bool__(self) -> bool:
        trace = self.trace
        if self.term not in trace.outcomes:
            trace.branches += 1
            if trace.branches > _MOST_BRANCHES:
                raise TypeError("too many branches")
        return trace.outcomes.setdefault(trace.by_row(self.term), True)

    def __iter__(self) -> Iterator[_Traced]:
        self.trace.by_row(self.term)
        return (self.copy() for _ in _passes(self.trace))

    def __getitem__(self, rows: Any) -> _Traced:
        if not isinstance(rows, _Traced | _Row):
            raise TypeError("only a mask can be traced")
        return self.copy()

    def __setitem__(self, rows: Any, value: Any) -> None:
        term = self.lift(value)
        if isinstance(rows, _Traced):
            term = rows.term.apply("where", term, self.term)
        elif not isinstance(rows, _Row) or (rows.again and term != self.term):
            raise TypeError("only a mask can be traced")
        self.term = term

    @property
    def size(self) -> _Length:
        self.trace.by_row(self.term)
        return _Length()

    @property
    def shape(self) -> tuple[_Length]:
        return (self.size,)

    def copy(self) -> _Traced:
        return _Traced(self.trace, self.term)

    def astype(self, dtype: Any) -> _Traced:
        return self.record("copy", self, dtype=dtype)

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("the function needs the value of an argument")

    __float__ = __array__ = _refuse


def _as_array(trace: _Trace, original: Any, value: Any, *more: Any, **named: Any) -> Any:
    value, dtype = _one_row(trace, value), more[0] if more else named.get("dtype")
    if not isinstance(value, _StandIn) or np.dtype(dtype) != float:
        return original(value, *more, **named)
    return np.copy(cast(Any, value)) if original is np.array else value


def _filled(trace: _Trace, original: Any, shape: Any, *more: Any, **named: Any) -> Any:
    if not isinstance(shape[0] if isinstance(shape, tuple) and len(shape) == 1 else shape, _Length):
        return original(shape, *more, **named)
    if original is np.empty:
        original = np.zeros
    (value,) = original(1, *more, **named)
    if not isinstance(value, np.float64):
        raise TypeError("the array would round what is put in it")
    return _Traced(trace, trace.graph.term(value))


def _scalar_function(trace: _Trace, original: Any, *values: Any, **named: Any) -> Any:
    """One of `math`, or ``min`` or ``max``."""
    first = next((value for value in values if isinstance(value, _Traced)), None)
    if first is None:
        return original(*values, **named)
    if original is math.log and len(values) == 2:
        return np.log(values[0]) / np.log(values[1])
    name = {min: "minimum", max: "maximum"}.get(original, original.__name__)
    return first.record(name, *values, **named)


def _loop(trace: _Trace, original: Any, first: Any, *more: Any, **named: Any) -> Any:
    """``len``, ``range`` or ``enumerate``."""
    if more or named or not isinstance(first, _Length if original is range else _Traced):
        return original(first, *more, **named)
    if isinstance(first, _Length):
        return _passes(trace)
    return first.size if original is len else zip(_passes(trace), first, strict=True)


_SUBSTITUTES: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((np.asarray, np.asanyarray, np.ascontiguousarray, np.array), _as_array),
    **dict.fromkeys((np.zeros, np.ones, np.empty, np.full), _filled),
    **{getattr(math, name): _scalar_function for name in FUNCTIONS if hasattr(math, name)},
    **dict.fromkeys((builtins.min, builtins.max), _scalar_function),
    **dict.fromkeys((len, range, enumerate), _loop),
    float: _as_array,
    np.vectorize: lambda trace, original, function, *more, **named: function,
}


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


def trace(
    function: Callable[..., Any], names: Sequence[str], columns: Collection[str] = ()
) -> Expression | None:
    """The expression of a function of keyword arguments, or None if it has none.

    It may branch on, and loop over, the names that are `columns`. A function can notice the
    stand-ins and take another path, so the caller must compare the two on real numbers.
    """
    state = _Trace(columns)
    substitutes = {key: partial(value, state, key) for key, value in _SUBSTITUTES.items()}

    def call(version: Callable[..., Any]) -> Any:
        return version(**{name: _Traced(state, state.graph.input(name)) for name in names})

    for version in (function, substituted(function, substitutes)):
        state.branches, state.looped = 0, False
        # Whatever the stand-ins provoke; a real fault shows when the function is called.
        with suppress(Exception), silenced():
            result = state.follow(partial(call, version), {})
            if result.constant is None:
                return state.graph.finish([result])
    return None
