"""The command's options, and the values and columns that they name."""

import argparse
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from typing import Any, NoReturn

import pandas as pd

from bayesboot._bootstrap.streams import SCHEMES
from bayesboot._diagnostics.warning import quoted
from bayesboot._families import FAMILIES
from bayesboot._formula.parser import Symbol, parse_formula
from bayesboot._intervals.methods import METHODS
from bayesboot._io.examples import EXAMPLES
from bayesboot._io.frame import MAX_COLUMNS_LISTED, require_column
from bayesboot._io.table import Table
from bayesboot._optimize.problem import ENGINES
from bayesboot._results.container import installed_version

_MAX_SYMBOL_LENGTH = 2  # names this short, such as K and k, are commonly two different things
_PLAIN_INTEGER = r"0|-?[1-9][0-9]{0,17}"  # 18 digits always fit in int64
# A level in brackets may hold any of these signs.
_NEXT_ASSIGNMENT = re.compile(r"[,;]\s*(?![^\[]*\])(?=(?:[^=,;\[]|\[[^\]]*\])+=)")
_EQUALS = re.compile(r"=(?![^\[]*\])")
_AT_LEVEL = re.compile(r"(.+?)`?\s*\[(.+)\]")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


class _OneColumn(argparse.Action):
    """Refuses a second column, which would otherwise replace the first."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        if (first := getattr(namespace, self.dest)) not in (None, values):
            raise ValueError(f"--{self.dest} takes one column, not both {first!r} and {values!r}.")
        setattr(namespace, self.dest, values)


def _add_sampling_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("bootstrap").add_argument
    add("--weights", choices=list(SCHEMES), default="dirichlet", help="default: dirichlet")
    add("--draws", type=int, default=1000, help="for each chain (default: 1000)")
    add("--chains", type=int, default=4, help="default: 4")
    add("--seed", type=int, help="default: a new one, which is printed")
    add(
        "--calibrate",
        action=argparse.BooleanOptionalAction,
        help="save calibrated draws as the posterior, or make none (default: save both kinds)",
    )
    add("--engine", choices=ENGINES, default="auto")
    add("--cores", type=int, help="threads (default: all, up to 8)")
    add = parser.add_argument_group("output").add_argument
    add("--prob", "--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--method", choices=METHODS, default="calibrated", help="default: calibrated")
    add("--derive", action="append", metavar="NAME=FORMULA", help="as in half='log(2)/k'")
    add("--ed", action="extend", nargs="+", metavar="PERCENT", help="effective doses, as in 10 50")
    add(
        "--invert",
        action="append",
        nargs="+",
        metavar="Y",
        help="an unknown's readings; repeatable",
    )
    add("--json", action="store_true", help="print JSON")
    add("--output", metavar="FILE.nc", help="save the result as netCDF")
    add("--plot", metavar="FILE.png", help="draw the fit; also .pdf or .svg")
    add("--no-progress", action="store_true", help="show no progress bar")


def parser() -> argparse.ArgumentParser:
    """The parser of all the commands. It raises `ValueError` for a mistake."""
    main = _Parser(prog="bayesboot", description="The Bayesian bootstrap of nonlinear regression.")
    main.add_argument("--version", action="version", version=installed_version("bayesboot"))
    commands = main.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit a formula to a table, and print intervals")
    fit.add_argument("file", help="CSV, TSV, whitespace-separated text, xlsx, xls or ods")
    fit.add_argument("formula", help='as in "rate ~ Vm*conc/(K + conc)"')
    add = fit.add_argument_group("model").add_argument
    add("--start", action="extend", nargs="+", metavar="NAME=VALUE", help="default: searched for")
    add("--bounds", action="extend", nargs="+", metavar="NAME=LOW:HIGH", help="K=0: is open above")
    add("--fixed", action="extend", nargs="+", metavar="NAME=VALUE", help="or k[control]=0")
    add("--sigma", action=_OneColumn, metavar="COLUMN", help="relative standard deviations")
    add("--absolute-sigma", action="store_true", help="--sigma is the noise itself")
    add("--family", choices=list(FAMILIES), default="normal", help="the noise (default: normal)")
    add("--trials", action=_OneColumn, metavar="COLUMN", help="for binomial; or one number")
    add("--missing", choices=("raise", "drop"), default="raise", help="rows with missing values")
    add("--cluster", action=_OneColumn, metavar="COLUMN", help="one weight for each level")
    add("--strata", action=_OneColumn, metavar="COLUMN", help="draw the weights within each level")
    add("--serial", action=_OneColumn, metavar="COLUMN", help="neighbours in it share noise")
    add("--by", action="append", metavar="COLUMN[,...]", help="a separate fit for each level")
    _add_sampling_options(fit)
    add = fit.add_argument_group("file (detected unless given)").add_argument
    add("--sheet", help="name, or number from 1")
    add("--header-row", type=int, help="line number from 1; 0 if there is no header")
    add("--delimiter", help="a character, tab or whitespace")
    add("--decimal", help=". or ,")
    add("--encoding", help="as in cp1250")
    add("--na-values", action="extend", nargs="+", metavar="TEXT", help="also means missing")

    example = commands.add_parser("example", help="fit a published data set")
    example.add_argument("name", type=str.lower, choices=list(EXAMPLES))
    _add_sampling_options(example)

    commands.add_parser("curves", help="list the named curves, with their formulas")

    paper = commands.add_parser("paper", help="regenerate the tables of Boukai and Zhang")
    paper.add_argument("--datasets", type=int, default=10_000, help="a cell (default: 10000)")
    paper.add_argument("--draws", type=int, default=1000, help="a data set (default: 1000)")
    paper.add_argument("--replicates", type=int, default=200, help="Tables 1, 2 (default: 200)")
    paper.add_argument("--seed", type=int, default=1, help="default: 1")
    paper.add_argument("--cores", type=int, help="worker processes (default: all, up to 8)")
    return main


def assignments(option: str, items: Sequence[str] | None, *, split: bool = True) -> dict[str, str]:
    """``a=1 b=2``, or if `split` also ``a=1,b=2``, as a dict of text."""
    found: dict[str, str] = {}
    for item in items or ():
        for part in _NEXT_ASSIGNMENT.split(item) if split else [item]:
            left, *right = _EQUALS.split(part, maxsplit=1)
            name, value = left.strip().strip("`"), "".join(right).strip().strip("`")
            if not name or not value:
                raise ValueError(f"{option} takes NAME=VALUE, not {part!r}.")
            if name in found:
                raise ValueError(f"{option} names {name!r} twice.")
            found[name] = value if split else right[0]
    return found


def _number(option: str, name: str, text: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        raise ValueError(
            f"{option}: {text!r}, for {name!r}, is not a number. Write decimals with a point."
        ) from None


def numbers(option: str, items: Sequence[str] | None) -> dict[str, float]:
    """The values of ``--start`` or ``--fixed``."""
    return {k: _number(option, k, text) for k, text in assignments(option, items).items()}


def listed(option: str, items: Sequence[str]) -> list[float]:
    """Numbers that stand apart, or between commas."""
    parts = [part for item in items for part in item.split(",") if part.strip()]
    try:
        return [float(part.replace("−", "-")) for part in parts]
    except ValueError:
        raise ValueError(f"{option} takes numbers, not {' '.join(items)!r}.") from None


def bounds(items: Sequence[str] | None) -> dict[str, tuple[float | None, float | None]]:
    """The values of ``--bounds``."""
    found = {}
    for name, text in assignments("--bounds", items).items():
        ends = [end.strip() for end in text.split(":")]
        if len(ends) != 2:
            raise ValueError(f"--bounds takes NAME=LOW:HIGH, as in K=0:10 or K=0:, not {text!r}.")
        low, high = (
            None if e.lower() in ("", "none") else _number("--bounds", name, e) for e in ends
        )
        found[name] = (low, high)
    return found


def parameter_names(names: Collection[str]) -> set[str]:
    """The names in options, and the parameters of those such as ``k[control]``."""
    return {*names, *(found[1] for found in map(_AT_LEVEL.fullmatch, names) if found)}


def by_level(
    option: str, values: dict[str, Any], formula: str, frame: pd.DataFrame, by: Sequence[str]
) -> dict[str, Any]:
    """``k[control]=0`` as ``{"k": {"control": 0}}``. A plain ``k=1`` is for the other levels."""
    subscripts = {symbol.name: symbol.subscript for symbol in parse_formula(formula)[1].symbols}
    plain = {k: v for k, v in values.items() if k in subscripts or not _AT_LEVEL.fullmatch(k)}
    nested: dict[str, dict[Any, Any]] = {}
    for key, value in values.items():
        if key in plain or not (found := _AT_LEVEL.fullmatch(key)):
            continue
        name, text = found[1], found[2].strip(" '\"")
        columns = [subscript] if (subscript := subscripts.get(name)) else list(by)
        if not columns:
            raise ValueError(
                f"{option} names a level of {name!r}, which has none. Write {name}[COLUMN] in the "
                "formula, or leave the level out."
            )
        rows = frame[columns].dropna().drop_duplicates().itertuples(index=False, name=None)
        levels = {",".join(map(_level_text, row)): row if row[1:] else row[0] for row in rows}
        if text not in levels and (text := text.replace(", ", ",")) not in levels:
            raise ValueError(
                f"{option}: {name!r} has no level {text!r}. Its levels are {quoted(levels)}."
            )
        others = dict.fromkeys(levels.values(), plain[name]) if name in plain else {}
        nested.setdefault(name, others)[levels[text]] = value
    return plain | nested


def _level_text(level: object) -> str:
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


def columns(items: Sequence[str] | None, table: Table) -> list[str]:
    """The values of ``--by``. Commas separate columns, unless they are part of a header."""
    headers = set(map(_folded, table.columns))
    parts = (
        [item] if _folded(item) in headers else re.split(r",\s*", item) for item in items or ()
    )
    return list(dict.fromkeys(name for names in parts for name in names))


def _ambiguous_name(name: str, column: str, spelling: str) -> ValueError:
    return ValueError(
        f"{name!r} could be a parameter or the column {column!r}. Write {spelling} for "
        f"the column, or pass --start {name}=... for a parameter."
    )


def frame_for(
    table: Table,
    formula: str,
    parameters: Collection[str],
    numeric: Sequence[str],
    labels: Sequence[str],
    tell: Callable[[str], None],
) -> pd.DataFrame:
    """The columns in use, under the names by which they were asked for.

    `parameters` are the names that options have declared to be parameters; `numeric` and
    `labels` are the columns that options name.
    """
    left, right = parse_formula(formula)
    observed = [s.name for s in left.symbols if s.name != "pi" or "pi" in table.columns]
    labels = [*labels, *(s.subscript for s in right.symbols if s.subscript is not None)]
    labels += [s.name for s in right.symbols if s.level is not None]
    required = [*observed, *numeric, *labels]
    free = [s.name for s in right.symbols if s == Symbol(s.name) and s.name not in parameters]
    matched = {name: name for name in (*required, *free) if name in table.columns}
    has_predictor = any(name in matched for name in free)
    unmatched = [column for column in table.columns if column not in matched]
    for name in dict.fromkeys((*required, *free)):
        if name in matched or (name == "pi" and name not in required):
            continue
        alike = [column for column in unmatched if _folded(column) == _folded(name)]
        used = [column for column in matched.values() if _folded(column) == _folded(name)]
        if name in required:
            alike = alike or list(dict.fromkeys(used))
        # Beside the predictor conc, Conc is more likely a slip than a parameter.
        elif not alike and len(name) > _MAX_SYMBOL_LENGTH:
            for other in (key for key in free if matched.get(key) in used):
                raise _ambiguous_name(name, matched[other], other)
        if len(alike) > 1:
            raise ValueError(f"{name!r} could be any of the columns {quoted(alike)}; write one.")
        if alike and name not in required and len(name) <= _MAX_SYMBOL_LENGTH and has_predictor:
            raise _ambiguous_name(name, alike[0], alike[0])
        if alike:
            tell(f"{name!r} is read from the column {alike[0]!r}.")
            matched[name] = alike[0]
            unmatched = [column for column in unmatched if column != alike[0]]
        elif name in required:
            require_column(name, table.columns, "The name")
    if not any(name in matched for name in free) and len(free) > 1:
        columns = quoted(table.columns, MAX_COLUMNS_LISTED)
        raise ValueError(f"None of {quoted(free)} is a column of the file, which has {columns}.")
    numbers = [name for name in (*observed, *numeric, *free) if name in matched]
    found = table.select([matched[n] for n in numbers], [matched[n] for n in labels], tell)
    frame = pd.DataFrame({name: found[column] for name, column in matched.items()})
    for name in dict.fromkeys(labels):
        if matched[name] not in map(matched.get, numbers):
            frame[name] = _integers_if_plain(frame[name])
    return frame


def _integers_if_plain(labels: pd.Series) -> pd.Series:
    """Labels that are plain whole numbers as numbers, so that 10 comes after 9."""
    plain = labels.notna().all() and labels.str.fullmatch(_PLAIN_INTEGER).all()
    return labels.astype("int64") if plain else labels
