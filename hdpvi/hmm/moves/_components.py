"""Moves on the components of a `Mixture`.

Given q(z), each state's mixture is a problem of its own. So several edits of it are refined together on a sample of the
state's rows, and the best is proposed if it beats the state as it is.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.devices import sharding
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.numerics.stable import dot
from hdpvi.emissions import Family, Mixture
from hdpvi.emissions._internal import Observations, layer, observation_model
from hdpvi.hmm._draft import Draft
from hdpvi.hmm._matching import EMPTY
from hdpvi.hmm.moves._birth import ATTEMPTS
from hdpvi.hmm.moves._survey import LONG, SHORT, survey
from hdpvi.memoized import Proposal, Round

EDITS = 4  # of a state, refined in one call
ITERATIONS = 12  # of EM
POWER_ITERATIONS = 8
LEAST_GAIN = 1.0  # nats
FEW_FEATURES = 512  # Up to these, a long sample costs little.


class ComponentMove(ABC):
    kind: str

    @abstractmethod
    def edits(self, round: Round[Draft], rows: Observations, components: np.ndarray) -> list[np.ndarray]:
        """Up to `EDITS` other forms of a state's (M, 1 + F) statistics, in which the first column is the sizes."""

    @abstractmethod
    def judges_whole_state(self, round: Round[Draft]) -> bool:
        """Whether the sample's rows stand for all the state's. That favours more components."""

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        draft = round.draft
        mixture = layer(round.steps.model.family, Mixture)
        assert mixture is not None
        gains = np.zeros(len(draft.names))
        statistics = draft.emissions[0].copy()
        for state, name in enumerate(draft.names):
            components = statistics[state].reshape(mixture.max_components, -1)
            look = f"{self.kind} among {(components[:, 0] > EMPTY).sum()}{', last' if round.last else ''}"
            given_up = round.failures(look, name) or round.failures(self.kind, name) >= ATTEMPTS
            if not given_up and not draft.emissions[1, state].any():
                round.record_failure(look, name)
                gains[state], statistics[state] = self._best(round, state, components)
        gains, statistics = (sharding.gathered(round.steps.mesh, x)[0] for x in (gains, statistics))
        return [
            Proposal(
                self.kind,
                (draft.names[state],),
                partial(_with, draft.names[state], statistics[state]),
                attempts=ATTEMPTS,
            )
            for state in np.argsort(-gains)
            if gains[state] > LEAST_GAIN
        ]

    def _best(self, round: Round[Draft], state: int, components: np.ndarray) -> tuple[float, np.ndarray]:
        """The gain of the best edit, and its statistics for the whole state."""
        surveyed = round.once(survey)
        if state not in surveyed.members:
            return 0, components.ravel()
        length = LONG if components.size <= FEW_FEATURES and round.steps.batches.num_rows > LONG else SHORT
        sample = surveyed.sample(state, length)
        rows = surveyed.gathered(sample, length)
        if sample.observed.sum() < 2 or not (edits := self.edits(round, rows, components)):
            return 0, components.ravel()
        scale = max(components[:, 0].sum() / sample.observed.sum(), 1)
        weight = scale if self.judges_whole_state(round) else 1.0
        starts = np.array([components, *edits, *[components] * (EDITS - len(edits))]).reshape(1 + EDITS, -1)
        bounds, refined = jax.device_get(
            _refined(round.steps.device_model.family, rows, starts * weight / scale, weight)
        )
        gains = np.nan_to_num(bounds - bounds[0], nan=0)
        return gains.max(), refined[gains.argmax()] * scale / weight


def _with(name: int, statistics: np.ndarray, draft: Draft) -> Draft:
    emissions = draft.emissions.copy()
    emissions[0, draft.place(name)] = statistics
    return replace(draft, emissions=emissions)


