"""Whole-data statistics being edited into a proposal, on the host. A proposal is a guess: laps decide its worth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from hdpvi.hmm._model import HDPHMM, Statistics

STICK_COST = 2.0  # About what one more stick adds to KL(q(u) || p(u)), in nats.


class Draft(NamedTuple):
    """Both arrays have a first axis of two: this fit's data, and data that only an earlier fit saw."""

    counts: np.ndarray  # (2, K + 1, K)
    emissions: np.ndarray  # (2, K, F)
    weights: np.ndarray  # (K,) E[beta]
    names: np.ndarray  # (K,) numbers that follow the states through every move

    @property
    def sizes(self) -> np.ndarray:
        return self.counts.sum((0, 1))

    @property
    def kept(self) -> np.ndarray:
        """The states that earlier data use. They must survive, since those data cannot be reassigned."""
        return self.counts[1].sum(0) > 0

    def place(self, name: int) -> int:
        return int(np.flatnonzero(self.names == name)[0])

    def take(self, states: np.ndarray) -> "Draft":
        """Some of the states, in the order given."""
        counts = self.counts[:, np.r_[0, states + 1]][:, :, states]
        return Draft(counts, self.emissions[:, states], self.weights[states], self.names[states])

    def by_size(self) -> "Draft":
        return self.take(np.argsort(-self.sizes, kind="stable"))

    def without(self, name: int) -> "Draft":
        return self.take(np.flatnonzero(self.names != name))

    def merged(self, first: int, second: int) -> "Draft":
        """The state named `first` absorbs the one named `second`."""
        a, b = self.place(first), self.place(second)
        counts, emissions, weights = self.counts.copy(), self.emissions.copy(), self.weights.copy()
        counts[:, a + 1] += counts[:, b + 1]
        counts[:, :, a] += counts[:, :, b]
        emissions[:, a] += emissions[:, b]
        weights[a] += weights[b]
        return Draft(counts, emissions, weights, self.names).without(second)

    def statistics(self, opening: float) -> tuple[Statistics, Statistics]:
        """This fit's and the earlier one's. Transitions get `opening` counts, or a lap could hardly use new ones."""
        return Statistics(self.counts[0] + opening, self.emissions[0]), Statistics(self.counts[1], self.emissions[1])


def merge_gains(
    model: HDPHMM, draft: Draft, log_evidence: Callable[[np.ndarray], np.ndarray], pairs: np.ndarray
) -> np.ndarray:
    """The change in the ELBO from merging each of the (P, 2) pairs, with beta at its mean and before any lap.

    The entropy of q(z) can only fall, so leaving it out makes this an optimistic screen. Each pair costs O(K).
    """
    counts, emissions = np.pad(draft.counts.sum(0), ((0, 0), (0, 1))), draft.emissions.sum(0)
    size, weights = len(emissions), np.r_[draft.weights, max(1 - draft.weights.sum(), 1e-12)]
    alphas = np.r_[model.start_alpha, np.full(size, model.alpha)]

    def cell(count: np.ndarray, pseudocount: np.ndarray) -> np.ndarray:
        return gammaln(count + pseudocount) + np.log(pseudocount)

    def row(count: np.ndarray) -> np.ndarray:
        return -cell(count, model.alpha + model.kappa)

    cells, totals = cell(counts, alphas[:, None] * weights + model.kappa * np.eye(size + 1, k=-1)), counts.sum(1)
    alone, gains = log_evidence(emissions), []
    for part in np.array_split(pairs, len(pairs) * emissions.shape[1] // 2**22 + len(pairs) // 1024 + 1):
        a, b = part.T
        rows = cell(counts[a + 1] + counts[b + 1], model.alpha * weights) - cells[a + 1] - cells[b + 1]
        columns = cell(counts.T[a] + counts.T[b], alphas * (weights[a] + weights[b])[:, None]) - cells.T[a] - cells.T[b]
        np.put_along_axis(rows, part, 0, axis=1)
        np.put_along_axis(columns, part + 1, 0, axis=1)
        block = part[:, :, None] + 1, part[:, None, :]
        own = cell(counts[block].sum((1, 2)), model.alpha * (weights[a] + weights[b]) + model.kappa)
        transitions = rows.sum(1) + columns.sum(1) + own - cells[block].sum((1, 2))
        transitions += row(totals[a + 1] + totals[b + 1]) - row(totals[a + 1]) - row(totals[b + 1])
        gains.append(log_evidence(emissions[a] + emissions[b]) - alone[a] - alone[b] + transitions + STICK_COST)
    return np.where(draft.kept[pairs].all(1), -np.inf, np.concatenate(gains))
