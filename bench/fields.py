"""`hdpvi.segment` on ten fields of labelled recordings, with hints and without, and left out of the tuning."""

import dataclasses
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

import hdpvi
from bench import harness, regimes
from hdpvi import metrics
from hdpvi.auto._segment.choice import Wish, chosen
from hdpvi.auto._segment.search import Search
from hdpvi.auto._segment.settings import SETTINGS, Settings

FIELDS = ("bees", "birdsong", "chords", "ecg", "gannet", "hapt", "ion", "occupancy", "sleep", "tcpd")
FITTED_ALONE = {"ion", "bees", "tcpd"}  # The recordings of any other field are fitted together.
CHANGES_ONLY = {"bees", "tcpd"}  # Their labels number the segments.
NAMES = [field.name for field in dataclasses.fields(Settings)]
CHOICE = NAMES[NAMES.index("separation") : NAMES.index("length_power") + 1]  # the constants of the choice
NUM_DRAWS, NUM_KEPT = 300, 15


class Task(NamedTuple):
    """Recordings that share their states. Rows whose label is -1 are not scored."""

    recordings: list[np.ndarray]
    labels: list[np.ndarray]
    has_states: bool = True

    def scores(self, found: Any) -> np.ndarray:
        """Covering, averaged over the recordings, and AMI over all their rows."""
        pairs = [(z[z >= 0], own[: len(z)][z >= 0]) for z, own in zip(self.labels, found, strict=True)]
        whole = map(np.concatenate, zip(*pairs, strict=True))
        information = metrics.adjusted_mutual_information(*whole) if self.has_states else np.nan
        return np.array([np.mean([metrics.covering(*pair) for pair in pairs]), information])

    def segment(self, **options: Any) -> hdpvi.Segmentation:
        return hdpvi.segment(self.recordings, progress=False, **options)


def tasks() -> dict[str, list[Task]]:
    """By field. There are none without the folder `fields`."""
    found = {}
    for field in FIELDS:
        if path := harness.data_file(f"fields/{field}.npz"):
            arrays = np.load(path)
            names = [key[:-2] for key in arrays if key.endswith("/x")]
            found[field] = [
                Task(
                    [arrays[f"{name}/x"] for name in group],
                    [arrays[f"{name}/labels"].astype(int) for name in group],
                    field not in CHANGES_ONLY,
                )
                for group in ([[name] for name in names] if field in FITTED_ALONE else [names])
            ]
    return found


def _table(score: Callable[[Task], Any], *columns: str) -> list[harness.Row]:
    by_field = {field: np.mean([score(task) for task in own], 0) for field, own in tasks().items()}
    by_field |= {"mean": np.nanmean(list(by_field.values()), 0)} if by_field else {}
    return [{"field": field} | dict(zip(columns, values, strict=True)) for field, values in by_field.items()]


def no_options() -> list[harness.Row]:
    """The answer, and the best of it and its alternatives."""

    def score(task: Task) -> np.ndarray:
        found = task.segment()
        offered = [task.scores(each.labels) for each in (found, *found.alternatives)]
        return np.r_[offered[0], max(offered, key=np.nanmean)]

    return _table(score, "covering", "AMI", "best covering", "best AMI")


def states_given() -> list[harness.Row]:
    """The number of labels that hold at least 1% of the labelled rows."""

    def score(task: Task) -> Any:
        sizes = np.bincount(np.concatenate([z[z >= 0] for z in task.labels]))
        size = max(int((sizes >= 0.01 * sizes.sum()).sum()), 2)
        return task.scores(task.segment(num_states=size).labels) if task.has_states else [np.nan, np.nan]

    return _table(score, "covering", "AMI")


def duration_given() -> list[harness.Row]:
    """The true mean visit."""

    def score(task: Task) -> np.ndarray:
        labelled = [z[z >= 0] for z in task.labels]
        visit = sum(map(len, labelled)) / sum(np.count_nonzero(np.diff(z)) + 1 for z in labelled)
        return task.scores(task.segment(duration=visit).labels)

    return _table(score, "covering", "AMI")


def taught() -> list[harness.Row]:
    """With the first quarter of the recordings labelled, on the labelled rows of the others."""

    def score(task: Task) -> list[float]:
        if len(task.labels) < 2:
            return [np.nan, np.nan]
        shown = max(len(task.labels) // 4, 1)
        found = task.segment(known=[z if n < shown else np.full(len(z), -1) for n, z in enumerate(task.labels)])
        truth, rows = np.concatenate(task.labels[shown:]), found.labels[shown:] >= 0
        right = found.labels[shown:][rows] == truth
        return [right[truth >= 0].mean(), found.probabilities[shown:][rows].max(1)[truth >= 0].mean()]

    return _table(score, "accuracy", "mean probability")


def _scorer(task: Task) -> Callable[[Settings], np.ndarray]:
    """The task's scores under other constants of the choice. Candidates are found once, and each is fitted once."""
    data = jax.tree.map(np.asarray, hdpvi.as_sequences(task.recordings))
    search = Search(jax.random.key(0), data, None, Wish(), SETTINGS, lambda _: None)
    paths = search.paths()
    by_id = {id(candidate): candidate for path in paths for candidate in path}

    @cache
    def score(name: int) -> np.ndarray:
        labels = search.fitted(by_id[name]).labels if name in by_id else np.zeros(len(data.values), int)
        return task.scores(data.to_padded(labels, -1))

    return lambda settings: score(id(chosen(paths, Wish(), settings)[0]))


def left_out() -> list[harness.Row]:
    """Each collection, with the 14 constants of the choice set on the others alone.

    Each constant is drawn within a factor of two of its own value, and the best draws are averaged.
    """
    collections = tasks()
    for name, (x, truth) in regimes.labelled().items():
        collections.setdefault(name.partition("/")[0], []).append(Task([x], [truth.astype(int)]))

    def settings(factors: np.ndarray) -> Settings:
        values = {name: getattr(SETTINGS, name) * 2**factor for name, factor in zip(CHOICE, factors, strict=True)}
        return dataclasses.replace(SETTINGS, **values)

    def scores(name: str, factors: np.ndarray) -> np.ndarray:
        return np.mean([score(settings(factors)) for score in scorers[name]], 0)

    draws = np.random.default_rng(0).uniform(-1, 1, (NUM_DRAWS, len(CHOICE)))
    with jax.enable_x64():
        scorers = {name: [_scorer(task) for task in own] for name, own in collections.items()}
        merits = {name: np.nanmean(list(map(partial(scores, name), draws)), 1) for name in collections}
        total = sum(merits.values())
        held = {name: scores(name, draws[np.argsort(own - total)[:NUM_KEPT]].mean(0)) for name, own in merits.items()}
    if held:
        held["mean of the ten fields"] = np.nanmean([held[name] for name in FIELDS], 0)
        held[regimes.MEAN] = np.mean([held[name] for name in regimes.PUBLISHED], 0)
    return [{"left out": name, "covering": values[0], "AMI": values[1]} for name, values in held.items()]


EXPERIMENTS = no_options, states_given, duration_given, taught, left_out

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
