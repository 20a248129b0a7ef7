"""Between the padded (B, T, K) arrays of the public chain algorithms and the lanes that they run on."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from hdpvi.markov._lanes import Lanes, Load, Potentials, as_lanes, by_row


def as_batch(
    initial: ArrayLike, transitions: ArrayLike, values: ArrayLike, mask: ArrayLike | None, varying: bool = False
) -> tuple[tuple[Potentials, Array, Any], bool]:
    """Check shapes, and give one sequence a batch axis. If `varying`, transitions may have axes of steps."""
    initial, transitions, values = map(jnp.asarray, (initial, transitions, values))
    if values.ndim not in (2, 3) or not values.size:
        raise ValueError(f"log_likelihoods must have shape (T, K) or (B, T, K) and not be empty, got {values.shape}")
    steps, size = values.shape[-2:]
    mask = None if mask is None else jnp.asarray(mask, bool)
    leading: tuple[int, ...] = ()
    if varying and transitions.ndim > 2:
        leading = values.shape[:-1][-(transitions.ndim - 2) :]
        if transitions.shape == (*leading[:-1], steps - 1, size, size):
            transitions = jnp.pad(transitions, [(0, 0)] * (len(leading) - 1) + [(1, 0), (0, 0), (0, 0)])
    for name, x, shape in (
        ("log_initial", initial, (size,)),
        ("log_transitions", transitions, (*leading, size, size)),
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


def padded_path(decode: Callable[[Lanes, Load], Array], values: Array, mask: Array | None) -> Array:
    """The (B, T) states that `decode(lanes, load)` chooses, with -1 at masked steps."""
    lanes, load = as_lanes(values, mask)
    return by_row(decode(lanes, load) + 1, lanes, lanes.rows.size).reshape(values.shape[:2]) - 1
