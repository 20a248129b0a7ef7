"""One restart's search for the best ELBO: which moves to try on an HDP-HMM, and in what order."""

import numpy as np

from hdpvi._foundation.devices import sharding
from hdpvi._foundation.devices.precision import to_host
from hdpvi.hmm._draft import STICK_COST, Draft, merge_gains
from hdpvi.hmm._engine import Engine, resized
from hdpvi.hmm._model import Statistics
from hdpvi.hmm._splits import Split, best_splits
from hdpvi.hmm._survey import Sample, deletion_losses, survey
from hdpvi.memoized import State
from hdpvi.memoized._internal import Laps, Move, deletion, merge
from hdpvi.memoized._internal import Search as Base

LAPS_PER_ROUND = 4
LAPS_PER_TRIAL = 8
QUIET_ROUNDS = 3
OPENING = 0.3
EMPTY = 0.01


class Search(Base):
    FIELDS = (*Base.FIELDS, "next_name", "capped", "quiet")
    rng: np.random.Generator

    def __init__(self, engine: Engine, rng: np.random.Generator, state: State, threshold: float) -> None:
        super().__init__(state, int(state.parameters.posterior.num_states), engine.max_states, threshold)
        self.engine, self.rng, self.model = engine, rng, to_host(engine.model)
        self.next_name, self.capped, self.quiet = len(self.names), False, 0

    def run(self, moves: bool) -> Laps[None]:
        while not self.settled or (moves and self.quiet < QUIET_ROUNDS):
            for _ in range(LAPS_PER_ROUND):
                if not self.settled:
                    yield from self._advance()
            if moves:
                before = self.accepted.total()
                yield from self._round(last=self.quiet == QUIET_ROUNDS - 1)
                self.quiet = self.quiet + 1 if self.accepted.total() == before else 0
            self.mark()
        self.converged = True

    def _round(self, last: bool) -> Laps[None]:
        while (yield from self._try(self._merges())):
            pass
        rng = self._own_rng()
        samples = survey(rng, self.engine, self.state, thorough=last)
        if (yield from self._try(self._deletions(samples))):
            rng = self._own_rng()
            samples = survey(rng, self.engine, self.state, thorough=last)
        splits = best_splits(rng, self.engine, self.model, self._draft(), samples, hopeful=last)
        promising = [split for split in splits if split.gain > 0]
        self.capped = len(self.names) == self.engine.max_states and (self.capped if last else bool(promising))
        if not (yield from self._try([self._birth(split) for split in promising])) and not last:
            yield from self._try(self._exchanges(splits))
        if last:
            yield from self._try([Move("reorder", tuple(self.names), lambda draft: draft)])

    def _own_rng(self) -> np.random.Generator:
        """For draws whose number depends on the rows, which differ between processes."""
        return np.random.default_rng(self.rng.integers(2**63))

    def _attempt(self, draft: Draft) -> Laps[bool]:
        """Refine a proposal until it wins, or gains too slowly ever to."""
        guess, earlier = draft.statistics(OPENING)
        constants = to_host(self.state.parameters.earlier)
        state = self.engine.begin(guess, earlier.replace(entropy=constants.entropy, log_base=constants.log_base))
        previous, target = -np.inf, self.elbo + self.threshold / 100 + 1e-6
        for remaining in range(LAPS_PER_TRIAL, 0, -1):
            state = yield state
            elbo = float(state.objective)
            if elbo > target:
                self.state, self.names, self.settled = state, draft.names, False
            self.trace.append(self.elbo)
            if elbo > target or not elbo + remaining * (elbo - previous) / 2 > target:
                break
            previous = elbo
        return self.state is state

    def _draft(self) -> Draft:
        size, rho = len(self.names), np.asarray(self.state.parameters.posterior.sticks.rho)
        parts: list[Statistics] = [resized(part, size) for part in (self.state.total, self.state.parameters.earlier)]
        weights = (rho * np.cumprod(np.r_[1, 1 - rho[:-1]]))[:size]
        return Draft(np.stack([p.counts for p in parts]), np.stack([p.emissions for p in parts]), weights, self.names)

    def _merges(self) -> list[Move]:
        draft = self._draft()
        empty = (draft.sizes < EMPTY) & ~draft.kept
        pairs = np.argwhere(np.triu(~empty & ~empty[:, None], 1))
        gains = merge_gains(self.model, draft, self.engine.log_evidence, pairs)
        best = [pairs[index] for index in np.argsort(-gains) if gains[index] > 0]
        return [*map(deletion, draft.names[empty]), *(merge(*draft.names[pair]) for pair in best)]

    def _deletions(self, samples: dict[int, Sample]) -> list[Move]:
        """States whose rows the others could take for less than the state's own parameters and transitions cost."""
        draft, chain = self._draft(), self.state.parameters.chain
        size, log_rows, statistics = len(draft.names), np.asarray(chain.log_rows), draft.emissions.sum(0)
        kl = (statistics * np.asarray(chain.weights)[:size]).sum(1) - self.engine.log_evidence(statistics)
        leaving = -(draft.counts[0, 1:] * log_rows[1 : size + 1, :size] * (1 - np.eye(size))).sum(1)
        losses = sharding.gathered(
            self.engine.mesh, deletion_losses(self.engine.model.family, chain.weights, size, samples)
        ).max(0)
        gains = kl + leaving + 3 * STICK_COST - draft.sizes * np.where(np.isneginf(losses), 0, losses)
        return [deletion(draft.names[k]) for k in np.argsort(draft.sizes) if gains[k] > 0 and not draft.kept[k]]

    def _birth(self, split: Split) -> Move:
        name, self.next_name = self.next_name, self.next_name + 1
        return Move("birth", (split.name,), lambda draft: split.applied(draft, name), 1, attempts=2)

    def _exchanges(self, splits: list[Split]) -> list[Move]:
        """A split and a merge at once: half of a state joins another, or at the cap two others make room for it."""
        draft, scored = self._draft(), []
        size = len(draft.names)
        others = np.argwhere(np.triu(np.ones((size, size)), 1)) if self.capped else np.zeros((0, 2), int)
        gains = merge_gains(self.model, draft, self.engine.log_evidence, others)
        for split in splits if size > 1 else []:
            birth, state = self._birth(split), draft.place(split.name)
            larger, rest = birth.apply(draft), np.delete(np.arange(size), state)
            joins = np.c_[np.tile(rest, 2), np.repeat([state, size], size - 1)]
            usable = (others != state).all(1)
            options = np.r_[merge_gains(self.model, larger, self.engine.log_evidence, joins), gains[usable]]
            pair = larger.names[np.vstack([joins, others[usable]])[options.argmax()]]
            scored.append((split.gain + options.max(), _exchange(birth, merge(*pair), draft.names)))
        return [move for gain, move in sorted(scored, key=lambda item: -item[0]) if gain > 2 * STICK_COST]


def _exchange(birth: Move, join: Move, existing: np.ndarray) -> Move:
    names = tuple(name for name in dict.fromkeys(birth.names + join.names) if name in existing)
    return Move("exchange", names, lambda draft: join.apply(birth.apply(draft)), attempts=2)
