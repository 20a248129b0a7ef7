"""Which levels `cluster` and `communities` offer beside their answer."""

from collections.abc import Sequence

MOST_ALTERNATIVES = 3


def most_distinct(answer: int, sizes: Sequence[int], ratio: float, most: int = MOST_ALTERNATIVES) -> list[int]:
    """The places of the first `sizes` that differ by `ratio` from the answer's and one another, from fine to coarse.

    A size is a number of groups. A single group is no alternative.
    """
    taken = {answer: -1}
    for place, size in enumerate(sizes):
        if size > 1 and len(taken) <= most and all(max(size / other, other / size) >= ratio for other in taken):
            taken[size] = place
    return [taken[size] for size in sorted(taken, reverse=True) if size != answer]
