"""The evidence for a division of the nodes, one community each, in the degree-corrected model. On the host.

With the rates and the communities' weights integrated out, it needs only sums over blocks. So every merge and split
can be scored before a lap is spent on any. `_corrected/terms.py` has the same terms for uncertain memberships.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import betaln, gammaln

from hdpvi.mmsb._network import Network

COMMUNITIES_PER_GAMMA = 4  # K / 4 is near the gamma that makes K communities of like size most probable.
DOUBT = 3.0  # nats: a smaller loss of evidence may come from rounding the memberships, and counts against no move


@dataclass(frozen=True)
class Partition:
    """Sums over the pairs within and between K communities.

    Attributes:
        blocks: (2, K, K) symmetric: the exposure, then the count. Each pair of nodes is in its block once.
        sizes: (K,) the nodes that have any link.
        totals: (2,) the exposure and the count of the whole graph.
    """

    blocks: np.ndarray
    sizes: np.ndarray
    totals: np.ndarray

    @classmethod
    def of(cls, network: Network, labels: np.ndarray, size: int) -> "Partition":
        members = indicator(labels, size)
        chance = np.outer(network.sent @ members, network.received @ members)
        chance -= np.diag((network.sent * network.received) @ members)
        exposure = chance + chance.T - (members.T @ (network.hidden @ members)).toarray()
        counts = (members.T @ (network.counts @ members)).toarray()
        blocks = np.stack([exposure, counts]) * (1 - np.eye(size) / 2)
        return cls(blocks, (network.degrees > 0) @ members, network.totals)

    @property
    def within(self) -> np.ndarray:
        """(2, K)"""
        return self.blocks.diagonal(0, 1, 2)

    @property
    def between(self) -> np.ndarray:
        """(2,)"""
        return self.totals - self.within.sum(1)

    def evidence(self) -> float:
        """log p(counts, labels), less that of a single community."""
        return evidence(self.within, self.sizes, self.totals)

    def merge_gains(self) -> np.ndarray:
        """(K, K) about what merging each pair adds to the evidence; -inf on the diagonal."""
        gains = merge_gains(
            self.within[:, :, None], self.within[:, None], self.blocks, self.sizes[:, None], self.sizes, self
        )
        np.fill_diagonal(gains, -np.inf)
        return gains


def indicator(labels: np.ndarray, size: int) -> sparse.csr_array:
    """(N, size) with a one at each node's label."""
    rows = np.arange(len(labels) + 1, dtype=np.int32)
    return sparse.csr_array((np.ones(len(labels)), labels.astype(np.int32), rows), (len(labels), size))


def evidence(within: np.ndarray, sizes: np.ndarray, totals: np.ndarray, label_weight: float = 1.0) -> float:
    """Of K communities with these (2, K) sums, less that of one. `label_weight` scales the cost of the labels."""
    rates = rate_evidence(within, len(sizes)).sum() + rate_evidence(totals - within.sum(1), 1)
    labels = label_evidence(sizes) - label_evidence(sizes.sum(keepdims=True))
    return float(rates - rate_evidence(totals, 1) + label_weight * labels)


def merge_gains(
    first: np.ndarray,
    second: np.ndarray,
    across: np.ndarray,
    first_size: np.ndarray,
    second_size: np.ndarray,
    whole: Partition,
) -> np.ndarray:
    """About what the evidence of `whole` gains if communities with these (2, ...) sums merge. The rest broadcast."""
    mean = len(whole.sizes)
    between = whole.between.reshape(2, *[1] * (across.ndim - 1))
    inside = rate_evidence(first + second + across, mean) - rate_evidence(first, mean) - rate_evidence(second, mean)
    outside = rate_evidence(between - across, 1) - rate_evidence(between, 1)
    return inside + outside + split_cost(first_size, second_size)


def rate_evidence(sums: np.ndarray, mean: float) -> np.ndarray:
    """log of the integral of w^count exp(-w exposure) over w ~ Exponential with this mean, for (2, ...) sums."""
    exposure, count = np.maximum(sums, 0)
    return gammaln(1 + count) - (1 + count) * np.log(1 / mean + exposure) - np.log(mean)


def label_evidence(sizes: np.ndarray) -> float:
    """log p(labels) = sum_k log B(1 + n_k, gamma + n_>k) / B(1, gamma), with the largest communities first."""
    gamma = max(len(sizes) / COMMUNITIES_PER_GAMMA, 1)
    ordered = np.sort(sizes)[::-1]
    later = ordered.sum() - ordered.cumsum()
    return float((betaln(1 + ordered, gamma + later) + np.log(gamma)).sum())


def split_cost(first_size: ArrayLike, second_size: ArrayLike) -> np.ndarray:
    """The nats that it takes to say which nodes of a community go to which part, in a Chinese restaurant process."""
    return -betaln(np.maximum(first_size, 1), np.maximum(second_size, 1))
