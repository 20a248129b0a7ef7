"""The moves that a family brings with it."""

from dataclasses import replace

import jax

from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi.emissions import Family, Mixture, Offset
from hdpvi.emissions._internal import layer
from hdpvi.hmm._draft import Draft
from hdpvi.hmm._offsets import recentred
from hdpvi.hmm.moves._components import ComponentBirth, ComponentMerge
from hdpvi.memoized import Proposal, Repeat, Round
from hdpvi.memoized._internal import Moves


def with_family_moves(family: Family, moves: Moves) -> Moves:
    """They come first, so that a state is not split for what a component or a shift would explain."""
    if moves and layer(family, Mixture):
        moves = (Repeat(ComponentBirth(), ComponentMerge()), *moves)
    if moves and layer(family, Offset):
        moves = (Reshift(), *moves)
    return moves


class Reshift:
    """Proposes the shifts that decoding finds. It tries several starts, and laps go on from only one.

    The shifts are then centred on zero.
    """

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        look = f"shifts among {len(round.draft.names)}"
        if round.failures(look) > round.last:
            return []
        round.record_failure(look)
        parts = jax.device_get(
            [round.steps.inferred_offsets(round.state.parameters, batch) for batch in round.steps.batches]
        )
        offsets = jax.tree.map(lambda *x: sum(x), *parts)
        emissions = round.draft.emissions.copy()
        offsets, emissions[0] = jax.device_get(_recentred(round.steps.device_model.family, offsets, emissions[0]))
        return [
            Proposal(
                "shift", tuple(round.draft.names), lambda draft: replace(draft, emissions=emissions, _offsets=offsets)
            )
        ]


_recentred = driver_jit()(recentred)
