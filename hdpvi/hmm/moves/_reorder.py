"""Reordering: the states sorted by size, as the stick-breaking prior prefers."""

from hdpvi.hmm._draft import Draft
from hdpvi.memoized import Proposal, Round


class Reorder:
    """Every proposal is sorted before its trial, so this proposes no other change. It waits for the last round."""

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        names = tuple(round.draft.names)
        if not round.last or round.failures("order", *names):
            return []
        round.record_failure("order", *names)  # Its laps alone can win by a hair, again and again.
        return [Proposal("reorder", names, lambda draft: draft)]
