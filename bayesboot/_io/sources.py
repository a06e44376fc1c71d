"""From the bytes of a text file or a workbook to a grid of cells."""

import codecs
import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

import numpy as np

from bayesboot._io.cells import is_number
from bayesboot._io.grid import STORED, WHITESPACE, Grid, is_delimiter, option, quote, written

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_OTHER_FORMATS = {
    b"%PDF-": "a PDF document",
    b"\x1f\x8b": "a compressed (gzip) file",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"{\\rtf": "a rich-text (RTF) document",
}
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|html|table)\b", re.IGNORECASE)
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\ud800-\udfff]")
_PADDING = re.compile(r"(?<!\x00)\x00++(?![^\s,;])")  # NULs that fill a field to its width
_BLOCK = 2**16  # characters: hundreds of lines, enough to show the layout of a table
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060"
# Five bytes have no meaning in Windows-1252. Keeping them keeps different labels different.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_SAVE_AS = "save the table as .xlsx or CSV"
_UTF8_BYTES_PER_STRAY = 4  # with more non-ASCII bytes than this to each invalid one, it is UTF-8
_SAMPLE_BYTES = 4096  # inspected for UTF-16: many lines of any table
_MOSTLY_ZERO, _RARELY_ZERO = 1 / 4, 1 / 20  # shares of all bytes; ASCII in UTF-16 gives 1/2 and 0

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
# A line drawn across a printed or Markdown table. Up to three dashes can be a missing value.
_RULE = re.compile(r"\n(?=[-=_+:| \t]*(?:----|===|___)|\| ?:?--)[-=_+:| \t]+(?=\n|\Z)")
# Cut at its commas, 'treated 0,02 76' has no number, but it is no header.
_DECIMAL = re.compile(r'(?:^|[\s"])[+-]?\d+,\d')
# Decoded text holds neither character.
_UNDELIMITED = "\x02"
_END = "\x03"
_SAMPLE_LINES = 300  # inspected for the delimiter or the sheet: far more than any preamble
_SAMPLE_LINE_LENGTH = 20_000  # characters, well within the csv module's limit for one cell
_DIGIT_WEIGHT, _MAX_DIGITS = 4, 8  # a row of numbers outvotes up to 33 lines of words
_MIN_NUMERIC_SHARE = 1 / 4  # of the pieces of a quoted cell, for it to be rows and not prose

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_CELL_CONTROL = re.compile("[\x00\x01]")
# Excel's escape for the carriage return of a pasted line break, which openpyxl leaves in.
_RETURN = "_x000D_"
# Excel stores a time past 24 hours as a date early in 1900.
_DAY_ZERO, _FIRST_DATE = datetime.datetime(1899, 12, 31), datetime.datetime(1900, 2, 28)
_MAX_EXCEL_INTEGER = 1e15  # Excel keeps 15 digits


def decode(data: bytes, encoding: str | None) -> tuple[list[str], bool]:
    """The text in blocks of whole lines, and whether its code page had to be assumed."""
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise ValueError(f"the file is {kind}, which cannot be read; {_SAVE_AS}")
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    declared = marked or encoding or _unmarked_utf16(data)
    assumed = False
    try:
        text = data.decode(declared or "utf-8")
    except UnicodeError as error:
        if declared:
            end = error.start if isinstance(error, UnicodeDecodeError) else 0
            line, name = data.count(b"\n", 0, end) + 1, declared.removesuffix("-sig")
            advice = "save it again" if marked else f"name its encoding with {option('encoding')}"
            raise ValueError(
                f"line {line} of the file is not valid {name!r} text; {advice}"
            ) from None
        text, assumed = _decode_windows_1252(data), True
    del data  # a large file should be in memory no more than twice
    blocks: list[str] = []
    done, text = 0, text.rstrip("\x00\x1a")
    while done < len(text) or not blocks:
        end = text.find("\n", done + _BLOCK) + 1 or len(text)
        block, done = visible(text[done:end]), end
        if "\r" in block:
            block = block.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        blocks.append(_PADDING.sub("", block) if "\x00" in block else block)
    blocks[-1] = blocks[-1].removesuffix("\n") + "\n"
    if _MARKUP.match(blocks[0]) or _JSON.match(blocks[0]):
        raise ValueError(f"the file is HTML, XML or JSON, which cannot be read; {_SAVE_AS}")
    return blocks, assumed


