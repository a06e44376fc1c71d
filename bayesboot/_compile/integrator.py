"""Adaptive integration of a batch of ODEs, in compiled code that serves every model.

SciPy's solvers call back into Python at each step, which costs more than a whole refit does here.
A trajectory begins with the explicit pair of Dormand and Prince. One that needs many steps may be
stiff, and goes on by extrapolating the linearly implicit Euler method. One that exceeds its budget
of steps is NaN from there on.

References
----------
Dormand, J. R. and Prince, P. J. (1980). A family of embedded Runge-Kutta formulae. Journal of
Computational and Applied Mathematics 6, 19-26.
Hairer, E. and Wanner, G. (1996). Solving Ordinary Differential Equations II, section IV.9.
"""

from typing import Any

import numba
import numpy as np
from numba import types

from bayesboot._arrays import Array
from bayesboot._compile.cache import FLOAT, INDEX, array, native

#: ``rates(numbers, z, out)``. `z` holds the time, the states, the parameters and the columns. The
#: states are followed by their derivatives in one parameter after another.
RATES = types.void(array(1), array(1, written=True), array(1, written=True))

_TOLERANCE, _SLOPE_TOLERANCE = 1e-9, 1e-7  # of one step, relative
# Below these shares of its own peak, and of the largest state's, a value's error is absolute.
_OWN_FLOOR, _COMMON_FLOOR = 1e-6, 1e-10
_EXPLICIT_STEPS = 1000  # more than a smooth system needs for ten swings
_ORDER = 6  # of the extrapolation; more amplifies rounding
_DIFFERENCE = 1e-7  # relative step for the Jacobian, whose errors cost steps and not accuracy

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
# The rows of the work array. The stages, or the extrapolation's table, come first.
_STATE, _NEW, _ESTIMATE, _PEAK, _SCALE, _WORK_ROWS = range(7, 13)

_helper = numba.njit(nogil=True, error_model="numpy", _nrt=False)


@_helper
def _explicit(
    rates: Any, numbers: Array, z: Array, out: Array, work: Array, t: float, h: float, end: float
) -> None:
    """One step. Row 0 of `work` holds the rates at its start, and row 6 gets those at its end."""
    for stage in range(1, 7):
        z[0] = min(t + _NODES[stage] * h, end)
        for i in range(out.size):
            total = 0.0
            for j in range(stage):
                total += _STAGES[stage, j] * work[j, i]
            z[1 + i] = work[_STATE, i] + h * total
        rates(numbers, z, out)
        for i in range(out.size):
            work[stage, i] = out[i]
    for i in range(out.size):
        total = 0.0
        for j in range(7):
            total += _ERROR[j] * work[j, i]
        work[_NEW, i], work[_ESTIMATE, i] = z[1 + i], h * total


@_helper
def _factor(lu: Array, pivots: Array) -> None:
    for j in range(pivots.size):
        best = j
        for i in range(j + 1, pivots.size):
            if abs(lu[i, j]) > abs(lu[best, j]):
                best = i
        pivots[j] = best
        for k in range(j, pivots.size):
            lu[j, k], lu[best, k] = lu[best, k], lu[j, k]
        for i in range(j + 1, pivots.size):
            if lu[i, j] != 0:
                lu[i, j] /= lu[j, j]
                for k in range(j + 1, pivots.size):
                    lu[i, k] -= lu[i, j] * lu[j, k]


@_helper
def _solve(lu: Array, pivots: Array, x: Array) -> None:
    for j in range(x.size):
        x[j], x[pivots[j]] = x[pivots[j]], x[j]
        for i in range(j + 1, x.size):
            x[i] -= lu[i, j] * x[j]
    for j in range(x.size - 1, -1, -1):
        for k in range(j + 1, x.size):
            x[j] -= lu[j, k] * x[k]
        x[j] /= lu[j, j]


@_helper
def _implicit(
    rates: Any,
    numbers: Array,
    z: Array,
    out: Array,
    work: Array,
    t: float,
    h: float,
    algebra: tuple[Array, Array, Array],
) -> None:
    """One step, from the rates in row 0 of `work`."""
    jacobian, lu, pivots = algebra
    size = out.size
    for j in range(size + 1):  # in the time, and then in each state
        z[0] = t
        for i in range(size):
            z[1 + i] = work[_STATE, i]
        before = z[j]
        z[j] += _DIFFERENCE * (work[_SCALE, j - 1] if j else h)
        rates(numbers, z, out)
        for i in range(size):
            slope = (out[i] - work[0, i]) / (z[j] - before)
            jacobian[i, j] = slope if abs(slope) < np.inf else 0.0
    for count in range(1, _ORDER + 1):
        part = h / count
        for i in range(size):
            z[1 + i], out[i] = work[_STATE, i], work[0, i]
            for j in range(size):
                lu[i, j] = (i == j) - part * jacobian[i, 1 + j]
        _factor(lu, pivots)
        for k in range(count):
            if k:
                z[0] = t + k * part
                rates(numbers, z, out)
            for i in range(size):
                out[i] += part * jacobian[i, 0]
            _solve(lu, pivots, out)
            for i in range(size):
                z[1 + i] += part * out[i]
        for i in range(size):
            work[count, i] = z[1 + i]
            for k in range(count - 1, 0, -1):
                work[k, i] = work[k + 1, i] + (work[k + 1, i] - work[k, i]) / (count / k - 1)
    for i in range(size):
        work[_NEW, i], work[_ESTIMATE, i] = work[1, i], work[1, i] - work[2, i]


