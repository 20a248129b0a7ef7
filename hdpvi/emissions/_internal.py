"""What other packages may use of `emissions` beyond its public names. It is no promise to users."""

from hdpvi.emissions import _wishart as wishart
from hdpvi.emissions._checks import check_support, checked
from hdpvi.emissions._family import Moments, is_conjugate
from hdpvi.emissions._footprint import COPIES_PER_STATE, FEWER_FEATURES, bytes_per_row, features_need
from hdpvi.emissions._observation.mixture import components_of, spread_over_components
from hdpvi.emissions._observation.offsets import Shifts
from hdpvi.emissions._observation.sparse_counts import (
    SparseRows,
    Tokens,
    Urn,
    mean_log_likelihoods,
    takes_documents,
    tokens_of,
)
from hdpvi.emissions._observation.wrapper import (
    causal_form,
    center_of,
    layer,
    observation_model,
    parts_of,
    widths,
)
from hdpvi.emissions._observations import Observations, observe, too_coarse, working_dtype
from hdpvi.emissions._pairing import paired, resumed
from hdpvi.emissions._projected import NUM_AXES, in_ranges, principal_axes, ranges
from hdpvi.emissions._rank_one import gaussian_within, row_scores, with_row
from hdpvi.emissions._recordings import recording_levels, recording_log_likelihoods, recording_statistics
from hdpvi.emissions._spread import Spread, is_smooth, measure
from hdpvi.emissions._suitability import warn_if_unsuited
from hdpvi.emissions._windows import NUM_TAPS, View, chunk_rows, ramps

__all__ = [
    "COPIES_PER_STATE",
    "FEWER_FEATURES",
    "NUM_AXES",
    "NUM_TAPS",
    "Moments",
    "Observations",
    "Shifts",
    "SparseRows",
    "Spread",
    "Tokens",
    "Urn",
    "View",
    "bytes_per_row",
    "causal_form",
    "center_of",
    "check_support",
    "checked",
    "chunk_rows",
    "components_of",
    "features_need",
    "gaussian_within",
    "in_ranges",
    "is_conjugate",
    "is_smooth",
    "layer",
    "mean_log_likelihoods",
    "measure",
    "observation_model",
    "observe",
    "paired",
    "parts_of",
    "principal_axes",
    "ramps",
    "ranges",
    "recording_levels",
    "recording_log_likelihoods",
    "recording_statistics",
    "resumed",
    "row_scores",
    "spread_over_components",
    "takes_documents",
    "tokens_of",
    "too_coarse",
    "warn_if_unsuited",
    "widths",
    "wishart",
    "with_row",
    "working_dtype",
]
