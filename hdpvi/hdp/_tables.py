"""Table counts of the Chinese restaurant process."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.draws import uniform


@jax.jit
def sample_tables(key: Array, customers: Any, concentration: Any, override: Any = 0.0) -> Array:
    """The number of tables that `customers` open, drawn exactly, element by element.

    Customer i (from 0) opens one with probability concentration / (i + concentration + override). With no
    `override`, p(m) is proportional to S(n, m) concentration^m. With the sticky kappa as `override`, the result
    is the count that is left once Fox et al.'s override variables are taken out.

    That probability only falls, so a geometric jump at the current rate finds the next candidate, who is then
    accepted at the ratio of the rates. The cost follows concentration * log(customers), not `customers`.

    Args:
        key: a JAX random key.
        customers: an array of counts.
        concentration: a number, or one for each count.
        override: likewise.

    Returns:
        Whole numbers as floats, in the shape of `customers`.

    >>> sample_tables(jax.random.key(0), jnp.array([0, 1, 1e7]), 1e-9).tolist()
    [0.0, 1.0, 1.0]
    """
    customers, concentration, override = jnp.broadcast_arrays(
        *(jnp.asarray(x, float) for x in (customers, concentration, override))
    )

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, seated, tables = carry
        jump, accept = uniform(jax.random.fold_in(key, index), (2, *customers.shape))
        others = seated + override
        candidate = seated + jnp.floor(-jnp.log(jump) / jnp.log1p(concentration / others))
        opens = (candidate < customers) & (accept * (candidate + override + concentration) < others + concentration)
        # Past 2^24 in float32, adding one changes nothing; the next number that exists stands in.
        return index + 1, jnp.maximum(candidate + 1, jnp.nextafter(candidate, jnp.inf)), tables + opens

    first = ((customers > 0) & (override == 0)).astype(float)
    return lax.while_loop(lambda carry: (carry[1] < customers).any(), advance, (jnp.int32(0), first, first))[2]
