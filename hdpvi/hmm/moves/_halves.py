"""A two-state chain fitted to a sample of one state's rows, with the states around them held fixed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.numerics.stable import finite_max
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Outliers
from hdpvi.markov._internal import Block, Scaled

CONTEXTS = 8  # The commonest neighbours are told apart, and the rest share the last place.
TILE = 4  # states per call


class Halves(NamedTuple):
    """Expected statistics of a two-state chain on a sample."""

    emissions: Any  # (2, F)
    entries: Any  # (2, CONTEXTS) arrivals from each neighbour
    moves: Any  # (2, 2 + CONTEXTS) transitions to either half, then departures to each neighbour
    sizes: Any  # (2,)
    entropy: Any


@driver_jit()
def fit_halves(family: Family, iterations: int, *problems: Any) -> Halves:
    """`_fit_state` for several states, whose arguments are stacked."""
    return jax.vmap(lambda *problem: _fit_state(family, iterations, *problem))(*problems)


def _fit_state(
    family: Family,
    iterations: int,
    inputs: Array,
    observed: Array,
    present: Array,
    starts: Array,
    entries: Array,
    exits: Array,
    earlier: Array,
    seeds: Array,
    outliers: Outliers | None,
) -> Halves:
    """Variational EM from each seed. The result has a first axis of seeds."""
    anchor = jnp.array([[1], [0]]) * earlier

    def smooth(log_transitions: Array, values: Array) -> tuple[Array, Array, Array]:
        chain, flags = Scaled(jnp.zeros(2), log_transitions), starts[:, None, None]
        shift, flat = finite_max(values, -1), jnp.ones((1, 2))
        filtered, scales = chain.filter(flat, jnp.exp(values - shift)[:, None], flags)
        block = Block(jnp.roll(filtered, 1, axis=0), filtered, flags, present[:, None, None].astype(float))
        _, marginals, pairs = chain.smooth(flat, block, pooled=True)
        log_normalizer = jnp.where(present, chain.log_scale(scales, flags)[:, 0, 0] + shift[:, 0], 0).sum()
        return (
            marginals[:, 0],
            pairs,
            log_normalizer - (marginals[:, 0] * values).sum() - (pairs * log_transitions).sum(),
        )

    def summarize(marginals: Array, pairs: Array, entropy: Array, counted: Array) -> Halves:
        shares = marginals.swapaxes(1, 2)
        emissions = family.statistics((shares * counted).reshape(-1, len(inputs)).T, inputs)
        moves = jnp.concatenate([pairs, shares @ exits], axis=2)
        return Halves(emissions.reshape(len(seeds), 2, -1), shares @ entries, moves, shares.sum(2), entropy)

    def iterate(_: Array, halves: Halves) -> Halves:
        weights = jax.vmap(family.expected_weights)((halves.emissions + anchor).reshape(-1, len(earlier)))
        values, counted = family.log_likelihoods(weights, inputs).T.reshape(len(seeds), 2, -1), observed
        if outliers is not None:
            counted = observed * jax.nn.sigmoid(values - outliers.log_density)
            values = jnp.logaddexp(values, outliers.log_density)
        values *= observed
        log_entries = jnp.log((halves.entries + 0.5) / (halves.entries.sum(1, keepdims=True) + 1))
        log_moves = jnp.log((halves.moves + 0.1) / (halves.moves + 0.1).sum(2, keepdims=True))
        # A run that the sample cut begins in either half in proportion to its size.
        log_shares = jnp.log((halves.sizes + 0.5) / (halves.sizes.sum(1, keepdims=True) + 1))[..., None]
        values += log_entries @ entries.T + log_moves[..., 2:] @ exits.T + log_shares * (starts & ~entries.any(1))
        return summarize(*jax.vmap(smooth)(log_moves[..., :2], values.swapaxes(1, 2)), counted)

    marginals = jnp.stack([1 - seeds, seeds], axis=2) * present[:, None]
    pairs = jnp.einsum("sti,stj->sij", marginals[:, :-1], marginals[:, 1:] * ~starts[1:, None])
    counted = observed if outliers is None else observed & ~outliers.stray
    return lax.fori_loop(0, iterations, iterate, summarize(marginals, pairs, jnp.zeros(len(seeds)), counted))
