"""Linear algebra on batches of arrays, dense or sparse: sums, Newton steps and decompositions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)

#: With more parameters than this, those by group are worth treating as sparse.
MOST_DENSE = 24
_SPARSE_SHARE = 0.25  # of a Jacobian's entries that may be other than zero
_RIDGE = 1e-12  # share of a diagonal, which keeps rounding from making a pivot negative
_WELL_POSED = 1e4  # a condition number whose square still leaves Cholesky's factor 8 digits


def divide(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> Array:
    """Divide elementwise, with `otherwise` wherever the quotient is not finite."""
    with np.errstate(all="ignore"):
        quotient = np.divide(numerator, denominator)
    return np.where(np.isfinite(quotient), quotient, otherwise)


def positions_by_code(codes: Array, count: int) -> list[Array]:
    """For each code from 0 to `count` - 1, the positions that hold it, in order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes, minlength=count))[:-1])


def summing_matrix(codes: Array, count: int | None = None) -> sparse.csr_array:
    """The matrix that sums by code. A negative code belongs to no group."""
    rows = np.flatnonzero(codes >= 0)
    shape = (codes.max() + 1 if count is None else count, codes.size)
    return sparse.csr_array((np.ones(rows.size), (codes[rows], rows)), shape=shape)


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


@dataclass(frozen=True)
class Dense:
    """Curvatures as whole matrices (p, p, B)."""

    def shape(self, p: int) -> tuple[int, ...]:
        """Of one curvature."""
        return p, p

    def position(self, p: int, j: Array, k: Array) -> Array:
        """Where the entries (j, k) lie in a flattened curvature; -1 if they are not kept."""
        return j * p + k

    def diagonal(self, curvature: Array) -> Array:
        """A view (p, B), which can be written to."""
        return np.einsum("iib->ib", curvature)

    def form(self, curvature: Array, step: Array) -> Array:
        """The quadratic form (B,)."""
        return np.einsum("i...,ij...,j...->...", step, curvature, step)

    def newton_step(
        self, curvature: Array, gradient: Array, blocked: Array | None, least: Array | float = 0.0
    ) -> Step:
        """See the function of that name."""
        return newton_step(curvature, gradient, blocked, least)


DENSE = Dense()


@dataclass(frozen=True, eq=False)
class Arrow(Dense):
    """Curvatures (entries, B) in which the k parameters of each of L levels meet no other level's.

    The diagonal comes first, then each level's rows (k, k + s, L), then the block (s, s) of the
    shared parameters. The diagonal's places in those two parts are left empty.
    """

    own: Array  # (k, L), the parameters of each level
    shared: Array  # (s,), all the others

    @cached_property
    def _starts(self) -> tuple[int, int]:
        p = self.own.size + self.shared.size
        return p, p + self.own.size * (len(self.own) + self.shared.size)

    def shape(self, p: int) -> tuple[int, ...]:
        """See `Dense`."""
        return (self._starts[1] + self.shared.size**2,)

    def position(self, p: int, j: Array, k: Array) -> Array:
        """See `Dense`. Of the entries between a level's and a shared parameter, one is kept."""
        (count, levels), s = self.own.shape, self.shared.size
        slot, level = np.empty(p, np.intp), np.zeros(p, np.intp)
        slot[self.own], level[self.own] = np.indices(self.own.shape)
        slot[self.shared] = count + np.arange(s)
        in_rows = self._starts[0] + (slot[j] * (count + s) + slot[k]) * levels + level[j]
        in_block = self._starts[1] + (slot[j] - count) * s + slot[k] - count
        return np.select([j == k, slot[j] < count, slot[k] >= count], [j, in_rows, in_block], -1)

    def diagonal(self, curvature: Array) -> Array:
        """See `Dense`."""
        return curvature[: self._starts[0]]

    def _parts(self, curvature: Array) -> tuple[Array, Array]:
        (count, levels), s, size = self.own.shape, self.shared.size, curvature.shape[-1]
        diagonal, rows, block = np.split(curvature.copy(), self._starts)
        rows, block = rows.reshape(count, count + s, levels, size), block.reshape(s, s, size)
        rows[np.arange(count), np.arange(count)] = diagonal[self.own]
        block[np.arange(s), np.arange(s)] = diagonal[self.shared]
        return rows, block

    def form(self, curvature: Array, step: Array) -> Array:
        """See `Dense`."""
        (rows, block), own, shared = self._parts(curvature), step[self.own], step[self.shared]
        within = np.einsum("il...,ijl...,jl...->...", own, rows[:, : len(own)], own)
        across = np.einsum("il...,ijl...,j...->...", own, rows[:, len(own) :], shared)
        return within + 2 * across + DENSE.form(block, shared)

    def newton_step(
        self, curvature: Array, gradient: Array, blocked: Array | None, least: Array | float = 0.0
    ) -> Step:
        """Eliminate every level's own parameters at once, and then solve for the shared ones."""
        (rows, block), k, shape = self._parts(curvature), len(self.own), gradient.shape
        threshold = np.maximum(4 * EPS * np.abs(self.diagonal(curvature)), least)
        blocked = np.broadcast_to(False if blocked is None else blocked, shape)
        rows, rest = np.concatenate([rows, gradient[self.own][:, None]], 1), gradient[self.shared]
        step, pivots, decrement = np.empty(shape), np.empty(shape), np.zeros(shape[1])
        for j, own in enumerate(self.own):
            pivots[own], row = rows[j, j], rows[j]
            usable = (pivots[own] > threshold[own]) & ~blocked[own]
            ratio = row / np.where(usable, pivots[own], np.inf)
            rows[j + 1 :] -= row[j + 1 : k, None] * ratio
            update = np.einsum("ilb,jlb->ijb", row[k:], ratio[k:])
            block -= update[:-1, :-1]
            rest -= update[:-1, -1]
            decrement += update[-1, -1]
            rows[j] = ratio
        last = newton_step(block, rest, blocked[self.shared], threshold[self.shared])
        step[self.shared], pivots[self.shared] = last.step, last.pivots
        for j in reversed(range(k)):
            known = (rows[j, j + 1 : k] * step[self.own[j + 1 :]]).sum(0)
            known += np.einsum("ilb,ib->lb", rows[j, k:-1], last.step)
            step[self.own[j]] = -rows[j, -1] - known
        regular = ((pivots > threshold) | blocked).all(0)
        return Step(step, decrement + last.decrement, pivots, regular)


