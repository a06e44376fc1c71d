"""Read a table from a file: whole for `read_table`, or column by column for the command."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesboot._diagnostics.of_data import ENCODING_ASSUMED, REPEATED_NAME
from bayesboot._diagnostics.warning import Finding, warn
from bayesboot._io.cells import Column, is_number
from bayesboot._io.grid import WHITESPACE, Grid, Options, check_options, option, quote
from bayesboot._io.layout import Layout, find_layout
from bayesboot._io.sources import decode, depends_on_code_page, read_sheet, split_again, split_text

NaValues = str | float | Iterable[str | float] | None
OPTION_NAMES = tuple(field.name for field in fields(Options))
_ZIP_SIGNATURE = b"PK\x03\x04"  # an xlsx file is a zip archive


class Table:
    """A table whose rows and distinct names of `columns` are known, but not yet converted."""

    def __init__(self, grid: Grid, layout: Layout, options: Options, *, assumed: bool) -> None:
        self._lines = grid.lines[layout.rows]
        self._headers = layout.headers
        self._assumed_code_page = assumed
        self.notes = layout.notes
        self._columns = {
            name: Column(grid, layout.rows, position, name, options)
            for position, name in _unique_names(layout.headers).items()
        }
        self.columns: list[str] = list(self._columns)

    def select(self, numeric: Sequence[str], labels: Sequence[str] = ()) -> pd.DataFrame:
        """Convert some columns, whatever the others hold, indexed by their line in the file.

        Those in `numeric` become float64, and the other `labels` stay as they were written.
        """
        every = list(self._columns.values())
        data = {}
        for name in dict.fromkeys([*numeric, *labels]):
            if name not in self._columns:
                known = ", ".join(map(quote, self.columns))
                raise ValueError(f"the table has no column {name!r}; its columns are {known}")
            if clash := self._name_clash(name):
                raise ValueError(f"{clash}; rename all but one")
            column = self._columns[name]
            data[name] = column.numbers(every) if name in numeric else column.labels()
        warn(*self._code_page_notes(data.values()))
        return pd.DataFrame(data, index=pd.Index(self._lines, name="line"))

    def to_frame(self) -> pd.DataFrame:
        """Convert all columns, inferring their types."""
        every = list(self._columns.values())
        data = {column.name: column.inferred(every) for column in every}
        clashes = filter(None, map(self._name_clash, self.columns))
        warn(*self.notes, *(REPEATED_NAME(clash=clash) for clash in clashes))
        warn(*self._code_page_notes([np.array(self.columns, dtype=object), *data.values()]))
        return pd.DataFrame(data)

    def _name_clash(self, name: str) -> str | None:
        places = [str(position + 1) for position, text in self._headers.items() if text == name]
        if len(places) < 2:
            return None
        return f"columns {' and '.join(places)} share the header {quote(name)}"

    def _code_page_notes(self, columns: Iterable[np.ndarray]) -> list[Finding]:
        if self._assumed_code_page:
            for column in columns:
                for text in dict.fromkeys(column) if column.dtype == object else ():
                    if isinstance(text, str) and depends_on_code_page(text):
                        return [ENCODING_ASSUMED(text=quote(text))]
        return []


def _unique_names(headers: dict[int, str]) -> dict[int, str]:
    names = {}
    taken = set(headers.values())
    seen: Counter[str] = Counter()
    for position, header in headers.items():
        name = stem = header or f"column_{position + 1}"
        if not header or seen[header]:
            while name in taken:
                seen[stem] = max(seen[stem], 1) + 1
                name = f"{stem}_{seen[stem]}"
        seen[header] = max(seen[header], 1)
        taken.add(name)
        names[position] = name
    return names


def _open(path: str | os.PathLike[str], options: Options) -> Table:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {type(path).__name__}")
    data = Path(os.path.expanduser(path)).read_bytes()
    assumed = False
    # The content decides, since instruments save text as .xls and people rename workbooks.
    if data.startswith(_ZIP_SIGNATURE):
        grid = read_sheet(data, options.sheet)
    else:
        text, assumed = decode(data, options.encoding)
        if options.sheet is not None:
            raise ValueError(f"the file is text and has no sheets; leave out {option('sheet')}")
        grid = split_text(text, options.delimiter)
    layout = find_layout(grid, options)
    if delimiter := _inner_delimiter(grid, layout, options):
        grid = split_again(grid, next(iter(layout.headers)), delimiter)
        layout = find_layout(grid, options)
    return Table(grid, layout, options, assumed=assumed)


def _inner_delimiter(grid: Grid, layout: Layout, options: Options) -> str | None:
    """The delimiter within a lone column, left by a spreadsheet that expected another."""
    if len(layout.headers) != 1:
        return None
    ((position, header),) = layout.headers.items()
    cells = grid.column(position, layout.rows)
    for mark in options.delimiter or ";|,":
        if mark == WHITESPACE or not all(mark in cell for cell in (header, *cells)):
            continue
        if options.delimiter or 2 * sum(map(is_number, cells)) < len(cells):
            return mark
        if options.decimal is None:
            raise ValueError(
                f"{grid.cell_place(layout.rows[0], position, quote(header))} holds "
                f"{quote(cells[0])}, which is one number with {option('decimal', ',')} and two "
                f"cells with {option('delimiter', mark)}; pass the one that is meant"
            )
    return None


def load(path: str | os.PathLike[str], **options: Any) -> Table:
    """Find the table as `read_table` does, but leave its columns to `Table.select`."""
    table = _open(path, check_options(**dict.fromkeys(OPTION_NAMES) | options))
    warn(*table.notes)
    return table


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header_row: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: NaValues = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace-separated or xlsx file as it was saved.

    The format, encoding, delimiter, header and decimal mark are found from the content. Where
    the file could be read in two ways, the error names the place and the option that settles it.

    Parameters
    ----------
    path : str or path-like
        The file. Its extension does not matter.
    sheet : str or int, optional
        The name of a worksheet, or its number counted from 1. Needed only when several sheets
        hold numbers.
    header_row : int, optional
        The line or row that names the columns, counted from 1 as an editor shows it. With 0
        there is no header, and the columns are named ``column_1``, ``column_2`` and so on.
    delimiter : str, optional
        The character between the cells of a text file, or ``"tab"`` or ``"whitespace"``.
    decimal : {".", ","}, optional
        The decimal mark. The other one is then a thousands separator.
    encoding : str, optional
        The encoding of a text file that has no byte-order mark, such as ``"cp1251"``. By default
        UTF-8 or UTF-16 is recognised, and anything else is read as Windows-1252.
    na_values : str, number or iterable of these, optional
        Further spellings of a missing value, such as ``["<LOD", -999]``.

    Returns
    -------
    pandas.DataFrame
        One row per data row, with a default index. Headers keep their case. A column of numbers
        is int64 or float64. Any other column is text: that includes zero-padded labels such as
        ``007``, and numbers mixed with text such as ``<LOD``, which are respelled with a decimal
        point so that only the offending cells fail ``float``.

    Raises
    ------
    ValueError
        If the file is not a table, is ambiguous or damaged, or an option has a wrong value.
    TypeError
        If an argument has the wrong type.
    OSError
        If the file cannot be opened.

    Warns
    -----
    BootstrapWarning
        If a row that could be data is left out or is short, a header is repeated, or the letters
        of a name or label depend on an assumed code page.

    Examples
    --------
    >>> data = bb.read_table("assay.xlsx", sheet="Plate 2", na_values="<LOD")  # doctest: +SKIP
    """
    table = _open(path, check_options(sheet, header_row, delimiter, decimal, encoding, na_values))
    return table.to_frame()
