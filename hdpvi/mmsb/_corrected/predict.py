"""The links that a degree-corrected posterior expects. On the host.

A link comes from the communities, or with probability `closure` from a neighbour in common:

    rate_ij = (1 - closure) c_ij E[pi_i]^T E[w] E[pi_j] + closure sum over common neighbours k of 1 / d_k

with each part scaled to the number of links. Communities of dozens of nodes cannot say who within or between them
will meet, and in social graphs common neighbours do. Weights shape the communities, and take no further part.
"""

from typing import Any

import jax
import numpy as np
from scipy import sparse

from hdpvi._foundation.checks import is_traced
from hdpvi.data._internal import ranges, rows_of
from hdpvi.mmsb._corrected.model import DegreeCorrected, DegreeCorrectedPosterior
from hdpvi.mmsb._network import matrix_of

CELLS = 2**22  # of the temporaries for one run of pairs
CLOSURE_LINKS = 5000  # give `closure` to about 0.01
CLOSURE_STEPS = 50
MOST_CLOSURE = 0.9  # so that the communities still rank the pairs that have no neighbour in common


def link_probability(model: DegreeCorrected, posterior: DegreeCorrectedPosterior, pairs: Any) -> np.ndarray:
    """(n,) 1 - exp(-rate) for (n, 2) node ids."""
    if is_traced(posterior, pairs):
        raise TypeError("the links of a DegreeCorrected fit are predicted on the host, and cannot be traced")
    posterior = jax.tree.map(np.asarray, posterior)
    pairs = rows_of("pairs", pairs, posterior.ids, len(posterior.memberships))
    rates = (1 - posterior.closure) * community_rates(posterior, pairs)
    return -np.expm1(-rates - posterior.closure * closure_rates(posterior, pairs))


def block_probabilities(model: DegreeCorrected, posterior: DegreeCorrectedPosterior) -> np.ndarray:
    """(K, K) the probability, by the communities alone, of a link between members of their mean degrees."""
    posterior = jax.tree.map(np.asarray, posterior)
    sizes = posterior.memberships.sum(0, dtype=float)
    sent, received = (x.astype(posterior.memberships.dtype) @ posterior.memberships / sizes for x in _ends(posterior))
    rates = np.where(np.eye(len(sizes), dtype=bool), posterior.within, posterior.between)
    rates = rates if posterior.rates is None else posterior.rates
    return -np.expm1(-rates * np.outer(sent, received))


def sampled_links(posterior: DegreeCorrectedPosterior) -> tuple[np.ndarray, np.ndarray]:
    """Some links, and their rates by common neighbours. Both are the same for every fit to the graph."""
    links = posterior.links
    sample = links[np.random.default_rng(0).choice(len(links), min(len(links), CLOSURE_LINKS), replace=False)]
    return sample, closure_rates(posterior, sample) if len(links) else np.zeros(0)


def best_closure(posterior: DegreeCorrectedPosterior, sampled: tuple[np.ndarray, np.ndarray] | None = None) -> float:
    """The `closure` under which the links are likeliest, by EM. No link is among its own common neighbours."""
    sample, by_closure = sampled or sampled_links(posterior)
    if not len(sample):
        return 0.0
    by_community = np.maximum(community_rates(posterior, sample), np.finfo(float).tiny)
    closure = 0.5
    for _ in range(CLOSURE_STEPS):
        closure = np.mean(closure * by_closure / (closure * by_closure + (1 - closure) * by_community))
        closure = min(closure, MOST_CLOSURE)
    return float(closure)


def community_rates(posterior: DegreeCorrectedPosterior, pairs: np.ndarray) -> np.ndarray:
    shares = posterior.memberships
    rates = np.zeros(len(pairs))
    step = max(CELLS // shares.shape[1], 1)
    for first in range(0, len(pairs), step):
        sources, targets = pairs[first : first + step].T
        if posterior.rates is not None:
            rates[first : first + step] = (shares[sources] @ posterior.rates * shares[targets]).sum(1)
            continue
        together = shares[sources].astype(float) * shares[targets]
        apart = np.maximum(1 - together.sum(1), 0)
        rates[first : first + step] = together @ posterior.within + apart * posterior.between
    sent, received = _ends(posterior)
    return rates * sent[pairs[:, 0]] * received[pairs[:, 1]]


def closure_rates(posterior: DegreeCorrectedPosterior, pairs: np.ndarray) -> np.ndarray:
    """Whatever the direction of the links. The cost of a pair is the lesser of its degrees."""
    size = len(posterior.memberships)
    linked: sparse.csr_array = matrix_of(posterior.links, np.ones(len(posterior.links), bool), size)
    linked = (linked + linked.T).tocsr() if posterior.directed else linked
    linked.sort_indices()
    degrees = np.diff(linked.indptr)
    codes = np.repeat(np.arange(size, dtype=np.int64) * size, degrees) + linked.indices
    table = linked.toarray().ravel() if size**2 <= CELLS else None
    lesser, greater = np.where((degrees[pairs[:, 0]] <= degrees[pairs[:, 1]]), pairs.T, pairs.T[::-1])
    sums = np.zeros(len(pairs))
    work = degrees[lesser].cumsum() // CELLS
    for run in np.split(np.arange(len(pairs)), np.flatnonzero(np.diff(work)) + 1):
        lengths = degrees[lesser[run]]
        pair = np.repeat(np.arange(len(run)), lengths)
        neighbours = linked.indices[ranges(linked.indptr[lesser[run]], lengths)]
        wanted = greater[run][pair].astype(np.int64) * size + neighbours
        common = codes.take(codes.searchsorted(wanted), mode="clip") == wanted if table is None else table[wanted]
        sums[run] = np.bincount(pair[common], 1 / degrees[neighbours[common]], len(run))
    # Over all ordered pairs, a node of degree d adds d - 1 to the sums.
    return sums * len(posterior.links) / max(np.maximum(degrees - 1, 0).sum(), 1)


def _ends(posterior: DegreeCorrectedPosterior) -> tuple[np.ndarray, np.ndarray]:
    """(N,) twice: the links that each node is expected to send and to receive. Their product is c_ij."""
    size = len(posterior.memberships)
    root = np.sqrt(max(len(posterior.links), 1))
    sent, received = (_expected_degrees(np.bincount(ends, minlength=size)) / root for ends in posterior.links.T)
    return sent, received


def _expected_degrees(degrees: np.ndarray) -> np.ndarray:
    """Degrees drawn towards their mean, by the share of their variance that Poisson noise explains.

    A node without links gets Good and Turing's estimate if that is more, up to the mean. It matters where many nodes
    have one link and few have none: those few are then likely to have one that has not been seen.
    """
    mean = degrees.mean()
    noise = mean / max(degrees.var(), mean) if mean else 0
    expected = degrees + noise * (mean - degrees)
    unseen = (degrees == 1).sum() / max((degrees == 0).sum(), 1)
    return np.where(degrees > 0, expected, np.maximum(expected, min(unseen, mean)))
