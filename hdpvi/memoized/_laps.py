"""Laps over batches whose statistics are remembered, so that the objective is that of the whole data."""

from collections.abc import Callable, Sequence
from itertools import accumulate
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


def lap(local_step: LocalStep, global_step: GlobalStep, state: State, batches: Sequence[Any]) -> State:
    """Visit each batch once, with a global step after each.

    Totals are this lap's statistics plus the last lap's for the batches still to come. Nothing is ever
    subtracted, so they cannot drift or go negative.
    """
    to_come = list(accumulate(state.memory[:0:-1], _add))
    parameters, fresh, memory, details = state.parameters, None, [], []
    for batch in batches:
        statistics, detail = local_step(parameters, batch)
        memory.append(statistics)
        details.append(detail)
        fresh = statistics if fresh is None else _add(fresh, statistics)
        parameters, objective = global_step(parameters, _add(fresh, to_come.pop()) if to_come else fresh)
    return State(parameters, objective, fresh, tuple(memory), tuple(details))


@jax.jit
def _add(a: Any, b: Any) -> Any:
    return jax.tree.map(jnp.add, a, b)


@jax.jit
def _scale(tree: Any, factor: float) -> Any:
    return jax.tree.map(lambda x: x * factor, tree)
