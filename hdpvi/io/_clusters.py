"""The cluster of each row as a table."""

from collections.abc import Iterable, Mapping

import numpy as np

from hdpvi.io._csv import format_csv

__all__: list[str] = []


def format_clusters(labels: np.ndarray, unit: str, carried: Mapping[str, Iterable[str]]) -> str:
    """CSV text with the `carried` columns, each row's number from 1 under `unit`, and its cluster if it has one."""
    header = [f"{name} (input)" if name in (unit, "cluster") else name for name in carried]
    clusters = ("" if label < 0 else label for label in labels.tolist())
    rows = zip(*carried.values(), range(1, len(labels) + 1), clusters, strict=True)
    return format_csv([*header, unit, "cluster"], rows)
