"""Schemes of random weights, for the `weights` argument of `bayesboot.sample`."""

from dataclasses import dataclass as _dataclass
from typing import Protocol as _Protocol
from typing import runtime_checkable as _runtime_checkable

import numpy as _np

from bayesboot._arguments import check_number as _check_number
from bayesboot._arrays import Array as _Array

__all__ = ["Dirichlet", "Exponential", "Multinomial", "Scheme"]


@_runtime_checkable
class Scheme(_Protocol):
    """What a scheme of your own has to offer. It need not inherit from this class.

    The weights must be exchangeable and non-negative, with mean 1.

    Examples
    --------
    >>> class Poisson:
    ...     def draw(self, rng, size, n):
    ...         return rng.poisson(1.0, (size, n))
    ...
    ...     def variance(self, n):
    ...         return 1.0
    """

    def draw(self, rng: _np.random.Generator, size: int, n: int) -> _Array:
        """Draw weights.

        Parameters
        ----------
        rng : numpy.random.Generator
            The only source of randomness to use.
        size : int
            The number of draws.
        n : int
            The number of units: rows, or clusters.

        Returns
        -------
        numpy.ndarray
            Of shape ``(size, n)``.
        """

    def variance(self, n: int) -> float:
        """Give τ², the variance of one weight.

        Parameters
        ----------
        n : int
            The number of units.

        Returns
        -------
        float
            τ².
        """


@_dataclass(frozen=True)
class Dirichlet:
    """n times a symmetric Dirichlet draw: with ``alpha=1``, Rubin's Bayesian bootstrap.

    Parameters
    ----------
    alpha : float, default 1
        The concentration. Raw draws spread by a factor of about ``alpha ** -0.5``.
    """

    alpha: float = 1.0

    def __post_init__(self) -> None:
        alpha = _check_number("alpha", self.alpha)
        if not 0 < alpha < _np.inf:
            raise ValueError(f"alpha must be positive and finite, not {self.alpha}.")
        object.__setattr__(self, "alpha", alpha)

    def draw(self, rng: _np.random.Generator, size: int, n: int) -> _Array:
        """Draw weights of shape ``(size, n)``; see `Scheme.draw`."""
        if self.alpha != 1:
            return n * rng.dirichlet(_np.full(n, self.alpha), size)
        return _exponentials(_random_bits(rng, size, n), normalized=True)

    def variance(self, n: int) -> float:
        """Give τ² = (n − 1)/(nα + 1); see `Scheme.variance`."""
        return (n - 1) / (n * self.alpha + 1)


@_dataclass(frozen=True)
class Multinomial:
    """The counts of n picks with replacement: Efron's bootstrap."""

    def draw(self, rng: _np.random.Generator, size: int, n: int) -> _Array:
        """Draw weights of shape ``(size, n)``; see `Scheme.draw`."""
        picks = rng.integers(n, size=(size, n)) + n * _np.arange(size)[:, None]
        return _np.bincount(picks.ravel(), minlength=size * n).reshape(size, n).astype(float)

    def variance(self, n: int) -> float:
        """Give τ² = (n − 1)/n; see `Scheme.variance`."""
        return (n - 1) / n


@_dataclass(frozen=True)
class Exponential:
    """Independent exponential weights: the same least-squares draws as ``Dirichlet(1)``."""

    def draw(self, rng: _np.random.Generator, size: int, n: int) -> _Array:
        """Draw weights of shape ``(size, n)``; see `Scheme.draw`."""
        return _exponentials(_random_bits(rng, size, n), normalized=False)

    def variance(self, n: int) -> float:
        """Give τ² = 1; see `Scheme.variance`."""
        return 1.0


def _random_bits(rng: _np.random.Generator, size: int, n: int) -> _Array:
    """32 bits for each of (size, n) weights."""
    words = rng.integers(2**64, size=(size * n + 1) // 2, dtype=_np.uint64)
    return words.astype("<u8", copy=False).view("<u4")[: size * n].reshape(size, n)


def _exponentials(bits: _Array, *, normalized: bool) -> _Array:
    """Standard exponentials by inversion; if `normalized`, with a mean of 1 in each row.

    This is twice as fast as NumPy's own. They lie between 1e-10 and 23, which leaves out a
    probability of 2e-10.
    """
    weights = _np.add(bits, 0.5, dtype=_np.float64)
    _np.log(weights, out=weights)
    _np.subtract(32 * _np.log(2), weights, out=weights)
    if normalized:
        weights *= (bits.shape[1] / _np.einsum("bi->b", weights))[:, None]
    return weights
