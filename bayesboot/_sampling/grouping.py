"""Clusters and strata, from labels of rows to the units of each fit."""

from dataclasses import dataclass

import numpy as np

from bayesboot._arrays import Array
from bayesboot._data.columns import Labels
from bayesboot._errors import quoted
from bayesboot._sampling.streams import Units, key_of


@dataclass(frozen=True)
class Grouping:
    """The `cluster` and `strata` of all the rows."""

    n_rows: int
    cluster: Labels | None
    strata: Labels | None

    @property
    def n_units(self) -> int:
        """How many weights a draw has."""
        return self.n_rows if self.cluster is None else self.cluster.levels.size

    def units(self, rows: Array | None, label: object = None) -> Units:
        """The units of a fit to some `rows` (None: all), which is the level `label` of `by`."""
        some = slice(None) if rows is None else rows
        count, of_row, columns = self.n_rows if rows is None else rows.size, None, rows
        if self.cluster is not None:
            columns, of_row = np.unique(self.cluster.codes[some], return_inverse=True)
            count = columns.size
        if count < 2:
            unit = "row" if self.cluster is None else "cluster"
            raise ValueError(f"There is only one {unit}, and reweighting needs at least two.")
        key = () if rows is None else key_of(label)
        return Units(count, of_row, self._stratum(some, of_row, count), key, columns)

    def _stratum(self, rows: Array | slice, of_row: Array | None, count: int) -> Array | None:
        if self.strata is None:
            return None
        present, stratum = np.unique(self.strata.codes[rows], return_inverse=True)
        if of_row is not None and self.cluster is not None:
            by_row, stratum = stratum, np.zeros(count, np.intp)
            stratum[of_row] = by_row
            if (split := np.unique(self.cluster.codes[rows][stratum[of_row] != by_row])).size:
                raise ValueError(
                    f"Each cluster must lie within one stratum, but these span several: "
                    f"{quoted(self.cluster.levels[split])}. Give each cluster a label of its own."
                )
        if (lone := present[np.bincount(stratum) == 1]).size:
            unit = "row" if of_row is None else "cluster"
            raise ValueError(
                f"These strata hold a single {unit}, whose weight could never vary: "
                f"{quoted(self.strata.levels[lone])}. Merge each with another stratum."
            )
        return stratum if present.size > 1 else None
