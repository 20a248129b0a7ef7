"""The search over the number of states that the models share: try moves in groups, and remember failures.

A move is a guess at new whole-data statistics. It is screened cheaply, then refined by ordinary laps, and kept
only if the ELBO of those laps beats the current one. So a poor guess costs time and never correctness.

A search is a generator: it yields each state that needs a lap and is sent the result, which lets a driver run
the laps of several restarts together, and stop between any two.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hdpvi.memoized._laps import State
from hdpvi.memoized._monitor import Resumable

T = TypeVar("T")
Laps = Generator[State, State, T]

FAILURES_PER_ROUND = 3


class Move(NamedTuple):
    """An edit to a draft: a model's statistics on the host, with `names`, `sizes`, `merged`, `without`, `by_size`."""

    kind: str
    names: tuple[int, ...]  # the states that it changes
    apply: Callable[[Any], Any]
    growth: int = 0
    attempts: int = 1


def deletion(name: int) -> Move:
    return Move("delete", (name,), lambda draft: draft.without(name), -1)


def merge(first: int, second: int) -> Move:
    return Move("merge", (first, second), lambda draft: draft.merged(first, second), -1)


class Search(Resumable, ABC):
    """Attributes: the best `state` so far, its ELBO after each lap in `trace`, and the moves `accepted`."""

    FIELDS: tuple[str, ...] = ("names", "trace", "accepted", "rejected", "settled")

    def __init__(self, state: State, num_states: int, max_states: int | None, threshold: float) -> None:
        self.state, self.max_states, self.threshold = state, max_states, threshold
        self.names = np.arange(num_states)
        self.trace: list[float] = []
        self.accepted: Counter[str] = Counter()
        self.rejected: Counter[str] = Counter()
        self.converged = self.settled = False

    @property
    def elbo(self) -> float:
        return float(self.state.objective) if self.state.details else -np.inf

    @abstractmethod
    def run(self, moves: bool) -> Laps[None]: ...

    @abstractmethod
    def _draft(self) -> Any:
        """The current statistics, ready to edit."""

    @abstractmethod
    def _attempt(self, draft: Any) -> Laps[bool]:
        """Refine a proposal, and adopt it if it wins."""

    def _advance(self) -> Laps[None]:
        """One lap of the current state. A lap that loses, by rounding, is not kept."""
        after = yield self.state
        if not np.isfinite(float(after.objective)):
            raise FloatingPointError("the ELBO is not finite: check that the priors suit the data")
        gain = float(after.objective) - self.elbo
        self.state, self.settled = after if gain > 0 else self.state, gain <= self.threshold
        self.trace.append(self.elbo)

    def _try(self, moves: list[Move]) -> Laps[bool]:
        """Try as many moves together as touch separate states; if they fail, the better half, and so on."""
        sizes = dict(zip(self.names, np.round(4 * np.log2(self._draft().sizes + 1)), strict=True))

        def signature(move: Move) -> str:  # A rejected move is worth another try once its states have changed.
            return move.kind + "".join(f" {name}:{sizes[name]}" for name in move.names)

        moves = [move for move in moves if self.rejected[signature(move)] < move.attempts]
        most, failures = len(moves), 0
        while failures < FAILURES_PER_ROUND and (group := self._compatible(moves)[:most]):
            draft = self._draft()
            for move in group:
                draft = move.apply(draft)
            if (yield from self._attempt(draft.by_size())):
                self.accepted.update(move.kind for move in group)
                return True
            if len(group) == 1:
                self.rejected[signature(group[0])] += 1
                moves, failures = [move for move in moves if move is not group[0]], failures + 1
            most = max(len(group) // 2, 1)
        return False

    def _compatible(self, moves: list[Move]) -> list[Move]:
        group: list[Move] = []
        size, touched = len(self.names), set[int]()
        for move in moves:
            if touched.isdisjoint(move.names) and 1 <= size + move.growth <= (self.max_states or np.inf):
                group.append(move)
                touched.update(move.names)
                size += move.growth
        return group


def run_together(
    searches: list[Any],
    laps: Callable[[list[State]], list[State]],
    moves: bool,
    max_laps: int,
    after_lap: Callable[[], None],
) -> None:
    """Advance the searches in step, until each has converged or used `max_laps`."""
    running, waiting = {search: search.run(moves) for search in searches}, dict[Any, State]()

    def send(search: Any, state: Any) -> None:
        waiting.pop(search, None)
        with suppress(StopIteration):
            request = running[search].send(state)
            if len(search.trace) < max_laps:
                waiting[search] = request

    for search in searches:
        send(search, None)
    while waiting:
        for search, state in zip(list(waiting), laps(list(waiting.values())), strict=True):
            send(search, state)
        after_lap()
