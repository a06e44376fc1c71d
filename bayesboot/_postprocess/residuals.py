"""Tests on the residuals of a least-squares result, which explain gaps and cautions."""

import numpy as np
from scipy import special

from bayesboot._arrays import Array
from bayesboot._results.record import Record

_LEVEL = 0.01  # of the tests; low, since each rejection becomes advice


def _fits(record: Record) -> list[tuple[Array, Array]]:
    tables = record.tables
    cuts = np.cumsum(tables.rows)[:-1]
    return list(zip(np.split(tables.jacobian, cuts), np.split(tables.residual, cuts), strict=True))


def dispersions(record: Record) -> Array:
    """Of each fit of counts: Pearson's, where it is plainly above 1, and otherwise 1."""
    pearson = np.array([residual @ residual for _, residual in _fits(record)])
    rows = record.tables.rows - (record.tables.unit < 0).sum()  # less those of a model's priors
    dof = np.maximum(rows - record.tables.rank, 1)
    return np.where(special.chdtrc(dof, pearson) < _LEVEL, pearson / dof, 1.0)


def noise_is_unequal(record: Record) -> bool:
    """Whether the residuals' size varies along the curve (Glejser's test, on the Jacobian)."""
    chances = []
    for jacobian, residual in _fits(record):
        lengths = np.linalg.norm(jacobian, axis=0)
        design = np.column_stack([np.ones(residual.size), jacobian / np.where(lengths, lengths, 1)])
        size = np.abs(residual) - np.abs(residual).mean()
        coefficients, _, rank, _ = np.linalg.lstsq(design, size, rcond=1e-7)
        left, dof = np.sum((size - design @ coefficients) ** 2), residual.size - rank
        if rank > 1 and dof > 0 and left > 0:
            ratio = max(float(size @ size - left), 0.0) / (rank - 1) / (left / dof)
            chances.append(special.fdtrc(rank - 1, dof, ratio))
    return bool(chances) and min(chances) < _LEVEL / len(chances)


def curve_is_wrong(record: Record) -> bool:
    """Whether the residuals of a single fit leave zero over stretches of some predictor."""
    residual, p = record.tables.residual, record.tables.jacobian.shape[1]
    bins = min(p + 8, residual.size // 3)
    if record.tables.rows.size > 1 or bins <= p:
        return False
    for column in record.groups.get("constant_data", {}).values():
        if column.shape == residual.shape and column.dtype.kind == "f":
            edges = np.unique(np.quantile(column, np.arange(1, bins) / bins))
            which = np.searchsorted(edges, column.values)
            sums, squares = np.bincount(which, residual), np.bincount(which, residual**2)
            score = np.sum(sums[squares > 0] ** 2 / squares[squares > 0])
            if special.chdtrc(max(np.sum(squares > 0) - p, 1), score) < _LEVEL / 10:
                return True
    return False
