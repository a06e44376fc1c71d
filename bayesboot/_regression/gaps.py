"""Rows that `missing="drop"` leaves out, for a function that may still need them.

A convolution, a running sum or an ODE gives other values once a row is taken away. So a function
that cannot be traced is evaluated on every row that has its predictors, with or without a response.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesboot._arrays import Array
from bayesboot._curves.function import Call, FunctionCurve
from bayesboot._diagnostics import of_model
from bayesboot._diagnostics.warning import Finding
from bayesboot._io.frame import Frame

_SAME_CURVE = 1e-5  # of its size; an ODE solver's error changes with the rows by less


@dataclass
class _AmongAllRows:
    """Answers for the observed rows by calling the function on all the rows."""

    call: Call
    columns: Array  # (k, N)
    observed: Array  # (N,)

    def __post_init__(self) -> None:
        self._fitted = self.columns[:, self.observed]

    def __call__(self, theta: Sequence[float], columns: Array) -> Array:
        if np.array_equal(columns, self._fitted):
            return self.call(theta, self.columns)[self.observed]
        return self.call(theta, columns)


@dataclass(frozen=True, eq=False)
class Gaps:
    """The rows of one fit, those that were dropped included."""

    function: FunctionCurve
    point: Array  # (p,), at which to try it
    frame: Frame
    columns: Array  # (k, N), not finite where a predictor is missing
    observed: Array  # (N,), whether a row is fitted

    @cached_property
    def _complete(self) -> Array:
        return np.isfinite(self.columns).all(0)

    def _value(self, theta: Array, columns: Array) -> Array:
        try:
            return self.function.value(theta[:, None, None], columns[:, None])[0]
        except Exception:  # the user's code, on rows that it may not expect
            return np.full(columns.shape[1], np.nan)

    @cached_property
    def curve(self) -> FunctionCurve:
        """The function on all the complete rows, unless it fails there and not on the others."""
        columns, observed = self.columns[:, self._complete], self.observed[self._complete]
        if observed.all():
            return self.function
        together = np.isfinite(self._value(self.point, columns)[observed]).sum()
        alone = np.isfinite(self._value(self.point, columns[:, observed])).sum()
        if together < alone or (not together and self.function.refusal):
            return self.function
        call = _AmongAllRows(self.function.call, columns, observed)
        return FunctionCurve(call, self.function.bounds)

    def by_level(self, spec: Any, levels: Array) -> dict[int, Gaps]:
        """The rows of each level of ``by=spec`` that has lost some, by its place in `levels`."""
        codes, labelled = np.full(len(self.frame), -1), ~self.frame.missing(spec)
        found = self.frame.without(~labelled).labels(spec, "by")
        codes[labelled] = pd.Index(levels).get_indexer(found.levels)[found.codes]
        parts = {code: codes == code for code in set(codes[~self.observed].tolist()) - {-1}}
        return {
            code: replace(
                self,
                frame=self.frame.without(~rows),
                columns=self.columns[:, rows],
                observed=self.observed[rows],
            )
            for code, rows in parts.items()
        }

    def check(self, theta: Array) -> list[Finding]:
        """Warn if rows that lack a predictor would change the curve, as their neighbours do."""
        if not (lost := np.flatnonzero(~self._complete)).size:
            return []
        position, columns = self.frame.kept[self._complete], self.columns[:, self._complete]
        following = np.searchsorted(position, self.frame.kept[lost]).clip(max=position.size - 1)
        rest = ~np.isin(position, position[following])
        if not rest.any():
            return []
        before, after = self._value(theta, columns)[rest], self._value(theta, columns[:, rest])
        known = np.isfinite(before)
        size = np.abs(before[known]).max(initial=0)
        if np.allclose(after[known], before[known], 0, _SAME_CURVE * size):
            return []
        return [of_model.DEPENDENT_ROWS_DROPPED(rows=self.frame.rows(lost))]
