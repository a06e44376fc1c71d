"""Warnings about the user's table. A `row` is a place in the file, with the text found there."""

from bayesboot._diagnostics.warning import Kind

# Rows that could be data but are left out. `more` counts any others of the same kind.
ABOVE_HEADER = Kind("row_above_header", "{row}, is above the table and was left out{more}")
COMMENTED_OUT = Kind("row_commented_out", "{row}, is commented out and was left out{more}")
UNITS_LEFT_OUT = Kind("units_left_out", "{row}, was taken for units and was left out{more}")
NOTE_LEFT_OUT = Kind("note_left_out", "{row}, was taken for a note and was left out{more}")
TABLE_LEFT_OUT = Kind("table_left_out", "{row}, starts another table and was left out{more}")
HEADER_LEFT_OUT = Kind(
    "header_left_out",
    "{row}, was taken for part of a header of several rows and was left out{more}; to name the "
    "columns by another row, give its number in header_row= (--header-row)",
)
SUMMARY_LEFT_OUT = Kind(
    "summary_left_out", "{row}, was taken for a summary of the rows above and was left out{more}"
)

# Rows that are read, but may not be what they seem.
SUMMARY_AS_DATA = Kind(
    "summary_as_data", "{row}, looks like a summary but was read as data; delete it if it is one"
)
HEADER_AS_DATA = Kind(
    "header_as_data",
    "{row}, has no first cell and could be part of the header, but was read as data; delete it if "
    "it is, or else write NA in that cell",
)
DETACHED_ROWS = Kind(
    "detached_rows",
    "{row}, stands apart from the table but was read as data; delete it if it is a result or a "
    "note, or else the blank row above it",
)
SHORT_ROW = Kind("short_row", "{shortfall}; those at its end were read as missing{more}")
BLOCKS_JOINED = Kind(
    "blocks_joined",
    "{place} repeats the header, and the rows below it were joined to those above; if the blocks "
    "are different groups, give them a column of labels",
)

# Names and labels.
ROW_NAMES_ASSUMED = Kind(
    "row_names_assumed",
    "the header on {place} is one name short, so the first column, which counts the rows, was "
    "taken for row names",
)
REPEATED_NAME = Kind(
    "repeated_column_name", "{clash}; the first keeps the name, and the others are numbered"
)
ENCODING_ASSUMED = Kind(
    "encoding_assumed",
    "the file is not UTF-8 and was read as Windows-1252; if {text} looks wrong, name its code "
    "page, as in encoding='cp1250' (--encoding cp1250)",
)
UNSAVED_FORMULA = Kind(
    "unsaved_formula",
    "{text} is a formula with no saved result, so its column was read as text; open the workbook "
    "in a spreadsheet and save it again",
)
SIMILAR_LABELS = Kind(
    "similar_labels",
    "{name} has labels that differ only in case, spacing or form: {labels}. They count as "
    "different groups; correct them if they are the same.",
)
