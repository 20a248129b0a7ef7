"""The collapsed direct-assignment sampler (Teh, Jordan, Beal and Blei, 2006; sticky as in Fox et al., 2011)."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.draws import uniform
from hdpvi.hmm import HDPHMM
from hdpvi.markov._internal import draw_logits
from hdpvi.mcmc._emissions import log_prior_predictive
from hdpvi.mcmc._kernels.paths import HMMKernel, Step
from hdpvi.mcmc._transitions import Hyperpriors


class _Carry(NamedTuple):
    previous: Array  # the state just drawn
    counts: Array  # (C + 1, C), whole numbers
    leaving: Array  # (C + 1,) their row sums
    sizes: Array  # (C,) their column sums
    weights: Array  # (C + 1,) beta; zero in free slots
    statistics: Array
    predictors: Any


class DirectAssignment(HMMKernel):
    """Draws one step's state at a time, with the transitions and emission parameters integrated out.

    It is the simplest exact sampler and the slowest to mix, since a long run of one state moves only at its ends.
    A step that opens a new state takes a free slot; if there is none, that draw has `capacity_exceeded` set.
    The other arguments and the samples are those of `BlockedGibbs`; `parameters` are drawn given the previous path.
    """

    integrates_emissions: ClassVar[bool] = True

    def __init__(
        self,
        model: HDPHMM,
        *,
        max_states: int = 64,
        hyperpriors: Hyperpriors | None = None,
        start: Any = "blocks",
        split_merges: int | None = None,
    ) -> None:
        super().__init__(model, max_states, hyperpriors, start, split_merges)

    def _sample_path(self, key: Array, step: Step) -> tuple[Array, Array, Array]:
        family, observations, values, size = self._model.family, step.observations, step.values, self.max_states
        slots = jnp.arange(size)

        def tally(carry: _Carry, state: Array, source: Array, following: Array, change: Array) -> _Carry:
            onward = change * (following >= 0)
            return carry._replace(
                counts=carry.counts.at[source, state].add(change).at[state + 1, following].add(onward),
                leaving=carry.leaving.at[source].add(change).at[state + 1].add(onward),
                sizes=carry.sizes.at[state].add(change),
            )

        def restate(carry: _Carry, state: Array, statistics: Array) -> _Carry:
            predictors = jax.tree.map(
                lambda table, one: table.at[state].set(one), carry.predictors, family.predictor(statistics)
            )
            return carry._replace(statistics=carry.statistics.at[state].set(statistics), predictors=predictors)

        def visit(carry: _Carry, row: Any) -> tuple[_Carry, Any]:
            inputs, observed, position, movable, old, following, log_unseen, noise = row
            source = jnp.where(position > 0, carry.previous + 1, 0)
            features, whole = family.features(inputs[None])[0] * observed, carry.statistics[old]
            carry = tally(carry, old, source, following, -movable)
            carry = restate(carry, old, jnp.where(carry.sizes[old] > 0, whole - features, 0))
            weights = _free(carry.weights, carry.sizes > 0)

            # p(state | previous) p(following | state), each by the urn of its row.
            alpha, stays = jnp.where(source == 0, values.start_alpha, values.alpha), slots == source - 1
            into = jnp.append(carry.counts[source] + values.kappa * stays, 0) + alpha * weights
            own = carry.counts[1:, following] + (values.kappa + stays) * (slots == following)
            onward = (jnp.append(own, 0) + values.alpha * weights[following]) / (
                jnp.append(carry.leaving[1:] + stays, 0) + values.alpha + values.kappa
            )
            seen = jax.vmap(family.log_predictive, (0, None))(carry.predictors, inputs[None])[:, 0]
            logits = jnp.log(into * jnp.where(following >= 0, onward, 1)) + jnp.append(
                jnp.where(observed, seen, 0), log_unseen
            )
            new = draw_logits(logits, noise[0])

            free = jnp.argmin(carry.sizes).astype(jnp.int32)
            opens = (new == size) & (movable > 0)
            exceeded = opens & (carry.sizes[free] > 0)
            new = jnp.where(exceeded | (movable == 0), old, jnp.where(opens, free, new))
            stick = jnp.where(opens & ~exceeded, -weights[-1] * jnp.expm1(jnp.log(noise[1]) / values.gamma), 0)
            carry = tally(carry, new, source, following, movable)
            # A state that keeps its row gets its statistics back as they were, so that rounding does not pile up.
            carry = restate(carry, new, jnp.where(new == old, whole, carry.statistics[new] + features))
            return carry._replace(previous=new, weights=weights.at[new].add(stick).at[-1].add(-stick)), (new, exceeded)

        counts = observations.label_counts(step.states, size).astype(jnp.int32)
        statistics = observations.label_statistics(family, step.states, size)
        totals = counts.sum(1, dtype=jnp.int32), counts.sum(0, dtype=jnp.int32)
        first = _Carry(
            jnp.int32(0), counts, *totals, jnp.exp(step.log_weights), statistics, jax.vmap(family.predictor)(statistics)
        )
        following = jnp.where(jnp.roll(observations.position, -1) > 0, jnp.roll(step.states, -1), -1)
        unseen, noise = log_prior_predictive(family, observations), uniform(key, (len(following), 2))
        movable = ((observations.position >= 0) & step.unlabelled).astype(jnp.int32)
        rows = (
            observations.inputs,
            observations.observed,
            observations.position,
            movable,
            step.states,
            following,
            unseen,
            noise,
        )
        last, (states, exceeded) = lax.scan(visit, first, rows)
        return states, jnp.log(last.weights), exceeded.any()


def _free(weights: Array, occupied: Array) -> Array:
    """Return the weights of empty slots to the mass of unseen states."""
    return jnp.append(jnp.where(occupied, weights[:-1], 0), weights[-1] + jnp.where(occupied, 0, weights[:-1]).sum())
