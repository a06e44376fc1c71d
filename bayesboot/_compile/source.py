"""Expressions to Python source that Numba compiles.

The source holds numbered variables and names from this module, and no text of the user's. Numbers
are arguments, so models that differ only in a fixed value share their machine code.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numba
import numpy as np

from bayesboot._compile import exp_log, trigonometry
from bayesboot._compile.cache import compile_function
from bayesboot._compile.intrinsics import accumulate
from bayesboot._formula.graph import Expression

#: The operations that vectorise; the others call the C library.
VECTORISED = {
    **{name: getattr(exp_log, name) for name in ("exp", "expm1", "expit", "sinh", "cosh", "tanh")},
    **{name: getattr(exp_log, name) for name in ("log", "log1p", "log2", "log10", "power")},
    **{name: getattr(trigonometry, name) for name in ("sin", "cos", "tan")},
    **{name: getattr(trigonometry, name) for name in ("arcsin", "arccos", "arctan")},
}
_TEMPLATES = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "less": "np.float64({} < {})",
    "less_equal": "np.float64({} <= {})",
    "greater": "np.float64({} > {})",
    "greater_equal": "np.float64({} >= {})",
    "equal": "np.float64({} == {})",
    "not_equal": "np.float64({} != {})",
    "where": "{1} if {0} != 0.0 else {2}",
    "minimum": "{0} if ({0} <= {1}) | ({0} != {0}) else {1}",
    "maximum": "{0} if ({0} >= {1}) | ({0} != {0}) else {1}",
    "finite_or_zero": "{0} if abs({0}) < inf else 0.0",
    "erf": "math.erf({})",
    "erfc": "math.erfc({})",
    "gammaln": "math.lgamma({})",
    "digamma": "digamma({})",
}


@numba.njit(nogil=True, error_model="numpy")
def _digamma(x: float) -> float:
    """By reflection, the recurrence up to 15, and then the asymptotic series."""
    total = 0.0
    if x < 0:
        total, x = -math.pi / math.tan(math.pi * x), 1 - x
    while x < 15:
        total, x = total - 1 / x, x + 1
    u = 1 / (x * x)
    tail = u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u / 132))))
    return total + math.log(x) - 0.5 / x - tail


class Writer:
    """Writes expressions as statements, apart for those that vary by row.

    The statements read the `numbers` from an array of that name.
    """

    def __init__(self) -> None:
        self.per_draw: list[str] = []
        self.per_row: list[str] = []
        self.numbers: list[float] = []
        self._varying: set[str] = set()

    def assign(self, code: str, by_row: bool = False) -> str:
        """Add a statement, and return its variable."""
        variable = f"v{len(self.per_draw) + len(self.per_row)}"
        (self.per_row if by_row else self.per_draw).append(f"{variable} = {code}")
        if by_row:
            self._varying.add(variable)
        return variable

    def apply(self, name: str, *operands: str) -> str:
        """Add one operation of the graph."""
        if name in _TEMPLATES:
            code = _TEMPLATES[name].format(*operands)
        else:
            code = f"{name if name in VECTORISED else 'np.' + name}({', '.join(operands)})"
        return self.assign(code, not self._varying.isdisjoint(operands))

    def _number(self, value: float) -> str:
        if value in (0, 1):  # these stem from the derivatives, and simplify the code
            return self.assign(repr(float(value)))
        self.numbers.append(value)
        return self.assign(f"numbers[{len(self.numbers) - 1}]")

    def write(self, expression: Expression, inputs: Mapping[Any, str]) -> list[str]:
        """Add an expression, and return the variables of its results."""
        return expression.fold(inputs, self.apply, self._number)


@lru_cache(maxsize=256)
def compile_source(source: str, signature: Any) -> Any:
    """Compile the function ``kernel`` that `source` defines."""
    scope: dict[str, Any] = {"np": np, "math": math, "digamma": _digamma, **VECTORISED}
    scope.update(add=accumulate, inf=math.inf, __name__=__name__)
    exec(source, scope)
    return compile_function(scope["kernel"], signature, source)
