"""Reading and writing files."""

from hdpvi.io._archive import load, save
from hdpvi.io._edges import EdgeList, read_edges
from hdpvi.io._memberships import format_memberships
from hdpvi.io._table import Table, format_labels, read_table

__all__ = ["EdgeList", "Table", "format_labels", "format_memberships", "load", "read_edges", "read_table", "save"]
