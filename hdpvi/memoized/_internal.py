"""What other packages may use of `memoized` beyond its public names. It is no promise to users."""

from hdpvi.memoized._checkpoints import Checkpoint
from hdpvi.memoized._digests import digest
from hdpvi.memoized._driver import Options, drive, generator
from hdpvi.memoized._engine import BoundSteps, Engine, Policy, gained_little
from hdpvi.memoized._laps import LocalStep
from hdpvi.memoized._marks import Saved, without_elbo
from hdpvi.memoized._monitor import Interrupted, Monitor, uninterrupted
from hdpvi.memoized._moves import Moves, MovesOption, as_moves, deletion, merge, moves_label
from hdpvi.memoized._result import Fit
from hdpvi.memoized._search import Search
from hdpvi.memoized._stochastic import StepSizes, stochastic_lap

__all__ = [
    "BoundSteps",
    "Checkpoint",
    "Engine",
    "Fit",
    "Interrupted",
    "LocalStep",
    "Monitor",
    "Moves",
    "MovesOption",
    "Options",
    "Policy",
    "Saved",
    "Search",
    "StepSizes",
    "as_moves",
    "deletion",
    "digest",
    "drive",
    "gained_little",
    "generator",
    "merge",
    "moves_label",
    "stochastic_lap",
    "uninterrupted",
    "without_elbo",
]
