"""The NumPy evaluator: a curve's weighted sums of squares, in tiles that stay in the cache."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesboot._arrays import Array
from bayesboot._curves.curve import Curve
from bayesboot._families.family import Family
from bayesboot._parallel import released

_TILE = 2**15  # draws × rows, so that a few such arrays fit in the second-level cache


def sums(
    curve: Curve,
    family: Family,
    with_slopes: bool,
    theta: Array,
    features: Array,
    feature_of: Array,
    y: Array,
    y_of: Array,
    weights: Array,
    weights_of: Array,
) -> tuple[Array, Array, Array]:
    """Half the weighted deviance, its gradient and its curvature, at each column of `theta`.

    Member b of the batch uses ``theta[:, b]``, ``features[:, feature_of[b]]``, ``y[y_of[b]]`` and
    ``weights[weights_of[b]]``. The last features are the constants of the loss. Unless
    `with_slopes`, the last two results are empty.
    """
    q, size, n = len(theta) * with_slopes, theta.shape[1], y.shape[1]
    value, gradient, curvature = np.zeros(size), np.zeros((q, size)), np.zeros((q, q, size))
    of_curve = len(features) - family.n_constants
    height = min(n, _TILE) if curve.elementwise else n
    width = max(1, _TILE // height)
    # NumPy is fast along the last axis only, so the longer one goes there.
    rows_last = not curve.elementwise or height >= min(width, size)

    def tile(array: Array, which: Array, rows: slice) -> Array:
        part = array[..., rows] if array.shape[-2] == 1 else array[..., which, rows]
        return part if rows_last else np.ascontiguousarray(part.swapaxes(-1, -2))

    for first in range(0, size, width):
        b = slice(first, first + width)
        point = theta[:, b, None] if rows_last else theta[:, None, b]
        for top in range(0, n, height):
            rows = slice(top, top + height)
            found = tile(features, feature_of[b], rows)
            at, constants = (point, found[:of_curve]), found[of_curve:]
            mean, *slopes = curve.jet(*at) if with_slopes else [curve.value(*at)]
            w = tile(weights, weights_of[b], rows)
            terms = _row_terms(family, mean, tile(y, y_of[b], rows), constants, w, rows_last)
            local = _reduce(*terms, slopes, rows_last)
            if not np.isfinite(local[2].sum()):
                slopes = [np.where(np.isfinite(slope), slope, 0.0) for slope in slopes]
                local = _reduce(*terms, slopes, rows_last)
            value[b] += local[0]
            gradient[:, b] += local[1]
            curvature[..., b] += local[2]
    return value, gradient, curvature


def _dot(a: Array, b: Array, rows_last: bool) -> Array:
    return np.einsum("bi,bi->b" if rows_last else "ib,ib->b", a, b)


def _row_terms(
    family: Family, mean: Array, y: Array, constants: Array, w: Array, rows_last: bool
) -> tuple[Array, Array, Array]:
    """Half the weighted deviance, and each row's weighted score and curvature."""
    if family.quadratic:
        residual = mean - y
        score = w * residual
        return _dot(score, residual, rows_last) / 2, score, w
    deviance, score, curvature = family.loss.evaluate([mean, y, *constants])
    return (w * deviance).sum(-1 if rows_last else 0) / 2, w * score, w * curvature


def _reduce(
    value: Array, score: Array, w: Array, slopes: list[Array], rows_last: bool
) -> tuple[Array, Array, Array]:
    shape, q = score.shape, len(slopes)
    live = {
        j: slope if np.shape(slope) == shape else np.broadcast_to(slope, shape)
        for j, slope in enumerate(slopes)
        if np.ndim(slope) or slope != 0
    }
    gradient, curvature = np.zeros((q, value.size)), np.zeros((q, q, value.size))
    for j, slope in live.items():
        gradient[j] = _dot(score, slope, rows_last)
        weighted = w * slope
        for k in live.keys() & range(j + 1):
            curvature[j, k] = curvature[k, j] = _dot(weighted, live[k], rows_last)
    return value, gradient, curvature


@dataclass(frozen=True)
class Pool:
    """The distinct rows of a single data set, at which alone the curve is evaluated.

    Under any weights, rows with equal predictors act as one row with their total weight and their
    weighted mean response, plus a constant: the weighted scatter about that mean.
    """

    features: Array  # (k, 1, distinct)
    codes: Array  # (n,), the distinct row of each row
    centre: Array  # (distinct,), the plain mean of the responses
    spread: Array  # (n,), of the responses about their centre

    @cached_property
    def totals(self) -> Array:
        """(n, 2 distinct + 1): weights times this sums w, w spread and w spread²."""
        member, spread = np.eye(self.centre.size)[self.codes], self.spread[:, None]
        return np.hstack([member, member * spread, spread**2])


def pooled(pool: Pool, weights: Array) -> tuple[Array, Array, Array]:
    """The weights and responses (B, distinct) of pooled rows, and half the scatter within them."""
    with released(weights.size):
        totals = weights @ pool.totals
    mass, moment = np.hsplit(totals[:, :-1], 2)
    shift = moment / np.maximum(mass, 1e-300)
    scatter = np.maximum(totals[:, -1] - np.einsum("bi,bi->b", shift, moment), 0)
    return np.ascontiguousarray(mass), pool.centre + shift, scatter / 2


def scaled_noise(sd: Array, shape: Array, scale: Array, normal: Array, words: Array) -> Array:
    """For data set d and draw b: ``sd[d, shape[d, b]] * normal[words[d, b]] * scale[d, b]``."""
    noise = sd[np.arange(len(sd))[:, None], shape]
    noise *= normal.take(words, mode="wrap")
    noise *= scale[..., None]
    return noise
