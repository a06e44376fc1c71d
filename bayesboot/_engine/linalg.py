"""Batched linear algebra: Newton steps, and the rank of a Jacobian."""

from typing import NamedTuple

import numpy as np

from bayesboot._arrays import EPS, Array, divide


class Step(NamedTuple):
    """The minimiser of a quadratic model, for each member of a batch. The batch axis is last."""

    step: Array  # (p, B)
    decrement: Array  # (B,), twice the fall of the quadratic model
    pivots: Array  # (p, B), of the LDLᵀ factorisation
    regular: Array  # (B,), no pivot was dropped


def newton_step(
    curvature: Array, gradient: Array, blocked: Array | None = None, least: Array | float = 0.0
) -> Step:
    """Solve ``curvature @ step = -gradient`` by LDLᵀ, reading the lower triangle only.

    A parameter does not move if it is `blocked`, or if its pivot is lost in rounding or is at
    most `least`. A singular system therefore still yields a descent step, and no member of the
    batch can make another fail, as it would in LAPACK.
    """
    p, size = gradient.shape
    diagonal = np.einsum("iib->ib", curvature)
    threshold = np.maximum(4 * EPS * np.abs(diagonal), least)
    # Row p carries the gradient, which makes the forward substitution part of the factorisation.
    factor = np.empty((p + 1, p, size))
    pivots = np.empty((p, size))
    regular = np.ones(size, bool)
    for j in range(p):
        column = factor[j:, j]
        column[:-1] = curvature[j:, j]
        column[-1] = gradient[j]
        if j:
            column -= np.einsum("ikb,kb->ib", factor[j:, :j], factor[j, :j] * pivots[:j])
        pivots[j] = column[0]
        usable = pivots[j] > threshold[j]
        if blocked is None:
            regular &= usable
        else:
            regular &= usable | blocked[j]
            usable &= ~blocked[j]
        column[1:] /= pivots[j] if usable.all() else np.where(usable, pivots[j], np.inf)
    solution = factor[p]
    decrement = np.einsum("ib,ib,ib->b", solution, solution, pivots)
    for j in range(p - 1, 0, -1):
        solution[:j] -= factor[j, :j] * solution[j]
    return Step(-solution, decrement, pivots, regular)


class Basis(NamedTuple):
    """A Jacobian's singular value decomposition, cut at its rank. Batch axes come first."""

    left: Array  # (..., n, p), orthonormal, and zero beyond the rank
    right: Array  # (..., p, p), with right @ right.T the pseudo-inverse of JᵀJ
    null: Array  # (..., p, p), columns that span the flat directions, in units of `scale`
    scale: Array  # (..., p)
    rank: Array  # (...)
    leak: Array  # (...), how far a determined quantity can seem to lean into the null space

    def undetermined(self, gradient: Array) -> Array:
        """Which quantities, of gradients (..., m, p), change along a flat direction."""
        scaled = gradient * self.scale[..., None, :]
        flat = np.linalg.norm(scaled @ self.null, axis=-1)
        return flat > self.leak[..., None] * np.linalg.norm(scaled, axis=-1)


def decompose(
    jacobian: Array, scale: Array, *, rank: Array | None = None, cutoff: Array | float = 1e-7
) -> Basis:
    """Decompose Jacobians (..., n, p) whose columns `scale` brings to one length.

    Unless it is given, the rank counts the singular values above `cutoff` times the largest.
    The default is as far as the normal equations of the refits can be trusted.
    """
    left, values, right = np.linalg.svd(jacobian * scale[..., None, :], full_matrices=False)
    relative = divide(values, values[..., :1])
    if rank is None:
        rank = (relative > np.asarray(cutoff)[..., None]).sum(-1)
    kept = np.arange(values.shape[-1]) < np.asarray(rank)[..., None]
    right = right.swapaxes(-1, -2)
    return Basis(
        left * kept[..., None, :],
        right * scale[..., None] * np.where(kept, divide(1, values), 0)[..., None, :],
        right * ~kept[..., None, :],
        scale,
        np.asarray(rank),
        np.sqrt((relative * ~kept).max(-1)).clip(min=1e-5),
    )
