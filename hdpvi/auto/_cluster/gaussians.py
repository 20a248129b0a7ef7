"""The levels of a sample of vectors: Gaussian pieces, and clusters of the pieces that no valley of density parts."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import entr

from hdpvi.auto import _kmeans
from hdpvi.auto._cluster import search
from hdpvi.auto._cluster.evidence import Sample, posterior_scales
from hdpvi.auto._cluster.levels import Level, offered
from hdpvi.auto._cluster.neighbours import Neighbours, joins, leak
from hdpvi.auto._cluster.search import Partition
from hdpvi.auto._cluster.settings import SETTINGS

VALLEY_POINTS = np.linspace(0, 1, 9)  # from one piece's mean to the other's


class Levels:
    """One search of a sample, and the levels that it gives."""

    def __init__(self, rng: np.random.Generator, sample: Sample, num_clusters: int | None) -> None:
        self.rng = rng
        self.sample = sample
        self.path = list(search.descent(rng, sample, 2 * (num_clusters or 0)))
        self.best = search.polished(sample, max(self.path, key=lambda found: found.merit))
        self.graph = Neighbours.of(sample.rows, sample.counts, self.best.labels)
        self.favoured = self._level(self.best)
        self.plain = [self.favoured, *(self._level(found) for found in self.path if found.size != self.best.size)]

    def chosen(self, num_clusters: int | None) -> list[Level]:
        """The answer, and then its alternatives."""
        joined = self._joined()
        natural = self._natural(joined)
        answer = natural if num_clusters is None else self._of_size(num_clusters, natural, joined)
        steps = self._join_steps(self.favoured, 0)
        unlinked = next((level for level in steps if np.isclose(level.leak, 0)), None)
        first = [natural, self.favoured, *filter(None, [joined, unlinked])]
        # Fewer Gaussians would cut across curved clusters.
        others = offered(answer, first, steps[::-1] if natural is joined else ranked(self.plain))
        return [self._settled(level) for level in (answer, *others)]

    def _level(self, found: Partition) -> Level:
        gain = found.merit - self.path[-1].merit
        return Level.plain(found.labels, gain, leak(self.graph.between(found.labels)))._replace(partition=found)

    def _settled(self, level: Level) -> Level:
        """The descent moves each row only once at a level."""
        found = level.partition
        if level.size < found.size or not any(found is passed for passed in self.path):
            return level
        return self._level(search.resized(self.sample, found, found.size))

    def _natural(self, joined: Level | None) -> Level:
        """The answer where no number of clusters is stated."""
        # One Gaussian can cover groups of discrete rows as well as several do.
        if self.best.size == 1 and self.sample.jitter.any():
            distinct = (level for level in self.plain[1:] if level.leak <= SETTINGS.free_leak)
            parted = (level for level in distinct if self._valleys(level).max() <= SETTINGS.deep_valley)
            return next(parted, self.favoured)
        if self.best.size == 1 or self._is_flat():
            return self._level(self.path[-1])
        return joined if joined and self._is_clearer(joined) else most_distinct_level(self.plain)

    def _is_flat(self) -> bool:
        """Whether the favoured pieces gain only what cutting a flat density would, and no valley parts them."""
        if self.favoured.gain > SETTINGS.skepticism * SETTINGS.trusted_rows * self._entropy(self.favoured):
            return False
        return connected_components(self._valleys(self.favoured) > SETTINGS.shallow_valley)[0] == 1

    def _valleys(self, level: Level) -> np.ndarray:
        return valleys(self.sample, level.partition, self.graph.between(level.pieces))

    def _joined(self) -> Level | None:
        """The favoured pieces, joined where no deep valley parts them, while the leak falls faster than the entropy."""

        def score(level: Level) -> float:
            cost = level.leak * self._entropy(self.favoured) / SETTINGS.leak_ratio
            return self._entropy(level) * self.favoured.leak - cost

        return max(self._join_steps(self.favoured, SETTINGS.deep_valley), key=score, default=None)

    def _join_steps(self, level: Level, least_valley: float) -> list[Level]:
        """Ever coarser clusters of these pieces: those that are distinct, and more than one with some strays."""
        links = self.graph.between(level.pieces)
        allowed = self._valleys(level) > least_valley if least_valley else np.ones(links.shape, bool)
        steps = (level._replace(clusters=clusters, leak=rest) for clusters, rest in joins(links, allowed))
        return [
            step for step in steps if step.leak <= SETTINGS.free_leak and self._entropy(step) >= SETTINGS.least_entropy
        ]

    def _entropy(self, level: Level) -> float:
        sizes = np.bincount(level.clusters, level.partition.pieces.sizes)
        return float(entr(sizes / sizes.sum()).sum())

    def _is_clearer(self, joined: Level) -> bool:
        """Whether the pieces are mostly parts of larger clusters, and those hardly touch."""
        return 2 * joined.size <= self.best.size and joined.leak <= SETTINGS.clear_leak_ratio * self.favoured.leak

    def _of_size(self, size: int, natural: Level, joined: Level | None) -> Level:
        """That many Gaussians, unless that many clusters of finer pieces leak far less."""
        if natural.size == size:
            return natural
        finer = [found for found in (self.best, *self.path) if found.size >= size]
        if not finer:
            finer = [search.fitted(self.sample, _kmeans.seeded(self.rng, self.sample.rows, size))]
        plain = self._level(search.resized(self.sample, min(finer, key=lambda found: found.size), size))
        if size == 1:
            return plain
        if joined and joined.size == size and joined.leak < plain.leak:
            return joined
        pieces = min(self.path, key=lambda found: abs(found.size - 3 * size))
        pieces = self.best if self.best.size > size else pieces
        for level in self._join_steps(self._level(pieces), 0):
            if level.size == size and level.leak < SETTINGS.leak_ratio * plain.leak:
                return level if 2 * self._entropy(level) > self._entropy(plain) else plain
        return plain


def valleys(sample: Sample, found: Partition, links: np.ndarray) -> np.ndarray:
    """(K, K) the least density between two pieces, as a share of that at the lower of their means; 0 if unlinked.

    The density is a kernel estimate from their rows, along the direction that best tells them apart.
    """
    first, second = np.nonzero(np.triu(links, 1))
    covariances = posterior_scales(found.prior, found.pieces) / (found.prior.dof + found.pieces.sizes)[:, None, None]
    gaps = found.pieces.means[second] - found.pieces.means[first]
    directions = np.linalg.solve(covariances[first] + covariances[second], gaps[..., None])[..., 0]
    directions /= np.maximum((directions * gaps).sum(1, keepdims=True), np.finfo(float).tiny)
    origins = (directions * found.pieces.means[first]).sum(1)

    densities = np.zeros((len(first), len(VALLEY_POINTS)))
    for piece in range(found.size):
        pairs = (first == piece) | (second == piece)
        own = found.labels == piece
        places = sample.rows[own] @ directions[pairs].T - origins[pairs]
        squares = np.minimum(((places[..., None] - VALLEY_POINTS) / SETTINGS.valley_width) ** 2, 100)
        densities[pairs] += np.tensordot(sample.counts[own], np.exp(-squares / 2), 1)
    depths = np.zeros(links.shape)
    depths[first, second] = depths[second, first] = (densities.min(1) + SETTINGS.valley_rows) / densities[
        :, [0, -1]
    ].min(1)

    # A sparse piece, such as a tail, is itself a valley between dense ones. It keeps only its best link to those.
    heights = np.log(found.pieces.sizes) - np.linalg.slogdet(covariances)[1] / 2
    is_steep = heights[:, None] - heights < np.log(SETTINGS.deep_valley)
    is_bridge = is_steep & (np.arange(found.size) != (is_steep * links).argmax(1)[:, None])
    return np.where(is_bridge | is_bridge.T, 0, depths)


def most_distinct_level(levels: Sequence[Level]) -> Level:
    """The best of those that divide the rows with any gain, and are no finer than the evidence wants."""
    favoured = max(levels, key=lambda level: level.gain)
    eligible = [level for level in levels if 1 < level.size <= favoured.size and level.gain > 0]
    return ranked(eligible)[0] if eligible else favoured


def ranked(levels: Sequence[Level]) -> list[Level]:
    """The best first: by their share of the greatest gain, less a cost if their clusters run into one another."""
    greatest = max(*(level.gain for level in levels), 1)

    def score(level: Level) -> float:
        return level.gain / greatest - SETTINGS.leak_cost * max(level.leak - SETTINGS.free_leak, 0)

    return sorted(levels, key=score, reverse=True)
