"""Remarks, summaries and results that people put below or among the rows."""

import re
from collections import Counter

import numpy as np

from bayesboot._tables.grid import Grid, note_left_out
from bayesboot._tables.header import Profile
from bayesboot._tables.options import WHITESPACE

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
_STATISTIC = re.compile(
    r"\b(mean|average|avg|median|mittelwert|subtotal|grand total|st\.? ?dev)\b|^(sd|sem)\W*$",
    re.IGNORECASE,
)


def without_footer(grid: Grid, rows: np.ndarray, profile: Profile, notes: list[str]) -> np.ndarray:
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
    note_left_out(grid, summaries, "was taken for a summary of the rows above", notes)
    note_left_out(grid, remarks, "was taken for a note", notes)
    return rows[:end]


def _is_summary(grid: Grid, rows: np.ndarray, position: int) -> bool:
    """Whether the last of the rows is a mean or a total, or among the figures that follow one."""
    for label in grid.column(position, rows[:-10:-1]):
        if _SUMMARY.fullmatch(label):
            return True
        if not _FURTHER_SUMMARY.fullmatch(label):
            break
    return False


def summary_notes(grid: Grid, rows: np.ndarray, profile: Profile) -> list[str]:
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
                f"{grid.cite(index)}, looks like a summary but was "
                "read as data; delete it if it is one"
            ]
    return []


def appendix_notes(grid: Grid, rows: np.ndarray, profile: Profile) -> list[str]:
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
        f"{grid.cite(index)}, stands apart from the table but was read "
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
