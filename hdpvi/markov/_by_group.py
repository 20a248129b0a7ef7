"""Chains whose potentials differ by group. A lane holds sequences of one group, and is run as a chain of its own."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hdpvi.markov._lanes import Lanes, Load, Potentials, Table, Visit, Visited, load_steps, scatter_rows, visit_steps
from hdpvi.markov.kernels._lane_kernel import Expectations

T = TypeVar("T")


class GroupPotentials(NamedTuple):
    log_initial: Array  # (G, K)
    log_transitions: Array  # (G, K, K)
    of_row: Array  # (N,) each row's group

    def of_lanes(self, lanes: Lanes) -> Array:
        """(lanes,) each lane's group."""
        return jnp.where(lanes.present, self.of_row[lanes.rows], 0).max(0)


def each_lane(run: Callable[..., T], potentials: GroupPotentials, lanes: Lanes, load: Load, *more: Array) -> T:
    """`run(potentials, lanes, table, *more)` on each lane alone, whose rows are numbered by their steps.

    The results, and each of `more`, have a first axis of lanes.
    """
    groups = potentials.of_lanes(lanes)
    values = load_steps(load, lanes.rows.T, potentials.log_initial.shape[1])
    steps = jnp.where(lanes.present, jnp.arange(len(lanes.rows), dtype=jnp.int32)[:, None], -1)
    single = jax.tree.map(lambda x: x.T[..., None], lanes._replace(rows=steps))
    own = Potentials(potentials.log_initial[groups], potentials.log_transitions[groups])
    return jax.vmap(lambda own, lane, values, *more: run(own, lane, Table(values), *more))(own, single, values, *more)


def smooth_groups(
    smooth: Callable[..., Expectations],
    potentials: GroupPotentials,
    lanes: Lanes,
    load: Load,
    visit: Visit,
    visited: Visited,
) -> Expectations:
    """What `smooth` gives for one chain, with a first axis of groups on the counts and the potentials."""

    def run(own: Potentials, lane: Lanes, table: Table) -> Expectations:
        return smooth(own, lane, table, scatter_rows, jnp.zeros_like(table.values))

    out = each_lane(run, potentials, lanes, load)
    groups = potentials.of_lanes(lanes)
    num_groups = len(potentials.log_initial)
    a_lane = (groups == jnp.arange(num_groups)[:, None]).argmax(1)  # A group with no lane has no counts either.
    return Expectations(
        log_scales=out.log_scales[..., 0].T,
        start_counts=jax.ops.segment_sum(out.start_counts, groups, num_groups),
        transition_counts=jax.ops.segment_sum(out.transition_counts, groups, num_groups),
        visited=visit_steps(visit, visited, lanes.rows.T, out.visited),
        potentials=jax.tree.map(lambda per_lane: per_lane[a_lane], out.potentials),
        exact=out.exact.all(),
    )
