"""Laps over batches whose statistics are remembered, so that the objective is that of the whole data."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

LocalStep = Callable[[Any, Any], tuple[Any, Any]]
"""(parameters, batch) to the batch's additive statistics, and anything else worth keeping about it."""

GlobalStep = Callable[[Any, Any], tuple[Any, Any]]
"""(parameters, whole-data statistics) to new parameters and their objective."""


class State(NamedTuple):
    parameters: Any
    objective: Any  # exact after a lap; before the first it rests on statistics that were only guessed
    total: Any
    memory: tuple[Any, ...]  # the statistics of each batch
    details: tuple[Any, ...]  # what else the local step returned for each


def begin(global_step: GlobalStep, parameters: Any, guess: Any, num_batches: int) -> State:
    """Start from guessed whole-data statistics. The first lap replaces them, a share with each batch."""
    share = guess if num_batches == 1 else _scale(guess, 1 / num_batches)
    return State(*global_step(parameters, guess), guess, (share,) * num_batches, ())


def lap(
    local_step: LocalStep,
    global_step: GlobalStep,
    state: State,
    batches: Sequence[Any],
    interim_step: GlobalStep | None = None,
) -> State:
    """Visit each batch once, with a global step after each; before the last, a cheaper `interim_step` if given.

    Within the lap each batch's new statistics replace its old ones in the total. The lap ends on a plain sum of
    the new ones, so that rounding cannot pile up. Sums are in the widest float that is enabled.
    """
    parameters, total, fresh, memory, details = state.parameters, state.total, None, [], []
    for batch, old in zip(batches, state.memory, strict=True):
        statistics, detail = local_step(parameters, batch)
        memory.append(statistics)
        details.append(detail)
        fresh = statistics if fresh is None else _add(fresh, statistics)
        if len(memory) < len(batches):
            total = _exchange(total, old, statistics)
            parameters, _ = (interim_step or global_step)(parameters, total)
    return State(*global_step(parameters, fresh), fresh, tuple(memory), tuple(details))


@jax.jit
def _add(a: Any, b: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.asarray(a, float) + b, a, b)


@jax.jit
def _exchange(total: Any, old: Any, new: Any) -> Any:
    return jax.tree.map(lambda total, old, new: jnp.asarray(total, float) - old + new, total, old, new)


@jax.jit
def _scale(tree: Any, factor: float) -> Any:
    return jax.tree.map(lambda x: x * factor, tree)
