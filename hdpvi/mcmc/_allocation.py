"""The proposal of a split: the rows of slots 0 and 1 are dealt out to them in order, by a chain that learns as it goes.

This is sequential allocation (Dahl, 2003) a window at a time. Each window is drawn from a two-state Markov chain
whose emissions and transitions are estimated from the rows dealt so far. The same code scores a given split, which a
merge needs. All that it reads is the merged path, its own random numbers and the parts of earlier rows. So the
product of its conditionals is the exact probability of the split, however rough the estimates are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.numerics.draws import uniform
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations
from hdpvi.mcmc._statistics import part_statistics
from hdpvi.mcmc._transitions import Concentrations

LONGEST_WINDOW = 1024  # rows; enough to hide the fixed cost of estimating the two parts again
WINDOWS_IN_DATA = 8  # Short data get short windows, since a window costs the same however little of it is used.
FIRST_GROWTH = 8  # A window ends once a part has gained this many rows more than it had, and its estimate is stale.
WIDEST_SEED = 16  # rows on either side of an anchor; an autoregression learns nothing from one row
LOOKAHEAD_DOUBLINGS = 6  # A row's part is drawn in view of the 2^6 rows after it.
LEAST_RESEMBLANCE = -1.3  # see `_first_guess`
MAX_LOG_ODDS = 20.0  # for one row. With the next, it keeps products of potentials within float32.
LEAST_TRANSITION = 1e-6


class Merged(NamedTuple):
    """What is known of the path once it is forgotten which of the pair's rows was in slot 0 and which in slot 1."""

    counts: Array  # (C + 1, C) with all those rows in slot 0
    statistics: Array  # (F,) of all those rows
    log_weights: Array  # (C + 1,) log beta, of whose first two entries only the sum is used


class Allocation(NamedTuple):
    """A split of the pair's rows, or of the first so many."""

    parts: Array  # (N,) 0 or 1 for each of the pair's rows, and meaningless for the others
    counts: Array  # (C + 1, C)
    statistics: Array  # (2, F)
    log_probability: Array  # given the anchors


class _Window(NamedTuple):
    """Consecutive rows of the pair. Each field is (W,)."""

    rows: Array  # -1 after the last
    continues: Array  # whether the step before is the pair's too
    source: Array  # if not, its row in the counts
    leaves: Array  # whether the step after is another state's
    target: Array  # if so, that state
    observed: Array
    forced: Array  # the part that the row must take, or -1


