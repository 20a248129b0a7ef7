"""The hierarchical Dirichlet process: top-level sticks, the surrogate bound on L_HDP, and the optimal q(u)."""

from hdpvi.hdp._bound import Prior, expected_log_rows, l_hdp, optimize_sticks, update
from hdpvi.hdp._sticks import Sticks
from hdpvi.hdp._tables import sample_tables

__all__ = ["Prior", "Sticks", "expected_log_rows", "l_hdp", "optimize_sticks", "sample_tables", "update"]
