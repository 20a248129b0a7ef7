"""Known labels choose the space and the temperature, by how well each labels the known rows that it was not shown."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hdpvi.auto._segment.candidates import clustered, compact, whitener
from hdpvi.auto._segment.chains import States, decoded, group_means
from hdpvi.auto._segment.rows import Fitted, Rows, fit_known
from hdpvi.auto._segment.settings import Settings
from hdpvi.auto._segment.spaces import BLOCKS_PER_AXIS, Space
from hdpvi.data import Sequences

NUM_FOLDS = 3
STRETCHES_PER_FOLD = 4  # where the folds are not whole recordings
DOUBT = 2.0  # blocks that are counted as wrong, so that a few lucky ones cannot win
OTHER_AXES = 1e-3  # the weight of the blocks' own variance among the axes, which leaves room to see what is new


class Lesson(NamedTuple):
    """A model of the labelled blocks, in a space whose noise is white."""

    space: Space
    states: States
    modes: np.ndarray  # (K,) the label that each state is a mode of
    accuracy: float = 1.0  # on blocks that were held out


def best_lesson(rng: np.random.Generator, spaces: Iterable[Space], labels: np.ndarray, settings: Settings) -> Lesson:
    """From spaces of the blocks whose rows all have one of the (N,) `labels`."""
    best: tuple[float, Space, np.ndarray, float] | None = None
    by_recording = None
    for space in spaces:
        rows = space.first_rows[:, None] + np.linspace(0, space.length - 1, min(space.length, 16)).astype(int)
        shares = (labels[rows][..., None] == np.arange(labels.max() + 1)).mean(1)
        if best and np.count_nonzero(np.bincount(shares.argmax(1))) < len(np.unique(best[2])) / 2:
            continue
        if by_recording is None:  # A recording can be held out only if another has some of its labels.
            pairs = np.unique(np.c_[shares.argmax(1), space.recordings % NUM_FOLDS], axis=0)
            by_recording = bool(np.bincount(pairs[:, 0]).max() > 1)
        size = len(shares)
        groups = space.recordings if by_recording else np.arange(size) * NUM_FOLDS * STRETCHES_PER_FOLD // size
        accuracies = _held_out(rng, space, shares, compact(groups) % NUM_FOLDS, settings)
        if not best or accuracies.max() > best[0]:
            best = accuracies.max(), space, shares.argmax(1), settings.sharpenings[accuracies.argmax()]
    assert best
    accuracy, space, blocks, sharpening = best
    axes, states, modes = _learned(rng, space, blocks, settings)
    return Lesson(space.along(sharpening * axes), states._replace(means=sharpening * states.means), modes, accuracy)


def _held_out(
    rng: np.random.Generator, space: Space, shares: np.ndarray, folds: np.ndarray, settings: Settings
) -> np.ndarray:
    """For each temperature, the share of rows that are labelled rightly by a model of the other folds.

    A label that those folds lack does not count.
    """
    right, total = np.zeros(len(settings.sharpenings)), DOUBT
    for fold in range(folds.max() + 1 if folds.any() else 0):
        shown, hidden = space.part(folds != fold), space.part(folds == fold)
        axes, states, modes = _learned(rng, shown, shares[folds != fold].argmax(1), settings)
        total += shares[folds == fold][:, np.unique(modes)].sum()
        for index, factor in enumerate(settings.sharpenings):
            found = decoded(
                factor * hidden.points @ axes, hidden.runs, states._replace(means=factor * states.means), settings
            )
            right[index] += shares[folds == fold][np.arange(len(found)), modes[found]].sum()
    return right / total


def _learned(
    rng: np.random.Generator, space: Space, labels: np.ndarray, settings: Settings
) -> tuple[np.ndarray, States, np.ndarray]:
    """The (A, A') axes that best tell the labels' modes apart, the modes as states, and the label of each."""
    width = space.points.shape[1]
    leading = np.eye(width)[:, : max(len(labels) // BLOCKS_PER_AXIS, 2)]
    space = space._replace(points=space.points @ leading)
    points = space.points @ _axes(space, compact(labels), settings)
    states, modes = np.zeros(len(labels), int), list[int]()
    for label in np.unique(labels):
        members = labels == label
        size = int(np.clip(members.sum() // settings.blocks_per_mode, 1, settings.most_modes))
        parts = clustered(rng, points[members], size)
        states[members] = len(modes) + parts
        modes += [label] * (parts.max() + 1)
    axes = _axes(space, states, settings)
    return leading @ axes, States.of(space.points @ axes, space.runs, states), np.array(modes)


def _axes(space: Space, states: np.ndarray, settings: Settings) -> np.ndarray:
    """Fisher's discriminants, with the noise that `whitener` measures."""
    whiten = whitener(space, states, settings)
    points = space.points @ whiten
    means = group_means(points, states)[states]
    return whiten @ np.linalg.eigh(means.T @ means + OTHER_AXES * points.T @ points)[1][:, ::-1][:, : settings.num_axes]


def fit(
    lesson: Lesson, data: Sequences, known: np.ndarray, found: np.ndarray, new: range, settings: Settings
) -> tuple[Fitted, np.ndarray]:
    """The fit to all rows, and the label that each of its states is a mode of.

    Args:
        known: (N,) labels, with -1 where unknown.
        found: (N,) the states that were found without them. Those that are plainly new are added.
        new: how many of those there may be.
    """
    rows = Rows.of(lesson.space, data, settings)
    states, modes = _completed(lesson, rows, known, found, new, settings)
    pinned = np.full(len(known), -1, np.int32)
    for label in np.unique(known[known >= 0]):
        own, members = np.flatnonzero(modes == label), known == label
        means = states.means[own]
        nearness = np.nan_to_num(rows.values[members, : means.shape[1]]) @ means.T - (means**2).sum(1) / 2
        pinned[members] = own[nearness.argmax(1)]
    return fit_known(rows, states, pinned), modes


def _completed(
    lesson: Lesson, rows: Rows, known: np.ndarray, found: np.ndarray, new: range, settings: Settings
) -> tuple[States, np.ndarray]:
    """Add the labels that no block had, and the new states. State k is then the first mode of label k."""
    states, modes = lesson.states, lesson.modes
    values = rows.values[:, : states.means.shape[1]]

    def mean_of(members: np.ndarray) -> np.ndarray:
        return np.nan_to_num(values[members]).mean(0)

    for label in np.setdiff1d(known[known >= 0], modes):
        states, modes = states.added(mean_of(known == label), (known == label).sum() / rows.length), np.r_[modes, label]

    distances = np.linalg.norm(states.means[:, None] - states.means, axis=2)
    apart = distances[modes[:, None] != modes]
    least = settings.novelty * np.median(apart) if len(apart) else 0.0
    unlabelled = [found == state for state in np.setdiff1d(found, found[known >= 0])]
    free = iter(np.setdiff1d(np.arange(modes.max() + 1 + len(unlabelled)), modes))
    for count in range(min(len(unlabelled), new.stop - 1)):
        gaps = [np.linalg.norm(states.means - mean_of(members), axis=1).min() for members in unlabelled]
        if max(gaps) <= least and count >= new.start:
            break
        members = unlabelled.pop(int(np.argmax(gaps)))
        states, modes = states.added(mean_of(members), members.sum() / rows.length), np.r_[modes, next(free)]
    for label in np.setdiff1d(np.arange(modes.max()), modes):  # numbers that the labels skip
        states, modes = states.added(0 * states.means[0], 0), np.r_[modes, label]

    firsts = np.unique(modes, return_index=True)[1]
    order = np.r_[firsts, np.setdiff1d(np.arange(len(modes)), firsts)]
    return states.take(order), modes[order]


def by_label(probabilities: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """(N, C) the sums of the (N, K) probabilities over each label's modes."""
    return probabilities @ np.eye(modes.max() + 1, dtype=probabilities.dtype)[modes]


def calibrated(probabilities: np.ndarray, unknown: np.ndarray, accuracy: float) -> np.ndarray:
    """(N, C) mixed with uniform ones on the `unknown` rows, until their mean at the likeliest is `accuracy`."""
    chance = 1 / probabilities.shape[1]
    claimed = probabilities[unknown].max(1).mean() if unknown.any() else 0.0
    if claimed <= max(accuracy, chance):
        return probabilities
    trust = np.float32(max(accuracy - chance, 0.01) / (claimed - chance))
    return np.where(unknown[:, None], trust * probabilities + (1 - trust) * np.float32(chance), probabilities)
