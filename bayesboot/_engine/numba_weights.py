"""The weights of `_exponentials`, equal to rounding, in one compiled loop without the GIL.

NumPy's logarithm is vectorised only with AVX-512, and each of its passes goes through memory.
"""

import math
from collections.abc import Sequence

import numba
import numpy as np

from bayesboot._arrays import Array
from bayesboot._engine import vecmath
from bayesboot._engine.baton import released

_LOG_RANGE = 32 * math.log(2)
_U = np.uint64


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
            out[j] = _LOG_RANGE - vecmath.log_of_normal(out[j] + 0.5)
        for i in range(begin, end if normalized else begin, n):
            total = 0.0
            for j in range(_U(i), _U(i + n)):
                total = vecmath.accumulate(total, out[j], 1.0)
            factor = n / total
            for j in range(_U(i), _U(i + n)):
                out[j] *= factor


def exponentials(
    generators: Sequence[np.random.Generator], block: int, size: int, n: int, *, normalized: bool
) -> Array:
    """Weights (size, n), of which each of the SFC64 `generators` gives `block` rows."""
    states = np.array([rng.bit_generator.state["state"]["state"] for rng in generators])
    weights = np.empty(size * n)
    with released(weights.size):
        _fill(states, block, n, normalized, weights)
    return weights.reshape(size, n)
