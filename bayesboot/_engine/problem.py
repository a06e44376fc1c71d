"""A least-squares problem in arrays: one curve, and one or more data sets of the same shape."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesboot._arrays import EPS, Array, positions_by_code
from bayesboot._engine.curves import Curve, OpaqueCurve


class Cell(NamedTuple):
    """Rows that use the same parameters: all rows, unless parameters differ by group."""

    rows: Array | slice
    parameters: Array | slice
    features: Array  # (k, D, rows)
    y: Array  # (D, rows)


@dataclass(frozen=True, eq=False)
class Problem:
    """D data sets of n rows, a curve of q arguments, and p parameters that feed them."""

    curve: Curve
    columns: Array  # (k, D, n)
    y: Array  # (D, n)
    precision: Array | None  # (D, n), one over the relative variance of each row
    lower: Array  # (p,)
    upper: Array  # (p,)
    argument: Array  # (p,), the argument of the curve that each parameter feeds
    index: Array | None = None  # (q, n), the parameter behind each argument, where that varies

    @property
    def n_sets(self) -> int:
        """The number of data sets."""
        return self.y.shape[0]

    @property
    def n_rows(self) -> int:
        """The number of rows in each data set."""
        return self.y.shape[1]

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return self.lower.size

    @property
    def opaque(self) -> bool:
        """Whether the curve is a function that has to be called."""
        return isinstance(self.curve, OpaqueCurve)

    @property
    def slack(self) -> float:
        """The accuracy, in standard errors, that still counts as converged.

        A function that integrates or iterates has noise of its own, far above rounding.
        """
        return 2e-2 if self.opaque else 1e-3

    @cached_property
    def kinked(self) -> tuple[int, ...]:
        """The parameters in which the curve may not be smooth."""
        return tuple(j for j, a in enumerate(self.argument) if a in self.curve.kinked)

    @cached_property
    def root_precision(self) -> Array:
        """What puts residuals on one scale."""
        return np.ones((self.n_sets, 1)) if self.precision is None else np.sqrt(self.precision)

    @cached_property
    def size(self) -> Array:
        """The norm of each response."""
        return np.linalg.norm(self.y * self.root_precision, axis=-1)

    @cached_property
    def floor(self) -> Array:
        """The sum of squares that rounding the responses can produce."""
        return (4 * EPS * self.size) ** 2

    @cached_property
    def cells(self) -> list[Cell]:
        """The rows, grouped by the parameters that they use."""
        features = np.ascontiguousarray(self.curve.features(self.columns))
        if self.index is None:
            return [Cell(slice(None), slice(None), features, np.ascontiguousarray(self.y))]
        patterns, codes = np.unique(self.index, axis=1, return_inverse=True)
        groups = positions_by_code(codes.ravel(), patterns.shape[1])
        return [
            Cell(rows, parameters, features.take(rows, axis=-1), self.y.take(rows, axis=-1))
            for rows, parameters in zip(groups, patterns.T, strict=True)
        ]

    def sets(self, which: Array | list[int]) -> Problem:
        """Some of the data sets."""
        precision = None if self.precision is None else self.precision[which]
        return replace(self, columns=self.columns[:, which], y=self.y[which], precision=precision)

    def rows(self, which: Array) -> Problem:
        """Some rows of every data set."""
        return replace(
            self,
            columns=self.columns[..., which],
            y=self.y[:, which],
            precision=None if self.precision is None else self.precision[:, which],
            index=None if self.index is None else self.index[:, which],
        )

    def mean(self, theta: Array) -> Array:
        """The curve (B, n) at `theta` (B, p): a point per data set, or many for a single one."""
        out = np.empty((len(theta), self.n_rows))
        for cell in self.cells:
            out[:, cell.rows] = self.curve.value(theta.T[cell.parameters, :, None], cell.features)
        return out

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        """The curve (B, n) and its Jacobian (B, n, p), at points as for `mean`."""
        mean = np.empty((len(theta), self.n_rows))
        jacobian = np.zeros((len(theta), self.n_parameters, self.n_rows))
        for cell in self.cells:
            value, *slopes = self.curve.jet(theta.T[cell.parameters, :, None], cell.features)
            mean[:, cell.rows] = value
            for j, slope in zip(np.arange(self.n_parameters)[cell.parameters], slopes, strict=True):
                jacobian[:, j, cell.rows] = slope
        jacobian[~np.isfinite(jacobian)] = 0
        return mean, jacobian.swapaxes(1, 2)
