"""Reading and writing files."""

from hdpvi._foundation.files.archive import load, save
from hdpvi.io._bag_of_words import BagOfWords, read_bag_of_words, read_vocabulary
from hdpvi.io._edges import EdgeList, read_edges
from hdpvi.io._labels import format_labels, format_segments
from hdpvi.io._memberships import format_memberships
from hdpvi.io._table import Table, read_table

__all__ = [
    "BagOfWords",
    "EdgeList",
    "Table",
    "format_labels",
    "format_memberships",
    "format_segments",
    "load",
    "read_bag_of_words",
    "read_edges",
    "read_table",
    "read_vocabulary",
    "save",
]
