"""Births: a community is split in two."""

from functools import partial

import numpy as np
from scipy import sparse

from hdpvi.memoized import Proposal, Round
from hdpvi.mmsb._draft import NOTHING, Draft
from hdpvi.mmsb._partition import Partition, rate_evidence, split_cost
from hdpvi.mmsb.moves._survey import main_partition, model_of, network_of

POWER_STEPS = 40
VOTES = 4  # rounds in which nodes join the side that their neighbours favour
LABEL_WEIGHT = 0.8  # Laps win back some of what hard labels cost. A graph without communities would need about 0.65.
FEWEST_NODES = 2  # on either side


class Birth:
    """Bisects every community by its own links, and proposes the splits that the degree-corrected evidence favours.

    It looks for sides that keep to themselves, so it proposes nothing for a full block matrix.
    """

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        model = model_of(round)
        if not model.assortative:
            return []
        draft = round.draft
        network = network_of(round)
        halves = 2 * draft.labels + bisect(network.counts, draft.labels, round.rng)
        parts = Partition.of(network, halves, 2 * len(draft.names))
        gains = split_gains(parts, None if model.overlapping else round.once(main_partition))

        def proposal(place: int) -> Proposal[Draft]:
            name = draft.names[place]
            edit = partial(_split, name, round.new_name(), network.counts, halves, place)
            return Proposal("birth", (name,), edit, growth=1)

        return [proposal(place) for place in np.argsort(-gains)[: (gains > 0).sum()]]


def bisect(counts: sparse.csr_array, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(N,) booleans: a side for each node within its community, for all communities at once.

    They are the signs of the leading eigenvector of the community's modularity matrix, scaled by degrees that are
    raised by their mean, so that it does not settle on a dangling chain.
    """
    inner = counts.copy()
    inner.data *= np.repeat(labels, np.diff(counts.indptr)) == labels[counts.indices]
    inner.eliminate_zeros()
    degrees = inner.sum(1)

    def total(x: np.ndarray) -> np.ndarray:
        """Over each node's community."""
        return np.bincount(labels, x)[labels]

    volumes = total(degrees) + NOTHING
    scale = degrees + volumes / total(np.ones(len(labels)))

    def excess(x: np.ndarray) -> np.ndarray:
        return inner @ x - degrees * total(degrees * x) / volumes

    vector = rng.normal(size=len(labels))
    for _ in range(POWER_STEPS):
        vector = excess(vector) / scale + vector / 4  # The shift keeps negative eigenvalues from leading.
        vector /= np.sqrt(total(vector**2))
    for _ in range(VOTES):
        vector = np.where(rng.random(len(labels)) < 0.5, excess(np.sign(vector)), vector)
    return vector > 0


def split_gains(parts: Partition, whole: Partition | None) -> np.ndarray:
    """(K,) about what splitting each community into parts 2k and 2k + 1 gains.

    The links across a split join those between the communities of `whole`. Without `whole` they have a rate of their
    own, which stands for the overlap that can explain them.
    """
    size = len(parts.sizes) // 2
    even = 2 * np.arange(size)
    first = parts.within[:, even]
    second = parts.within[:, even + 1]
    across = parts.blocks[:, even, even + 1]
    gains = rate_evidence(first, size + 1) + rate_evidence(second, size + 1)
    gains -= rate_evidence(first + second + across, size)
    if whole is None:
        gains += rate_evidence(across, size)
    else:
        gains += rate_evidence(whole.between[:, None] + across, 1) - rate_evidence(whole.between, 1)
    sizes = parts.sizes.reshape(size, 2)
    return np.where(sizes.min(1) >= FEWEST_NODES, gains - LABEL_WEIGHT * split_cost(*sizes.T), -np.inf)


def _split(name: int, new_name: int, counts: sparse.csr_array, halves: np.ndarray, place: int, draft: Draft) -> Draft:
    """A node goes by its links to the two sides, and a member of either as much by its own side."""
    sides = (halves[:, None] == [2 * place, 2 * place + 1]).astype(float)
    votes = counts @ sides + NOTHING
    votes = votes / votes.sum(1, keepdims=True) + sides
    return draft.split(name, new_name, votes[:, 1] / votes.sum(1))
