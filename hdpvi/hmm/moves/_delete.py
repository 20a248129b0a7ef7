import numpy as np

from hdpvi._foundation.devices import sharding
from hdpvi.hmm._draft import STICK_COST
from hdpvi.hmm.moves._survey import deletion_losses, survey
from hdpvi.memoized._internal import deletion


def surveyed(round):
    rng = np.random.default_rng(round.rng.integers(2**63))
    return rng, survey(rng, round._engine, round.state, thorough=round.last)


class Delete:
    def propose(self, round):
        samples = round.once(surveyed)[1]
        engine = round._engine
        draft, chain = round.draft, round.state.parameters.chain
        size, log_rows, statistics = len(draft.names), np.asarray(chain.log_rows), draft.emissions.sum(0)
        kl = (statistics * np.asarray(chain.weights)[:size]).sum(1) - engine.log_evidence(statistics)
        leaving = -(draft.counts[0, 1:] * log_rows[1 : size + 1, :size] * (1 - np.eye(size))).sum(1)
        losses = sharding.gathered(engine.mesh, deletion_losses(engine.model.family, chain.weights, size, samples)).max(
            0
        )
        gains = kl + leaving + 3 * STICK_COST - draft.sizes * np.where(np.isneginf(losses), 0, losses)
        return [deletion(draft.names[k]) for k in np.argsort(draft.sizes) if gains[k] > 0 and not draft.kept[k]]
