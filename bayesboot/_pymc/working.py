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


def _of_observations(density: Density, mode: Mode, scale: Array) -> Working:
    """Rows of the Fisher information where that is known, and else the scores themselves."""
    scores = np.split(density.scores(mode.theta), np.cumsum(density.sizes)[:-1])
    parts, first = [], 0
    for fisher, score in zip(density.fisher_rows(mode.theta[:, None]), scores, strict=True):
        if fisher is None:
            rows, residual = score[:, None], np.ones((len(score), 1))
        else:
            rows = fisher[0].T[:, fisher[0].any((0, 2))]
            lengths = np.linalg.norm(rows * scale, axis=-1)
            inverse = np.linalg.pinv(divide(rows * scale, lengths[..., None]), 1e-10)
            residual = divide(np.einsum("np,npk->nk", score * scale, inverse), lengths)
        row = np.repeat(first + np.arange(len(score)), rows.shape[1])
        parts.append((rows.reshape(-1, scale.size), residual.ravel(), row))
        first += len(score)
    return Working(*map(np.concatenate, zip(*parts, strict=True)))


def working_rows(density: Density, mode: Mode) -> Working:
    """Linearise. Normal and GLM likelihoods get the rows of their HC2 and CR2 sandwiches."""
    scale = unit_scale(mode.information)
    jacobian, residual, row = _of_observations(density, mode, scale)
    penalty = density.penalty_curvature(mode.theta[:, None])[0]
    rest = _root(penalty, scale)
    if not all(v.family and v.family.linear for v in density.graphs.observed):
        observed = _root(mode.information if mode.pressed.any() else mode.hessian, scale)
        whitened = (jacobian * scale) @ (inverse := np.linalg.pinv(observed * scale, 1e-7))
        both = np.vstack([whitened, (rest * scale) @ inverse])
        ratios = np.linalg.eigvalsh(both.T @ both)
        if not density.known or np.any((ratios > _MISMATCH) | (ratios < 1 / _MISMATCH)):
            # Shrink the rows until they fit within the observed curvature, and add what is
            # missing. Scores and bread stay exact. A large score is no sign of high leverage.
            largest = np.linalg.eigvalsh(whitened.T @ whitened).max(initial=1e-12)
            if not density.known:
                largest = max(largest, 2 * (whitened**2).sum(1).max(initial=0), 1)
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
