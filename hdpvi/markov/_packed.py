"""Exact inference on packed lanes: the fast scaled recursion where it can be trusted, log space where not."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.draws import uniform
from hdpvi.markov._arithmetic import Arithmetic, Logarithmic, MaxPlus, Scaled
from hdpvi.markov._schedules import Pass
from hdpvi.markov._sweeps import Lanes, Load, Visit, join_blocks, row_blocks

T = TypeVar("T")


class Potentials(NamedTuple):
    log_initial: Array  # (K,)
    log_transitions: Array  # (K, K), from row to column


class Expectations(NamedTuple):
    log_scales: Array  # (steps, lanes) each step's term of its sequence's log-normaliser
    start_counts: Array
    transition_counts: Array
    visited: Any
    potentials: Potentials  # those of the chain that was smoothed, which the floor may have raised
    exact: Array  # whether that chain is the true one, to rounding


def smooth_once(
    potentials: Potentials,
    lanes: Lanes,
    load: Load,
    visit: Visit,
    visited: Any,
    *,
    log_space: bool,
    pooled: bool = True,
    method: str = "auto",
) -> Expectations:
    """Forward-backward in one arithmetic."""
    chain = Logarithmic(*potentials) if log_space else Scaled(*potentials)
    run = Pass(chain, lanes, load, "sequential" if log_space else method)
    return assess(potentials, chain, run.log_scales, *run.smooth(visit, visited, pooled))


def assess(
    potentials: Potentials,
    chain: Arithmetic,
    log_scales: Array,
    start_counts: Array,
    counts: Array,
    visited: Any,
) -> Expectations:
    """The results of smoothing `chain`, and whether they hold for the true `potentials` too."""
    used, exact = Potentials(chain.log_initial, chain.log_transitions), jnp.array(True)
    if isinstance(chain, Scaled):
        uses = zip(used, potentials, (start_counts, counts), strict=True)
        raised = sum(jnp.where(a > b, jnp.abs(n), 0).sum() for a, b, n in uses)
        exact = (raised <= 100 * jnp.finfo(chain.dtype).eps) & jnp.isfinite(log_scales).all()
    return Expectations(log_scales, start_counts, counts, visited, used, exact)


def smooth(
    potentials: Potentials,
    lanes: Lanes,
    load: Load,
    visit: Visit,
    visited: Any,
    *,
    method: str = "auto",
) -> Expectations:
    """Forward-backward for the true chain."""
    run = _smoother(lanes, load, visit, visited, method)
    return made_exact(run(potentials, log_space=False), potentials, partial(run, log_space=True))


def made_exact(fast: Expectations, potentials: Potentials, redo: Callable[[Potentials], Expectations]) -> Expectations:
    """The scaled results with the floor taken out of their counts, or `redo(potentials)` where that will not do."""
    start_counts, counts = (
        jnp.where(raised > true, n * jnp.exp(true - raised), n)
        for n, raised, true in zip(fast[1:3], fast.potentials, potentials, strict=True)
    )
    fast = fast._replace(start_counts=start_counts, transition_counts=counts, potentials=potentials)
    return _unless(fast.exact, fast, redo, potentials)


def best_states(potentials: Potentials, lanes: Lanes, load: Load, method: str = "auto") -> Array:
    """The (steps, lanes) states of the most probable paths."""
    chain = MaxPlus(*potentials)
    return Pass(chain, lanes, load, method).trace_back(jnp.zeros(lanes.rows.shape, chain.dtype))


def sample_states(key: Array, potentials: Potentials, lanes: Lanes, load: Load, method: str = "auto") -> Array:
    """(steps, lanes) states drawn from the posterior over paths.

    A draw from the raised chain is accepted with probability (true weight) / (raised weight), which is rejection
    sampling. After a rejection one draw in log space ends it.
    """
    fast_key, accept_key, slow_key = jax.random.split(key, 3)
    chain = Scaled(*potentials)
    run = Pass(chain, lanes, load, method)
    states = run.trace_back(uniform(fast_key, lanes.rows.shape, chain.dtype))
    excess = jnp.concatenate([chain.log_initial[None], chain.log_transitions]) - jnp.vstack(potentials)
    source = jnp.where(lanes.starts, 0, jnp.roll(states, 1, axis=0) + 1)
    log_ratio = jnp.where(lanes.present, excess[source, states], 0).sum()
    accepted = (jnp.log(uniform(accept_key, ())) < -log_ratio) & jnp.isfinite(run.log_scales).all()

    def redo(potentials: Potentials) -> Array:
        run = Pass(Logarithmic(*potentials), lanes, load, "sequential")
        return run.trace_back(uniform(slow_key, lanes.rows.shape, chain.dtype))

    return _unless(accepted, states, redo, potentials)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def log_normalizers(
    method: str, count: int, potentials: Potentials, values: Array, lanes: Lanes, sequence: Array
) -> Array:
    """The log-normalisers of `count` sequences, from the (N, K) log-likelihoods and (N,) sequence of each row.

    The gradient is one more forward-backward pass, so reverse mode needs memory of order N x K.
    """
    return _log_normalizers_forward(method, count, potentials, values, lanes, sequence)[0]


def _log_normalizers_forward(
    method: str, count: int, potentials: Potentials, values: Array, lanes: Lanes, sequence: Array
) -> tuple[Array, Any]:
    run = _smoother(lanes, lambda rows: values[rows], lambda *_: None, None, method)
    fast = run(potentials, log_space=False)
    log_scales = made_exact(fast, potentials, partial(run, log_space=True)).log_scales
    totals = jax.ops.segment_sum(by_row(log_scales, lanes, len(values)).astype(float), sequence, count)
    return totals, (potentials, values, lanes, sequence, fast.exact)


def _log_normalizers_backward(method: str, count: int, saved: Any, cotangent: Array) -> tuple[Any, ...]:
    potentials, values, lanes, sequence, exact = saved
    # The scaled recursion has room only for weights up to one. Weights of both signs could also cancel on a raised
    # entry, and hide it from the check, so that of the unweighted pass decides.
    unit = lax.stop_gradient(jnp.abs(cotangent).max())
    unit = jnp.where(unit > 0, unit, 1)
    weighted = lanes._replace(weights=jnp.where(lanes.present, (cotangent / unit)[sequence[lanes.rows]], 0))
    run = _smoother(weighted, lambda rows: values[rows], scatter_rows, jnp.zeros_like(values), method)
    out = made_exact(run(potentials, log_space=False)._replace(exact=exact), potentials, partial(run, log_space=True))
    initial, transitions, marginals = (x.astype(values.dtype) * unit.astype(values.dtype) for x in out[1:4])
    return Potentials(initial, transitions), marginals, None, None


def _smoother(lanes: Lanes, load: Load, visit: Visit, visited: Any, method: str) -> Callable[..., Expectations]:
    return partial(smooth_once, lanes=lanes, load=load, visit=visit, visited=visited, method=method)


log_normalizers.defvjp(_log_normalizers_forward, _log_normalizers_backward)


def load_all(load: Load, num_rows: int, num_states: int) -> Array:
    """(N, K) log-likelihoods, a block at a time; reverse mode recomputes each block's features."""
    return join_blocks(lax.map(jax.checkpoint(load), row_blocks(num_rows, num_states)))[:num_rows]


def by_row(per_step: Array, lanes: Lanes, num_rows: int) -> Array:
    """(steps, lanes) values as (N,), with zero for rows that no lane holds."""
    return scatter_rows(jnp.zeros(num_rows, per_step.dtype), lanes.rows, per_step)


def scatter_rows(table: Array, rows: Array, values: Array) -> Array:
    """Write `values` to the `rows` of `table`, skipping row -1. As a `Visit`, it collects the marginals."""
    return table.at[rows].set(values, mode="drop", wrap_negative_indices=False)


def _unless(trusted: Array, result: T, redo: Callable[[Potentials], T], potentials: Potentials) -> T:
    """`result` if trusted, else `redo(potentials)`. Unlike a `cond`, this skips `redo` under vmap too."""

    def body(carry: tuple[Array, T]) -> tuple[Array, T]:
        # The barrier ties the work to the loop's state, so that the compiler cannot hoist it out.
        return jnp.array(True), redo(lax.optimization_barrier((carry[0], potentials))[1])

    return lax.while_loop(lambda carry: ~carry[0], body, (trusted, result))[1]
