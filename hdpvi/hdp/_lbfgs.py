"""L-BFGS inside jit, with a stopping rule and no step that makes things worse."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from hdpvi._foundation.devices import tuning

MAX_EVALUATIONS = 200


class _Search(NamedTuple):
    point: Array  # the best so far
    value: Array
    step: Array  # to try from there
    gain: Array  # what the gradient predicts for that step
    memory: Any
    evaluations: Array


def minimize(objective: Callable[[Array], Array], start: Array) -> Array:
    """The lowest finite point found, `start` included, for an objective in nats with curvature near one.

    optax supplies the directions. A step that does not lower the objective is shortened, in the same loop,
    so that the objective is compiled once.
    """
    solver = optax.scale_by_lbfgs(memory_size=8, scale_init_precond=False)
    negligible = 1e-11 if start.dtype == jnp.float64 else 1e-4

    def attempt(search: _Search) -> _Search:
        point = search.point + search.step
        value, gradient = jax.value_and_grad(objective)(point)
        direction, memory = solver.update(gradient, search.memory, point)
        step = -jnp.where(gradient @ direction > 0, direction, gradient)
        step = step / jnp.maximum(1, jnp.abs(step).max() / 10)
        accepted = _Search(point, value, step, -gradient @ step, memory, search.evaluations + 1)
        shortened = search._replace(step=search.step / 4, gain=search.gain / 4, evaluations=search.evaluations + 1)
        better = (value < search.value - 1e-4 * search.gain) & jnp.isfinite(value + gradient.sum())
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), accepted, shortened)

    def unfinished(search: _Search) -> Array:
        return (search.evaluations == 0) | ((search.gain > negligible) & (search.evaluations < MAX_EVALUATIONS))

    zero = jnp.zeros((), start.dtype)
    first = _Search(start, zero + jnp.inf, jnp.zeros_like(start), zero, solver.init(start), jnp.int32(0))
    if not tuning.current().waits_for_host:
        return lax.while_loop(unfinished, attempt, first).point

    def several(search: _Search) -> _Search:
        """Attempts that the host does not watch. Those after the last one that is needed change nothing."""

        def if_needed(_: Array, search: _Search) -> _Search:
            return jax.tree.map(partial(jnp.where, unfinished(search)), attempt(search), search)

        return lax.fori_loop(0, tuning.UNWATCHED_EVALUATIONS, if_needed, search)

    return lax.while_loop(unfinished, several, several(first)).point
