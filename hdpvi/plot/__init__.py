"""Figures of segmentations, communities and fits. They need matplotlib, which the ``plot`` extra installs."""

from hdpvi.plot._communities import adjacency, link_probabilities, memberships
from hdpvi.plot._curves import elbo, precision_recall
from hdpvi.plot._segments import segments

__all__ = ["adjacency", "elbo", "link_probabilities", "memberships", "precision_recall", "segments"]
