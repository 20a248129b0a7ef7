"""What other packages may use of `emissions` beyond its public names. It is no promise to users."""

from hdpvi.emissions._family import Moments
from hdpvi.emissions._footprint import COPIES_PER_STATE, FEWER_FEATURES, bytes_per_row, features_need
from hdpvi.emissions._observations import (
    Observations,
    Outliers,
    check_support,
    checked,
    observe,
    too_coarse,
    working_dtype,
)
from hdpvi.emissions._pairing import paired, resumed
from hdpvi.emissions._spread import is_smooth
from hdpvi.emissions._suitability import warn_if_unsuited
from hdpvi.emissions._windows import CHUNK_CELLS, NUM_TAPS, View, ramps

__all__ = [
    "CHUNK_CELLS",
    "COPIES_PER_STATE",
    "FEWER_FEATURES",
    "NUM_TAPS",
    "Moments",
    "Observations",
    "Outliers",
    "View",
    "bytes_per_row",
    "check_support",
    "checked",
    "features_need",
    "is_smooth",
    "observe",
    "paired",
    "ramps",
    "resumed",
    "too_coarse",
    "warn_if_unsuited",
    "working_dtype",
]
