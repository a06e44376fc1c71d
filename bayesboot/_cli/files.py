"""Output files: checked before the run, and written whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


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
        if option == "--plot" and path.suffix.lower() not in PICTURES:
            raise ValueError(f"{refusal}: its name must end in {', '.join(PICTURES)}.")
        if path.exists() and not os.access(path, os.W_OK):
            raise ValueError(f"{refusal}: it is read-only.")
        try:
            (probe := _beside(path)).touch(exist_ok=False)
            probe.unlink()
        except OSError as problem:
            raise ValueError(f"{refusal}: {problem.strerror} ({path.parent}).") from None
        paths[option] = taken[f"the file of {option}"] = path
    return paths


@contextmanager
def atomically(path: Path) -> Iterator[str]:
    """A temporary name that becomes `path` if the block succeeds."""
    temporary = _beside(path)
    try:
        yield str(temporary)
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
