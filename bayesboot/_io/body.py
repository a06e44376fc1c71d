"""Hand the body of a large text file to pandas, so that only its edges are split into cells."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd

from bayesboot._io import cells
from bayesboot._io.grid import WHITESPACE, Grid, Options

_EDGE = 2  # blocks kept at the end, and twice as many at the start; a block can be one wide row
# From version 3.1, pandas always rounds correctly.
_EXACT = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}
_PRINTABLE = bytes(range(32, 256)) + b"\t"


def regular_blocks(blocks: dict[int, str], delimiter: str) -> dict[int, str]:
    """The inner blocks whose lines all have the delimiters and quotes of those around them."""
    ignored = _PRINTABLE.translate(None, b'"#' + delimiter.strip(WHITESPACE).encode())
    shapes = []
    for text in blocks.values():
        outline = (data := b"\n" + text.encode())[1:].translate(None, ignored)
        shape = outline[: outline.index(b"\n") + 1]
        alike = outline == shape * (len(outline) // len(shape)) and b"\n" + shape not in data
        shapes.append(shape if alike and b"#" not in shape else None)
    inner = list(enumerate(blocks.items()))[2 * _EDGE : -_EDGE]
    return dict(item for i, item in inner if shapes[i] and len(set(shapes[i - 1 : i + 2])) == 1)


class Body:
    """The data rows of a grid with the blocks between them. `ValueError` if these do not fit."""

    def __init__(
        self, grid: Grid, rows: np.ndarray, blocks: dict[int, str], options: Options
    ) -> None:
        self._delimiter, self._width = str(grid.delimiter), int(grid.lengths[rows].max())
        kept = {int(grid.lines[index]): grid.row(index) for index in rows}
        spans = {first: first + text.count("\n") for first, text in blocks.items()}
        edges = {first - 1 for first in spans.keys() - spans.values()} | set(spans.values())
        if not edges <= kept.keys() | spans.keys():
            raise ValueError("a block is not among the data")
        self.lines = np.concatenate(
            [np.arange(n, spans.get(n, n + 1)) for n in sorted(kept | spans)]
        )
        table = np.array([row + [""] * (self._width - len(row)) for row in kept.values()], object)
        for line, row in zip(kept, table, strict=True):
            joined = "\0".join(row).replace('"', '""').replace("\0", f'"{self._delimiter}"')
            blocks[line] = f'"{joined}"\n'
        self._texts = [blocks[line] for line in sorted(blocks)]
        self._absent = cells.MISSING_LABELS | {
            v for v in options.na_values if not cells.is_number(v)
        }
        kinds = cells.kinds_of(table.ravel()).reshape(table.shape)
        self.marks = {options.decimal} if options.decimal else cells.proven_marks(kinds)
        self._mark = min(self.marks, default=".")
        settled = len(self.marks) == 1 or (not self.marks and self._delimiter == ",")
        padded = (kinds == cells.Cell.ZERO_PADDED).any(axis=0)
        self.numbers: dict[int, np.ndarray] = {}
        self.text: dict[int, cells.Values] = {}
        for position, values in self._read().items():
            if values.dtype.kind in ("if" if settled else "i") and not padded[position]:
                if (
                    not max(np.fmax.reduce(values), -np.fmin.reduce(values))
                    >= cells.EXACT_INTEGERS_BELOW
                ):
                    values.setflags(write=True)
                    self.numbers[position] = cells.without_codes(
                        values, options.na_values, self._mark
                    )
            elif pd.api.types.infer_dtype(values) == "string":
                self.text[position] = values
        self.read_as_text(set(range(self._width)) - self.numbers.keys())

    def read_as_text(self, positions: set[int]) -> None:
        """Add some columns to `text`."""
        if wanted := positions - self.text.keys():
            self.text |= self._read(list(wanted))

    def _read(self, as_text: list[int] | None = None) -> dict[int, cells.Values]:
        texts, spaced = iter(self._texts), self._delimiter == WHITESPACE
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                SimpleNamespace(read=lambda size: next(texts, ""), __iter__=None),
                sep=r"\s+" if spaced else self._delimiter,
                header=None,
                usecols=as_text,
                dtype=object if as_text else None,
                decimal=self._mark,
                na_values=self._absent - {""} if spaced else self._absent,
                keep_default_na=False,
                skipinitialspace=True,
                **_EXACT,
            )
        if len(frame) != len(self.lines):
            raise ValueError("a line is not a row")
        return {position: column.values for position, column in frame.items()}
