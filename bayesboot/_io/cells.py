"""Convert the text of cells to numbers or labels, and find each column's decimal mark."""

import re
from collections.abc import Callable, Collection
from enum import IntEnum
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesboot._io.grid import STORED, Grid, Options, option, quote, written

#: Text stays in pandas' own arrays, since converting it to objects and back is slow.
Values: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray


class Cell(IntEnum):
    """The kinds of cell, by how they are written. Those from INTEGER on are numbers."""

    MISSING = 0
    TEXT = 1
    INTEGER = 2  # 76, 1 234
    ZERO_PADDED = 3  # 007
    UNMARKED = 4  # 1e-3, Inf, or a number stored in a workbook
    POINT = 5  # 0.02
    COMMA = 6  # 0,02
    POINT_GROUPED = 7  # 1,234.5 and 1,234,567
    COMMA_GROUPED = 8  # 1.234,5 and 1.234.567
    POINT_UNSURE = 9  # 1.234
    COMMA_UNSURE = 10  # 1,234


MISSING_LABELS = frozenset(
    ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "n.a.", "N.A.", "\\N"]
)
# Excel's #N/A in other languages.
_NOT_AVAILABLE = ["#na", "#nv", "#n/d", "#n/b", "#н/д"]
# Among labels these can be meant: 'none' and '-' for a control, 'null' for a genotype, 'Na'.
_MISSING_NUMBERS = frozenset(label.lower() for label in MISSING_LABELS) | frozenset(
    ["none", "missing", "-nan", "n.a", "-", "--", "---", ".", "?", *_NOT_AVAILABLE]
)

_TO_ASCII = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f", " ")
    | dict(zip("０１２３４５６７８９．＋’", "0123456789.+'", strict=True))
)
_SPACED = r"[1-9]\d{0,2}(?:[ ']\d{3})+"
# Fortran's D needs a sign or a decimal mark, since 1D2 is also how wells and clones are named.
_EXPONENT = r"(?:[ed][+-]?\d+)?"
_PATTERNS = {
    Cell.ZERO_PADDED: r"0\d+",
    Cell.INTEGER: rf"\d+|{_SPACED}",
    Cell.UNMARKED: r"\d+(?:e[+-]?|d[+-])\d+|inf|infinity",
    Cell.POINT_UNSURE: r"[1-9]\d{0,2}\.\d{3}",
    Cell.COMMA_UNSURE: r"[1-9]\d{0,2},\d{3}",
    Cell.POINT: rf"(?:\d+\.\d*|\.\d+|{_SPACED}\.\d+){_EXPONENT}",
    Cell.COMMA: rf"(?:\d*|{_SPACED}),\d+{_EXPONENT}",
    Cell.POINT_GROUPED: r"[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?",
    Cell.COMMA_GROUPED: r"[1-9]\d{0,2}(?:\.\d{3})+(?:,\d+)?",
}
_NUMBER = re.compile(
    "[+-]?(?:" + "|".join(f"(?P<{kind.name}>{text})" for kind, text in _PATTERNS.items()) + ")",
    re.ASCII | re.IGNORECASE,
)
_DIGITS_TO_ONE = bytes.maketrans(b"23456789", b"11111111")
# For each decimal mark, the kinds that prove it, and the kind in which it may group thousands.
_PROVES = {".": [Cell.POINT, Cell.POINT_GROUPED], ",": [Cell.COMMA, Cell.COMMA_GROUPED]}
_UNSURE = {".": Cell.POINT_UNSURE, ",": Cell.COMMA_UNSURE}
_OTHER_MARK = {".": ",", ",": "."}
EXACT_INTEGERS_BELOW = 2**53  # float64 has 53 bits of precision
_CLOCK = re.compile(r"(\d+):([0-5]?\d)(?::([0-5]?\d(?:[.,]\d+)?))?")


def kind_of(cell: str) -> Cell:
    """The kind of one stripped cell."""
    if cell.startswith(STORED):
        return Cell.UNMARKED
    if not cell.isascii():
        cell = cell.translate(_TO_ASCII)
    if match := _NUMBER.fullmatch(cell):
        return Cell[str(match.lastgroup)]
    return Cell.MISSING if cell.lower() in _MISSING_NUMBERS else Cell.TEXT


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return kind_of(cell) >= Cell.INTEGER


