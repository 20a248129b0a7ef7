"""The best way to split each of some states in two, and what that promises."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from scipy.special import gammaln

from hdpvi._foundation.devices import sharding
from hdpvi.hmm._bound_steps import Steps
from hdpvi.hmm._draft import STICK_COST, Draft
from hdpvi.hmm.moves import _seeds
from hdpvi.hmm.moves._halves import CONTEXTS, Halves, fit_halves
from hdpvi.hmm.moves._seeds import SEQUENCE_START, Neighbours
from hdpvi.hmm.moves._survey import LONG, SHORT, Sample, Survey, needs_long_samples

ITERATIONS = 5  # of EM. More looks find more than longer ones do.
HOPEFUL_ITERATIONS = 12
LONG_ITERATIONS = 30  # Wide halves take longer to come apart.
LONG_SAMPLES = 4  # of the largest states
NOBODY = SEQUENCE_START - 1  # pads a list of neighbours
TINY = 1e-9  # rows


class Split(NamedTuple):
    name: int
    gain: float  # estimated for the whole data
    halves: Halves
    neighbours: Neighbours

    def applied(self, draft: Draft, name: int) -> Draft:
        """The draft with the second half as a new last state. Earlier data stay with the first."""
        halves = self.halves
        state, size = draft.place(self.name), len(draft.names)
        pair = np.array([state, size])
        draft = draft.take(np.r_[:size, state])
        counts, emissions = draft.counts[0], draft.emissions[0]
        total, staying = counts[:, state].sum(), counts[state + 1, state]
        shares = (halves.sizes + TINY) / (halves.sizes + TINY).sum()

        def divide(sampled: np.ndarray, common: np.ndarray, names: np.ndarray) -> np.ndarray:
            """(2, neighbours) how the halves share the transitions with each."""
            context = {name: place for place, name in enumerate(common)}
            seen = sampled[:, [context.get(name, CONTEXTS - 1) for name in names]] + shares[:, None]
            return seen / seen.sum(0)

        counts[:, pair] *= divide(halves.entries, self.neighbours.sources, np.r_[SEQUENCE_START, draft.names]).T
        counts[pair + 1] *= divide(halves.moves[:, 2:], self.neighbours.targets, draft.names)
        counts[np.ix_(pair + 1, pair)] = staying * halves.moves[:, :2] / max(halves.moves[:, :2].sum(), TINY)
        emissions[pair] = halves.emissions * total / max(halves.sizes.sum(), TINY)
        draft.counts[1, size + 1] = draft.counts[1, :, size] = draft.emissions[1, size] = 0
        draft.weights[pair] /= 2
        return replace(draft, names=np.r_[draft.names[:size], name])


def best_splits(steps: Steps, draft: Draft, surveyed: Survey, states: list[int], hopeful: bool) -> list[Split]:
    """The most promising split of each of the `states` that has rows to split, best first.

    A gain is positive if the sample alone supports the split or, if `hopeful`, if the whole state would were it
    like the sample. That finds faint differences in large states, and raises more false hopes.
    """
    num_features = draft.emissions.shape[2]
    states = sorted((state for state in states if state in surveyed.members), key=lambda state: -draft.sizes[state])
    num_long = LONG_SAMPLES if hopeful and needs_long_samples(steps.batches.num_rows, num_features) else 0
    samples = [surveyed.sample(state, LONG if rank < num_long else None) for rank, state in enumerate(states)]
    samples = [sample for sample in samples if sample.observed.sum() > 1]
    splits = _fitted_splits(steps, draft, surveyed, samples, hopeful) if samples else []
    return _pooled(steps.mesh, sorted(splits, key=lambda split: -split.gain), num_features)


def _fitted_splits(steps: Steps, draft: Draft, surveyed: Survey, samples: list[Sample], hopeful: bool) -> list[Split]:
    calls, neighbours, tiles = [], [], []
    for tile, rows in surveyed.tiles(samples):
        problem, own_neighbours = _seeds.problem(surveyed.rng, tile, draft)
        usual = HOPEFUL_ITERATIONS if hopeful else ITERATIONS
        iterations = LONG_ITERATIONS if len(tile.samples[0].rows) > SHORT else usual
        calls.append(fit_halves(steps.device_model.family, rows, problem, iterations))
        neighbours += own_neighbours
        tiles.append(tile.samples)

    def used_slots(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([part[: len(tile)] for part, tile in zip(parts, tiles, strict=True)])

    halves = jax.tree.map(used_slots, *jax.device_get(calls))  # (states, seeds, ...)
    samples = [sample for tile in tiles for sample in tile]
    states = np.array([sample.state for sample in samples])
    scales = np.maximum(draft.counts[0].sum(0)[states] / [len(sample.rows) for sample in samples], 1)
    judged = jax.tree.map(lambda x: (x.T * scales).T, halves) if hopeful else halves
    gains = np.nan_to_num(_gains(steps, judged, draft.emissions[1, states], draft.weights[states]), nan=-np.inf)
    best = gains.argmax(1)
    gains = gains.max(1) * (1 if hopeful else scales)
    return [
        Split(int(draft.names[state]), gains[i], Halves(*(field[i, best[i]] for field in halves)), neighbours[i])
        for i, state in enumerate(states)
    ]


def _log_marginal(counts: np.ndarray, prior: np.ndarray | float) -> np.ndarray:
    """Of categorical `counts` along the last axis, under a Dirichlet prior."""
    prior = prior + np.zeros(counts.shape[-1])
    cells = (gammaln(counts + prior) - gammaln(prior)).sum(-1)
    return cells - gammaln((counts + prior).sum(-1)) + gammaln(prior.sum(-1))


def _gains(steps: Steps, halves: Halves, earlier: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(states, seeds) the bound on the sample with two states, less that with one. Each half has half the weight."""
    model = steps.model
    first, second = halves.emissions[:, :, 0] + earlier[:, None], halves.emissions[:, :, 1]
    statistics = np.stack([first, second, first + second])
    evidence = steps.log_evidence(statistics.reshape(-1, first.shape[-1])).reshape(statistics.shape[:-1])
    emissions = evidence[0] + evidence[1] - evidence[2]

    share = model.alpha * weights[:, None, None, None] / 2
    others = model.alpha * np.minimum(weights, 1 / CONTEXTS)[:, None, None, None]
    is_half = np.arange(2 + CONTEXTS) < 2
    apart = _log_marginal(halves.moves, np.where(is_half, share, others) + model.kappa * np.eye(2, 2 + CONTEXTS))
    whole = halves.moves.sum(2, keepdims=True)
    whole = np.concatenate([whole[..., :2].sum(3, keepdims=True), whole[..., 2:]], axis=3)
    together = _log_marginal(whole, np.where(is_half[1:], 2 * share + model.kappa, others))
    entries = _log_marginal(halves.entries.swapaxes(2, 3), share)
    cuts = np.maximum(halves.sizes - halves.entries.sum(3) - halves.moves[..., :2].sum(2), 0)
    transitions = apart.sum(2) - together.sum(2) + entries.sum(2) + _log_marginal(cuts, 0.5)

    looseness = model.alpha * np.log1p(model.kappa / (1 + model.alpha))  # of the sticky bound, for each state
    return emissions + transitions + halves.entropy - STICK_COST - looseness


