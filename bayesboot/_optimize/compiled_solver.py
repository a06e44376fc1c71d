"""The refits of `solver.minimize`, one after another in compiled code.

With few rows, NumPy spends more on the solver's bookkeeping than on the curve. This takes the same
steps by the same rules, which `solver` explains, and a test holds the two together.
"""

from dataclasses import replace
from typing import Any

import numba
import numpy as np
from numba import types

from bayesboot._arrays import EPS, Array
from bayesboot._compile.cache import FLOAT, INDEX, array, as_argument, native
from bayesboot._kernels.compiled import SUMS, kernel_of
from bayesboot._optimize.problem import Objective, Problem
from bayesboot._optimize.solver import (
    AS_ASSUMED,
    CONCAVE,
    FAILED,
    LONGEST_STEP,
    MOST_CORRECTED,
    MUCH_FLATTER,
    NEAR,
    PATIENCE,
    PROGRESS,
    RATES,
    SECANT_RATE,
    SLOW,
    STEEPER,
    USUAL_ITERATIONS,
    Local,
    Rules,
    Solution,
    Status,
)
from bayesboot._parallel import released

# The rows of the work array: first of the draw, and then of its data set.
_THETA, _GRADIENT, _STEP, _PIVOTS, _BLOCKED, _ERROR, _LEAST, _HELD, _LOWER, _UPPER = range(10)
_WORK_ROWS = 10
_CURVATURE, _ANCHOR, _FACTOR = range(3)  # the matrices

_helper = numba.njit(nogil=True, error_model="numpy", _nrt=False)


@_helper
def _newton(work: Array, matrices: Array, damping: float) -> tuple[float, bool]:
    """Write the step, and return its decrement and whether it is regular."""
    p, decrement, regular = work.shape[1], 0.0, True
    for j in range(p):
        diagonal = matrices[_CURVATURE, j, j] + damping * matrices[_ANCHOR, j, j]
        pivot, right = diagonal, work[_GRADIENT, j]
        for k in range(j):
            scaled = matrices[_FACTOR, j, k] * work[_PIVOTS, k]
            pivot -= matrices[_FACTOR, j, k] * scaled
            right -= work[_STEP, k] * scaled
        usable = pivot > max(4 * EPS * abs(diagonal), work[_LEAST, j])
        if not (usable or work[_BLOCKED, j]):
            regular = False
            if pivot < -CONCAVE * abs(diagonal):
                decrement = np.nan
        inverse = 1 / pivot if usable and not work[_BLOCKED, j] else 0.0
        for i in range(j + 1, p):
            total = matrices[_CURVATURE, i, j] + damping * matrices[_ANCHOR, i, j]
            for k in range(j):
                total -= matrices[_FACTOR, i, k] * matrices[_FACTOR, j, k] * work[_PIVOTS, k]
            matrices[_FACTOR, i, j] = total * inverse
        work[_PIVOTS, j], work[_STEP, j] = pivot, right * inverse
        decrement += right * inverse * right
    for j in range(p - 1, -1, -1):
        total = -work[_STEP, j]
        for i in range(j + 1, p):
            total -= matrices[_FACTOR, i, j] * work[_STEP, i]
        work[_STEP, j] = total
    return decrement, regular


@_helper
def _reach(work: Array) -> float:
    """The step's length in standard errors."""
    reach = 0.0
    for j in range(work.shape[1]):
        reach = max(reach, abs(work[_STEP, j]) / work[_ERROR, j])
    return reach


@_helper
def _within(work: Array, decrement: float, tolerance: float, variance: float, floor: float) -> bool:
    small = decrement <= tolerance**2 * variance and _reach(work) <= tolerance
    return small or decrement <= floor


@_helper
def _trial(work: Array, matrices: Array, damping: float, decrement: float, trial: Array) -> float:
    """Write the next point, and return the fall that is expected there."""
    p, share, outward = work.shape[1], 1.0, False
    for j in range(p):
        wall = work[_LOWER if work[_STEP, j] < 0 else _UPPER, j]
        if work[_STEP, j] != 0 and work[_THETA, j] == wall:
            work[_BLOCKED, j], outward = 1.0, True
    if outward:
        decrement, _ = _newton(work, matrices, damping)
    for j in range(p):
        room = work[_LOWER if work[_STEP, j] < 0 else _UPPER, j] - work[_THETA, j]
        if 0 < abs(room) < share * abs(work[_STEP, j]):
            share = room / work[_STEP, j]
    for j in range(p):
        wall = work[_LOWER if work[_STEP, j] < 0 else _UPPER, j]
        met = abs(wall) < np.inf and 0 <= (wall - work[_THETA, j]) / work[_STEP, j] <= share
        point = wall if met else work[_THETA, j] + share * work[_STEP, j]
        trial[j, 0] = min(max(point, work[_LOWER, j]), work[_UPPER, j])
    return decrement * share * (1 - share / 2)


