"""What the values of one column are like, in whatever order they come: their range, their ties, their strays."""

from typing import NamedTuple

import numpy as np

TRIMMED = 0.01  # of the distinct values at either end, so a fill value counts once however often it occurs
FENCE = 3  # A value is wild beyond this many trimmed ranges: 16 standard deviations of a Gaussian.
FEWEST_DISTINCT = 5  # Fewer values do not show what is usual.
COMMON = 0.05  # A value that this share of the rows have is one that a state could collapse on,
FEWEST_TIES = 5  # if they are at least this many.
NEIGHBOURS = 1 / 3  # The values next to a point mass are the nearest ones, this share of its size.


class Column(NamedTuple):
    """A summary of the values that are present. All but `num_wild` leave out the wild ones.

    Attributes:
        low: the least, and
        high: the greatest.
        commonest: the value that occurs most, and
        tied_share: its share of the values, or zero if that is not `COMMON`.
        grain: if values are tied, the width that one stands for; otherwise zero.
    """

    low: float
    high: float
    mean: float
    variance: float
    num_distinct: int
    num_wild: int
    commonest: float
    tied_share: float
    grain: float

    @property
    def constant(self) -> bool:
        return self.high - self.low <= 1e-14 * abs(self.mean)  # to within float64's rounding


def describe(values: np.ndarray) -> Column:
    """Summarise (N,) values, of which at least one is not NaN."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    distinct = distinct.astype(np.float64)
    tame = _within_fences(distinct)
    num_wild = int(counts[~tame].sum())
    distinct, counts = distinct[tame], counts[tame]

    mean = np.average(distinct, weights=counts)
    share = counts.max() / counts.sum()
    tied = share >= COMMON and counts.max() >= FEWEST_TIES
    return Column(
        low=distinct[0],
        high=distinct[-1],
        mean=mean,
        variance=np.average((distinct - mean) ** 2, weights=counts),
        num_distinct=len(distinct),
        num_wild=num_wild,
        commonest=distinct[counts.argmax()],
        tied_share=share * tied,
        grain=_grain(distinct, counts) if tied and len(distinct) > 1 else 0.0,
    )


def _within_fences(distinct: np.ndarray) -> np.ndarray:
    if len(distinct) < FEWEST_DISTINCT:
        return np.ones(len(distinct), bool)
    trimmed = int(np.ceil(TRIMMED * len(distinct)))
    low, high = distinct[trimmed], distinct[-1 - trimmed]
    # The ends of a small sample say little of its tails, so its fences stand further out.
    margin = FENCE * (high - low) * (1 + 2 * FEWEST_DISTINCT / len(distinct))
    return (distinct >= low - margin) & (distinct <= high + margin)


def _grain(distinct: np.ndarray, counts: np.ndarray) -> float:
    """The step between levels or, for a point mass on a fine scale, the width of the values that lie next to it."""
    gaps = np.diff(distinct)
    nearest = np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf])
    # Each value counts by the root of its ties, or one far point mass would set the step of a fine scale.
    step = np.quantile(nearest, 0.5, weights=np.sqrt(counts), method="inverted_cdf")

    peak = counts.argmax()
    distances, others = np.delete(np.abs(distinct - distinct[peak]), peak), np.delete(counts, peak)
    share = NEIGHBOURS * min(counts[peak] / others.sum(), 1)
    width = np.quantile(distances, share, weights=others, method="inverted_cdf") - distances.min()
    return float(max(step, width))
