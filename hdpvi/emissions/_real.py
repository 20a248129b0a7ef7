"""What the Gaussian families share beside their mathematics: limits on the values that they take at their word."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import is_traced, real
from hdpvi.data import Sequences
from hdpvi.emissions._family import Family


class RealValued(Family):
    """Attributes: `limits`, None or the (2, D) lowest and highest values. A value beyond them is moved onto them."""

    limits: Any = dataclasses.field(default=None, kw_only=True, repr=False)

    def _check_limits(self) -> None:
        if self.limits is None:
            return
        limits = real("limits", self.limits, ndim=2)
        if np.ndim(limits) != 2 or np.shape(limits) != (2, self.num_columns or np.shape(limits)[1]):
            raise ValueError(f"limits must have shape (2, D), lowest then highest, got {np.shape(limits)}")
        if not is_traced(limits) and (limits[0] >= limits[1]).any():
            raise ValueError("limits must give each column a lowest value that is below its highest")
        self._set(limits=limits)

    def _modelled(self, data: Sequences) -> Array:
        return data.values if self.limits is None else jnp.clip(data.values, *self.limits)

    def _doubts(self, values: np.ndarray) -> dict[int, str]:
        if self.limits is None or is_traced(self.limits):
            return {}
        low, high = np.asarray(self.limits)
        beyond = (values < low) | (values > high)
        return {
            int(column): f"holds {values[beyond[:, column].argmax(), column]:g}, which is beyond the family's limits "
            "and is moved onto them (use NaN for a missing value)"
            for column in np.flatnonzero(beyond.any(0))
        }
