"""The models of one space, from many states down to two: fit the chain, merge the closest states, and fit again."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from hdpvi.auto._segment.chains import States, decoded, group_means
from hdpvi.auto._segment.rival import Rival
from hdpvi.auto._segment.settings import Settings
from hdpvi.auto._segment.spaces import Space

BLOCKS_PER_STATE = 8  # at the start
FIRST_LAPS = 2
LEVEL_LAPS = 2
MOST_STATES = 64  # unless more are asked for
MOST_CORRELATION = 0.99


class Candidate(NamedTuple):
    """A fitted model of blocks, and what the checks found.

    Attributes:
        whiten: (A, A) turns the space's coordinates into those of `states`.
        labels: (n,) each block's state.
        separation: the squared standard score of one typical visit to each of the two closest states.
        contrast: the same for the visits on either side of a change, averaged over the changes.
        num_changes: within recordings, among the sampled blocks.
        entropy: of the state given the recording.
        gain: the nats by which the states predict the blocks better than an autoregression does.
    """

    space: Space
    whiten: np.ndarray
    states: States
    labels: np.ndarray
    separation: float
    contrast: float
    num_changes: int
    entropy: float
    gain: float

    @property
    def num_states(self) -> int:
        return len(self.states.means)

    @property
    def num_visits(self) -> int:
        return self.num_changes + int(self.space.recordings[-1]) + 1

    @property
    def visit(self) -> float:
        """The mean length of a visit, in rows."""
        return self.space.length * len(self.labels) / self.num_visits


def candidates(
    rng: np.random.Generator, space: Space, settings: Settings, wanted: int | None = None
) -> list[Candidate]:
    """Those of one space, with ever fewer states. If a number is `wanted`, no step passes over it on purpose."""
    space = space.leading(settings)
    rival = Rival.of(space)
    affordable = max(len(space.points) // BLOCKS_PER_STATE, 2, wanted or 0)
    size = min(max(settings.first_states, 2 * (wanted or 0)), affordable)
    while True:
        path = _merging(space, rival, clustered(rng, space.points, size, 3 if space.shapes else 1), settings, wanted)
        first = list(islice(path, 2))  # The very first can hold a duplicate, however many states there are.
        crowded = any(each.separation > settings.separation and each.num_states >= 0.8 * size for each in first)
        if not crowded or size >= min(MOST_STATES, affordable):
            return [*first, *path]
        size = min(2 * size, MOST_STATES, affordable)


def imposed(rng: np.random.Generator, space: Space, settings: Settings, size: int) -> Candidate:
    """The blocks cut into this many states, if they have as many values, whether or not the chain would keep them."""
    space = space.leading(settings)
    return judged(space, Rival.of(space), clustered(rng, space.points, size), settings)[0]


def _merging(
    space: Space, rival: Rival, labels: np.ndarray, settings: Settings, wanted: int | None
) -> Iterator[Candidate]:
    for _ in range(FIRST_LAPS - 1):
        labels = relabelled(space, labels, settings)
    while (labels := relabelled(space, labels, settings)).any():
        if space.length == 1 and labels.max() < 8 and not (labels := relabelled(space, labels, settings)).any():
            return
        candidate, separations = judged(space, rival, labels, settings)
        yield candidate
        size = candidate.num_states
        num_merges = 1 + size // 6
        if wanted and size > wanted:
            num_merges = min(num_merges, size - wanted)
        # Several pairs are merged at a time, but the step must not pass over the first model that is distinct.
        limit = settings.least_separation if candidate.separation < settings.least_separation else np.inf
        for _ in range(num_merges):
            if separations.min() > limit:
                break
            pair = np.array(np.unravel_index(separations.argmin(), separations.shape))
            labels = np.where(labels == pair[1], pair[0], labels)
            separations[pair] = separations[:, pair] = np.inf
        labels = compact(labels)


def relabelled(space: Space, labels: np.ndarray, settings: Settings) -> np.ndarray:
    """Estimate the noise from these labels, and take a global and a local step of the chain."""
    if not labels.any():
        return labels
    points = space.points @ whitener(space, labels, settings)
    states = States.of(points, space.runs, labels)
    return compact(decoded(points, space.runs, states, settings, LEVEL_LAPS if space.length == 1 else 0))


def whitener(space: Space, labels: np.ndarray, settings: Settings) -> np.ndarray:
    """(A, A) whitens the long-run covariance of the blocks about their states' means.

    Along an axis where the residuals have autocorrelation r, a long stretch of them varies (1 + r) / (1 - r) times as
    much as independent ones would. Using that variance tempers the likelihood, axis by axis.
    """
    residuals = space.points - group_means(space.points, labels)[labels]
    variances, axes = np.linalg.eigh(residuals.T @ residuals / len(residuals))
    deviations = np.sqrt(np.maximum(variances, 0) + 1e-6 * variances.sum() + 1e-12)
    steps = np.diff(residuals @ (axes / deviations), axis=0)[np.diff(space.runs) == 0]
    halves, rotation = np.linalg.eigh(steps.T @ steps / (2 * len(steps)) if len(steps) else np.eye(len(axes)))
    correlations = np.clip(1 - halves, 0, MOST_CORRELATION)
    root = (axes * deviations) @ rotation * np.sqrt((1 + correlations) / (1 - correlations))
    total = (space.points**2).sum(1).mean()
    floor = settings.variance_floor * total + (1.0 if space.shapes else 1e-9)
    variances, axes = np.linalg.eigh(root @ root.T + floor * np.eye(len(root)))
    return axes / np.sqrt(variances)


def judged(space: Space, rival: Rival, labels: np.ndarray, settings: Settings) -> tuple[Candidate, np.ndarray]:
    """The candidate with these labels, and the (K, K) separation of each pair of its states."""
    whiten = whitener(space, labels, settings)
    states = States.of(space.points @ whiten, space.runs, labels)
    distances = ((states.means[:, None] - states.means) ** 2).sum(2)

    follows = np.diff(space.runs, prepend=-1) == 0
    starts = np.flatnonzero(~follows | (np.diff(labels, prepend=-1) != 0))
    lengths, visited = np.diff(starts, append=len(labels)), labels[starts]
    counted = np.minimum(lengths, settings.longest_visit) if space.shapes else lengths
    typical = np.bincount(visited, lengths * counted) / states.sizes
    separations = distances / (1 / typical + 1 / typical[:, None])
    # Two states that take turns without regard to the last block are one state with two modes.
    transitions = states.counts[1:]
    staying = np.diag(transitions)[:, None] / (np.diag(transitions)[:, None] + transitions + 1e-9)
    persistence = staying + staying.T - 1
    separations *= np.where(persistence < settings.least_persistence, 1e-3 / (1 + transitions + transitions.T), 1)
    np.fill_diagonal(separations, np.inf)

    scores = (distances[visited[:-1], visited[1:]] / (1 / counted[:-1] + 1 / counted[1:]))[follows[starts[1:]]]
    usage = np.bincount(space.recordings * len(distances) + labels)
    totals = np.bincount(space.recordings)
    entropy = (totals @ np.log(totals) - usage @ np.log(np.maximum(usage, 1))) / len(labels)
    contrast = scores.mean() if len(scores) else 0.0
    gain = rival.gain(labels, states)
    return Candidate(
        space, whiten, states, labels, separations.min(), contrast, len(scores), float(entropy), gain
    ), separations


def clustered(rng: np.random.Generator, points: np.ndarray, size: int, smoothing: int = 1) -> np.ndarray:
    """Labels from k-means, on the host, with the seeds of Arthur and Vassilvitskii (2007)."""
    points = uniform_filter1d(points, smoothing, axis=0)
    seeds = [points[rng.integers(len(points))]]
    distances = ((points - seeds[0]) ** 2).sum(1)
    while len(seeds) < size and distances.sum() > 1e-12:
        seeds.append(points[rng.choice(len(points), p=distances / distances.sum())])
        distances = np.minimum(distances, ((points - seeds[-1]) ** 2).sum(1))
    centres = np.array(seeds)
    for _ in range(5):
        labels = compact((points @ centres.T - (centres**2).sum(1) / 2).argmax(1))
        centres = group_means(points, labels)
    return labels


def compact(labels: np.ndarray) -> np.ndarray:
    """Renumber the labels so that none is unused."""
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
