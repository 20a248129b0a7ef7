"""What the Gaussian families share: limits on their values, and what it takes to integrate out a missing cell."""

import dataclasses
from abc import abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import is_traced, real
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

    def _mismatches(self, values: np.ndarray) -> dict[int, str]:
        """For each column of (N, D) `values` that this prior would not take as it is, say what is wrong."""
        if self.limits is None or is_traced(self.limits):
            return {}
        low, high = np.asarray(self.limits)
        beyond = (values < low) | (values > high)
        return {
            int(column): f"holds {values[beyond[:, column].argmax(), column]:g}, which is beyond the family's limits "
            "and is moved onto them (use NaN for a missing value)"
            for column in np.flatnonzero(beyond.any(0))
        }


class Columns(NamedTuple):
    """What the prior says of each of the D columns."""

    center: Any
    units: Any  # about one standard deviation of a state
    autocorrelation: Any = 0.0  # from one row to the next
    given: tuple[int, ...] = ()  # the columns that are conditioned on, and have no distribution


class JointlyGaussian(RealValued):
    """A family whose log density is quadratic in a row and its history, and whose `encode` is affine."""

    @property
    @abstractmethod
    def _columns(self) -> Columns: ...

    @abstractmethod
    def _quadratic(self, weights: Array) -> tuple[Array, Array]:
        """The Q and l for which weights . features(v) = l . v - v^T Q v / 2 + a constant."""


def within_limits(family: Family, values: Array) -> Array:
    """Move the values that lie beyond a family's limits onto them."""
    limits = family.limits if isinstance(family, RealValued) else None
    return jnp.asarray(values if limits is None else jnp.clip(values, *limits), float)
