"""Labelled sequences to try models on: generated ones, and public data read from a path or downloaded."""

from hdpvi.datasets.generated import toy, wide
from hdpvi.datasets.labelled import LabelledSequences
from hdpvi.datasets.mocap import mocap6

__all__ = ["LabelledSequences", "mocap6", "toy", "wide"]
