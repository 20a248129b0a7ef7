"""The memory that a family's features and statistics take. The multiples were measured on a CPU."""

from hdpvi._foundation.devices.memory import Need
from hdpvi.emissions._family import Family
from hdpvi.emissions._observation.wrapper import parts_of, widths

FEWER_FEATURES = (
    "use fewer columns or symbols, or a family that grows less with them, such as DiagonalGaussian "
    "(--family diagonal); hdpvi.segment takes thousands of columns"
)
COPIES_PER_STATE = 8  # of its statistics: as a square matrix, factorised, inverted, and as weights
USUAL_ROOM = 32  # states or clusters
MATRICES_IN_A_PRIOR = 8  # while it is made and checked


def features_need(family: Family, num_columns: int, num_states: int, row_bytes: float) -> Need:
    """For `num_states` at once, and `row_bytes` for each feature that is spelled out for a block of rows."""
    total = widths(family, num_columns).features
    dense = sum(
        widths(part, len(columns)).features
        for part, columns, _ in parts_of(family, num_columns)
        if type(part).statistics is Family.statistics
    )
    size = 8 * COPIES_PER_STATE * num_states * total + row_bytes * dense
    return Need(size, f"the {total:,} statistics of each state of a {type(family).__name__}", FEWER_FEATURES)


def bytes_per_row(family: Family, num_columns: int, num_states: int, itemsize: int) -> int:
    """The bytes for each row of a chain: its values, its encoding, its indices and a message."""
    return 8 * num_columns * (1 + family.num_lags) + itemsize * (widths(family, num_columns).inputs + num_states) + 40


def matrices_need(size: int, num_states: int) -> Need:
    """For a prior with matrices of this size, and the fewest states that a fit with it would have room for."""
    matrices = MATRICES_IN_A_PRIOR + COPIES_PER_STATE * num_states / 2
    return Need(8 * matrices * size**2, f"matrices of {size:,} by {size:,}", FEWER_FEATURES)
