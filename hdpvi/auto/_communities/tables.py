"""Memberships as tables. A node whose memberships are NaN has no community."""

from typing import Any

import numpy as np
from scipy import sparse

from hdpvi.data._internal import plain_name


def by_node(ids: np.ndarray, memberships: np.ndarray) -> dict[str, Any]:
    return {"node": _plain(ids), "community": _main(memberships), "membership": memberships.max(1)}


def by_community(ids: np.ndarray, memberships: np.ndarray, links: np.ndarray, directed: bool) -> dict[str, Any]:
    """For those that are some node's main one. `links` are as in `Graph.links`."""
    size = memberships.shape[1]
    labels = _main(memberships)
    placed = np.flatnonzero(labels >= 0)
    links = links[labels[links].min(1) >= 0]
    links = np.vstack([links, links[:, ::-1]]) if directed else links
    degrees = np.bincount(links[:, 0], minlength=len(labels))
    between = sparse.coo_array((np.ones(len(links)), labels[links].T), (size, size)).toarray()
    inside = between.diagonal().copy()
    np.fill_diagonal(between, 0)

    used, nodes = np.unique(labels[placed], return_counts=True)
    ends = (inside + between.sum(1))[used]
    hubs = placed[np.lexsort((-degrees[placed], labels[placed]))][nodes.cumsum() - nodes]
    return {
        "community": used,
        "nodes": nodes,
        "share": nodes / nodes.sum(),
        "mean_degree": ends / nodes,
        "inside_share": inside[used] / np.maximum(ends, 1),
        "membership": np.bincount(labels[placed], memberships[placed].max(1))[used] / nodes,
        "best_linked": _plain(ids[hubs]),
        "nearest": np.where(between.any(1), between.argmax(1), -1)[used],
    }


def _main(memberships: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(memberships[:, 0]), -1, memberships.argmax(1))


def _plain(ids: np.ndarray) -> np.ndarray:
    """Ids that are neither all numbers nor all text become text, which every library's frames can hold."""
    return ids if ids.dtype != object else np.array([str(plain_name(node)) for node in ids])
