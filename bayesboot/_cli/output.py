"""What the command prints, and the files that it writes."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesboot._diagnostics.warning import printable
from bayesboot._postprocess.interval import interval, interval_inputs
from bayesboot._results.container import Result
from bayesboot._results.record import Record, has_known_noise

# Any other name, such as results.xlsx, asks for another format and may well hold data.
_SUFFIXES = {
    "--output": (".nc", ".nc4", ".netcdf", ".h5", ".hdf5"),
    "--plot": (".png", ".pdf", ".svg", ".jpg", ".jpeg"),
}
_SPREAD_DIGITS = 4  # significant digits of a standard error, or of an interval's width
_MIN_DIGITS, _MAX_DIGITS = 6, 15  # of other figures: those of %g, and all that float64 holds
_GROUPINGS = ("cluster", "strata", "by", "serial")
_COLUMN_WIDTH = 11  # six digits with a sign, a point and leading zeros


class Report:
    """The intervals of a result and the facts of its run, as text or JSON."""

    def __init__(self, result: Result, prob: float, method: str) -> None:
        record = Record(result)
        scalars = record.scalars([str(name) for name in record.raw().data_vars])
        variances = interval_inputs(record, scalars).variances
        self.table = interval(result, prob, method=method)
        self.table.insert(
            1, "std_error", np.where(variances.flat, np.inf, np.sqrt(variances.classical))
        )
        with np.errstate(invalid="ignore"):  # an unknown's draws may be infinite
            self.table["mean"], self.table["sd"] = scalars.draws.mean(1), scalars.draws.std(1)
        settings, stats = record.settings, record.groups["sample_stats"]
        tables, known = record.tables, has_known_noise(settings, record.tables)
        dof = int((tables.rows - tables.rank if known else tables.dof).sum())
        rss = float(tables.residual @ tables.residual)
        self.facts: dict[str, Any] = {
            "formula": settings["model"],
            "family": settings["family"],
            "rows": int(record.tables.rows.sum()),
            "dof": dof,
            "rss": rss,
            "dispersion": rss / dof if known else None,
            **{key: settings.get(key) for key in ("serial", "serial_range")},
            **{key: settings[key] for key in ("fixed", "weights", "cluster", "strata", "by")},
            **{key: settings[key] for key in ("chains", "draws", "engine")},
            "seed": record.fit.attrs["random_seed"],
            "failed_draws": int((stats["status"] != 0).sum()),
            "failed_calibrated_draws": int(
                (stats.get("calibrated_status", stats["status"]) != 0).sum()
            ),
            "failed_levels": settings["failed"],
            "prob": prob,
            "method": method,
        }

    def as_json(self, codes: dict[str, str | None]) -> str:
        """Strict JSON, with null for an infinite figure. `codes` has each warning's, by text."""
        parameters = {
            label: {key: value if np.isfinite(value) else None for key, value in row.items()}
            for label, row in self.table.iterrows()
        }
        warnings = {"warnings": list(codes), "warning_codes": list(codes.values())}
        return json.dumps({**self.facts, "parameters": parameters, **warnings}, indent=2)

    def as_text(self) -> str:
        """A table, with enough digits to tell the ends of every interval apart."""
        facts, table = self.facts, self.table
        with np.errstate(all="ignore"):
            shared_digits = np.log10(table["estimate"].abs() / (table["upper"] - table["lower"]))
        digits = np.nan_to_num(shared_digits + _SPREAD_DIGITS, posinf=_MIN_DIGITS, neginf=0)
        digits = digits.clip(_MIN_DIGITS, _MAX_DIGITS).astype(int)
        shown = pd.DataFrame(index=[printable(label) for label in table.index])
        for key, column in table.items():
            counts = [_SPREAD_DIGITS] * len(table) if key in ("std_error", "sd") else digits
            shown[key] = [f"{value:.{count}g}" for value, count in zip(column, counts, strict=True)]
        grouped = "".join(f", {k} {facts[k]}" for k in _GROUPINGS if facts[k])
        held = "".join(f"; {name} fixed at {value:g}" for name, value in facts["fixed"].items())
        family = f"{facts['family']}, " * (facts["family"] != "normal")
        scatter = (
            f"dispersion {facts['dispersion']:.4g}"
            if facts["dispersion"] is not None
            else f"rss {facts['rss']:.7g}"
        )
        lines = [
            " ".join(facts["formula"].split()),
            f"{family}{facts['rows']} rows, {facts['dof']} degrees of freedom, {scatter}{held}",
            f"{facts['chains'] * facts['draws']} draws, {facts['weights']} weights{grouped}, "
            f"seed {facts['seed']}",
        ]
        with pd.option_context("display.max_colwidth", None):
            body = shown.to_string(col_space=_COLUMN_WIDTH)
        legend = (
            f"lower, upper: {100 * facts['prob']:g}% {facts['method']} interval. "
            "std_error: classical. mean, sd: of the raw draws."
        )
        return "\n".join([*map(printable, lines), "", body, "", legend])


def _temporary_beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}{path.suffix}")


def _resolved(name: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(name)))


def _same_file(first: Path, second: Path) -> bool:
    return first == second or (first.exists() and second.exists() and first.samefile(second))


def checked_outputs(source: str | None, given: dict[str, str | None]) -> dict[str, Path]:
    """The path of each option that has one, once it is known to be safe and writable."""
    taken = {} if source is None else {"the input file": _resolved(source)}
    paths = {}
    for option, text in given.items():
        if text is None:
            continue
        path = _resolved(text)
        refusal = f"{option} {text!r} cannot be written"
        for owner, other in taken.items():
            if _same_file(path, other):
                raise ValueError(f"{refusal}: it would overwrite {owner}.")
        if text.endswith(("/", os.sep)) or (path.exists() and not path.is_file()):
            raise ValueError(f"{refusal}: it is a directory, or not a regular file.")
        if path.exists() and not os.access(path, os.W_OK):
            raise ValueError(f"{refusal}: it is read-only.")
        try:
            (probe := _temporary_beside(path)).touch(exist_ok=False)
            probe.unlink()
        except OSError as problem:
            raise ValueError(f"{refusal}: {problem.strerror} ({path.parent}).") from None
        paths[option] = taken[f"the file of {option}"] = path
    for option, path in paths.items():
        if path.suffix.lower() not in _SUFFIXES[option]:
            hint = " It is a netCDF file; for the figures, use --json."
            raise ValueError(
                f"{option} {given[option]!r} cannot be written: its name must end in "
                f"{', '.join(_SUFFIXES[option])}.{hint if option == '--output' else ''}"
            )
    return paths


@contextmanager
def atomically(path: Path) -> Iterator[str]:
    """A temporary name that becomes `path` if the block succeeds."""
    temporary = _temporary_beside(path)
    try:
        yield str(temporary)
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):  # there is no old file, or the file system has no permissions
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
