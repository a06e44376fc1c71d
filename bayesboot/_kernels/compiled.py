"""The compiled engine: one fused, vectorised loop per model, and the weights, without the GIL.

The generated source holds numbered variables, numbers and names from this module, and no text of
the user's.
"""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numba
import numpy as np

from bayesboot._arrays import Array
from bayesboot._curves.curve import Curve
from bayesboot._families.family import Family
from bayesboot._formula.faddeeva import elementary
from bayesboot._formula.graph import Expression
from bayesboot._kernels import exp_log, trigonometry
from bayesboot._kernels.intrinsics import accumulate
from bayesboot._kernels.numpy_sums import Pool
from bayesboot._parallel import released

_LOG_RANGE = 32 * math.log(2)  # of the random bits behind a weight
_U = np.uint64
_COMPILING = threading.Lock()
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


class _Writer:
    """Writes expressions as statements, inside the loop over rows only where they vary by row."""

    def __init__(self) -> None:
        self.per_draw: list[str] = []
        self.per_row: list[str] = []
        self._varying: set[str] = set()

    def assign(self, code: str, by_row: bool) -> str:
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

    def write(self, expression: Expression, inputs: Mapping[int, str]) -> list[str]:
        """Add an expression, and return the variables of its results."""
        return expression.fold(inputs, self.apply, lambda v: self.assign(repr(float(v)), False))


def _source(body: Expression, loss: Expression, size: int) -> str:
    """The kernel for `size` parameters, with a derivative for each output after the first."""
    writer, q = _Writer(), len(body.outputs) - 1
    inputs = {
        key: writer.assign(f"theta[{key}, b]", False)
        if key < size
        else writer.assign(f"features[{key - size}, d, i]", True)
        for key in body.inputs
    }
    mean, *slopes = writer.write(body, inputs)
    given, last = {0: mean, 1: writer.assign("y[e, i]", True)}, max(loss.inputs)
    for key in range(2, last + 1):
        given[key] = writer.assign(f"features[features.shape[0] - {last + 1 - key}, d, i]", True)
    deviance, score, curvature = writer.write(loss, given)
    pairs = [(j, k) for j in range(q) for k in range(j + 1)]
    totals = ["f", *(f"g{j}" for j in range(q)), *(f"h{j}_{k}" for j, k in pairs)]
    before = [*writer.per_draw, *(f"{total} = 0.0" for total in totals)]
    loop = [*writer.per_row, "w = weights[m, i]", f"f = add(f, w, {deviance})"]
    for j, slope in enumerate(slopes):
        loop += [f"s{j} = " + _TEMPLATES["finite_or_zero"].format(slope)]
        loop += [f"w{j} = w * s{j}", f"g{j} = add(g{j}, w{j}, {score})"]
    loop += [f"h{j}_{k} = add(h{j}_{k}, w{j} * {curvature}, s{k})" for j, k in pairs]
    after = ["value[b] = 0.5 * f", *(f"gradient[{j}, b] = g{j}" for j in range(q))]
    after += [f"curvature[{j}, {k}, b] = curvature[{k}, {j}, b] = h{j}_{k}" for j, k in pairs]
    return "\n".join(
        [
            "def kernel(theta, features, feature_of, y, y_of, weights, weights_of,",
            "           value, gradient, curvature):",
            "    for b in range(theta.shape[1]):",
            "        d, e, m = feature_of[b], y_of[b], weights_of[b]",
            *(8 * " " + line for line in before),
            "        for i in range(y.shape[1]):",
            *(12 * " " + line for line in loop),
            *(8 * " " + line for line in after),
        ]
    )


@lru_cache(maxsize=64)
def _kernel(body: Expression, loss: Expression, q: int) -> Callable[..., None]:
    scope: dict[str, Any] = {"np": np, "math": math, "digamma": _digamma, **VECTORISED}
    scope.update(add=accumulate, inf=math.inf, nan=math.nan)
    exec(_source(elementary(body), loss, q), scope)

    def array(ndim: int, dtype: Any = numba.float64, readonly: bool = True) -> Any:
        return numba.types.Array(dtype, ndim, "C", readonly=readonly)

    index = array(1, numba.intp)
    inputs = (array(2), array(3), index, array(2), index, array(2), index)
    signature = numba.void(*inputs, *(array(ndim, readonly=False) for ndim in (1, 2, 3)))
    return numba.njit(signature, nogil=True, error_model="numpy")(scope["kernel"])


