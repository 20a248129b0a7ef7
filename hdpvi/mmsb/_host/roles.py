"""Roles: the degree-corrected blockmodel with a rate for every pair of groups, by mean-field inference on the host.

Each rate has an exponential prior with mean one. The labels' prior and the ELBO's zero are those of `separate.py`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from hdpvi.mmsb._corrected.separate import OVERSHOOT, STEP_SIZES
from hdpvi.mmsb._host.separate import entropy, log_weights, normalised
from hdpvi.mmsb._network import Network
from hdpvi.mmsb._partition import label_evidence, rate_evidence


class Roles(NamedTuple):
    memberships: np.ndarray  # (N, K) q(z)
    neighbours: np.ndarray  # (N, K) the sum over j of x_ij q(z_j = k)
    exposures: np.ndarray  # (N, K) the same sum of c_ij
    blocks: np.ndarray  # (2, K, K) the expected exposure and count of each block, with each pair of nodes once
    sizes: np.ndarray  # (K,)
    elbo: float

    @property
    def size(self) -> int:
        return len(self.sizes)

    @property
    def within(self) -> np.ndarray:
        """(2, K)"""
        return self.blocks.diagonal(0, 1, 2)

    @property
    def rates(self) -> np.ndarray:
        """(K, K) E[w]."""
        return (1 + self.blocks[1]) / (1 + self.blocks[0])


def begin(network: Network, memberships: np.ndarray) -> Roles:
    """The global step, and the ELBO."""
    neighbours = network.neighbours(memberships)
    exposures = network.exposures(memberships)
    size = memberships.shape[1]
    blocks = np.array([memberships.T @ sums for sums in (exposures, neighbours)], float)
    blocks = np.maximum(blocks + blocks.mT, 0) * (2 - np.eye(size)) / 4
    sizes = memberships.sum(0, dtype=float)
    rates = np.triu(rate_evidence(blocks, 1)).sum() - rate_evidence(network.totals, 1)
    labels = label_evidence(sizes) - label_evidence(sizes.sum(keepdims=True))
    return Roles(memberships, neighbours, exposures, blocks, sizes, float(rates + labels + entropy(memberships)))


def lap(network: Network, state: Roles) -> Roles:
    """log q(z_i = k) = E[log beta_k] + sum_j sum_l q(z_j = l) (x_ij E[log w_kl] - c_ij E[w_kl]) + constant."""
    dtype = state.memberships.dtype
    log_rates = digamma(1 + state.blocks[1]) - np.log1p(state.blocks[0])
    logits = state.neighbours @ log_rates.astype(dtype) - state.exposures @ state.rates.astype(dtype)
    change = normalised(logits + log_weights(state.sizes).astype(dtype)) - state.memberships
    for step_size in STEP_SIZES:
        after = begin(network, state.memberships + step_size * change)
        if after.elbo >= state.elbo - OVERSHOOT * len(change):
            break
    return after
