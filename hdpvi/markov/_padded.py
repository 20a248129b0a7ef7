"""Between the padded (B, T, K) arrays of the public chain algorithms and the lanes that they run on."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from hdpvi.markov._lanes import Lanes, Load, Potentials, as_lanes, by_row

T = TypeVar("T")


class PerSequence(NamedTuple):
    """Marks potentials whose first axis is the sequences: (B, K) for the first state, or (B, K, K) transitions.

    A bare (n, K, K) array always means transitions that differ by step.

    >>> from hdpvi import markov
    >>> stay_or_swap = PerSequence(jnp.log(jnp.stack([jnp.eye(2), 1 - jnp.eye(2)])))
    >>> markov.viterbi(jnp.array([0.0, -1.0]), stay_or_swap, jnp.zeros((2, 3, 2))).tolist()
    [[0, 0, 0], [0, 1, 0]]
    """

    values: Any


def differ_by_sequence(*potentials: Any) -> bool:
    return any(isinstance(x, PerSequence) for x in potentials)


def each_sequence(
    function: Callable[..., T], initial: Any, transitions: Any, values: Any, mask: Any, key: Array | None = None
) -> T:
    """Map a chain algorithm over a batch of which some potentials are `PerSequence`. A `key` is its first argument."""
    values = jnp.asarray(values)
    if values.ndim != 3:
        raise ValueError(f"with PerSequence potentials, log_likelihoods must have shape (B, T, K), got {values.shape}")
    count, _, size = values.shape
    arguments, axes = [], []
    for name, x, shape in (
        ("log_initial", initial, (count, size)),
        ("log_transitions", transitions, (count, size, size)),
    ):
        own = isinstance(x, PerSequence)
        x = jnp.asarray(x.values if own else x)
        if own and x.shape != shape:
            raise ValueError(f"a PerSequence {name} must have shape {shape}, got {x.shape}")
        arguments.append(x)
        axes.append(0 if own or x.ndim == 4 else None)
    if mask is not None and (mask := jnp.asarray(mask)).shape != values.shape[:2]:
        raise ValueError(f"mask must have shape {values.shape[:2]}, got {mask.shape}")
    keys = () if key is None else (jax.random.split(key, count),)
    return jax.vmap(function, (*[0] * len(keys), *axes, 0, 0))(*keys, *arguments, values, mask)


def as_batch(
    initial: Any, transitions: Any, values: ArrayLike, mask: ArrayLike | None, varying: bool = False
) -> tuple[tuple[Potentials, Array, Any], bool]:
    """Check shapes, and give one sequence a batch axis. If `varying`, transitions may have axes of steps."""
    if differ_by_sequence(initial, transitions):
        raise TypeError("this function takes no PerSequence potentials: map it over the sequences with jax.vmap")
    initial, transitions, values = map(jnp.asarray, (initial, transitions, values))
    if values.ndim not in (2, 3) or not values.size:
        raise ValueError(f"log_likelihoods must have shape (T, K) or (B, T, K) and not be empty, got {values.shape}")
    steps, size = values.shape[-2:]
    mask = None if mask is None else jnp.asarray(mask, bool)
    leading: tuple[int, ...] = ()
    if varying and transitions.ndim > 2:
        if values.ndim == transitions.ndim == 3 and len(transitions) == len(values) > 1:
            _check_meant_by_step(len(values), steps)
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


def _check_meant_by_step(count: int, steps: int) -> None:
    """For (B, K, K) transitions beside (B, T, K) likelihoods."""
    advice = f"if these {count} matrices are one for each sequence, wrap them in markov.PerSequence"
    if count not in (steps, steps - 1):
        raise ValueError(f"log_transitions must have a matrix for each of the {steps} steps: {advice}")
    warnings.warn(f"log_transitions are taken as one for each step: {advice}; if not, give (B, T, K, K)", stacklevel=2)


def without_invalid_paths(paths: Array, potentials: Potentials, values: Array, mask: Array | None) -> Array:
    """The (B, T) paths, with -1 throughout a sequence that has a NaN or that no path can explain.

    A kernel finds a possible path if there is one, so it is enough to look along the one that it found.
    """
    present = jnp.ones(paths.shape, bool) if mask is None else mask
    steps = jnp.arange(paths.shape[1])
    if mask is None:
        before = jnp.broadcast_to(steps - 1, paths.shape)
    else:
        before = jnp.roll(lax.cummax(jnp.where(present, steps, -1), axis=1), 1, axis=1).at[:, 0].set(-1)
    sequences = jnp.arange(len(paths))[:, None]
    transitions = potentials.log_transitions
    leading = (sequences, steps)[4 - transitions.ndim :]
    entering = jnp.where(
        before < 0, potentials.log_initial[paths], transitions[*leading, paths[sequences, before], paths]
    )
    possible = jnp.isfinite(entering + values[sequences, steps, paths]) & (values < jnp.inf).all(2)
    possible &= (potentials.log_initial < jnp.inf).all() & ((transitions < jnp.inf).all((-2, -1)) | (before < 0))
    return jnp.where((possible | ~present).all(1, keepdims=True), paths, -1)


def unbatch(result: Any, single: bool) -> Any:
    return jax.tree.map(lambda x: x[0], result) if single else result


def padded_path(decode: Callable[[Lanes, Load], Array], values: Array, mask: Array | None) -> Array:
    """The (B, T) states that `decode(lanes, load)` chooses, with -1 at masked steps."""
    lanes, load = as_lanes(values, mask)
    return by_row(decode(lanes, load) + 1, lanes, lanes.rows.size).reshape(values.shape[:2]) - 1
