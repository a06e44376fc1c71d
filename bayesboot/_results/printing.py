"""A table of intervals that prints legibly where pandas' own printing would not."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayesboot._results.container import SLASH

_COLUMNS = ["estimate", "lower", "upper"]
_NARROW = 1e-4  # of the estimate, or of 1: pandas' six decimals then show two digits of the width
_LEAST_DIGITS, _WIDTH_DIGITS, _MOST_DIGITS = 6, 3, 15


class IntervalTable(pd.DataFrame):
    """Prints each row with the digits that tell its limits apart, and `/` as it was typed."""

    @property
    def _constructor(self) -> Any:
        return IntervalTable

    def _shown(self) -> pd.DataFrame:
        plain = pd.DataFrame(self)
        if list(plain.columns) == _COLUMNS and all(t.kind == "f" for t in plain.dtypes):
            rows = [_in_words(*row) for row in plain.to_numpy().tolist()]
            plain = pd.DataFrame(rows, plain.index, plain.columns)
        return plain.rename(index=_as_typed, columns=_as_typed)

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> Any:
        return self._shown()._repr_html_()

    def to_string(self, *args: Any, **options: Any) -> Any:
        """As printed, unless a format is given."""
        table = pd.DataFrame(self) if args or options else self._shown()
        return table.to_string(*args, **options)


def _as_typed(label: Any) -> Any:
    """Windows' usual encodings lack the sign that stands for a slash in stored names."""
    return label.replace(SLASH, "/") if isinstance(label, str) else label


def _in_words(estimate: float, lower: float, upper: float) -> list[str]:
    gaps = [gap for gap in (upper - lower, upper - estimate, estimate - lower) if 0 < gap < np.inf]
    ratio = abs(estimate) / max(gaps, default=np.inf)
    digits = math.ceil(math.log10(ratio)) + _WIDTH_DIGITS if 1 < ratio < np.inf else 0
    digits = min(max(digits, _LEAST_DIGITS), _MOST_DIGITS)
    return [f"{value:.{digits}g}" for value in (estimate, lower, upper)]


def legible(table: pd.DataFrame) -> pd.DataFrame:
    """The table itself if it prints well, and otherwise the same as an `IntervalTable`."""
    estimate, lower, upper = table.to_numpy(float).T
    with np.errstate(invalid="ignore"):
        narrow = (lower < upper) & (upper - lower < _NARROW * np.maximum(np.abs(estimate), 1))
    return IntervalTable(table) if narrow.any() or SLASH in "".join(table.index) else table
