"""Which rows of a grid are data, and what their columns are called."""

from dataclasses import dataclass

import numpy as np

from bayesboot._tables.alignment import aligned_names, check_short_rows
from bayesboot._tables.cells import Kind, is_number, kinds_of
from bayesboot._tables.footer import appendix_notes, summary_notes, without_footer
from bayesboot._tables.grid import Grid, note_left_out, written
from bayesboot._tables.header import Profile, find_header, is_comment, is_units
from bayesboot._tables.options import Options, option

_NO_UNIT = frozenset(["", "-", "–", "—"])


@dataclass(frozen=True)
class Layout:
    """The data rows, the header of each column by its position, and what to warn about."""

    rows: np.ndarray
    headers: dict[int, str]
    notes: list[str]


def find_layout(grid: Grid, options: Options) -> Layout:
    """Separate the table from what surrounds it."""
    if not len(grid):
        raise ValueError(
            "the file is empty" if grid.sheet is None else f"sheet {grid.sheet!r} is empty"
        )
    top = _header_index(grid, options)
    header = grid.row(top) if top >= 0 else []
    profile = Profile(grid, top + 1, options.na_values)
    notes: list[str] = []
    if options.header_row is None:
        skipped = [index for index in range(top) if _is_lost(grid.row(index), profile)]
        note_left_out(grid, skipped, "is above the header", notes)
    rows = np.arange(top + 1, len(grid))
    rows = _without_comments(grid, rows, header, profile, notes)
    rows = _without_headings(grid, rows, header, profile, options, notes)
    rows = without_footer(grid, rows, profile, notes)
    if not len(rows):
        raise ValueError(
            f"the file has no data below {grid.cite(max(top, 0))}; if that is not the header, "
            f"pass {option('header_row')}"
        )
    notes += summary_notes(grid, rows, profile) or appendix_notes(grid, rows, profile)
    names = [" ".join(written(cell).split()) for cell in header]
    if grid.sheet is None and header:
        names = aligned_names(grid, rows, top, names, notes)
    if grid.sheet is None:
        check_short_rows(grid, rows, len(names), profile, notes)
    width = int(grid.extents[rows].max())
    names += [""] * (width - len(names))
    headers = {
        position: name
        for position, name in enumerate(names)
        if name or (grid.column(position, rows) != "").any()
    }
    return Layout(rows, headers, notes)


def _header_index(grid: Grid, options: Options) -> int:
    if options.header_row is None:
        return find_header(grid, options.na_values)
    if options.header_row == 0:
        return -1
    found = np.flatnonzero(grid.lines == min(options.header_row, grid.lines[-1] + 1))
    if not len(found):
        raise ValueError(
            f"{option('header_row', options.header_row)} names a row that is blank or past the "
            f"end; the content runs from {grid.place(0)} to {grid.place(-1)}"
        )
    return int(found[0])


def _is_lost(row: list[str], profile: Profile) -> bool:
    """Whether a row above the header could be an observation."""
    return not is_comment(row) and profile.is_data(row) and len(profile.sort(row)[0]) > 1


def _without_comments(
    grid: Grid, rows: np.ndarray, header: list[str], profile: Profile, notes: list[str]
) -> np.ndarray:
    comments, silenced = [], []
    for index in rows[grid.column(0, rows).astype("U1") == "#"]:
        row = grid.row(index)
        if not is_comment(row):
            continue
        rest = row[0][1:]
        observed = bool(profile.sort(row[1:])[0]) and len(row) >= len(profile.usual)
        # '#3' and '#A1' name samples, unless the column shows that the '#' was added later.
        added = 0 in profile.numeric or not rest[:1].isalnum() or profile.is_label(0, rest)
        if added or (not observed and len(row) < len(header)):
            comments.append(index)
            if observed or is_number(rest.strip()):
                silenced.append(index)
    note_left_out(grid, silenced, "is commented out", notes)
    return rows[~np.isin(rows, comments)]


def _without_headings(
    grid: Grid,
    rows: np.ndarray,
    header: list[str],
    profile: Profile,
    options: Options,
    notes: list[str],
) -> np.ndarray:
    """Leave out a row of units, repeats of the header and any later table."""
    if not header or not profile.numeric:
        return rows
    first = min(profile.numeric)
    cells = grid.column(first, rows)
    suspect = kinds_of(cells) < Kind.INTEGER
    suspect |= cells == "".join(header[first : first + 1])
    suspect[2:] &= cells[2:] != ""
    folded = [cell.casefold() for cell in header]
    units: list[list[str]] = []
    dropped: list[int] = []
    blocks: list[int] = []
    for index in rows[suspect]:
        row = grid.row(index)
        if row in units or ([cell.casefold() for cell in row] == folded and profile.sort(row)[1]):
            dropped.append(index)
            if row not in units and index > rows[0] and _is_set_apart(grid, index, profile):
                blocks.append(index)
            continue
        leading = len(units) < 2 and index == rows[len(units)]
        if index == rows[0] and set(row) <= _NO_UNIT:
            dropped.append(index)
            continue
        if not (
            leading or grid.after_blank[index - 1 : index + 1].any() or len(row) == len(header)
        ):
            continue
        if not profile.is_words(row):
            continue
        heading = profile.numeric <= profile.sort(row)[1] and len(profile.usual) > 1
        # Origin's comments follow the units, and leave the first column blank.
        if leading and (is_units(row, header) or heading or (units and not row[0])):
            units.append(row)
            dropped.append(index)
            if not is_units(row, header):
                note_left_out(grid, [index], "was taken for units", notes)
        elif heading and _starts_table(grid, index, header):
            if options.header_row is None:
                raise ValueError(
                    f"{grid.cite(index)}, seems to start another "
                    f"table; choose one by the number of its header, as in "
                    f"{option('header_row', int(grid.lines[index]))}"
                )
            note_left_out(grid, rows[rows >= index].tolist(), "starts another table", notes)
            rows = rows[rows < index]
            break
    if blocks:
        notes.append(
            f"{grid.place(blocks[0])} repeats the header, and the rows below it were joined to "
            "those above; if the blocks are different groups, give them a column of labels"
        )
    return rows[~np.isin(rows, dropped)]


def _is_set_apart(grid: Grid, index: int, profile: Profile) -> bool:
    """Whether a blank row, a title or a comment is directly above a row."""
    above = grid.row(index - 1)
    return bool(grid.after_blank[index]) or is_comment(above) or not profile.sort(above)[0]


def _starts_table(grid: Grid, index: int, header: list[str]) -> bool:
    """Whether a row of words heads numbers of its own, in other columns than the header's."""
    names = [cell.casefold() for cell in grid.row(index) if cell]
    if len(names) < 2 or len(set(names)) < len(names) or index + 1 == len(grid):
        return False
    titled = sum(map(bool, grid.row(index - 1))) == 1 and grid.after_blank[index - 1]
    reordered = set(names) == {cell.casefold() for cell in header if cell}
    apart = grid.after_blank[index] or titled
    return reordered or (bool(apart) and any(map(is_number, grid.row(index + 1))))
