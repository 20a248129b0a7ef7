"""Whole-data statistics being edited into a proposal, on the host. A proposal is a guess: laps decide its worth."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax.typing import ArrayLike

from hdpvi._foundation.checks import real
from hdpvi.hmm._model import Statistics
from hdpvi.hmm._offsets import OffsetStatistics

STICK_COST = 2.0  # About what one more stick adds to KL(q(u) || p(u)), in nats.
OPENING = 0.3  # counts on every transition of a proposal, or its first lap could hardly use a new one
LEAST_COUNT = 1e-3  # so that a transition that no group has made is shared evenly


@dataclass(frozen=True)
class Draft:
    """The K states of an HDP-HMM, as a move edits them. Each edit returns a new draft.

    Attributes:
        counts: (2, K + 1, K) expected starts in row 0, then the transitions from each state. The first axis is for
            this fit's data, and those that only an earlier fit saw (`keep_earlier`). Groups are pooled.
        emissions: (2, K, F) the family's statistics, likewise.
        weights: (K,) E[beta].
        names: (K,) numbers that follow the states through every move.
        num_known: the first this many states are those of the known labels. They must stay, in their order.
    """

    counts: np.ndarray
    emissions: np.ndarray
    weights: np.ndarray
    names: np.ndarray
    num_known: int = 0
    # The names that the states had before any edit, and each group's (G, K + 1, K) counts among them.
    _groups: tuple[np.ndarray, np.ndarray] | None = field(default=None, repr=False)
    # From two states' (P, F) statistics to the order in which the second's add to the first's, if it is not their own.
    _matching: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = field(default=None, repr=False)
    _offsets: OffsetStatistics | None = field(default=None, repr=False)

    @property
    def sizes(self) -> np.ndarray:
        """(K,) the expected number of rows in each state."""
        return self.counts.sum((0, 1))

    @property
    def kept(self) -> np.ndarray:
        """(K,) which states must survive, since known labels or earlier data use them."""
        return (np.arange(len(self.names)) < self.num_known) | (self.counts[1].sum(0) > 0)

    def place(self, name: int) -> int:
        """Where the state of this name is now."""
        places = np.flatnonzero(self.names == name)
        if not len(places):
            raise ValueError(f"the draft has no state named {name}")
        return int(places[0])

    def take(self, places: np.ndarray) -> "Draft":
        """Some of the states, in the order given."""
        return replace(
            self,
            counts=self.counts[:, np.r_[0, places + 1]][:, :, places],
            emissions=self.emissions[:, places],
            weights=self.weights[places],
            names=self.names[places],
        )

    def by_size(self) -> "Draft":
        """With the known states first, and then the largest."""
        rest = self.num_known + np.argsort(-self.sizes[self.num_known :], kind="stable")
        return self.take(np.r_[: self.num_known, rest])

    def without(self, name: int) -> "Draft":
        """The next lap gives the state's rows to the others."""
        if self.kept[self.place(name)]:
            raise ValueError(f"the state named {name} is in draft.kept: known labels or earlier data use it")
        return self.take(np.flatnonzero(self.names != name))

    def merged(self, first: int, second: int) -> "Draft":
        """The state named `first` absorbs the one named `second`, unless only that one is known."""
        keep, drop = self.place(first), self.place(second)
        if drop < self.num_known:
            keep, drop = drop, keep
        if drop < self.num_known or keep == drop:
            raise ValueError(f"the states named {first} and {second} cannot merge: they are one, or both are known")
        draft = self.take(np.arange(len(self.names)))  # a copy
        draft.counts[:, keep + 1] += draft.counts[:, drop + 1]
        draft.counts[:, :, keep] += draft.counts[:, :, drop]
        order = slice(None) if self._matching is None else self._matching(*self.emissions.sum(0)[[keep, drop], None])[0]
        draft.emissions[:, keep] += draft.emissions[:, drop][:, order]
        draft.weights[keep] += draft.weights[drop]
        return draft.take(np.delete(np.arange(len(self.names)), drop))

    def added(self, name: int, statistics: ArrayLike, size: float) -> "Draft":
        """With a new state, from the family's (F,) `statistics` of `size` rows that might belong to it."""
        statistics = real("statistics", statistics, ndim=1)
        if np.shape(statistics) != self.emissions.shape[2:]:
            raise ValueError(f"statistics must have shape {self.emissions.shape[2:]}, got {np.shape(statistics)}")
        if name in self.names:
            raise ValueError(f"a state is named {name} already: take a name from round.new_name()")
        counts = np.pad(self.counts, ((0, 0), (0, 1), (0, 1)))
        counts[0, -1, -1] = real("size", size, least=0)
        emissions = np.pad(self.emissions, ((0, 0), (0, 1), (0, 0)))
        emissions[0, -1] = statistics
        weights = np.r_[self.weights, (1 - self.weights.sum()) / 2]
        return replace(self, counts=counts, emissions=emissions, weights=weights, names=np.r_[self.names, name])

    def _by_group(self, counts: np.ndarray) -> np.ndarray:
        """(G, K + 1, K) pooled counts, shared among the groups as they were. With no groups, G is one."""
        if self._groups is None:
            return counts[None]
        names, before = self._groups
        place = {name: index for index, name in enumerate(names)}
        places = np.array([place.get(name, len(names)) for name in self.names])
        before = np.pad(before, ((0, 0), (0, 1), (0, 1)))[:, np.r_[0, places + 1]][:, :, places]
        shares = before + LEAST_COUNT
        return counts * shares / shares.sum(0)

    def _statistics(self, opening: float = OPENING) -> tuple[Statistics, Statistics]:
        """This fit's and the earlier one's."""
        own, earlier = self.counts if self._groups is None else map(self._by_group, self.counts)
        no_offsets = jax.tree.map(np.zeros_like, self._offsets)
        return (
            Statistics(own + opening, self.emissions[0], offsets=self._offsets),
            Statistics(earlier, self.emissions[1], offsets=no_offsets),
        )
