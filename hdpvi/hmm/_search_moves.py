"""Merges, deletions and births as edits of statistics with a fixed shape, for `search`. Laps decide their worth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.numerics.clustering import agglomerate
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations
from hdpvi.hmm._draft import OPENING

MERGE, DELETE, BIRTH = range(3)
WINDOW_LENGTHS = (16, 3)  # A birth is tried with each: long windows tell close states apart, short ones brief states.
NUM_MOVES = BIRTH + len(WINDOW_LENGTHS)
NUM_WINDOWS = 32


class Guess(NamedTuple):
    """Statistics to take laps from, with room for C states."""

    counts: Array  # (C + 1, C)
    emissions: Array  # (C, F)
    active: Array  # (C,)

    @property
    def sizes(self) -> Array:
        return self.counts.sum(0)

    def arranged(self) -> "Guess":
        """With the active states first and the largest of those first, and every transition among them open."""
        order = jnp.argsort(jnp.where(self.active, -self.sizes, jnp.inf))
        active = self.active[order]
        counts = self.counts[jnp.append(0, order + 1)][:, order] + OPENING
        counts = jnp.where(jnp.append(True, active)[:, None] & active, counts, 0)
        return Guess(counts, jnp.where(active[:, None], self.emissions[order], 0), active)


class Survey(NamedTuple):
    """What a birth needs to know of each row."""

    labels: Array  # (N,) its most probable state, or -1
    log_scales: Array  # (N,) how well it was predicted


def is_possible(move: Array, guess: Guess) -> Array:
    return jnp.where(move < BIRTH, guess.active.sum() > 1, ~guess.active.all() | (guess.active.sum() > 2))


def propose(
    key: Array, move: Array, state: Array, guess: Guess, family: Family, rows: Observations, survey: Survey
) -> Guess:
    """One move on one state. If there is no room for a birth, the most alike of the other states merge to make it."""
    gains = _merge_gains(family, guess)

    def birth() -> Guess:
        others = jnp.arange(len(gains)) != state
        first, second = jnp.unravel_index(jnp.where(others & others[:, None], gains, -jnp.inf).argmax(), gains.shape)
        roomy = lax.cond(guess.active.all(), lambda: merged(guess, first, second), lambda: guess)
        length = jnp.array(WINDOW_LENGTHS)[move - BIRTH]
        return born(roomy, state, *_two_parts(key, family, rows, survey, state, length))

    edits = lambda: merged(guess, state, gains[state].argmax()), lambda: deleted(guess, state), birth
    return lax.switch(jnp.minimum(move, BIRTH), edits)


def deleted(guess: Guess, state: Array) -> Guess:
    """The next lap gives the state's rows to the others."""
    return guess._replace(active=guess.active.at[state].set(False))


def merged(guess: Guess, state: Array, partner: Array) -> Guess:
    counts = guess.counts.at[partner + 1].add(guess.counts[state + 1])
    counts = counts.at[:, partner].add(counts[:, state])
    return deleted(Guess(counts, guess.emissions.at[partner].add(guess.emissions[state]), guess.active), state)


def born(guess: Guess, state: Array, parts: Array, shares: Array) -> Guess:
    """The state becomes two, with the (2, F) statistics `parts`, which divide its transitions by their `shares`."""
    pair = jnp.stack([state, guess.active.argmin().astype(state.dtype)])
    stays = guess.counts[state + 1, state]
    counts = guess.counts.at[state + 1, state].set(0)
    counts = counts.at[pair + 1].set(shares[:, None] * counts[state + 1])
    counts = counts.at[:, pair].set(counts[:, state, None] * shares)
    counts = counts.at[pair + 1, pair].set(stays * shares)
    return Guess(counts, guess.emissions.at[pair].set(parts), guess.active.at[pair].set(True))


def _merge_gains(family: Family, guess: Guess) -> Array:
    """(C, C) the evidence that two states gain by sharing their parameters, or -inf if they cannot merge."""
    size = len(guess.active)
    first, second = np.triu_indices(size)
    sums = guess.emissions[first] + jnp.where((first == second)[:, None], 0, guess.emissions[second])
    evidence = jax.vmap(family.log_evidence)(sums)
    table = jnp.zeros((size, size)).at[first, second].set(evidence).at[second, first].set(evidence)
    gains = table - table.diagonal() - table.diagonal()[:, None]
    pairs = guess.active & guess.active[:, None] & ~np.eye(size, dtype=bool)
    return jnp.where(pairs & ~jnp.isnan(gains), gains, -jnp.inf)


def _two_parts(
    key: Array, family: Family, rows: Observations, survey: Survey, state: Array, length: Array
) -> tuple[Array, Array]:
    """Windows of a state's rows, clustered in two: their (2, F) statistics, and their shares of the rows.

    Half of the windows lie where the state predicts badly, since a state that is missing may be rare.
    """
    members = (survey.labels == state) & rows.observed
    usual = jnp.where(members, survey.log_scales, 0).sum() / jnp.maximum(members.sum(), 1)
    surprise = jnp.where(members, jnp.maximum(usual - survey.log_scales, 0), 0)
    weights = members / jnp.maximum(members.sum(), 1) + surprise / jnp.maximum(surprise.sum(), 1)
    centres = jax.random.choice(key, len(members), (NUM_WINDOWS,), p=weights)

    steps = jnp.arange(max(WINDOW_LENGTHS))
    windows = centres[:, None] + steps - length // 2
    inside = members.at[windows].get(mode="fill", fill_value=False, wrap_negative_indices=False) & (steps < length)
    windows = jnp.where(inside, windows, -1)
    statistics = jax.vmap(lambda window: rows.gather(family, window, jnp.ones((len(steps), 1)))[0])(windows)
    statistics, sizes = agglomerate(family._block_evidence, statistics.astype(float), inside.sum(1, dtype=float), 2, 2)
    total = jnp.maximum(sizes.sum(), 1)
    repeats = jnp.maximum(total / jnp.maximum(members.sum(), 1), 1)  # The windows of a small state overlap.
    return statistics[:2] / repeats, sizes[:2] / total
