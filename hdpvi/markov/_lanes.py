"""Lanes of packed sequences, and how a pass gets their likelihoods and hands on their marginals.

Time is cut into blocks small enough for the cache. Likelihoods are loaded, and marginals consumed, one block
at a time, so the filtered messages are the only array of size T x K that a pass needs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.devices import tuning

Visited: TypeAlias = Any  # a pytree that a `Visit` adds to

Load = Callable[[Array], Array]
"""Row numbers (n,) to log-likelihoods (n, K). What it gives for row -1 is never used."""

Visit = Callable[[Visited, Array, Array], Visited]
"""(accumulator, row numbers (n,), weighted marginals (n, K)) to the next accumulator."""

LABEL_RESOLUTION = 1000  # Labels are the most probable states to three digits.


class Potentials(NamedTuple):
    log_initial: Array  # (K,)
    log_transitions: Array  # (K, K), from row to column


class Lanes(NamedTuple):
    """Which row each lane holds at each step. Every field is (steps, lanes), or (blocks, steps, lanes).

    A sequence fills consecutive steps. Padding may lie between sequences: each step of it is a sequence of its
    own that counts for nothing, so the recursions need no case for it.
    """

    rows: Array  # -1 in the padding
    starts: Array  # true at the first step of a sequence, and in the padding
    weights: Array  # how much the step counts in marginals and counts: from -1 to 1, and zero in the padding

    @property
    def present(self) -> Array:
        return self.rows >= 0

    def padded(self, steps: int) -> "Lanes":
        widths = ((0, steps - len(self.rows)), (0, 0))
        return Lanes(*(jnp.pad(x, widths, constant_values=fill) for x, fill in zip(self, (-1, True, 0), strict=True)))


class Sums(NamedTuple):
    """What smoothing lanes gives. The counts are in the widest float that is enabled, and per lane unless pooled."""

    log_scales: Array  # (steps, lanes) each step's term of its sequence's log-normaliser
    start_counts: Array  # (K,)
    transition_counts: Array  # (K, K)
    visited: Visited


@dataclass(frozen=True, eq=False)
class Table:
    """A `Load` of (N, K) log-likelihoods that exist already, which a kernel may read in place."""

    values: Array

    def __call__(self, rows: Array) -> Array:
        return self.values.at[rows].get(mode="clip", wrap_negative_indices=False)


@dataclass(frozen=True, eq=False)
class Linear:
    """A `Load` that also says what it is, so that a kernel may compute it within its pass:

    load(rows) = features(inputs[rows]) @ coefficients.T, or -inf for a state that is not active.
    """

    load: Load
    inputs: Array  # (N, E)
    squared: bool  # whether the features of v are the upper triangle of v v^T, and not v itself
    coefficients: Array  # (K, F)
    active: Array  # (K,)

    def __call__(self, rows: Array) -> Array:
        return self.load(rows)


@dataclass(frozen=True, eq=False)
class Tally:
    """The `Visit` of a local step, into (K, F) statistics and (N,) labels.

    With a `Linear` load, `statistics` must be marginals.T @ features, which a kernel may then sum itself.
    """

    statistics: Callable[[Array, Array], Array]  # of rows and their marginals
    with_labels: Array | None  # traced, so that one program serves the laps that need labels and those that do not

    def __call__(self, visited: tuple[Array, Array], rows: Array, marginals: Array) -> tuple[Array, Array]:
        size = marginals.shape[1]

        def most_probable(turn: Array) -> Array:
            # An argmax as a plain maximum: XLA's own costs as much as the rest of the pass.
            ranks = (marginals * (LABEL_RESOLUTION + turn)).astype(jnp.int32) * size
            return (ranks + jnp.arange(size, dtype=jnp.int32)).max(1) % size

        return visited[0] + self.statistics(rows, marginals), self.labelled(visited[1], rows, most_probable)

    def labelled(self, table: Array, rows: Array, labels: Callable[[Array], Array]) -> Array:
        """The table with `labels(0)` written to its `rows`, if labels are wanted."""
        if self.with_labels is None:
            return table
        if tuning.current().waits_for_host:
            return scatter_rows(table, jnp.where(self.with_labels, rows, -1), labels(jnp.int32(0)))
        # A loop of one turn or none, unlike a `cond`, updates the table in place. Using `turn` keeps work inside it.
        return lax.fori_loop(0, self.with_labels * 1, lambda turn, old: scatter_rows(old, rows, labels(turn)), table)


def block_rows(num_states: int) -> int:
    return tuning.current().block_rows(num_states)


def row_blocks(num_rows: int, num_states: int) -> Array:
    """The row numbers, cut into equal blocks and padded with -1."""
    blocks = math.ceil(num_rows / block_rows(num_states))
    rows = jnp.arange(blocks * math.ceil(num_rows / blocks), dtype=jnp.int32).reshape(blocks, -1)
    return jnp.where(rows < num_rows, rows, -1)


def join_blocks(x: Array) -> Array:
    return x.reshape(-1, *x.shape[2:])


def load_all(load: Load, num_rows: int, num_states: int) -> Array:
    """(N, K) log-likelihoods, a block at a time; reverse mode recomputes each block's features."""
    return join_blocks(lax.map(jax.checkpoint(load), row_blocks(num_rows, num_states)))[:num_rows]


def load_steps(load: Load, rows: Array, num_states: int) -> Array:
    """The log-likelihoods of a table of rows, with a last axis of states, and zeros in the padding."""

    def load_places(places: Array) -> Array:
        own = rows.ravel()[places]
        return jnp.where(own[:, None] >= 0, load(own), 0)

    return load_all(load_places, rows.size, num_states).reshape(*rows.shape, num_states)


def visit_steps(visit: Visit, visited: Visited, rows: Array, marginals: Array) -> Visited:
    """Visit a table of rows a block at a time, given their marginals with a last axis of states."""
    size = marginals.shape[-1]

    def visit_places(visited: Visited, places: Array) -> tuple[Visited, None]:
        own = jnp.where(places >= 0, rows.ravel()[places], -1)
        return visit(visited, own, marginals.reshape(-1, size)[places]), None

    return lax.scan(visit_places, visited, row_blocks(rows.size, size))[0]


def by_row(per_step: Array, lanes: Lanes, num_rows: int) -> Array:
    """(steps, lanes) values as (N,), with zero for rows that no lane holds."""
    return scatter_rows(jnp.zeros(num_rows, per_step.dtype), lanes.rows, per_step)


def scatter_rows(table: Array, rows: Array, values: Array) -> Array:
    """Write `values` to the `rows` of `table`, skipping row -1. As a `Visit`, it collects the marginals."""
    return table.at[rows].set(values, mode="drop", wrap_negative_indices=False)


def ignore(visited: None, rows: Array, marginals: Array) -> None:
    """The `Visit` of a pass that needs no marginals."""


def as_lanes(values: Array, mask: Array | None) -> tuple[Lanes, Table]:
    """One lane for each sequence of (B, T, K) `values`, with its unmasked steps moved to the front."""
    count, steps, size = values.shape
    rows = jnp.arange(count * steps, dtype=jnp.int32).reshape(count, steps)
    if mask is not None:
        place = jnp.where(mask, jnp.cumsum(mask, axis=1) - 1, steps)
        rows = jnp.full_like(rows, -1).at[jnp.arange(count)[:, None], place].set(rows, mode="drop")
    return Lanes(rows.T, (rows.T < 0).at[0].set(True), rows.T >= 0), Table(values.reshape(-1, size))
