"""Figures of segmentations, communities, clusters and fits. They need matplotlib, which the ``plot`` extra installs."""

from hdpvi.plot._clusters import cluster_growth, cluster_sizes, topic_images
from hdpvi.plot._communities import adjacency, link_probabilities, memberships
from hdpvi.plot._curves import elbo, precision_recall
from hdpvi.plot._regimes import regimes
from hdpvi.plot._segments import segments
from hdpvi.plot._states import locations, speakers
from hdpvi.plot._transitions import transitions

__all__ = [
    "adjacency",
    "cluster_growth",
    "cluster_sizes",
    "elbo",
    "link_probabilities",
    "locations",
    "memberships",
    "precision_recall",
    "regimes",
    "segments",
    "speakers",
    "topic_images",
    "transitions",
]
