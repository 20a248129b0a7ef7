"""Smoothing a few long lanes natively as many short ones, which fill the vector registers and the threads.

A chain forgets. So the messages that cross a cut can be guessed from a stretch on either side of it. Smoothing a piece
then gives the messages at its own ends, and those are the true ones if it was given the true ones. If every guess
agrees with them to rounding, by induction all are true. Otherwise they are the next guess. Each round
settles at least one more cut in each direction, so even a chain that never forgets is done after one for each piece.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.devices import tuning
from hdpvi.markov.kernels._arithmetic import AGREEMENT

GROUP = 4  # lanes that advance together, and rows in a tile of any product; kGroup in passes.h


class Steps(NamedTuple):
    """Each field is (B, T)."""

    rows: Array
    starts: Array
    weights: Array


class Edges(NamedTuple):
    """The (B, K) messages that enter lanes, each summing to one, or those that leave them, at any scale."""

    forward: Array  # p(the state before the cut, the rows before it)
    backward: Array  # p(the rows after the cut | the state after it); zero if no sequence crosses the cut

    @classmethod
    def closed(cls, count: int, size: int, dtype: Any) -> "Edges":
        return cls(jnp.ones((count, size), dtype), jnp.zeros((count, size), dtype))


class Outputs(NamedTuple):
    scales: Array  # (B, T)
    shifts: Array  # (B, T)
    states: Array  # (B, T), or (B, 0) if there are no labels
    totals: Array  # (B, 1 + K + F, K), or (1, ...) if the lanes are pooled
    marginals: Array  # (B, T, K), or (B, 0, K)


def num_pieces(count: int, length: int) -> int:
    """Of each lane. It follows from the shape alone, so that results do not depend on the number of threads."""
    pieces = min(math.ceil(tuning.NATIVE_PIECES / count), length // tuning.SHORTEST_PIECE)
    return pieces if count < tuning.FEWEST_GROUPED_LANES <= count * pieces else 1


def smooth_in_pieces(
    smooth: Callable[[Steps, Edges | None], tuple[Outputs, Edges]],
    scout: Callable[[Steps], Edges],
    steps: Steps,
) -> Outputs:
    """The outputs of `smooth(steps, None)`. `scout` gives the messages that leave lanes which none enter."""
    count, length = steps.rows.shape
    pieces = num_pieces(count, length)
    if pieces == 1:
        return smooth(steps, None)[0]

    def cut(table: Array, padding: int) -> Array:
        return jnp.pad(table, ((0, 0), (0, -length % pieces)), constant_values=padding).reshape(count * pieces, -1)

    def join(table: Array) -> Array:
        return table.reshape(count, pieces * table.shape[1], *table.shape[2:])[:, :length]

    short = Steps(cut(steps.rows, -1), cut(steps.starts, False), cut(steps.weights, 0))
    reach = _stretch(short.rows.shape[1])
    scouted = scout(jax.tree.map(lambda table: jnp.concatenate([table[:, -reach:], table[:, :reach]]), short))

    def attempt(number: Array, guessed: Edges) -> tuple[Array, Edges, Outputs]:
        """`number` counts the rounds, and jumps to the last when no more are needed."""
        out, leaving = smooth(short, guessed)
        found = _handed_on(leaving, pieces)
        impossible = jnp.isnan(out.scales).reshape(count, -1).any(1)  # Such a lane would never agree.
        settled = _agree(guessed, found).reshape(count, pieces).all(1) | impossible
        return jnp.where(settled.all(), pieces, number + 1), found, out

    ends = Edges(scouted.forward[: count * pieces], scouted.backward[count * pieces :])
    first = attempt(jnp.int32(0), _handed_on(ends, pieces))
    out = lax.while_loop(lambda last: last[0] < pieces, lambda last: attempt(*last[:2]), first)[2]
    totals = out.totals if len(out.totals) == 1 else out.totals.reshape(count, pieces, *out.totals.shape[1:]).sum(1)
    return Outputs(join(out.scales), join(out.shifts), join(out.states), totals, join(out.marginals))


def _stretch(length: int) -> int:
    """The steps to guess from. A piece's last ones begin where its products do, so that the likelihoods round alike."""
    least = max(length // tuning.STRETCHES_IN_PIECE, tuning.SHORTEST_STRETCH)
    return least + (length - least) % GROUP


def _handed_on(leaving: Edges, pieces: int) -> Edges:
    """What enters each piece from its neighbours in the same lane."""

    def normalised(messages: Array) -> Array:
        totals = messages.sum(1, keepdims=True)
        return messages / jnp.where(totals == 0, 1, totals)

    place = jnp.arange(len(leaving.forward))[:, None] % pieces
    return Edges(
        jnp.where(place == 0, 1, jnp.roll(normalised(leaving.forward), 1, 0)),
        jnp.where(place == pieces - 1, 0, jnp.roll(normalised(leaving.backward), -1, 0)),
    )


def _agree(guessed: Edges, found: Edges) -> Array:
    """For each piece. Its forward message matters only if a sequence crosses the cut before it."""
    limits = jnp.finfo(found.forward.dtype)
    forward, backward = (
        jnp.isclose(a, b, rtol=AGREEMENT * limits.eps, atol=limits.tiny / limits.eps).all(1)
        for a, b in zip(guessed, found, strict=True)
    )
    crossed = jnp.roll(found.backward.any(1), 1)
    return backward & (forward | ~crossed)