@_helper
def _error(work: Array, m: int, moving: Array) -> float:
    """The largest error of the step over what is allowed, or infinity."""
    worst = 0.0
    for block in range(work.shape[1] // m):
        first, largest = block * m, 0.0
        for i in range(first, first + m):
            largest = max(largest, work[_PEAK, i], abs(work[_NEW, i]))
        for i in range(first, first + m):
            scale = max(abs(work[_STATE, i]), abs(work[_NEW, i])) + _OWN_FLOOR * work[_PEAK, i]
            scale += _COMMON_FLOOR * largest + 1e-280
            if block and moving[block - 1] != 0:  # a derivative may be 0 but for rounding
                scale += 1e-3 * work[_SCALE, i - first] / abs(moving[block - 1])
            ratio = abs(work[_ESTIMATE, i]) / (scale * (_SLOPE_TOLERANCE if block else _TOLERANCE))
            if not ratio + scale < np.inf:
                return np.inf
            work[_SCALE, i], worst = scale, max(worst, ratio)
    return worst


def _any_layout(ndim: int) -> Any:
    return types.Array(FLOAT, ndim, "A", readonly=True)


@native(
    *(types.FunctionType(RATES), array(1), array(2), array(1, INDEX), array(3), array(2, INDEX)),
    *(array(1, INDEX), array(3, INDEX), _any_layout(4), INDEX, array(3, written=True)),
)
def integrate(
    rates: Any,
    numbers: Array,
    theta: Array,
    moving: Array,
    features: Array,
    order: Array,
    targets: Array,
    sequence: Array,
    amounts: Array,
    budget: int,
    states: Array,
) -> None:
    """Fill `states` (m (1 + s), B, n) for `theta` (q, B), with derivatives in the s `moving`.

    `features` (k + 1 + E, 1 or B, n) are the columns with the time first, the number of each row's
    trajectory, and the times of E boluses. These add `amounts` (E, 1 + s, B, n) to the states
    `targets`, the first m at the start and the rest in the `sequence` (E - m, 1 or B, n). `order`
    sorts the rows by trajectory and time.
    """
    size, q, events = len(states), len(theta), targets.size
    m, k = size // (1 + moving.size), len(features) - 1 - events
    z, out, work = np.empty(1 + size + q + k), np.empty(size), np.empty((_WORK_ROWS, size))
    algebra = np.empty((size, size + 1)), np.empty((size, size)), np.empty(size, np.intp)
    values = np.empty(moving.size)
    for b in range(theta.shape[1]):
        d, track = min(b, features.shape[1] - 1), -1.0
        for j in range(q):
            z[1 + size + j] = theta[j, b]
        for j in range(moving.size):
            values[j] = theta[moving[j], b]
        t, h, steps, given, fresh, after = 0.0, 0.0, 0, 0, True, 0.0
        for row in order[d]:
            if features[k, d, row] != track:
                track, t = features[k, d, row], features[k + 1, d, row]
                h, steps, given = np.inf, 0, 0
                work[:] = 0.0
                for j in range(k):
                    z[1 + size + q + j] = features[j, d, row]
            goal = features[0, d, row]
            while steps <= budget:
                event = given if given < m or given == events else m + sequence[given - m, d, row]
                due = features[k + 1 + event, d, row] if given < events else np.inf
                if given < m or due <= t < goal:
                    for j in range(1 + moving.size):
                        work[_STATE, j * m + targets[event]] += amounts[event, j, b, row]
                    given, fresh, after = given + 1, True, np.nextafter(t, np.inf)
                    continue
                if t >= goal:
                    break
                # A rate may jump at a bolus, so it is evaluated just inside the interval.
                explicit, stop = steps < _EXPLICIT_STEPS, min(goal, due)
                if fresh:
                    z[0] = max(t, after)
                    for i in range(size):
                        z[1 + i] = work[_STATE, i]
                        work[_PEAK, i] = max(work[_PEAK, i], abs(z[1 + i]))
                    rates(numbers, z, out)
                    for i in range(size):
                        work[0, i] = out[i]
                step = min(h, stop - t)
                if explicit:
                    _explicit(rates, numbers, z, out, work, t, step, np.nextafter(due, -np.inf))
                else:
                    _implicit(rates, numbers, z, out, work, max(t, after), step, algebra)
                error, fresh = _error(work, m, values), False
                factor = min(max(0.9 * error ** (-1 / 5 if explicit else -1 / _ORDER), 0.1), 5.0)
                if error > 1 or step == h or h == np.inf:
                    h, steps = step * factor, steps + 1
                if error <= 1:
                    t, fresh = stop if step == stop - t else t + step, not explicit
                    for i in range(size):
                        work[_STATE, i], work[0, i] = work[_NEW, i], work[6, i]
                        work[_PEAK, i] = max(work[_PEAK, i], abs(work[_NEW, i]))
                elif not t + h > t:  # the solution has a pole, or has left the rates' domain
                    steps = budget + 1
            for i in range(size):
                states[i, b, row] = work[_STATE, i] if steps <= budget and t == goal else np.nan
