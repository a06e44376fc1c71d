"""The cells of one sheet of an xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import chain, islice
from typing import Any

from bayesboot._tables.cells import is_number
from bayesboot._tables.decoding import SAVE_AS, visible
from bayesboot._tables.grid import STORED, Grid
from bayesboot._tables.options import option, quote

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_CONTROL = re.compile("[\x00\x01]")
# Excel's escape for the carriage return of a pasted line break, which openpyxl leaves in.
_RETURN = "_x000D_"


def read_sheet(data: bytes, wanted: str | int | None) -> Grid:
    """The cells of the wanted sheet, or of the only one that holds numbers."""
    with _damage_reported():
        book = _open(data, values=True)
    with closing(book):
        with _damage_reported():
            sheets = book.worksheets if wanted is not None else _candidates(book.worksheets)
        sheet = _choose(sheets, wanted)
        with _damage_reported():
            rows = [[_text(value) for value in row] for row in sheet.iter_rows(values_only=True)]
            # The streaming reader, which large sheets need, does not report merged cells.
            with sheet._get_source() as stream:
                xml = stream.read()
            if _FORMULA.search(xml):
                _show_uncalculated(rows, sheet, data)
            for area in _MERGED.findall(xml):
                _fill_down(rows, area.decode())
    cells = list(chain.from_iterable(rows))
    return Grid(cells, list(map(len, rows)), range(1, len(rows) + 1), sheet=sheet.title)


@contextmanager
def _damage_reported() -> Iterator[None]:
    # openpyxl raises whatever its zip and XML parsers do, and warns about styles and extensions.
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            "the file is a damaged workbook, or another zip format such as .ods, .xlsb or "
            f".numbers; {SAVE_AS}"
        ) from error


def _open(data: bytes, *, values: bool) -> Any:
    import openpyxl

    book = openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=values, keep_links=False
    )
    for sheet in book.worksheets:
        # Some programs declare a smaller size than they write, which would cut rows off.
        sheet.reset_dimensions()
    return book


def _candidates(sheets: list[Any]) -> list[Any]:
    """The sheets that could be meant when none is named."""
    shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if len(shown) < 2:
        return shown
    filled, numeric = [], []
    for sheet in shown:
        rows = (row for row in sheet.iter_rows(values_only=True) if any(v is not None for v in row))
        head = [any(is_number(_text(value)) for value in row) for row in islice(rows, 300)]
        if head:
            filled.append(sheet)
        if sum(head) > 1:
            numeric.append(sheet)
    return numeric or filled or shown[:1]


def _choose(sheets: list[Any], wanted: str | int | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    listed = ", ".join(map(quote, titles))
    if not sheets:
        raise ValueError("the workbook has no worksheet")
    if wanted is None:
        if len(sheets) > 1:
            raise ValueError(
                f"the workbook has several sheets with data ({listed}); choose one, as in "
                f"{option('sheet', titles[0])}"
            )
        return sheets[0]
    if wanted in titles:
        return sheets[titles.index(wanted)]
    by_name = {sheet.title.strip().casefold(): sheet for sheet in sheets}
    by_number = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    known = by_number | by_name if isinstance(wanted, str) else by_number
    if (key := str(wanted).strip().casefold()) not in known:
        raise ValueError(
            f"the workbook has no sheet {wanted!r}; {option('sheet')} takes one of {listed}, "
            "or its number counted from 1"
        )
    return known[key]


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else STORED + repr(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return _CONTROL.sub("", visible(str(value))).replace(_RETURN, "").strip()


def _show_uncalculated(rows: list[list[str]], sheet: Any, data: bytes) -> None:
    """Put in the formula where no result was saved, so that it is not taken for a blank."""
    formulas = []
    with closing(_open(data, values=False)) as book:
        pairs = zip(book[sheet.title].iter_rows(), sheet.iter_rows(), strict=True)
        for i, (sources, results) in enumerate(pairs):
            for j, (source, result) in enumerate(zip(sources, results, strict=True)):
                # A result of type 'str' was calculated, even where it is empty.
                if source.data_type == "f" and result.data_type != "str":
                    formulas.append((i, j, str(getattr(source.value, "text", "") or source.value)))
    # XlsxWriter saves 0 as every result and asks the spreadsheet to calculate on opening.
    placeholders = all(rows[i][j] == "0" for i, j, _ in formulas) and _asks_to_calculate(data)
    for i, j, formula in formulas:
        if placeholders or not rows[i][j]:
            rows[i][j] = "=" + formula.removeprefix("=")


def _asks_to_calculate(data: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        name = "xl/workbook.xml"
        return name in archive.namelist() and b'fullCalcOnLoad="1"' in archive.read(name)


def _fill_down(rows: list[list[str]], area: str) -> None:
    """Give the value of a merged cell to each row that it spans."""
    from openpyxl.utils import range_boundaries

    column, top, _, bottom = range_boundaries(area)
    if top <= len(rows) and column <= len(rows[top - 1]):
        for row in rows[top:bottom]:
            if any(row):
                row.extend([""] * (column - len(row)))
                row[column - 1] = rows[top - 1][column - 1]
