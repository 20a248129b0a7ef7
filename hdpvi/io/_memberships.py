"""The communities of a graph's nodes as a table."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from hdpvi.io._csv import format_csv

__all__ = ["format_memberships"]


def format_memberships(node_ids: Iterable[object], memberships: ArrayLike) -> str:
    """CSV text with a line for each node: its id, its main community, and its (N, K) `memberships` to 6 decimals.

    Ids are quoted unless they are plain numbers, and one that a spreadsheet would run gets an apostrophe in front.

    Args:
        node_ids: The id of each of N nodes.
        memberships: (N, K) shares of each node in each community. A row of NaN gives empty cells.

    Returns:
        The text, with a header line.

    >>> print(format_memberships(["007", "=a"], [[0.25, 0.75], [1, 0]]), end="")
    node,community,share_0,share_1
    "007",1,0.25,0.75
    "'=a",0,1.0,0.0
    """
    ids, shares = [str(node) for node in node_ids], np.asarray(memberships, float)
    if shares.ndim != 2 or len(shares) != len(ids) or not shares.shape[1]:
        raise ValueError(f"memberships must have shape ({len(ids)}, K), a row for each id, not {shares.shape}")
    header = ["node", "community", *(f"share_{k}" for k in range(shares.shape[1]))]
    cells = ([""] * (1 + len(row)) if np.isnan(row).all() else [row.argmax(), *row.round(6).tolist()] for row in shares)
    return format_csv(header, ([node, *row] for node, row in zip(ids, cells, strict=True)))