class ComponentBirth(ComponentMove):
    """A component splits across its principal axis, or into its core and its tails."""

    kind = "component birth"

    def judges_whole_state(self, round: Round[Draft]) -> bool:
        return round.last

    def edits(self, round: Round[Draft], rows: Observations, components: np.ndarray) -> list[np.ndarray]:
        sizes = components[:, 0]
        free = int(sizes.argmin())
        if sizes[free] > EMPTY:
            return []
        by_size = np.argsort(round.once(survey).rng.exponential(size=len(sizes)) / np.maximum(sizes, EMPTY**2))
        parents = np.resize(by_size[: max((sizes > EMPTY).sum(), 1)], EDITS).astype(np.int32)
        tails = np.arange(EDITS) == EDITS - 1
        axes = round.once(survey).rng.normal(size=(EDITS, rows.inputs.shape[1]))
        family = round.steps.device_model.family
        halves = np.asarray(_halves(family, rows, components, parents, tails, axes))
        edits = []
        for parent, pair in zip(parents.tolist(), halves, strict=True):
            edits.append(components.copy())
            edits[-1][[parent, free]] = pair * sizes[parent] / max(pair[:, 0].sum(), EMPTY)
        return edits


class ComponentMerge(ComponentMove):
    """Two components become one, or the smallest gives its rows to the others."""

    kind = "component merge"

    def judges_whole_state(self, round: Round[Draft]) -> bool:
        return True

    def edits(self, round: Round[Draft], rows: Observations, components: np.ndarray) -> list[np.ndarray]:
        used = np.flatnonzero(components[:, 0] > EMPTY)
        if len(used) < 2:
            return []
        merged = []
        for keep, drop in used[np.column_stack(np.triu_indices(len(used), 1))]:
            merged.append(components.copy())
            merged[-1][keep] += components[drop]
            merged[-1][drop] = 0
        evidence = round.steps.log_evidence(np.reshape(merged, (len(merged), -1)))
        deleted = components.copy()
        deleted[used[components[used, 0].argmin()]] = 0
        return [deleted, *(merged[index] for index in np.argsort(-evidence)[: EDITS - 1])]


@driver_jit()
def _refined(family: Family, rows: Observations, starts: chex.Array, weight: chex.Numeric) -> tuple[Array, Array]:
    """Variational EM from each of the (S, F) statistics, where a row counts `weight` times: bounds and statistics."""
    model = observation_model(family)
    dtype = rows.inputs.dtype
    shares = jnp.broadcast_to(rows.observed[:, None], (len(rows.observed), len(starts))).astype(dtype)

    def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        _, statistics = carry
        weights = jax.vmap(family.expected_weights)(statistics).astype(dtype)
        values, pull_back = jax.vjp(lambda weights: model.observed_log_likelihoods(weights, rows.encoded), weights)
        divergences = (statistics * weights).sum(1) - jax.vmap(family.log_evidence)(statistics)
        bounds = weight * (values * shares).sum(0, dtype=float) - divergences
        return bounds, weight * pull_back(shares)[0].astype(float)

    return lax.fori_loop(0, ITERATIONS, iterate, (jnp.zeros(len(starts)), starts))


@driver_jit()
def _halves(
    family: Family, rows: Observations, components: chex.Array, parents: chex.Array, tails: chex.Array, axes: chex.Array
) -> Array:
    """(S, 2, 1 + F) the statistics of two parts of each of the S `parents`."""
    model = observation_model(family)
    dtype = rows.inputs.dtype
    weights = family.expected_weights(components.ravel()).astype(dtype)[None]

    def split(parent: Array, by_tails: Array, axis: Array) -> Array:
        # A row's probability of a component is the slope of its log-likelihood in that component's log share.
        change = jnp.zeros(components.shape, dtype).at[parent, 0].set(1).reshape(weights.shape)
        _, own = jax.jvp(lambda weights: model.observed_log_likelihoods(weights, rows.encoded), (weights,), (change,))
        own = own[:, 0] * rows.observed
        centred = rows.inputs - dot(own, rows.inputs) / own.sum()

        def turn(_: Array, axis: Array) -> Array:
            axis = dot(own * dot(centred, axis), centred)
            return axis / jnp.abs(axis).max()

        side = dot(centred, lax.fori_loop(0, POWER_ITERATIONS, turn, axis.astype(dtype))) > 0
        distances = (centred**2).sum(1)
        second = jnp.where(by_tails, distances > dot(own, distances) / own.sum(), side)
        shares = jnp.column_stack([~second, second]) & rows.observed[:, None]
        both = model.expected_statistics(jnp.tile(weights, (2, 1)), rows.encoded, shares.astype(dtype))
        return both.reshape(2, *components.shape)[:, parent]

    return lax.map(lambda each: split(*each), (parents, tails, axes)).astype(float)
