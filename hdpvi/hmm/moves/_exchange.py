"""Exchanges: a birth and a merge at once, for where neither gains alone."""

import numpy as np

from hdpvi.hmm._draft import STICK_COST, Draft
from hdpvi.hmm.moves._birth import ATTEMPTS, birth, splits, splits_so_far
from hdpvi.hmm.moves._merge import all_merge_gains, merge_gains
from hdpvi.memoized import Proposal, Round
from hdpvi.memoized._internal import merge

LEAST_GAIN = 2 * STICK_COST  # Both screens are optimistic.


class Exchange:
    """Half of a state joins another state, or at `max_states` two others merge to make room for it."""

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        draft = round.draft
        size = len(draft.names)
        if round.last or round.adopted & {"birth", "transfer"} or size == 1:
            return []
        at_hand = round.once(splits_so_far)
        names = [name for name in draft.names if name in at_hand or not round.failures("exchange look", name)]
        scored = []
        for split in splits(round, names):
            born = birth(split, round.new_name())
            larger = born.apply(draft)
            state = draft.place(split.name)
            others = np.delete(np.arange(size), state)
            pairs = np.c_[np.tile(others, 2), np.repeat([state, size], size - 1)]
            gains = merge_gains(round.steps, larger, pairs)
            if round.capped:
                apart = np.argwhere(np.triu(np.outer(*[np.arange(size) != state] * 2), 1))
                pairs = np.vstack([pairs, apart])
                gains = np.r_[gains, round.once(all_merge_gains)[apart[:, 0], apart[:, 1]]]
            joined = merge(*larger.names[pairs[gains.argmax()]])
            if (gain := split.gain + gains.max()) > LEAST_GAIN:
                scored.append((gain, _together(born, joined, draft.names)))
            else:
                round.record_failure("exchange look", split.name)
        return [proposal for _, proposal in sorted(scored, key=lambda item: -item[0])]


def _together(born: Proposal[Draft], joined: Proposal[Draft], existing: np.ndarray) -> Proposal[Draft]:
    names = tuple(name for name in dict.fromkeys(born.names + joined.names) if name in existing)
    return Proposal("exchange", names, lambda draft: joined.apply(born.apply(draft)), attempts=ATTEMPTS)
