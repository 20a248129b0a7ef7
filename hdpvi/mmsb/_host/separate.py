"""Each node in one community: the updates and the ELBO of `_corrected/separate.py`, on the host."""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from hdpvi.mmsb._corrected.separate import OVERSHOOT, STEP_SIZES
from hdpvi.mmsb._network import Network
from hdpvi.mmsb._partition import COMMUNITIES_PER_GAMMA, evidence

LOWEST_LOGIT = -30.0  # below the greatest. Smaller shares would make slow subnormal numbers in float32.


class Separate(NamedTuple):
    memberships: np.ndarray  # (N, K) q(z)
    neighbours: np.ndarray  # (N, K) the sum over j of x_ij q(z_j = k)
    exposures: np.ndarray  # (N, K) the same sum of c_ij
    within: np.ndarray  # (2, K) the expected exposure and count within each community
    sizes: np.ndarray  # (K,)
    elbo: float

    @property
    def size(self) -> int:
        return len(self.sizes)


def begin(network: Network, memberships: np.ndarray) -> Separate:
    """The global step, and the ELBO."""
    neighbours = network.neighbours(memberships)
    exposures = network.exposures(memberships)
    within = np.array([(memberships * sums).sum(0, dtype=float) / 2 for sums in (exposures, neighbours)])
    sizes = memberships.sum(0, dtype=float)
    elbo = evidence(within, sizes, network.totals) + entropy(memberships)
    return Separate(memberships, neighbours, exposures, within, sizes, elbo)


def lap(network: Network, state: Separate) -> Separate:
    """Every q(z_i) moved towards its best at once, by a shorter step if the first overshoots."""
    shapes, rates = gamma_rates(state.within, network.totals)
    per_link = digamma(shapes) - np.log(rates)
    per_exposure = shapes / rates
    dtype = state.memberships.dtype
    logits = state.neighbours * (per_link[:-1] - per_link[-1]).astype(dtype)
    logits -= state.exposures * (per_exposure[:-1] - per_exposure[-1]).astype(dtype)
    logits += log_weights(state.sizes).astype(dtype)
    change = normalised(logits)
    change -= state.memberships
    for step_size in STEP_SIZES:
        after = begin(network, state.memberships + step_size * change)
        if after.elbo >= state.elbo - OVERSHOOT * len(change):
            break
    return after


def gamma_rates(within: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (K + 1,) shapes and rates of q(w): within each community, and last between them."""
    size = within.shape[1]
    exposures, counts = np.maximum(np.column_stack([within, totals - within.sum(1)]), 0)
    return 1 + counts, np.append(np.full(size, 1 / size), 1) + exposures


def log_weights(sizes: np.ndarray) -> np.ndarray:
    """(K,) E[log beta], with the sticks of the largest communities broken first."""
    order = np.argsort(-sizes, kind="stable")
    taken = 1 + sizes[order]
    left = max(len(sizes) / COMMUNITIES_PER_GAMMA, 1) + sizes.sum() - sizes[order].cumsum()
    passed = digamma(left) - digamma(taken + left)
    return (digamma(taken) - digamma(taken + left) + passed.cumsum() - passed)[np.argsort(order)]


def normalised(logits: np.ndarray) -> np.ndarray:
    """The softmax of each row, in place."""
    logits -= logits.max(1, keepdims=True)
    shares = np.exp(np.maximum(logits, LOWEST_LOGIT, out=logits), out=logits)
    shares /= (shares @ np.ones(shares.shape[1], shares.dtype))[:, None]
    return shares


def entropy(memberships: np.ndarray) -> float:
    terms = memberships + np.finfo(memberships.dtype).tiny
    np.log(terms, out=terms)
    terms *= memberships
    return -float(terms.sum(dtype=float))
