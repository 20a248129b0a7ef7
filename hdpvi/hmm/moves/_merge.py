"""Merges: two states become one."""

import numpy as np
from scipy.special import gammaln

from hdpvi.hmm._bound_steps import Steps
from hdpvi.hmm._draft import STICK_COST, Draft
from hdpvi.hmm._model import HDPHMM
from hdpvi.memoized import Proposal, Round
from hdpvi.memoized._internal import deletion, merge

EMPTY = 0.01  # expected rows
MOST_CELLS, MOST_PAIRS = 2**22, 1024  # of the pairs' statistics, held at once


class Merge:
    """Proposes each pair whose merging gains before any lap, and the deletion of each empty state."""

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        draft = round.draft
        empty = (draft.sizes < EMPTY) & ~draft.kept
        pairs = np.argwhere(np.triu(~empty & ~empty[:, None], 1))
        gains = round.once(all_merge_gains)[pairs[:, 0], pairs[:, 1]]
        best = [pairs[index] for index in np.argsort(-gains) if gains[index] > 0]
        return [*map(deletion, draft.names[empty]), *(merge(*draft.names[pair]) for pair in best)]


def all_merge_gains(round: Round[Draft]) -> np.ndarray:
    """(K, K) `merge_gains` above the diagonal, and -inf elsewhere."""
    size = len(round.draft.names)
    above = np.triu_indices(size, 1)
    gains = np.full((size, size), -np.inf)
    gains[above] = merge_gains(round.steps, round.draft, np.column_stack(above))
    return gains


def merge_gains(steps: Steps, draft: Draft, pairs: np.ndarray) -> np.ndarray:
    """The change in the ELBO from merging each of the (P, 2) pairs, with beta at its mean and before any lap.

        log p(x_a, x_b) - log p(x_a) - log p(x_b) + the change in log p(z | beta) + the cost of a stick

    The entropy of q(z) can only fall, so leaving it out makes this an optimistic screen.
    """
    emissions = draft.emissions.sum(0)
    alone = steps.log_evidence(emissions)
    gains = []
    for part in np.array_split(pairs, len(pairs) * emissions.shape[1] // MOST_CELLS + len(pairs) // MOST_PAIRS + 1):
        a, b = part.T
        added = emissions[b]
        if draft._matching is not None and len(part):
            added = np.take_along_axis(added, draft._matching(emissions[a], added), axis=1)
        together = steps.log_evidence(emissions[a] + added)
        by_group = draft._by_group(draft.counts.sum(0))
        transitions = sum(_transition_gains(steps.model, counts, draft.weights, part) for counts in by_group)
        gains.append(together - alone[a] - alone[b] + transitions + STICK_COST)
    return np.where(draft.kept[pairs].all(1), -np.inf, np.concatenate(gains))


def _transition_gains(model: HDPHMM, counts: np.ndarray, weights: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The change in the Dirichlet-multinomial terms of the bound, at O(K) for each pair.

    A cell with count n and pseudocount a gives log Gamma(n + a) + log a; a row gives minus that for its totals.
    """

    def cell(count: np.ndarray, pseudocount: np.ndarray) -> np.ndarray:
        return gammaln(count + pseudocount) + np.log(pseudocount)

    def row(count: np.ndarray) -> np.ndarray:
        return -cell(count, model.alpha + model.kappa)

    size = len(weights)
    counts = np.pad(counts, ((0, 0), (0, 1)))  # (K + 1, K + 1) with a column for all unused states
    weights = np.r_[weights, max(1 - weights.sum(), 1e-12)]
    alphas = np.r_[model.start_alpha, np.full(size, model.alpha)]
    cells = cell(counts, alphas[:, None] * weights + model.kappa * np.eye(size + 1, k=-1))
    totals = counts.sum(1)

    a, b = pairs.T
    joint_weights = weights[a] + weights[b]
    leaving = cell(counts[a + 1] + counts[b + 1], model.alpha * weights) - cells[a + 1] - cells[b + 1]
    entering = cell(counts.T[a] + counts.T[b], alphas * joint_weights[:, None]) - cells.T[a] - cells.T[b]
    # The four cells within the pair become one, with kappa.
    np.put_along_axis(leaving, pairs, 0, axis=1)
    np.put_along_axis(entering, pairs + 1, 0, axis=1)
    block = pairs[:, :, None] + 1, pairs[:, None, :]
    staying = cell(counts[block].sum((1, 2)), model.alpha * joint_weights + model.kappa) - cells[block].sum((1, 2))
    rows = row(totals[a + 1] + totals[b + 1]) - row(totals[a + 1]) - row(totals[b + 1])
    return leaving.sum(1) + entering.sum(1) + staying + rows
