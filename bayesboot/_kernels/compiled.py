"""The compiled engine: one fused, vectorised loop per model, and the weights, without the GIL."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numba import types

from bayesboot._arrays import Array
from bayesboot._compile import exp_log
from bayesboot._compile.cache import INDEX, array, native
from bayesboot._compile.intrinsics import accumulate
from bayesboot._compile.source import Writer, compile_source
from bayesboot._curves.curve import Curve
from bayesboot._families.family import Family
from bayesboot._formula.faddeeva import elementary
from bayesboot._formula.graph import Expression
from bayesboot._kernels.numpy_sums import Pool
from bayesboot._parallel import released

_LOG_RANGE = 32 * math.log(2)  # of the random bits behind a weight
_U = np.uint64
_OUT = [array(ndim, written=True) for ndim in (1, 2, 3)]
_OF = array(1, INDEX, written=True)
SUMS = types.void(array(1), _OUT[1], array(3), _OF, array(2), _OF, array(2), _OF, *_OUT)


def _source(body: Expression, loss: Expression, size: int) -> tuple[str, Array]:
    """The kernel for `size` parameters, with a derivative for each output after the first."""
    writer, q = Writer(), len(body.outputs) - 1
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
        loop += [f"s{j} = {slope} if abs({slope}) < inf else 0.0"]
        loop += [f"w{j} = w * s{j}", f"g{j} = add(g{j}, w{j}, {score})"]
    loop += [f"h{j}_{k} = add(h{j}_{k}, w{j} * {curvature}, s{k})" for j, k in pairs]
    after = ["value[b] = 0.5 * f", *(f"gradient[{j}, b] = g{j}" for j in range(q))]
    after += [f"curvature[{j}, {k}, b] = curvature[{k}, {j}, b] = h{j}_{k}" for j, k in pairs]
    source = "\n".join(
        [
            "def kernel(numbers, theta, features, feature_of, y, y_of, weights, weights_of,",
            "           value, gradient, curvature):",
            "    for b in range(theta.shape[1]):",
            "        d, e, m = feature_of[b], y_of[b], weights_of[b]",
            *(8 * " " + line for line in before),
            "        for i in range(y.shape[1]):",
            *(12 * " " + line for line in loop),
            *(8 * " " + line for line in after),
        ]
    )

    return source, np.array(writer.numbers, float)


@lru_cache(maxsize=64)
def kernel_of(body: Expression, loss: Expression, size: int) -> tuple[Any, Array]:
    """The compiled sums, of the signature `SUMS`, and their first argument."""
    source, numbers = _source(elementary(body), loss, size)
    return compile_source(source, SUMS), numbers


def sums(
    curve: Curve, family: Family, slopes: bool, theta: Array, *data: Array
) -> tuple[Array, Array, Array]:
    """As `numpy_sums.sums`, for a curve that has an expression."""
    q, size = theta.shape
    kernel, numbers = kernel_of(curve.body(slopes), family.loss, q)
    q *= slopes
    out = np.empty(size), np.empty((q, size)), np.empty((q, q, size))
    with released(size * data[2].shape[1]):
        kernel(numbers, np.require(theta, requirements=["C", "W"]), *data, *out)
    return out


@native(array(2), array(1, types.uintp), array(1, types.uintp), array(1), _OUT[1], _OUT[1], _OUT[0])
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


@native(array(2, types.uint64), INDEX, INDEX, types.boolean, _OUT[0])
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


@native(
    array(3), array(2, INDEX), array(2), array(1, types.float32), array(3, types.uint16), _OUT[2]
)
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
    _scale_rows(*map(np.ascontiguousarray, (sd, shape, scale, normal, words)), out)
    return out
