"""The search for the best ELBO: which merges and deletions to try on a blockmodel."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betaln, xlogy

from hdpvi.memoized import State
from hdpvi.memoized._internal import Laps, Move, deletion, merge
from hdpvi.memoized._internal import Search as Base
from hdpvi.mmsb._engine import Engine

LAPS_PER_TRIAL = 12
DENSE, HOPEFUL = 0.02, 3
LAPS_PER_ROUND, LAPS_PER_STOCHASTIC_ROUND = 50, 15


class Draft(NamedTuple):
    """Whole-graph statistics being edited into a proposal, on the host."""

    usage: np.ndarray
    blocks: np.ndarray
    names: np.ndarray
    adjacency: Any

    @property
    def memberships(self) -> np.ndarray:
        return self.usage / np.maximum(self.usage.sum(1, keepdims=True), 1e-300)

    @property
    def sizes(self) -> np.ndarray:
        return self.memberships.sum(0)

    def take(self, kept: np.ndarray) -> "Draft":
        return self._replace(usage=self.usage[:, kept], blocks=self.blocks[:, kept][:, :, kept], names=self.names[kept])

    def by_size(self) -> "Draft":
        return self.take(np.argsort(-self.sizes, kind="stable"))

    def merged(self, first: int, second: int) -> "Draft":
        a, b = (int(np.flatnonzero(self.names == name)[0]) for name in (first, second))
        rest = self.take(np.flatnonzero(self.names != second))
        joined = np.delete(np.eye(len(self.names)), b, axis=1)
        joined[b, a - (a > b)] = 1
        rest.usage[:, a - (a > b)] += self.usage[:, b]
        return rest._replace(blocks=joined.T @ self.blocks @ joined)

    def without(self, name: int) -> "Draft":
        """Each node's share of the community goes to those that its neighbours are in."""
        lost, rest = self.usage[:, self.names == name][:, 0], self.take(np.flatnonzero(self.names != name))
        nodes = np.flatnonzero(lost > 1e-3)
        nearby = self.adjacency[nodes] @ rest.usage + rest.usage[nodes] + 1e-6
        rest.usage[nodes] += lost[nodes, None] * nearby / nearby.sum(1, keepdims=True)
        return rest

    def merge_gains(self, assortative: bool) -> np.ndarray:
        """(K, K) what merging gains in a plain blockmodel of each node's main community: a test for look-alikes."""
        main = self.usage.argmax(1)
        members = sparse.csr_array((np.ones(len(main)), (np.arange(len(main)), main)), self.usage.shape)
        sizes, links = members.sum(0), (members.T @ self.adjacency @ members).toarray()
        counts = np.stack([np.outer(sizes, sizes) - np.diag(sizes) - links, links]) / 2
        odds = (counts[0].sum() + 1) / (counts[1].sum() + 1)

        def evidence(counts: np.ndarray) -> np.ndarray:
            """With a Beta prior on each block whose mean is the density of the graph."""
            return betaln(counts[0] + odds / 4, counts[1] + 1 / 4) - betaln(odds / 4, 1 / 4)

        alone, gains, others = evidence(counts), np.zeros(links.shape), ~np.eye(len(sizes), dtype=bool)
        for a in range(len(sizes)):
            within = counts[:, a, a, None] + counts[:, a] + counts[:, :, a] + counts.diagonal(0, 1, 2)
            gains[a] = evidence(within) - alone[a, a] - alone[a] - alone[:, a] - alone.diagonal()
            for lines, before in () if assortative else ((counts, alone), (counts.swapaxes(1, 2), alone.T)):
                gains[a] += np.where(
                    others & others[a], evidence(lines + lines[:, a, None]) - before - before[a], 0
                ).sum(1)
        both = sizes + sizes[:, None]
        return gains + xlogy(both, both) - xlogy(sizes, sizes) - xlogy(sizes, sizes)[:, None]


