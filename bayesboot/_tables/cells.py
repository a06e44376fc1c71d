"""What the spelling of a cell says: missing, text, or a number with some decimal mark."""

import re
from enum import IntEnum

import numpy as np

from bayesboot._tables.grid import STORED


class Kind(IntEnum):
    """The spellings that are treated differently. Those from INTEGER on are numbers."""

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

_PLAIN = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f", " ")
    | dict(zip("０１２３４５６７８９．＋’", "0123456789.+'", strict=True))
)
_SPACED = r"[1-9]\d{0,2}(?:[ ']\d{3})+"
# Fortran's D needs a sign or a decimal mark, since 1D2 is also how wells and clones are named.
_EXPONENT = r"(?:[ed][+-]?\d+)?"
_PATTERNS = {
    Kind.ZERO_PADDED: r"0\d+",
    Kind.INTEGER: rf"\d+|{_SPACED}",
    Kind.UNMARKED: r"\d+(?:e[+-]?|d[+-])\d+|inf|infinity",
    Kind.POINT_UNSURE: r"[1-9]\d{0,2}\.\d{3}",
    Kind.COMMA_UNSURE: r"[1-9]\d{0,2},\d{3}",
    Kind.POINT: rf"(?:\d+\.\d*|\.\d+|{_SPACED}\.\d+){_EXPONENT}",
    Kind.COMMA: rf"(?:\d*|{_SPACED}),\d+{_EXPONENT}",
    Kind.POINT_GROUPED: r"[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?",
    Kind.COMMA_GROUPED: r"[1-9]\d{0,2}(?:\.\d{3})+(?:,\d+)?",
}
_NUMBER = re.compile(
    "[+-]?(?:" + "|".join(f"(?P<{kind.name}>{text})" for kind, text in _PATTERNS.items()) + ")",
    re.ASCII | re.IGNORECASE,
)
_SHAPE = bytes.maketrans(b"23456789", b"11111111")


def kind_of(cell: str) -> Kind:
    """The kind of one stripped cell."""
    if cell.startswith(STORED):
        return Kind.UNMARKED
    if not cell.isascii():
        cell = cell.translate(_PLAIN)
    if match := _NUMBER.fullmatch(cell):
        return Kind[str(match.lastgroup)]
    return Kind.MISSING if cell.lower() in _MISSING_NUMBERS else Kind.TEXT


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return kind_of(cell) >= Kind.INTEGER


def kinds_of(cells: np.ndarray) -> np.ndarray:
    """The kind of each cell."""
    if not len(cells):
        return np.empty(0, dtype=np.int8)
    # The digits 1 to 9 are alike to the patterns, so a million numbers have few shapes to match.
    shapes = "\0".join(cells).encode().translate(_SHAPE).split(b"\0")
    known = {shape: int(kind_of(shape.decode())) for shape in set(shapes)}
    return np.fromiter(map(known.__getitem__, shapes), np.int8, len(shapes))


def normalise(numbers: np.ndarray, decimal: str) -> list[str]:
    """Numbers written with the given decimal mark, respelled for `float`."""
    if not len(numbers):
        return []
    text = "\0".join(numbers)
    if not text.isascii():
        text = text.translate(_PLAIN)
    for separator in (" ", "'", STORED, "," if decimal == "." else "."):
        text = text.replace(separator, "")
    return text.replace(",", ".").replace("D", "e").replace("d", "e").split("\0")
