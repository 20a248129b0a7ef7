"""Partitions of a sample into Gaussian pieces, from many down to one, and the one with the most evidence.

A prior fitted to pieces that are too fine keeps any one pair from merging, and no one split of a field of many
clusters pays. So the search goes the whole way from many pieces to one, fitting the prior as it goes, and then
improves the best partition that it passed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdpvi._foundation.numerics.groups import compact
from hdpvi.auto import _kmeans
from hdpvi.auto._cluster.evidence import Moments, Prior, Sample, best_prior, log_assignments, log_evidence, moments
from hdpvi.auto._cluster.settings import SETTINGS

NUM_PARTNERS = 4  # the nearest pieces that one may merge with
SPLIT_AXES = 2  # of a piece that it is cut across, in turn
SPLIT_STEPS = 2
SETTLING_STEPS = 4
WORTHWHILE = 0.5  # nats that a round must gain


class Partition(NamedTuple):
    labels: np.ndarray  # (n,) every number from 0 to K - 1
    pieces: Moments
    prior: Prior
    merit: float

    @property
    def size(self) -> int:
        return len(self.pieces.sizes)


def descent(rng: np.random.Generator, sample: Sample, fewest_seeds: int) -> Iterator[Partition]:
    """Ever coarser partitions. The rows should be in units in which distance means something."""
    num_rows, num_columns = sample.rows.shape
    rows_per_seed = max(SETTINGS.rows_per_seed, num_columns // 2)
    seeds = min(np.clip(SETTINGS.seed_cells // num_columns, *SETTINGS.seeds), num_rows // rows_per_seed)
    found = fitted(sample, _kmeans.seeded(rng, sample.rows, max(seeds, fewest_seeds, 2)))
    while True:
        found = fitted(sample, _reassigned(sample, found.prior, found.labels))
        yield found
        if found.size == 1:
            return
        fewest, most = (int(np.ceil(share * found.size)) for share in SETTINGS.merged)
        found = found._replace(labels=_merged(sample, found, fewest, most))


def polished(sample: Sample, best: Partition) -> Partition:
    """Reassign rows, merge and split, cheapest first, until none of them gains."""
    moves = (
        lambda: _reassigned(sample, best.prior, best.labels),
        lambda: _merged(sample, best, 0, best.size),
        lambda: _split(sample, best),
    )
    for _ in range(SETTINGS.most_rounds):
        enough = best.merit + WORTHWHILE
        for move in moves:
            if not np.array_equal(labels := move(), best.labels):
                best = max(best, fitted(sample, labels), key=lambda found: found.merit)
            if best.merit > enough and move is not moves[0]:
                break
        if best.merit <= enough:
            break
    return best


def resized(sample: Sample, found: Partition, size: int) -> Partition:
    """Exactly `size` pieces from at least as many, with their rows settled."""
    while found.size > size:
        surplus = (found.size - size + 1) // 2
        found = fitted(sample, _merged(sample, found, surplus, surplus))
    labels = found.labels
    for _ in range(SETTLING_STEPS):
        moved = _reassigned(sample, found.prior, labels)
        if moved.max() + 1 < size or np.array_equal(moved, labels):
            break
        labels = moved
    return found if labels is found.labels else fitted(sample, labels)


def fitted(sample: Sample, labels: np.ndarray) -> Partition:
    pieces = moments(sample, labels)
    prior = best_prior(sample, pieces)
    return Partition(labels, pieces, prior, float(_merit(sample, prior, pieces).sum()))


def _merit(sample: Sample, prior: Prior, pieces: Moments) -> np.ndarray:
    """(K,) the log evidence, less `skepticism` times the entropy of the labels, up to a constant.

    Each piece also pays a nat for each column. The prior is fitted to the partition that it judges, so without that
    a few stray rows both narrow it and gain by leaving.
    """
    entropy = -pieces.sizes * np.log(pieces.sizes)
    skepticism = SETTINGS.skepticism * max(1 - SETTINGS.trusted_rows / sample.counts.sum(), 0)
    return log_evidence(prior, pieces) - skepticism * entropy - len(prior.scale)


def _reassigned(sample: Sample, prior: Prior, labels: np.ndarray) -> np.ndarray:
    """Each row in the piece that the others make most probable."""
    return compact(log_assignments(prior, sample, labels, moments(sample, labels)).argmax(1))


def _merged(sample: Sample, found: Partition, fewest: int, most: int) -> np.ndarray:
    """Labels after merging near pieces: those that gain, and up to `fewest` anyway."""
    if found.size == 1:
        return found.labels
    means = np.linalg.solve(np.linalg.cholesky(found.prior.scale), found.pieces.means.T).T
    first, second = _kmeans.near_pairs(means, NUM_PARTNERS)
    apart = _merit(sample, found.prior, found.pieces)
    gains = _merit(sample, found.prior, found.pieces.joined(first, second)) - apart[first] - apart[second]
    return _kmeans.heirs(first, second, gains, fewest, most)[found.labels]


def _split(sample: Sample, found: Partition) -> np.ndarray:
    """Labels after cutting in two each piece that gains by it, across the axes along which it is longest."""
    whiten = np.linalg.inv(np.linalg.cholesky(found.prior.scale))
    axes = whiten.T @ np.linalg.eigh(whiten @ found.pieces.scatters @ whiten.T)[1]
    residuals = sample.rows - found.pieces.means[found.labels]
    labels = 2 * found.labels
    needed = _merit(sample, found.prior, found.pieces)
    for axis in axes.T[-SPLIT_AXES:]:
        halves = 2 * found.labels + ((residuals * axis.T[found.labels]).sum(1) > 0)
        for _ in range(SPLIT_STEPS):
            halves = _better_halves(sample, found.prior, halves)
        merits = np.bincount(np.unique(halves) // 2, _merit(sample, found.prior, moments(sample, compact(halves))))
        labels = np.where((merits > needed)[found.labels], halves, labels)
        needed = np.maximum(needed, merits)
    return compact(labels)


def _better_halves(sample: Sample, prior: Prior, halves: np.ndarray) -> np.ndarray:
    """Rows move between the halves 2k and 2k + 1 of their piece."""
    used = np.bincount(halves, minlength=halves.max() + 2) > 0
    own = compact(halves)
    other = np.where(used[halves ^ 1], (used.cumsum() - 1)[halves ^ 1], own)
    logits = log_assignments(prior, sample, own, moments(sample, own))
    rows = np.arange(len(own))
    return np.where(logits[rows, other] > logits[rows, own], halves ^ 1, halves)
