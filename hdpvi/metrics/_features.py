"""Scores of binary state matrices."""

import numpy as np
from numpy.typing import ArrayLike

from hdpvi.metrics._arrays import numbers


def f1_score(true: ArrayLike, estimated: ArrayLike) -> float:
    """The harmonic mean of precision and recall over all entries; one if neither matrix has a bit on.

    Columns are compared as they stand, and entries that are -1 in either matrix are padding.

    Args:
        true: (T, D) bits, such as who is speaking at each step.
        estimated: bits of the same shape.

    Returns:
        A number from 0 to 1; higher is better.

    >>> f1_score([[1, 0], [1, 1]], [[1, 1], [1, 0]])
    0.6666666666666666
    """
    true, estimated = numbers("true", true), numbers("estimated", estimated)
    if true.shape != estimated.shape:
        raise ValueError(f"true has shape {true.shape}, but estimated has {estimated.shape}")
    for name, bits in ("true", true), ("estimated", estimated):
        if not np.isin(bits, (-1, 0, 1)).all():
            raise ValueError(f"{name} must hold 0 or 1, or -1 for padding: round averaged draws first")
    real = (true >= 0) & (estimated >= 0)
    true, estimated = true[real] == 1, estimated[real] == 1
    on = true.sum() + estimated.sum()
    return float(2 * (true & estimated).sum() / on) if on else 1.0