def visible(text: str) -> str:
    """The text without the zero-width characters that copying and pasting leave behind."""
    if not text.isascii():
        for char in _INVISIBLE:
            text = text.replace(char, "")
    return text


def _decode_windows_1252(data: bytes) -> str:
    """Windows-1252, or UTF-8 into which a few Windows-1252 bytes were pasted."""
    high = len(data) - len(data.decode("ascii", "ignore"))
    stray = len(data) - len(data.decode("utf-8", "ignore").encode())
    base = "utf-8" if _UTF8_BYTES_PER_STRAY * stray < high else "ascii"
    return data.decode(base, "surrogateescape").translate(_WINDOWS_1252)


def _unmarked_utf16(data: bytes) -> str | None:
    # A table is mostly ASCII, which UTF-16 writes with every other byte zero.
    head = data[:_SAMPLE_BYTES]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > _MOSTLY_ZERO * len(head) and min(even, odd) < _RARELY_ZERO * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def split_text(blocks: dict[int, str], delimiter: str | None) -> Grid:
    """The cells of blocks of text, which are keyed by the number of their first line."""
    numbered: dict[int, str] = {}
    for first, text in blocks.items():
        if control := _CONTROL.search(text):
            line = first + text.count("\n", 0, control.start())
            raise ValueError(
                f"line {line} holds the control character {control[0]!r}, so the file is binary "
                f"or in another encoding; {_SAVE_AS}, or pass {option('encoding')}"
            )
        numbered.update(enumerate(_RULE.sub("\n", "\n" + text).split("\n")[1:-1], first))
    source = list(numbered.values())
    if source and (declared := _DECLARATION.fullmatch(source[0])) and is_delimiter(declared[1]):
        delimiter, source[0] = delimiter or declared[1], ""
    delimiter = delimiter or _find_delimiter(source)
    numbers = list(numbered)
    lines = _tabs_as_spaces(source, delimiter)
    # A quote that is never closed swallows the end marker, which is how it is noticed.
    reader = csv.reader(
        chain((line + "\n" for line in lines), [_END]), delimiter=delimiter, skipinitialspace=True
    )
    cells: list[str] = []
    lengths: list[int] = []
    starts: list[int] = []
    line = 1
    try:
        for row in reader:
            end = reader.line_num
            if end > line and (end > len(lines) or _swallows_rows(row, delimiter)):
                raise ValueError(
                    f"line {numbers[line - 1]}, {quote(source[line - 1])}, opens a quote that it "
                    "does not close, which would hide the rows below it; remove or close the quote"
                )
            cells += row
            lengths.append(len(row))
            starts.append(line)
            line = end + 1
    except csv.Error:
        raise ValueError(
            f"line {numbers[line - 1]}, {quote(source[line - 1])}, starts a cell too long for a "
            f"table; look for an unclosed quote, or pass {option('delimiter')}"
        ) from None
    cells, starts = list(map(str.strip, cells[:-1])), [numbers[line - 1] for line in starts[:-1]]
    return Grid(cells, lengths[:-1], starts, delimiter=delimiter, source=numbered)


def split_again(grid: Grid, position: int, delimiter: str) -> Grid:
    """The cells of a file whose lines were each saved as one cell."""
    lines = [""] * int(grid.lines[-1])
    for line, cell in zip(grid.lines, grid.column(position, np.arange(len(grid))), strict=True):
        lines[line - 1] = written(cell).replace("\n", " ")
    return split_text({1: "\n".join([*lines, ""])}, delimiter)


