"""The kernel in C++, for CPUs. `native/problem.h` is the other side of these calls."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from hdpvi._foundation.devices import tuning
from hdpvi.markov._lanes import Lanes, Linear, Load, Sums, Table, Tally, Visit, Visited, ignore, load_steps, visit_steps
from hdpvi.markov.kernels._arithmetic import Arithmetic, Logarithmic, Scaled
from hdpvi.markov.kernels._lane_kernel import LaneKernel
from hdpvi.markov.kernels._library import CHAIN, library
from hdpvi.markov.kernels._native_pieces import GROUP, Edges, Outputs, Steps, smooth_in_pieces
from hdpvi.markov.kernels._sequential import Sequential

VECTOR_BYTES = {16: "portable vectors", 32: "AVX2", 64: "AVX-512"}


class Kind(IntEnum):
    """What the inputs are."""

    LOG_LIKELIHOODS = 0
    FEATURES = 1
    SQUARED = 2


class Operands(NamedTuple):
    initial: Array  # (K,) in the chain's arithmetic
    transitions: Array  # (K, K)
    active: Array  # (K,)
    inputs: Array  # (N, E)
    coefficients: Array  # (K, F), where F is zero for log-likelihoods
    rows: Array  # (B, T)
    starts: Array  # (B, T)


@dataclass(frozen=True)
class Native(LaneKernel):
    """Vector code on XLA's threads, whose results do not depend on their number. This is `method="native"`.

    A chain that needs log space is redone by `Sequential`.

    Attributes:
        vector_bytes: the widest registers to use, if the processor has them: 16, 32 or 64.
    """

    vector_bytes: int = 64

    def __post_init__(self) -> None:
        if self.vector_bytes not in VECTOR_BYTES:
            raise ValueError(f"vector_bytes must be 16, 32 or 64, got {self.vector_bytes!r}")
        if not library().vector_bytes:
            raise ValueError(f"the native kernel is not available, since {library().problem}")

    def _sums(
        self, chain: Scaled | Logarithmic, lanes: Lanes, load: Load, visit: Visit, visited: Visited, pooled: bool
    ) -> Sums:
        if isinstance(chain, Logarithmic):
            return Sequential()._sums(chain, lanes, load, visit, visited, pooled)
        kind, operands = _operands(chain, lanes, load)
        tally = visit if isinstance(visit, Tally) and kind != Kind.LOG_LIKELIHOODS and pooled else None
        with_labels = False if tally is None or tally.with_labels is None else tally.with_labels
        with_marginals = tally is None and visit is not ignore
        out = self._smooth(kind, operands, lanes.weights.T, with_labels, with_marginals, pooled)
        totals = out.totals[0] if pooled else out.totals
        if tally is not None:
            statistics = visited[0] + totals[1 + chain.num_states :].T
            visited = statistics, tally.labelled(visited[1], lanes.rows.T, lambda _: out.states)
        elif with_marginals:
            visited = visit_steps(visit, visited, lanes.rows.T, out.marginals)
        return _as_sums(chain, out, totals, lanes.present.T, lanes.starts.T, visited)

    def _padded_sums(self, chain: Scaled | Logarithmic, values: Array, mask: Array | None) -> Sums:
        """The kernel skips masked steps itself, so nothing is gathered or scattered."""
        if isinstance(chain, Logarithmic):
            return Sequential()._padded_sums(chain, values, mask)
        count, steps, size = values.shape
        present = jnp.ones((count, steps), bool) if mask is None else mask
        first = 0 if mask is None else lax.argmax(mask, 1, jnp.int32)[:, None]
        starts = jnp.broadcast_to(jnp.arange(steps) == first, present.shape)

        def run(initial: Array, transitions: Array, values: Array, present: Array, starts: Array) -> Outputs:
            operands = _of_table(initial, transitions, values.reshape(-1, size), _places(present), starts)
            return self._smooth(Kind.LOG_LIKELIHOODS, operands, present, False, with_marginals=True, pooled=False)

        out = _with_vmap_as_lanes(run)(chain.initial, chain.transitions, values, present, starts)
        return _as_sums(chain, out, out.totals, present, starts, out.marginals)

    def _trace(self, chain: Arithmetic, lanes: Lanes, load: Load, noise: Array) -> tuple[Array, Array]:
        if isinstance(chain, Logarithmic):
            return Sequential()._trace(chain, lanes, load, noise)
        kind, operands = _operands(chain, lanes, load)
        noise = noise.T if isinstance(chain, Scaled) else noise[:0]  # With none, it finds the best path.
        shapes = [(operands.rows.shape, dtype) for dtype in (chain.dtype, chain.dtype, np.int32)]
        scales, shifts, states = self._call(kind, shapes, False, *lax.stop_gradient((operands, noise)))
        return states.T, jnp.where(lanes.present, chain.log_scale(scales.T, lanes.starts) + shifts.T, 0)

    def _smooth(
        self,
        kind: Kind,
        operands: Operands,
        weights: Array,
        with_labels: Array | bool,
        with_marginals: bool,
        pooled: bool,
    ) -> Outputs:
        def smooth(steps: Steps, edges: Edges | None) -> tuple[Outputs, Edges]:
            return self._smooth_lanes(kind, operands, steps, edges, with_labels, with_marginals, pooled)

        def scout(steps: Steps) -> Edges:
            return self._smooth_lanes(kind, operands, steps, None, False, with_marginals=False, pooled=True)[1]

        return smooth_in_pieces(smooth, scout, Steps(operands.rows, operands.starts, weights))

    def _smooth_lanes(
        self,
        kind: Kind,
        operands: Operands,
        lanes: Steps,
        edges: Edges | None,
        with_labels: Array | bool,
        with_marginals: bool,
        pooled: bool,
    ) -> tuple[Outputs, Edges]:
        operands = operands._replace(rows=lanes.rows, starts=lanes.starts)
        count, steps = lanes.rows.shape
        size, num_features = operands.coefficients.shape
        dtype = operands.initial.dtype
        chex.assert_shape(lanes.weights, (count, steps))
        slots = math.ceil(count / _lanes_per_task(count, pooled)) if pooled else count
        shapes = [
            ((count, steps), dtype),
            ((count, steps), dtype),
            ((count, 0 if with_labels is False else steps), np.dtype(np.int32)),
            ((slots, 1 + size + num_features, size), jax.dtypes.canonicalize_dtype(float)),
            ((count, steps * with_marginals, size), dtype),
        ]
        more = lanes.weights.astype(dtype), jnp.asarray(with_labels, bool)
        edges = Edges.closed(count, size, dtype) if edges is None else edges
        *results, forward, backward = self._call(kind, shapes, pooled, operands, *more, updated=edges)
        out = Outputs(*results)
        return out._replace(totals=out.totals.sum(0, keepdims=True)) if pooled else out, Edges(forward, backward)

    def _call(
        self,
        kind: Kind,
        shapes: list[tuple[tuple[int, ...], chex.ArrayDType]],
        pooled: bool,
        operands: Operands,
        *more: Array,
        updated: tuple[Array, ...] = (),
    ) -> list[Array]:
        """Arrays of the `shapes`, and then the `updated` operands, which the kernel overwrites."""
        _check(kind, operands)
        results = [jax.ShapeDtypeStruct(*each) for each in (*shapes, *((x.shape, x.dtype) for x in updated))]
        aliases = {len(operands) + len(more) + index: len(shapes) + index for index in range(len(updated))}
        return list(
            jax.ffi.ffi_call(CHAIN, results, vmap_method="sequential", input_output_aliases=aliases)(
                *operands,
                *more,
                *updated,
                kind=np.int64(kind),
                lanes_per_task=np.int64(_lanes_per_task(len(operands.rows), pooled)),
                vector_bytes=np.int64(self.vector_bytes),
                pooled=pooled,
            )
        )


def _lanes_per_task(num_lanes: int, pooled: bool) -> int:
    """It follows from the shape alone, so that sums have the same order on any number of threads."""
    if num_lanes < tuning.FEWEST_GROUPED_LANES:
        return 1
    return GROUP * math.ceil(num_lanes / (GROUP * tuning.MOST_NATIVE_TASKS))


def _operands(chain: Arithmetic, lanes: Lanes, load: Load) -> tuple[Kind, Operands]:
    potentials = (
        (chain.initial, chain.transitions) if isinstance(chain, Scaled) else (chain.log_initial, chain.log_transitions)
    )
    rows, starts = lanes.rows.T.astype(jnp.int32), lanes.starts.T
    if isinstance(load, Linear) and load.coefficients.shape[1] <= tuning.MOST_FUSED_FEATURES:
        kind = Kind.SQUARED if load.squared else Kind.FEATURES
        return kind, Operands(*potentials, load.active, load.inputs, load.coefficients, rows, starts)
    if isinstance(load, Table):
        return Kind.LOG_LIKELIHOODS, _of_table(*potentials, load.values, rows, starts)
    values = load_steps(load, rows, chain.num_states).reshape(rows.size, -1)
    return Kind.LOG_LIKELIHOODS, _of_table(*potentials, values, _places(rows >= 0), starts)


def _of_table(initial: Array, transitions: Array, values: Array, rows: Array, starts: Array) -> Operands:
    size, dtype = len(initial), initial.dtype
    return Operands(
        initial, transitions, jnp.ones(size, bool), values.astype(dtype), jnp.zeros((size, 0), dtype), rows, starts
    )


def _places(present: Array) -> Array:
    """The rows of a table that has one for every step."""
    return jnp.where(present, jnp.arange(present.size, dtype=jnp.int32).reshape(present.shape), -1)


def _check(kind: Kind, operands: Operands) -> None:
    """The C++ relies on these."""
    size = len(operands.initial)
    width = operands.inputs.shape[1]
    num_features = {Kind.LOG_LIKELIHOODS: 0, Kind.FEATURES: width, Kind.SQUARED: width * (width + 1) // 2}[kind]
    chex.assert_shape([operands.transitions, operands.active], [(size, size), (size,)])
    chex.assert_shape(operands.coefficients, (size, num_features))
    chex.assert_shape(operands.inputs, (None, size if kind == Kind.LOG_LIKELIHOODS else None))
    chex.assert_equal_shape([operands.rows, operands.starts])
    real = operands.initial.dtype
    chex.assert_equal([x.dtype for x in operands], [real, real, np.bool_, real, real, np.int32, np.bool_])
    chex.assert_equal(real in (np.float32, np.float64), True)


def _as_sums(chain: Scaled, out: Outputs, totals: Array, present: Array, starts: Array, visited: Visited) -> Sums:
    log_scales = jnp.where(present, chain.log_scale(out.scales, starts) + out.shifts, 0)
    counts = totals[..., 1 : 1 + chain.num_states, :] * chain.transitions
    return Sums(log_scales.T, totals[..., 0, :], counts, visited)


def _with_vmap_as_lanes(run: Callable[..., Outputs]) -> Callable[..., Outputs]:
    """`run(initial, transitions, *arrays of lanes)`, for which a vmap over the lanes alone is one wider call."""
    batchable = custom_vmap(run)

    @batchable.def_vmap
    def mapped(size: int, batched: list[bool], *arguments: Array) -> tuple[Outputs, Outputs]:
        spread = [
            x if own else jnp.broadcast_to(x, (size, *x.shape)) for x, own in zip(arguments, batched, strict=True)
        ]
        if any(batched[:2]):
            out = lax.map(lambda arguments: batchable(*arguments), spread)
        else:
            out = batchable(*arguments[:2], *(lax.collapse(x, 0, 2) for x in spread[2:]))
            out = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), out)
        return out, jax.tree.map(lambda _: True, out)

    return batchable
