"""Calls that choose the model from the data, for people with a question and no model in mind."""

from hdpvi.auto._cluster.call import cluster
from hdpvi.auto._cluster.result import Clustering
from hdpvi.auto._communities.call import communities
from hdpvi.auto._communities.result import Communities
from hdpvi.auto._segment.call import segment
from hdpvi.auto._segment.result import Segmentation

__all__ = ["Clustering", "Communities", "Segmentation", "cluster", "communities", "segment"]
