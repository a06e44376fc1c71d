"""Finding the row that names the columns."""

import re
from collections import Counter, defaultdict

from bayesboot._tables.cells import Kind, kind_of
from bayesboot._tables.grid import Grid
from bayesboot._tables.options import option

_SAMPLE_ROWS = 300
_UNIT = (
    r"(?:[fpnuµμmcdk]?(?:mol|M|g|[lL]|m|s|V|A|W|J|Pa|Hz|U|Da|Gy|Bq|Ci)|sec|min|h|hrs?|d|days?"
    r"|hours?|minutes|seconds|weeks?|years?|pp[mbt]|[cdr]pm|counts?|cells|[AR][FL]?U|a\.u\.|OD"
    r"|IU|CFU|units?|°[CF]?|K|%|1)(?:\^?[-⁻]?[1-3¹²³])?"
)
_UNITS = re.compile(rf"\(.*\)|\[.*\]|/?{_UNIT}(?: ?[/·* ] ?{_UNIT})*")
_READING = re.compile(r"[<>≤≥=]|#[¡¿]?[A-ZÀ-ÞΑ-ΩА-Я/0]+[!?]|[+-]?[\d.,]+ ?%$")


def is_comment(row: list[str]) -> bool:
    """Whether a row starts with a '#' that is not that of a spreadsheet error."""
    first = row[0]
    return first.startswith("#") and kind_of(first) == Kind.TEXT and not _READING.match(first)


class Profile:
    """What the data rows near the top of a file look like."""

    def __init__(self, grid: Grid, start: int, na_values: frozenset[str]) -> None:
        self._na_values = na_values
        rows = [grid.row(index) for index in range(start, min(len(grid), start + _SAMPLE_ROWS))]
        rows = [row for row in rows if not is_comment(row) or row[0][1:2].isalnum()] or rows
        filled: Counter[int] = Counter()
        balance: Counter[int] = Counter()
        self._labels: defaultdict[int, set[str]] = defaultdict(set)
        total = 0
        for row in rows:
            numbers, texts = self.sort(row)
            if not numbers:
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

    def sort(self, row: list[str]) -> tuple[set[int], set[int]]:
        """The positions of the numbers and of the text in a row."""
        kinds = [Kind.MISSING if cell in self._na_values else kind_of(cell) for cell in row]
        return (
            {position for position, kind in enumerate(kinds) if kind >= Kind.INTEGER},
            {position for position, kind in enumerate(kinds) if kind == Kind.TEXT},
        )

    def coverage(self, row: list[str]) -> int:
        """How many of the usual columns a row fills."""
        return sum(bool(cell) and position in self.usual for position, cell in enumerate(row))

    def is_data(self, row: list[str]) -> bool:
        """Whether a row has numbers, and no text, where the table has numbers."""
        numbers, texts = self.sort(row)
        return bool(numbers & self.numeric) and not texts & self.numeric

    def is_label(self, position: int, cell: str) -> bool:
        """Whether the data rows use this text as a label in this column."""
        return position not in self.numeric and cell in self._labels[position]

    def is_words(self, row: list[str], *, labels: bool = True) -> bool:
        """Whether a row has no number, and nothing else that marks an observation."""
        numbers, texts = self.sort(row)
        return not numbers and bool(texts) and not self.has_reading(row, labels=labels)

    def has_reading(self, row: list[str], *, labels: bool = True) -> bool:
        """Whether a row holds a result such as '<LOD', or a label that other rows have."""
        return any(
            (position in self.numeric and _READING.match(cell))
            or (labels and self.is_label(position, cell))
            for position, cell in enumerate(row)
        )


def is_units(row: list[str], header: list[str]) -> bool:
    """Whether a row holds nothing but units for the header above it."""
    cells = [
        cell
        for position, cell in enumerate(row)
        if kind_of(cell) != Kind.MISSING and [cell] != header[position : position + 1]
    ]
    return bool(cells) and all(
        kind_of(cell) == Kind.TEXT and len(cell) < 40 and _UNITS.fullmatch(cell) for cell in cells
    )


def find_header(grid: Grid, na_values: frozenset[str]) -> int:
    """The index of the header among the rows of the grid."""
    profile = Profile(grid, 0, na_values)
    rows = [grid.row(index) for index in range(min(len(grid), _SAMPLE_ROWS))]
    plain = [index for index, row in enumerate(rows) if not is_comment(row)] or [0]
    if not profile.numeric:
        widths = Counter(len(rows[index]) for index in plain)
        width = max(widths, key=lambda size: (widths[size], size))
        return next(index for index in plain if len(rows[index]) >= width)
    data = [index for index, row in enumerate(rows) if profile.is_data(row)]
    data = [index for index in data if index in plain or rows[index][0][1:2].isalnum()]
    first = max(data, key=lambda index: profile.coverage(rows[index]), default=len(rows))
    above = range(first)

    def wide(index: int) -> bool:
        # The names that R and pandas write leave out the first column.
        filled = profile.coverage(rows[index])
        return 2 * filled > len(profile.usual) or (filled > 0 and not rows[index][0])

    def is_words(row: list[str]) -> bool:
        # Settings can stand to the right of the table, beyond a blank column.
        inside = row[: [*row, ""].index("", min(len(row), max(profile.usual) + 1))]
        # A row with a number has itself taught the profile its labels.
        return profile.is_words(inside, labels=not profile.sort(row)[0])

    words = [index for index in above if wide(index) and is_words(rows[index])]
    if candidates := [index for index in words if index in plain]:
        return _best(grid, rows, profile, candidates)
    if words:
        return words[-1]
    # Replicates or doses can head their columns with numbers: 'time, 1, 2, 3'.
    for index in sorted(above, key=lambda index: -profile.coverage(rows[index])):
        row = rows[index]
        named = profile.sort(row)[1] & profile.numeric
        if named and wide(index) and not profile.has_reading(row, labels=False):
            if any(earlier < index for earlier in data):
                break
            return index
    shown = data[0] if data else plain[0]
    raise ValueError(
        f"no header was found above {grid.cite(shown)}; give the "
        f"header's number in {option('header_row')}, or pass {option('header_row', 0)} to name "
        "the columns column_1, column_2 and so on"
    )


def _best(grid: Grid, rows: list[list[str]], profile: Profile, candidates: list[int]) -> int:
    """Choose among the rows of words above the data."""
    below = {i for i in candidates if i - 1 in candidates and is_units(rows[i], rows[i - 1])}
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
