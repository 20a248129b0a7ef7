"""Calls that choose the model from the data, for people with a question and no model in mind."""

from hdpvi.auto._cluster import cluster
from hdpvi.auto._clustering import Clustering
from hdpvi.auto._communities import communities
from hdpvi.auto._communities_found import Communities
from hdpvi.auto._segment import segment
from hdpvi.auto._segmentation import Segmentation

__all__ = ["Clustering", "Communities", "Segmentation", "cluster", "communities", "segment"]
