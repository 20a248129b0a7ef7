"""Births: a state splits in two, by a two-state chain fitted to a sample of its rows."""

from hdpvi.hmm._draft import Draft
from hdpvi.hmm.moves._splits import Split, best_splits
from hdpvi.hmm.moves._survey import survey
from hdpvi.memoized import Proposal, Round

ATTEMPTS = 2  # at a state that has not changed, since the seeds are random


class Birth:
    """Proposes each split that promises a gain.

    A state that has not changed is given up after two looks that find nothing, or two trials that fail. The last round
    takes one more look at it, a hopeful one.
    """

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        return [birth(split, round.new_name()) for split in round.once(splits) if split.gain > 0]


def birth(split: Split, name: int) -> Proposal[Draft]:
    return Proposal("birth", (split.name,), lambda draft: split.applied(draft, name), growth=1, attempts=ATTEMPTS)


def splits(round: Round[Draft]) -> list[Split]:
    """The best split of each state that is still worth a look."""
    look, most_looks = ("hopeful split", 1) if round.last else ("split", ATTEMPTS)
    names = round.draft.names
    states = [
        state
        for state, name in enumerate(names)
        if round.failures(look, name) < most_looks and round.failures("birth", name) < ATTEMPTS
    ]
    if not states:
        return []
    found = best_splits(round._engine, round.draft, round.once(survey), states, hopeful=round.last)
    for name in set(names[states]) - {split.name for split in found if split.gain > 0}:
        round.record_failure(look, name)
    return found
