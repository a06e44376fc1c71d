"""Every function of a formula, in both engines, against mpmath's derivative."""

import mpmath as mp
import numpy as np
import pytest

from bayesboot._curves.expression import ExpressionCurve
from bayesboot._families.normal import Normal
from bayesboot._formula.functions import FUNCTIONS
from bayesboot._formula.graph import Graph
from bayesboot._formula.parser import parse_expression
from bayesboot._kernels import compiled, numpy_sums

SAME = (
    "exp expm1 log log1p log10 sqrt sin cos tan sinh cosh tanh erf erfc gamma cbrt floor ceil sign"
)
REFERENCES = {
    **{f"{name}(u)": getattr(mp, name) for name in SAME.split()},
    **{f"arc{name}(u)": getattr(mp, "a" + name) for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "arccosh(1 + u)": lambda u: mp.acosh(1 + u),
    "log2(u)": lambda u: mp.log(u, 2),
    "exp2(u)": lambda u: 2**u,
    "expit(u)": lambda u: 1 / (1 + mp.exp(-u)),
    "logit(u)": lambda u: mp.log(u / (1 - u)),
    "ndtr(u)": mp.ncdf,
    "gammaln(u - 2)": lambda u: mp.log(abs(mp.gamma(u - 2))),
    "voigt_profile(u, 1 - u/2, u/3)": lambda u: voigt(u, 1 - u / 2, u / 3),
    "sinc(u)": mp.sincpi,
    "square(u)": lambda u: u * u,
    "abs(u - 0.5)": lambda u: abs(u - 0.5),
    "power(u, 2*u)": lambda u: u ** (2 * u),
    "u**-2 + u**2.5 + u**5": lambda u: u**-2 + u**2.5 + u**5,
    "arctan2(u, 1 - 3*u)": lambda u: mp.atan2(u, 1 - 3 * u),
    "hypot(u, 1 - u)": lambda u: mp.hypot(u, 1 - u),
    "logaddexp(u, 1 - u)": lambda u: mp.log(mp.exp(u) + mp.exp(1 - u)),
    "minimum(u, 1 - u)": lambda u: min(u, 1 - u),
    "maximum(u, 1 - u)": lambda u: max(u, 1 - u),
    "clip(u, 0.3, 0.6)": lambda u: min(max(u, 0.3), 0.6),
    "heaviside(u - 0.5, 1)*u": lambda u: u * (u > 0.5),
    "where(u > 0.5, sqrt(u - 0.5), u)": lambda u: mp.sqrt(u - 0.5) if u > 0.5 else u,
}
X = np.array([0.2, 0.45, 0.8])


def voigt(x, sigma, gamma):
    z = mp.mpc(x, gamma) / (sigma * mp.sqrt(2))
    return (mp.exp(-z * z) * mp.erfc(-1j * z)).real / (sigma * mp.sqrt(2 * mp.pi))


def curve(text):
    parsed, graph = parse_expression(text), Graph()
    a, x = graph.input(0), graph.input(1)
    inputs = {s: {"a": a, "x": x, "u": a * x}[s.name] for s in parsed.symbols}
    return ExpressionCurve(graph.finish(graph.include(parsed.expression, inputs)), 1)


def sums(engine, text, a, x):
    found, zero = curve(text), np.zeros(1, np.intp)
    data = (
        found.features(x[None, None]),
        zero,
        np.zeros((1, x.size)),
        zero,
        np.ones((1, x.size)),
        zero,
    )
    with np.errstate(all="ignore"):
        return [
            float(part.item())
            for part in engine.sums(found, Normal(), True, np.array([[a]]), *data)
        ]


def expected_sums(function, a, x):
    with mp.workdps(30):
        f = np.array([float(function(mp.mpf(a) * v)) for v in x])
        slope = np.array([float(mp.diff(lambda t, v=v: function(t * v), a)) for v in x])
    return [f @ f / 2, f @ slope, slope @ slope]


def test_every_function_has_a_reference():
    tested = {
        FUNCTIONS[name] for name in FUNCTIONS if any(t.startswith(name + "(") for t in REFERENCES)
    }
    assert tested == set(FUNCTIONS.values()) - {FUNCTIONS["I"]}


@pytest.mark.parametrize("text", REFERENCES)
def test_numpy(text):
    expected = expected_sums(REFERENCES[text], 1.03, X)
    assert sums(numpy_sums, text, 1.03, X) == pytest.approx(expected, rel=1e-12, abs=1e-14)


@pytest.mark.parametrize("part", range(3))
def test_numba(part):
    texts = list(REFERENCES)[part::3]
    expected = expected_sums(lambda u: sum(REFERENCES[text](u) for text in texts), 1.03, X)
    assert sums(compiled, " + ".join(texts), 1.03, X) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("engine", [numpy_sums, compiled])
@pytest.mark.parametrize(
    ("text", "x", "value", "slope"),
    [
        ("x**a + a", 0, 2, 1),
        ("a/(1 + exp(a*x)) + a", 1000, 2, 1),
        ("a*(1 + 1/(1 + (a/x)**a))", 0, 2, 1),
        ("where(x < a, a, sqrt(x - a))", 0, 2, 1),
    ],
)
def test_derivatives_take_their_limits(engine, text, x, value, slope):
    assert sums(engine, text, 2.0, np.array([float(x)])) == [value**2 / 2, value * slope, slope**2]


@pytest.mark.parametrize("engine", [numpy_sums, compiled])
@pytest.mark.parametrize("text", ["maximum(log(-a*x), 0)", "minimum(0, sqrt(-a*x))"])
def test_nan_is_not_lost(engine, text):
    assert np.isnan(sums(engine, text, 2.0, X)[0])
