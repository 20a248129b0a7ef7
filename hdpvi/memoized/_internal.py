"""What other packages may use of `memoized` beyond its public names. It is no promise to users."""

from hdpvi.memoized._laps import LocalStep
from hdpvi.memoized._monitor import Checkpoint, Interrupted, Monitor, Resumable, digest
from hdpvi.memoized._moves import Laps, Move, Search, deletion, merge, run_together
from hdpvi.memoized._result import Fit
from hdpvi.memoized._stochastic import StepSizes, stochastic_lap

__all__ = [
    "Checkpoint",
    "Fit",
    "Interrupted",
    "Laps",
    "LocalStep",
    "Monitor",
    "Move",
    "Resumable",
    "Search",
    "StepSizes",
    "deletion",
    "digest",
    "merge",
    "run_together",
    "stochastic_lap",
]
