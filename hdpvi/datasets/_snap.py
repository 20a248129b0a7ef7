"""Graphs from the Stanford Network Analysis Project."""

import os

import numpy as np

from hdpvi.datasets._download import download
from hdpvi.io import read_edges

_URL = "https://snap.stanford.edu/data/ca-GrQc.txt.gz"
_NUM_PAIRS = 28_980


def ca_grqc(path: str | os.PathLike[str] | None = None) -> np.ndarray:
    """Load ca-GrQc: co-authorships among 5,242 authors in arXiv's General Relativity category.

    See snap.stanford.edu/data/ca-GrQc.html, and Leskovec, Kleinberg and Faloutsos, 2007.

    Args:
        path: ``ca-GrQc.txt``, gzipped or not. By default it is downloaded once, into ``$HDPVI_DATA`` or else the
            user's cache folder.

    Returns:
        The file's (28980, 2) pairs of SNAP ids, which have both directions of each link and some self-loops.

    Raises:
        OSError: If the download fails or the file cannot be opened.
        ValueError: If the file is not ca-GrQc.

    Example:
        ```python
        from hdpvi import datasets

        pairs = datasets.ca_grqc("ca-GrQc.txt")  # with no path, it is downloaded
        assert pairs.shape == (28980, 2)
        ```
    """
    file = download(_URL, "ca_grqc('ca-GrQc.txt.gz')", check=ca_grqc) if path is None else path
    pairs = read_edges(file).pairs
    if len(pairs) != _NUM_PAIRS or pairs.dtype != np.int64:
        raise ValueError(f"{file} has {len(pairs):,} pairs, but ca-GrQc is {_NUM_PAIRS:,} pairs of integers")
    return pairs
