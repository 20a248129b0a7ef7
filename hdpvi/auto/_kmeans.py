"""Round groups of rows by k-means, and their merging in pairs."""

import numpy as np

from hdpvi._foundation.numerics.groups import compact, sums_by

SEEDING_STEPS = 3  # of Lloyd's, after the seeds are drawn


def seeded(rng: np.random.Generator, rows: np.ndarray, size: int) -> np.ndarray:
    """(n,) labels of `size` groups, or of each row if they are fewer, by k-means++ (Arthur and Vassilvitskii, 2007)."""
    squares = (rows**2).sum(1)
    labels = np.zeros(len(rows), int)
    nearest = np.full(len(rows), np.inf)
    seed = 0
    for label in range(min(size, len(rows))):
        distances = np.maximum(squares - rows @ (2 * rows[seed]) + squares[seed], np.finfo(float).tiny)
        distances[seed] = 0
        labels[distances < nearest] = label
        np.minimum(distances, nearest, out=nearest)
        totals = nearest.cumsum()
        seed = int(totals.searchsorted(rng.random() * totals[-1], "right")) % len(rows)
    return settled(rows, compact(labels), SEEDING_STEPS)


def settled(rows: np.ndarray, labels: np.ndarray, num_steps: int) -> np.ndarray:
    """After Lloyd's steps, which stop before they would empty a group."""
    for _ in range(num_steps):
        centers = means(rows, labels)
        closeness = rows @ centers.T
        closeness -= (centers**2).sum(1) / 2
        moved = closeness.argmax(1)
        if np.array_equal(moved, labels) or not np.bincount(moved, minlength=len(centers)).all():
            break
        labels = moved
    return labels


def means(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return sums_by(labels, rows, 1 / np.bincount(labels)[labels])


def merged(rows: np.ndarray, labels: np.ndarray, most: int) -> np.ndarray:
    """Labels after up to `most` of the merges that add least to the squared error (Ward, 1963)."""
    centers = means(rows, labels)
    sizes = np.bincount(labels)
    first, second = np.triu_indices(len(sizes), 1)
    costs = ((centers[first] - centers[second]) ** 2).sum(1) / (1 / sizes[first] + 1 / sizes[second])
    return heirs(first, second, -costs, most, most)[labels]


def near_pairs(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair, once, in which a point is among the `count` nearest to the other."""
    size = len(points)
    distances = (points**2).sum(1) - 2 * points @ points.T
    np.fill_diagonal(distances, np.inf)
    partners = np.argsort(distances, axis=1)[:, : min(count, size - 1)]
    own = np.arange(size)[:, None]
    return np.divmod(np.unique(np.minimum(own, partners) * size + np.maximum(own, partners)), size)


def heirs(first: np.ndarray, second: np.ndarray, gains: np.ndarray, fewest: int, most: int) -> np.ndarray:
    """(K,) new labels, once pairs of best partners merge: up to `most` that gain, and up to `fewest` anyway."""
    labels = np.arange(second.max() + 1)
    order = np.argsort(-gains)
    taken = set[int]()
    num_merged = 0
    for kept, gone, gain in zip(first[order].tolist(), second[order].tolist(), gains[order].tolist(), strict=True):
        if num_merged >= (most if gain > 0 else fewest):
            break
        if kept not in taken and gone not in taken:
            labels[gone] = kept
            num_merged += 1
        taken |= {kept, gone}
    return compact(labels)
