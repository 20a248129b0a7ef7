"""Metropolis-Hastings moves that split a state or merge two, with the transitions and emissions integrated out.

They leave p(z, beta | x, alpha, gamma, kappa) invariant. With K states and n rows on the merged side:

    split: a state, 1 / K; a free slot, 1 / (C - K); two anchor rows, 1 / (n (n - 1)); the parts, q; their weights
    merge: a state, 1 / (K + 1); its partner, w; an anchor row in each, 1 / (n_0 n_1); their weights

A split is accepted with probability min(1, R), and a merge with min(1, 1 / R), where

    R = score(split) / score(merged) * w K (C - K) n (n - 1) / ((K + 1) n_0 n_1 q)

and a score is the joint density over that of the proposed weights. The untruncated model has no numbered
slots, so it lacks the factor C - K. A state with known rows is never the partner, and keeps those rows and its number.
With groups, the proposals follow the pooled counts, and the scores have each group's own.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from hdpvi._foundation.numerics.draws import log_dirichlet, uniform
from hdpvi._foundation.numerics.special import digamma, gammaln
from hdpvi._foundation.numerics.stable import logsumexp
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations
from hdpvi.markov._internal import draw_index
from hdpvi.mcmc._allocation import Merged, allocate, estimated_weights, states_of, with_shares
from hdpvi.mcmc._transitions import LEAST_PSEUDOCOUNT, Concentrations, total_rising

T = TypeVar("T")

BLIND_PARTNERS = 0.1  # the share of merges whose partner is uniform, so that every split can be undone
MERGE_ALLOWANCE = 20.0  # nats; about what the prior on transitions can charge for a small state


class Totals(NamedTuple):
    """What the joint density needs to know of a path and beta."""

    log_weights: Array  # (C + 1,) log beta
    counts: Array  # (C + 1, C)
    statistics: Array  # (C, F)

    @property
    def sizes(self) -> Array:
        return self.counts.sum(0)

    def permuted(self, order: Array) -> "Totals":
        """With slot `order[k]` as slot k."""
        counts = self.counts[jnp.append(0, order + 1)[:, None], order]
        return Totals(self.log_weights[jnp.append(order, len(order))], counts, self.statistics[order])


def split_and_merge(
    key: Array,
    family: Family,
    observations: Observations,
    values: Concentrations,
    states: Array,
    totals: Totals,
    *,
    weak_limit: bool,
    attempts: int,
) -> tuple[Array, Totals]:
    """The (N,) `states` and their totals after some attempts."""
    log_weights = totals.log_weights.astype(float)
    if not weak_limit:
        free = jnp.append(totals.sizes == 0, True)
        log_unseen = logsumexp(jnp.where(free, log_weights, -jnp.inf))
        log_weights = jnp.append(jnp.where(free, -jnp.inf, log_weights)[:-1], log_unseen)
    labelled = jnp.zeros(len(totals.statistics), bool)
    if observations.known is not None:
        labelled = labelled.at[observations.known].max(_labelled_rows(observations))
    move = _Move(family, observations, values, weak_limit, labelled)
    start = states, totals._replace(log_weights=log_weights)
    keys = jax.random.split(key, (attempts, 3))
    return lax.scan(lambda carry, keys: (move.attempt(keys, *carry), None), start, keys)[0]


class _Move(NamedTuple):
    family: Family
    observations: Observations
    values: Concentrations
    weak_limit: bool
    labelled: Array  # (C,) the states that have known rows

    def attempt(self, keys: Array, states: Array, totals: Totals) -> tuple[Array, Totals]:
        """One split or merge, each half of the time, from three keys."""
        kind_noise, first_noise, second_noise, accept_noise = uniform(keys[0], (4,))
        splitting, used = kind_noise < 0.5, totals.sizes > 0
        first = draw_index(used.astype(float), first_noise)
        partners, _ = self.partners(totals, first, self.labelled)
        nobody = jnp.where(splitting, used.all(), jnp.maximum(1 - partners.sum(), 0))
        # XLA's GPU compiler fails on a concatenation that feeds this draw's product.
        choices = jnp.pad(jnp.where(splitting, ~used, partners), (0, 1))
        second = draw_index(jnp.where(jnp.arange(len(choices)) < len(used), choices, nobody), second_noise)
        possible = (second < len(used)) & (~splitting | (totals.sizes[first] > 1))

        def finish() -> tuple[Array, Totals]:
            slot = jnp.arange(len(used), dtype=jnp.int32)
            places = jnp.where(slot == first, 0, jnp.where(slot == second, 1, slot + (slot < first) + (slot < second)))
            order = jnp.zeros_like(slot).at[places].set(slot)
            moved, proposed, swapped, log_ratio = self.propose(
                keys[1:], places[states], totals.permuted(order), self.labelled[order], splitting
            )
            # The larger part has the merged state's number, so that numbers change as little as they can.
            swap = jnp.where(swapped & (slot < 2), 1 - slot, slot)
            result = order[swap][moved], proposed.permuted(swap[places])
            return _where(jnp.log(accept_noise) < log_ratio, result, (states, totals))

        return lax.cond(possible, finish, lambda: (states, totals))

    def propose(
        self, keys: Array, states: Array, current: Totals, labelled: Array, splitting: Array
    ) -> tuple[Array, Totals, Array, Array]:
        """Split slot 0 into slots 0 and 1, or merge those into slot 0.

        Returns:
            The new states and totals, whether part 1 should have the merged state's number, and log R or log (1 / R).
        """
        pooled = current.statistics[0] + current.statistics[1]
        whole = Merged(_merged_counts(current.counts), pooled, current.log_weights)
        dealt = allocate(keys[0], self.family, self.observations, self.values, states, whole, splitting)
        counts = jnp.stack([dealt.counts, whole.counts])  # From here on, the split side comes first.
        tables = jax.vmap(self.expected_tables, (None, 0))(current.log_weights, counts)
        log_shares = log_dirichlet(keys[1], self.prior_shape + jnp.where(splitting, tables[0], tables[1]))
        pair = jnp.where(splitting, dealt.statistics, jnp.stack([pooled, jnp.zeros_like(pooled)]))
        proposed = Totals(
            with_shares(current.log_weights, log_shares),
            jnp.where(splitting, dealt.counts, whole.counts),
            jnp.concatenate([pair, current.statistics[2:]]),
        )

        split, merged = _where(splitting, (proposed, current), (current, proposed))
        if self.observations.groups is not None:
            sides = jnp.where(states < 2, jnp.stack([jnp.where(splitting, dealt.parts, states), 0 * states]), states)
            counts = jax.vmap(self.observations.label_counts, (0, None))(sides, len(labelled))
        scores = jax.vmap(self.log_score)(jnp.stack([split.log_weights, merged.log_weights]), counts, tables)
        partners, gains = self.partners(split, 0, labelled)
        sizes, num_states = split.sizes[:2], (merged.sizes > 0).sum()
        free_slots = len(labelled) - num_states if self.weak_limit else 1
        anchors = (sizes[0] + sizes[1]) / sizes[0] * (sizes[0] + sizes[1] - 1) / sizes[1]
        choices = partners[1] * free_slots * anchors * num_states / (num_states + 1)
        log_ratio = scores[0] - scores[1] - gains[1] + jnp.log(choices) - dealt.log_probability

        moved = jnp.where(states < 2, splitting * dealt.parts, states)
        log_ratio = jnp.where(splitting, log_ratio, -log_ratio)
        if self.observations.known is not None:
            log_ratio = jnp.where((_labelled_rows(self.observations) & (moved == 1)).any(), -jnp.inf, log_ratio)
        return moved, proposed, (sizes[1] > sizes[0]) & ~labelled[0], log_ratio

    def partners(self, totals: Totals, first: Array | int, labelled: Array) -> tuple[Array, Array]:
        """(C,) w, the probability that `first` proposes to merge with each slot, and the log evidence that it gains.

        w follows the gains, over the states whose loss is no more than the cost of saying which row is in which of
        the two. If there are none, what w leaves of one is no attempt at all, which saves a pass over the rows.
        """
        statistics, sizes = totals.statistics, totals.sizes
        evidence = jax.vmap(self.family.log_evidence)(jnp.concatenate([statistics, statistics + statistics[first]]))
        alone, together = evidence.reshape(2, -1)
        gains = together - alone - alone[first]
        both = sizes + sizes[first]
        saving = -xlogy(sizes, sizes / both) - xlogy(sizes[first], sizes[first] / both)
        eligible = (sizes > 0) & ~labelled & (jnp.arange(len(sizes)) != first)
        plausible = eligible & (gains + saving + MERGE_ALLOWANCE > 0)
        informed = jnp.where(plausible, jax.nn.softmax(jnp.where(plausible, gains, -jnp.inf)), 0)
        return (1 - BLIND_PARTNERS) * informed + BLIND_PARTNERS * eligible / jnp.maximum(eligible.sum(), 1), gains

    def log_score(self, log_weights: Array, counts: Array, tables: Array) -> Array:
        """The terms of log p(z, beta) that a move can change, less the log density with which it proposes beta.

        Slots 0 and 1 share their total weight as u, which is proposed from Dirichlet(g + m) for estimated `tables` m.
        In the weak limit its prior is Dirichlet(g, g), with g = gamma / C. In the untruncated model g is zero, a free
        slot has no weight, and the prior is a factor gamma / u_k for each state in use.
        """

        def changed(table: Array) -> Array:
            return jnp.concatenate([lax.collapse(part, -2) for part in (table[..., :2], table[..., 1:3, 2:])], axis=-1)

        prior = jnp.add(*self.values.pseudocounts(log_weights))
        entries = changed(prior[:, :-1]), changed(counts)
        row_sums = self.values.alpha + self.values.kappa, counts[..., 1:3, :].sum(-1)
        log_path = total_rising(*entries, constants=True) - total_rising(*row_sums, constants=True)

        used, shapes = tables > 0, self.prior_shape + tables
        log_shares = jnp.where(used, log_weights[:2] - jnp.logaddexp(log_weights[0], log_weights[1]), 0)
        each = gammaln(shapes) if self.weak_limit else jnp.where(used, gammaln(shapes) + jnp.log(self.values.gamma), 0)
        return log_path + (each - tables * log_shares).sum() - gammaln(shapes[0] + shapes[1])

    @property
    def prior_shape(self) -> Array:
        """g."""
        return self.values.gamma / len(self.labelled) * self.weak_limit

    def expected_tables(self, log_weights: Array, counts: Array) -> Array:
        """(2,) m, which is zero only for a free slot. It reads the two slots' total weight, but not their shares."""
        shared, sticky = self.values.pseudocounts(estimated_weights(log_weights, counts))
        shared = jnp.maximum(shared[:, :2], LEAST_PSEUDOCOUNT)
        prior, counts = shared + sticky[:, :2], counts[:, :2]
        return jnp.where(counts > 0, shared * (digamma(prior + counts) - digamma(prior)), 0).sum(0)


def _labelled_rows(observations: Observations) -> Array:
    assert observations.known is not None
    return (observations.known >= 0) & (observations.position >= 0)


def _merged_counts(counts: Array) -> Array:
    """With the rows of slot 1 given to slot 0."""
    source, target = states_of(counts)
    counts = jnp.where(target == 1, 0, counts + (target == 0) * counts[:, 1:2])
    return jnp.where(source == 1, 0, counts + (source == 0) * counts[2])


def _where(condition: Array, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
