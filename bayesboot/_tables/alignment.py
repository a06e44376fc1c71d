"""Lines of text that have more or fewer cells than their header."""

import re

import numpy as np

from bayesboot._tables.grid import Grid
from bayesboot._tables.header import Profile
from bayesboot._tables.options import WHITESPACE, option


def aligned_names(
    grid: Grid, rows: np.ndarray, top: int, names: list[str], notes: list[str]
) -> list[str]:
    """The names of a text file, each at the position of its column."""
    extents, lengths = grid.extents[rows], grid.lengths[rows]
    if grid.delimiter == WHITESPACE and len(names) > extents.max():
        names = _rejoined(names, grid.text(top), int(extents.max()))
    elif re.match(r"# (?!of )\S", names[0]):
        # numpy.savetxt writes the header as a comment.
        names = [names[0][2:], *names[1:]]
    width = len(names) if grid.delimiter == WHITESPACE else int(grid.lengths[top])
    # With commas, a spare name-less column is no excuse for a row longer than the header.
    spilled = (extents > (len(names) if grid.delimiter == "," else width)) & (lengths > width)
    if not spilled.any():
        return names
    if (lengths == width + 1).all():
        labels = grid.column(0, rows).tolist()
        quoted = all(grid.text(index).startswith('"') for index in [top, *rows[:100]])
        if quoted and len(set(labels)) == len(labels):
            return ["", *names]
        counts = labels[0] in ("0", "1") and grid.delimiter != "," and len(labels) > 2
        if counts and labels == [str(int(labels[0]) + step) for step in range(len(labels))]:
            notes.append(
                f"the header on {grid.place(top)} is one name short, so the first column, which "
                "counts the rows, was taken for row names"
            )
            return ["", *names]
    index = int(rows[spilled.argmax()])
    if grid.delimiter == ",":
        advice = (
            "if its numbers have decimal commas or thousands separators, save the file with "
            "semicolons or tabs, or quote them; otherwise name every column"
        )
    elif grid.delimiter == WHITESPACE:
        advice = "quote any label that holds a space, name every column"
    else:
        advice = "name every column"
    raise ValueError(
        f"{grid.cite(index)}, has {grid.lengths[index]} cells but the "
        f"header on {grid.place(top)} has {width}; {advice}, or pass {option('delimiter')} or "
        f"{option('header_row')}"
    )


def _rejoined(names: list[str], line: str, width: int) -> list[str]:
    """Undo the splitting at spaces of a comment sign, units in brackets and aligned names."""
    joined: list[str] = []
    for name in names[1:] if names[0] == "#" else names:
        if joined and name.startswith(("(", "[")):
            joined[-1] += " " + name
        else:
            joined.append(name)
    aligned = re.split(r"\s{2,}|\t", line.removeprefix("# ").strip())
    return aligned if len(joined) > width == len(aligned) > 1 and '"' not in line else joined


def check_short_rows(
    grid: Grid, rows: np.ndarray, named: int, profile: Profile, notes: list[str]
) -> None:
    """Refuse short rows whose cells may be cut or shifted, and point out the others."""
    spaced = grid.delimiter == WHITESPACE
    longest = named or int(grid.extents[rows].max())
    width = longest if spaced else max(profile.usual, default=0) + 1
    short = rows[grid.lengths[rows] < width]
    if not len(short):
        return
    index = int(short[0])
    found = f"{grid.cite(index)}, has {grid.lengths[index]}"
    found += f" of {width} cells"
    if spaced:
        raise ValueError(
            f"{found}, and spaces do not show which is absent; write NA for a missing value and "
            f"quote names that hold a space, or pass {option('delimiter')} or "
            f"{option('header_row')}"
        )
    if index == len(grid) - 1:
        raise ValueError(f"{found}, so the file seems cut short; complete or delete that line")
    more = f", as on {len(short) - 1} more" if len(short) > 1 else ""
    notes.append(f"{found}; those at its end were read as missing{more}")
