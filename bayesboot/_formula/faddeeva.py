"""The Faddeeva function w(x + iy), behind the Voigt profile, in elementary operations.

NumPy evaluates it with SciPy's `wofz`. The compiled engine and PyMC have no such function, and
get Weideman's rational approximation, which is good to about 1e-12 of the peak.

References
----------
Weideman, J. A. C. (1994). Computation of the complex error function. SIAM Journal on Numerical
Analysis 31, 1497-1518.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from bayesboot._formula.graph import Expression, Graph, Term

_TERMS = 30
_SCALE = math.sqrt(_TERMS / math.sqrt(2))  # Weideman's L


@cache
def _coefficients() -> list[float]:
    """From the highest power down."""
    t = _SCALE * np.tan(np.arange(1 - 2 * _TERMS, 2 * _TERMS) * np.pi / (4 * _TERMS))
    samples = np.r_[0, np.exp(-t * t) * (_SCALE**2 + t * t)]
    return (np.fft.fft(np.fft.fftshift(samples)).real / (4 * _TERMS))[_TERMS:0:-1].tolist()


def _times(a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Term, Term]:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _weideman(x: Term, y: Term) -> tuple[Term, Term]:
    """The real and the imaginary part. Below the real axis, w(z) = 2 exp(-z²) - w(-z)."""
    below = y.apply("less", 0)
    sign = 1 - 2 * below
    u, v = sign * x, _SCALE + sign * y
    norm = 1 / (u * u + v * v)
    inverse = v * norm, u * norm  # 1/(L - iz)
    z = 2 * _SCALE * inverse[0] - 1, 2 * _SCALE * inverse[1]  # (L + iz)/(L - iz)
    # A real polynomial at a complex point takes two real products a term (Knuth, 4.6.4).
    twice, square = 2 * z[0], z[0] * z[0] + z[1] * z[1]
    a: Any
    b: Any
    a, b, *rest = _coefficients()
    for coefficient in rest:
        a, b = b + twice * a, coefficient - square * a
    re, im = _times((2 * (z[0] * a + b), 2 * z[1] * a), inverse)
    re, im = _times((re + 1 / math.sqrt(math.pi), im), inverse)
    size, angle = 2 * below * (below * y * y - x * x).apply("exp"), 2 * x * y
    return sign * re + size * angle.apply("cos"), sign * im - size * angle.apply("sin")


def elementary(expression: Expression) -> Expression:
    """The expression with any Faddeeva function written out."""
    if not any(node[0] == "faddeeva" for node in expression.nodes):
        return expression
    graph = Graph()

    def apply(name: str, *operands: Any) -> Any:
        if name == "faddeeva":
            return _weideman(*operands)
        if name in ("faddeeva_real", "faddeeva_imag"):
            return operands[2][name == "faddeeva_imag"]
        return graph.apply(name, *operands)

    inputs = {key: graph.input(key) for key in expression.inputs}
    return graph.finish(expression.fold(inputs, apply, graph.term))
