"""The memory that `fit` needs."""

from typing import Any

import numpy as np

from hdpvi._foundation.devices.memory import Need
from hdpvi.data import Sequences
from hdpvi.emissions import Family
from hdpvi.emissions._internal import COPIES_PER_STATE, bytes_per_row, features_need
from hdpvi.hmm._halves import TILE
from hdpvi.hmm._survey import LONG, SHORT
from hdpvi.markov._internal import block_rows

PROPOSED_STATES = 64  # that a start or a round of births holds at once
COPIES_OF_COUNTS = 16  # in a global step and its gradient


def needs(
    family: Family, data: Sequences, dtype: Any, room: int, num_batches: int, num_restarts: int, moves: bool
) -> list[Need]:
    """For a fit with room for this many states, whose laps visit `data` in `num_batches` parts."""
    (num_rows, num_columns), itemsize = data.values.shape, np.dtype(dtype).itemsize
    batch_rows = num_rows / num_batches
    block_bytes = itemsize * min(batch_rows, block_rows(room))
    birth_bytes = 8 * TILE * (SHORT if num_rows > LONG else SHORT // 2) * moves
    held_states = max(PROPOSED_STATES, room * num_restarts * (1 + num_batches / COPIES_PER_STATE))
    rows = num_rows * bytes_per_row(family, num_columns, 0, itemsize)
    return [
        features_need(family, num_columns, int(held_states), max(block_bytes, birth_bytes)),
        Need(rows, f"{num_rows:,} rows", "load them a part at a time with hdpvi.Batches"),
        Need(
            batch_rows * room * itemsize * num_restarts,
            f"{room:,} states at each of {batch_rows:,.0f} rows",
            "raise num_batches, use schedule=hmm.Stochastic(), or ask for fewer states or restarts",
        ),
        Need(
            8 * room**2 * (COPIES_OF_COUNTS + num_batches) * num_restarts,
            f"the transitions among {room:,} states",
            "ask for fewer states, batches or restarts",
        ),
    ]
