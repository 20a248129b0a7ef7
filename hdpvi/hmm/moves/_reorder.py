"""Reordering: the states sorted by size, as the stick-breaking prior prefers."""

from hdpvi.hmm._draft import Draft
from hdpvi.memoized import Proposal, Round


class Reorder:
    """Every proposal is sorted before its trial, so this proposes no other change. It waits for the last round."""

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        return [Proposal("reorder", tuple(round.draft.names), lambda draft: draft)] if round.last else []
