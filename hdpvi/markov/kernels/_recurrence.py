"""The inner loop of the scaled recursions, in the form that XLA runs fastest.

A step is so small that its cost is mostly the number of kernels in it. On a CPU, a loop body of more than eight
kernels also loses the runtime's cheap sequential dispatch, so count them before adding one.
"""

from collections.abc import Callable

from jax import Array, lax

from hdpvi._foundation.devices import tuning
from hdpvi._foundation.numerics.stable import padded_dot


def recur(
    advance: Callable[[Array, Array, Array], Array],
    start: Array,
    inputs: Array,
    flags: Array,
    axis: int,
    reverse: bool = False,
) -> Array:
    """Every value of `value = advance(value, inputs[t], flags[t])`, where t runs along `axis`.

    Unlike `lax.scan`, it needs no transpose, and each value overwrites its input.
    """
    length = inputs.shape[axis]

    def body(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (value, table), t = carry, length - 1 - index if reverse else index
        step = (lax.dynamic_index_in_dim(x, t, axis, False, allow_negative_indices=False) for x in (table, flags))
        value = advance(value, *step)
        return value, lax.dynamic_update_index_in_dim(table, value, t, axis, allow_negative_indices=False)

    return lax.fori_loop(0, length, body, (start, inputs), unroll=tuning.current().unrolled_steps)[1]


def fuses(messages: Array) -> bool:
    """Whether `step_product` spells out the product of these (lanes, K) messages."""
    lanes, size = messages.shape
    backend = tuning.current()
    return size <= backend.spelled_out_states and lanes * size**2 <= backend.spelled_out_work


def step_product(messages: Array, matrix: Array) -> Array:
    """messages @ matrix. A small one is spelled out, so that it joins the rest of its step in one kernel."""
    if not fuses(messages):
        return padded_dot(messages, matrix)
    terms = [messages[:, row, None] * matrix[row] for row in range(len(matrix))]
    return sum(terms[2::2], terms[0]) + sum(terms[1::2])  # Two sums wait half as long on their additions.
