"""Data as pytrees of fixed-shape arrays, validated once on the way in."""

from hdpvi.data._documents import Documents
from hdpvi.data._graph import Graph
from hdpvi.data._lazy import Batches
from hdpvi.data._sequences import Sequences, as_sequences
from hdpvi.data._timeline import Timeline as _Timeline  # noqa: F401  (Saved files name it.)

__all__ = ["Batches", "Documents", "Graph", "Sequences", "as_sequences"]
