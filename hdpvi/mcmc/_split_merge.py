"""Metropolis-Hastings moves that split a state or merge two, with the transitions and emissions integrated out.

They leave p(z, beta | x, alpha, gamma, kappa) invariant. With K states and n rows on the merged side:

    split: a state, 1 / K; a free slot, 1 / (C - K); two anchor rows, 1 / (n (n - 1)); the parts, q; their weights
    merge: a state, 1 / (K + 1); its partner, w; an anchor row in each, 1 / (n_0 n_1); their weights

A split is accepted with probability min(1, R), and a merge with min(1, 1 / R), where

    R = score(split) / score(merged) * w K (C - K) n (n - 1) / ((K + 1) n_0 n_1 q)

and `_Move.log_score` is the joint density over that of the proposed weights. The untruncated model has no numbered
slots, so it lacks the factor C - K. A state with known rows is never the partner, and keeps those rows and its number.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.draws import log_dirichlet, uniform
from hdpvi._foundation.numerics.special import digamma, gammaln
from hdpvi._foundation.numerics.stable import logsumexp
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations
from hdpvi.markov._internal import draw_index, draw_logits
from hdpvi.mcmc._allocation import Pair, allocate, entry_shares
from hdpvi.mcmc._transitions import LEAST_PSEUDOCOUNT, Concentrations, total_rising

T = TypeVar("T")

BLIND_PARTNERS = 0.25  # the share of merges whose partner is uniform, so that every split can be undone


class Tally(NamedTuple):
    """What the joint density needs to know of a path and beta."""

    log_weights: Array  # (C + 1,) log beta
    counts: Array  # (C + 1, C)
    statistics: Array  # (C, F)
    log_evidence: Array  # (C,) of the statistics

    @property
    def sizes(self) -> Array:
        return self.counts.sum(0)

    def permuted(self, order: Array) -> "Tally":
        counts = self.counts[jnp.append(0, order + 1)][:, order]
        log_weights = jnp.append(self.log_weights[order], self.log_weights[-1])
        return Tally(log_weights, counts, self.statistics[order], self.log_evidence[order])


def split_and_merge(
    key: Array,
    family: Family,
    observations: Observations,
    values: Concentrations,
    states: Array,
    log_weights: Array,
    counts: Array,
    statistics: Array,
    *,
    weak_limit: bool,
    attempts: int,
) -> tuple[Array, Tally]:
    """The (N,) `states` after some attempts, with their log beta, (C + 1, C) counts and (C, F) statistics."""
    if not weak_limit:
        free = jnp.append(counts.sum(0) == 0, True)
        log_unseen = logsumexp(jnp.where(free, log_weights, -jnp.inf))
        log_weights = jnp.where(free, -jnp.inf, log_weights).at[-1].set(log_unseen)
    known = jnp.full_like(states, -1) if observations.known is None else observations.known
    labelled_rows = (known >= 0) & (observations.position >= 0)
    labelled = jnp.zeros(len(statistics), bool)
    if observations.known is not None:
        labelled = labelled.at[known].max(labelled_rows)
    move = _Move(family, observations, values, weak_limit, labelled_rows, labelled)
    tally = Tally(log_weights.astype(float), counts, statistics, jax.vmap(family.log_evidence)(statistics))
    keys = jax.random.split(key, attempts)
    return lax.scan(lambda carry, key: (move.attempt(key, *carry), None), (states, tally), keys)[0]


class _Move(NamedTuple):
    family: Family
    observations: Observations
    values: Concentrations
    weak_limit: bool
    labelled_rows: Array  # (N,)
    labelled_states: Array  # (C,)

    def attempt(self, key: Array, states: Array, current: Tally) -> tuple[Array, Tally]:
        """One split or merge, each half of the time."""
        choice_key, merged_key, allocation_key, split_key = jax.random.split(key, 4)
        kind_noise, first_noise, second_noise, accept_noise = uniform(choice_key, (4,))
        splitting, used = kind_noise < 0.5, current.sizes > 0
        first = draw_index(used.astype(float), first_noise)
        log_partners = self.log_partners(current, first)
        candidates = jnp.where(splitting, jnp.where(used, -jnp.inf, 0), log_partners)
        slots = jnp.stack([first, draw_logits(candidates, second_noise)])
        possible = jnp.isfinite(candidates).any() & (current.sizes[slots].sum() > 1)

        pair = Pair(slots, _merged_counts(current.counts, slots), current.statistics[slots].sum(0), current.log_weights)
        pooled = jnp.stack([pair.statistics, jnp.zeros_like(pair.statistics)])
        merged = _where(splitting, current, self.restated(merged_key, current, slots, pair.counts, pooled))
        # Since q is at most one, most merges can be refused before any row is looked at.
        hopeful = jnp.log(accept_noise) < -self.log_odds(current, merged, slots, log_partners)

        def finish() -> tuple[Array, Tally]:
            dealt = allocate(allocation_key, self.family, self.observations, self.values, states, pair, splitting)
            split = _where(splitting, self.restated(split_key, current, slots, dealt.counts, dealt.statistics), current)
            log_ratio = self.log_odds(split, merged, slots, self.log_partners(split, first)) - dealt.log_probability
            accepted = jnp.log(accept_noise) < jnp.where(splitting, log_ratio, -log_ratio)
            accepted &= ~(self.labelled_rows & (states == first) & (dealt.parts == 1)).any()

            # The larger part has the merged state's number, so that numbers change as little as they can.
            swapped = (split.sizes[slots[1]] > split.sizes[slots[0]]) & ~self.labelled_states[first]
            order = jnp.arange(len(used), dtype=jnp.int32).at[slots].set(jnp.where(swapped, slots[::-1], slots))
            moved = jnp.where(splitting & (dealt.parts == 1), order[slots[1]], order[first])
            proposed = jnp.where((states == first) | (states == slots[1]), moved, states)
            return _where(accepted, (proposed, _where(splitting, split, merged).permuted(order)), (states, current))

        return lax.cond(possible & (splitting | hopeful), finish, lambda: (states, current))

    def log_partners(self, tally: Tally, first: Array) -> Array:
        """(C,) log w, the probability that `first` proposes to merge with each slot: mostly by the evidence gained."""
        eligible = (tally.sizes > 0) & ~self.labelled_states & (jnp.arange(len(tally.sizes)) != first)
        gains = jax.vmap(self.family.log_evidence)(tally.statistics + tally.statistics[first]) - tally.log_evidence
        informed = jax.nn.softmax(jnp.nan_to_num(gains), where=eligible)
        shares = (1 - BLIND_PARTNERS) * informed + BLIND_PARTNERS / jnp.maximum(eligible.sum(), 1)
        return jnp.where(eligible, jnp.log(shares), -jnp.inf)

    def log_odds(self, split: Tally, merged: Tally, slots: Array, log_partners: Array) -> Array:
        """log (R q)."""
        sizes, num_states = split.sizes[slots], (merged.sizes > 0).sum()
        free_slots = len(merged.sizes) - num_states if self.weak_limit else 1
        anchors = sizes.sum() / sizes[0] * (sizes.sum() - 1) / sizes[1]
        choices = jnp.log(free_slots * anchors * num_states / (num_states + 1)) + log_partners[slots[1]]
        both = jax.tree.map(lambda *fields: jnp.stack(fields), split, merged)
        scores = jax.vmap(self.log_score, (0, None))(both, slots)
        return scores[0] - scores[1] + choices

    def log_score(self, tally: Tally, slots: Array) -> Array:
        """The terms of log p(x, z, beta) that a move can change, less the log density with which it proposes beta.

        The two slots share their total weight as u, which is proposed from Dirichlet(g + m) for estimated table
        counts m. In the weak limit its prior is Dirichlet(g, g), with g = gamma / C. In the untruncated model g is
        zero, a free slot has no weight, and the prior is a factor gamma / u_k for each state in use.
        """
        prior = jnp.add(*self.values.pseudocounts(tally.log_weights))[:, :-1]
        leaving = tally.counts[slots + 1]
        log_path = total_rising(
            jnp.append(prior[:, slots], prior[slots + 1]),
            jnp.append(tally.counts[:, slots], leaving.at[:, slots].set(0)),
            constants=True,
        ) - total_rising(self.values.alpha + self.values.kappa, leaving.sum(1), constants=True)

        used = tally.sizes[slots] > 0
        tables = self.expected_tables(tally, slots)
        log_shares = jnp.where(used, jax.nn.log_softmax(tally.log_weights[slots]), 0)
        shapes = self.prior_shape(tally) + tables
        each = gammaln(shapes) if self.weak_limit else jnp.where(used, gammaln(shapes) + jnp.log(self.values.gamma), 0)
        log_weights = (each - tables * log_shares).sum() - gammaln(shapes.sum())
        return jnp.where(used, tally.log_evidence[slots], 0).sum() + log_path + log_weights

    def restated(self, key: Array, tally: Tally, slots: Array, counts: Array, statistics: Array) -> Tally:
        """With new counts, new (2, F) statistics for the slots, and their total weight shared out afresh."""
        tally = Tally(
            tally.log_weights,
            counts,
            tally.statistics.at[slots].set(statistics),
            tally.log_evidence.at[slots].set(jax.vmap(self.family.log_evidence)(statistics)),
        )
        log_shares = log_dirichlet(key, self.prior_shape(tally) + self.expected_tables(tally, slots))
        log_total = jnp.logaddexp(*tally.log_weights[slots])
        return tally._replace(log_weights=tally.log_weights.at[slots].set(log_total + log_shares))

    def prior_shape(self, tally: Tally) -> Array:
        """g."""
        return self.values.gamma / len(tally.sizes) * self.weak_limit

    def expected_tables(self, tally: Tally, slots: Array) -> Array:
        """(2,) m. It may depend on the slots' total weight, but not on how they share it."""
        log_estimates = jnp.logaddexp(*tally.log_weights[slots]) + jnp.log(entry_shares(tally.counts, slots))
        shared, sticky = (
            part[:, slots] for part in self.values.pseudocounts(tally.log_weights.at[slots].set(log_estimates))
        )
        shared, counts = jnp.maximum(shared, LEAST_PSEUDOCOUNT), tally.counts[:, slots]
        return jnp.where(counts > 0, shared * (digamma(shared + sticky + counts) - digamma(shared + sticky)), 0).sum(0)


def _merged_counts(counts: Array, slots: Array) -> Array:
    """With the rows of the second slot given to the first."""
    first, second = slots
    counts = counts.at[:, first].add(counts[:, second]).at[:, second].set(0)
    return counts.at[first + 1].add(counts[second + 1]).at[second + 1].set(0)


def _where(condition: Array, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
