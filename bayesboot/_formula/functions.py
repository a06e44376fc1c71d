"""The functions that a formula may call, and that a traced function may use."""

import math
from collections.abc import Callable

from bayesboot._formula.graph import Term


def _operation(name: str) -> Callable[..., Term]:
    return lambda first, *others: first.apply(name, *others)


def _logaddexp(a: Term, b: Term) -> Term:
    # Selecting, where `maximum` and `abs` would do, gives the right derivative at a = b.
    above = a.apply("greater", b)
    high, low = above.apply("where", a, b), above.apply("where", b, a)
    return high + (low - high).apply("exp").apply("log1p")


def _gamma(x: Term) -> Term:
    odd = x.apply("floor") - 2 * (x / 2).apply("floor")
    return (1 - 2 * odd * x.apply("less", 0)) * x.apply("gammaln").apply("exp")


def _sinc(x: Term) -> Term:
    return x.apply("equal", 0).apply("where", 1, (math.pi * x).apply("sin") / (math.pi * x))


def _heaviside(x: Term, at_zero: Term) -> Term:
    return x.apply("equal", 0).apply("where", at_zero, x.apply("greater", 0))


def _voigt_profile(x: Term, sigma: Term, gamma: Term) -> Term:
    scale = math.sqrt(0.5) / sigma
    u, v = x * scale, gamma * scale
    return u.apply("faddeeva_real", v, u.apply("faddeeva", v)) * (scale / math.sqrt(math.pi))


_UNARY = (
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
    *("erf", "erfc", "expit", "gammaln", "abs", "sign", "floor"),
)

#: Name, number of arguments, and how to build the call.
FUNCTIONS: dict[str, tuple[int, Callable[..., Term]]] = {
    **{name: (1, _operation(name)) for name in _UNARY},
    **{name: (2, _operation(name)) for name in ("power", "arctan2", "minimum", "maximum")},
    "where": (3, _operation("where")),
    "I": (1, lambda x: x),  # R's
    "square": (1, lambda x: x * x),
    "cbrt": (1, lambda x: x.apply("sign") * x.apply("abs") ** (1 / 3)),
    "exp2": (1, lambda x: 2**x),
    "ceil": (1, lambda x: -(-x).apply("floor")),
    "logit": (1, lambda x: (x / (1 - x)).apply("log")),
    "ndtr": (1, lambda x: 0.5 * (x * -math.sqrt(0.5)).apply("erfc")),
    "gamma": (1, _gamma),
    "sinc": (1, _sinc),
    "hypot": (2, lambda a, b: (a * a + b * b).apply("sqrt")),
    "logaddexp": (2, _logaddexp),
    "heaviside": (2, _heaviside),
    "voigt_profile": (3, _voigt_profile),
    "clip": (3, lambda x, low, high: x.apply("maximum", low).apply("minimum", high)),
}
_ALIASES = {
    **{"a" + name[3:]: name for name in FUNCTIONS if name.startswith("arc")},
    **{"ln": "log", "pow": "power", "absolute": "abs", "fabs": "abs", "lgamma": "gammaln"},
    **{"min": "minimum", "max": "maximum", "pmin": "minimum", "pmax": "maximum"},
    **{"ifelse": "where", "plogis": "expit", "pnorm": "ndtr"},
}
FUNCTIONS.update({alias: FUNCTIONS[name] for alias, name in _ALIASES.items()})


def both(a: Term, b: Term) -> Term:
    """Logical and."""
    return a.apply("not_equal", 0) * b.apply("not_equal", 0)


def either(a: Term, b: Term) -> Term:
    """Logical or."""
    return a.apply("not_equal", 0).apply("maximum", b.apply("not_equal", 0))