def as_sparse(matrix: Array) -> sparse.csr_array | None:
    """One matrix (..., n, p) of many columns and mostly zeros; None if it is not that."""
    n, p = matrix.shape[-2:]
    if p <= MOST_DENSE or matrix.size != n * p:
        return None
    matrix = matrix.reshape(n, p)
    flipped = matrix.flags.f_contiguous  # scanning along memory is several times as fast
    found = np.flatnonzero((matrix.T if flipped else matrix) != 0)
    if found.size > _SPARSE_SHARE * matrix.size:
        return None
    place = np.divmod(found, n)[::-1] if flipped else np.divmod(found, p)
    return sparse.csr_array((matrix[place], place), (n, p))


def log_pivots(a: Array, last: Array, weights: Array) -> Array:
    """Those (D, k, p + 1) of bᵀ diag(w) b, for k sets of weights (D, k, n).

    b is the columns of `a` (D, n, p) and then `last` (D, n). An empty column has the pivot 1.
    """
    if (compact := as_sparse(a)) is None:
        both = np.concatenate([a, last[..., None]], axis=-1)
        gram = np.stack([(w[:, None] * both.mT) @ both for w in weights.swapaxes(0, 1)], axis=1)
        ridge = (_RIDGE * gram + ~both.any(-2)[:, None, None]) * np.eye(both.shape[-1])
        return 2 * np.log(np.einsum("...ii->...i", np.linalg.cholesky(gram + ridge)))
    both, pivots = sparse.hstack([compact, last.reshape(-1, 1)], format="csr"), []
    for w in weights[0]:
        gram = both.T @ sparse.diags_array(w) @ both
        gram += sparse.diags_array(_RIDGE * gram.diagonal() + (gram.diagonal() == 0))
        pivots.append(_factorised(gram).U.diagonal())
    return np.log(pivots)[None]


def _factorised(gram: sparse.csr_array) -> Any:
    """Without pivoting, LU is Cholesky's LDLᵀ."""
    return sparse.linalg.splu(gram.tocsc(), "NATURAL", diag_pivot_thresh=0)


def times(a: Array, b: Array) -> Array:
    """``a @ b``, sparing the work of an `a` that is mostly zeros."""
    compact = as_sparse(a) if b.size == b.shape[-2] * b.shape[-1] else None
    if compact is None:
        return a @ b
    lead = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return (compact @ b.reshape(b.shape[-2:])).reshape(*lead, a.shape[-2], -1)


def row_forms(a: Array, matrix: Array) -> Array:
    """The quadratic form of a `matrix` (p, p) at each row of `a` (n, p), as for leverages."""
    if (compact := as_sparse(a)) is None:
        return ((a @ matrix) * a).sum(-1)
    products, j, k = row_products(compact)
    return products @ matrix[j, k]