def sums(
    curve: Curve, family: Family, slopes: bool, theta: Array, *data: Array
) -> tuple[Array, Array, Array]:
    """As `numpy_sums.sums`, for a curve that has an expression."""
    q, size = theta.shape
    with _COMPILING:
        kernel = _kernel(curve.body(slopes), family.loss, q)
    q *= slopes
    out = np.empty(size), np.empty((q, size)), np.empty((q, q, size))
    with released(size * data[2].shape[1]):
        kernel(np.ascontiguousarray(theta), *data, *out)
    return out


@numba.njit(nogil=True, error_model="numpy")
def _pool_rows(
    weights: Array, rows: Array, ends: Array, spread: Array, mass: Array, y: Array, scatter: Array
) -> None:
    for b in range(weights.shape[0]):
        first, within = np.uintp(0), 0.0
        for j in range(ends.size):
            total = moment = square = 0.0
            for i in range(first, ends[j]):
                w = weights[b, rows[i]]
                total += w
                moment += w * spread[i]
                square += w * spread[i] * spread[i]
            shift = moment / total if total > 0 else 0.0
            mass[b, j], first = total, ends[j]
            y[b, j] += shift
            within += square - shift * moment
        scatter[b] = within / 2 if within > 0 else 0.0


def pooled(pool: Pool, weights: Array) -> tuple[Array, Array, Array]:
    """As `numpy_sums.pooled`."""
    rows = np.argsort(pool.codes, kind="stable").astype(np.uintp)
    ends = np.bincount(pool.codes).cumsum().astype(np.uintp)
    y = np.tile(pool.centre, (len(weights), 1))
    out = np.empty_like(y), y, np.empty(len(y))
    with released(weights.size):
        _pool_rows(np.ascontiguousarray(weights), rows, ends, pool.spread[rows], *out)
    return out


@numba.njit(nogil=True, error_model="numpy")
def _fill(states: Array, block: int, n: int, normalized: bool, out: Array) -> None:
    for k in range(len(states)):
        begin, end = k * block * n, min((k + 1) * block * n, out.size)
        a, b, c, counter = states[k, 0], states[k, 1], states[k, 2], states[k, 3]
        for i in range(begin, end, 2):  # SFC64, which gives two weights a step
            word, counter = a + b + counter, counter + _U(1)
            a, b, c = b ^ (b >> _U(11)), c + (c << _U(3)), (c << _U(24) | c >> _U(40)) + word
            out[_U(min(i + 1, end - 1))] = np.int64(word >> _U(32))
            out[_U(i)] = np.int64(word & _U(2**32 - 1))
        for j in range(_U(begin), _U(end)):
            out[j] = _LOG_RANGE - exp_log.log_of_normal(out[j] + 0.5)
        for i in range(begin, end if normalized else begin, n):
            total = 0.0
            for j in range(_U(i), _U(i + n)):
                total = accumulate(total, out[j], 1.0)
            factor = n / total
            for j in range(_U(i), _U(i + n)):
                out[j] *= factor


def exponentials(
    generators: Sequence[np.random.Generator], block: int, size: int, n: int, *, normalized: bool
) -> Array:
    """Weights (size, n), of which each of the SFC64 `generators` gives `block` rows.

    They equal those of `bayesboot.weights` to rounding. NumPy's logarithm is vectorised only with
    AVX-512, and each of its passes goes through memory.
    """
    states = np.array([rng.bit_generator.state["state"]["state"] for rng in generators])
    weights = np.empty(size * n)
    with released(weights.size):
        _fill(states, block, n, normalized, weights)
    return weights.reshape(size, n)


@numba.njit(nogil=True, error_model="numpy")
def _scale_rows(
    sd: Array, shape: Array, scale: Array, normal: Array, words: Array, out: Array
) -> None:
    for d, b in np.ndindex(shape.shape):
        own, factor = sd[d, shape[d, b]], scale[d, b]
        for i in range(own.size):
            out[d, b, i] = own[i] * normal[words[d, b, i]] * factor


def scaled_noise(sd: Array, shape: Array, scale: Array, normal: Array, words: Array) -> Array:
    """As `numpy_sums.scaled_noise`, in one pass."""
    out = np.empty(words.shape)
    _scale_rows(sd, shape, np.ascontiguousarray(scale), normal, words, out)
    return out
