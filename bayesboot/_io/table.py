"""Read a table from a file: whole for `read_table`, or column by column for the command."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import fields
from functools import cache
from itertools import accumulate, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesboot._diagnostics.of_data import ENCODING_ASSUMED, REPEATED_NAME, UNSAVED_FORMULA
from bayesboot._diagnostics.warning import Finding, warn
from bayesboot._io.body import Body, regular_blocks
from bayesboot._io.cells import Column, Values, is_number
from bayesboot._io.grid import WHITESPACE, Grid, Options, check_options, option, quote
from bayesboot._io.layout import STATISTIC, Layout, find_layout
from bayesboot._io.sources import decode, read_sheet, split_again, split_text

NaValues = str | float | Iterable[str | float] | None
OPTION_NAMES = tuple(field.name for field in fields(Options))
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how a zip archive and an xls file start
_DIFFERS_BY_CODE_PAGE = re.compile("[^\x00-\x7f\xa0µ°±·§©®«»–—‘’“”„…‰•™]")


class Table:
    """A table whose rows and distinct names of `columns` are known, but not yet converted."""

    def __init__(
        self, grid: Grid, layout: Layout, options: Options, assumed: bool, body: Body | None = None
    ) -> None:
        self._grid, self._layout, self._options, self._body = grid, layout, options, body
        self._lines = body.lines if body else grid.lines[layout.rows]
        self._numbers = body.numbers if body else {}
        self._assumed_code_page, self.notes = assumed, layout.notes
        self._positions = {name: at for at, name in _unique_names(layout.headers).items()}
        self.columns: list[str] = list(self._positions)
        self._column, self._marks = cache(self._make_column), cache(self._find_marks)
        places = defaultdict(list)
        for position, header in layout.headers.items():
            places[header].append(str(position + 1))
        self._clashes = {
            header: f"columns {' and '.join(shared)} share the header {quote(header)}"
            for header, shared in places.items()
            if header and len(shared) > 1
        }

    def select(
        self, numeric: Sequence[str], labels: Sequence[str] = (), tell: Callable[[str], Any] = str
    ) -> pd.DataFrame:
        """Convert some columns, whatever the others hold, indexed by their line in the file.

        Those in `numeric` become float64, and the other `labels` stay as they were written.
        """
        data = {}
        for name in dict.fromkeys([*numeric, *labels]):
            if name not in self._positions:
                known = ", ".join(map(quote, self.columns))
                raise ValueError(f"the table has no column {name!r}; its columns are {known}")
            if name in self._clashes:
                raise ValueError(f"{self._clashes[name]}; rename all but one")
            if name not in numeric:
                data[name] = self._column(name).labels()
            elif self._positions[name] in self._numbers:
                data[name] = self._numbers[self._positions[name]].astype(float)
            elif (seconds := self._column(name).seconds()) is not None:
                tell(f"The times in {name!r} were read as h:mm:ss and converted to seconds.")
                data[name] = seconds
            else:
                data[name] = self._column(name).numbers(self._marks)
        warn(*self._text_notes(data))
        return pd.DataFrame(data, index=pd.Index(self._lines, name="line"))

    def to_frame(self) -> pd.DataFrame:
        """Convert all columns, inferring their types."""
        numbers = self._numbers
        data = {
            name: numbers[at] if at in numbers else self._column(name).inferred(self._marks)
            for name, at in self._positions.items()
        }
        warn(*self.notes, *(REPEATED_NAME(clash=clash) for clash in self._clashes.values()))
        warn(*self._text_notes(data, self.columns))
        return pd.DataFrame(data, copy=not self._body)

    def hides_layout(self) -> bool:
        """Whether the body holds a header, a summary, a short row or a column not in the layout."""
        headers, spaced = self._layout.headers, self._grid.delimiter == WHITESPACE
        for at, cells in self._body.text.items() if self._body else ():
            texts = {cell.strip() for cell in pd.unique(cells) if isinstance(cell, str)}
            if at not in headers or headers[at] in texts or (spaced and "" in texts):
                return True
            if any(map(STATISTIC.search, texts)):
                return True
        return any(not np.isnan(self._numbers[at]).all() for at in self._numbers.keys() - headers)

    def _make_column(self, name: str) -> Column:
        grid, lines, at = self._grid, self._lines, self._positions[name]
        if self._body:
            self._body.read_as_text({at})
        cells = self._body.text[at] if self._body else grid.column(at, self._layout.rows)
        return Column(
            cells, lambda i: grid.cell_place(lines[i], at, quote(name)), grid, self._options
        )

    def _find_marks(self) -> set[str]:
        names = [name for name, at in self._positions.items() if at not in self._numbers]
        marks = set().union(*(self._column(name).marks for name in names))
        return marks | self._body.marks if self._body else marks

    def _text_notes(self, data: dict[str, Values], names: Sequence[str] = ()) -> list[Finding]:
        columns = (self._column(name).cells for name in data if data[name].dtype.kind == "O")
        texts = [*names, *(cell for cells in columns for cell in cells)]
        if self._grid.sheet is not None:
            return [UNSAVED_FORMULA(text=quote(text)) for text in texts if text[:1] == "="][:1]
        doubtful = filter(_DIFFERS_BY_CODE_PAGE.search, texts if self._assumed_code_page else ())
        return [ENCODING_ASSUMED(text=quote(text)) for text in islice(doubtful, 1)]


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
    # The content decides, since instruments save text as .xls and people rename workbooks.
    with Path(os.path.expanduser(path)).open("rb") as file:
        workbook = file.peek().startswith(_WORKBOOKS)
        if workbook:
            grid, assumed = read_sheet(file.read(), options.sheet), False
        else:
            texts, assumed = decode(file.read(), options.encoding)
    if not workbook:
        if options.sheet is not None:
            raise ValueError(f"the file is text and has no sheets; leave out {option('sheet')}")
        blocks = dict(
            zip(accumulate((t.count("\n") for t in texts), initial=1), texts, strict=False)
        )
        # Whatever is irregular in the body is named by the search of every row, below.
        with suppress(ValueError):
            delimiter = options.delimiter or split_text({1: "".join(texts[:2])}, None).delimiter
            if inner := regular_blocks(blocks, str(delimiter)):
                grid = split_text({n: blocks[n] for n in blocks if n not in inner}, delimiter)
                layout = find_layout(grid, options)
                table = Table(
                    grid, layout, options, assumed, Body(grid, layout.rows, inner, options)
                )
                if not (table.hides_layout() or _inner_delimiter(grid, layout, options)):
                    return table
        grid = split_text(blocks, options.delimiter)
    layout = find_layout(grid, options)
    if delimiter := _inner_delimiter(grid, layout, options):
        grid = split_again(grid, next(iter(layout.headers)), delimiter)
        layout = find_layout(grid, options)
    return Table(grid, layout, options, assumed)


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
                f"{grid.cell_place(grid.lines[layout.rows[0]], position, quote(header))} holds "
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
    """Read a CSV, TSV, whitespace-separated, xlsx, xls or ods file as it was saved.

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
        the block of numbers is read, in columns named ``column_1``, ``column_2`` and so on.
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