def allocate(
    key: Array,
    family: Family,
    observations: Observations,
    values: Concentrations,
    states: Array,
    merged: Merged,
    splitting: Array,
) -> Allocation:
    """Draw a split of slot 0 if `splitting`; otherwise score the split into slots 0 and 1 that the (N,) `states` have.

    Two anchor rows are held in parts 0 and 1. They are uniform over the ordered pairs of distinct rows when
    `splitting`, and otherwise over the rows of each slot. Rows whose state is known are held in part 0, unless one
    is the second anchor, in which case the caller must refuse the split.
    """
    num_rows = len(states)
    width = min(max(num_rows // WINDOWS_IN_DATA, 4), LONGEST_WINDOW)
    anchor_noise, guess_noise, row_noise = jnp.split(uniform(key, (4 + num_rows,)), [2, 4])
    in_slot = (states == jnp.arange(2)[:, None]) & (observations.position >= 0)
    member = in_slot.any(0)
    so_far = jnp.cumsum(in_slot, axis=1, dtype=jnp.int32)
    rank = so_far[0] + so_far[1] - 1
    ordered = jnp.full(num_rows + width, -1, jnp.int32)
    ordered = ordered.at[jnp.where(member, rank, len(ordered))].set(jnp.arange(num_rows, dtype=jnp.int32), mode="drop")
    anchors = _draw_anchors(anchor_noise, so_far, splitting)
    resemblance, guess = _first_guess(guess_noise, family, observations, merged, member, anchors)

    def window_at(done: Array) -> _Window:
        return _window(lax.dynamic_slice_in_dim(ordered, done, width), observations, states, member, anchors)

    def deal(carry: tuple[Array, _Window, Allocation]) -> tuple[Array, _Window, Allocation]:
        """`parts` is in the order of the pair's rows here. Carrying the window keeps its lookups out of other loops."""
        done, window, dealt = carry
        log_odds = _emission_log_odds(family, observations, guess + dealt.statistics, window)
        chances = _conditionals(window, _transitions(values, merged, dealt.counts, resemblance), log_odds)

        last = dealt.parts[done - 1]
        parts = jnp.where(splitting, _draw_chain(row_noise[window.rows], chances[:, 1], last), in_slot[1, window.rows])
        before = jnp.append(last, parts[:-1])
        kept = (window.rows >= 0) & _while_fresh(parts, dealt.counts[:, :2].sum(0))
        chosen = chances[before, parts, jnp.arange(width)]

        sources = jnp.append(jnp.where(window.continues, before + 1, window.source), parts + 1)
        shares = kept[:, None] & (parts[:, None] == jnp.arange(2))
        dealt = Allocation(
            lax.dynamic_update_slice_in_dim(dealt.parts, parts, done, 0),
            dealt.counts.at[sources, jnp.append(parts, window.target)].add(jnp.append(kept, kept & window.leaves)),
            dealt.statistics + part_statistics(family, observations, window.rows, shares),
            dealt.log_probability + jnp.log(jnp.where(kept, chosen, 1)).sum(),
        )
        done += kept.sum(dtype=jnp.int32)
        return done, window_at(done), dealt

    source, target = states_of(merged.counts)
    others = jnp.where((source == 0) | (target == 0), 0, merged.counts)
    nothing = Allocation(jnp.zeros_like(ordered), others, jnp.zeros_like(guess), jnp.zeros(()))
    start = jnp.int32(0)
    *_, dealt = lax.while_loop(lambda carry: carry[0] <= rank[-1], deal, (start, window_at(start), nothing))
    return dealt._replace(parts=dealt.parts[rank])


def states_of(counts: Array) -> tuple[Array, Array]:
    """The (C + 1, 1) state that each row of `counts` leaves, -1 for the starts, and the (C,) one of each column."""
    size = counts.shape[1]
    return jnp.arange(-1, size)[:, None], jnp.arange(size)


def estimated_weights(log_weights: Array, counts: Array) -> Array:
    """log beta, with the weight of slots 0 and 1 shared between them by the visits that each has."""
    source, target = states_of(counts)
    visits = jnp.where(source == target, 0, counts)[:, :2].sum(0) + 1
    return with_shares(log_weights, jnp.log(visits / (visits[0] + visits[1])))


def with_shares(log_weights: Array, log_shares: Array) -> Array:
    """log beta, with the weight of slots 0 and 1 shared out as given."""
    return jnp.append(jnp.logaddexp(log_weights[0], log_weights[1]) + log_shares, log_weights[2:])


def _draw_anchors(noise: Array, so_far: Array, splitting: Array) -> Array:
    """(2,) rows, given the (2, N) number of each slot's rows up to and including each row."""
    sizes = so_far[:, -1]
    choices = jnp.where(splitting, sizes[0] - jnp.arange(2), sizes)
    first, second = jnp.minimum(jnp.floor(noise * choices), choices - 1)
    ranks = jnp.stack([first, second + (splitting & (second >= first))])
    return (jnp.where(splitting, so_far[0], so_far) <= ranks[:, None]).sum(1)


def _first_guess(
    noise: Array, family: Family, observations: Observations, merged: Merged, member: Array, anchors: Array
) -> tuple[Array, Array]:
    """The share of the whole pair that each part is credited with, and the (2, F) statistics that they start from.

    A part starts from the rows around its anchor, which tell two unlike states apart, and from a share of all the
    rows, without which two copies of one state would be a most unlikely split and so never merge. Neither amount
    suits every case, so both are random on a log scale: the share is n^LEAST_RESEMBLANCE to 1, for n rows.
    """
    resemblance = merged.counts[:, 0].sum() ** (LEAST_RESEMBLANCE * noise[0])
    offsets = jnp.arange(-WIDEST_SEED, WIDEST_SEED + 1)
    rows = jnp.clip(anchors[:, None] + offsets, -1, len(member) - 1)
    near = member[rows] & (jnp.abs(offsets) + 1 <= (WIDEST_SEED + 2) ** noise[1])
    own = jnp.repeat(jnp.eye(2), len(offsets), axis=0)
    seeds = part_statistics(family, observations, jnp.where(near, rows, -1).ravel(), own)
    return resemblance, seeds + resemblance * merged.statistics


def _window(rows: Array, observations: Observations, states: Array, member: Array, anchors: Array) -> _Window:
    present, after = rows >= 0, jnp.minimum(rows + 1, len(states) - 1)
    first = observations.position[rows] == 0
    held = rows == anchors[0]
    if observations.known is not None:
        held |= observations.known[rows] >= 0
    return _Window(
        rows=rows,
        continues=present & ~first & member[rows - 1],
        source=jnp.where(first, 0, states[rows - 1] + 1),
        leaves=present & (observations.position[after] > 0) & ~member[after],
        target=states[after],
        observed=observations.observed[rows],
        forced=jnp.where(rows == anchors[1], 1, jnp.where(held, 0, -1)).astype(jnp.int32),
    )


def _emission_log_odds(family: Family, observations: Observations, statistics: Array, window: _Window) -> Array:
    """(W,) for part 1 against part 0, by the predictive densities of their (2, F) statistics."""
    inputs = observations.inputs[window.rows]
    first, second = jax.vmap(lambda own: family.log_predictive(family.predictor(own), inputs))(statistics)
    return jnp.where(window.observed, jnp.nan_to_num(second - first), 0)


def _transitions(values: Concentrations, merged: Merged, counts: Array, resemblance: Array) -> Array:
    """(C + 1, C + 1) the posterior mean of pi given the `counts` so far, and a share of the merged state's."""
    log_weights = estimated_weights(merged.log_weights, counts)
    shares = jnp.exp(log_weights[:-1] - jnp.logaddexp(log_weights[0], log_weights[1]))
    entering, leaving = merged.counts[:, :1], merged.counts[1]
    source, target = states_of(counts)
    as_a_part = jnp.where(target < 2, leaving[0] * (source == target), leaving)
    alike = jnp.where((source == 0) | (source == 1), as_a_part, jnp.where(target < 2, entering * shares, 0))
    rows = jnp.add(*values.pseudocounts(log_weights)) + jnp.pad(counts + resemblance * alike, ((0, 0), (0, 1)))
    return jnp.maximum(rows / rows.sum(1, keepdims=True), LEAST_TRANSITION)


def _conditionals(window: _Window, transitions: Array, log_odds: Array) -> Array:
    """(2, 2, W) the probability of each part at each row, given that of the row before and the evidence after."""
    free = window.forced < 0
    limit = MAX_LOG_ODDS - np.log(LEAST_TRANSITION)  # with room for the ratio of transitions below
    odds = jnp.exp(jnp.clip(jnp.where(free, log_odds, limit * (2 * window.forced - 1)), -limit, limit))
    # The lookups come after the exponential, which XLA would not vectorise along with them.
    odds = jnp.stack([jnp.ones_like(odds), odds])
    odds = odds.at[1].multiply(jnp.where(window.leaves, (transitions[2] / transitions[1])[window.target], 1))
    odds = jnp.clip(odds, np.exp(-MAX_LOG_ODDS), np.exp(MAX_LOG_ODDS))
    sources = jnp.where(window.continues, jnp.arange(1, 3)[:, None], window.source)
    potentials = jnp.stack([transitions[sources, 0], transitions[sources, 1]], axis=1) * odds
    potentials = jnp.where(window.rows >= 0, _scaled(potentials), 1)  # (from, to, W)

    levels = min(LOOKAHEAD_DOUBLINGS, (len(log_odds) - 1).bit_length())
    products = jnp.pad(potentials[..., 1:], ((0, 0), (0, 0), (0, 2**levels)), constant_values=1)
    for distance in 2 ** np.arange(levels):
        earlier, later = products[..., :-distance], products[..., distance:]
        products = _scaled(earlier[:, :1] * later[0] + earlier[:, 1:] * later[1])
    weights = potentials * (products[:, 0] + products[:, 1])
    return jnp.where(free, weights / (weights[:, :1] + weights[:, 1:]), window.forced == jnp.arange(2)[:, None])


def _scaled(matrices: Array) -> Array:
    """(2, 2, W) with each matrix's entries summing to one."""
    return matrices * (1 / (matrices[0, 0] + matrices[0, 1] + matrices[1, 0] + matrices[1, 1]))


def _draw_chain(noise: Array, chances: Array, last: Array) -> Array:
    """(W,) parts after the part `last`, given the (2, W) `chances` of a 1 after a 0 and after a 1.

    Given its noise, a step sets the part, keeps it or flips it. So a part is the last one set, flipped by the flips
    since, and no loop is needed.
    """
    after_zero, after_one = (noise < chances).astype(jnp.int32)
    flips = jnp.cumsum(after_zero > after_one, dtype=jnp.int32)
    stamped = 2 * jnp.arange(1, len(flips) + 1, dtype=jnp.int32) + (after_zero + flips) % 2
    return (lax.cummax(jnp.where(after_zero == after_one, stamped, last)) + flips) % 2


def _while_fresh(parts: Array, sizes: Array) -> Array:
    """(W,) true until the rows before have more than doubled one of the parts, which had (2,) `sizes`."""
    ones = jnp.cumsum(parts) - parts
    zeros = jnp.arange(len(parts)) - ones
    return (zeros < sizes[0] + FIRST_GROWTH) & (ones < sizes[1] + FIRST_GROWTH)