class Search(Base):
    """Laps gain for a long time here, so a proposal must beat a control: the current state after as many laps.

    A dense graph gets a few hopeful moves. A sparse one gets only redundant ones: its ELBO would merge distinct
    communities, since it charges heavily for every small membership, and the fit would predict far worse.
    """

    FIELDS = (*Base.FIELDS, "clock", "changed")

    def __init__(self, engine: Engine, state: State, threshold: float) -> None:
        super().__init__(state, int(state.parameters.posterior.num_communities), None, threshold)
        self.engine, self.num_batches, self.clock, self.changed = engine, len(state.memory), 0, True
        links, size = np.asarray(engine.graph.links), engine.graph.num_nodes
        self.adjacency = sparse.csr_array((np.ones(len(links)), links.T), (size, size))
        self.hopeful = HOPEFUL if len(links) > DENSE * size**2 else 0

    def run(self, moves: bool) -> Laps[None]:
        while self.changed or not self.settled:
            for _ in range(LAPS_PER_ROUND if self.engine.schedule is None else LAPS_PER_STOCHASTIC_ROUND):
                if not self.settled:
                    yield from self._advance()
            self.changed = moves and (yield from self._round())
            self.mark()
        self.converged = True

    def _advance(self) -> Laps[None]:
        if self.engine.schedule is None:
            yield from super()._advance()
            # From a random start the gains are small but growing, until the communities come apart.
            gains = np.diff(self.trace[-3:])
            self.settled = self.settled and len(gains) == 2 and bool(gains[1] <= max(gains[0], 0))
            return
        # Estimates are noisy: keep every lap, and ask whether the last five were any better than the five before.
        self.state = yield self.state
        self.trace.append(self.elbo)
        self.clock += 1
        self.settled = bool(
            len(self.trace) >= 10 and np.diff(np.reshape(self.trace[-10:], (2, 5)).mean(1))[0] <= 5 * self.threshold
        )

    def _round(self) -> Laps[bool]:
        """Moves are judged on single-batch laps, so that only one state ever holds statistics for each batch."""
        self.state, before = self.engine.rebatched(self.state, 1), self.accepted.total()
        while (yield from self._try(self._merges())) or (yield from self._try(self._deletions())):
            pass
        self.state = self.engine.rebatched(self.state, self.num_batches)
        return self.accepted.total() > before

    def _attempt(self, draft: Draft) -> Laps[bool]:
        state, previous = self.engine.begin(draft.usage, draft.blocks + np.array([1, 0])[:, None, None]), np.inf
        for remaining in range(LAPS_PER_TRIAL, 0, -1):
            state = yield state
            self.trace.append(self.elbo)
            yield from self._advance()
            gap = self.elbo - float(state.objective)
            if gap < 0:
                self.state, self.names, self.settled = state, draft.names, False
                self.trace[-1] = self.elbo
            if gap < 0 or not remaining * (previous - gap) > gap:
                break
            previous = gap
        return self.state is state

    def _draft(self) -> Draft:
        size, total = len(self.names), self.state.total
        return Draft(
            np.array(total.usage, float)[:, :size],
            np.asarray(total.blocks)[:, :size, :size],
            self.names,
            self.adjacency,
        )

    def _merges(self) -> list[Move]:
        draft = self._draft()
        pairs = np.column_stack(np.triu_indices(len(draft.names), 1))
        gains = draft.merge_gains(self.engine.model.assortative)[pairs[:, 0], pairs[:, 1]]
        order = np.argsort(-gains)[: (gains > 0).sum() or self.hopeful]
        return [merge(*draft.names[pair]) for pair in pairs[order]]

    def _deletions(self) -> list[Move]:
        """Communities that are the main one of hardly any node."""
        draft = self._draft()
        mainly = np.bincount(draft.usage.argmax(1), minlength=len(self.names))
        few = (mainly < max(2, np.median(mainly) / 4)).sum()
        return [deletion(name) for name in self.names[np.argsort(mainly)[: few or self.hopeful]]]
