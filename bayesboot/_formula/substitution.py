"""A copy of a function that finds other functions in place of some that it calls.

Nothing is changed in the function itself or in any module, so other threads notice nothing.
"""

import builtins
from collections.abc import Callable, Mapping
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

Substitutes = Mapping[Any, Callable[..., Any]]


class _Substitute:
    """Called in place of `original`, with any substitute among its arguments turned back."""

    def __init__(self, original: Any, call: Callable[..., Any]) -> None:
        self.original, self._call = original, call

    def __call__(self, *leading: Any, **named: Any) -> Any:
        named = {name: original_of(value) for name, value in named.items()}
        return self._call(*map(original_of, leading), **named)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, self.original)


def original_of(value: Any) -> Any:
    """The type that `value` replaces, as in ``dtype=float``, or else `value`."""
    return value.original if isinstance(value, _Substitute) and value.original is float else value


class _Module:
    def __init__(self, module: ModuleType, substitutes: Substitutes) -> None:
        self.__module, self.__substitutes = module, substitutes

    def __getattr__(self, name: str) -> Any:
        return substituted(getattr(self.__module, name), self.__substitutes)


def substituted(value: Any, substitutes: Substitutes) -> Any:
    """`value`, such that whatever is called through it uses the `substitutes`."""
    for original, call in substitutes.items():
        if value is original:
            return _Substitute(original, call)
    if isinstance(value, ModuleType):
        return _Module(value, substitutes)
    if isinstance(value, np.vectorize):
        return substituted(value.pyfunc, substitutes)
    if isinstance(value, partial):
        return partial(substituted(value.func, substitutes), *value.args, **value.keywords)
    if isinstance(value, MethodType):
        return partial(substituted(value.__func__, substitutes), value.__self__)
    if isinstance(
        value, FunctionType
    ):  # copied when it is called, as functions refer to each other
        return lambda *leading, **named: _copy(value, substitutes)(*leading, **named)
    return value


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _copy(function: FunctionType, substitutes: Substitutes) -> FunctionType:
    def importing(*arguments: Any) -> Any:
        return substituted(builtins.__import__(*arguments), substitutes)

    def cell(old: CellType) -> CellType:
        return CellType(substituted(old.cell_contents, substitutes))

    own = function.__globals__.get("__name__", "").startswith("bayesboot.")
    scope = dict(function.__globals__)
    if not own:  # the package's adapters only pass the call on
        known = vars(builtins) | scope
        for name in _names(function.__code__) & known.keys():
            scope[name] = substituted(known[name], substitutes)
        scope["__builtins__"] = vars(builtins) | {"__import__": importing}
    closure = tuple(map(cell, function.__closure__ or ()))
    copy = FunctionType(function.__code__, scope, None, function.__defaults__, closure)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
