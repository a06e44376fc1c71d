"""Sandwich variances of smooth quantities, in time and memory linear in the rows.

With J = QR, every n × n matrix of the textbook formulas is the identity less a product of rank p,
so only p × p matrices are formed. Units are rows (HC0, HC2) or clusters (CR0, CR2); the degrees of
freedom are Bell and McCaffrey's. The derivation is in docs/intervals.md.

References
----------
Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
with multi-stage samples. Survey Methodology 28, 169-181.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bayesboot._arrays import Array, Basis, as_sparse, divide, row_products, summing_matrix, times

_JACKKNIFE_CAP = 3.0  # times HC2's error; the jackknife has no limit as a leverage nears 1
HIGH_LEVERAGE = 0.98  # a residual then shows under 15% of its row's noise
_PRESSED = 0.05  # standard errors between an estimate and the optimum without bounds
HIDDEN = 1e-6  # a leverage this close to 1 leaves only rounding in the residual
_SLAB = 2**20  # elements of a temporary array, which keeps a million rows within memory


class Variances(NamedTuple):
    """The sampling variance of quantities, in several senses. Independent parts add up."""

    classical: Array  # if the noise is equal
    raw: Array  # of the draws, over τ²
    adjusted: Array  # unbiased if the noise is equal, and consistent if not
    dof_term: Array  # adjusted² over its degrees of freedom
    hidden: Array  # the part of `adjusted` that no residual shows
    jackknife: Array  # from leaving out each unit in turn, to first order
    third: Array  # the jackknife's third moment, scaled like jackknife**1.5
    flat: Array  # positive if the quantity is undetermined

    @property
    def dof(self) -> Array:
        """Satterthwaite's degrees of freedom of `adjusted`."""
        return divide(self.adjusted**2, self.dof_term, 1e9).clip(1, 1e9)

    def widening(self, unit_dof: Array, tau: Array) -> Array:
        """About how much too narrow raw 95% intervals are, by HC2 or the jackknife with t."""
        jackknife = np.minimum(self.jackknife, _JACKKNIFE_CAP**2 * self.adjusted)
        reach = np.maximum(
            special.stdtrit(self.dof, 0.975) * np.sqrt(self.adjusted),
            special.stdtrit(np.minimum(unit_dof, 1e9), 0.975) * np.sqrt(jackknife),
        )
        factor = divide(reach, special.ndtri(0.975) * tau * np.sqrt(self.raw), np.inf)
        return np.where((self.flat > 0) | (self.adjusted == 0), 1.0, factor)


#: Multiplying a quantity by c multiplies each field of its `Variances` by c to this power.
VARIANCE_POWERS = (2, 2, 2, 4, 2, 2, 3, 0)


def apply_along(matrix: sparse.csr_array, array: Array, axis: int) -> Array:
    moved = np.moveaxis(array, axis, 0)
    product = matrix @ moved.reshape(len(moved), -1)
    return np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)


def centred(values: Array, stratum: Array | None, axis: int) -> Array:
    """Values by unit, less the mean of their stratum."""
    if stratum is None:
        return values
    averaging = sparse.diags_array(1 / np.bincount(stratum)) @ summing_matrix(stratum)
    return values - apply_along(averaging, values, axis).take(stratum, axis)


