"""Splitting text into cells, and finding the delimiter that does so."""

import csv
import re
from collections import Counter
from itertools import chain, islice

import numpy as np

from bayesboot._tables.cells import is_number
from bayesboot._tables.grid import Grid, written
from bayesboot._tables.options import WHITESPACE, is_delimiter, option, quote

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
# A line drawn across a printed or Markdown table. Up to three dashes can be a missing value.
_RULE = re.compile(r"\n(?=[-=_+:| \t]*(?:----|===|___)|\| ?:?--)[-=_+:| \t]+(?=\n|\Z)")
# Cut at its commas, 'treated 0,02 76' has no number, but it is no header.
_DECIMAL = re.compile(r'(?:^|[\s"])[+-]?\d+,\d')
# Decoded text holds neither character.
_UNDELIMITED = "\x02"
_END = "\x03"
_SAMPLE_LINES = 300


def split_text(text: str, delimiter: str | None) -> Grid:
    """The cells of a text file."""
    source = _RULE.sub("\n", "\n" + text).split("\n")[1:]
    declared = _DECLARATION.fullmatch(source[0])
    if declared and is_delimiter(declared[1]):
        delimiter = delimiter or declared[1]
        source[0] = ""
    delimiter = delimiter or _find_delimiter(source)
    lines = _prepared(source, delimiter)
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
                    f"line {line}, {quote(source[line - 1])}, opens a quote that it does not "
                    "close, which would hide the rows below it; remove or close the quote"
                )
            cells += row
            lengths.append(len(row))
            starts.append(line)
            line = end + 1
    except csv.Error:
        raise ValueError(
            f"line {line}, {quote(source[line - 1])}, starts a cell too long for a table; "
            f"look for an unclosed quote, or pass {option('delimiter')}"
        ) from None
    cells = list(map(str.strip, cells[:-1]))
    return Grid(cells, lengths[:-1], starts[:-1], delimiter=delimiter, source=source)


def split_again(grid: Grid, position: int, delimiter: str) -> Grid:
    """The cells of a file whose lines were each saved as one cell."""
    lines = [""] * int(grid.lines[-1])
    for line, cell in zip(grid.lines, grid.column(position, np.arange(len(grid))), strict=True):
        lines[line - 1] = written(cell).replace("\n", " ")
    return split_text("\n".join(lines), delimiter)


def _prepared(lines: list[str], delimiter: str) -> list[str]:
    if delimiter != WHITESPACE:
        return lines
    return [line.replace("\t", " ").strip() for line in lines]


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines is really rows caught between two stray quotes."""
    for cell in row:
        if "\n" in cell and cell.count(delimiter) >= len(row) - 1:
            pieces = cell.replace("\n", delimiter).split(delimiter)
            if sum(is_number(piece.strip()) for piece in pieces) >= max(1, len(pieces) / 4):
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
    weights = [1 + 4 * min(sum(map(str.isdigit, line)), 8) for line in sample]
    scores: dict[str, tuple[int, bool]] = {}
    for delimiter in ("\t", ";", "|", ",", WHITESPACE):
        # Labels hold spaces too, so whitespace competes only with commas that may be decimal.
        if delimiter == WHITESPACE and any(key != "," or fits for key, (_, fits) in scores.items()):
            break
        rows = [_split_line(line, delimiter) for line in _prepared(sample, delimiter)]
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
    return max(scores, key=scores.__getitem__, default=_fallback(sample))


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


def _fallback(sample: list[str]) -> str:
    """For lines that are mostly one cell: a delimiter that the first line shares with another."""
    for delimiter in "\t;|,":
        split = [len(_split_line(line, delimiter)) > 1 for line in sample]
        if sum(split) > 1 and split[0]:
            return delimiter
    return _UNDELIMITED


def _one_column(sample: list[str]) -> bool:
    return all(is_number(line.strip()) for line in sample[1:] if "," in line)


def _split_line(line: str, delimiter: str) -> list[str]:
    row = next(csv.reader([line[:20_000]], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in row]
