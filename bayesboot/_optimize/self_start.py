"""Starts for named curves, from the data, and their one orientation."""

from itertools import combinations

import numpy as np

from bayesboot._arrays import Array
from bayesboot._formula.named_curves import CURVES, Rows
from bayesboot._formula.parser import Call, template
from bayesboot._optimize.optimum import Optima, Projection, linear_mask, settle
from bayesboot._optimize.problem import Problem

_MOST_STARTS = 1500  # a sum of curves has more combinations, and takes a sample
_DESCENTS, _ITERATIONS = 4, 25  # for each curve in the formula; enough to tell optima apart
_SLAB = 2**22  # starts × rows at a time
_KEPT_SHARE = 0.8  # of the explained variation, for the other orientation to count as a fit
_PLACES = ("center", "midpoint", "ec50", "scale", "rate", "km")  # by which like curves are ordered


def _parameters(call: Call, size: int) -> dict[str, int]:
    """The arguments of a call that are plain parameters, with their places in the curve."""
    nodes = (call.arguments.nodes[i] for i in call.arguments.outputs)
    pairs = zip(CURVES[call.name].names, nodes, strict=True)
    return {name: node[1] for name, node in pairs if node[0] == "input" and node[1] < size}


@np.errstate(all="ignore")
def _starts(problem: Problem, d: int, given: Array) -> Array:
    """Points (m, p) for one data set, with NaN where no curve has a start for a parameter."""
    size, rng = problem.curve.size, np.random.default_rng(0)
    points = np.full((1, size), np.nan)
    for call in problem.curve.calls:
        values = call.arguments.evaluate([*np.full(size, np.nan), *problem.columns[:, d]])
        known = {
            name: np.broadcast_to(value, problem.n_rows)
            for name, value in zip(CURVES[call.name].names, values, strict=True)
            if np.isfinite(value).any()
        }
        if "x" not in known:
            continue
        grid = CURVES[call.name].starts(Rows(known, problem.y[d]))
        count = len(next(iter(grid.values())))
        pairs = rng.permutation(len(points) * count)[:_MOST_STARTS]
        points = points[pairs // count]
        for name, place in _parameters(call, size).items():
            if name in grid:
                points[:, place] = grid[name][pairs % count]
    points = np.where(np.isnan(given), points[:, problem.argument], given)
    return np.clip(points, problem.lower, problem.upper)


def self_start(problem: Problem, start: Array) -> Optima | None:
    """Fit from the curves' own starts; None if they and `start` (D, p) leave a parameter out."""
    free, n_sets = ~linear_mask(problem), problem.n_sets
    found = [_starts(problem, d, start[d])[:, free] for d in range(n_sets)]
    if len({len(points) for points in found}) > 1 or np.isnan(found).all(1).any():
        return None
    points, best = np.array(found), np.empty(start.shape)
    count, kept = points.shape[1], min(_DESCENTS * len(problem.curve.calls) ** 2, points.shape[1])
    for sets in np.array_split(
        np.arange(n_sets), min(n_sets, 1 + points[..., 0].size * problem.n_rows // _SLAB)
    ):
        some, each = problem.sets(sets), np.arange(sets.size)
        screen = Projection(some, np.repeat(each, count))
        theta = screen.complete(
            points[sets].reshape(-1, free.sum()).T, np.arange(sets.size * count)
        )
        order = _ranked(some, theta, screen.sum_of_squares(theta))[:, :kept]
        starts = points[sets[:, None], order].reshape(-1, free.sum()).T
        theta, rss = Projection(some, np.repeat(each, kept)).descend(starts, _ITERATIONS)
        best[sets] = theta.T.reshape(sets.size, kept, -1)[each, _ranked(some, theta, rss)[:, 0]]
    if np.isnan(start).all():
        best = _in_order(problem, best)
    return oriented(problem, settle(problem, best))


def _ranked(problem: Problem, theta: Array, rss: Array) -> Array:
    """Each data set's points, the best first. Those in the other orientation come last."""
    rss = rss.reshape(problem.n_sets, -1)
    wrong = _mirrored(problem, theta.T)[1].reshape(rss.shape) == problem.cell_parameters.shape[1]
    return np.lexsort((rss, wrong | np.isinf(rss)))


@np.errstate(all="ignore")
def _mirrored(problem: Problem, theta: Array) -> tuple[Array, Array]:
    """Points (m, p) with every curve turned to its orientation, and how many groups were not."""
    scalars = problem.cell_parameters
    turned, wrong = theta.copy(), np.zeros((len(theta), scalars.shape[1]), bool)
    for call in problem.curve.calls:
        curve, places = CURVES[call.name], _parameters(call, problem.curve.size)
        needed = {name for text in curve.mirror.values() for name in template(text).inputs}
        if not curve.mirror or not needed <= places.keys():  # a held argument settles it
            continue
        values = {name: theta[:, scalars[place]] for name, place in places.items()}
        which = template(curve.positive).evaluate(values)[0] < 0
        wrong |= which
        point, cell = np.nonzero(which)
        for name, text in curve.mirror.items():
            turned[point, scalars[places[name], cell]] = template(text).evaluate(values)[0][which]
    return turned, wrong.sum(1)


def oriented(problem: Problem, optima: Optima) -> Optima:
    """The optima, with any in the other orientation replaced by the fit from its mirror image.

    For most curves that is the same curve. For an asymmetric one it is another, and may fit worse.
    """
    turned, wrong = _mirrored(problem, optima.theta)
    inside = ((turned >= problem.lower) & (turned <= problem.upper)).all(-1)
    if (sets := np.flatnonzero((wrong > 0) & inside)).size:
        some = problem.sets(sets)
        found, rss = settle(some, turned[sets]), optima.rss[sets]
        total = (((some.y - some.y.mean(-1, keepdims=True)) * some.root_precision) ** 2).sum(-1)
        fits = found.rss - rss <= (1 - _KEPT_SHARE) * np.abs(total - rss) + 1e-9 * rss
        better = fits & (found.converged >= optima.converged[sets])
        better &= _mirrored(problem, found.theta)[1] < wrong[sets]
        optima[sets[better]] = found[better]
    return optima


def _in_order(problem: Problem, theta: Array) -> Array:
    """Points (D, p) with the like curves of a sum, such as peaks, in ascending order."""
    for first, second in combinations(problem.curve.calls, 2):
        a, b = (_parameters(call, problem.curve.size) for call in (first, second))
        key = next((name for name in _PLACES if name in a), None)
        if first.name != second.name or a.keys() != b.keys() or key is None:
            continue
        left, right = ([np.flatnonzero(problem.argument == c[name]) for name in a] for c in (a, b))
        if [part.size for part in left] != [part.size for part in right]:
            continue
        swapped, both = theta.copy(), np.concatenate(left + right)
        swapped[:, both] = theta[:, np.concatenate(right + left)]
        places = [theta[:, problem.argument == c[key]].mean(1) for c in (a, b)]
        mean = problem.mean(theta)
        same = np.abs(problem.mean(swapped) - mean).max(-1) <= 1e-9 * np.abs(mean).max(-1)
        same &= ((swapped >= problem.lower) & (swapped <= problem.upper)).all(-1)
        theta = np.where(((places[0] > places[1]) & same)[:, None], swapped, theta)
    return theta


def conventional(problem: Problem, found: list[Optima], start: Array) -> list[Optima]:
    """The optima of a search of one data set, as `self_start` would give them."""
    found = [o for o in found if np.isfinite(o.rss)] or found
    theta, many = np.array([o.theta for o in found]), problem.sets([0] * len(found))
    optima = oriented(
        many, settle(many, _in_order(many, theta) if np.isnan(start).all() else theta)
    )
    wrong = _mirrored(problem, optima.theta)[1] == problem.cell_parameters.shape[1]
    usable = ~wrong if (~wrong & optima.sound).any() else np.ones(wrong.shape, bool)
    return [optima[i] for i in np.flatnonzero(usable).tolist()]
