"""Rows at which to evaluate a regression's curve: its own, or new ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesboot._arrays import Array
from bayesboot._data.frame import Frame, column_names, require_column
from bayesboot._engine.problem import Problem
from bayesboot._errors import quoted
from bayesboot._regression.regression import Regression, complete_rows, relative_sd


@dataclass(frozen=True)
class Design:
    """Predictors without a response."""

    frame: Frame
    columns: Array  # (k, n)
    sigma: Array | None
    index: Array | None

    @classmethod
    def fitted(cls, regression: Regression) -> "Design":
        """The rows of the fit."""
        return cls(regression.frame, regression.columns, regression.sigma, regression.problem.index)

    @classmethod
    def new(cls, regression: Regression, data: Any, *, noisy: bool) -> "Design":
        """Other rows; if `noisy`, with the relative size of their noise."""
        names, sigma = column_names(data), noise_column(regression) if noisy else None
        used = [*regression.predictors, *regression.groups, *([sigma] if sigma else [])]
        for name in used:
            require_column(name, names, "The model's column")
        frame = Frame(data, used or names[:1])
        if not len(frame):
            raise ValueError("The new data has no rows.")
        complete_rows(frame, list(regression.predictors), list(regression.groups), sigma, drop=None)
        columns = np.reshape([frame.numbers(k) for k in regression.predictors], (-1, len(frame)))
        codes = {k: codes_among(frame, k, g.levels) for k, g in regression.groups.items()}
        return cls(frame, columns, relative_sd(frame, sigma), regression.index(codes, len(frame)))

    def without(self, dropped: Array) -> "Design":
        """The design less the rows that are marked."""
        sigma, index = (a if a is None else a[..., ~dropped] for a in (self.sigma, self.index))
        return Design(self.frame.without(dropped), self.columns[:, ~dropped], sigma, index)

    def problem(self, regression: Regression) -> Problem:
        """The curve on these rows, with zeros for a response."""
        sigma = None if self.sigma is None else self.sigma[None]
        y = np.zeros((1, len(self.frame)))
        return regression.problem_at(self.columns[:, None], y, sigma, self.index)


def noise_column(regression: Regression) -> str | None:
    """The column in which new rows state their relative noise, if they have to."""
    if regression.sigma is not None and regression.sigma_column is None:
        raise ValueError(
            "The model's sigma is an array, so the noise of new rows is unknown. Put it in a "
            "column, pass that column's name as sigma=, and give the new rows that column too."
        )
    return regression.sigma_column


def codes_among(frame: Frame, name: str, levels: Array) -> Array:
    """The position of each row's label among the fitted `levels`."""
    found = frame.labels(name)
    numeric = levels.dtype.kind in "iuf" and found.levels.dtype.kind in "iuf"
    known, asked = (a if numeric else a.astype(str) for a in (levels, found.levels))
    positions = pd.Index(known).get_indexer(asked)
    if (positions < 0).any():
        raise ValueError(
            f"Column {name!r} has levels that were not fitted: {quoted(asked[positions < 0])}. "
            f"The fitted ones are {quoted(levels)}."
        )
    return positions[found.codes]
