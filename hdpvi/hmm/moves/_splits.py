"""Births: split a state in two by fitting a two-state chain to a sample of its rows, all other labels held fixed.

The halves may differ in what they emit, in when they occur, or only in which states come before and after them.
Several starts look for each of these, and a stretch that the state predicts badly seeds a wholly new state.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import gammaln

from hdpvi._foundation.devices import sharding
from hdpvi.hmm._draft import STICK_COST, Draft
from hdpvi.hmm._engine import Engine
from hdpvi.hmm._model import HDPHMM
from hdpvi.hmm.moves._halves import CONTEXTS, TILE, Halves, fit_halves
from hdpvi.hmm.moves._survey import LONG, Sample

ITERATIONS, LONG_ITERATIONS = 10, 30  # Wide halves take longer to come apart.


class Split(NamedTuple):
    name: int
    gain: float  # estimated for the whole data
    halves: Halves
    sources: dict[int, int]  # the context of a neighbour's name, where -1 names the start of a sequence
    targets: dict[int, int]

    def applied(self, draft: Draft, name: int) -> Draft:
        """The draft with the second half as a new last state. Earlier data stay with the first."""
        state, size, halves = draft.place(self.name), len(draft.names), self.halves
        d = draft.take(np.r_[:size, state])
        counts, emissions, weights, names = d.counts, d.emissions, d.weights, d.names
        total, shares = counts[0, :, state].sum(), (halves.sizes + 1e-9) / (halves.sizes.sum() + 2e-9)

        def divide(sampled: np.ndarray, contexts: dict[int, int], neighbours: np.ndarray) -> np.ndarray:
            seen = sampled[:, [contexts.get(neighbour, CONTEXTS - 1) for neighbour in neighbours]] + shares[:, None]
            return seen / seen.sum(0)

        pair, staying = np.array([state, size]), counts[0, state + 1, state]
        counts[0][:, pair] *= divide(halves.entries, self.sources, np.r_[-1, names]).T
        counts[0][pair + 1] *= divide(halves.moves[:, 2:], self.targets, names)
        counts[0][np.ix_(pair + 1, pair)] = staying * halves.moves[:, :2] / max(halves.moves[:, :2].sum(), 1e-9)
        emissions[0, pair] = halves.emissions * total / max(halves.sizes.sum(), 1e-9)
        counts[1, size + 1] = counts[1, :, size] = emissions[1, size] = 0
        weights[pair] /= 2
        names[size] = name
        return Draft(counts, emissions, weights, names)


def pooled(mesh: Any, splits: list[Split], num_features: int) -> list[Split]:
    """The best split of each state among those that the processes found. Only their statistics travel."""
    if not (mesh and mesh.is_multi_process):
        return splits
    shapes = [(2,), (CONTEXTS,), (CONTEXTS,), (2, num_features), (2, CONTEXTS), (2, 2 + CONTEXTS), (2,), ()]
    edges = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def packed(split: Split) -> np.ndarray:
        neighbours = (
            np.pad(list(names), (0, CONTEXTS - len(names)), constant_values=-2)
            for names in (split.sources, split.targets)
        )
        parts: list[Any] = [split[:2], *neighbours, *split.halves]
        return np.concatenate([np.ravel(part) for part in parts])

    def unpacked(row: np.ndarray) -> Split:
        (name, gain), *parts = map(np.reshape, np.split(row, edges[:-1]), shapes)
        sources, targets = ({int(name): place for place, name in enumerate(names) if name > -2} for names in parts[:2])
        return Split(int(name), gain, Halves(*parts[2:]), sources, targets)

    rows = np.concatenate(sharding.gathered_rows(mesh, np.reshape([*map(packed, splits)], (-1, edges[-1]))))
    rows = rows[np.argsort(-rows[:, 1], kind="stable")]
    return [unpacked(rows[index]) for index in np.sort(np.unique(rows[:, 0], return_index=True)[1])]


def best_splits(
    rng: np.random.Generator, engine: Engine, model: HDPHMM, draft: Draft, samples: dict[int, Sample], hopeful: bool
) -> list[Split]:
    """The most promising split of each sampled state, best first.

    A gain is positive if the sample alone supports the split or, if `hopeful`, if the whole state would were it
    like the sample. That finds faint differences in large states, and raises more false hopes.
    """
    states, splits = [state for state, sample in samples.items() if sample.observed.sum() > 1], []
    long = [state for state in states if len(samples[state].present) == LONG]
    short = [state for state in states if state not in long]
    for tile in (group[first : first + TILE] for group in (long, short) for first in range(0, len(group), TILE)):
        problems, contexts = [], []
        for state in tile:
            sample = samples[state]
            (entries, sources), (exits, targets) = _contexts(sample.before), _contexts(sample.after)
            seeds = _seeds(rng, sample, entries, exits)
            problems.append((*sample[:4], entries, exits, draft.emissions[1, state], seeds, sample.outliers))
            names = np.r_[-1, draft.names]
            contexts.append(
                ({names[row]: i for i, row in enumerate(sources)}, {names[k + 1]: i for i, k in enumerate(targets)})
            )
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *(problems * TILE)[:TILE])
        iterations = LONG_ITERATIONS if tile[0] in long else ITERATIONS
        fitted = jax.tree.map(np.asarray, fit_halves(engine.model.family, iterations, *stacked))
        for index, state in enumerate(tile):
            halves = Halves(*(field[index] for field in fitted))
            scale = max(draft.counts[0, :, state].sum() / samples[state].present.sum(), 1)
            judged = Halves(*(field * scale for field in halves)) if hopeful else halves
            gains = _gains(engine, model, judged, draft.emissions[1, state], draft.weights[state])
            best = int(np.nan_to_num(gains, nan=-np.inf).argmax())
            chosen = Halves(*(field[best] for field in halves))
            splits.append(
                Split(int(draft.names[state]), gains[best] * (1 if hopeful else scale), chosen, *contexts[index])
            )
    return pooled(engine.mesh, sorted(splits, key=lambda split: -split.gain), draft.emissions.shape[2])


def _contexts(neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One-hot contexts for each row, and the neighbours that have a context to themselves."""
    values, counts = np.unique(neighbours[neighbours >= 0], return_counts=True)
    common = values[np.argsort(-counts, kind="stable")[: CONTEXTS - 1]]
    one_hot = np.pad(neighbours[:, None] == common, ((0, 0), (0, CONTEXTS - len(common))))
    one_hot[:, -1] = (neighbours >= 0) & ~one_hot.any(1)
    return one_hot.astype(float), common


