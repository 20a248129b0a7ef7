"""Variational inference for the shifts of an `Offset` family. Each recording has a Gaussian q(b), a local factor.

A local step finds q(z) given q(b), and then q(b) given q(z). It starts from the q(b) of the fitted recording with the
nearest *signature*, which is two averages of its rows. A fitted recording thus goes on from where it was, whatever
batch it is in, and a new one starts from the one most like it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.linalg import cholesky
from hdpvi._foundation.pytrees import Struct
from hdpvi.data import Sequences
from hdpvi.emissions import Family, Offset
from hdpvi.emissions._internal import (
    Observations,
    Shifts,
    layer,
    recording_levels,
    recording_log_likelihoods,
    recording_statistics,
)
from hdpvi.markov._internal import AnyPotentials, Method, Table, by_row, scatter_rows, smooth_once

LEAST_COUNT = 1e-6  # of a row of the table that is in use
MOST_ITERATIONS = 40  # from each start, when decoding
TOLERANCE = 1e-5  # nats a row
RECORDINGS_AT_ONCE = 64  # whose distances to all the fitted ones are held


class OffsetStatistics(Struct, saved_as="hmm.OffsetStatistics"):
    """Every field is a sum over recordings. The last four are a table, with a row for each of the R fitted ones."""

    moments: Any  # (1 + d,) `Shifts.moments`, which are all that the ELBO needs
    counts: Any  # (R,)
    signatures: Any  # (R, 2 d)
    means: Any  # (R, d)
    covariances: Any  # (R, d, d)

    def averaged(self) -> tuple[Array, Shifts]:
        """The table's signatures and shifts."""
        counts = jnp.maximum(self.counts, LEAST_COUNT)[:, None]
        return self.signatures / counts, Shifts(self.means / counts, self.covariances / counts[..., None])

    def nearest(self, signatures: Array) -> Array:
        """(B,) the row of the table for each recording."""
        fitted, _ = self.averaged()
        used = self.counts > LEAST_COUNT
        units = jnp.std(fitted, axis=0, where=used[:, None])
        units = jnp.maximum(*jnp.split(units, 2))  # If the recordings were centred, their means differ by rounding.
        units = jnp.tile(jnp.where(units > 0, units, 1), 2)

        def of_recording(own: Array) -> Array:
            return jnp.where(used, (((fitted - own) / units) ** 2).sum(1), jnp.inf).argmin()

        return lax.map(of_recording, signatures, batch_size=min(len(signatures), RECORDINGS_AT_ONCE))

    def like_nearest(self, signatures: Array) -> Shifts:
        """The nearest recording's q(b), moved by the difference between their means."""
        fitted, shifts = jax.tree.map(lambda x: x[self.nearest(signatures)], self.averaged())
        return shifts._replace(means=shifts.means + _levels(signatures - fitted))

    def centred(self, signatures: Array) -> Array:
        """(B, d) the shifts that give the recordings the mean level of the fitted ones."""
        return _levels(signatures) - (_levels(self.signatures) - self.means).sum(0) / self.counts.sum()


def offset_of(family: Family) -> Offset:
    offset = layer(family, Offset)
    assert offset is not None
    return offset


def signatures_of(family: Family, data: Sequences) -> Array:
    """(B, 2 d) each recording's mean, and a mean that favours its first rows."""
    columns = offset_of(family)._columns
    early = 1 / (1 + jnp.maximum(data.row_step, 0))
    return jnp.hstack([recording_levels(data, columns), recording_levels(data, columns, early)])