@_helper
def _adapted(work: Array, matrices: Array, damping: float, ratio: float, decrement: float) -> float:
    damping *= 0.1 if ratio < MUCH_FLATTER else 0.3 if ratio < AS_ASSUMED else 1.0
    if not ratio > STEEPER:
        return damping
    length = 0.0
    for j in range(work.shape[1]):
        for k in range(work.shape[1]):
            length += work[_STEP, j] * matrices[_ANCHOR, j, k] * work[_STEP, k]
    extra = (min(ratio, FAILED) - 1) * decrement / length
    return damping + (extra if 0 < extra < np.inf else 3 * damping + 0.05)


@_helper
def _secant(work: Array, trial: Array, gradient: Array, curvature: Array) -> None:
    p, assumed, met = len(trial), 0.0, 0.0
    pushed, change = work[_PIVOTS], work[_STEP]  # which are no longer needed
    for j in range(p):
        pushed[j], change[j] = 0.0, gradient[j, 0] - work[_GRADIENT, j]
        for k in range(p):
            pushed[j] += curvature[j, k, 0] * (trial[k, 0] - work[_THETA, k])
        assumed += pushed[j] * (trial[j, 0] - work[_THETA, j])
        met += change[j] * (trial[j, 0] - work[_THETA, j])
    if assumed / MOST_CORRECTED < met < assumed * MOST_CORRECTED:
        for j in range(p):
            for k in range(j + 1):
                curvature[j, k, 0] += change[j] / met * change[k] - pushed[j] / assumed * pushed[k]


@_helper
def _finite(value: float, gradient: Array, curvature: Array, b: int) -> bool:
    for j in range(len(gradient)):
        value += gradient[j, b] + curvature[j, j, b]
    return abs(value) < np.inf


@_helper
def _move(
    work: Array, matrices: Array, theta: Array, gradient: Array, curvature: Array, b: int
) -> None:
    for j in range(len(theta)):
        work[_THETA, j], work[_GRADIENT, j] = theta[j, b], gradient[j, b]
        for k in range(j + 1):
            matrices[_CURVATURE, j, k] = curvature[j, k, b]


@native(
    *(types.FunctionType(SUMS), array(1), array(3), array(2), array(2), array(2, INDEX)),
    *(array(2), array(1), array(2), array(3), array(3), array(3), array(1), array(1)),
    *(FLOAT, FLOAT, INDEX, array(2, written=True), array(1, written=True)),
    *(array(1, types.int8, written=True), array(1, types.int32, written=True)),
)
def _refit(
    sums: Any,
    numbers: Array,
    features: Array,
    y: Array,
    weights: Array,
    rows_of: Array,
    start: Array,
    first_value: Array,
    first_gradient: Array,
    first_curvature: Array,
    settings: Array,
    anchors: Array,
    variances: Array,
    floors: Array,
    tolerance: float,
    slack: float,
    max_iterations: int,
    thetas: Array,
    values: Array,
    statuses: Array,
    iterations: Array,
) -> None:
    """`rows_of` (4, B) are each draw's row of the features, `y`, `weights` and `settings`."""
    p = len(start)
    work, matrices, trial = np.zeros((_WORK_ROWS, p)), np.zeros((3, p, p)), np.empty((p, 1))
    found, gradient, curvature = np.empty(1), np.empty((p, 1)), np.empty((p, p, 1))
    feature_of, y_of, weights_of = np.empty(1, np.intp), np.empty(1, np.intp), np.empty(1, np.intp)
    d = -1
    for b in range(start.shape[1]):
        if not _finite(first_value[b], first_gradient, first_curvature, b):
            continue
        feature_of[0], y_of[0], weights_of[0] = rows_of[0, b], rows_of[1, b], rows_of[2, b]
        if rows_of[3, b] != d:
            d = rows_of[3, b]
            for j in range(p):
                for k in range(len(settings)):
                    work[_ERROR + k, j] = settings[k, j, d]
                for k in range(p):
                    matrices[_ANCHOR, j, k] = anchors[j, k, d]
        _move(work, matrices, start, first_gradient, first_curvature, b)
        value, variance, floor = first_value[b], variances[d], floors[d]
        noise = np.sqrt(abs(value) * floor) + 8 * EPS * abs(value)
        damping, rate, previous, idle, slow, began_regular = 0.0, 0.5, np.inf, 0, False, True
        for iteration in range(max_iterations + 1):
            for j in range(p):
                pressing = work[_THETA, j] == work[_LOWER if work[_GRADIENT, j] > 0 else _UPPER, j]
                work[_BLOCKED, j] = pressing or work[_HELD, j] != 0
            decrement, regular = _newton(work, matrices, damping)
            if iteration == 0:
                began_regular = regular
            last, status = iteration == max_iterations, Status.CONVERGED
            rate = min(max(rate, np.sqrt(decrement / previous), RATES[0]), RATES[1])
            done = _within(work, decrement, tolerance * (1 / rate - 1), variance, floor)
            if (done and damping > 0) or decrement <= noise or last:
                decrement, regular = _newton(work, matrices, 0.0)
                idle += 1
                spent = idle > PATIENCE or last
                if not _within(work, decrement, slack if spent else tolerance, variance, floor):
                    status = Status.ITERATION_LIMIT if last else Status.STALLED
                done = spent or status == Status.CONVERGED
                if not done:
                    decrement, _ = _newton(work, matrices, damping)
                damping /= 30
            if done:
                moves = status == Status.CONVERGED and decrement > floor
                for j in range(p):
                    point = work[_THETA, j] + (work[_STEP, j] if moves else 0.0)
                    thetas[j, b] = min(max(point, work[_LOWER, j]), work[_UPPER, j])
                if not regular and decrement == decrement:
                    status = Status.RAN_AWAY if began_regular else Status.NOT_UNIQUE
                values[b] = value - (decrement / 2 if moves else 0.0)
                statuses[b], iterations[b] = status.value, iteration
                break
            expected = _trial(work, matrices, damping, decrement, trial)
            sums(
                numbers,
                trial,
                features,
                feature_of,
                y,
                y_of,
                weights,
                weights_of,
                found,
                gradient,
                curvature,
            )
            fall, valid = value - found[0], _finite(found[0], gradient, curvature, 0)
            reach = _reach(work)
            if reach > LONGEST_STEP:
                gone = 0.0
                for j in range(p):
                    gone = max(gone, abs(work[_THETA, j] - start[j, b]) / work[_ERROR, j])
                valid &= reach <= LONGEST_STEP + 3 * gone
            accepted = valid and fall >= -noise
            ratio = 1.0 if accepted and expected <= noise else 2 - fall / expected
            if not valid or ratio != ratio:
                ratio = FAILED
            damping = _adapted(work, matrices, damping, ratio, decrement)
            rate, previous = abs(1 - ratio), decrement
            near = accepted and decrement < NEAR * variance and fall > 100 * noise
            slow = slow or (near and rate > SLOW)
            if slow:
                rate = max(rate, SECANT_RATE)
                if near:
                    _secant(work, trial, gradient, curvature)
            if accepted:
                idle *= not fall > PROGRESS * variance + 100 * noise
                value = found[0]
                _move(work, matrices, trial, gradient, curvature, 0)


