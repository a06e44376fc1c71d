"""What calibration needs, as the flat tables that the ``least_squares`` group stores.

A *level* is one independent fit: the only one, or one curve of ``by=``. Its *coordinates* are the
p parameters that the solver moved and, for least squares, the noise's standard deviation. A
*quantity* is one scalar of the result; its gradient is a *term* for each level that it depends on.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesboot._arrays import Array, positions_by_code
from bayesboot._data.names import PREFIX
from bayesboot._engine.linalg import decompose
from bayesboot._inference.sandwich import SPREAD_POWERS, Sandwich, Spread

_DIMS = {
    "jacobian": ("row", "parameter"),
    **dict.fromkeys(("residual", "unit", "stratum"), ("row",)),
    "scale": ("level", "parameter"),
    "step": ("level", "coordinate"),
    **dict.fromkeys(("rows", "rank", "tau", "variance", "dof", "unit_dof"), ("level",)),
    **dict.fromkeys(("lower", "upper"), ("quantity",)),
    **dict.fromkeys(("term_quantity", "term_level"), ("term",)),
    "term_gradient": ("term", "coordinate"),
}


class Terms(NamedTuple):
    """The gradients of some quantities, which are numbered from 0."""

    quantity: Array
    level: Array
    gradient: Array


@dataclass
class Linearization:
    """The tables. Rows come level by level."""

    jacobian: Array  # JᵀJ is the curvature, and J times the residual a row's score
    residual: Array
    unit: Array  # within the level; negative for a row of a prior, which takes no weight
    stratum: Array
    scale: Array  # brings the Jacobian's columns to one length
    step: Array  # for differencing along a coordinate
    rows: Array
    rank: Array
    tau: Array
    variance: Array  # of the noise: 1 for a likelihood
    dof: Array
    unit_dof: Array
    lower: Array
    upper: Array
    term_quantity: Array
    term_level: Array
    term_gradient: Array

    @classmethod
    def read(cls, group: xr.Dataset) -> Linearization:
        """From a ``least_squares`` group."""
        return cls(*(group.variables[PREFIX + field.name].values for field in fields(cls)))

    def variables(self) -> dict[str, xr.Variable]:
        """For a ``least_squares`` group."""
        return {
            PREFIX + name: xr.Variable([PREFIX + dim for dim in dims], getattr(self, name))
            for name, dims in _DIMS.items()
        }

    def add(self, terms: Terms, lower: Array, upper: Array) -> Array:
        """Register quantities, and return their numbers."""
        first = self.lower.size
        self.lower, self.upper = np.r_[self.lower, lower], np.r_[self.upper, upper]
        self.term_quantity = np.r_[self.term_quantity, first + terms.quantity]
        self.term_level = np.r_[self.term_level, terms.level]
        self.term_gradient = np.concatenate([self.term_gradient, terms.gradient])
        return first + np.arange(lower.size)

    def terms(self, numbers: Array) -> Terms:
        """The terms of distinct quantities, renumbered in the order given."""
        position = np.full(self.lower.size, -1)
        position[numbers] = np.arange(numbers.size)
        found = np.flatnonzero(position[self.term_quantity] >= 0)
        quantity = position[self.term_quantity[found]]
        return Terms(quantity, self.term_level[found], self.term_gradient[found])

    @cached_property
    def _first_row(self) -> Array:
        return np.cumsum(self.rows) - self.rows

    def rows_of(self, levels: Array) -> Array:
        """The rows (levels, n) of levels of one size."""
        return self._first_row[levels, None] + np.arange(self.rows[levels[0]])

    def alike(self, levels: Sequence[int] | Array) -> list[Array]:
        """Levels in batches that have the same units and strata."""
        batches: dict[bytes, list[int]] = {}
        for level in levels:
            rows = slice(self._first_row[level], self._first_row[level] + self.rows[level])
            pattern = self.unit[rows].tobytes() + self.stratum[rows].tobytes()
            batches.setdefault(pattern, []).append(level)
        return [np.array(batch) for batch in batches.values()]

    def sandwich(self, levels: Array) -> Sandwich:
        """Of a batch of levels that are `alike`."""
        rows = self.rows_of(levels)
        unit, by_row = self.unit[rows[0]], self.stratum[rows[0]]
        stratum = np.zeros(unit.max() + 1, np.intp)
        stratum[unit[unit >= 0]] = by_row[unit >= 0]
        return Sandwich(
            decompose(self.jacobian[rows], self.scale[levels], rank=self.rank[levels]),
            self.residual[rows],
            self.variance[levels],
            self.dof[levels],
            None if np.array_equal(unit, np.arange(unit.size)) else unit,
            stratum if stratum.any() else None,
        )

    def spread(self, terms: Terms, count: int) -> Spread:
        """Of `count` quantities, summed over the independent levels that each depends on."""
        p = self.jacobian.shape[1]
        by_level = positions_by_code(terms.level, self.rows.size)
        total = np.zeros((len(Spread._fields), count))
        for levels in self.alike(np.unique(terms.level)):
            # Levels with fewer terms than the others are padded with zero gradients.
            width = max(by_level[level].size for level in levels)
            term = np.full((levels.size, width), -1)
            for row, level in zip(term, levels, strict=True):
                row[: by_level[level].size] = by_level[level]
            gradient = np.where((term >= 0)[..., None], terms.gradient[term], 0)
            undefined = np.isnan(gradient).any(-1)
            gradient[undefined] = 0
            sandwich = self.sandwich(levels)
            parts = np.array(sandwich.spread(gradient[..., :p]))
            if gradient[..., p:].any():
                powers = np.array(SPREAD_POWERS)[:, None, None]
                parts += np.array(sandwich.noise_spread()) * gradient[..., p] ** powers
            parts[Spread._fields.index("flat")] += undefined
            for field, part in zip(total, parts, strict=True):
                field += np.bincount(terms.quantity[term].ravel(), part.ravel(), count)
        return Spread(*total)

    def of_levels(self, table: Array, terms: Terms, count: int) -> Array:
        """A by-level table for each quantity: its mean over the levels involved."""
        involved = np.bincount(terms.quantity, minlength=count)
        total = np.bincount(terms.quantity, table[terms.level], count)
        return np.where(involved > 0, total / involved.clip(min=1), table.mean())
