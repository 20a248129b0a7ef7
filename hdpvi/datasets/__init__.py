"""Sequences, graphs and documents to try models on: generated ones, and public data from a path or a download."""

from hdpvi.datasets._bach import Chorales, bach_chorales
from hdpvi.datasets._cocktail import Cocktail, cocktail_party
from hdpvi.datasets._generated import meeting, regular_durations, reversed_cycles, switching_dynamics, toy, wide
from hdpvi.datasets._kos import kos
from hdpvi.datasets._labelled import LabelledSequences
from hdpvi.datasets._mocap import mocap6
from hdpvi.datasets._planted import PlantedGraph, planted_graph, planted_partition, toy_graph
from hdpvi.datasets._snap import ca_grqc
from hdpvi.datasets._topics import LabelledCounts, bars, document_stream, pitman_yor

__all__ = [
    "Chorales",
    "Cocktail",
    "LabelledCounts",
    "LabelledSequences",
    "PlantedGraph",
    "bach_chorales",
    "bars",
    "ca_grqc",
    "cocktail_party",
    "document_stream",
    "kos",
    "meeting",
    "mocap6",
    "pitman_yor",
    "planted_graph",
    "planted_partition",
    "regular_durations",
    "reversed_cycles",
    "switching_dynamics",
    "toy",
    "toy_graph",
    "wide",
]
