"""Deletions: a state's rows go to the others."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.devices import sharding
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations
from hdpvi.hmm._draft import STICK_COST, Draft
from hdpvi.hmm._steps import Chain
from hdpvi.hmm.moves._survey import survey
from hdpvi.memoized import Proposal, Round
from hdpvi.memoized._internal import deletion

HOPE = 3 * STICK_COST  # nats: the stick, and what laps may win back


class Delete:
    """Proposes the states whose rows the others could take for less than the state's own upkeep:

        gain = KL(q(phi_k) || p(phi)) - E[log p(its departures)] - size_k * (the loss on one of its rows)

    A state that was of no promise is looked at again once it has changed, and in the last round.
    """

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        draft = round.draft
        changed = [round.last or not round.failures("needless", name) for name in draft.names]
        states = np.flatnonzero(changed & ~draft.kept)
        if not len(states):
            return []
        gains = _upkeep(round) + HOPE - draft.sizes * _losses(round, states)
        for state in states[~(gains[states] > 0)]:
            round.record_failure("needless", draft.names[state])
        return [deletion(draft.names[state]) for state in states[np.argsort(draft.sizes[states])] if gains[state] > 0]


def _upkeep(round: Round[Draft]) -> np.ndarray:
    """(K,) what each state's parameters and departures cost the ELBO."""
    size = len(round.draft.names)
    chain = jax.device_get(round.state.parameters.chain)
    statistics = round.draft.emissions.sum(0)
    kl = (statistics * chain.weights[:size]).sum(1) - round.steps.log_evidence(statistics)
    departures = round.draft._by_group(round.draft.counts[0])[:, 1:] * (1 - np.eye(size))
    return kl - (departures * chain.log_rows[..., 1 : size + 1, :size]).sum((0, 2))


def _losses(round: Round[Draft], states: np.ndarray) -> np.ndarray:
    """(K,) the log-likelihood that a row loses on average if the best other state takes it; zero with no sample."""
    steps = round.steps
    surveyed = round.once(survey)
    tiles, calls = [], []
    for tile, rows in surveyed.tiles([surveyed.sample(state) for state in states if state in surveyed.members]):
        labels = np.array([sample.state for sample in tile.samples], np.int32)[tile.owners]
        tiles.append(tile)
        calls.append(_window_losses(steps.device_model.family, round.state.parameters.chain, rows, labels))
    losses = np.full(len(round.draft.names), -np.inf)
    for tile, per_window in zip(tiles, jax.device_get(calls), strict=True):
        for sample, total in zip(tile.samples, np.bincount(tile.owners, per_window), strict=True):
            losses[sample.state] = total / len(sample.rows)
    losses = sharding.gathered(steps.mesh, losses).max(0)
    return np.where(np.isneginf(losses), 0, losses)


@driver_jit()
def _window_losses(family: Family, chain: Chain, rows: Observations, labels: Array) -> Array:
    """(W,) the losses summed over each of the windows, whose states are the (W,) `labels`."""
    flat = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), rows._replace(known=None))
    values = flat.loader(family, chain.weights, chain.active)(jnp.arange(len(flat.observed)))
    values = values.reshape(*rows.observed.shape, -1)
    own = labels[:, None, None] == jnp.arange(len(chain.active))
    loss = jnp.where(own, values, 0).sum(2) - jnp.where(own, -jnp.inf, values).max(2)
    return jnp.where(rows.observed, loss, 0).sum(1)
