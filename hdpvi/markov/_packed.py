"""Exact inference on packed lanes, by whichever kernel `method` names, under one chain or one for each group."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi.markov._by_group import GroupPotentials, each_lane, smooth_groups
from hdpvi.markov._lanes import Lanes, Load, Potentials, Table, Visit, Visited, by_row, ignore, scatter_rows
from hdpvi.markov.kernels._choice import Method, kernel_for
from hdpvi.markov.kernels._lane_kernel import Expectations

AnyPotentials = Potentials | GroupPotentials


def smooth_once(
    potentials: AnyPotentials,
    lanes: Lanes,
    load: Load,
    visit: Visit,
    visited: Visited,
    *,
    log_space: bool,
    method: Method = "auto",
) -> Expectations:
    """Forward-backward in one arithmetic, with the counts pooled over the lanes."""
    if isinstance(potentials, GroupPotentials):
        one = partial(smooth_once, log_space=log_space, method=method)
        return smooth_groups(one, potentials, lanes, load, visit, visited)
    kernel = kernel_for(method)
    return kernel._once(potentials, lambda chain: kernel._sums(chain, lanes, load, visit, visited, True), log_space)


def smooth(
    potentials: AnyPotentials,
    lanes: Lanes,
    load: Load,
    visit: Visit,
    visited: Visited,
    *,
    method: Method = "auto",
    trusted: Array | None = None,
) -> Expectations:
    """Forward-backward for the true chain. `exact` says whether the scaled recursion was enough."""
    if isinstance(potentials, GroupPotentials):
        return smooth_groups(partial(smooth, method=method), potentials, lanes, load, visit, visited)
    kernel = kernel_for(method)
    return kernel._exactly(potentials, lambda chain: kernel._sums(chain, lanes, load, visit, visited, True), trusted)


def best_states(potentials: AnyPotentials, lanes: Lanes, load: Load, method: Method = "auto") -> Array:
    """The (steps, lanes) states of the most probable paths."""
    if isinstance(potentials, GroupPotentials):
        return each_lane(kernel_for(method)._best_states, potentials, lanes, load)[..., 0].T
    return kernel_for(method)._best_states(potentials, lanes, load)


def sample_states(key: Array, potentials: AnyPotentials, lanes: Lanes, load: Load, method: Method = "auto") -> Array:
    """(steps, lanes) states drawn from the posterior over paths."""
    if isinstance(potentials, GroupPotentials):

        def sample(own: Potentials, lane: Lanes, table: Table, key: Array) -> Array:
            return sample_states(key, own, lane, table, method)

        return each_lane(sample, potentials, lanes, load, jax.random.split(key, lanes.rows.shape[1]))[..., 0].T
    return kernel_for(method)._sample_states(key, potentials, lanes, load)


class _Saved(NamedTuple):
    potentials: Potentials
    values: Array
    lanes: Lanes
    sequence: Array
    exact: Array


def log_normalizers(
    method: Method, count: int, potentials: AnyPotentials, values: Array, lanes: Lanes, sequence: Array
) -> Array:
    """The log-normalisers of `count` sequences, from the (N, K) log-likelihoods and (N,) sequence of each row.

    The gradient is one more forward-backward pass, so reverse mode needs memory of order N x K.
    """
    if not isinstance(potentials, GroupPotentials):
        return _log_normalizers(method, count, potentials, values, lanes, sequence)

    def of_lane(own: Potentials, lane: Lanes, table: Table, sequence: Array) -> Array:
        return _log_normalizers(method, count, own, table.values, lane, sequence)

    return each_lane(of_lane, potentials, lanes, Table(values), sequence[lanes.rows.T]).sum(0)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _log_normalizers(
    method: Method, count: int, potentials: Potentials, values: Array, lanes: Lanes, sequence: Array
) -> Array:
    return _log_normalizers_forward(method, count, potentials, values, lanes, sequence)[0]


def _log_normalizers_forward(
    method: Method, count: int, potentials: Potentials, values: Array, lanes: Lanes, sequence: Array
) -> tuple[Array, _Saved]:
    out = _smooth_table(method, False, potentials, values, lanes, None)
    totals = jax.ops.segment_sum(by_row(out.log_scales, lanes, len(values)).astype(float), sequence, count)
    return totals, _Saved(potentials, values, lanes, sequence, out.exact)


def _log_normalizers_backward(
    method: Method, count: int, saved: _Saved, cotangent: Array
) -> tuple[Potentials, Array, None, None]:
    # The scaled recursion has room only for weights up to one. Weights of both signs could also cancel on a raised
    # entry, and hide it from the check, so that of the unweighted pass decides.
    unit = lax.stop_gradient(jnp.abs(cotangent).max())
    unit = jnp.where(unit > 0, unit, 1)
    weights = jnp.where(saved.lanes.present, (cotangent / unit)[saved.sequence[saved.lanes.rows]], 0)
    out = _smooth_table(
        method, True, saved.potentials, saved.values, saved.lanes._replace(weights=weights), saved.exact
    )

    def rescaled(x: Array) -> Array:
        return x.astype(saved.values.dtype) * unit.astype(saved.values.dtype)

    return Potentials(rescaled(out.start_counts), rescaled(out.transition_counts)), rescaled(out.visited), None, None


_log_normalizers.defvjp(_log_normalizers_forward, _log_normalizers_backward)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _smooth_table(
    method: Method, with_marginals: bool, potentials: Potentials, values: Array, lanes: Lanes, trusted: Array | None
) -> Expectations:
    visit, visited = (scatter_rows, jnp.zeros_like(values)) if with_marginals else (ignore, None)
    return smooth(potentials, lanes, Table(values), visit, visited, method=method, trusted=trusted)


@_smooth_table.defjvp
def _smooth_table_jvp(
    method: Method, with_marginals: bool, primals: tuple, tangents: tuple
) -> tuple[Expectations, Expectations]:
    """For second derivatives. Not every kernel can be differentiated, and the reference can."""
    return jax.jvp(partial(_smooth_table.fun, "sequential", with_marginals), primals, tangents)
