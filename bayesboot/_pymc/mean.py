"""A regression's mean as a PyTensor graph whose gradient is finite wherever the mean is."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesboot._arrays import Array
from bayesboot._expression.calculus import with_derivatives
from bayesboot._expression.graph import ARITHMETIC, NUMPY, Expression

_TESTS = {
    "less": pt.lt,
    "less_equal": pt.le,
    "greater": pt.gt,
    "greater_equal": pt.ge,
    "equal": pt.eq,
    "not_equal": pt.neq,
}
_RENAMED = {"power": "pow", "expit": "sigmoid", "digamma": "psi"}
_TREACHEROUS = {"where", "minimum", "maximum"}  # the unused branch may be NaN away from the fit


def _finite_or_zero(value: Any) -> Any:
    # With an exact zero, a rewrite would move factors into the switch, past its guard.
    return pt.switch(pt.isnan(value) | pt.isinf(value), np.float64(1e-300), value)


def _without_gradient(value: Any) -> Any:
    """The same number, as the product is whole. PyMC's rewrites remove `disconnected_grad`."""
    return pt.floor(value * np.float64(2.0**400)) * np.float64(2.0**-400)


def _operation(name: str) -> Callable[..., Any]:
    if name in _TESTS:
        return lambda a, b: _TESTS[name](a, b).astype("float64")
    special: dict[str, Callable[..., Any]] = {
        **ARITHMETIC,
        "where": lambda test, a, b: pt.switch(pt.neq(test, 0), a, b),
        "finite_or_zero": _finite_or_zero,
    }
    return special.get(name) or getattr(pt, _RENAMED.get(name, name))


def _emit(expression: Expression, inputs: Sequence[Any]) -> list[Any]:
    operations = {name: _operation(name) for name in NUMPY}
    return expression.evaluate(inputs, operations, lambda v: pt.constant(v, dtype="float64"))


def _is_plain(expression: Expression, at: Sequence[Array]) -> bool:
    """Whether the chain rule meets no ``0 * inf`` near the fit."""
    every = Expression(expression.nodes, tuple(range(len(expression.nodes))))
    values = every.evaluate(at)
    for (name, *operands), value in zip(expression.nodes, values, strict=True):
        singular = name in ("power", "sqrt") and np.any(values[operands[0]] == 0)
        if singular or name in _TREACHEROUS or not np.all(np.abs(value) < 1e60):
            return False
    return True


def mean_graph(
    expression: Expression, parameters: list[Any], columns: list[Any], at: Sequence[Array]
) -> Any:
    """The mean of each row. `at` holds the values of all the inputs at the fit."""
    if _is_plain(expression, at):
        return _emit(expression, [*parameters, *columns])[0]
    # PyTensor's own gradient would be NaN at 0**c, or in a branch that is not taken. So the value
    # is hidden from it, and joined by terms that are zero but have the right slopes.
    frozen = [_without_gradient(parameter) for parameter in parameters]
    mean, *slopes = _emit(with_derivatives(expression, range(len(frozen))), [*frozen, *columns])
    for slope, moving, still in zip(slopes, parameters, frozen, strict=True):
        mean = mean + _finite_or_zero(slope) * (moving - still)
    return mean
