"""Which rows of a grid are the header, the data and the footer."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from bayesboot._diagnostics import of_data
from bayesboot._diagnostics.warning import Finding, Kind
from bayesboot._io.cells import Cell, is_number, kind_of, kinds_of
from bayesboot._io.grid import WHITESPACE, Grid, Options, option, written

_SAMPLE_ROWS = 300  # inspected for the header: far more than any preamble
_MAX_HEADER_ROWS = 6  # below the names: a replicate, a dose, a temperature and so on
_MAX_UNIT_LENGTH = 40  # characters; longer text in brackets is a remark
_MAX_SUMMARY_ROWS = 9  # room for a mean and the usual figures below it
_MAX_DETACHED_ROWS = 8  # a longer block below a gap is more data, not a list of results
_MAX_REMARK_ROWS = 5  # in one block of notes below a blank row
_LABEL_COLUMNS_CHECKED = 2  # labels that name a row stand at its left
_QUOTED_ROWS_CHECKED = 100  # enough to tell that R quoted every row name
_LABEL_ROWS_CHECKED = 1000  # above a footer, for a repeat of its label; bounds the time
_UNIT = (
    r"(?:[fpnuµμmcdk]?(?:mol|M|g|[lL]|m|s|V|A|W|J|Pa|Hz|U|Da|Gy|Bq|Ci)|sec|min|h|hrs?|d|days?"
    r"|hours?|minutes|seconds|weeks?|years?|pp[mbt]|[cdr]pm|counts?|cells|[AR][FL]?U|a\.u\.|OD"
    r"|IU|CFU|units?|°[CF]?|K|%|1)(?:\^?[-⁻]?[1-3¹²³])?"
)
_UNITS = re.compile(rf"\(.*\)|\[.*\]|/?{_UNIT}(?: ?[/·* ] ?{_UNIT})*")
# A measurement that is no plain number: '<LOD', '#DIV/0!' or '45%'.
_RESULT = re.compile(r"[<>≤≥=](?![<>=]{2})|#[¡¿]?[A-ZÀ-ÞΑ-ΩА-Я/0]+[!?]|[+-]?[\d.,]+ ?%$")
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
STATISTIC = re.compile(
    r"\b(mean|average|avg|median|mittelwert|subtotal|grand total|st\.? ?dev)\b|^(sd|sem)\W*$",
    re.IGNORECASE,
)
_NO_UNIT = frozenset(["", "-", "–", "—"])


@dataclass(frozen=True)
class Layout:
    """The data rows, the header of each column by its position, and what to warn about."""

    rows: np.ndarray
    headers: dict[int, str]
    notes: list[Finding]


def find_layout(grid: Grid, options: Options) -> Layout:
    """Separate the table from what surrounds it."""
    if not len(grid):
        source = "the file" if grid.sheet is None else f"sheet {grid.sheet!r}"
        raise ValueError(f"{source} is empty")
    top = _header_index(grid, options)
    header = grid.row(top) if options.header_row != 0 else []
    profile = Profile(grid, top + 1, options.na_values)
    notes: list[Finding] = []
    if not options.header_row:
        skipped = [i for i in range(top + (not header)) if _could_be_data(grid.row(i), profile)]
        # With no header to end the preamble, its last line may be a row such as 'n.d., 5'.
        if not header and top >= 0 and not grid.after_blank[top + 1] and top not in skipped:
            skipped += (
                [top] if profile.classify(grid.row(top))[0] and profile.fits(grid.row(top)) else []
            )
        _note_left_out(grid, skipped, of_data.ABOVE_HEADER, notes)
        if header and top and not grid.after_blank[top] and _heads_groups(grid, top, profile):
            _note_left_out(grid, [top - 1], of_data.HEADER_LEFT_OUT, notes)
    rows = np.arange(top + 1, len(grid))
    rows = _without_comments(grid, rows, header, profile, notes)
    rows = _without_headings(grid, rows, header, profile, options, notes)
    rows = _without_footer(grid, rows, profile, notes)
    rows = _without_subheadings(grid, rows, header, profile, notes)
    if not len(rows):
        raise ValueError(
            f"the file has no data below {grid.cite(max(top, 0))}; if that is not the header, "
            f"pass {option('header_row')}"
        )
    notes += _summary_notes(grid, rows, profile) or _detached_notes(grid, rows, profile)
    names = [" ".join(written(cell).split()) for cell in header]
    if grid.sheet is None and header:
        names = _aligned_names(grid, rows, top, names, notes)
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
    """The index of the header or, with none, of the row above the block of numbers."""
    if options.header_row is None:
        return _find_header(grid, options.na_values)
    if options.header_row == 0:
        profile = Profile(grid, 0, options.na_values)
        data, start = _first_data(grid, profile)
        start = start if data else 0
        for index in range(start - 1, -1, -1):
            texts = profile.classify(row := grid.row(index))[1]
            whole = 2 * profile.coverage(row) > len(profile.usual)
            near = start == index + 1 and not grid.after_blank[start]
            observed = profile.is_data(row) or profile.has_result(row) or not texts
            if observed and (whole or near) and profile.fits(row):
                start = index
        return start - 1
    found = np.flatnonzero(grid.lines == min(options.header_row, grid.lines[-1] + 1))
    if not len(found):
        raise ValueError(
            f"{option('header_row', options.header_row)} names a row that is blank or past the "
            f"end; the content runs from {grid.place(0)} to {grid.place(-1)}"
        )
    return int(found[0])


def _note_left_out(grid: Grid, left_out: list[int], kind: Kind, notes: list[Finding]) -> None:
    """Add a warning that cites the first of some rows, and counts the others."""
    if left_out:
        more = f", with {len(left_out) - 1} more" if len(left_out) > 1 else ""
        notes.append(kind(row=grid.cite(min(left_out)), more=more))


def _is_comment(row: list[str]) -> bool:
    """Whether a row starts with a '#' that is not that of a spreadsheet error."""
    first = row[0]
    return first.startswith("#") and kind_of(first) == Cell.TEXT and not _RESULT.match(first)


class Profile:
    """What the data rows near the top of a file look like."""

    def __init__(self, grid: Grid, start: int, na_values: frozenset[str]) -> None:
        self._na_values = na_values
        rows = [grid.row(index) for index in range(start, min(len(grid), start + _SAMPLE_ROWS))]
        rows = [row for row in rows if not _is_comment(row) or row[0][1:2].isalnum()] or rows
        classified = [(row, *self.classify(row)) for row in rows]
        # Between spaces no cell is blank, so rows of another length are prose.
        widths: defaultdict[int, float] = defaultdict(float)
        for row, numbers, _ in classified if grid.delimiter == WHITESPACE else ():
            widths[len(row)] += len(numbers) ** 2 / len(row)
        self.width = max(widths, key=widths.__getitem__, default=0)
        filled: Counter[int] = Counter()
        balance: Counter[int] = Counter()
        self._labels: defaultdict[int, set[str]] = defaultdict(set)
        total = 0
        for row, numbers, texts in classified:
            if not numbers or self.width not in (0, len(row)):
                continue
            # Settings above a table, such as 'Temperature, 25', must not outvote its rows.
            weight = len(numbers) ** 2 * (len(numbers) + len(texts))
            total += weight
            for position, cell in enumerate(row):
                filled[position] += weight * bool(cell)
                balance[position] += weight * ((position in numbers) - (position in texts))
            for position in texts:
                self._labels[position].add(row[position])
        # The columns that most rows fill, and those of them that mostly hold numbers.
        self.usual = {position for position, weight in filled.items() if 2 * weight > total}
        self.numeric = {position for position in self.usual if balance[position] > 0}

    def classify(self, row: list[str]) -> tuple[set[int], set[int]]:
        """The positions of the numbers and of the text in a row."""
        kinds = kinds_of(["" if cell in self._na_values else cell for cell in row])
        numbers, texts = np.flatnonzero(kinds >= Cell.INTEGER), np.flatnonzero(kinds == Cell.TEXT)
        return set(numbers.tolist()), set(texts.tolist())

    def fits(self, row: list[str]) -> bool:
        """Whether a row is not prose, by its length."""
        return self.width in (0, len(row)) or not self.classify(row)[1]

    def coverage(self, row: list[str]) -> int:
        """How many of the usual columns a row fills."""
        return sum(bool(cell) and position in self.usual for position, cell in enumerate(row))

    def is_data(self, row: list[str]) -> bool:
        """Whether a row has numbers, and no text, where the table has numbers."""
        numbers, texts = self.classify(row)
        return bool(numbers & self.numeric) and not texts & self.numeric

    def is_label(self, position: int, cell: str) -> bool:
        """Whether the data rows use this text as a label in this column."""
        return position not in self.numeric and cell in self._labels[position]

    def is_words(self, row: list[str], *, labels: bool = True) -> bool:
        """Whether a row has no number, and nothing else that marks an observation."""
        numbers, texts = self.classify(row)
        return not numbers and bool(texts) and not self.has_result(row, labels=labels)

    def has_result(self, row: list[str], *, labels: bool = True) -> bool:
        """Whether a row holds a result such as '<LOD', or a label that other rows have."""
        return any(
            (position in self.numeric and _RESULT.match(cell))
            or (labels and self.is_label(position, cell))
            for position, cell in enumerate(row)
        )


def _is_units(row: list[str], header: list[str]) -> bool:
    """Whether a row holds nothing but units for the header above it."""
    cells = [
        cell
        for position, cell in enumerate(row)
        if kind_of(cell) != Cell.MISSING and [cell] != header[position : position + 1]
    ]
    return bool(cells) and all(
        kind_of(c) == Cell.TEXT and len(c) < _MAX_UNIT_LENGTH and _UNITS.fullmatch(c) for c in cells
    )


def _first_data(grid: Grid, profile: Profile) -> tuple[list[int], int]:
    """The data rows near the top, and the first of the fullest. Without any, it is the end."""
    rows = {index: grid.row(index) for index in range(min(len(grid), _SAMPLE_ROWS))}
    data = [i for i, row in rows.items() if profile.is_data(row) and profile.fits(row)]
    data = [i for i in data if not _is_comment(rows[i]) or rows[i][0][1:2].isalnum()]
    return data, max(data, key=lambda i: profile.coverage(rows[i]), default=len(rows))


def _find_header(grid: Grid, na_values: frozenset[str]) -> int:
    """The index of the header among the rows of the grid."""
    profile = Profile(grid, 0, na_values)
    rows = [grid.row(index) for index in range(min(len(grid), _SAMPLE_ROWS))]
    plain = [index for index, row in enumerate(rows) if not _is_comment(row)] or [0]
    if not profile.numeric:
        widths = Counter(len(rows[index]) for index in plain)
        width = max(widths, key=lambda size: (widths[size], size))
        return next(index for index in plain if len(rows[index]) >= width)
    data, first = _first_data(grid, profile)
    above = range(first)
    for index in (index for index in plain if index < first and profile.width):
        # Between spaces, a line with more words than there are columns is prose.
        if len(_rejoined(rows[index], grid.text(index), profile.width)) > profile.width:
            above = range(index + 1, first)

    def wide(index: int) -> bool:
        # The names that R and pandas write leave out the first column.
        filled = profile.coverage(rows[index])
        return 2 * filled > len(profile.usual) or (filled > 0 and not rows[index][0])

    def is_words(row: list[str]) -> bool:
        # Settings can stand to the right of the table, beyond a blank column.
        inside = row[: [*row, ""].index("", min(len(row), max(profile.usual) + 1))]
        # The profile took its labels from rows with a number, so theirs prove nothing.
        return profile.is_words(inside, labels=not profile.classify(row)[0])

    words = [index for index in above if wide(index) and is_words(rows[index])]
    if candidates := [index for index in words if index in plain]:
        return _choose_header(grid, rows, profile, candidates)
    if words:
        return words[-1]
    # Replicates or doses can head their columns with numbers: 'time, 1, 2, 3'.
    for index in sorted(above, key=lambda index: -profile.coverage(rows[index])):
        row = rows[index]
        named = profile.classify(row)[1] & profile.numeric
        if named and wide(index) and not profile.has_result(row, labels=False):
            if any(earlier < index for earlier in data):
                break
            return index
    shown = data[0] if data else plain[0]
    raise ValueError(
        f"no header was found above {grid.cite(shown)}; give the "
        f"header's number in {option('header_row')}, or pass {option('header_row', 0)} to name "
        "the columns column_1, column_2 and so on"
    )


def _choose_header(
    grid: Grid, rows: list[list[str]], profile: Profile, candidates: list[int]
) -> int:
    """Choose among the rows of words above the data."""
    below = {i for i in candidates if i - 1 in candidates and _is_units(rows[i], rows[i - 1])}
    # Conditions, such as '25 °C', stand below the names and have none in the first column.
    for i in candidates:
        if i - 1 in candidates and not rows[i][0] and not grid.after_blank[i]:
            below |= {i} if all(cell[0].isdigit() for cell in rows[i] if cell) else set()
    # Origin follows the names and their units with a row of comments.
    last = candidates[-1]
    if last - 1 in below and not grid.after_blank[last - 1 : last + 1].any():
        below.add(last)
    candidates = [index for index in candidates if index not in below]
    most = max(profile.coverage(rows[index]) for index in candidates)
    # Under a header that lacks one name, as for row names, a fuller row can be a title.
    best = [index for index in candidates if profile.coverage(rows[index]) == most]
    if candidates[-1] != best[-1] and profile.coverage(rows[candidates[-1]]) == most - 1:
        last = candidates[-1]
        if grid.after_blank[best[-1] + 1 : last + 1].any() or not rows[last][0]:
            best.append(last)
    chosen = next(index for index in best if rows[index] == rows[best[-1]])
    for rival in reversed([index for index in best if index < chosen]):
        between = range(rival + 1, chosen)
        adjacent = not between and not grid.after_blank[chosen]
        if adjacent or any(profile.is_data(rows[index]) for index in between):
            raise ValueError(
                f"both {grid.cite(rival)}, and {grid.cite(chosen)}, could be the header; choose "
                f"with {option('header_row', int(grid.lines[rival]))} or "
                f"{option('header_row', int(grid.lines[chosen]))}"
            )
    return chosen


def _aligned_names(
    grid: Grid, rows: np.ndarray, top: int, names: list[str], notes: list[Finding]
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
        quoted = all(grid.text(i).startswith('"') for i in [top, *rows[:_QUOTED_ROWS_CHECKED]])
        if quoted and len(set(labels)) == len(labels):
            return ["", *names]
        counts = labels[0] in ("0", "1") and grid.delimiter != "," and len(labels) > 2
        if counts and labels == [str(int(labels[0]) + step) for step in range(len(labels))]:
            notes.append(of_data.ROW_NAMES_ASSUMED(place=grid.place(top)))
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
    """Undo the splitting at spaces of a leading '#' or 'Data:', units and aligned names."""
    joined: list[str] = []
    for name in names[1:] if names[0] == "#" or names[0].endswith(":") else names:
        if joined and name.startswith(("(", "[")):
            joined[-1] += " " + name
        else:
            joined.append(name)
    aligned = re.split(r"\s{2,}|\t", line.removeprefix("# ").strip())
    return aligned if len(joined) > width == len(aligned) > 1 and '"' not in line else joined


def _check_short_rows(
    grid: Grid, rows: np.ndarray, named: int, profile: Profile, notes: list[Finding]
) -> None:
    """Refuse short rows whose cells may be cut or shifted, and point out the others."""
    spaced = grid.delimiter == WHITESPACE
    longest = named or int(grid.extents[rows].max())
    width = longest if spaced else max(profile.usual, default=0) + 1
    short = rows[grid.lengths[rows] < width]
    if not len(short):
        return
    index = int(short[0])
    found = f"{grid.cite(index)}, has {grid.lengths[index]} of {width} cells"
    if spaced:
        raise ValueError(
            f"{found}, and spaces do not show which is absent; write NA for a missing value and "
            f"quote names that hold a space, or pass {option('delimiter')} or "
            f"{option('header_row')}"
        )
    if index == len(grid) - 1:
        raise ValueError(f"{found}, so the file seems cut short; complete or delete that line")
    more = f", as on {len(short) - 1} more" if len(short) > 1 else ""
    notes.append(of_data.SHORT_ROW(shortfall=found, more=more))


def _without_footer(
    grid: Grid, rows: np.ndarray, profile: Profile, notes: list[Finding]
) -> np.ndarray:
    """Leave out the notes and the summary rows that end a table."""
    if not profile.numeric:
        return rows
    end = len(rows)
    remarks, summaries = [], []
    while end > 1:
        index = int(rows[end - 1])
        row = grid.row(index)
        numbers, texts = profile.classify(row)
        if not texts or profile.has_result(row, labels=False):
            break
        first = min(texts)
        above = rows[: end - 1][-_LABEL_ROWS_CHECKED:]
        if row[first] in grid.column(first, above[grid.extents[above] > min(profile.numeric)]):
            break
        sparse = len(numbers) + len(texts) < len(profile.usual) or not profile.fits(row)
        misplaced = first == 0 and 0 in profile.numeric
        if len(texts) == 1 and numbers and _is_summary(grid, rows[:end], first):
            summaries.append(index)
        elif (not numbers or misplaced) and _is_remark(grid, index, sparse):
            remarks.append(index)
        else:
            break
        end -= 1
    # Remarks with numbers in them count as such only below a blank row.
    while end < len(rows) and rows[end] in remarks and not grid.after_blank[rows[end]]:
        if not profile.classify(grid.row(rows[end]))[0]:
            break
        remarks.remove(rows[end])
        end += 1
    if end < len(rows) and grid.after_blank[rows[end]]:
        remarks = [index for index in remarks if not _is_prose(grid, index, profile)]
    _note_left_out(grid, summaries, of_data.SUMMARY_LEFT_OUT, notes)
    _note_left_out(grid, remarks, of_data.NOTE_LEFT_OUT, notes)
    return rows[:end]


def _is_summary(grid: Grid, rows: np.ndarray, position: int) -> bool:
    """Whether the last of the rows is a mean or a total, or among the figures that follow one."""
    for label in grid.column(position, rows[::-1][:_MAX_SUMMARY_ROWS]):
        if _SUMMARY.fullmatch(label):
            return True
        if not _FURTHER_SUMMARY.fullmatch(label):
            break
    return False


def _summary_notes(grid: Grid, rows: np.ndarray, profile: Profile) -> list[Finding]:
    """Warn of a mean among the rows, which would pass for an observation with that label."""
    margin = set(range(min(profile.usual, default=0)))
    of_labels = sorted(margin | profile.usual - profile.numeric)
    for position in of_labels[: len(margin) + _LABEL_COLUMNS_CHECKED]:
        labels = grid.column(position, rows)
        distinct = set(labels)
        subtotals = {f"{label} Total" for label in distinct}  # as Excel labels them
        found = {label for label in distinct if STATISTIC.search(label) or label in subtotals}
        if found and found != distinct:
            index = next(row for row, label in zip(rows, labels, strict=True) if label in found)
            return [of_data.SUMMARY_AS_DATA(row=grid.cite(index))]
    return []


def _detached_notes(grid: Grid, rows: np.ndarray, profile: Profile) -> list[Finding]:
    """Warn of a few last rows below a gap, where people put results such as 'Vmax, 212, 7'."""
    starts = np.flatnonzero(grid.after_blank[rows[1:]]) + 1
    if not len(starts) or not profile.numeric:
        return []
    *sizes, size = np.diff([0, *starts, len(rows)])
    if size > min(_MAX_DETACHED_ROWS, min(sizes) / 2):
        return []
    for position in sorted(profile.usual - profile.numeric)[:_LABEL_COLUMNS_CHECKED]:
        labels = grid.column(position, rows).tolist()
        counts = Counter(labels)
        if all(label and counts[label] > 1 for label in labels[-size:]):
            return []
    return [of_data.DETACHED_ROWS(row=grid.cite(int(rows[-size])))]


def _is_remark(grid: Grid, index: int, sparse: bool) -> bool:
    """Whether a row of text has the wrong length for data, or closely follows a blank row."""
    return sparse or bool(grid.after_blank[: index + 1][-_MAX_REMARK_ROWS:].any())


def _is_prose(grid: Grid, index: int, profile: Profile) -> bool:
    """Whether a row below the table is so unlike an observation that it needs no warning."""
    numbers, texts = profile.classify(grid.row(index))
    if grid.delimiter == WHITESPACE:
        return profile.numeric <= texts or not numbers
    return not numbers and len(texts) < len(profile.usual)


def _could_be_data(row: list[str], profile: Profile) -> bool:
    """Whether a row above the header could be an observation."""
    several = len(profile.classify(row)[0]) > 1
    return several and not _is_comment(row) and profile.is_data(row) and profile.fits(row)


def _heads_groups(grid: Grid, top: int, profile: Profile) -> bool:
    """Whether the row above the header names groups of columns, leaving gaps in either row."""
    left = min(profile.usual, default=0)
    above = grid.row(top - 1)[left:]
    return len(above) > 1 and not _is_comment(above) and "" in above + grid.row(top)[left:][:1]


def _without_subheadings(
    grid: Grid, rows: np.ndarray, header: list[str], profile: Profile, notes: list[Finding]
) -> np.ndarray:
    """Leave out the rows below the names that describe each column, as with its dose."""
    left, names = min(profile.usual, default=0), list(filter(None, header))
    repeated = len(set(names)) < len(names)
    cells = grid.column(left, rows[:_SAMPLE_ROWS])
    odd = cells == ""
    if repeated and left in profile.numeric:
        odd |= (kinds_of(cells) == Cell.TEXT) & [not _RESULT.match(cell) for cell in cells]
    count = int(odd.sum())
    if not (header and 0 < count <= min(_MAX_HEADER_ROWS, len(odd) / 2) and odd[:count].all()):
        return rows
    numbers = profile.classify(grid.row(rows[0]))[0]
    if repeated or grid.after_blank[rows[count]] or profile.is_words(grid.row(rows[0])):
        _note_left_out(grid, rows[:count].tolist(), of_data.HEADER_LEFT_OUT, notes)
        return rows[count:]
    notes += [of_data.HEADER_AS_DATA(row=grid.cite(rows[0]))] if len(numbers) > 1 else []
    return rows


def _without_comments(
    grid: Grid, rows: np.ndarray, header: list[str], profile: Profile, notes: list[Finding]
) -> np.ndarray:
    comments, observations = [], []
    for index in rows[grid.column(0, rows).astype("U1") == "#"]:
        row = grid.row(index)
        if not _is_comment(row):
            continue
        rest = row[0][1:]
        observed = bool(profile.classify(row[1:])[0]) and len(row) >= len(profile.usual)
        # '#3' and '#A1' name samples, unless the column shows that the '#' was added later.
        added = 0 in profile.numeric or not rest[:1].isalnum() or profile.is_label(0, rest)
        if added or (not observed and len(row) < len(header)):
            comments.append(index)
            if observed or is_number(rest.strip()):
                observations.append(index)
    _note_left_out(grid, observations, of_data.COMMENTED_OUT, notes)
    return rows[~np.isin(rows, comments)]


def _without_headings(
    grid: Grid,
    rows: np.ndarray,
    header: list[str],
    profile: Profile,
    options: Options,
    notes: list[Finding],
) -> np.ndarray:
    """Leave out a row of units, repeats of the header and any later table."""
    if not header or not profile.numeric:
        return rows
    first = min(profile.numeric)
    cells = grid.column(first, rows)
    suspect = kinds_of(cells) < Cell.INTEGER
    suspect |= cells == "".join(header[first : first + 1])
    suspect[2:] &= cells[2:] != ""
    folded = [cell.casefold() for cell in header]
    units: list[list[str]] = []
    dropped: list[int] = []
    blocks: list[int] = []
    for index in rows[suspect]:
        row = grid.row(index)
        if row in units or (
            [cell.casefold() for cell in row] == folded and profile.classify(row)[1]
        ):
            dropped.append(index)
            if row not in units and index > rows[0] and _is_set_apart(grid, index, profile):
                blocks.append(index)
            continue
        leading = len(units) < 2 and index == rows[len(units)]
        if index == rows[0] and set(row) <= _NO_UNIT:
            dropped.append(index)
            continue
        near_blank = grid.after_blank[index - 1 : index + 1].any()
        if not (leading or near_blank or len(row) == len(header)) or not profile.is_words(row):
            continue
        heading = profile.numeric <= profile.classify(row)[1] and len(profile.usual) > 1
        # Origin's comments follow the units, and leave the first column blank.
        if leading and (_is_units(row, header) or heading or (units and not row[0])):
            units.append(row)
            dropped.append(index)
            if not _is_units(row, header):
                _note_left_out(grid, [index], of_data.UNITS_LEFT_OUT, notes)
        elif heading and _starts_table(grid, index, header):
            if options.header_row is None:
                raise ValueError(
                    f"{grid.cite(index)}, seems to start another table; choose one by the number "
                    f"of its header, as in {option('header_row', int(grid.lines[index]))}"
                )
            _note_left_out(grid, rows[rows >= index].tolist(), of_data.TABLE_LEFT_OUT, notes)
            rows = rows[rows < index]
            break
    if blocks:
        notes.append(of_data.BLOCKS_JOINED(place=grid.place(blocks[0])))
    return rows[~np.isin(rows, dropped)]


def _is_set_apart(grid: Grid, index: int, profile: Profile) -> bool:
    """Whether a blank row, a title or a comment is directly above a row."""
    above = grid.row(index - 1)
    return bool(grid.after_blank[index]) or _is_comment(above) or not profile.classify(above)[0]


def _starts_table(grid: Grid, index: int, header: list[str]) -> bool:
    """Whether a row of words heads numbers of its own, in other columns than the header's."""
    names = [cell.casefold() for cell in grid.row(index) if cell]
    if len(names) < 2 or len(set(names)) < len(names) or index + 1 == len(grid):
        return False
    titled = sum(map(bool, grid.row(index - 1))) == 1 and grid.after_blank[index - 1]
    reordered = set(names) == {cell.casefold() for cell in header if cell}
    apart = grid.after_blank[index] or titled
    return reordered or (bool(apart) and any(map(is_number, grid.row(index + 1))))
