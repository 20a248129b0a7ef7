"""Roles: the degree-corrected blockmodel with a rate for every pair of groups, by mean-field inference on the host.

Each rate has a Gamma(a, a) prior, whose mean is one, and a is the value on a grid that has most evidence. The labels'
prior and the ELBO's zero are those of `separate.py`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from hdpvi.mmsb._corrected.separate import OVERSHOOT, STEP_SIZES
from hdpvi.mmsb._host.separate import entropy, log_weights, normalised
from hdpvi.mmsb._network import Network
from hdpvi.mmsb._partition import label_evidence, rate_evidence, split_cost

STRENGTHS = 2.0 ** np.arange(-2, 6)


class Roles(NamedTuple):
    memberships: np.ndarray  # (N, K) q(z)
    neighbours: np.ndarray  # (N, K) the sum over j of x_ij q(z_j = k)
    exposures: np.ndarray  # (N, K) the same sum of c_ij
    blocks: np.ndarray  # (2, K, K) the expected exposure and count of each block, with each pair of nodes once
    sizes: np.ndarray  # (K,)
    strength: float  # a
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
        return (self.strength + self.blocks[1]) / (self.strength + self.blocks[0])


def begin(network: Network, memberships: np.ndarray) -> Roles:
    """The global step, and the ELBO."""
    neighbours = network.neighbours(memberships)
    exposures = network.exposures(memberships)
    size = memberships.shape[1]
    blocks = np.array([memberships.T @ sums for sums in (exposures, neighbours)], float)
    blocks = np.maximum(blocks + blocks.mT, 0) * (2 - np.eye(size)) / 4
    sizes = memberships.sum(0, dtype=float)
    rates = np.triu(_evidence(blocks, STRENGTHS[:, None, None])).sum((1, 2)) - rate_evidence(network.totals, 1)
    labels = label_evidence(sizes) - label_evidence(sizes.sum(keepdims=True))
    elbo = float(rates.max() + labels + entropy(memberships))
    return Roles(memberships, neighbours, exposures, blocks, sizes, float(STRENGTHS[rates.argmax()]), elbo)


def lap(network: Network, state: Roles) -> Roles:
    """log q(z_i = k) = E[log beta_k] + sum_j sum_l q(z_j = l) (x_ij E[log w_kl] - c_ij E[w_kl]) + constant."""
    dtype = state.memberships.dtype
    log_rates = digamma(state.strength + state.blocks[1]) - np.log(state.strength + state.blocks[0])
    logits = state.neighbours @ log_rates.astype(dtype) - state.exposures @ state.rates.astype(dtype)
    change = normalised(logits + log_weights(state.sizes).astype(dtype)) - state.memberships
    for step_size in STEP_SIZES:
        after = begin(network, state.memberships + step_size * change)
        if after.elbo >= state.elbo - OVERSHOOT * len(change):
            break
    return after


def best_pair(state: Roles) -> tuple[int, int]:
    """The two groups whose rates of links to all groups cost least evidence to share."""
    blocks = state.blocks
    apart = _evidence(blocks, state.strength).sum(1)
    gains = _evidence(blocks[:, :, None] + blocks[:, None], state.strength).sum(2) - apart - apart[:, None]
    gains += split_cost(state.sizes, state.sizes[:, None])
    np.fill_diagonal(gains, -np.inf)
    return divmod(int(gains.argmax()), state.size)


def _evidence(sums: np.ndarray, strength: float | np.ndarray) -> np.ndarray:
    """log of the integral of w^count exp(-w exposure) over the prior, for (2, ...) sums."""
    exposure, count = sums
    posterior = gammaln(strength + count) - (strength + count) * np.log(strength + exposure)
    return posterior - gammaln(strength) + strength * np.log(strength)
