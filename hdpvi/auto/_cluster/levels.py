"""The levels at which a sample can be clustered: which is the answer, and which are offered beside it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hdpvi import nrm
from hdpvi._foundation.printing import counted
from hdpvi.auto._cluster.settings import SETTINGS
from hdpvi.auto._offers import MOST_ALTERNATIVES, are_distinct


class Level(NamedTuple):
    """A partition into pieces, each of which is a component of the mixture, and of those into clusters."""

    pieces: np.ndarray  # (n,)
    clusters: np.ndarray  # (P,) that of each piece
    gain: float  # over a single piece: of evidence, or for documents of explained variance
    leak: float
    partition: Any = None  # for vectors, the search's, with the pieces' moments and prior

    @classmethod
    def plain(cls, labels: np.ndarray, gain: float, leak: float) -> "Level":
        """Each piece is a cluster."""
        return cls(labels, np.arange(labels.max() + 1), gain, leak)

    @property
    def size(self) -> int:
        return int(self.clusters.max()) + 1

    @property
    def labels(self) -> np.ndarray:
        return self.clusters[self.pieces]


class Proposal(NamedTuple):
    """A mixture for the sample, from which a result is made."""

    model: nrm.NRMMixture
    pieces: np.ndarray  # (n,) or -1 for a row that took no part
    clusters: np.ndarray  # (P,)
    description: str


def offered(answer: Level, first: Sequence[Level], others: Sequence[Level]) -> list[Level]:
    """The alternatives: those of `first`, and then the first of `others` that is finer, much coarser and coarser."""
    sound = [level for level in others if answer.size > 1 or level.gain > 0 or level.leak <= SETTINGS.free_leak]
    near, far = SETTINGS.distinct_ratio, SETTINGS.far_ratio
    bands = (near, far), (0, 1 / far), (1 / far, 1 / near)
    best = [[level for level in sound if low <= level.size / answer.size <= high] for low, high in bands]
    wanted = [*first, *(level for band in best for level in [each for each in band if each.size > 1][:1]), *sound]
    taken = [answer]
    for level in wanted:
        if are_distinct(level.size, (other.size for other in taken), near):
            taken.append(level)
    return taken[1 : 1 + MOST_ALTERNATIVES]


def check_enough(num_rows: int, num_clusters: int | None) -> None:
    if num_rows < (num_clusters or 0):
        raise ValueError(f"num_clusters is {num_clusters}, but the sample has only {counted(num_rows, 'distinct row')}")
