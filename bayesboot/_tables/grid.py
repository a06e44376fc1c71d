"""The cells of a file before any meaning is given to them."""

from collections.abc import Sequence

import numpy as np

from bayesboot._tables.options import quote

# Starts a number that a workbook stored as a number, to which no decimal mark applies.
# Neither a text file nor a worksheet can hold this character.
STORED = "\x01"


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
        source: Sequence[str] = (),
    ) -> None:
        self.delimiter = delimiter
        self.sheet = sheet
        self.source = source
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

    def cell_place(self, index: int, position: int, name: str) -> str:
        """Where a cell is, for a message."""
        if self.sheet is None:
            return f"line {self.lines[index]}, column {name}"
        from openpyxl.utils import get_column_letter

        address = f"{get_column_letter(position + 1)}{self.lines[index]}"
        return f"cell {address} of sheet {self.sheet!r} (column {name})"

    def text(self, index: int) -> str:
        """A row as the user sees it, for a message."""
        if self.sheet is None:
            return self.source[self.lines[index] - 1].strip()
        return ", ".join(written(cell) for cell in self.row(index) if cell)

    def cite(self, index: int) -> str:
        """A row's place and its text, for a message."""
        return f"{self.place(index)}, {quote(self.text(index))}"


def note_left_out(grid: Grid, left_out: list[int], reason: str, notes: list[str]) -> None:
    """Add a note that names the first of some rows, and why they are not data."""
    if left_out:
        first = min(left_out)
        more = f", with {len(left_out) - 1} more" if len(left_out) > 1 else ""
        notes.append(f"{grid.cite(first)}, {reason} and was left out{more}")