def _levels(signatures: Array) -> Array:
    return signatures[:, : signatures.shape[1] // 2]


def first_offsets(signatures: Array, earlier: OffsetStatistics | None = None) -> OffsetStatistics:
    """A table for these recordings, whose shifts are as in an earlier fit, or else centre them."""
    levels = _levels(signatures)
    shifts = Shifts.at(levels - levels.mean(0)) if earlier is None else earlier.like_nearest(signatures)
    return OffsetStatistics(shifts.moments.sum(0), jnp.ones(len(signatures)), signatures, *shifts)


def recentred(family: Family, offsets: OffsetStatistics, emissions: Array) -> tuple[OffsetStatistics, Array]:
    """With the recordings' common shift moved into the states' (K, F) statistics. Laps would do that very slowly."""
    count = offsets.moments[0]
    common = offsets.means.sum(0) / count
    moments = offsets.moments.at[1:].add(-count * common**2)
    offsets = offsets.replace(moments=moments, means=offsets.means - offsets.counts[:, None] * common)
    back = Shifts.at(-common[None])
    moved = jax.grad(lambda weights: (offset_of(family)._shifted_weights(family, weights, back) * emissions).sum())
    return offsets, moved(jnp.zeros_like(emissions))


def spread_weights(family: Family, offsets: OffsetStatistics) -> Array:
    """(1 + d,) by which E[log p(b | variance)] is linear in `Shifts.moments`."""
    return jax.grad(offset_of(family)._spread_evidence)(jnp.asarray(offsets.moments, float))


def shift_entropies(shifts: Shifts) -> Array:
    """(B,) H[q(b)], less the powers of 2 pi that `Offset._spread_evidence` leaves out."""
    return jnp.log(jax.vmap(cholesky)(shifts.covariances).diagonal(0, 1, 2)).sum(1) + shifts.means.shape[1] / 2


class ShiftedChain(NamedTuple):
    """A chain on some recordings, whose shifts are still to be given."""

    family: Family
    potentials: AnyPotentials
    weights: Array  # (K, F)
    active: Array
    offsets: OffsetStatistics  # of the posterior
    observations: Observations
    data: Sequences

    @property
    def signatures(self) -> Array:
        return lax.stop_gradient(signatures_of(self.family, self.data))

    def weights_for(self, shifts: Shifts) -> Array:
        """(B, K, F)."""
        return offset_of(self.family)._shifted_weights(self.family, self.weights.astype(float), shifts)

    def load(self, shifts: Shifts) -> Table:
        weights = self.weights_for(shifts)
        return Table(recording_log_likelihoods(self.family, weights, self.active, self.observations, self.data))

    def shift_terms(self, shifts: Shifts) -> Array:
        """(B,) E[log p(b | variance) - log q(b)], and zero for a sequence that is only padding."""
        terms = (shifts.moments * spread_weights(self.family, self.offsets)).sum(1) + shift_entropies(shifts)
        return jnp.where(self.data.lengths > 0, terms, 0)

    def step(self, shifts: Shifts, smooth: Callable[..., Any]) -> tuple[Any, Array, Shifts]:
        """What smoothing gives under `shifts`, the (B, K, F) statistics of the rows as they are, and the new q(b)."""
        table = self.load(shifts)
        lanes = self.observations.lanes(self.data.lanes)
        out = smooth(self.potentials, lanes, table, scatter_rows, jnp.zeros_like(table.values))
        statistics = recording_statistics(
            self.family, out.visited, self.observations, self.data, self.weights_for(shifts)
        )
        precisions = -2 * spread_weights(self.family, self.offsets)[1:]
        return (
            out,
            statistics,
            offset_of(self.family)._best_shifts(self.family, self.weights.astype(float), statistics, precisions),
        )

    def tallied(self, shifts: Shifts) -> OffsetStatistics:
        signatures = self.signatures
        present = jnp.asarray(self.data.lengths > 0, float)
        places = jnp.where(present > 0, self.offsets.nearest(signatures), -1)
        table = (jax.ops.segment_sum(x, places, len(self.offsets.counts)) for x in (present, signatures, *shifts))
        return OffsetStatistics((shifts.moments * present[:, None]).sum(0), *table)

    def inferred(self, method: Method) -> Shifts:
        """The best q(b) that each recording reaches from three starts. It is constant under differentiation."""
        chain = lax.stop_gradient(self)
        data = chain.data
        lanes = chain.observations.lanes(data.lanes)

        def smooth(*arguments: Any) -> Any:
            return smooth_once(*arguments, log_space=False, method=method)

        def iterate(carry: tuple[Array, Shifts, Array, Array]) -> tuple[Array, Shifts, Array, Array]:
            count, shifts, bounds, _ = carry
            out, _, better = chain.step(shifts, smooth)
            per_row = by_row(out.log_scales, lanes, len(data.values)).astype(float)
            totals = jax.ops.segment_sum(per_row, data.row_sequence, len(data)) + chain.shift_terms(shifts)
            totals = jnp.where(count > 0, totals, -jnp.inf)  # A start may have no covariance.
            return count + 1, better, totals, (count > 1) & (totals - bounds <= TOLERANCE * data.lengths).all()

        def converge(start: Shifts) -> tuple[Shifts, Array]:
            first = jnp.int32(0), start, jnp.zeros(len(data)), jnp.array(False)
            return lax.while_loop(lambda carry: (carry[0] < MOST_ITERATIONS) & ~carry[3], iterate, first)[1:3]

        nearest = chain.offsets.like_nearest(chain.signatures)
        means = jnp.stack([nearest.means, chain.offsets.centred(chain.signatures), jnp.zeros_like(nearest.means)])
        found, bounds = lax.map(lambda own: converge(nearest._replace(means=own)), means)
        best = jnp.nan_to_num(bounds, nan=-jnp.inf).argmax(0)
        return jax.tree.map(lambda x: x[best, jnp.arange(len(data))], found)
