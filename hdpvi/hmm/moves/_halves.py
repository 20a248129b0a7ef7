"""Two-state chains fitted to samples of states' rows, with the states around them held fixed.

A call fits S states from each of several seeds. Their rows lie in W windows of R, and a window has one owner.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.numerics.stable import dot
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations
from hdpvi.hmm.moves._two_states import pair_marginals

CONTEXTS = 8  # The commonest neighbours are told apart, and the rest share the last place.
POWER_ITERATIONS = 5  # A seed needs only a rough principal axis.
ENTRY_PSEUDOCOUNT, MOVE_PSEUDOCOUNT = 0.5, 0.1


class Halves(NamedTuple):
    """Expected statistics of a two-state chain on a sample, after any leading axes of states and seeds."""

    emissions: Array  # (2, F)
    entries: Array  # (2, CONTEXTS) arrivals from each neighbour
    moves: Array  # (2, 2 + CONTEXTS) transitions to either half, then departures to each neighbour
    sizes: Array  # (2,)
    entropy: Array


class Problem(NamedTuple):
    owners: Array  # (W,)
    present: Array  # (W, R) false in the padding
    starts: Array  # (W, R) true at the first row of a run, and in the padding
    entries: Array  # (W, R) the context that a row was entered from, or -1
    exits: Array  # (W, R) the one that it leaves for, or -1
    seeds: Array  # (W, R, seeds) which rows each gives to the second half; two more are made from the inputs
    picks: Array  # (S, 3) random observed rows of each state, for those two
    earlier: Array  # (S, F) statistics of earlier data, which stay with the first half


@driver_jit()
def fit_halves(family: Family, rows: Observations, problem: Problem, iterations: int) -> Halves:
    """Variational EM from each seed. The result has leading axes of (S, seeds)."""
    dtype = rows.inputs.dtype
    owned = problem.owners == jnp.arange(len(problem.earlier))[:, None]  # (S, W)
    present = problem.present[..., None, None]
    linked = ~problem.starts[..., None, None, None]
    entries, exits = (jax.nn.one_hot(x, CONTEXTS, dtype=dtype) for x in (problem.entries, problem.exits))
    cut = problem.starts & (problem.entries < 0)
    # What a row's half is informed by beside its emission: (W, R, 2 CONTEXTS + 2).
    contexts = jnp.concatenate([entries, exits, jnp.stack([cut, problem.present], -1).astype(dtype)], -1)
    free = jnp.array(True) if rows.known is None else rows.known[..., None] < 0  # A known row stays in the first half.

    def by_state(per_window: Array) -> Array:
        flat = per_window.reshape(len(per_window), -1).astype(float)
        return dot(owned.astype(float), flat).reshape(-1, *per_window.shape[1:])

    def summarize(pairs: Array, counted: Array) -> Halves:
        """From (W, R, seeds, 2, 2) pair marginals, and how far each row counts in each half's emissions."""
        shares = pairs.sum(3) * present
        flat = lax.collapse(shares, 2)
        emissions = by_state(jax.vmap(family.statistics)(lax.collapse(shares * counted, 2), rows.inputs))
        met = by_state(jnp.einsum("wrh,wrc->whc", flat, contexts, precision="highest")).reshape(*shape, 2, -1)
        within = by_state((pairs * linked).sum(1))
        entropy = xlogy(pairs.sum(4), pairs.sum(4)).sum(3) - xlogy(pairs, pairs).sum((3, 4))  # H[z_t | z_t-1]
        return Halves(
            emissions=emissions.reshape(*shape, 2, -1),
            entries=met[..., :CONTEXTS],
            moves=jnp.concatenate([within, met[..., CONTEXTS : 2 * CONTEXTS]], -1),
            sizes=met[..., -1],
            entropy=by_state((entropy * problem.present[..., None]).sum(1)),
        )

    def smooth(halves: Halves) -> tuple[Array, Array]:
        anchored = halves.emissions.at[:, :, 0].add(problem.earlier[:, None])
        weights = jax.vmap(family.expected_weights)(lax.collapse(anchored, 0, 3)).astype(dtype)
        weights = weights.reshape(len(owned), -1, weights.shape[-1])[problem.owners]
        values = jnp.nan_to_num(jax.vmap(family.log_likelihoods)(weights, rows.inputs)).reshape(seeded.shape)
        counted = observed
        if rows.outliers is not None:
            counted = observed * jax.nn.sigmoid(values - rows.outliers.log_density[..., None, None])
            values = jnp.logaddexp(values, rows.outliers.log_density[..., None, None])
        moves = _proportions(halves.moves + MOVE_PSEUDOCOUNT, 3)
        # A run that the sample cut begins in either half in proportion to its size.
        arrivals = _proportions(jnp.concatenate([halves.entries, halves.sizes[..., None]], -1) + ENTRY_PSEUDOCOUNT, 2)
        log_contexts = jnp.log(jnp.concatenate([arrivals[..., :-1], moves[..., 2:], arrivals[..., -1:]], -1))
        log_contexts = lax.collapse(log_contexts, 1, 3).astype(dtype)[problem.owners]
        priors = jnp.einsum("wrc,whc->wrh", contexts[..., :-1], log_contexts, precision="highest")
        values = values * observed + priors.reshape(values.shape)
        log_odds = jnp.where(free, values[..., 1] - values[..., 0], -jnp.inf)
        likelihoods = jax.nn.sigmoid(jnp.stack([-log_odds, log_odds], -1))
        potentials = (
            jnp.where(linked, moves[problem.owners, None, ..., :2].astype(dtype), 1) * likelihoods[..., None, :]
        )
        return pair_marginals(potentials.transpose(1, 3, 4, 0, 2)).transpose(3, 0, 4, 1, 2), counted

    def iterate(_: Array, carry: tuple[Halves, Array, Array]) -> tuple[Halves, Array, Array]:
        halves = summarize(*carry[1:])
        return halves, *smooth(halves)

    second = jnp.concatenate([_seeds_from_inputs(rows, problem, owned), problem.seeds], -1) & free
    seeded = jnp.stack([~second, second], -1).astype(dtype)  # (W, R, seeds, 2)
    shape = len(owned), second.shape[-1]
    previous = jnp.roll(lax.collapse(seeded, 0, 2), 1, axis=0).reshape(seeded.shape)
    pairs = previous[..., None] * seeded[..., None, :]
    observed = rows.observed[..., None, None].astype(dtype)
    counted = observed if rows.outliers is None else (observed * ~rows.outliers.stray[..., None, None]) + 0 * seeded
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(summarize, pairs, counted))
    return lax.fori_loop(0, iterations + 1, iterate, (blank, pairs, counted))[0]


