"""The memory that `fit` needs."""

import numpy as np

from hdpvi._foundation.devices.memory import Need
from hdpvi.data import Sequences
from hdpvi.emissions import Family
from hdpvi.emissions._internal import COPIES_PER_STATE, bytes_per_row, features_need, widths
from hdpvi.hmm._plan import Plan
from hdpvi.hmm._result import Result
from hdpvi.hmm._room import capacity
from hdpvi.hmm.moves._survey import WINDOW, tile_shape
from hdpvi.markov._internal import block_rows

PROPOSED_STATES = 64  # that a start or a round of births holds at once
COPIES_OF_COUNTS = 16  # in a global step and its gradient


def needs(plan: Plan, data: Sequences, num_known: int, dtype: np.dtype) -> list[Need]:
    """For a fit of `data`, or of batches like it, with the room that it starts with."""
    start = plan.start
    first_states = start.source.num_states if isinstance(start.source, Result) else start.init_states or 1
    room = capacity(max(first_states, num_known), len(data.values), start.max_states)
    num_batches = min(plan.num_batches, len(data))
    if plan.schedule is not None:
        num_batches = max(len(data.values) // (plan.schedule.batch_size * plan.schedule.subchain_length), 1)
    return _needs(plan.model.family, data, dtype, room, num_batches, plan.num_restarts, bool(plan.moves))


def _needs(
    family: Family, data: Sequences, dtype: np.dtype, room: int, num_batches: int, num_restarts: int, moves: bool
) -> list[Need]:
    (num_rows, num_columns), itemsize = data.values.shape, np.dtype(dtype).itemsize
    batch_rows = num_rows / num_batches
    block_bytes = itemsize * min(batch_rows, block_rows(room))
    birth_bytes = 2 * itemsize * WINDOW * tile_shape(num_rows, widths(family, num_columns).features)[1] * moves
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
