"""Spreading: nodes are offered the communities of their neighbours."""

from hdpvi.memoized import Proposal, Round
from hdpvi.mmsb._draft import Draft


class Spread:
    """Proposes it once the communities have changed. Laps alone hardly ever give a node a share that it has lost."""

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        return [Proposal("spread", tuple(round.draft.names), Draft.spread)] if round.adopted else []
