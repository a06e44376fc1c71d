"""Output files: checked before the run, and written whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Any other name, such as results.xlsx, asks for another format and may well hold data.
_SUFFIXES = {
    "--output": (".nc", ".nc4", ".netcdf", ".h5", ".hdf5"),
    "--plot": (".png", ".pdf", ".svg", ".jpg", ".jpeg"),
}


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}{path.suffix}")


def _same(first: Path, second: Path) -> bool:
    return first == second or (first.exists() and second.exists() and first.samefile(second))


def checked_outputs(source: str | None, given: dict[str, str | None]) -> dict[str, Path]:
    """The path of each option that has one, once it is known to be safe and writable."""
    taken = (
        {}
        if source is None
        else {"the input file": Path(os.path.realpath(os.path.expanduser(source)))}
    )
    paths = {}
    for option, text in given.items():
        if text is None:
            continue
        path = Path(os.path.realpath(os.path.expanduser(text)))
        refusal = f"{option} {text!r} cannot be written"
        for owner, other in taken.items():
            if _same(path, other):
                raise ValueError(f"{refusal}: it would overwrite {owner}.")
        if text.endswith(("/", os.sep)) or (path.exists() and not path.is_file()):
            raise ValueError(f"{refusal}: it is a directory, or not a regular file.")
        if path.exists() and not os.access(path, os.W_OK):
            raise ValueError(f"{refusal}: it is read-only.")
        try:
            (probe := _beside(path)).touch(exist_ok=False)
            probe.unlink()
        except OSError as problem:
            raise ValueError(f"{refusal}: {problem.strerror} ({path.parent}).") from None
        paths[option] = taken[f"the file of {option}"] = path
    for option, path in paths.items():
        if path.suffix.lower() not in _SUFFIXES[option]:
            raise ValueError(
                f"{option} {given[option]!r} cannot be written: its name must end in "
                f"{', '.join(_SUFFIXES[option])}."
                + " It is a netCDF file; for the figures, use --json."
                * (option == "--output")
            )
    return paths


@contextmanager
def atomically(path: Path) -> Iterator[str]:
    """A temporary name that becomes `path` if the block succeeds."""
    temporary = _beside(path)
    try:
        yield str(temporary)
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):  # there is no old file, or the file system has no permissions
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
