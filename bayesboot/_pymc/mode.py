"""Find the mode with equal weights, and establish what kind of mode it is."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from bayesboot._arrays import Array, divide, newton_step
from bayesboot._diagnostics import of_pymc
from bayesboot._diagnostics.warning import Finding, FitError, quoted
from bayesboot._optimize.refit import rounding_floor
from bayesboot._optimize.search import MultiStart
from bayesboot._optimize.solver import Rules, Status, minimize, minimize_across_kinks
from bayesboot._pymc.density import Density, unit_scale
from bayesboot._pymc.program import Jacobian, operations

_BUDGET = 4e5  # starts × rows × coordinates in a round, which bounds its time
_FEWEST_STARTS, _MOST_STARTS = 4, 64  # in a round, whatever the budget allows
_SCREENED = 16  # candidates for each start: a value costs far less than a descent
_ROUNDS = 4  # at most; one is enough if the initial point leads to the best mode
_RESUMED, _RESUMPTIONS = 4, 6  # how many of the best unfinished descents go on, and how often
_EXAMINED = 6  # end points tried as the mode, each at the cost of exact Hessians
_SAME = 1e-3  # a difference of log densities that tells two modes apart
_RIVAL = 2.0  # a second mode this close in log density holds a real share of the posterior
_FEWEST_AGREEING = 3  # starts (or 5% of all); fewer may have found their mode by luck
_COLLAPSE = 1e-4  # of its initial value, at which a hierarchical scale is stopped
_FLAT_FISHER, _FLAT_HESSIAN = 1e-13, 1e-10  # eigenvalues that are rounding; a Hessian has more
_LEAST_LOADING = 1e-4  # on a flat direction, below which a coordinate takes no part in it


def _wrapped(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi


class ModeSearch(MultiStart):
    """Descends in unbounded coordinates `u`, in which a positive variable moves by factors.

    All end points are kept, to count those that agree. The first is that of PyMC's initial point.
    """

    def __init__(self, density: Density, lower: Array) -> None:
        super().__init__(lower.size)
        self.density, self.lower, self.upper = density, lower[:, None], density.upper[:, None]
        self.below, self.above = np.isfinite(self.lower), np.isfinite(self.upper)
        self.cases = [self.below & self.above, self.below, self.above]
        self.converged = np.zeros(0, bool)
        self.rng = np.random.default_rng(0)  # the mode must not depend on the seed of the draws
        size = _BUDGET // (density.width * lower.size * max(lower.size // 20, 1))
        self.n_starts = int(np.clip(size, _FEWEST_STARTS, _MOST_STARTS))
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
        theta = [self.lower + span * share, self.lower + grown, self.upper - grown]
        slope = [span * share * special.expit(-u), grown, -grown]
        plain = np.where(self.density.circular[:, None], _wrapped(u), u)
        return np.select(self.cases, theta, plain), np.select(self.cases, slope, 1.0)

    def _unbounded(self, theta: Array) -> Array:
        low, high = (np.log(d.clip(min=1e-300)) for d in (theta - self.lower, self.upper - theta))
        return np.select(self.cases, [(low - high).clip(-20, 20), low, high], theta)

    def _evaluate(self, u: Array, members: Array) -> tuple[Array, Array, Array]:
        theta, slope = self._bounded(u)
        value, gradient = self.density.slope(theta)
        curvature = self.density.information(theta) * slope * slope[:, None]
        gradient *= slope
        # The map's own curvature keeps a step towards a bound from overshooting by many factors.
        np.einsum("iib->ib", curvature)[...] += np.abs(gradient) * (self.below | self.above)
        return value, gradient, curvature

    def _fit_noise(self, u: Array) -> tuple[Array, Array]:
        """Match the noise to the residuals, so that points compare by their curves."""
        value = self.density.value(self._bounded(u)[0])
        for step in (16, 8, 4, 2, 1) if self.noise else ():  # a bisection of its logarithm
            for which in self.noise:
                for sign in (1, -1):
                    trial = u + sign * step * which[:, None]
                    found = self.density.value(self._bounded(trial)[0])
                    u, value = np.where(found < value, trial, u), np.minimum(found, value)
        return u, value

    def propose(self) -> Array:
        """The best point so far, then points that take any magnitude in some of its coordinates."""
        best = self.theta[:, self.value.argmin()] if self.lowest < np.inf else self.density.start
        centre, count = self._unbounded(best[:, None]), _SCREENED * self.n_starts
        rng, shape = self.rng, (len(centre), count)
        exponent = rng.normal(size=shape) * rng.choice([1, 2.5, 5, 10], count)
        exponent += rng.normal(size=count) * rng.choice([0, 0, 8], count)  # a change of units
        sign = np.where(rng.random(shape) < rng.choice([0, 0.4], count), -1, 1)
        base = np.where((centre == 0) | (rng.random(count) < 0.3), 1, centre)
        moved = np.where(self.below | self.above, centre + exponent, sign * base * np.exp(exponent))
        moved = np.where(self.below & self.above, rng.logistic(0, 2, shape), moved)
        kept = rng.random(shape) < rng.choice([0, 0, 0.5], count)
        return np.hstack([centre, np.where(kept, centre, moved)])

    def screen(self, points: Array) -> Array:
        """The first point, the best others and, as those often share a basin, some further down."""
        u, value = self._fit_noise(points)
        order = 1 + np.argsort(value[1:], kind="stable")[: np.isfinite(value[1:]).sum()]
        half = self.n_starts // 2
        return u[:, np.r_[0, order[:half], order[half::_SCREENED][:half]]]

    def descend(self, starts: Array) -> tuple[Array, Array]:
        """Descend roughly, with the information as the curvature."""
        infinite = np.full(len(starts), np.inf)
        rules = Rules(-infinite, infinite, tolerance=1e-3, slack=1e-2, max_iterations=60)
        u, value, status, _ = minimize(self._evaluate, starts, rules)
        # Starting afresh forgets the damping's memory of a far steeper region.
        for _ in range(_RESUMPTIONS):
            best = np.union1d(np.argsort(value)[:_RESUMED], [0])
            slow = best[(status[best] != Status.CONVERGED) & np.isfinite(value[best])]
            if not slow.size:
                break
            before = value[slow]
            u[:, slow], value[slow], status[slow], _ = minimize(self._evaluate, u[:, slow], rules)
            if (before - value[slow]).max() < _SAME**2:
                break
        converged = status == Status.CONVERGED
        converged[0] &= value[0] <= self.lowest - _SAME  # a repeat of the best confirms nothing
        self.converged = np.r_[self.converged, converged]
        return self._bounded(u)[0], value

    def is_stale(self, before: float) -> bool:
        """Whether the initial point, or a quarter of a round's starts, led to the best value."""
        agreeing = (self.value <= self.lowest + _SAME) & self.converged
        return bool(agreeing[0] or agreeing.sum() > self.n_starts // 4)


@dataclass
class Mode:
    """The end of a descent. The arrays have an entry for each coordinate."""

    theta: Array
    value: float
    lower: Array  # the support's, but just above it for a hierarchical scale
    hessian: Array
    information: Array  # never negative
    held: Array  # fixing these makes the others unique
    undetermined: Array  # changes along a flat direction
    on_bound: Array
    runaway: Array  # the density only levels off
    converged: bool

    @property
    def sound(self) -> bool:
        """Whether it is a mode at all."""
        return self.converged and not self.runaway.any()


def covariance(curvature: Array, fixed: Array) -> Array:
    """The inverse of a curvature, with zeros for the `fixed` coordinates."""
    scale = unit_scale(curvature) * ~fixed
    outer = np.outer(scale, scale)
    return np.linalg.pinv(curvature * outer, 1e-15, hermitian=True) * outer


def _flat_directions(density: Density, information: Array) -> tuple[Array, Array]:
    """The coordinates to hold, and all those that change along a flat direction."""
    scale = unit_scale(information)
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    null = vectors[:, values < (_FLAT_FISHER if density.has_fisher else _FLAT_HESSIAN)]
    held = np.zeros(scale.size, bool)
    if null.size:
        held[linalg.qr(null.T, pivoting=True)[2][: null.shape[1]]] = True
    return held, np.linalg.norm(null, axis=1) > _LEAST_LOADING


def _runaway(density: Density, mode: Mode) -> Array:
    """The coordinates in which the density only levels off."""
    fixed, theta = mode.held | mode.on_bound, mode.theta[:, None]
    ends = mode.lower[:, None], density.upper[:, None]
    # One standard error away, the log density of a real mode is lower by about a half.
    moves = np.diag(unit_scale(mode.information))
    probes = theta + np.hstack([moves, -moves])
    inside = ((probes >= ends[0]) & (probes <= ends[1])).all(0)
    level = (inside & (density.value(probes) < mode.value + _SAME)).reshape(2, -1).any(0)
    # Newton's steps leave a real mode's curvature as it is, and shrink that of a slope.
    for _ in range(0 if density.kinked else 3):
        hessian, gradient = density.hessian(theta), density.slope(theta)[1]
        theta = np.clip(theta + newton_step(hessian, gradient, fixed[:, None]).step, *ends)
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

    rough = Rules(lower, density.upper, tolerance=1e-4, max_iterations=30)
    theta = minimize(scoring, np.clip(start, lower, density.upper)[:, None], rough).theta
    information = np.nan_to_num(density.information(theta)[..., 0], posinf=0, neginf=0)
    held, undetermined = _flat_directions(density, information)
    floor = np.nan_to_num(rounding_floor(np.diag(information)[:, None], theta)).clip(max=_SAME**2)
    rules = replace(rough, tolerance=1e-6, max_iterations=60, floor=floor, held=held[:, None])
    theta, value, status, _ = minimize_across_kinks(newton, theta, rules, density.kinked)
    hessian, information = density.hessian(theta)[..., 0], density.information(theta)[..., 0]
    point = theta[:, 0]
    on_bound = (point <= lower) | (point >= density.upper)
    finite = bool(np.isfinite(hessian + information).all())
    mode = Mode(
        *(point, float(value[0]), lower, hessian, information, held, undetermined, on_bound),
        runaway=np.zeros_like(held),
        converged=finite and status[0] == Status.CONVERGED,
    )
    if finite:
        mode.runaway = _runaway(density, mode)
    return mode


def _hyperscales(density: Density) -> Array:
    """The positive coordinates that another variable's prior depends on."""
    graphs = density.graphs
    parents = [graphs.reaching([logp]) - {name} for name, logp in graphs.priors.items()]
    return density.of(set().union(*parents)) & (density.lower == 0)


def _refuse_quantile_regression(density: Density) -> None:
    """The solver crosses a kink in one coordinate, but cannot follow one that several share."""
    for v in (v for v in density.graphs.observed if v.quantile is not None):
        point = density.start + np.where(density.start == 0, _COLLAPSE, 0)
        slopes = Jacobian(density.graphs.inputs, [v.quantile], density.width)(point[None])[0]
        if ((slopes != 0).sum(0) > 1).any():
            raise FitError(
                f"The likelihood of {v.name!r} is that of a quantile regression: it has a kink at "
                "each observation, and its mode lies on several, where the bootstrap's Newton "
                "steps cannot settle. Use pm.sample. For a robust fit, use a StudentT likelihood, "
                "or bayesboot.Model(family='huber')."
            )


def find_mode(density: Density) -> tuple[Mode, list[Finding]]:
    """The highest mode found, and the warnings about it."""
    _refuse_quantile_regression(density)
    hyper = _hyperscales(density)
    lower = np.where(hyper, _COLLAPSE * density.start, density.lower)
    found = ModeSearch(density, lower)
    with np.errstate(all="ignore"):
        found.run(_ROUNDS, patience=1)
    if not np.isfinite(found.value).any():
        raise FitError(_why_not_finite(density))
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
    if not mode.sound or (len(tried) > 1 and mode.held.any() and not mode.on_bound[hyper].any()):
        raise FitError(_why_no_mode(density, tried[0]))
    notes = _shape_findings(density, mode)
    if not mode.held.any() and not mode.on_bound[hyper].any():
        notes += _rival_findings(mode, found, ~collapsed)
    return mode, notes


def _why_not_finite(density: Density) -> str:
    graphs = density.graphs
    terms = {v.name: v.logp for v in graphs.observed} | graphs.priors | graphs.potentials
    values = graphs.at_start(list(terms.values()))
    bad = [name for name, v in zip(terms, values, strict=True) if not np.isfinite(v).all()]
    what = f"log density of {quoted(bad)}" if bad else "gradient of the log density"
    return (
        f"The {what} is not finite at the initial point, and no other start did better. Check "
        "that the data are finite and within the likelihood's support, and give initval=."
    )


def _why_no_mode(density: Density, mode: Mode) -> str:
    if mode.runaway.any():
        names = quoted(density.names(mode.runaway))
        return (
            f"The density has no mode in {names}: it keeps rising or levels off towards infinity "
            "or a bound, as with separated classes, a group without events or a poor start. Keep "
            "a proper prior on it (prior=True), fix it, or give initval=."
        )
    slope = density.slope(mode.theta[:, None])[1][:, 0]
    steep = np.nan_to_num(np.abs(slope) * unit_scale(mode.information), nan=1e300) * ~mode.on_bound
    names = quoted(density.names(steep >= 0.5 * steep.max()))
    return (
        f"The search for a mode did not converge, least of all in {names}. The density may grow "
        "without end (a scale that goes to zero in an exact fit), or have a kink or an edge at its "
        "peak (a Laplace or Uniform likelihood). Give initval= near the mode, use a smooth "
        "likelihood, or use pm.sample."
    )


def hierarchical_scales(density: Density, mode: Mode) -> tuple[Array, Array]:
    """The coordinates that scale a vector of effects, and those of them that have collapsed."""
    scales = _hyperscales(density) | (density.lower == 0) & density.of(_noncentred_scales(density))
    return scales, scales & (mode.theta <= np.maximum(mode.lower, _COLLAPSE * density.start))


def _shape_findings(density: Density, mode: Mode) -> list[Finding]:
    inert = mode.held & (np.diag(mode.information) == 0)
    collapsed = hierarchical_scales(density, mode)[1]
    affected = [
        (of_pymc.NO_EFFECT, inert),
        (of_pymc.CONFOUNDED, mode.undetermined & ~inert),
        (of_pymc.COLLAPSED_SCALE, collapsed),
        (of_pymc.MODE_ON_BOUNDARY, mode.on_bound & ~collapsed),
    ]
    return [kind(names=density.names(which)) for kind, which in affected if which.any()]


def _noncentred_scales(density: Density) -> set[str]:
    """The variables that multiply a vector of effects, as a non-centred scale does."""
    graphs, found = density.graphs, set()
    centred = (v for v in graphs.free if v.start.size > 1 and not v.start.any())
    vectors = {v.name for v in centred if v.name in graphs.priors}
    for node in operations([v.logp for v in graphs.observed], "Mul"):
        reached = [graphs.reaching([operand]) for operand in node.inputs]
        if any(len(names) == 1 and names <= vectors for names in reached):
            found |= set().union(*(names for names in reached if len(names) == 1)) - vectors
    return found


def _rival_findings(mode: Mode, found: ModeSearch, usable: Array) -> list[Finding]:
    errors = np.sqrt(np.diag(covariance(mode.information, mode.held)))
    away = found.theta - mode.theta[:, None]
    away = np.where(found.density.circular[:, None], _wrapped(away), away)
    distance = divide(np.abs(away), errors[:, None])
    gap = np.where(usable, found.value - mode.value, np.inf)
    apart, from_initial_point = distance.max(0) > 1, distance[:, 0].max() <= 1

    def differing(which: Array) -> list[str]:
        return found.density.names(distance[:, np.flatnonzero(which)[gap[which].argmin()]] > 1)

    if (higher := apart & (gap < -10 * _SAME)).any():
        return [of_pymc.LOCAL_MODE(names=differing(higher))]
    # An exact tie is a symmetry of the model, which the user's own start has resolved.
    rivals = apart & found.converged & (gap < _RIVAL) & ((gap > _SAME) | ~from_initial_point)
    if rivals.any():
        return [of_pymc.RIVAL_MODE(names=differing(rivals))]
    agreeing = ((np.abs(gap) <= _SAME) & found.converged).sum()
    if not from_initial_point and agreeing < max(_FEWEST_AGREEING, gap.size // 20):
        return [of_pymc.UNCONFIRMED_MODE(names=found.density.names(distance[:, 0] > 1))]
    return []
