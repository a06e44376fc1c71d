"""The working rows that linearise a likelihood at its mode, for calibration."""

from typing import NamedTuple

import numpy as np

from bayesboot._arrays import Array, divide
from bayesboot._pymc.density import Density, unit_scale
from bayesboot._pymc.mode import Mode, covariance

_MISMATCH = 1.5  # between observed and expected information, beyond which the observed is used
_LEAST_SHARE = 0.64  # of a variance, so 80% of a standard deviation


class Working(NamedTuple):
    """JᵀJ is the curvature, and J times the residual, summed over an observation, its score."""

    jacobian: Array  # (r, p)
    residual: Array
    row: Array  # the observation of each; -1 if it takes no weight


def _root(curvature: Array, scale: Array) -> Array:
    """Rows whose cross product is the positive part of a curvature."""
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    kept = values > 1e-14
    return (vectors[:, kept] * np.sqrt(values[kept])).T / scale


def _expected(density: Density, mode: Mode, scale: Array) -> Working:
    """Rows of the Fisher information."""
    scores = np.split(density.scores(mode.theta), np.cumsum(density.sizes)[:-1])
    parts, first = [], 0
    for fisher, score in zip(density.fisher_rows(mode.theta[:, None]), scores, strict=True):
        rows = fisher[0].T[:, fisher[0].any((0, 2))]
        lengths = np.linalg.norm(rows * scale, axis=-1)
        inverse = np.linalg.pinv(divide(rows * scale, lengths[..., None]), 1e-10)
        residual = divide(np.einsum("np,npk->nk", score * scale, inverse), lengths)
        row = np.repeat(first + np.arange(len(score)), rows.shape[1])
        parts.append((rows.reshape(-1, scale.size), residual.ravel(), row))
        first += len(score)
    return Working(*map(np.concatenate, zip(*parts, strict=True)))


def _curvatures(density: Density, mode: Mode, scores: Array, total: Array) -> Array:
    """Of each observation, (n, p, p), from differences of the scores. They add up to `total`."""
    scale = unit_scale(mode.information)
    found = np.zeros((*scores.shape, scale.size))
    for j, move in enumerate(np.diag(np.maximum(1e-4 * scale, 1e-10 * np.abs(mode.theta)))):
        least = np.inf
        # A step over a kink or a bound spoils the sum, and is taken again beside the mode.
        for near, far in ((0, 1), (1, 2), (-1, -2)):
            before = density.scores(mode.theta + near * move) if near else scores
            column = (before - density.scores(mode.theta + far * move)) / ((far - near) * move[j])
            error = np.abs((column.sum(0) - total[j]) * scale * scale[j]).max()
            if error < least:
                least, found[:, j] = error, column
            if least < 1e-2:
                break
    return found


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def _observed(
    density: Density, mode: Mode, penalty: Array, root: Array, inverse: Array
) -> tuple[Working, Array]:
    """Rows of each observation's own curvature, and rows that take no weight.

    Their cross product is that of `root`. Leverage must come from the curvature: the scores' own
    would take each large residual for a row that the fit passes through.
    """
    scores, identity = density.scores(mode.theta), np.eye(len(root))
    own = inverse.T @ _curvatures(density, mode, scores, mode.hessian - penalty) @ inverse
    values, vectors = np.linalg.eigh(own)
    kept = values > 1e-3 * np.abs(values).max(1, keepdims=True, initial=0)
    # A saddle's curvature grows with its residual, and an outlier must not pass for leverage.
    whitened = scores @ inverse
    saddle = (values < -1e-3 * values.max(1, keepdims=True, initial=0)).any(1)
    values /= (1 + saddle * (whitened**2).sum(1))[:, None] ** 2
    rows = vectors.swapaxes(1, 2)[kept] * np.sqrt(values[kept])[:, None]
    rest = _root(penalty, unit_scale(mode.information)) @ inverse
    lacking = _root(1e-3 * identity - rows.T @ rows - rest.T @ rest, np.ones(len(root)))
    rest = np.vstack([rest, lacking])
    # A score need not lie in the span of those rows, so it has a faint row of its own.
    meat = whitened.T @ whitened
    faint = np.sqrt(1e-5 / max(np.trace(meat), 1e-30))
    # Leaving out the negative curvature made the sum too large.
    back = _power(rows.T @ rows + rest.T @ rest, -0.5) @ _power(identity - faint**2 * meat, 0.5)
    working = Working(
        np.vstack([rows @ back @ root, faint * scores]),
        np.r_[np.zeros(len(rows)), np.full(len(scores), 1 / faint)],
        np.r_[np.nonzero(kept)[0], np.arange(len(scores))],
    )
    return working, rest @ back @ root