def _seeds(rng: np.random.Generator, sample: Sample, entries: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """(starts, rows): which rows each start gives to the second half."""
    x, size, step = sample.inputs, int(sample.present.sum()), np.arange(len(sample.present))
    centred = np.where(sample.observed[:, None], x - x[sample.observed].mean(0), 0)
    axis = centred[sample.observed][rng.integers(sample.observed.sum())]
    for _ in range(5):
        axis = centred.T @ (centred @ axis)
        axis /= np.abs(axis).max() or 1
    a, b = x[rng.choice(np.flatnonzero(sample.observed), 2, replace=False)]
    width = min(20, size // 2)
    worst = np.convolve(sample.surprise[:size], np.ones(width), "valid").argmax()
    run = np.cumsum(sample.starts) - 1
    stretch = np.sort(rng.choice(size, 2, replace=False))

    def by_context(one_hot: np.ndarray) -> np.ndarray:
        return np.bincount(run, one_hot @ rng.permutation(np.arange(CONTEXTS) % 2))[run] > 0

    def by_time() -> np.ndarray:
        return step >= rng.integers(size) if rng.random() < 0.5 else run == run[rng.integers(size)]

    seeds = [
        centred @ axis > 0,
        ((x - a) ** 2).sum(1) > ((x - b) ** 2).sum(1),
        (step >= worst) & (step < worst + width),
        (step >= stretch[0]) & (step < stretch[1]),
        by_time(),
        by_context(entries),
        by_context(exits),
        sample.present if rng.random() < 0.5 else by_time(),
    ]
    return np.array(seeds, float)


def _gains(engine: Engine, model: HDPHMM, halves: Halves, earlier: np.ndarray, weight: float) -> np.ndarray:
    """For each seed, the bound on the sample with two states less that with one."""

    def categorical(counts: np.ndarray, prior: Any) -> np.ndarray:
        prior = prior + np.zeros(counts.shape[-1])
        return (
            (gammaln(counts + prior) - gammaln(prior)).sum(-1)
            - gammaln((counts + prior).sum(-1))
            + gammaln(prior.sum(-1))
        )

    first, second = halves.emissions[:, 0] + earlier, halves.emissions[:, 1]
    emissions = np.array([1, 1, -1]) @ engine.log_evidence(np.vstack([first, second, first + second])).reshape(3, -1)
    share, others = model.alpha * weight / 2, np.full(CONTEXTS, model.alpha * min(weight, 1 / CONTEXTS))
    apart = categorical(halves.moves, np.c_[share + model.kappa * np.eye(2), [others] * 2]).sum(1)
    whole = halves.moves.sum(1)
    together = categorical(np.c_[whole[:, :2].sum(1), whole[:, 2:]], np.r_[2 * share + model.kappa, others])
    entries = categorical(halves.entries.swapaxes(1, 2), share).sum(1)
    cuts = np.maximum(halves.sizes - halves.entries.sum(2) - halves.moves[..., :2].sum(1), 0)
    looseness = model.alpha * np.log1p(model.kappa / (1 + model.alpha))  # of the sticky bound, for each state
    return emissions + apart - together + entries + categorical(cuts, 0.5) + halves.entropy - STICK_COST - looseness
