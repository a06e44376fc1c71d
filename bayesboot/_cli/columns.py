"""The columns of a file that a formula and the options name, whatever their case."""

import unicodedata
from collections.abc import Callable, Collection, Sequence

import pandas as pd

from bayesboot._data.frame import require_column
from bayesboot._errors import quoted
from bayesboot._expression.parser import parse_formula
from bayesboot._tables import Table


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


def _either(name: str, column: str, spelling: str) -> ValueError:
    return ValueError(
        f"{name!r} could be a parameter or the column {column!r}. Write {spelling} for "
        f"the column, or pass --start {name}=... for a parameter."
    )


def frame_for(
    table: Table,
    formula: str,
    parameters: Collection[str],
    numeric: Sequence[str],
    labels: Sequence[str],
    tell: Callable[[str], None],
) -> pd.DataFrame:
    """The columns in use, under the names by which they were asked for.

    `parameters` are the names that options have declared to be parameters; `numeric` and
    `labels` are the columns that options name.
    """
    left, right = parse_formula(formula)
    observed = [s.name for s in left.symbols if s.name != "pi" or "pi" in table.columns]
    labels = [*labels, *(s.subscript for s in right.symbols if s.subscript is not None)]
    required = [*observed, *numeric, *labels]
    free = [s.name for s in right.symbols if s.subscript is None and s.name not in parameters]
    matched = {name: name for name in (*required, *free) if name in table.columns}
    has_predictor = any(name in matched for name in free)
    spare = [column for column in table.columns if column not in matched]
    for name in dict.fromkeys((*required, *free)):
        if name in matched or (name == "pi" and name not in required):
            continue
        alike = [column for column in spare if _folded(column) == _folded(name)]
        used = [column for column in matched.values() if _folded(column) == _folded(name)]
        if name in required:
            alike = alike or list(dict.fromkeys(used))
        # Beside the predictor conc, Conc is more likely a slip than a parameter.
        elif not alike and len(name) > 2:
            for other in (key for key in free if matched.get(key) in used):
                raise _either(name, matched[other], other)
        if len(alike) > 1:
            raise ValueError(f"{name!r} could be any of the columns {quoted(alike)}; write one.")
        # Short names such as K and k are commonly two different things.
        if alike and name not in required and len(name) <= 2 and has_predictor:
            raise _either(name, alike[0], alike[0])
        if alike:
            tell(f"{name!r} is read from the column {alike[0]!r}.")
            matched[name] = alike[0]
            spare = [column for column in spare if column != alike[0]]
        elif name in required:
            require_column(name, table.columns, "The name")
    if not any(name in matched for name in free) and len(free) > 1:
        raise ValueError(
            f"None of {quoted(free)} is a column of the file, which has "
            f"{quoted(table.columns, 20)}."
        )
    numbers = [name for name in (*observed, *numeric, *free) if name in matched]
    found = table.select(
        *([matched[name] for name in dict.fromkeys(ns)] for ns in (numbers, labels))
    )
    frame = pd.DataFrame({name: found[column] for name, column in matched.items()})
    for name in dict.fromkeys(labels):
        if matched[name] not in map(matched.get, numbers):
            frame[name] = _ordered(frame[name])
    return frame


def _ordered(labels: pd.Series) -> pd.Series:
    """Labels that are plain whole numbers as numbers, so that 10 comes after 9."""
    plain = labels.notna().all() and labels.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all()
    return labels.astype("int64") if plain else labels
