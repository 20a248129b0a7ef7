"""Two-state chains fitted to samples of states' rows, with the states around them held fixed.

A call fits S states from each of several seeds. Their rows lie in W windows of R, and a window has one owner.
"""

from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.numerics.stable import dot
from hdpvi.emissions import Family, Mixture
from hdpvi.emissions._internal import Observations, layer, observation_model
from hdpvi.hmm.moves._two_states import Edges, Matrix, pair_marginals

CONTEXTS = 8  # The commonest neighbours are told apart, and the rest share the last place.
POWER_ITERATIONS = 5  # A seed needs only a rough principal axis.
ENTRY_PSEUDOCOUNT, MOVE_PSEUDOCOUNT = 0.5, 0.1


class Halves(NamedTuple):
    """Expected statistics of a two-state chain on a sample, after any leading axes of states and seeds."""

    emissions: chex.Array  # (2, F)
    entries: chex.Array  # (2, CONTEXTS) arrivals from each neighbour
    moves: chex.Array  # (2, 2 + CONTEXTS) transitions to either half, then departures to each neighbour
    sizes: chex.Array  # (2,)
    entropy: chex.Array


class Problem(NamedTuple):
    owners: chex.Array  # (W,)
    present: chex.Array  # (W, R) false in the padding
    starts: chex.Array  # (W, R) true at the first row of a run, and in the padding
    entries: chex.Array  # (W, R) the context that a row was entered from, or -1
    exits: chex.Array  # (W, R) the one that it leaves for, or -1
    seeds: chex.Array  # (W, R, seeds) which rows each gives to the second half; two more are made from the inputs
    picks: chex.Array  # (S, 3) random observed rows of each state, for those two
    earlier: chex.Array  # (S, F) statistics of earlier data, which stay with the first half
    whole: chex.Array  # (S, F) those of the state


class _Fit(NamedTuple):
    """q(z) between two iterations."""

    pairs: Matrix  # (R, W, seeds) each
    edges: Edges
    emissions: Array | None  # (W, 2 seeds, F) each window's statistics, where rows have latents to average over


@driver_jit()
def fit_halves(family: Family, rows: Observations, problem: Problem, iterations: int) -> Halves:
    """Variational EM from each seed. The result has leading axes of (S, seeds)."""
    dtype = rows.inputs.dtype
    # What informs a row's half beside its emission: (W, R, 2 CONTEXTS + 1).
    cut = problem.starts & (problem.entries < 0)
    entries, exits = (jax.nn.one_hot(x, CONTEXTS, dtype=dtype) for x in (problem.entries, problem.exits))
    contexts = jnp.concatenate([entries, exits, cut[..., None].astype(dtype)], -1)

    second = jnp.concatenate([_seeds_from_inputs(rows, problem), problem.seeds], -1)
    if rows.known is not None:
        second &= rows.known[..., None] < 0
    second = second.astype(dtype)
    previous = jnp.roll(lax.collapse(second, 0, 2), 1, axis=0).reshape(second.shape).swapaxes(0, 1)
    own = second.swapaxes(0, 1)
    pairs = ((1 - previous) * (1 - own), (1 - previous) * own), (previous * (1 - own), previous * own)
    emissions = None
    if layer(family, Mixture):  # Both halves begin with the state's components.
        weights = jax.vmap(family.expected_weights)(problem.whole).astype(dtype)[problem.owners, None]
        shares = _shares(problem, pairs) * rows.observed[..., None]
        weights = jnp.repeat(weights, shares.shape[2], axis=1)
        emissions = jax.vmap(observation_model(family).expected_statistics)(weights, rows.encoded, shares)
    elif rows.hidden is not None:
        guessed = jax.vmap(lambda own: own.completed(family))(rows)
        emissions = jax.vmap(family.statistics)(_shares(problem, pairs) * guessed.observed[..., None], guessed.inputs)
    start = _Fit(pairs, Edges(previous[0], jnp.full_like(previous[0], 0.5)), emissions)

    summarize = partial(_summarize, family, rows, problem, contexts)

    def iterate(_: Array, carry: tuple[Halves, _Fit]) -> tuple[Halves, _Fit]:
        halves = summarize(carry[1])
        return halves, _smooth(family, rows, problem, contexts, halves, carry[1].edges)

    # With a blank start and one more turn, `summarize` is compiled once.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(summarize, start))
    halves, fit = lax.fori_loop(0, iterations + 1, iterate, (blank, start))
    return halves._replace(entropy=_entropy(problem, fit.pairs))


def _shares(problem: Problem, pairs: Matrix) -> Array:
    """(W, R, 2 seeds) each row's probability of the first half under each seed, and then of the second."""
    (a, b), (c, d) = pairs
    return jnp.concatenate([a + c, b + d], -1).swapaxes(0, 1) * problem.present[..., None]


