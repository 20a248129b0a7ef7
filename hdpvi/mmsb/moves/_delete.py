"""Deletions: a community's nodes go to those of their neighbours."""

import numpy as np

from hdpvi.memoized import Proposal, Round
from hdpvi.memoized._internal import deletion
from hdpvi.mmsb._draft import Draft
from hdpvi.mmsb._partition import DOUBT, Partition
from hdpvi.mmsb.moves._survey import main_partition, model_of, network_of

FEWEST_NODES = 2
SMALL = 1 / 4  # of the median community
CANDIDATES = 3  # of the smallest communities, whose deletion is scored


class Delete:
    """Proposes the communities that are the main one of hardly any node, or else some of the few smallest.

    For the paper's model those need a dense graph, and for a degree-corrected one the support of its evidence.
    """

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        draft = round.draft
        if len(draft.names) == 1:
            return []
        model = model_of(round)
        mainly = np.bincount(draft.labels, minlength=len(draft.names))
        smallest = draft.names[np.argsort(mainly)]
        if model.corrects_degrees:
            few = (mainly < FEWEST_NODES).sum()
            names = list(smallest[:few]) or [name for name in smallest[:CANDIDATES] if _gain(round, name) > -DOUBT]
        else:
            few = (mainly < max(FEWEST_NODES, SMALL * np.median(mainly))).sum()
            names = list(smallest[: few or draft._num_hopeful])
        return [deletion(name) for name in names]


def _gain(round: Round[Draft], name: int) -> float:
    """In the evidence for the nodes' main communities."""
    rest = round.draft.without(name)
    after = Partition.of(network_of(round), rest.labels, len(rest.names))
    return after.evidence() - round.once(main_partition).evidence()
