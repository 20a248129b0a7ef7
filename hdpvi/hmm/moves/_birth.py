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
        look, most_looks = ("hopeful split", 1) if round.last else ("split", ATTEMPTS)
        # Extrapolated gains are usually too high, so retry only after the number of states changes.
        hope = f"hope among {len(round.draft.names)}"
        names = [
            name
            for name in round.draft.names
            if round.failures(look, name) < most_looks
            and round.failures("birth", name) < ATTEMPTS
            and not round.failures(hope, name)
        ]
        promising = {split.name: split for split in splits(round, names) if split.gain > 0}
        for name in names:
            if round.last or name not in promising:
                round.record_failure(hope if name in promising else look, name)
        return [birth(split, round.new_name()) for split in promising.values()]


def birth(split: Split, name: int) -> Proposal[Draft]:
    return Proposal("birth", (split.name,), lambda draft: split.applied(draft, name), growth=1, attempts=ATTEMPTS)


def splits(round: Round[Draft], names: list[int]) -> list[Split]:
    """The best split of each of these states that has one, best first. A round finds each only once."""
    found = round.once(splits_so_far)
    if new := [name for name in names if name not in found]:
        states = [round.draft.place(name) for name in new]
        found |= dict.fromkeys(new)
        for split in best_splits(round.steps, round.draft, round.once(survey), states, hopeful=round.last):
            found[split.name] = split
    return sorted(filter(None, map(found.get, names)), key=lambda split: -split.gain)


def splits_so_far(round: Round[Draft]) -> dict[int, Split | None]:
    """Through `round.once`, those that the round has found, by name."""
    return {}