def _proportions(counts: Array, axis: int) -> Array:
    return counts / counts.sum(axis, keepdims=True)


def _seeds_from_inputs(rows: Observations, problem: Problem, owned: Array) -> Array:
    """(W, R, 2): which side of its state's principal axis a row lies on, and which of two random rows is nearer."""
    x = jnp.where(rows.observed[..., None], rows.inputs, 0)
    owned = owned.astype(x.dtype)

    def total(values: Array) -> Array:
        """Of (W, R, E) values over each state's rows, given back to each of its windows."""
        return dot(owned, values.sum(1))[problem.owners, None]

    seen = rows.observed[..., None].astype(x.dtype)
    mean = total(x) / jnp.maximum(total(seen), 1)
    centred = (x - mean) * seen
    first_axis, one, other = (lax.collapse(centred, 0, 2)[pick][problem.owners, None] for pick in problem.picks.T)

    def turn(_: Array, axis: Array) -> Array:
        axis = total(centred * (centred * axis).sum(-1, keepdims=True))
        return axis / (jnp.abs(axis).max(-1, keepdims=True) + jnp.finfo(x.dtype).tiny)

    axis = lax.fori_loop(0, POWER_ITERATIONS, turn, first_axis)
    nearer = ((centred - (one + other) / 2) * (other - one)).sum(-1) > 0
    return jnp.stack([(centred * axis).sum(-1) > 0, nearer], -1)
