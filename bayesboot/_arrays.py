"""Array aliases for annotations, and a few array idioms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)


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
