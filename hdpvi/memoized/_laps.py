"""Laps over batches whose statistics are remembered, so that the objective is that of the whole data."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

# Each is a pytree of the model's own.
Parameters: TypeAlias = Any  # the global factors of q
Statistics: TypeAlias = Any  # all that the objective needs of the local factors; those of separate batches add
Details: TypeAlias = Any  # whatever else a local step finds
Batch: TypeAlias = Any

LocalStep = Callable[[Parameters, Batch], tuple[Statistics, Details]]
GlobalStep = Callable[[Parameters, Statistics], tuple[Parameters, Any]]
"""(parameters, whole-data statistics) to new parameters and their objective."""


class State(NamedTuple):
    """Where memoized inference stands."""

    parameters: Parameters
    objective: Any  # exact after a lap; before the first it rests on statistics that were only guessed
    total: Statistics
    memory: tuple[Statistics, ...]  # of each batch
    details: tuple[Details, ...]  # of each batch; empty before the first lap


def begin(global_step: GlobalStep, parameters: Parameters, guess: Statistics, num_batches: int) -> State:
    """Start from guessed statistics. The first lap replaces them, a share with each batch.

    Args:
        global_step: from (parameters, whole-data statistics) to new parameters and their objective.
        parameters: what the first global step is given.
        guess: statistics as if of the whole data.
        num_batches: how many batches each lap will visit.

    Returns:
        A state for `lap`.

    >>> mean = lambda _, total: (total[1] / total[0], total[1] ** 2 / total[0])
    >>> float(begin(mean, 0.0, jnp.array([2.0, 6.0]), 1).parameters)
    3.0
    """
    return State(*global_step(parameters, guess), guess, _shares(guess, num_batches), ())


def lap(
    local_step: LocalStep,
    global_step: GlobalStep,
    state: State,
    batches: Sequence[Batch],
    interim_step: GlobalStep | None = None,
) -> State:
    """Visit each batch once, with a global step after each; before the last, a cheaper `interim_step` if given.

        total <- total - memory[b] + local_step(parameters, batch b)

    The lap ends on a plain sum of the new statistics, so that rounding cannot pile up. Sums are in the widest float
    that is enabled.

    Args:
        local_step: from (parameters, batch) to the batch's statistics, and any details to keep.
        global_step: from (parameters, whole-data statistics) to new parameters and their objective.
        state: from `begin`, or from the last lap.
        batches: the same ones, in the same order, on every lap.
        interim_step: like `global_step`; its objective is not used.

    Returns:
        The state after the last batch, whose objective is that of the whole data.

    >>> sums = lambda _, batch: (jnp.array([len(batch), batch.sum()]), None)
    >>> mean = lambda _, total: (total[1] / total[0], total[1] ** 2 / total[0])
    >>> state = begin(mean, 0.0, jnp.ones(2), 2)
    >>> float(lap(sums, mean, state, [jnp.array([1.0, 2.0]), jnp.array([6.0])]).parameters)
    3.0
    """
    parameters = state.parameters
    total = state.total
    resummed = None
    memory, details = [], []
    for batch, old in zip(batches, state.memory, strict=True):
        statistics, detail = local_step(parameters, batch)
        memory.append(statistics)
        details.append(detail)
        resummed = statistics if resummed is None else _add(resummed, statistics)
        if len(memory) < len(batches):
            total = _exchange(total, old, statistics)
            parameters, _ = (interim_step or global_step)(parameters, total)
    return State(*global_step(parameters, resummed), resummed, tuple(memory), tuple(details))


def rebatched(state: State, num_batches: int) -> State:
    """The same state, with its statistics shared out evenly among another number of batches."""
    return state._replace(memory=_shares(state.total, num_batches), details=state.details[:1])


def _shares(total: Statistics, num_batches: int) -> tuple[Statistics, ...]:
    return (total if num_batches == 1 else _scale(total, 1 / num_batches),) * num_batches


@jax.jit
def _add(a: Statistics, b: Statistics) -> Statistics:
    return jax.tree.map(lambda a, b: jnp.asarray(a, float) + b, a, b)


@jax.jit
def _exchange(total: Statistics, old: Statistics, new: Statistics) -> Statistics:
    return jax.tree.map(lambda total, old, new: jnp.asarray(total, float) - old + new, total, old, new)


@jax.jit
def _scale(statistics: Statistics, factor: float) -> Statistics:
    return jax.tree.map(lambda x: x * factor, statistics)
