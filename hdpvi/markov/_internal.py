"""What other packages may use of `markov` beyond its public names. It is no promise to users."""

from hdpvi.markov._by_group import GroupPotentials
from hdpvi.markov._lanes import (
    Lanes,
    Linear,
    Load,
    Potentials,
    Table,
    Tally,
    block_rows,
    by_row,
    join_blocks,
    load_all,
    row_blocks,
    scatter_rows,
)
from hdpvi.markov._packed import AnyPotentials, best_states, log_normalizers, sample_states, smooth, smooth_once
from hdpvi.markov._semi_markov import duration_terms, filter_segments, sample_segments
from hdpvi.markov._trajectories import METHODS as TRAJECTORY_METHODS
from hdpvi.markov._trajectories import draw_states, residual_rows
from hdpvi.markov.kernels._arithmetic import Block, Scaled, draw_index, draw_logits
from hdpvi.markov.kernels._choice import Method, check_method, for_this_backend
from hdpvi.markov.kernels._products import label_products

__all__ = [
    "TRAJECTORY_METHODS",
    "AnyPotentials",
    "Block",
    "GroupPotentials",
    "Lanes",
    "Linear",
    "Load",
    "Method",
    "Potentials",
    "Scaled",
    "Table",
    "Tally",
    "best_states",
    "block_rows",
    "by_row",
    "check_method",
    "draw_index",
    "draw_logits",
    "draw_states",
    "duration_terms",
    "filter_segments",
    "for_this_backend",
    "join_blocks",
    "label_products",
    "load_all",
    "log_normalizers",
    "residual_rows",
    "row_blocks",
    "sample_segments",
    "sample_states",
    "scatter_rows",
    "smooth",
    "smooth_once",
]
