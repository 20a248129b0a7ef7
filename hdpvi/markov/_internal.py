"""What other packages may use of `markov` beyond its public names. It is no promise to users."""

from hdpvi.markov._arithmetic import Block, Scaled, draw_index, draw_logits
from hdpvi.markov._packed import (
    Potentials,
    best_states,
    by_row,
    load_all,
    log_normalizers,
    sample_states,
    scatter_rows,
    smooth,
    smooth_once,
)
from hdpvi.markov._semi_markov import duration_terms, filter_segments, sample_segments
from hdpvi.markov._sweeps import Lanes, Load, block_rows, join_blocks, row_blocks

Method = str

__all__ = [
    "Block",
    "Lanes",
    "Load",
    "Method",
    "Potentials",
    "Scaled",
    "best_states",
    "block_rows",
    "by_row",
    "draw_index",
    "draw_logits",
    "duration_terms",
    "filter_segments",
    "join_blocks",
    "load_all",
    "log_normalizers",
    "row_blocks",
    "sample_segments",
    "sample_states",
    "scatter_rows",
    "smooth",
    "smooth_once",
]