def minimize(
    problem: Problem,
    objective: Objective,
    start: Array,
    rules: Rules,
    members: Array | None = None,
    first: Local | None = None,
) -> Solution:
    """As `solver.minimize`, with an anchor, for a problem without groups or whitening."""
    anchor, size = rules.anchor, start.shape[1]
    assert anchor is not None
    assert rules.owner is not None
    members, start = np.arange(size) if members is None else members, np.ascontiguousarray(start)
    value, *slopes = first or objective(start, members)
    data, rows_of, offset = objective.arrays(members)
    held = np.zeros(1) if rules.held is None else rules.held
    bounds, owner = (rules.lower[:, None], rules.upper[:, None]), rules.owner[members]
    settings = np.array(np.broadcast_arrays(anchor.std_error, anchor.least_pivots, held, *bounds))
    kernel, numbers = kernel_of(problem.curve.body(True), problem.family.loss, len(start))
    status = np.full(size, Status.NOT_FINITE, np.int8)
    found = Solution(start.copy(), np.full(size, np.inf), status, np.zeros(size, np.int32))
    given = (*data, np.array([*rows_of, owner]), start, value - offset, *slopes, settings)
    given += (anchor.curvature, anchor.variance, rules.floor)
    arguments = as_argument(kernel), numbers, *map(np.ascontiguousarray, given)
    with released(size * (data[1].shape[1] + 10 * len(start))):
        _refit(*arguments, rules.tolerance, rules.slack, rules.max_iterations, *found)
    found.value[:] += offset
    if rules.stragglers and found.iterations.max() > USUAL_ITERATIONS:
        # A batch stops once each data set has only stragglers left, and so must these.
        late = np.flatnonzero(found.iterations >= USUAL_ITERATIONS)
        late = late[np.lexsort((-found.iterations[late], owner[late]))]
        waited = (
            np.arange(late.size) - np.searchsorted(owner[late], owner[late]) >= rules.stragglers
        )
        limit = int(found.iterations[late[waited]].max(initial=USUAL_ITERATIONS - 1)) + 1
        if (cut := np.flatnonzero(found.iterations > limit)).size:
            brief = replace(rules, max_iterations=limit, stragglers=0)
            again = minimize(problem, objective, start[:, cut], brief, members[cut])
            for whole, part in zip(found, again, strict=True):
                whole[..., cut] = part
    return found