class Sandwich:
    """The linearisation of a fit.

    Parameters
    ----------
    basis : Basis
        Of the Jacobian (..., n, p).
    residual : ndarray
        (..., n).
    variance, dof : ndarray
        The classical noise variance and its degrees of freedom.
    unit : ndarray, optional
        The unit of each row, if rows share weights.
    stratum : ndarray, optional
        The stratum of each unit.
    """

    def __init__(
        self,
        basis: Basis,
        residual: Array,
        variance: Array | float,
        dof: Array | float,
        unit: Array | None = None,
        stratum: Array | None = None,
    ) -> None:
        self.basis, self.residual, self.unit, self.stratum = basis, residual, unit, stratum
        self.variance, self.dof = np.asarray(variance)[..., None], np.asarray(dof)[..., None]
        q = basis.left
        self.row_leverage = np.einsum("...ij,...ij->...i", q, q)
        self._units = None if unit is None else summing_matrix(unit)
        # Each unit's block of the hat matrix as eigenvalues (..., G, r), eigenvectors
        # (..., G, r, p) times their roots, and the residuals' coordinates in them (..., G, r).
        if self._units is None:
            self._values, self._vectors = self.row_leverage[..., None], q[..., None, :]
            self._errors = residual[..., None]
        else:
            p = q.shape[-1]
            blocks = [apply_along(self._units, q * q[..., j, None], -2) for j in range(p)]
            values, vectors = np.linalg.eigh(np.stack(blocks, axis=-1))
            rank = min(p, int(np.diff(self._units.indptr).max()))
            self._values = np.where(values > 1e-14, values, 0)[..., -rank:]
            vectors = vectors.swapaxes(-1, -2)[..., -rank:, :]
            scores = apply_along(self._units, q * residual[..., None], -2)
            self._errors = divide((vectors @ scores[..., None])[..., 0], np.sqrt(self._values))
            self._vectors = vectors * np.sqrt(self._values)[..., None]
        self._hidden = self._values > 1 - HIDDEN
        self._inflation = np.where(self._hidden, 0, 1 - self._values.clip(max=1 - HIDDEN))
        self._inflation = np.sqrt(divide(1, self._inflation))

    @property
    def leverage(self) -> Array:
        """The largest leverage within each unit."""
        return self._values[..., -1]

    @cached_property
    def score(self) -> Array:
        """Qᵀe, which is zero at an optimum that no bound holds back."""
        return np.einsum("...ij,...i->...j", self.basis.left, self.residual)

    @property
    def pressed(self) -> bool:
        """Whether a bound holds back some least-squares fit."""
        return bool((self.score**2 > _PRESSED**2 * self.variance).any())

    def adjusted_clusters(self) -> tuple[Array, Array, Array | None]:
        """CR2 residuals (..., n), each cluster's leverage, and directions (..., n, p) without any.

        A cluster that has a parameter of its own is fitted exactly in some direction, where no
        residual shows its noise. The last result spans those; it is None if there are none.
        """
        q, residual = self.basis.left, self.residual.copy()
        extra = self._errors * divide(self._inflation - 1, self._values)
        residual += (
            q * np.einsum("...gr,...grp->...gp", extra, self._vectors)[..., self.unit, :]
        ).sum(-1)
        leverage = np.where(self._hidden, 0, self._values).max(-1)
        if not self._hidden.any():
            return residual, leverage, None
        exact = (self._vectors * self._hidden[..., None]).reshape(*q.shape[:-2], -1, q.shape[-1])
        return residual, leverage, q @ (exact.swapaxes(-1, -2) @ exact)

    def of_scatter(self) -> "Sandwich":
        """The same fits with the variance that their residuals show, in place of a known one."""
        rows = self.residual.shape[-1] if self.unit is None else (self.unit >= 0).sum()
        dof = np.maximum(rows - self.basis.rank, 1)
        variance = (self.residual**2).sum(-1) / dof
        return Sandwich(self.basis, self.residual, variance, dof, self.unit, self.stratum)

    def by_unit(self, values: Array) -> Array:
        """Sums of values (..., n) over each unit."""
        return values if self._units is None else apply_along(self._units, values, -1)

    @cached_property
    def _strata(self) -> tuple[sparse.csr_array, Array]:
        assert self.stratum is not None
        return summing_matrix(self.stratum), np.bincount(self.stratum)

    @cached_property
    def _sparse(self) -> tuple[sparse.csr_array, sparse.csr_array] | None:
        """The basis and its `row_products`, for independent rows of many levels."""
        plain = self.unit is None and self.stratum is None
        compact = as_sparse(self.basis.left) if plain else None
        return None if compact is None else (compact, row_products(compact)[0])

    def variances(self, gradient: Array) -> Variances:
        """For quantities with the given gradients (..., m, p)."""
        m, size = gradient.shape[-2], (self._vectors if self._sparse is None else self._values).size
        if m * size <= _SLAB or m == 1:
            return self._variances(gradient)
        count = min(m, -(-m * size // _SLAB))
        parts = [self._variances(part) for part in np.array_split(gradient, count, axis=-2)]
        return Variances(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))

    @np.errstate(over="ignore", invalid="ignore")  # on a plateau, errors are infinite
    def _variances(self, gradient: Array) -> Variances:
        b = times(gradient, self.basis.right)
        size = np.einsum("...mp,...mp->...m", b, b)
        b = divide(b, np.sqrt(size)[..., None])  # fourth powers of the units could overflow
        *batch, units, rank, p = self._vectors.shape
        if self._sparse is None:
            g = b @ self._vectors.reshape(*batch, -1, p).swapaxes(-1, -2)
        else:
            g = (self._sparse[0] @ b.reshape(-1, p).T).T.reshape(*b.shape[:-1], -1)
        g = g.reshape(*g.shape[:-1], units, rank)  # (..., m, G, r)

        def by_unit(factor: Array) -> Array:
            return np.einsum("...mgr,...gr->...mg", g, factor)

        raw = centred(by_unit(self._errors), self.stratum, -1)
        adjusted = centred(by_unit(self._errors * self._inflation), self.stratum, -1)
        jackknife = centred(by_unit(self._errors * self._inflation**2), self.stratum, -1)
        jackknife = (jackknife - jackknife.mean(-1, keepdims=True)) * np.sqrt(1 - 1 / units)
        counts = units if self.stratum is None else self._strata[1][self.stratum]
        hidden = np.einsum("...mgr,...mgr,...gr->...m", g, g, self._hidden * 1.0)
        mean, square = self._moments(g * self._inflation[..., None, :, :])
        # Centring within strata costs variance; restore what equal noise would lose.
        seen = size * (adjusted**2).sum(-1)
        if self.stratum is not None:
            seen *= divide(1 - hidden, mean, 1).clip(min=0)
        unseen = size * hidden * self.variance
        return Variances(
            classical=size * self.variance,
            raw=size * (raw**2 * counts / np.maximum(counts - 1, 1)).sum(-1),
            adjusted=seen + unseen,
            dof_term=seen**2 * divide(square, mean**2, 1).clip(0, 1) + unseen**2 / self.dof,
            hidden=unseen,
            jackknife=size * (jackknife**2).sum(-1),
            third=size**1.5 * (jackknife**2 * jackknife).sum(-1),
            flat=self.basis.undetermined(gradient) * 1.0,
        )

    @property
    def ordinary(self) -> bool:
        """Whether every quantity is determined, and no unit's noise is hidden."""
        return bool(
            (self.basis.rank == self.basis.scale.shape[-1]).all() and not self._hidden.any()
        )

    def _moments(self, g: Array) -> tuple[Array, Array]:
        """The traces of Ω and Ω² for Ω = diag(a) − ZZᵀ, the covariance of the adjusted scores."""
        a = np.einsum("...r,...r->...", g, g)
        if self._sparse is None:
            z = centred(np.einsum("...mgr,...grp->...mgp", g, self._vectors), self.stratum, -2)
            lengths, inner = np.einsum("...p,...p->...", z, z), z.swapaxes(-1, -2) @ z
        else:
            lengths = a * self.row_leverage[..., None, :]
            inner = (a.reshape(-1, a.shape[-1]) @ self._sparse[1]).reshape(*a.shape[:-1], -1, 1)
        if self.stratum is None:
            first, second = a.sum(-1), (a * a).sum(-1)
        else:
            summing, counts = self._strata
            first = (a * (1 - 1 / counts[self.stratum])).sum(-1)
            second = (a * a * (1 - 2 / counts[self.stratum])).sum(-1)
            second += ((apply_along(summing, a, -1) / counts) ** 2).sum(-1)
        square = second - 2 * (a * lengths).sum(-1) + (inner * inner).sum((-1, -2))
        return first - lengths.sum(-1), square

    def noise_variances(self) -> Variances:
        """For the residual standard deviation; never less than normal noise would give it."""
        if np.isinf(self.dof).all():  # the noise is known, and its coordinate a standard normal
            one = np.ones(self.variance.shape)
            return Variances(one, one, one, 0 * one, 0 * one, one, 0 * one, 0 * one)
        excess = self.by_unit(self.residual**2 - (1 - self.row_leverage) * self.variance)
        influence = divide(centred(excess, self.stratum, -1), 2 * np.sqrt(self.variance) * self.dof)
        raw = (influence**2).sum(-1, keepdims=True)
        classical = self.variance / (2 * self.dof)
        units = influence.shape[-1]
        # A few clusters leave that spread itself in dof_term, which χ² does not allow for.
        t = 1 if self._units is None else special.stdtrit(units - 1, 0.975) / special.ndtri(0.975)
        adjusted = np.maximum(classical, raw * units / (units - 1) * t**2)
        third = (influence**3).sum(-1, keepdims=True)
        dof_term = adjusted**2 / np.minimum(self.dof, units - 1)
        return Variances(classical, raw, adjusted, dof_term, 0 * raw, raw, third, 0 * raw)
