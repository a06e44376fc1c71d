"""The reader's options: their checks, and their spelling in messages."""

import io
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

WHITESPACE = " "
_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
    "comma": ",",
    "semicolon": ";",
}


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
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def option(name: str, value: str | int | None = None) -> str:
    """An option as it is spelled in Python and on the command line."""
    flag = "--" + name.replace("_", "-")
    if value is None or len(str(value)) > 60:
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
        delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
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
    return Options(
        sheet=int(sheet) if isinstance(sheet, Integral) else sheet,
        header_row=None if header_row is None else int(header_row),
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        na_values=_spellings(na_values),
    )


def is_delimiter(char: str) -> bool:
    """Whether a string can separate the cells of a line."""
    return char == "\t" or (
        len(char) == 1 and char.isprintable() and not char.isalnum() and char not in '".-+'
    )


def _check_type(name: str, value: Any, types: tuple[type, ...], wanted: str) -> None:
    if value is not None and (isinstance(value, bool) or not isinstance(value, types)):
        raise TypeError(f"{option(name)} must be {wanted}, not {type(value).__name__}")


def _spellings(na_values: Any) -> frozenset[str]:
    if na_values is None:
        return frozenset()
    several = isinstance(na_values, Iterable) and not isinstance(na_values, str | bytes | dict)
    values = list(na_values) if several else [na_values]
    for value in values:
        _check_type("na_values", value, (str, Real), "strings or numbers")
    return frozenset(str(value).strip() for value in values)
