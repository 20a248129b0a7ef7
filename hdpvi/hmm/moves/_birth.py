from hdpvi.hmm.moves._delete import surveyed
from hdpvi.hmm.moves._splits import best_splits
from hdpvi.memoized import Proposal


def splits(round):
    rng, samples = round.once(surveyed)
    return best_splits(rng, round._engine, round._engine.host_model, round.draft, samples, hopeful=round.last)


def birth(split, name):
    return Proposal("birth", (split.name,), lambda draft: split.applied(draft, name), 1, attempts=2)


class Birth:
    def propose(self, round):
        return [birth(s, round.new_name()) for s in round.once(splits) if s.gain > 0]