def row_products(a: sparse.csr_array) -> tuple[sparse.csr_array, Array, Array]:
    """The products within each row, with a column for each pair (j, k) that occurs."""
    counts = np.diff(a.indptr)
    row = np.repeat(np.arange(a.shape[0]), counts**2)
    first, second = np.divmod(
        np.arange(row.size) - np.r_[0, (counts**2).cumsum()][row], counts[row]
    )
    first, second, p = first + a.indptr[row], second + a.indptr[row], np.int64(a.shape[1])
    pairs, column = np.unique(a.indices[first] * p + a.indices[second], return_inverse=True)
    values = a.data[first] * a.data[second]
    return sparse.csr_array((values, (row, column)), (a.shape[0], pairs.size)), *np.divmod(pairs, p)


class Basis(NamedTuple):
    """A Jacobian's orthogonal decomposition, cut at its rank. Batch axes come first."""

    left: Array  # (..., n, p), orthonormal, and zero beyond the rank
    right: Array  # (..., p, p), with right @ right.T the pseudo-inverse of JᵀJ
    null: Array  # (..., p, p), columns that span the flat directions, in units of `scale`
    scale: Array  # (..., p)
    rank: Array  # (...)
    leak: Array  # (...), how far a determined quantity can seem to lean into the null space

    def undetermined(self, gradient: Array) -> Array:
        """Which quantities, of gradients (..., m, p), change along a flat direction."""
        if (self.rank == self.scale.shape[-1]).all():
            return np.zeros(
                np.broadcast_shapes(gradient.shape[:-1], self.leak[..., None].shape), bool
            )
        scaled = gradient * self.scale[..., None, :]
        flat = np.linalg.norm(times(scaled, self.null), axis=-1)
        return flat > self.leak[..., None] * np.linalg.norm(scaled, axis=-1)


def decompose(
    jacobian: Array, scale: Array, *, rank: Array | None = None, cutoff: Array | float = 1e-7
) -> Basis:
    """Decompose Jacobians (..., n, p) whose columns `scale` brings to one length.

    Unless it is given, the rank counts the singular values above `cutoff` times the largest.
    The default is as far as the normal equations of the refits can be trusted.
    """
    if (compact := as_sparse(jacobian)) is not None:
        found = _sparse_basis(compact, scale.reshape(-1))
        if found is not None and (rank is None or np.all(rank == found.rank)):
            return Basis(*(part.reshape(jacobian.shape[:-2] + part.shape) for part in found))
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


def _inverse_root(gram: sparse.csr_array) -> sparse.csr_array | None:
    """R⁻¹, for the upper triangular R with RᵀR = `gram`; None if there is none."""
    try:
        found = _factorised(gram)
    except RuntimeError:
        return None
    pivots = found.U.diagonal()
    if (pivots <= 0).any() or (found.perm_r != np.arange(pivots.size)).any():
        return None
    # (I + N)⁻¹ = (I − N)(I + N²)(I + N⁴)…, which ends since N is strictly triangular.
    power = -sparse.csr_array(sparse.triu(found.L.T, 1))
    inverse = sparse.eye_array(pivots.size, format="csr")
    while power.nnz:
        inverse, power = inverse + inverse @ power, power @ power
    return inverse @ sparse.diags_array(pivots**-0.5)


def _sparse_basis(jacobian: sparse.csr_array, scale: Array) -> Basis | None:
    """By Cholesky's factor, which keeps the zeros; None unless it is plainly well posed."""
    p, counts = scale.size, np.bincount(jacobian.indices, minlength=scale.size)
    order = np.argsort(np.where(counts, counts, np.inf), kind="stable")  # shared columns go last
    rank = np.count_nonzero(counts)
    columns = sparse.csr_array((scale[order[:rank]], (order[:rank], np.arange(rank))), (p, rank))
    scaled = jacobian @ columns
    gram = (scaled.T @ scaled).tocsr()
    inverse = _inverse_root(gram) if rank else None
    if (
        inverse is None
        or not np.sqrt((inverse.data**2).sum() * gram.diagonal().max()) < _WELL_POSED
    ):
        return None
    right, null = columns @ inverse, np.zeros((p, p))
    right.resize(p, p)
    null[order[rank:], np.arange(rank, p)] = 1
    return Basis(
        (jacobian @ right).toarray(), right.toarray(), null, scale, *map(np.array, (rank, 1e-5))
    )
