"""Deletions: a community's nodes go to those of their neighbours."""

import numpy as np

from hdpvi.memoized import Proposal, Round
from hdpvi.memoized._internal import deletion
from hdpvi.mmsb._draft import Draft

FEWEST_NODES = 2
SMALL = 1 / 4  # of the median community


class Delete:
    """Proposes the communities that are the main one of hardly any node, or on a dense graph the few smallest."""

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        draft = round.draft
        mainly = np.bincount(draft.usage.argmax(1), minlength=len(draft.names))
        few = (mainly < max(FEWEST_NODES, SMALL * np.median(mainly))).sum()
        return [deletion(name) for name in draft.names[np.argsort(mainly)[: few or draft._num_hopeful]]]