def _tabs_as_spaces(lines: list[str], delimiter: str) -> list[str]:
    if delimiter != WHITESPACE:
        return lines
    return [line.replace("\t", " ").strip() for line in lines]


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines is really rows caught between two stray quotes."""
    for cell in row:
        if "\n" in cell and cell.count(delimiter) >= len(row) - 1:
            pieces = cell.replace("\n", delimiter).split(delimiter)
            if np.mean([is_number(piece.strip()) for piece in pieces]) >= _MIN_NUMERIC_SHARE:
                return True
    return False


def _find_delimiter(source: list[str]) -> str:
    """The delimiter that leaves the most digits in cells that are numbers."""
    filled = list(islice(filter(str.strip, source), _SAMPLE_LINES))
    sample = [line for line in filled if not line.lstrip().startswith("#")]
    if len(sample) < 2:
        sample = filled
    if _aligned_with_tabs(sample):
        return WHITESPACE
    # Titles and notes can outnumber the rows of a short table, but hold fewer digits.
    weights = [1 + _DIGIT_WEIGHT * min(sum(map(str.isdigit, line)), _MAX_DIGITS) for line in sample]
    scores: dict[str, tuple[int, bool]] = {}
    for delimiter in ("\t", ";", "|", ",", WHITESPACE):
        # Labels hold spaces too, so whitespace competes only with commas that may be decimal.
        if delimiter == WHITESPACE and any(key != "," or fits for key, (_, fits) in scores.items()):
            break
        rows = [_split_line(line, delimiter) for line in _tabs_as_spaces(sample, delimiter)]
        widths: Counter[int] = Counter()
        for row, weight in zip(rows, weights, strict=True):
            widths[len(row)] += weight
        if 2 * (widths[0] + widths[1]) >= widths.total():
            continue
        numbers = [[cell for cell in row if is_number(cell)] for row in rows]
        width = max(widths, key=lambda size: (size > 1, widths[size]))
        headed = any(
            len(row) == width and not found and not (delimiter == "," and _DECIMAL.search(line))
            for line, row, found in zip(sample, rows, numbers, strict=True)
        )
        digits = sum(map(str.isdigit, "".join(chain.from_iterable(numbers))))
        scores[delimiter] = (digits * (1 + headed), headed)
        if delimiter == "," and not headed and "," not in sample[0] and _one_column(sample):
            del scores[delimiter]
    return max(scores, key=scores.__getitem__, default=_shared_delimiter(sample))


def _aligned_with_tabs(sample: list[str]) -> bool:
    """Whether tabs only line up the cells: their count varies while that of the words does not."""
    if any(mark in line for line in sample for mark in ';|"') or "," in "".join(sample[:1]):
        return False
    # A blank corner, or as many tabs on every line, shows that each tab ends a cell.
    if len({line.count("\t") for line in sample}) == 1 or (
        len({line.startswith("\t") for line in sample}) > 1
    ):
        return False
    tabs = {line.strip().count("\t") for line in sample}
    return len(tabs) > 1 and len({len(line.split()) for line in sample}) == 1


def _shared_delimiter(sample: list[str]) -> str:
    """For lines that are mostly one cell: a delimiter that the first line shares with another."""
    for delimiter in "\t;|,":
        split = [len(_split_line(line, delimiter)) > 1 for line in sample]
        if sum(split) > 1 and split[0]:
            return delimiter
    return _UNDELIMITED


def _one_column(sample: list[str]) -> bool:
    return all(is_number(line.strip()) for line in sample[1:] if "," in line)


def _split_line(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([line[:_SAMPLE_LINE_LENGTH]], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def read_sheet(data: bytes, wanted: str | int | None) -> Grid:
    """The cells of the wanted sheet, or of the only one that holds numbers."""
    with _damage_reported():
        # Calamine gives errors and unsaved formulas as blanks, so openpyxl reads what it can.
        xlsx = data.startswith(b"PK") and b"[Content_Types]" in data and b"workbook.bin" not in data
        book = _open(data, values=True) if xlsx else _converted(data)
        sheets = book.worksheets if wanted is not None else _candidate_sheets(book.worksheets)
    sheet = _choose_sheet(sheets, wanted)
    with _damage_reported():
        rows = [[_as_text(value) for value in row] for row in sheet.iter_rows(values_only=True)]
        if book.read_only:
            # The streaming reader, which large sheets need, does not report merged cells.
            xml = sheet._get_source().read()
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
            f"the file is a damaged workbook, has a password or is of another format; {_SAVE_AS}"
        ) from error


def _open(data: bytes, *, values: bool) -> Any:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)
    for sheet in book.worksheets:
        # Some programs declare a smaller size than they write, which would cut rows off.
        sheet.reset_dimensions()
    return book


def _converted(data: bytes) -> Any:
    """An xls, xlsb or ods file as an openpyxl workbook."""
    from openpyxl import Workbook
    from python_calamine import SheetVisibleEnum, load_workbook

    source, book = load_workbook(io.BytesIO(data)), Workbook()
    book.remove(book.active)
    for about in source.sheets_metadata:
        found, sheet = source.get_sheet_by_name(about.name), book.create_sheet(about.name)
        sheet.sheet_state = "visible" if about.visible == SheetVisibleEnum.Visible else "hidden"
        for row in found.to_python(skip_empty_area=False):
            sheet.append(row)
        for (top, left), (bottom, _) in found.merged_cell_ranges or ():
            for below in range(top + 1, bottom + 1):
                sheet.cell(below + 1, left + 1, sheet.cell(top + 1, left + 1).value)
    return book


def _candidate_sheets(sheets: list[Any]) -> list[Any]:
    """The sheets that could be meant when none is named."""
    shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    ranks = []  # 2 with numbers in several rows, 1 with any content, 0 without
    for sheet in shown:
        rows = filter(any, (list(map(_as_text, row)) for row in sheet.iter_rows(values_only=True)))
        head = [any(map(is_number, row)) for row in islice(rows, _SAMPLE_LINES)]
        ranks.append(bool(head) + (sum(head) > 1))
    return [s for s, rank in zip(shown, ranks, strict=True) if rank == max(*ranks, 1)] or shown[:1]


def _choose_sheet(sheets: list[Any], wanted: str | int | None) -> Any:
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


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < _MAX_EXCEL_INTEGER
        return str(int(value)) if whole else STORED + repr(value)
    if isinstance(value, datetime.datetime) and value < _FIRST_DATE:
        value -= _DAY_ZERO
    if isinstance(value, datetime.timedelta) and value.days >= 0:
        hours, rest = str(value % datetime.timedelta(days=1)).split(":", 1)
        return f"{24 * value.days + int(hours)}:{rest}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return _CELL_CONTROL.sub("", visible(str(value))).replace(_RETURN, "").strip()


def _show_uncalculated(rows: list[list[str]], sheet: Any, data: bytes) -> None:
    """Put in the formula where no result was saved, so that it is not taken for a blank."""
    formulas = []
    pairs = zip(_open(data, values=False)[sheet.title].iter_rows(), sheet.iter_rows(), strict=True)
    for i, (sources, results) in enumerate(pairs):
        for j, (source, result) in enumerate(zip(sources, results, strict=True)):
            # A result of type 'str' was calculated, even where it is empty.
            if source.data_type == "f" and result.data_type != "str":
                formulas.append((i, j, str(getattr(source.value, "text", "") or source.value)))
    # XlsxWriter saves 0 as every result and asks the spreadsheet to calculate on opening.
    settings = zipfile.Path(io.BytesIO(data), "xl/workbook.xml")
    asks = settings.exists() and b'fullCalcOnLoad="1"' in settings.read_bytes()
    placeholders = asks and all(rows[i][j] == "0" for i, j, _ in formulas)
    for i, j, formula in formulas:
        if placeholders or not rows[i][j]:
            rows[i][j] = "=" + formula.removeprefix("=")


def _fill_down(rows: list[list[str]], area: str) -> None:
    """Give the value of a merged cell to each row that it spans."""
    from openpyxl.utils import range_boundaries

    column, top, _, bottom = range_boundaries(area)
    if top <= len(rows) and column <= len(rows[top - 1]):
        for row in rows[top:bottom]:
            if any(row):
                row.extend([""] * (column - len(row)))
                row[column - 1] = rows[top - 1][column - 1]
