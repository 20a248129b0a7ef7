"""The partition of a sample, and the prior, that have the most evidence.

A prior fitted to clusters that are too fine keeps any one pair from merging, and no one split of a field of many
clusters pays. So the search goes the whole way from many clusters to one, fitting the prior as it goes, and then
improves the best partition that it passed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdpvi.auto._cluster.evidence import Moments, Prior, Sample, best_prior, log_assignments, log_evidence, moments

# Cutting a flat density in parts gains a few hundredths of a nat for each row, so labels cost this share more.
SKEPTICISM = 0.05
ROWS_PER_SEED = 8  # at least, in the first partition,
FEWEST_SEEDS, MOST_SEEDS, SEED_CELLS = 64, 256, 2048  # whose clusters times columns are about the last of these
LLOYD_STEPS = 5
NEIGHBOURS = 4  # of each cluster that it may merge with
FORCED, MOST_MERGED = 0.1, 0.3  # shares of the clusters that one step of the descent removes: at least, and at most
SPLIT_AXES = 2  # of a cluster that it is cut across, in turn
SPLIT_STEPS = 5
POLISHED = 3  # of the best partitions of the descent
MOST_ROUNDS = 20
WORTHWHILE = 0.5  # nats that a round must gain
SAME = 1e-6  # nats: partitions whose merit differs by less differ only in their numbering


class Partition(NamedTuple):
    labels: np.ndarray  # (n,) every number from 0 to K - 1
    clusters: Moments
    prior: Prior
    merit: float


def search(rng: np.random.Generator, sample: Sample) -> Partition:
    """The rows should be in units in which distance means something."""
    passed = sorted(_descent(sample, _seeded(rng, sample.rows)), key=lambda found: -found.merit)
    ends: list[Partition] = []
    for found in passed[:POLISHED]:
        ends.append(_polished(sample, found, ends))
    return max(ends, key=lambda found: found.merit)


def _descent(sample: Sample, labels: np.ndarray) -> Iterator[Partition]:
    found = _fitted(sample, labels)
    while True:
        yield (found := _fitted(sample, _reassigned(sample, found.prior, found.labels)))
        if (size := len(found.clusters.sizes)) == 1:
            return
        found = found._replace(labels=_merged(found, int(np.ceil(FORCED * size)), int(np.ceil(MOST_MERGED * size))))


def _polished(sample: Sample, best: Partition, ends: list[Partition]) -> Partition:
    """Reassign rows, merge and split, cheapest first, until none of them gains or one of `ends` is reached."""
    moves = (
        lambda: _reassigned(sample, best.prior, best.labels),
        lambda: _merged(best, 0, len(best.labels)),
        lambda: _split(sample, best),
    )
    for _ in range(MOST_ROUNDS):
        enough = best.merit + WORTHWHILE
        for move in moves:
            if any(abs(end.merit - best.merit) < SAME for end in ends):
                return best
            if not np.array_equal(labels := move(), best.labels):
                best = max(best, _fitted(sample, labels), key=lambda found: found.merit)
            if best.merit > enough and move is not moves[0]:
                break
        if best.merit <= enough:
            break
    return best


def _merit(prior: Prior, clusters: Moments) -> np.ndarray:
    """(K,) the log evidence, less `SKEPTICISM` times the entropy of the labels, up to a constant.

    Each cluster also pays a nat for each column. The prior is fitted to the partition that it judges, so without that
    a few stray rows both narrow it and gain by leaving.
    """
    entropy = -clusters.sizes * np.log(clusters.sizes)
    return log_evidence(prior, clusters) - SKEPTICISM * entropy - len(prior.scale)


def _fitted(sample: Sample, labels: np.ndarray) -> Partition:
    clusters = moments(sample, labels)
    prior = best_prior(sample, clusters)
    return Partition(labels, clusters, prior, float(_merit(prior, clusters).sum()))


def _seeded(rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
    """Far too many clusters, by k-means++ (Arthur and Vassilvitskii, 2007)."""
    size = min(np.clip(SEED_CELLS // rows.shape[1], FEWEST_SEEDS, MOST_SEEDS), max(len(rows) // ROWS_PER_SEED, 2))
    labels, nearest = np.zeros(len(rows), int), ((rows - rows[0]) ** 2).sum(1)
    for label in range(1, size):
        if not nearest.any():
            break
        distances = ((rows - rows[rng.choice(len(rows), p=nearest / nearest.sum())]) ** 2).sum(1)
        labels, nearest = np.where(distances < nearest, label, labels), np.minimum(distances, nearest)
    for _ in range(LLOYD_STEPS):
        members = labels == np.arange(labels.max() + 1)[:, None]
        means = members @ rows / members.sum(1, keepdims=True)
        labels = _compact(((means**2).sum(1) - 2 * rows @ means.T).argmin(1))
    return labels


def _reassigned(sample: Sample, prior: Prior, labels: np.ndarray) -> np.ndarray:
    """Each row in the cluster that the others make most probable."""
    return _compact(log_assignments(prior, sample, labels, moments(sample, labels)).argmax(0))


def _merged(found: Partition, fewest: int, most: int) -> np.ndarray:
    """Labels after merging pairs that are each other's best partners: those that gain, and up to `fewest` anyway."""
    clusters, size = found.clusters, len(found.clusters.sizes)
    if size == 1:
        return found.labels
    means = np.linalg.solve(np.linalg.cholesky(found.prior.scale), clusters.means.T).T
    distances = ((means[:, None] - means) ** 2).sum(-1) + np.diag(np.full(size, np.inf))
    partners = np.argsort(distances, axis=1)[:, : min(NEIGHBOURS, size - 1)]
    pairs = np.column_stack([np.arange(size).repeat(partners.shape[1]), partners.ravel()])
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    apart = _merit(found.prior, clusters)[pairs].sum(1)
    gains = _merit(found.prior, clusters.joined(*pairs.T)) - apart

    heirs, taken, num_merged = np.arange(size), np.zeros(size, bool), 0
    for index in np.argsort(-gains):
        if num_merged >= (most if gains[index] > 0 else fewest):
            break
        if not taken[pairs[index]].any():
            heirs[pairs[index]] = pairs[index, 0]
            num_merged += 1
        taken[pairs[index]] = True
    return _compact(heirs[found.labels])


def _split(sample: Sample, found: Partition) -> np.ndarray:
    """Labels after cutting in two each cluster that gains by it."""
    labels, whole = found.labels.copy(), _merit(found.prior, found.clusters)
    for label in np.flatnonzero(found.clusters.sizes > 1):
        members = np.flatnonzero(found.labels == label)
        part, needed = Sample(sample.rows[members], sample.jitter), whole[label]
        for halves in _halves(part, found.prior):
            if (merit := _merit(found.prior, moments(part, halves)).sum()) > needed:
                labels[members], needed = np.where(halves, len(whole) + label, label), merit
    return _compact(labels)


def _halves(part: Sample, prior: Prior) -> Iterator[np.ndarray]:
    """Cuts across the axes along which the rows are longest, for the prior."""
    whitened = (part.rows - part.rows.mean(0)) @ np.linalg.inv(np.linalg.cholesky(prior.scale)).T
    for axis in np.linalg.eigh(whitened.T @ whitened)[1].T[-SPLIT_AXES:]:
        halves = _compact(whitened @ axis > 0)
        for _ in range(SPLIT_STEPS):
            halves = _reassigned(part, prior, halves)
        if halves.any():
            yield halves


def _compact(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]
