"""Merges: two communities become one."""

import numpy as np
from scipy.special import betaln, xlogy

from hdpvi.memoized import Proposal, Round
from hdpvi.memoized._internal import merge
from hdpvi.mmsb._draft import Draft
from hdpvi.mmsb._partition import DOUBT, indicator
from hdpvi.mmsb.moves._survey import main_partition, model_of

PRIOR_LINKS = 1 / 4  # in each block of the test for look-alikes


class Merge:
    """Proposes the pairs whose merger the evidence for the nodes' main communities favours.

    For the paper's model those are the pairs that look alike, or if there are none and the graph is dense, the few
    nearest.
    """

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        draft = round.draft
        model = model_of(round)
        first, second = np.triu_indices(len(draft.names), 1)
        if model.corrects_degrees:
            gains = round.once(main_partition).merge_gains()[first, second]
            chosen = np.argsort(-gains)[: min((gains > -DOUBT).sum(), len(draft.names))]
        else:
            gains = merge_gains(draft, model.assortative)[first, second]
            chosen = np.argsort(-gains)[: (gains > 0).sum() or draft._num_hopeful]
        return [merge(draft.names[first[pair]], draft.names[second[pair]]) for pair in chosen]


def merge_gains(draft: Draft, assortative: bool) -> np.ndarray:
    """(K, K) what merging gains in a plain blockmodel of each node's main community: a test for look-alikes."""
    members = indicator(draft.labels, len(draft.names))
    sizes = members.sum(0)
    links = (members.T @ draft.adjacency @ members).toarray()
    counts = np.stack([np.outer(sizes, sizes) - np.diag(sizes) - links, links]) / 2
    odds = (counts[0].sum() + 1) / (counts[1].sum() + 1)

    def evidence(counts: np.ndarray) -> np.ndarray:
        """With a Beta prior on each block whose mean is the density of the graph."""
        return betaln(counts[0] + odds * PRIOR_LINKS, counts[1] + PRIOR_LINKS) - betaln(odds * PRIOR_LINKS, PRIOR_LINKS)

    alone = evidence(counts)
    gains = np.zeros(links.shape)
    others = ~np.eye(len(sizes), dtype=bool)
    for a in range(len(sizes)):
        within = counts[:, a, a, None] + counts[:, a] + counts[:, :, a] + counts.diagonal(0, 1, 2)
        gains[a] = evidence(within) - alone[a, a] - alone[a] - alone[:, a] - alone.diagonal()
        for lines, before in () if assortative else ((counts, alone), (counts.swapaxes(1, 2), alone.T)):
            gains[a] += np.where(others & others[a], evidence(lines + lines[:, a, None]) - before - before[a], 0).sum(1)
    both = sizes + sizes[:, None]
    return gains + xlogy(both, both) - xlogy(sizes, sizes) - xlogy(sizes, sizes)[:, None]
