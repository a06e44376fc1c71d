"""Find the mode with equal weights, and establish what kind of mode it is."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, special

from bayesboot._arrays import EPS, Array, divide
from bayesboot._diagnostics.warning import FitError, quoted
from bayesboot._optimize.solver import Rules, Solution, minimize, minimize_across_kinks, newton_step
from bayesboot._pymc.density import Density, unit_scale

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


_SAME = 1e-3  # a difference of log densities that tells two modes apart
_RIVAL = 2.0  # a second mode this close in log density holds a real share of the posterior
_COLLAPSE = 1e-4  # of its initial value, at which a hierarchical scale is stopped
_ROUNDS = 4
_EXAMINED = 6


@dataclass
class Mode:
    """The end of a descent. The arrays have an entry for each coordinate."""

    theta: Array
    value: float
    lower: Array  # the support's, but just above it for a hierarchical scale
    hessian: Array
    information: Array  # never negative
    held: Array  # fixing these makes the others unique
    undetermined: Array
    pressed: Array  # against a bound
    runaway: Array
    converged: bool
    notes: dict[str, str] = field(default_factory=dict)

    @property
    def sound(self) -> bool:
        """Whether it is a mode at all."""
        return self.converged and not self.runaway.any()


def covariance(curvature: Array, fixed: Array) -> Array:
    """The inverse of a curvature, with zeros for the `fixed` coordinates."""
    scale = unit_scale(curvature) * ~fixed
    outer = np.outer(scale, scale)
    return np.linalg.pinv(curvature * outer, 1e-15, hermitian=True) * outer


def _flat(density: Density, information: Array) -> tuple[Array, Array]:
    """The coordinates to hold, and all those that change along a flat direction."""
    scale = unit_scale(information)
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    null = vectors[:, values < (1e-13 if density.known else 1e-10)]
    held = np.zeros(scale.size, bool)
    if null.size:
        held[linalg.qr(null.T, pivoting=True)[2][: null.shape[1]]] = True
    return held, np.linalg.norm(null, axis=1) > 1e-4


def _runaway(density: Density, mode: Mode) -> Array:
    """The coordinates in which the density only levels off."""
    fixed, theta = mode.held | mode.pressed, mode.theta[:, None]
    ends = mode.lower[:, None], density.upper[:, None]
    # One standard error away, the log density of a real mode is lower by about a half.
    moves = np.diag(unit_scale(mode.information))
    probes = theta + np.hstack([moves, -moves])
    inside = ((probes >= ends[0]) & (probes <= ends[1])).all(0)
    level = (inside & (density.value(probes) < mode.value + _SAME)).reshape(2, -1).any(0)
    # Newton's steps leave a real mode's curvature as it is, and shrink that of a slope.
    for _ in range(0 if density.kinked else 3):
        step = newton_step(density.hessian(theta), density.slope(theta)[1], fixed[:, None]).step
        theta = np.clip(theta + step, *ends)
    later = density.information(theta)[..., 0]
    if np.isfinite(later).all():
        before, after = (np.diag(covariance(c, fixed)) for c in (mode.information, later))
        level |= after > 2 * before
    return level & ~fixed


@np.errstate(all="ignore")
def _settle(density: Density, start: Array, lower: Array) -> Mode:
    """Finish a descent with the exact curvature, within the bounds."""

    def scoring(theta: Array, members: Array) -> tuple[Array, Array, Array]:
        return *density.slope(theta), density.information(theta)

    def newton(theta: Array, members: Array) -> tuple[Array, Array, Array]:
        return *density.slope(theta), density.hessian(theta)

    theta = np.clip(start, lower, density.upper)[:, None]
    theta = minimize(scoring, theta, Rules(lower, density.upper, 1e-4, max_iterations=30)).theta
    information = np.nan_to_num(density.information(theta)[..., 0], posinf=0, neginf=0)
    held, undetermined = _flat(density, information)
    floor = EPS**2 * (np.diag(information) * theta[:, 0] ** 2).sum(keepdims=True)
    floor = np.nan_to_num(floor).clip(max=1e-6)
    rules = Rules(lower, density.upper, 1e-6, max_iterations=60, floor=floor, held=held[:, None])
    theta, value, status, _ = minimize_across_kinks(newton, theta, rules, density.kinked)
    hessian, information = density.hessian(theta)[..., 0], density.information(theta)[..., 0]
    point = theta[:, 0]
    pressed = (point <= lower) | (point >= density.upper)
    finite = bool(np.isfinite(hessian + information).all())
    mode = Mode(
        *(point, float(value[0]), lower, hessian, information, held, undetermined, pressed),
        runaway=np.zeros_like(held),
        converged=finite and status[0] == 0,
    )
    if finite:
        mode.runaway = _runaway(density, mode)
    return mode


def _hyperscales(density: Density) -> Array:
    """The positive coordinates that another variable's prior depends on."""
    graphs = density.graphs
    parents = [graphs.reaching([logp]) - {name} for name, logp in graphs.priors.items()]
    return density.of(set().union(*parents)) & (density.lower == 0)


