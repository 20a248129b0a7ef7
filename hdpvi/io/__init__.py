"""Reading and writing files."""

from hdpvi.io._archive import load, save
from hdpvi.io._table import Table, format_labels, read_table

__all__ = ["Table", "format_labels", "load", "read_table", "save"]
