"""Sequences, graphs and documents to try models on: generated ones, and public data from a path or a download."""

from hdpvi.datasets._generated import meeting, reversed_cycles, toy, wide
from hdpvi.datasets._labelled import LabelledSequences
from hdpvi.datasets._mocap import mocap6
from hdpvi.datasets._planted import PlantedGraph, planted_graph, toy_graph
from hdpvi.datasets._snap import ca_grqc
from hdpvi.datasets._topics import LabelledCounts, bars, document_stream, pitman_yor

__all__ = [
    "LabelledCounts",
    "LabelledSequences",
    "PlantedGraph",
    "bars",
    "ca_grqc",
    "document_stream",
    "meeting",
    "mocap6",
    "pitman_yor",
    "planted_graph",
    "reversed_cycles",
    "toy",
    "toy_graph",
    "wide",
]
