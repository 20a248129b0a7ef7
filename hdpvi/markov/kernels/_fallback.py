"""Redoing work that a check did not trust, at no cost where it did."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")
U = TypeVar("U")


def unless(trusted: Array, result: T, redo: Callable[[U], T], operand: U) -> T:
    """`result` if trusted, else `redo(operand)`. Unlike a `cond`, this skips `redo` under vmap too."""

    def body(carry: tuple[Array, T]) -> tuple[Array, T]:
        done, old = carry
        # The barrier ties the work to the loop's state, so that the compiler cannot hoist it out.
        new = redo(lax.optimization_barrier((done, operand))[1])
        return jnp.array(True), jax.tree.map(partial(jnp.where, trusted), old, jax.tree.map(jnp.squeeze, new))

    # XLA may lay out an axis of one differently in the loop, and then copies the whole array to enter it.
    _, chosen = lax.while_loop(lambda carry: ~carry[0], body, (everywhere(trusted), jax.tree.map(jnp.squeeze, result)))
    return jax.tree.map(lambda x, like: x.reshape(like.shape), chosen, result)


@custom_vmap
def everywhere(flag: Array) -> Array:
    """Under vmap, whether it holds in every lane. A loop on a flag of each lane's own would copy all its results."""
    return flag


@everywhere.def_vmap
def _everywhere_mapped(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return everywhere(flags.all()), False