def _descents(density: Density, lower: Array) -> Solution:
    """Search until several starts agree on the best value, and one more round confirms it."""
    search = Search(density, lower)
    found = search.around(density.start)
    for _ in range(_ROUNDS - 1):
        best = found.value.min()
        agreeing = (found.value <= best + _SAME) & (found.status == 0)
        if agreeing[0] or agreeing.sum() > search.count // 4:
            break
        more = search.around(
            found.theta[:, found.value.argmin()] if best < np.inf else density.start
        )
        # Its first descent only repeats the best so far, and is no second witness.
        more.status[0] = max(more.status[0], more.value[0] > best - _SAME)
        found = Solution(*(np.concatenate(pair, -1) for pair in zip(found, more, strict=True)))
    return found


def find_mode(density: Density) -> Mode:
    """The highest mode found, with notes on it."""
    hyper = _hyperscales(density)
    lower = np.where(hyper, _COLLAPSE * density.start, density.lower)
    found = _descents(density, lower)
    if not np.isfinite(found.value).any():
        raise FitError(_nowhere_finite(density))
    # A hierarchical density grows without end as a scale collapses, so any other mode is better.
    collapsed = np.asarray((found.theta[hyper] < 2 * lower[hyper, None]).any(0))
    order = [i for i in np.lexsort((found.value, collapsed)) if np.isfinite(found.value[i])]
    # Of equally high modes, the one that the user's own start leads to.
    if collapsed[0] == collapsed[order[0]] and found.value[0] <= found.value[order[0]] + _SAME:
        order.insert(0, 0)
    distinct = np.r_[True, np.abs(np.diff(found.value[order])) > _SAME]
    queue = np.array(order)[distinct]
    queue = np.r_[queue[:_EXAMINED], queue[collapsed[queue]][:1], [0] * (0 in order)].astype(int)
    tried = []
    for i in dict.fromkeys(queue.tolist()):
        tried.append(_settle(density, found.theta[:, i], lower))
        if tried[-1].sound:
            break
    mode = tried[-1]
    # A plateau far below the best value seen is no answer, however flat it is.
    if not mode.sound or (len(tried) > 1 and mode.held.any() and not mode.pressed[hyper].any()):
        raise FitError(_failure(density, tried[0]))
    mode.notes = _of_shape(density, mode, hyper)
    if not mode.held.any() and not mode.pressed[hyper].any():
        mode.notes |= _of_rivals(density, mode, found, ~collapsed)
    return mode


def _nowhere_finite(density: Density) -> str:
    graphs = density.graphs
    terms = {v.name: v.logp for v in graphs.observed} | graphs.priors | graphs.potentials
    values = graphs.at_start(list(terms.values()))
    bad = [name for name, v in zip(terms, values, strict=True) if not np.isfinite(v).all()]
    what = f"log density of {quoted(bad)}" if bad else "gradient of the log density"
    return (
        f"The {what} is not finite at the initial point, and no other start did better. Check "
        "that the data are finite and within the likelihood's support, and give initval=."
    )