def working_rows(density: Density, mode: Mode) -> Working:
    """Linearise. Normal and GLM likelihoods get the rows of their HC2 and CR2 sandwiches."""
    scale = unit_scale(mode.information)
    penalty = density.penalty_curvature(mode.theta[:, None])[0]
    observed = _root(mode.information if mode.pressed.any() else mode.hessian, scale)
    inverse = scale[:, None] * np.linalg.pinv(observed * scale, 1e-7)
    if density.known:
        (jacobian, residual, row), rest = _expected(density, mode, scale), _root(penalty, scale)
    else:
        (jacobian, residual, row), rest = _observed(density, mode, penalty, observed, inverse)
    if any(v.family and not v.family.linear for v in density.graphs.observed) and density.known:
        whitened = jacobian @ inverse
        both = np.vstack([whitened, rest @ inverse])
        ratios = np.linalg.eigvalsh(both.T @ both)
        if np.any((ratios > _MISMATCH) | (ratios < 1 / _MISMATCH)):
            # Shrink the rows until they fit within the observed curvature, and add what is
            # missing. Scores and bread stay exact.
            largest = np.linalg.eigvalsh(whitened.T @ whitened).max(initial=1e-12)
            jacobian, residual = jacobian / np.sqrt(largest), residual * np.sqrt(largest)
            rest = _root(observed.T @ observed - jacobian.T @ jacobian, scale)
    # Every observation needs a row, and a decomposition needs as many rows as columns.
    absent = np.setdiff1d(np.arange(density.n_rows), row)
    blank = absent.size + max(scale.size - len(jacobian) - len(rest), 0)
    row = np.r_[row, absent, np.full(blank - absent.size + len(rest), -1)]
    jacobian = np.vstack([jacobian, np.zeros((blank, scale.size)), rest])
    return Working(jacobian, np.r_[residual, np.zeros(blank + len(rest))], row)


def unweighted_notes(density: Density, mode: Mode, working: Working) -> dict[str, str]:
    """Warn of variables that are held by something which the weights do not move."""
    fixed = mode.held | mode.pressed
    inverse = covariance(mode.hessian, fixed)
    variance, relevant = np.diag(inverse), ~fixed & ~mode.undetermined
    penalty = density.penalty_curvature(mode.theta[:, None])[0]
    share = 1 - divide(np.einsum("ij,jk,ik->i", inverse, penalty, inverse, optimize=True), variance)
    notes = {}
    if (led := relevant & (share < _LEAST_SHARE)).any():
        notes["prior"] = (
            f"Priors, more than the data, determine {density.names(led)}, as they do the upper "
            "level of a hierarchical model. A prior takes no weight, so the mode is no good "
            f"summary there: draws have as little as {np.sqrt(max(share[led].min(), 0)):.0%} of "
            "the posterior's spread. Use pm.sample for these, or wider priors."
        )
    if not density.known:  # with Fisher rows, the warning about leverage says this
        moved = (((working.jacobian * working.residual[:, None]) @ inverse) ** 2).sum(0)
        if (still := relevant & ~led & (moved < 1e-4 * variance)).any():
            notes["still"] = (
                f"The weights barely move {density.names(still)}, as when a value rests on a "
                "single observation, so draws and intervals are far too narrow. Add rows, or use "
                "pm.sample."
            )
    return notes
