"""The cells of a file before any meaning is given to them, and the reader's options."""

import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

WHITESPACE = " "
_DELIMITER_NAMES = dict(tab="\t", space=WHITESPACE, whitespace=WHITESPACE, comma=",", semicolon=";")
# Starts a number that a workbook stored as a number, to which no decimal mark applies.
# Neither a text file nor a worksheet can hold this character.
STORED = "\x01"
_MAX_QUOTED = 60  # characters of a cell in a message, which should stay on one line


@dataclass(frozen=True)
class Options:
    """The checked arguments of `read_table`. None leaves the choice to the reader."""

    sheet: str | int | None
    header_row: int | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    na_values: frozenset[str]


def quote(cell: str) -> str:
    """The content of a cell, on one line and short enough for a message."""
    return repr(cell if len(cell) <= _MAX_QUOTED else cell[: _MAX_QUOTED - len("...")] + "...")


def option(name: str, value: str | int | None = None) -> str:
    """An option as it is spelled in Python and on the command line."""
    flag = "--" + name.replace("_", "-")
    if value is None or len(str(value)) > _MAX_QUOTED:
        return f"{name}= ({flag})"
    bare = all(char.isalnum() or char in ".,-_" for char in str(value))
    typed = str(value) if bare else repr(value)
    # A separate argument that starts with a dash would be taken for another flag.
    joint = "=" if typed.startswith("-") else " "
    return f"{name}={([value] if name == 'na_values' else value)!r} ({flag}{joint}{typed})"


def check_options(
    sheet: Any, header_row: Any, delimiter: Any, decimal: Any, encoding: Any, na_values: Any
) -> Options:
    """Check the arguments before the file is opened."""
    _check_type("sheet", sheet, (str, Integral), "a name or a number")
    _check_type("header_row", header_row, (Integral,), "a whole number")
    for name, value in [("delimiter", delimiter), ("decimal", decimal), ("encoding", encoding)]:
        _check_type(name, value, (str,), "a string")
    if header_row is not None and header_row < 0:
        raise ValueError(
            f"{option('header_row')} counts from 1, with 0 for no header; got {header_row}"
        )
    if decimal not in (None, ".", ","):
        raise ValueError(f"{option('decimal')} must be '.' or ','; got {quote(decimal)}")
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter.lower().replace("\\t", "tab"), delimiter)
        if not is_delimiter(delimiter):
            raise ValueError(
                f"{option('delimiter')} must be one punctuation character, 'tab' or "
                f"'whitespace'; got {quote(delimiter)}"
            )
    if encoding is not None:
        try:
            io.TextIOWrapper(io.BytesIO(), encoding=encoding)
        except (LookupError, ValueError):
            raise ValueError(
                f"{option('encoding')} must name a text encoding such as 'utf-8' or 'cp1252'; "
                f"got {quote(encoding)}"
            ) from None
    several = isinstance(na_values, Iterable) and not isinstance(na_values, str | bytes | dict)
    values = list(na_values) if several else [] if na_values is None else [na_values]
    for value in values:
        _check_type("na_values", value, (str, Real), "strings or numbers")
    sheet, header_row = (int(n) if isinstance(n, Integral) else n for n in (sheet, header_row))
    spellings = frozenset(str(value).strip() for value in values)
    return Options(sheet, header_row, delimiter, decimal, encoding, spellings)


def is_delimiter(char: str) -> bool:
    """Whether a string can separate the cells of a line."""
    return char == "\t" or (
        len(char) == 1 and char.isprintable() and not char.isalnum() and char not in '".-+'
    )


def _check_type(name: str, value: Any, types: tuple[type, ...], wanted: str) -> None:
    if value is not None and (isinstance(value, bool) or not isinstance(value, types)):
        raise TypeError(f"{option(name)} must be {wanted}, not {type(value).__name__}")


def written(cell: str) -> str:
    """A cell as the user sees it."""
    return cell.removeprefix(STORED)


class Grid:
    """The rows that are not blank, as stripped text, and where each stands in the file.

    The cells are held in one flat array, so that one very long row costs no more than its length.
    """

    def __init__(
        self,
        cells: list[str],
        lengths: Sequence[int],
        lines: Sequence[int],
        *,
        delimiter: str | None = None,
        sheet: str | None = None,
        source: Mapping[int, str] | None = None,
    ) -> None:
        self.delimiter, self.sheet, self._source = delimiter, sheet, source
        self._cells = np.array([*cells, ""], dtype=object)
        sizes = np.array(lengths, dtype=np.int64)
        starts = np.cumsum(sizes) - sizes
        occupied = np.flatnonzero(self._cells != "")
        first, last = np.searchsorted(occupied, [starts, starts + sizes])
        kept = np.flatnonzero(last > first)
        self._starts = starts[kept]
        self.lengths = sizes[kept]
        self.lines = np.array(lines, dtype=np.int64)[kept]
        # The length of each row without its trailing blank cells.
        self.extents = occupied[last[kept] - 1] - self._starts + 1
        self.after_blank = np.diff(kept, prepend=-1) > 1

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int) -> list[str]:
        """The cells of one row, up to the last that is filled."""
        start = self._starts[index]
        return self._cells[start : start + self.extents[index]].tolist()

    def column(self, position: int, rows: np.ndarray) -> np.ndarray:
        """The cells of one column in the given rows, blank where a row ends before it."""
        return self._cells[
            np.where(self.lengths[rows] > position, self._starts[rows] + position, -1)
        ]

    def place(self, index: int) -> str:
        """Where a row is, for a message."""
        return f"{'line' if self.sheet is None else 'row'} {self.lines[index]}"

    def cell_place(self, line: int, position: int, name: str) -> str:
        """Where a cell is, for a message."""
        if self.sheet is None:
            return f"line {line}, column {name}"
        from openpyxl.utils import get_column_letter

        address = f"{get_column_letter(position + 1)}{line}"
        return f"cell {address} of sheet {self.sheet!r} (column {name})"

    def text(self, index: int) -> str:
        """A row as the user sees it, for a message."""
        if self._source:
            return self._source[self.lines[index]].strip()
        return ", ".join(written(cell) for cell in self.row(index) if cell)

    def cite(self, index: int) -> str:
        """A row's place and its text, for a message."""
        return f"{self.place(index)}, {quote(self.text(index))}"
