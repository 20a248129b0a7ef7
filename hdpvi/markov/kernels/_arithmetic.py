"""One step of a chain in three arithmetics: scaled probabilities, logarithms, and max-plus.

Messages are (lanes, K). A block is a run of steps, (steps, lanes, ...). A step that `starts` a sequence takes
the initial weights instead of a transition.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.devices import tuning
from hdpvi._foundation.numerics.stable import dot, finite_max, logsumexp, or_zero, padded_dot
from hdpvi.markov.kernels._recurrence import fuses, recur, step_product

T = TypeVar("T")

# The floors are 1e-15 and 1e-139. Their squares are still normal numbers, with digits to spare.
LOG_FLOOR_32 = -34.5
LOG_FLOOR_64 = -320.0
AGREEMENT = 64  # in units of the dtype's rounding, for each entry of a message


class Block(NamedTuple):
    """The filtered messages of a block, each up to a scale, and what smoothing needs beside them."""

    previous: Array  # (steps, lanes, K) the message that enters each step
    filtered: Array  # (steps, lanes, K) the one that leaves it
    starts: Array  # (steps, lanes, 1)
    weights: Array  # (steps, lanes, 1) how much each step counts


class Arithmetic(ABC):
    """A chain's potentials, and how messages are represented and combined."""

    def __init__(self, log_initial: Array, log_transitions: Array) -> None:
        self.log_initial, self.log_transitions = log_initial, log_transitions
        self.num_states, self.dtype = len(log_initial), log_initial.dtype
        # Row j holds log A[:, j]. The extra row stands for "no next state".
        self.log_columns = jnp.pad(log_transitions.T, ((0, 1), (0, 0)))

    def from_log(self, x: Array) -> Array:
        return x

    def likelihoods(self, values: Array) -> tuple[Array, Array]:
        """Likelihoods relative to the largest of each step, and the logarithm of that largest."""
        shift = finite_max(values, -1)
        return values - shift, shift

    def log_scale(self, scale: Array, starts: Array) -> Array:
        return scale

    def agree(self, first: Array, second: Array) -> Array:
        """Whether normalised messages are all equal to rounding, in their least entries too."""
        tolerance = AGREEMENT * jnp.finfo(self.dtype).eps
        return jnp.isclose(first, second, rtol=tolerance, atol=tolerance, equal_nan=True).all()

    def each_row(self, function: Callable[[Array], T], matrices: Array) -> T:
        """A function of messages, on every row of (..., K, K) transfer matrices."""
        return jax.vmap(function, -2, -2)(matrices)

    @abstractmethod
    def step(self, message: Array, likelihoods: Array, starts: Array) -> tuple[Array, Array]:
        """The next message, normalised, and its (lanes, 1) scale."""

    def filter(self, message: Array, likelihoods: Array, starts: Array) -> tuple[Array, Array]:
        """`step` over a block."""

        def advance(message: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            message, scale = self.step(message, *step)
            return message, (message, scale)

        return lax.scan(advance, message, (likelihoods, starts), unroll=tuning.current().unrolled_steps)[1]

    @abstractmethod
    def choose(self, message: Array, following: Array, noise: Array) -> Array:
        """A state per lane, given the state that follows it."""

    @abstractmethod
    def compose(self, first: Array, second: Array, log_scales: Array) -> tuple[Array, Array]:
        """first @ diag(exp(log_scales)) @ second for transfer matrices: its normalised rows and their log scales."""


class Scaled(Arithmetic):
    """Probabilities rescaled at each step, with tiny potentials raised to a floor.

    The floor bounds every predicted probability from below, so nothing that underflows could have mattered:
    results are exact for the raised chain. They are exact for the true one if it hardly uses the raised entries.
    """

    def __init__(self, log_initial: Array, log_transitions: Array) -> None:
        log_floor = LOG_FLOOR_32 if log_initial.dtype == jnp.float32 else LOG_FLOOR_64
        self.shifts = finite_max(log_initial), finite_max(log_transitions)
        super().__init__(
            jnp.maximum(log_initial, self.shifts[0] + log_floor),
            jnp.maximum(log_transitions, self.shifts[1] + log_floor),
        )
        self.initial = jnp.exp(self.log_initial - self.shifts[0])
        self.transitions = jnp.exp(self.log_transitions - self.shifts[1])
        self.columns = jnp.pad(self.transitions.T, ((0, 1), (0, 0)), constant_values=1)

    def from_log(self, x: Array) -> Array:
        return jnp.exp(x)

    def agree(self, first: Array, second: Array) -> Array:
        return jnp.isclose(first, second, rtol=AGREEMENT * jnp.finfo(self.dtype).eps, atol=0, equal_nan=True).all()

    def likelihoods(self, values: Array) -> tuple[Array, Array]:
        # The maximum is taken twice, in two shapes: with a single use it joins the exponential in one vectorised
        # kernel on a CPU. An impossible step gives NaN, which sends the chain to log space.
        rows = values.reshape(-1, self.num_states)
        return jnp.exp(rows - rows.max(-1, keepdims=True)).reshape(values.shape), values.max(-1, keepdims=True)

    def log_scale(self, scale: Array, starts: Array) -> Array:
        return jnp.log(scale) + jnp.where(starts, *self.shifts)

    def step(self, message: Array, likelihoods: Array, starts: Array) -> tuple[Array, Array]:
        joint = jnp.where(starts, self.initial, dot(message, self.transitions)) * likelihoods
        scale = joint.sum(-1, keepdims=True)
        return joint * (1 / scale), scale

    def filter(self, message: Array, likelihoods: Array, starts: Array, axis: int = 0) -> tuple[Array, Array]:
        """Each message still sums to its scale. The steps lie along `axis`, which is 0 or 1."""
        augmented = jnp.pad(self.transitions, ((0, 0), (0, 1)), constant_values=1)

        def advance(joint: Array, likelihoods: Array, starts: Array) -> Array:
            if fuses(joint):
                product, scale = step_product(joint, self.transitions), joint.sum(-1, keepdims=True)
            else:  # The column of ones saves a kernel.
                product, scale = jnp.split(padded_dot(joint, augmented), [self.num_states], axis=1)
            return jnp.where(starts, self.initial, product / scale) * likelihoods

        joints = recur(advance, message, likelihoods, starts, axis)
        return joints, joints.sum(-1, keepdims=True)

    def choose(self, message: Array, following: Array, noise: Array) -> Array:
        return draw_index(message * self.columns[following], noise)

    def compose(self, first: Array, second: Array, log_scales: Array) -> tuple[Array, Array]:
        product = dot(first * jnp.exp(log_scales)[..., None, :], second)
        scale = product.sum(-1, keepdims=True)
        return product / scale, jnp.log(scale[..., 0])

    def smooth(self, backward: Array, block: Block, pooled: bool, axis: int = 0) -> tuple[Array, Array, Array]:
        """The backward message that leaves a block, the block's marginals, and its transition counts."""
        first, last = ((slice(None),) * axis + (step,) for step in (0, -1))
        ends, transposed = jnp.roll(block.starts, -1, axis).at[last].set(True), self.transitions.T

        def retreat(ratio: Array, gain: Array, ends: Array) -> Array:
            return jnp.where(ends, 1, step_product(ratio, transposed)) * gain

        predicted = dot(block.previous, self.transitions)  # At a start any positive numbers will do: they cancel.
        backward = backward / (block.filtered[last] * backward).sum(-1, keepdims=True)
        gains = lax.collapse(block.filtered, 1) / lax.collapse(predicted, 1)  # Short rows vectorise badly.
        gains = gains.reshape(predicted.shape).at[last].multiply(backward)
        ratios = recur(retreat, backward, gains, ends, axis, reverse=True)  # smoothed over predicted, up to a scale
        totals = (predicted * ratios).reshape(-1, self.num_states).sum(-1)
        weights = (jnp.broadcast_to(block.weights, (*gains.shape[:2], 1)).ravel() / totals).reshape(len(gains), -1, 1)
        sides = block.previous, ratios * jnp.where(block.starts, 0, weights)
        if pooled:  # An einsum over both axes would transpose them.
            pairs = dot(lax.collapse(sides[0], 0, 2).T, lax.collapse(sides[1], 0, 2))
        else:
            pairs = jnp.einsum(("tli,tlj->lij", "lti,ltj->lij")[axis], *sides, precision="highest")
        backward = jnp.where(block.starts[first], 1, dot(ratios[first], transposed))
        return backward, ratios * weights * predicted, pairs * self.transitions


class Logarithmic(Arithmetic):
    """Log probabilities: exact for any potentials, at K^2 exponentials a step."""

    def each_row(self, function: Callable[[Array], T], matrices: Array) -> T:
        """A few rows at a time, since each makes as many terms as all the matrices have entries."""
        batch_size = min(max(tuning.current().block_cells // matrices.size, 1), matrices.shape[-2])
        results = lax.map(function, jnp.moveaxis(matrices, -2, 0), batch_size=batch_size)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), results)

    def predict(self, message: Array, starts: Array) -> Array:
        return jnp.where(starts, self.log_initial, logsumexp(message[:, :, None] + self.log_transitions, axis=1))

    def step(self, message: Array, likelihoods: Array, starts: Array) -> tuple[Array, Array]:
        joint = jax.checkpoint(self.predict)(message, starts) + likelihoods
        scale = logsumexp(joint)[:, None]
        return joint - or_zero(scale), scale

    def choose(self, message: Array, following: Array, noise: Array) -> Array:
        return draw_logits(message + self.log_columns[following], noise)

    def compose(self, first: Array, second: Array, log_scales: Array) -> tuple[Array, Array]:
        product = self.each_row(lambda row: logsumexp((row + log_scales)[..., None] + second, axis=-2), first)
        scale = logsumexp(product)
        return product - or_zero(scale)[..., None], scale

    def smooth(self, backward: Array, block: Block, pooled: bool) -> tuple[Array, Array, Array]:
        @jax.checkpoint
        def retreat(carry: tuple[Array, Array], step: Block) -> tuple[tuple[Array, Array], Array]:
            backward, counts = carry
            backward = backward - or_zero(logsumexp(step.filtered + backward))[:, None]
            arrivals = step.filtered - or_zero(self.predict(step.previous, step.starts)) + backward
            paths = self.log_transitions + arrivals[:, None, :]
            linked = ~step.starts[..., None]
            pairs = jnp.exp(jnp.where(linked, step.previous[:, :, None] + paths, -jnp.inf)) * step.weights[..., None]
            earlier = jnp.where(step.starts, 0, logsumexp(paths))
            marginals = jnp.exp(step.filtered + backward) * step.weights
            return (earlier, counts + (pairs.sum(0) if pooled else pairs)), marginals

        counts = jnp.zeros((() if pooled else (len(backward),)) + self.log_transitions.shape, self.dtype)
        (backward, counts), marginals = lax.scan(retreat, (backward, counts), block, reverse=True)
        return backward, marginals, counts


class MaxPlus(Arithmetic):
    """Log probabilities with the maximum in place of the sum: Viterbi's algorithm."""

    def step(self, message: Array, likelihoods: Array, starts: Array) -> tuple[Array, Array]:
        best = (message[:, :, None] + self.log_transitions).max(1)
        joint = jnp.where(starts, self.log_initial, best) + likelihoods
        scale = joint.max(-1, keepdims=True)
        return joint - or_zero(scale), scale

    def choose(self, message: Array, following: Array, noise: Array) -> Array:
        return lax.argmax(message + self.log_columns[following], 1, jnp.int32)

    def compose(self, first: Array, second: Array, log_scales: Array) -> tuple[Array, Array]:
        first = first + log_scales[..., None, :]

        def through(state: Array, best: Array) -> Array:
            return jnp.maximum(best, first[..., :, state, None] + second[..., None, state, :])

        product = lax.fori_loop(0, self.num_states, through, jnp.full_like(first, -jnp.inf))
        scale = product.max(-1, keepdims=True)
        return product - or_zero(scale), scale[..., 0]


def draw_index(weights: Array, noise: Array) -> Array:
    """Invert the cumulative sum of `weights` at `noise` in (0, 1), never landing on a weight of zero."""
    size = weights.shape[-1]
    cumulative = dot(weights, jnp.triu(jnp.ones((size, size), weights.dtype)))
    reached = cumulative >= noise[..., None] * cumulative[..., -1:]
    index = jnp.arange(size, dtype=jnp.int32)
    rank = index + jnp.where(weights > 0, jnp.where(reached, 0, size), 2 * size).astype(jnp.int32)
    return rank.min(-1) % size


def draw_logits(logits: Array, noise: Array) -> Array:
    return draw_index(jnp.exp(logits - finite_max(logits, -1)), noise)
