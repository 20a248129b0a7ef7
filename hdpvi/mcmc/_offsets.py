"""Conditional updates of the shifts of an `Offset` family, and of their variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hdpvi._foundation.numerics.draws import log_gamma_draw
from hdpvi._foundation.numerics.linalg import normal_draw
from hdpvi.data import Sequences
from hdpvi.emissions import Family, Offset
from hdpvi.emissions._internal import Observations, Shifts, layer, recording_levels, recording_statistics


class Offsets(NamedTuple):
    """A draw, for the d columns that are shifted."""

    shifts: Array  # (B, d)
    variances: Array  # (d,)


def first_offsets(family: Family, data: Sequences) -> Offsets | None:
    """Those that centre the recordings; or None, if the family has no offsets."""
    if not (offset := layer(family, Offset)):
        return None
    levels = recording_levels(data, offset._columns)
    shifts = levels - levels.mean(0)
    dof, scale = offset._variance_posterior(Shifts.at(shifts).moments.sum(0))
    return Offsets(shifts, scale / dof)


def sample_offsets(
    key: Array, family: Family, current: Offsets, weights: Array, whole: Observations, states: Array, data: Sequences
) -> Offsets:
    """The variances given the shifts, and then the shifts. `whole` has the rows less the `current` shifts."""
    offset = layer(family, Offset)
    assert offset is not None
    variance_key, shift_key = jax.random.split(key)
    dof, scale = offset._variance_posterior(Shifts.at(current.shifts).moments.sum(0))
    variances = scale / 2 / jnp.exp(log_gamma_draw(variance_key, jnp.full(len(scale), dof / 2)))
    statistics = recording_statistics(family, states[:, None] == jnp.arange(len(weights)), whole, data)
    change = offset._best_shifts(family, weights, statistics, 1 / variances, prior_means=-current.shifts)
    return Offsets(current.shifts + jax.vmap(normal_draw)(jax.random.split(shift_key, len(data)), *change), variances)


def log_shift_prior(family: Family, offsets: Offsets | None) -> Array | float:
    """log p(shifts), with their variance integrated out."""
    if offsets is None or not (offset := layer(family, Offset)):
        return 0.0
    return (
        offset._spread_evidence(Shifts.at(offsets.shifts).moments.sum(0))
        - offsets.shifts.size * jnp.log(2 * jnp.pi) / 2
    )
