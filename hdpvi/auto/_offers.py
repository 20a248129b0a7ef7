"""Which levels `cluster` and `communities` offer beside their answer."""

from collections.abc import Iterable

MOST_ALTERNATIVES = 3


def are_distinct(size: int, taken: Iterable[int], ratio: float) -> bool:
    """Whether a number of groups differs by `ratio` from all that are `taken`. A single group is no alternative."""
    return size > 1 and all(max(size / other, other / size) >= ratio for other in taken)