def _summarize(family: Family, rows: Observations, problem: Problem, contexts: Array, fit: _Fit) -> Halves:
    """All but the entropy."""
    (a, b), (c, d) = fit.pairs
    num_seeds = a.shape[-1]
    shares = _shares(problem, fit.pairs)
    emissions = fit.emissions
    if emissions is None:
        emissions = jax.vmap(family.statistics)(shares * rows.observed[..., None], rows.inputs)

    def by_half(per_window: Array) -> Array:
        """(W, 2 seeds, n) to (S, seeds, 2, n)."""
        return _by_state(problem, per_window).reshape(-1, 2, num_seeds, per_window.shape[-1]).swapaxes(1, 2)

    met = by_half(dot(shares.mT, contexts))
    linked = ~problem.starts.T[..., None]
    within = jnp.stack([_sum_rows(pair * linked) for pair in (a, b, c, d)], -1)
    within = _by_state(problem, within).reshape(-1, num_seeds, 2, 2)
    entries = met[..., :CONTEXTS]
    return Halves(
        emissions=by_half(emissions),
        entries=entries,
        moves=jnp.concatenate([within, met[..., CONTEXTS:-1]], -1),
        sizes=entries.sum(-1) + met[..., -1] + within.sum(-2),
        entropy=jnp.zeros(within.shape[:2]),
    )


def _smooth(
    family: Family, rows: Observations, problem: Problem, contexts: Array, halves: Halves, edges: Edges
) -> _Fit:
    dtype = rows.inputs.dtype
    num_states, num_seeds, _, num_features = halves.emissions.shape
    anchored = halves.emissions.swapaxes(1, 2).at[:, 0].add(problem.earlier[:, None])
    weights = jax.vmap(family.expected_weights)(anchored.reshape(-1, num_features)).astype(dtype)
    weights = jnp.nan_to_num(weights).reshape(num_states, 2 * num_seeds, num_features)
    model = observation_model(family)
    if rows.hidden is None:
        change = weights[:, num_seeds:] - weights[:, :num_seeds]
        log_odds = jax.vmap(family.log_likelihoods)(change[problem.owners], rows.inputs)
    else:
        values, pull_back = jax.vjp(
            lambda weights: jax.vmap(model.observed_log_likelihoods)(weights, rows.encoded), weights[problem.owners]
        )
        log_odds = values[..., num_seeds:] - values[..., :num_seeds]

    moves = _proportions(halves.moves + MOVE_PSEUDOCOUNT, 3)
    # A run that the sample cut begins in either half in proportion to its size.
    arrivals = jnp.concatenate([halves.entries, halves.sizes[..., None]], -1) + ENTRY_PSEUDOCOUNT
    chances = jnp.concatenate([arrivals[..., :-1], moves[..., 2:], arrivals[..., -1:]], -1)
    context_odds = jnp.log(chances[:, :, 1] / chances[:, :, 0]).astype(dtype).mT[problem.owners]
    log_odds = jnp.where(rows.observed[..., None], log_odds, 0) + dot(contexts, context_odds)
    if rows.known is not None:  # A known row stays in the first half.
        log_odds = jnp.where(rows.known[..., None] < 0, log_odds, -jnp.inf)

    second = jax.nn.sigmoid(log_odds).swapaxes(0, 1)  # (R, W, seeds)
    moves = moves.astype(dtype)[problem.owners]

    def potential(source: int, target: int) -> Array:
        return jnp.where(problem.starts.T[..., None], 1, moves[..., source, target]) * (
            second if target else 1 - second
        )

    potentials = (potential(0, 0), potential(0, 1)), (potential(1, 0), potential(1, 1))
    pairs, edges = pair_marginals(potentials, edges)
    if rows.hidden is None:
        return _Fit(pairs, edges, None)
    # The expected statistics are the gradient of the log-likelihoods.
    return _Fit(pairs, edges, pull_back(_shares(problem, pairs) * rows.observed[..., None])[0])


def _entropy(problem: Problem, pairs: Matrix) -> Array:
    """(S, seeds) the sum of H[z_t | z_t-1]."""
    terms = sum(xlogy(a + b, a + b) - xlogy(a, a) - xlogy(b, b) for a, b in pairs)
    return _by_state(problem, _sum_rows(terms * problem.present.T[..., None]))


def _sum_rows(x: Array) -> Array:
    """Over the first axis, as a product: XLA's own sum is several times slower."""
    return dot(jnp.ones(len(x), x.dtype), x.reshape(len(x), -1)).reshape(x.shape[1:])


def _by_state(problem: Problem, per_window: Array) -> Array:
    """(W, ...) summed to (S, ...), in float64."""
    owned = problem.owners == jnp.arange(len(problem.earlier))[:, None]
    flat = per_window.reshape(len(per_window), -1).astype(float)
    return dot(owned.astype(float), flat).reshape(-1, *per_window.shape[1:])


def _proportions(counts: Array, axis: int) -> Array:
    return counts / counts.sum(axis, keepdims=True)


def _seeds_from_inputs(rows: Observations, problem: Problem) -> Array:
    """(W, R, 2): which side of its state's principal axis a row lies on, and which of two random rows is nearer."""
    x = jnp.where(rows.observed[..., None], rows.inputs, 0)

    def total(values: Array) -> Array:
        """Of (W, R, E) values over each state's rows, given back to each of its windows."""
        return _by_state(problem, values.sum(1)).astype(x.dtype)[problem.owners, None]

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
