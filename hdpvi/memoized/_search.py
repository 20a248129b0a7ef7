"""One restart's search for the best ELBO: a few laps, a round of moves, and again, until neither gains.

A search is a generator: it yields each state that needs a lap and is sent the result. That lets the driver run the
laps of several restarts together, and stop between any two.
"""

from collections import Counter
from collections.abc import Generator
from typing import Any, TypeVar

import numpy as np

from hdpvi.memoized._engine import Engine
from hdpvi.memoized._laps import State, rebatched
from hdpvi.memoized._moves import Draft, Move, Moves, Proposal, Repeat, Round

T = TypeVar("T")
Laps = Generator[State, State, T]

FAILURES_PER_MOVE = 3  # Proposals come best first, so after this many the rest are unlikely to do better.
MARGIN, LEAST_MARGIN = 0.01, 1e-6  # by which a proposal must win: a share of the threshold, and nats for rounding
ROUNDING = 1e-5  # the share of the ELBO that a lap in float32 may seem to lose
LEAST_FALL = 1e-3  # nats


class Search:
    """Attributes: the best `state` so far, the `names` of its states, and its ELBO after each lap in `trace`."""

    def __init__(
        self, engine: Engine[Any], state: State, rng: np.random.Generator, threshold: float, max_states: int | None
    ) -> None:
        self.engine = engine
        self.policy = engine.policy
        self.state = state
        self.rng = rng
        self.threshold = threshold  # nats
        self.max_states = max_states
        self.names = np.arange(engine.num_states(state))
        self.next_name = len(self.names)
        self.trace: list[float] = []
        self.accepted: Counter[str] = Counter()  # by kind
        self.history: list[tuple[int, str, int]] = []  # (lap, kind, how many) of each adoption
        self.rejected: Counter[str] = Counter()  # by signature
        self.clock = 0  # laps that were no trial
        self.quiet = 0  # rounds since one changed anything
        self.settled = False  # whether laps have stopped gaining
        self.capped = False  # whether a move asked for more than max_states
        self.fall = 0.0  # nats: the most that a lap has lost, if rounding cannot explain it
        self.converged = False
        self.on_mark = lambda: None  # called wherever the search could be saved, and repeat itself exactly
        self._round: Round[Any] | None = None
        self._before: Counter[str] = Counter()  # `accepted`, when this round began

    @property
    def elbo(self) -> float:
        return float(self.state.objective) if self.state.details else -np.inf

    def run(self, moves: Moves) -> Laps[None]:
        while not self.settled or (moves and self.quiet < self.policy.quiet_rounds):
            for _ in range(self.policy.laps_per_round):
                if not self.settled:
                    yield from self._advance()
            if moves:
                changed = yield from self._take_turns(moves)
                self.quiet = 0 if changed else self.quiet + 1
            self.on_mark()
        self.converged = not self.fall

    def _advance(self) -> Laps[None]:
        """One lap of the current state. A lap that loses is not kept, so the trace cannot show it: `fall` does."""
        after = yield self.state
        if not np.isfinite(float(after.objective)):
            raise FloatingPointError("the ELBO is not finite: check that the priors suit the data")
        self._judge(after)
        self.clock += 1
        self.trace.append(self.elbo)
        self.settled = bool(self.policy.settled(self.trace, self.threshold))

    def _judge(self, after: State) -> None:
        loss = self.elbo - float(after.objective)
        if self.policy.noisy or loss < 0:
            self.state = after
        elif loss > self.threshold + ROUNDING * abs(self.elbo) + LEAST_FALL:
            self.fall = max(self.fall, loss)

    def _take_turns(self, moves: Moves) -> Laps[bool]:
        """A round of moves, and whether it changed anything."""
        num_batches = len(self.state.memory)
        if self.policy.single_batch_trials:
            self.state = rebatched(self.state, 1)
        self._before = Counter(self.accepted)
        self.capped = self.capped and self._is_last()
        for move in moves:
            if isinstance(move, Repeat):
                while (yield from self._any_succeeds(move.moves)):
                    pass
            else:
                yield from self._try(move)
        self.capped = self.capped and len(self.names) == self.max_states
        self._round = None
        if self.policy.single_batch_trials:
            self.state = rebatched(self.state, num_batches)
        return self.accepted != self._before

    def _is_last(self) -> bool:
        return self.quiet == self.policy.quiet_rounds - 1

    def _current_round(self) -> Round[Any]:
        if self._round is None or self._round.state is not self.state:
            draft = self.engine.draft(self.state, self.names)
            adopted = frozenset(self.accepted - self._before)
            self._round = Round(
                self.state, draft, self.rng, self._is_last(), adopted, self.engine.steps, self._new_name, self.rejected
            )
        self._round.capped = self.capped
        return self._round

    def _new_name(self) -> int:
        self.next_name += 1
        return self.next_name - 1

    def _any_succeeds(self, moves: tuple[Move[Any], ...]) -> Laps[bool]:
        for move in moves:
            if (yield from self._try(move)):
                return True
        return False

    def _try(self, move: Move[Any]) -> Laps[bool]:
        """Try as many of its proposals together as touch separate states; if they fail, the better half, and so on."""
        round = self._current_round()
        proposals = list(move.propose(round))
        if len(self.names) == self.max_states and not round.last:
            self.capped |= any(proposal.growth > 0 for proposal in proposals)

        def signature(proposal: Proposal[Any]) -> str:
            return round._signature(proposal.kind, proposal.names)

        proposals = [proposal for proposal in proposals if self.rejected[signature(proposal)] < proposal.attempts]
        most = len(proposals)
        failures = 0
        while failures < FAILURES_PER_MOVE and (group := self._compatible(proposals)[:most]):
            draft = self._current_round().draft
            for proposal in group:
                draft = proposal.apply(draft)
            if (yield from self._refine(draft.by_size())):
                kinds = Counter(proposal.kind for proposal in group)
                self.accepted.update(kinds)
                self.history += [(len(self.trace) - 1, kind, count) for kind, count in kinds.items()]
                return True
            if len(group) == 1:
                self.rejected[signature(group[0])] += 1
                proposals = [proposal for proposal in proposals if proposal is not group[0]]
                failures += 1
            most = max(len(group) // 2, 1)
        return False

    def _compatible(self, proposals: list[Proposal[Any]]) -> list[Proposal[Any]]:
        group: list[Proposal[Any]] = []
        touched: set[int] = set()
        size = len(self.names)
        for proposal in proposals:
            if touched.isdisjoint(proposal.names) and 1 <= size + proposal.growth <= (self.max_states or np.inf):
                group.append(proposal)
                touched.update(proposal.names)
                size += proposal.growth
        return group

    def _refine(self, draft: Draft) -> Laps[bool]:
        """Take laps from a draft until it wins and is adopted, or gains too slowly ever to."""
        state = self.engine.trial(self.state, draft)
        margin = 0 if self.policy.controlled else MARGIN * self.threshold + LEAST_MARGIN
        previous_gap = np.inf
        for remaining in range(self.policy.laps_per_trial, 0, -1):
            state = yield state
            self.trace.append(self.elbo)
            if self.policy.controlled:
                yield from self._advance()
            gap = self.elbo + margin - float(state.objective)
            if gap < 0:
                if not self.engine.allows(self.state, state):
                    return False
                self.state = state
                self.names = draft.names
                self.settled = False
                self.trace[-1] = self.elbo
                return True
            if not self.policy.optimism * remaining * (previous_gap - gap) > gap:
                break
            previous_gap = gap
        return False
