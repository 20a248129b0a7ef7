"""Sequences and graphs to try models on: generated ones, and public data read from a path or downloaded."""

from hdpvi.datasets._generated import meeting, reversed_cycles, toy, wide
from hdpvi.datasets._labelled import LabelledSequences
from hdpvi.datasets._mocap import mocap6
from hdpvi.datasets._planted import PlantedGraph, planted_graph, toy_graph
from hdpvi.datasets._snap import ca_grqc

__all__ = [
    "LabelledSequences",
    "PlantedGraph",
    "ca_grqc",
    "meeting",
    "mocap6",
    "planted_graph",
    "reversed_cycles",
    "toy",
    "toy_graph",
    "wide",
]
