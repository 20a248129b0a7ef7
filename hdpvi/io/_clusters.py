"""The cluster of each row as a table."""

from collections.abc import Iterable, Mapping

import numpy as np

from hdpvi.io._csv import file_heading, format_csv

__all__: list[str] = []


def format_clusters(
    labels: np.ndarray, unit: str, carried: Mapping[str, Iterable[str]], files: dict[str, int] | None = None
) -> str:
    """CSV text with the `carried` columns, each row's number in its file under `unit`, and its cluster if it has one.

    `files` has the number of rows in each. If there are several, their names come first.
    """
    files = files or {"": len(labels)}
    names = (name for name, size in files.items() for _ in range(size))
    if len(files) > 1:
        carried = {file_heading(carried): names, **carried}
    numbers = (number for size in files.values() for number in range(1, size + 1))
    header = [f"{name} (input)" if name in (unit, "cluster") else name for name in carried]
    clusters = ("" if label < 0 else label for label in labels.tolist())
    rows = zip(*carried.values(), numbers, clusters, strict=True)
    return format_csv([*header, unit, "cluster"], rows)