def _pooled(mesh: Mesh | None, splits: list[Split], num_features: int) -> list[Split]:
    """The best split of each state among those that the processes found. Only their statistics travel."""
    if not (mesh and mesh.is_multi_process):
        return splits
    shapes = [(2,), (CONTEXTS,), (CONTEXTS,), (2, num_features), (2, CONTEXTS), (2, 2 + CONTEXTS), (2,), ()]
    edges = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def packed(split: Split) -> np.ndarray:
        neighbours = (np.pad(names, (0, CONTEXTS - len(names)), constant_values=NOBODY) for names in split.neighbours)
        return np.r_[(split.name, split.gain, *neighbours, *map(np.ravel, split.halves))]

    def unpacked(row: np.ndarray) -> Split:
        (name, gain), sources, targets, *halves = map(np.reshape, np.split(row, edges[:-1]), shapes)
        neighbours = Neighbours(*(names[names > NOBODY].astype(int) for names in (sources, targets)))
        return Split(int(name), gain, Halves(*halves), neighbours)

    rows = np.concatenate(sharding.gathered_rows(mesh, np.reshape([*map(packed, splits)], (-1, edges[-1]))))
    rows = rows[np.argsort(-rows[:, 1], kind="stable")]
    return [unpacked(rows[index]) for index in np.sort(np.unique(rows[:, 0], return_index=True)[1])]
