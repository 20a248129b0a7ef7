"""What a model gives `memoized.fit`: its steps, and for moves a way to edit its statistics."""

from typing import Protocol, runtime_checkable

import numpy as np
from jax import Array

from hdpvi.memoized._laps import Batch, Details, Parameters, Statistics
from hdpvi.memoized._moves import DraftT


@runtime_checkable
class Steps(Protocol):
    """The mathematics of a model. Parameters and statistics are any pytrees; jit the methods as you see fit."""

    def init(self, key: Array, data: Batch) -> tuple[Parameters, Statistics]:
        """Parameters for the first global step to start from, and a guess at the statistics of all the `data`."""

    def local_step(self, parameters: Parameters, batch: Batch) -> tuple[Statistics, Details]:
        """The statistics of the batch's best local factors, which add over batches, and anything else or None."""

    def global_step(self, parameters: Parameters, total: Statistics) -> tuple[Parameters, Array]:
        """The best global factors for the statistics of all the data, and their ELBO."""


@runtime_checkable
class EditableSteps(Steps, Protocol[DraftT]):
    """Steps whose states can be changed by moves."""

    def num_states(self, parameters: Parameters) -> int: ...

    def draft(self, parameters: Parameters, total: Statistics, names: np.ndarray) -> DraftT:
        """The statistics in the form that the moves edit, with the (K,) `names` of the states."""

    def guess(self, parameters: Parameters, draft: DraftT) -> tuple[Parameters, Statistics]:
        """As `init`, for an edited draft. `parameters` are those from before the edit."""
