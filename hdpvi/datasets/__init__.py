"""Labelled sequences to try models on: generated ones, and public data read from a path or downloaded."""

from hdpvi.datasets._generated import meeting, reversed_cycles, toy, wide
from hdpvi.datasets._labelled import LabelledSequences
from hdpvi.datasets._mocap import mocap6

__all__ = ["LabelledSequences", "meeting", "mocap6", "reversed_cycles", "toy", "wide"]
