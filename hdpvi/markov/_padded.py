"""Between the padded (B, T, K) arrays of the public chain algorithms and the lanes that they run on."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hdpvi.markov import _packed
from hdpvi.markov._packed import Potentials
from hdpvi.markov._sweeps import Lanes, Load


def as_batch(initial: Any, transitions: Any, values: Any, mask: Any) -> tuple[tuple[Potentials, Array, Any], bool]:
    """Check shapes, and give one sequence a batch axis."""
    initial, transitions, values = map(jnp.asarray, (initial, transitions, values))
    if values.ndim not in (2, 3) or not values.size:
        raise ValueError(f"log_likelihoods must have shape (T, K) or (B, T, K) and not be empty, got {values.shape}")
    size = values.shape[-1]
    mask = None if mask is None else jnp.asarray(mask, bool)
    for name, x, shape in (
        ("log_initial", initial, (size,)),
        ("log_transitions", transitions, (size, size)),
        ("mask", mask, values.shape[:-1]),
    ):
        if x is not None and x.shape != shape:
            raise ValueError(f"{name} must have shape {shape} for log_likelihoods of {values.shape}, got {x.shape}")
    dtype = jnp.promote_types(jnp.result_type(values, 0.0), jnp.float32)
    potentials = Potentials(initial.astype(dtype), transitions.astype(dtype))
    batch = values.astype(dtype).reshape(-1, *values.shape[-2:])
    return (potentials, batch, None if mask is None else mask.reshape(batch.shape[:2])), values.ndim == 2


def unbatch(result: Any, single: bool) -> Any:
    return jax.tree.map(lambda x: x[0], result) if single else result


def as_lanes(values: Array, mask: Array | None) -> tuple[Lanes, Load]:
    """One lane per sequence, with its unmasked steps moved to the front."""
    count, steps, size = values.shape
    rows = jnp.arange(count * steps, dtype=jnp.int32).reshape(count, steps)
    if mask is not None:
        place = jnp.where(mask, jnp.cumsum(mask, axis=1) - 1, steps)
        rows = jnp.full_like(rows, -1).at[jnp.arange(count)[:, None], place].set(rows, mode="drop")
    lanes = Lanes(rows.T, (rows.T < 0).at[0].set(True), rows.T >= 0)
    return lanes, lambda rows: values.reshape(-1, size).at[rows].get(mode="clip", wrap_negative_indices=False)


def padded_path(decode: Any, values: Array, mask: Array | None) -> Array:
    """The (B, T) states that `decode(lanes, load)` chooses, with -1 at masked steps."""
    lanes, load = as_lanes(values, mask)
    return _packed.by_row(decode(lanes, load) + 1, lanes, lanes.rows.size).reshape(values.shape[:2]) - 1
