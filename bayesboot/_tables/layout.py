"""Which rows of a grid are data, and which column each name belongs to."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from bayesboot._tables.cells import Kind, is_number, kinds_of
from bayesboot._tables.grid import Grid, written
from bayesboot._tables.header import Profile, find_header, is_comment, is_units
from bayesboot._tables.options import WHITESPACE, Options, option, quote

_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|mean|average|avg|median|sd|sem|std|st\.? ?dev|count|summe|mittelwert)"
    r"[.:]?",
    re.IGNORECASE,
)
# These are labels too, so they count only below one of the above.
_FURTHER_SUMMARY = re.compile(
    r"n|min(imum)?|max(imum)?|range|variance|s\.?[de]\.?(m\.?)?|%? ?(cv|rsd) ?\(?%?\)?"
    r"|(std\.?|standard) (dev|err)[a-z. ]*",
    re.IGNORECASE,
)
_NO_UNIT = frozenset(["", "-", "–", "—"])
_STATISTIC = re.compile(
    r"\b(mean|average|avg|median|mittelwert|subtotal|grand total|st\.? ?dev)\b|^(sd|sem)\W*$",
    re.IGNORECASE,
)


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
        _note(grid, skipped, "is above the header", notes)
    rows = np.arange(top + 1, len(grid))
    rows = _without_comments(grid, rows, header, profile, notes)
    rows = _without_headings(grid, rows, header, profile, options, notes)
    rows = _without_footer(grid, rows, profile, notes)
    if not len(rows):
        raise ValueError(
            f"the file has no data below {grid.place(max(top, 0))}, "
            f"{quote(grid.text(max(top, 0)))}; if that is not the header, pass "
            f"{option('header_row')}"
        )
    notes += _statistics(grid, rows, profile) or _appendix(grid, rows, profile)
    names = [" ".join(written(cell).split()) for cell in header]
    if grid.sheet is None and header:
        names = _aligned(grid, rows, top, names, notes)
    if grid.sheet is None:
        _check_short_rows(grid, rows, len(names), profile, notes)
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


def _note(grid: Grid, left_out: list[int], reason: str, notes: list[str]) -> None:
    if left_out:
        first = min(left_out)
        more = f", with {len(left_out) - 1} more" if len(left_out) > 1 else ""
        notes.append(
            f"{grid.place(first)}, {quote(grid.text(first))}, {reason} and was left out{more}"
        )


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
    _note(grid, silenced, "is commented out", notes)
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
                _note(grid, [index], "was taken for units", notes)
        elif heading and _starts_table(grid, index, header):
            if options.header_row is None:
                raise ValueError(
                    f"{grid.place(index)}, {quote(grid.text(index))}, seems to start another "
                    f"table; choose one by the number of its header, as in "
                    f"{option('header_row', int(grid.lines[index]))}"
                )
            _note(grid, rows[rows >= index].tolist(), "starts another table", notes)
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


def _without_footer(grid: Grid, rows: np.ndarray, profile: Profile, notes: list[str]) -> np.ndarray:
    """Leave out the notes and the summary rows that end a table."""
    if not profile.numeric:
        return rows
    end = len(rows)
    remarks, summaries = [], []
    while end > 1:
        index = int(rows[end - 1])
        row = grid.row(index)
        numbers, texts = profile.sort(row)
        if not texts or profile.has_reading(row, labels=False):
            break
        first = min(texts)
        repeated = (grid.column(first, rows[max(0, end - 1000) : end - 1]) == row[first]).any()
        sparse = len(numbers) + len(texts) < len(profile.usual)
        misplaced = first == 0 and 0 in profile.numeric
        if repeated:
            break
        if len(texts) == 1 and numbers and _is_summary(grid, rows[:end], first):
            summaries.append(index)
        elif (not numbers or misplaced) and _is_remark(grid, index, sparse):
            remarks.append(index)
        else:
            break
        end -= 1
    # Remarks with numbers in them count as such only below a blank row.
    while end < len(rows) and rows[end] in remarks and not grid.after_blank[rows[end]]:
        if not profile.sort(grid.row(rows[end]))[0]:
            break
        remarks.remove(rows[end])
        end += 1
    if end < len(rows) and grid.after_blank[rows[end]]:
        remarks = [index for index in remarks if not _is_prose(grid, index, profile)]
    _note(grid, summaries, "was taken for a summary of the rows above", notes)
    _note(grid, remarks, "was taken for a note", notes)
    return rows[:end]


def _is_summary(grid: Grid, rows: np.ndarray, position: int) -> bool:
    """Whether the last of the rows is a mean or a total, or among the figures that follow one."""
    for label in grid.column(position, rows[:-10:-1]):
        if _SUMMARY.fullmatch(label):
            return True
        if not _FURTHER_SUMMARY.fullmatch(label):
            break
    return False


def _statistics(grid: Grid, rows: np.ndarray, profile: Profile) -> list[str]:
    """Warn of a mean among the rows, which would pass for an observation with that label."""
    margin = set(range(min(profile.usual, default=0)))
    for position in sorted(margin | profile.usual - profile.numeric)[: len(margin) + 2]:
        labels = grid.column(position, rows)
        distinct = set(labels)
        found = {
            label
            for label in distinct
            # Excel's subtotals add a word to the label of their group.
            if _STATISTIC.search(label) or (label[-6:] == " Total" and label[:-6] in distinct)
        }
        if found and found != distinct:
            index = next(row for row, label in zip(rows, labels, strict=True) if label in found)
            return [
                f"{grid.place(index)}, {quote(grid.text(index))}, looks like a summary but was "
                "read as data; delete it if it is one"
            ]
    return []


def _appendix(grid: Grid, rows: np.ndarray, profile: Profile) -> list[str]:
    """Warn of a few last rows below a gap, where people put results such as 'Vmax, 212, 7'."""
    starts = np.flatnonzero(grid.after_blank[rows[1:]]) + 1
    if not len(starts) or not profile.numeric:
        return []
    *sizes, size = np.diff([0, *starts, len(rows)])
    if size > min(8, min(sizes) / 2):
        return []
    for position in sorted(profile.usual - profile.numeric)[:2]:
        labels = grid.column(position, rows).tolist()
        counts = Counter(labels)
        if all(label and counts[label] > 1 for label in labels[-size:]):
            return []
    index = int(rows[-size])
    return [
        f"{grid.place(index)}, {quote(grid.text(index))}, stands apart from the table but was read "
        "as data; delete it if it is a result or a note, or else the blank row above it"
    ]


def _is_remark(grid: Grid, index: int, sparse: bool) -> bool:
    return sparse or bool(grid.after_blank[max(0, index - 4) : index + 1].any())


def _is_prose(grid: Grid, index: int, profile: Profile) -> bool:
    """Whether a row below the table is so unlike an observation that it needs no warning."""
    numbers, texts = profile.sort(grid.row(index))
    if grid.delimiter == WHITESPACE:
        return profile.numeric <= texts or not numbers
    return not numbers and len(texts) < len(profile.usual)


def _aligned(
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
        f"{grid.place(index)}, {quote(grid.text(index))}, has {grid.lengths[index]} cells but the "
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


def _check_short_rows(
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
    found = f"{grid.place(index)}, {quote(grid.text(index))}, has {grid.lengths[index]}"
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