def kinds_of(cells: Collection[str]) -> np.ndarray:
    """The kind of each cell."""
    if not len(cells):
        return np.empty(0, dtype=np.int8)
    # The digits 1 to 9 are alike to the patterns, so a million numbers have few shapes to match.
    shapes = "\0".join(cells).encode().translate(_DIGITS_TO_ONE).split(b"\0")
    known = {shape: int(kind_of(shape.decode())) for shape in set(shapes)}
    return np.fromiter(map(known.__getitem__, shapes), np.int8, len(shapes))


def normalise(numbers: Collection[str], decimal: str) -> list[str]:
    """Numbers written with the given decimal mark, respelled for `float`."""
    if not len(numbers):
        return []
    text = "\0".join(numbers)
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    for separator in (" ", "'", STORED, "," if decimal == "." else "."):
        text = text.replace(separator, "")
    return text.replace(",", ".").replace("D", "e").replace("d", "e").split("\0")


def proven_marks(kinds: np.ndarray) -> set[str]:
    """The decimal marks that some cell proves."""
    return {mark for mark, proofs in _PROVES.items() if any(kind in kinds for kind in proofs)}


def without_codes(values: np.ndarray, na_values: frozenset[str], mark: str) -> np.ndarray:
    """The values, with NaN for those that equal a number in `na_values`."""
    for code in na_values:
        if (kind := kind_of(code)) >= Cell.INTEGER and kind != Cell.ZERO_PADDED:
            decimal = "," if kind in _PROVES[","] else mark if kind == Cell.COMMA_UNSURE else "."
            if (coded := values == float(normalise([code], decimal)[0])).any():
                values = np.where(coded, np.nan, values)
    return values


# Gives the decimal marks of the whole table, which few columns need.
Marks = Callable[[], set[str]]


