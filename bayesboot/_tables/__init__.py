"""Reading CSV, TSV, whitespace-separated text and xlsx files as people save them."""

from bayesboot._tables.table import Table, load, read_table

__all__ = ["Table", "load", "read_table"]
