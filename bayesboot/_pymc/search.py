"""Descend from PyMC's initial point and from many others, over all magnitudes."""

import numpy as np
from scipy import special

from bayesboot._arrays import Array
from bayesboot._engine.solver import Rules, Solution, minimize
from bayesboot._pymc.density import Density

_BUDGET = 4e5  # starts × rows × coordinates
_MOST_STARTS, _FEWEST_STARTS = 64, 4
_SCREENED = 16  # candidates for each start


class Search:
    """Descents in unbounded coordinates, in which a positive variable moves by factors."""

    def __init__(self, density: Density, lower: Array) -> None:
        self.density, self.lower, self.upper = density, lower[:, None], density.upper[:, None]
        self.below, self.above = np.isfinite(self.lower), np.isfinite(self.upper)
        self.rng = np.random.default_rng(0)  # the mode must not depend on the seed of the draws
        size = _BUDGET // (density.width * lower.size * max(lower.size // 20, 1))
        self.count = int(np.clip(size, _FEWEST_STARTS, _MOST_STARTS))
        graphs = density.graphs
        pairs = [
            (v.parameters[v.family.location], v.parameters[v.family.scale])
            for v in graphs.observed
            if v.family and v.family.location is not None and v.family.scale is not None
        ]
        scales = graphs.reaching([s for _, s in pairs]) - graphs.reaching([m for m, _ in pairs])
        self.noise = [density.of({name}) for name in sorted(scales)]

    def _bounded(self, u: Array) -> tuple[Array, Array]:
        """The model's coordinates, and their derivatives."""
        grown, share, span = np.exp(u), special.expit(u), self.upper - self.lower
        cases = [self.below & self.above, self.below, self.above]
        theta = np.select(
            cases, [self.lower + span * share, self.lower + grown, self.upper - grown], u
        )
        return theta, np.select(cases, [span * share * special.expit(-u), grown, -grown], 1.0)

    def _unbounded(self, theta: Array) -> Array:
        low, high = (np.log(d.clip(min=1e-300)) for d in (theta - self.lower, self.upper - theta))
        cases = [self.below & self.above, self.below, self.above]
        return np.select(cases, [(low - high).clip(-20, 20), low, high], theta)

    def _evaluate(self, u: Array, members: Array) -> tuple[Array, Array, Array]:
        theta, slope = self._bounded(u)
        value, gradient = self.density.slope(theta)
        curvature = self.density.information(theta) * slope * slope[:, None]
        gradient *= slope
        # The map's own curvature keeps a step towards a bound from overshooting by many factors.
        np.einsum("iib->ib", curvature)[...] += np.abs(gradient) * (self.below | self.above)
        return value, gradient, curvature

    def _value(self, u: Array) -> Array:
        return self.density.value(self._bounded(u)[0])

    def _fit_noise(self, u: Array) -> tuple[Array, Array]:
        """Match the noise to the residuals, so that points compare by their curves."""
        value = self._value(u)
        for step in (16, 8, 4, 2, 1) if self.noise else ():
            for which in self.noise:
                for sign in (1, -1):
                    trial = u + sign * step * which[:, None]
                    found = self._value(trial)
                    u, value = np.where(found < value, trial, u), np.minimum(found, value)
        return u, value

    def _candidates(self, centre: Array, count: int) -> Array:
        """Points that keep some of the centre's coordinates, and take any magnitude in others."""
        rng, shape = self.rng, (len(centre), count)
        exponent = rng.normal(size=shape) * rng.choice([1, 2.5, 5, 10], count)
        exponent += rng.normal(size=count) * rng.choice([0, 0, 8], count)  # a change of units
        sign = np.where(rng.random(shape) < rng.choice([0, 0.4], count), -1, 1)
        base = np.where((centre == 0) | (rng.random(count) < 0.3), 1, centre)
        moved = np.where(self.below | self.above, centre + exponent, sign * base * np.exp(exponent))
        moved = np.where(self.below & self.above, rng.logistic(0, 2, shape), moved)
        return np.where(rng.random(shape) < rng.choice([0, 0, 0.5], count), centre, moved)

    @np.errstate(all="ignore")
    def around(self, theta: Array) -> Solution:
        """Descend from a point, which comes first in the result, and from others."""
        centre = self._unbounded(theta[:, None])
        u, value = self._fit_noise(self._candidates(centre, _SCREENED * self.count))
        order = np.argsort(value, kind="stable")[: np.isfinite(value).sum()]
        # The best candidates often share one poor basin, so half are taken from further down.
        half = self.count // 2
        chosen = np.r_[order[:half], order[half::_SCREENED][:half]]
        starts = np.hstack([self._fit_noise(centre)[0], u[:, chosen]])
        open_ = np.full(len(centre), np.inf)
        rules = Rules(-open_, open_, tolerance=1e-3, slack=1e-2, max_iterations=60)
        found = minimize(self._evaluate, starts, rules)
        # Starting afresh forgets the damping's memory of a far steeper region.
        for _ in range(6):
            best = np.union1d(np.argsort(found.value)[:4], [0])
            slow = best[(found.status[best] != 0) & np.isfinite(found.value[best])]
            if not slow.size:
                break
            further = minimize(self._evaluate, found.theta[:, slow], rules)
            gain = found.value[slow] - further.value
            for whole, part in zip(found, further, strict=True):
                whole[..., slow] = part
            if gain.max() < 1e-6:
                break
        return found._replace(theta=self._bounded(found.theta)[0])
