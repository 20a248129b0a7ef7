"""Where the fits of two halves begin.

The halves may differ in what they emit, in when they occur, or only in which states come before and after them.
Seeds look for each of these, and a stretch that the state predicts badly seeds a wholly new state.
"""

from typing import NamedTuple

import numpy as np

from hdpvi.hmm._draft import Draft
from hdpvi.hmm.moves._halves import CONTEXTS, Problem
from hdpvi.hmm.moves._survey import Sample, Tile

SURPRISING_ROWS = 20  # in the stretch that is worst predicted
SEQUENCE_START = -1  # as the name of a neighbour


class Neighbours(NamedTuple):
    """The names of those that have a context to themselves, in its order."""

    sources: np.ndarray
    targets: np.ndarray


def problem(rng: np.random.Generator, tile: Tile, draft: Draft) -> tuple[Problem, list[Neighbours]]:
    samples = tile.samples
    entries, sources = zip(*(_contexts(sample.before) for sample in samples), strict=True)
    exits, targets = zip(*(_contexts(sample.after) for sample in samples), strict=True)
    picks = [
        offset + rng.choice(np.flatnonzero(s.observed), 3) for offset, s in zip(tile.offsets, samples, strict=True)
    ]
    spare = ((0, tile.num_slots - len(samples)), (0, 0))
    packed = Problem(
        owners=tile.owners,
        present=tile.pack([np.ones(len(sample.rows), bool) for sample in samples], False),
        starts=tile.pack([sample.starts for sample in samples], True),
        entries=tile.pack(entries, -1),
        exits=tile.pack(exits, -1),
        seeds=tile.pack([_seeds(rng, *each) for each in zip(samples, entries, exits, strict=True)], False),
        picks=np.pad(np.array(picks, np.int32), spare),
        earlier=np.pad(draft.emissions[1, [sample.state for sample in samples]], spare),
        whole=np.pad(draft.emissions.sum(0)[[sample.state for sample in samples]], spare),
    )
    source_names = np.r_[SEQUENCE_START, draft.names]
    return packed, [Neighbours(source_names[a], draft.names[b]) for a, b in zip(sources, targets, strict=True)]


def _contexts(neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's context or -1, and the neighbours that have a context to themselves."""
    values, counts = np.unique(neighbours[neighbours >= 0], return_counts=True)
    common = values[np.argsort(-counts, kind="stable")[: CONTEXTS - 1]]
    context = np.full(neighbours.max() + 2, CONTEXTS - 1, np.int32)
    context[common] = np.arange(len(common))
    context[-1] = -1
    return context[neighbours], common


def _seeds(rng: np.random.Generator, sample: Sample, entries: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """(n, seeds): which rows each seed gives to the second half."""
    size = len(sample.rows)
    step = np.arange(size)
    run = np.cumsum(sample.starts) - 1
    width = min(SURPRISING_ROWS, size // 2)
    worst = np.convolve(sample.surprise, np.ones(width), "valid").argmax()
    first, stop = np.sort(rng.choice(size, 2, replace=False))

    def by_context(contexts: np.ndarray) -> np.ndarray:
        chosen = np.r_[rng.permutation(np.arange(CONTEXTS) % 2), 0]
        return np.bincount(run, chosen[contexts])[run] > 0

    def by_time() -> np.ndarray:
        return step >= rng.integers(size) if rng.random() < 0.5 else run == run[rng.integers(size)]

    return np.column_stack(
        [
            (step >= worst) & (step < worst + width),
            (step >= first) & (step < stop),
            by_time(),
            by_context(entries),
            by_context(exits),
            np.ones(size, bool) if rng.random() < 0.5 else by_time(),
        ]
    )