def _failure(density: Density, mode: Mode) -> str:
    if mode.runaway.any():
        return (
            f"The density has no mode in {density.names(mode.runaway)}: it keeps rising or levels "
            "off towards infinity or a bound, as with separated classes, a group without events "
            "or a poor start. Keep a proper prior on it (prior=True), fix it, or give initval=."
        )
    slope = density.slope(mode.theta[:, None])[1][:, 0]
    steep = np.nan_to_num(np.abs(slope) * unit_scale(mode.information), nan=1e300) * ~mode.pressed
    return (
        f"The search for a mode did not converge, least of all in "
        f"{density.names(steep >= 0.5 * steep.max())}. The density may grow without end (a scale "
        "that goes to zero in an exact fit), or have a kink or an edge at its peak (a Laplace or "
        "Uniform likelihood). Give initval= near the mode, use a smooth likelihood, or use "
        "pm.sample."
    )


def _of_shape(density: Density, mode: Mode, hyper: Array) -> dict[str, str]:
    notes = {}
    inert = mode.held & (np.diag(mode.information) == 0)
    if inert.any():
        notes["no effect"] = (
            f"The density has no slope or curvature in {density.names(inert)}, which the data "
            "reach only through a step, through a prior that is left out, or not at all. The "
            "draws stay at an arbitrary value and mean nothing. Fix it, or use pm.sample."
        )
    if (confounded := mode.undetermined & ~inert).any():
        notes["confounded"] = (
            f"The model does not identify {density.names(confounded)}: some combination can "
            "change without changing the density, so their draws mean nothing one by one. Fix one "
            "of them, or keep proper priors on them (prior=True)."
        )
    scales = hyper | ((density.lower == 0) & density.of(_spreading(density)))
    if (collapsed := scales & (mode.theta <= mode.lower)).any():
        notes["collapse"] = (
            f"The hierarchical scale {density.names(collapsed)} collapses to zero at the mode, "
            "which pools its groups completely. The mode is no good summary of this posterior, "
            "and the draws are far too narrow. Use pm.sample, or fix the scale."
        )
    if (edge := mode.pressed & ~collapsed).any():
        notes["boundary"] = (
            f"The mode of {density.names(edge)} lies on the boundary of its support, where a mode "
            "is no good summary: draws pile up there, and a posterior would not. Widen the "
            "support unless it is a physical limit, or use pm.sample."
        )
    return notes


def _spreading(density: Density) -> set[str]:
    """The variables that multiply a vector of effects, as a non-centred scale does."""
    graphs, found = density.graphs, set()
    vectors = {v.name for v in graphs.free if v.start.size > 1 and v.name in graphs.priors}
    for node in graphs.products():
        reached = [graphs.reaching([operand]) for operand in node.inputs]
        if any(len(names) == 1 and names <= vectors for names in reached):
            found |= set().union(*(names for names in reached if len(names) == 1)) - vectors
    return found


def _of_rivals(density: Density, mode: Mode, found: Solution, usable: Array) -> dict[str, str]:
    errors = np.sqrt(np.diag(covariance(mode.information, mode.held)))
    distance = divide(np.abs(found.theta - mode.theta[:, None]), errors[:, None])
    gap = np.where(usable, found.value - mode.value, np.inf)
    apart, own = distance.max(0) > 1, distance[:, 0].max() <= 1

    def differing(which: Array) -> str:
        return density.names(distance[:, np.flatnonzero(which)[gap[which].argmin()]] > 1)

    if (higher := apart & (gap < -10 * _SAME)).any():
        return {
            "higher": f"The density is higher elsewhere, at other values of {differing(higher)}, "
            "but has no proper mode there. The draws describe a local mode. Check that it is the "
            "one you mean, and rule out the other region with priors or bounds."
        }
    # An exact tie is a symmetry of the model, which the user's own start has resolved.
    rivals = apart & (found.status == 0) & (gap < _RIVAL) & ((gap > _SAME) | ~own)
    if rivals.any():
        return {
            "rival": f"The density has another mode about as high, at other values of "
            f"{differing(rivals)}. The draws describe only one of them. Choose it with initval=, "
            "priors or an ordering."
        }
    witnesses = ((np.abs(gap) <= _SAME) & (found.status == 0)).sum()
    if not own and witnesses < max(3, gap.size // 20):
        return {
            "lone": "PyMC's initial point does not lead to the highest mode found, and few "
            "other starts do, so there may be a higher one still. Check the fit, and give "
            f"initval= for {density.names(distance[:, 0] > 1)}."
        }
    return {}