class Column:
    """The text of one column. Each distinct cell is converted once."""

    def __init__(
        self, cells: Values, place: Callable[[int], str], grid: Grid, options: Options
    ) -> None:
        self._codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        self._place, self._grid, self._options = place, grid, options
        absent = options.na_values | {STORED + spelling for spelling in options.na_values}
        texts = (cell.strip() if isinstance(cell, str) else "" for cell in distinct)
        self.cells = np.array(["" if cell in absent else cell for cell in texts], dtype=object)
        self._kinds = kinds_of(self.cells)
        self._counts = np.bincount(self._kinds, np.bincount(self._codes), minlength=len(Cell))
        self._mostly_numbers = self._counts[Cell.INTEGER :].sum() >= max(1, self._counts[Cell.TEXT])
        self.marks = proven_marks(self._kinds) if self._mostly_numbers else set()

    def labels(self) -> Values:
        """The cells as written, with NaN for a missing one."""
        labels = [np.nan if cell in MISSING_LABELS else written(cell) for cell in self.cells]
        return pd.Series(np.array(labels, dtype=object)).values.take(self._codes)

    def seconds(self) -> np.ndarray | None:
        """The cells in seconds, if they are clock times."""
        filled = np.flatnonzero(self._kinds != Cell.MISSING)
        if not len(filled) or not _CLOCK.fullmatch(self.cells[filled[0]]):
            return None
        values = np.full(len(self.cells), np.nan)
        for index in filled:
            if not (time := _CLOCK.fullmatch(self.cells[index])) or not time[3]:
                raise self._not_a_number(int(index), "time as h:mm:ss")
            seconds = float(time[3].replace(",", "."))
            values[index] = 3600 * int(time[1]) + 60 * int(time[2]) + seconds
        return values[self._codes]

    def numbers(self, table: Marks) -> np.ndarray:
        """The cells as floats, with NaN for a missing one. Anything else is refused."""
        if self._counts[Cell.TEXT]:
            raise self._not_a_number(int((self._kinds == Cell.TEXT).argmax()), "number")
        values, _, refused = self._convert(table)
        if refused.any():
            raise self._contradicts_decimal(int(refused.argmax()))
        if np.isinf(values).any():
            raise self._not_a_number(int(np.isinf(values).argmax()), "finite number")
        return values[self._codes]

    def inferred(self, table: Marks) -> Values:
        """The cells as integers, floats or text, whichever loses nothing."""
        if not self._mostly_numbers:
            if all(cell in MISSING_LABELS for cell in self.cells):
                return np.full(len(self._codes), np.nan)
            return self.labels()
        values, spelled, refused = self._convert(table)
        if self._options.decimal == "," and self._counts[[Cell.POINT, Cell.POINT_UNSURE]].all():
            # As text, 0.5 would still pass float(), beside a 1.234 respelled as 1234.
            raise self._contradicts_decimal(int((self._kinds == Cell.POINT).argmax()))
        if not refused.any() and not self._counts[Cell.ZERO_PADDED]:
            whole = self._kinds == Cell.INTEGER
            # Longer integers are barcodes, which a float would round into one another.
            if not (np.abs(values[whole]) >= EXACT_INTEGERS_BELOW).any():
                exact = whole.all() and not np.isnan(values).any()
                return (values.astype(np.int64) if exact else values)[self._codes]
        spelled[np.isnan(values) & ~refused] = np.nan
        return spelled[self._codes]

    def _convert(self, table: Marks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, the cells with their numbers respelled, and which cells are no number."""
        mark = self._options.decimal or self._decimal_mark(table)
        refused = np.isin(self._kinds, [Cell.TEXT, *_PROVES[_OTHER_MARK[mark]]])
        unmarked = self._kinds == Cell.UNMARKED
        marked = (self._kinds >= Cell.INTEGER) & ~unmarked & ~refused
        spelled = self.cells.copy()
        values = np.full(len(spelled), np.nan)
        for chosen, decimal in [(marked, mark), (unmarked, ".")]:
            numbers = normalise(self.cells[chosen], decimal)
            spelled[chosen] = np.array(numbers, dtype=object)
            values[chosen] = np.fromiter(map(float, numbers), float, len(numbers))
        return without_codes(values, self._options.na_values, mark), spelled, refused

    def _decimal_mark(self, table: Marks) -> str:
        own = proven_marks(self._kinds)
        if len(own) == 2:
            point, comma = (int(np.isin(self._kinds, _PROVES[mark]).argmax()) for mark in ".,")
            raise ValueError(
                f"{self._describe(comma)} but {self._describe(point)}; write the column with one "
                f"decimal mark, which {option('decimal', ',')} or {option('decimal', '.')} can name"
            )
        unsure = [mark for mark, kind in _UNSURE.items() if self._counts[kind]]
        if not unsure:
            return own.pop() if own else "."
        shown = own or table()
        if len(shown) == 1:
            (mark,) = shown
            if _OTHER_MARK[mark] not in unsure or self._groups_thousands(mark):
                return mark
            unsure = [_OTHER_MARK[mark]]
        elif not shown and unsure == ["."] and self._point_is_usual():
            return "."
        index = int((self._kinds == _UNSURE[unsure[-1]]).argmax())
        cell = self.cells[index : index + 1]
        raise ValueError(
            f"{self._describe(index)}, which is {normalise(cell, ',')[0]} with "
            f"{option('decimal', ',')} and {normalise(cell, '.')[0]} with "
            f"{option('decimal', '.')}; pass the one that is meant"
        )

    def _groups_thousands(self, mark: str) -> bool:
        """Whether the other mark can be trusted to separate thousands, rather than be a slip."""
        fractions, grouped = self._counts[_PROVES[mark]]
        if grouped:
            return True
        # A comma-delimited file suggests decimal points, and semicolons suggest decimal commas.
        unusual = self._grid.delimiter == (";" if mark == "." else ",")
        stored = any(cell.startswith(STORED) for cell in self.cells[self._kinds == Cell.UNMARKED])
        return not (fractions or self._counts[_UNSURE[mark]] or unusual or stored)

    def _point_is_usual(self) -> bool:
        """Whether 1.234 has its usual meaning in a file that gives no evidence."""
        if self._grid.delimiter in (",", ";"):
            return self._grid.delimiter == ","
        # 987 beside 1.234 is how counts look with points between the thousands.
        integers = normalise(self.cells[self._kinds == Cell.INTEGER], ".")
        return not any(len(cell.lstrip("+-")) == 3 for cell in integers)

    def _describe(self, index: int) -> str:
        place = self._place(int((self._codes == index).argmax()))
        return f"{place} holds {quote(written(self.cells[index]))}"

    def _contradicts_decimal(self, index: int) -> ValueError:
        return ValueError(
            f"{self._describe(index)}, which is not a number under "
            f"{option('decimal', self._options.decimal)}; correct the cell or the option"
        )

    def _not_a_number(self, index: int, wanted: str) -> ValueError:
        cell = written(self.cells[index])
        if cell.startswith("=") and self._grid.sheet is not None:
            problem = "a formula with no saved result; open the workbook and save it again"
        elif cell.endswith("%"):
            problem = "which could mean a percentage or a fraction; save it without the sign"
        else:
            remedy = option("na_values", cell)
            problem = f"which is not a {wanted}; correct it, or read it as missing with {remedy}"
        return ValueError(f"{self._describe(index)}, {problem}")
