"""What other packages may use of `mmsb` beyond its public names. It is no promise to users."""

from hdpvi.mmsb._corrected.start import MOST_GROUPS, best_merged, modular_groups, pooled
from hdpvi.mmsb._host import overlapping, roles, separate
from hdpvi.mmsb._host.result import Results, State
from hdpvi.mmsb._network import Network
from hdpvi.mmsb._partition import Partition
from hdpvi.mmsb.moves._birth import bisect, split_gains

__all__ = [
    "MOST_GROUPS",
    "Network",
    "Partition",
    "Results",
    "State",
    "best_merged",
    "bisect",
    "modular_groups",
    "overlapping",
    "pooled",
    "roles",
    "separate",
    "split_gains",
]
