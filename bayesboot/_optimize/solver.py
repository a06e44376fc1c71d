"""Levenberg-Marquardt over a batch of problems, with the batch axis last.

The one solver behind fits, multi-start searches, refits and studies. It knows an objective only
through an `Evaluator`. Steps and tolerances do not depend on units: damping follows the
curvature, and convergence is judged in standard errors.

References
----------
Marquardt, D. W. (1963). An algorithm for least-squares estimation of nonlinear parameters.
SIAM Journal on Applied Mathematics 11, 431-441.
Fletcher, R. (1971). A modified Marquardt subroutine for non-linear least squares. AERE R-6799.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesboot._arrays import DENSE, EPS, Array, Dense, Step

Local = tuple[Array, Array, Array]
#: ``evaluate(theta, members)``: for the listed members of the batch, at the columns of `theta`
#: (p, B), the objective (B,), its gradient (p, B) and its curvature (..., B), in new arrays.
#: For least squares the objective is half the weighted sum of squares, and the curvature JᵀWJ.
Evaluator = Callable[[Array, Array], Local]

_LOST_CURVATURE = 1e-10  # share of the anchor's, below which a direction counts as flat
CONCAVE = 1e-6  # share of the diagonal, beyond which a negative pivot is no rounding
LONGEST_STEP = 20.0  # standard errors, plus three times the way already gone
PATIENCE = 12  # iterations without measurable progress
USUAL_ITERATIONS = 15  # a refit that needs more is far out in a flat valley
PROGRESS = 1e-4  # a fall of the objective that is measurable, in units of the noise's variance
NEAR = 0.1  # the decrement, in variances, of a step over which the objective is nearly quadratic
SLOW = 0.1  # the rate of convergence beyond which secants correct the curvature
SECANT_RATE = 0.4  # from then on, since one good step no longer shows that the next will be
MOST_CORRECTED = 20.0  # factor by which a secant may change the curvature
_COLD_DAMPING = 1e-3  # Marquardt's, for a start that may be far from the optimum
RATES = (1 / 16, 0.9)  # the fastest and slowest linear convergence that stopping relies on
# The ratio of the curvature that a step met to the curvature that it assumed.
MUCH_FLATTER, AS_ASSUMED, STEEPER, FAILED = 0.5, 1.1, 1.4, 10.0


class Status(IntEnum):
    """How a minimisation ended. The numbers are part of the result format."""

    CONVERGED = 0
    NOT_UNIQUE = 1
    RAN_AWAY = 2
    STALLED = 3
    ITERATION_LIMIT = 4
    NOT_FINITE = 5


@dataclass(frozen=True)
class Anchor:
    """The unweighted optimum of each data set, which sets the scale of its refits."""

    curvature: Array  # (..., D)
    std_error: Array  # (p, D), positive
    variance: Array  # (D,), of the noise: 1 if the objective is a negative log density
    held: Array | None = None  # (p, D)
    layout: Dense = DENSE

    @cached_property
    def least_pivots(self) -> Array:
        """The pivots below which a refit has lost a direction."""
        zero = np.zeros(self.std_error.shape)
        return _LOST_CURVATURE * np.abs(
            self.layout.newton_step(self.curvature, zero, self.held).pivots
        )


@dataclass(frozen=True)
class Rules:
    """Where the solver may go and when it stops. Arrays ending in D have one entry a data set."""

    lower: Array  # (p,)
    upper: Array  # (p,)
    tolerance: float = 2e-4  # standard errors
    slack: float = 1e-3  # what still counts as converged once progress has stopped
    max_iterations: int = 200
    stragglers: int = 0  # members of a data set that need not be waited for
    anchor: Anchor | None = None
    dof: int | None = None  # without an anchor: estimates the noise; None for a log density
    floor: Array = field(default_factory=lambda: np.zeros(1))  # (D,), rounding in the squares
    held: Array | None = None  # (p, D), parameters that keep their start
    owner: Array | None = None  # the data set of each member of the batch
    layout: Dense = DENSE  # of the curvatures

    @cached_property
    def bounded(self) -> bool:
        """Whether any bound is finite."""
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def of(self, array: Array, members: Array) -> Array:
        """A per-data-set array, for some members of the batch."""
        if array.shape[-1] == 1:
            return array
        return array.take(members if self.owner is None else self.owner[members], axis=-1)


class Solution(NamedTuple):
    """The best point that each member of the batch reached."""

    theta: Array  # (p, B)
    value: Array  # (B,), infinite where the start was not finite
    status: Array
    iterations: Array


@dataclass
class _Active:
    """The members that are still iterating."""

    slot: Array
    member: Array
    theta: Array
    value: Array
    gradient: Array
    curvature: Array
    damping: Array
    rate: Array  # how far the quadratic model was off along the last step
    previous: Array  # the decrement of that step
    noise: Array  # the change of the objective that rounding alone can produce
    idle: Array
    slow: Array
    metric: Array | None = None  # without an anchor: the largest diagonal of the curvature yet

    def keep(self, index: Array) -> "_Active":
        arrays = {name: a.take(index, axis=-1) for name, a in vars(self).items() if a is not None}
        return _Active(**arrays)


def minimize(
    evaluate: Evaluator,
    start: Array,
    rules: Rules,
    members: Array | None = None,
    first: Local | None = None,
) -> Solution:
    """Minimise from each column of `start`.

    `members` names the columns to the evaluator; `first` is its answer there, if that is known.
    """
    members = np.arange(start.shape[1]) if members is None else members
    with np.errstate(all="ignore"):
        first = first or evaluate(np.ascontiguousarray(start), members)
        return _Run(evaluate, start, rules, members, first).solve()


def _secant(curvature: Array, step: Array, change: Array, wanted: Array) -> None:
    """Make the curvature along the last step what the `change` of the gradient shows (BFGS).

    JᵀWJ lacks the residuals' term, and converges slowly where that is large.
    """
    if not wanted.any():
        return
    pushed = np.einsum("ijb,jb->ib", curvature, step)
    assumed, met = np.einsum("ib,ib->b", pushed, step), np.einsum("ib,ib->b", change, step)
    wanted = wanted & (met > assumed / MOST_CORRECTED) & (met < assumed * MOST_CORRECTED)
    for vector, scale in ((change, met), (pushed, -assumed)):
        vector = np.where(wanted, vector, 0)
        curvature += (vector / np.where(wanted, scale, 1))[:, None] * vector


class _Run:
    def __init__(
        self, evaluate: Evaluator, start: Array, rules: Rules, members: Array, local: Local
    ) -> None:
        size = members.size
        self.evaluate, self.start, self.rules = evaluate, start, rules
        self.diagonal = rules.layout.diagonal
        status = np.full(size, Status.NOT_FINITE, np.int8)
        self.solution = Solution(start.copy(), np.full(size, np.inf), status, np.zeros(size, "i4"))
        self.began_regular = np.ones(size, bool)
        cold = rules.anchor is None
        self.active = _Active(
            *(np.arange(size), members, start, *local),
            damping=np.full(size, _COLD_DAMPING if cold else 0.0),
            rate=np.full(size, 0.5),
            previous=np.full(size, np.inf),
            noise=np.zeros(size),
            idle=np.zeros(size, np.int8),
            slow=np.zeros(size, bool),
            metric=np.abs(self.diagonal(local[2])) if cold else None,
        )
        if not (finite := self._finite(*local)).all():
            self.active = self.active.keep(np.flatnonzero(finite))

    def _finite(self, value: Array, gradient: Array, curvature: Array) -> Array:
        return np.isfinite(value + gradient.sum(0) + self.diagonal(curvature).sum(0))

    def solve(self) -> Solution:
        for iteration in range(self.rules.max_iterations + 1):
            if not self.active.slot.size:
                break
            if iteration == 0 or self.rules.anchor is None:
                self.active.noise = self._noise(self.active)
            step = self._step(self.active, damped=True)
            if iteration == 0:
                self.began_regular[self.active.slot] = step.regular
            going = self._retire(step, iteration)
            if going is not None:
                self.active = self.active.keep(going)
                step = Step(*(a.take(going, axis=-1) for a in step))
            if self.active.slot.size:
                self._advance(step)
        return self.solution

    def _blocked(self, a: _Active) -> Array | None:
        rules = self.rules
        blocked = None if rules.held is None else rules.of(rules.held, a.member)
        if rules.bounded:
            pressing = np.where(
                a.gradient > 0, a.theta <= rules.lower[:, None], a.theta >= rules.upper[:, None]
            )
            blocked = pressing if blocked is None else pressing | blocked
        return blocked

    def _step(self, a: _Active, damped: bool, also_blocked: Array | None = None) -> Step:
        anchor, curvature, blocked = self.rules.anchor, a.curvature, self._blocked(a)
        if also_blocked is not None:
            blocked = also_blocked if blocked is None else blocked | also_blocked
        if damped and a.damping.any():
            if anchor is not None:
                curvature = curvature + a.damping * self.rules.of(anchor.curvature, a.member)
            else:
                curvature = curvature.copy()
                self.diagonal(curvature)[...] += a.damping * a.metric
        least = 0.0 if anchor is None else self.rules.of(anchor.least_pivots, a.member)
        step = self.rules.layout.newton_step(curvature, a.gradient, blocked, least)
        if not step.regular.all():
            # A log density can curve the wrong way. That is no optimum, and asks for damping.
            concave = step.pivots < -CONCAVE * np.abs(self.diagonal(curvature))
            step.decrement[(concave if blocked is None else concave & ~blocked).any(0)] = np.nan
        return step

    def _variance(self, a: _Active) -> Array | float:
        if self.rules.anchor is not None:
            return self.rules.of(self.rules.anchor.variance, a.member)
        return 1.0 if self.rules.dof is None else 2 / self.rules.dof * a.value

    def _floor(self, a: _Active) -> Array:
        """The sum of squares that rounding alone can produce."""
        floor = self.rules.of(self.rules.floor, a.member)
        if self.rules.anchor is None and self.rules.dof is not None:
            floor = floor + EPS**2 * (self.diagonal(a.curvature) * a.theta * a.theta).sum(0)
        return floor

    def _noise(self, a: _Active) -> Array:
        size = np.abs(a.value)
        return np.sqrt(size * self._floor(a)) + 8 * EPS * size

    def _within(self, a: _Active, step: Step, tolerance: Array | float) -> Array:
        """Whether a step is shorter than `tolerance` standard errors, or lost in rounding."""
        small = step.decrement <= tolerance**2 * self._variance(a)
        if self.rules.anchor is not None and small.any():
            # Weights that leave little curvature make a long step look short by its decrement.
            std_error = self.rules.of(self.rules.anchor.std_error, a.member)
            small &= (np.abs(step.step) / std_error).max(0) <= tolerance
        return small | (step.decrement <= self._floor(a))

    def _only_stragglers(self, iteration: int) -> bool:
        if not self.rules.stragglers or iteration < USUAL_ITERATIONS or self.rules.owner is None:
            return False
        return int(np.bincount(self.rules.owner[self.active.member]).max()) <= self.rules.stragglers

    def _retire(self, step: Step, iteration: int) -> Array | None:
        """Record the members that have finished, and return the others (None: all)."""
        a, rules = self.active, self.rules
        last = iteration == rules.max_iterations or self._only_stragglers(iteration)
        # Convergence is linear, so what remains after the last step is rate / (1 - rate) of it.
        rate = np.maximum(a.rate, np.sqrt(step.decrement / a.previous)).clip(*RATES)
        done = self._within(a, step, rules.tolerance * (1 / rate - 1))
        failure = np.zeros(a.slot.size, np.int8)
        final = step
        # Damping shortens any step, so only an undamped one can show convergence.
        doubt = np.flatnonzero((done & (a.damping > 0)) | (step.decrement <= a.noise) | last)
        if doubt.size:
            some = a.keep(doubt)
            plain = self._step(some, damped=False)
            a.idle[doubt] += 1
            a.damping[doubt] /= 30
            spent = (a.idle[doubt] > PATIENCE) | last
            good = self._within(some, plain, np.where(spent, rules.slack, rules.tolerance))
            done[doubt] = good | spent
            failure[doubt] = np.where(good, 0, Status.ITERATION_LIMIT if last else Status.STALLED)
            final = Step(*(array.copy() for array in step))
            for whole, part in zip(final, plain, strict=True):
                whole[..., doubt] = part
        if not done.any():
            return None
        self._record(np.flatnonzero(done), final, failure, iteration)
        return np.flatnonzero(~done)

    def _record(self, index: Array, step: Step, failure: Array, iteration: int) -> None:
        a, rules = self.active, self.rules
        slot, status, decrement = a.slot[index], failure[index], step.decrement[index]
        theta, value = a.theta.take(index, axis=1), a.value[index]
        # The last step is too short to need checking, and the quadratic model is exact for it.
        moves = (status == 0) & (decrement > rules.of(rules.floor, a.member[index]))
        if rules.anchor is not None:
            theta = theta + np.where(moves, step.step.take(index, axis=1), 0)
            value = value - np.where(moves, decrement / 2, 0)
        if rules.bounded:
            theta = np.clip(theta, rules.lower[:, None], rules.upper[:, None])
        if not step.regular.all():
            lost = self.began_regular[slot] & (rules.anchor is not None)
            flat = ~step.regular[index] & ~np.isnan(decrement)
            status = np.where(flat, np.where(lost, Status.RAN_AWAY, Status.NOT_UNIQUE), status)
        self.solution.theta[:, slot] = theta
        self.solution.value[slot] = value
        self.solution.status[slot] = status
        self.solution.iterations[slot] = iteration

    def _trial(self, step: Step) -> tuple[Array, Array, Array]:
        """The next point, the unshortened step towards it, and the fall expected there."""
        a, move, decrement = self.active, step.step, step.decrement
        if not self.rules.bounded:
            return a.theta + move, move, decrement / 2
        lower, upper = self.rules.lower[:, None], self.rules.upper[:, None]
        outward = ((a.theta <= lower) & (move < 0)) | ((a.theta >= upper) & (move > 0))
        if outward.any():
            move, decrement, _, _ = self._step(a, damped=True, also_blocked=outward)
        # Stop at the first bound met. Clipping alone would leave a narrow valley.
        wall = np.where(move < 0, lower, upper)
        room = (wall - a.theta) / move
        share = np.where(room > 0, room, np.inf).min(0).clip(max=1)
        trial = np.where((room >= 0) & (room <= share), wall, a.theta + share * move)
        return np.clip(trial, lower, upper), move, decrement * share * (1 - share / 2)

    def _advance(self, step: Step) -> None:
        """Try the step, keep it where it helps, and adapt the damping."""
        a, anchor = self.active, self.rules.anchor
        trial, move, expected = self._trial(step)
        value, gradient, curvature = self.evaluate(trial, a.member)
        fall, noise = a.value - value, a.noise
        valid = self._finite(value, gradient, curvature)
        if anchor is not None:
            # On a plateau the step is huge and still goes downhill. Get there gradually.
            std_error = self.rules.of(anchor.std_error, a.member)
            reach = (np.abs(move) / std_error).max(0)
            if (reach > LONGEST_STEP).any():
                gone = (np.abs(a.theta - self.start[:, a.slot]) / std_error).max(0)
                valid &= reach <= LONGEST_STEP + 3 * gone
        accepted = valid & (fall >= -noise)
        ratio = np.where(accepted & (expected <= noise), 1.0, 2 - fall / expected)
        ratio[~valid | np.isnan(ratio)] = FAILED
        self._adapt(ratio, move, step.decrement)
        a.rate, a.previous = np.abs(1 - ratio), step.decrement
        if a.idle.any():
            a.idle[accepted & (fall > PROGRESS * self._variance(a) + 100 * noise)] = 0
        if anchor is not None and self.rules.layout == DENSE:
            near = accepted & (step.decrement < NEAR * self._variance(a)) & (fall > 100 * noise)
            a.slow |= near & (a.rate > SLOW)
            _secant(curvature, trial - a.theta, gradient - a.gradient, near & a.slow)
            a.rate = np.maximum(a.rate, a.slow * SECANT_RATE)
        fresh = (trial, value, gradient, curvature)
        if not accepted.all():
            refused = np.flatnonzero(~accepted)
            for new, old in zip(fresh, (a.theta, a.value, a.gradient, a.curvature), strict=True):
                new[..., refused] = old[..., refused]
        a.theta, a.value, a.gradient, a.curvature = fresh
        if a.metric is not None:
            a.metric = np.maximum(a.metric, np.abs(self.diagonal(curvature)))

    def _adapt(self, ratio: Array, move: Array, decrement: Array) -> None:
        """Move the damping towards the curvature that the step met (after Fletcher, 1971)."""
        a, anchor = self.active, self.rules.anchor
        if a.damping.any():
            a.damping *= np.where(ratio < MUCH_FLATTER, 0.1, np.where(ratio < AS_ASSUMED, 0.3, 1.0))
        steep = np.flatnonzero(ratio > STEEPER)
        if not steep.size:
            return
        s = move[:, steep]
        if anchor is not None:
            metric = self.rules.of(anchor.curvature, a.member[steep])
            length = self.rules.layout.form(metric, s)
        else:
            length = (s * s * np.asarray(a.metric)[:, steep]).sum(0)
        extra = (np.minimum(ratio[steep], FAILED) - 1) * decrement[steep] / length
        known = np.isfinite(extra) & (extra > 0)
        a.damping[steep] += np.where(known, extra, 3 * a.damping[steep] + 0.05)


def minimize_across_kinks(
    evaluate: Evaluator,
    start: Array,
    rules: Rules,
    kinked: tuple[int, ...],
    first: Local | None = None,
    minimize: Callable[..., Solution] = minimize,
) -> Solution:
    """Minimise an objective whose optimum may lie on a kink in one of the `kinked` parameters.

    The gradient does not vanish there, so the solver stalls. Such a point is an optimum if the
    other parameters converge with that one held, and releasing it again gains nothing.
    """
    solution = minimize(evaluate, start, rules, first=first)
    for j in 2 * kinked:
        stuck = np.flatnonzero(np.isin(solution.status, (Status.STALLED, Status.ITERATION_LIMIT)))
        if not stuck.size:
            break
        held = (np.arange(len(start)) == j)[:, None]
        holding = replace(rules, held=held if rules.held is None else held | rules.held)
        rest = minimize(evaluate, solution.theta[:, stuck], holding, stuck)
        free = minimize(evaluate, rest.theta, rules, stuck)
        settled = (rest.status == 0) & (rest.value - free.value <= 1e-8 * np.abs(rest.value))
        solution.theta[:, stuck], solution.value[stuck] = free.theta, free.value
        solution.status[stuck] = np.where(settled, Status.CONVERGED, free.status)
        solution.iterations[stuck] += rest.iterations + free.iterations
    return solution
