"""What the weights do not reach: priors and potentials, and the quantities that they determine.

Raw draws miss the share of a variance that a penalty supplies. A calibrated draw restores it: the
penalty gets a random slope with the covariance of its curvature, which for a normal prior is the
same as drawing the prior's mean. That does not mend a hierarchy, whose mode is no summary of it.

References
----------
Bardsley, J. M., Solonen, A., Haario, H. and Laine, M. (2014). Randomize-then-optimize. SIAM Journal
on Scientific Computing 36, A1895-A1910.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayesboot._arrays import Array, divide
from bayesboot._bootstrap.streams import Units, calibration_draws
from bayesboot._diagnostics import of_pymc
from bayesboot._diagnostics.warning import Finding
from bayesboot._optimize.refit import Draws, Evaluators
from bayesboot._optimize.solver import Local, Solution
from bayesboot._pymc.density import Density
from bayesboot._pymc.mode import Mode, covariance, hierarchical_scales

_LEAST_SHARE = 0.64  # of a variance that the data must supply: 80% of a standard deviation
_UNMOVED = 1e-4  # of the posterior's variance: draws with 1% of its spread
_STREAM = 1  # sets the slopes' random numbers apart from the noise's


class PriorLed(NamedTuple):
    """Which of the reported scalars the reweighted data do not determine."""

    named: Array  # those that a reading of their interval warns of
    unknown: Array  # those of them that get their whole range
    hierarchical: bool
    notes: list[Finding]


def _data_share(slopes: Array, inverse: Array, penalty: Array) -> Array:
    """Of the variance of quantities with these slopes (m, p), the share that is not a penalty's."""
    moves = slopes @ inverse
    return 1 - divide(((moves @ penalty) * moves).sum(1), (moves * slopes).sum(1))


def prior_led(
    density: Density, mode: Mode, scores: Array, slopes: Array, inputs: list[set[str]]
) -> PriorLed:
    """Given the working rows' scores, and each reported scalar's slopes and free variables."""
    if density.has_quantile:  # whose information no curvature shows
        return PriorLed(np.zeros(len(slopes), bool), np.zeros(len(slopes), bool), False, [])
    fixed, theta = mode.held | mode.on_bound, mode.theta[:, None]
    inverse, priors = covariance(mode.hessian, fixed), density.prior_curvature(theta)[0]
    scales, collapsed = hierarchical_scales(density, mode)
    each, relevant = np.eye(fixed.size), ~fixed & ~mode.undetermined & ~collapsed
    share, notes = _data_share(each, inverse, priors), []
    if (led := relevant & (share < _LEAST_SHARE)).any():
        spread = np.sqrt(max(share[led].min(), 0))
        notes.append(of_pymc.PRIOR_LED(names=density.names(led), spread=spread))
    if not density.has_fisher:  # with Fisher rows, the warning about leverage says this
        weighted = _data_share(each, inverse, density.penalty_curvature(theta)[0]) >= _LEAST_SHARE
        unmoved = ((scores @ inverse) ** 2).sum(0) < _UNMOVED * np.diag(inverse)
        if (still := relevant & weighted & unmoved).any():
            notes.append(of_pymc.UNMOVED_BY_WEIGHTS(names=density.names(still)))
    named = _data_share(slopes, inverse, priors) < _LEAST_SHARE
    if not (scales & (led | collapsed)).any():
        return PriorLed(named, np.zeros_like(named), False, notes)
    lost, own = set(density.names(collapsed)), set(density.names(scales))
    unknown = named | np.array([bool(names & lost) or names <= own for names in inputs])
    unknown &= np.array([bool(names) for names in inputs])
    # Pooled groups leave every other quantity too narrow as well.
    return PriorLed(unknown | collapsed.any(), unknown, True, notes)


@dataclass(frozen=True)
class _SlopedLoss:
    """A `Loss` plus a linear term for each draw, in the logarithm of a positive coordinate."""

    loss: Any
    slopes: Array  # (p, B)
    mode: Array  # (p, 1)
    room: Array  # (p, 1), see `log_room`

    def evaluators(self, draws: Draws) -> Evaluators:
        inner = self.loss.evaluators(draws)

        def sloped(evaluate: Any) -> Any:
            @np.errstate(all="ignore")
            def local(theta: Array, members: Array) -> Local:
                value, gradient, curvature = evaluate(theta, members)
                moved, slopes = theta - self.mode, self.slopes[:, members]
                relative = moved / self.room
                linear = np.where(np.isinf(self.room), moved, self.room * np.log1p(relative))
                slope = slopes / (1 + relative)
                if evaluate is inner.exact:
                    np.einsum("iib->ib", curvature)[...] -= slope / (self.room + moved)
                return value + (slopes * linear).sum(0), gradient + slope, curvature

            return local

        return Evaluators(sloped(inner.exact), approximate=sloped(inner.approximate))

    def report(self, draws: Draws, found: Solution) -> dict[str, Array]:
        values: dict[str, Array] = self.loss.report(draws, found)
        return values


@dataclass(frozen=True)
class RandomPenalty:
    """A `Calibrator` whose refits also get a random slope of the penalty."""

    refits: Any  # a calibrator with a `refitter` and a `seed`
    offset: Array  # (p,), the mean slope, which centres the draws
    root: Array  # (k, p), of the penalty's curvature
    room: Array

    def _slopes(self, rng: np.random.Generator, size: int) -> Array:
        return self.offset + rng.standard_normal((size, len(self.root))) @ self.root

    def __call__(self, units: list[Units], sets: Array, first: int, count: int) -> dict[str, Array]:
        """Consecutive draws: ``values`` and ``status``, as from a `Batch`."""
        stream, refitter = replace(units[0], key=(_STREAM,)), self.refits.refitter
        slopes = calibration_draws(self.refits.seed, stream, first, count, self._slopes)
        loss = _SlopedLoss(refitter.loss, slopes.T, refitter.theta, self.room[:, None])
        refits = replace(self.refits, refitter=replace(refitter, loss=loss))
        found: dict[str, Array] = refits(units, sets, first, count)
        return found
