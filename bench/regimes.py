"""`hdpvi.segment` with no options, on labelled public recordings and on generated ones."""

import csv
import itertools
from functools import partial
from typing import Any

import jax
import numpy as np

import hdpvi
from bench import harness
from hdpvi import datasets, metrics

PUBLISHED = ("TSSB", "UTSA", "SKAB")  # the collections on which the peers have published scores
MEAN = "mean of TSSB, UTSA and SKAB"
SCORES = {"covering": metrics.covering, "AMI": metrics.adjusted_mutual_information, "F1": metrics.change_point_f1}


def labelled() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each recording and its labels, by COLLECTION/NAME. There are none without `recordings.npz`."""
    path = harness.data_file("recordings.npz")
    arrays = np.load(path) if path else {}
    return {name[:-2]: (arrays[name], arrays[f"{name[:-2]}/labels"]) for name in arrays if name.endswith("/x")}


def scored() -> dict[str, harness.Row]:
    """The mean scores of each collection."""
    by_collection: dict[str, list[harness.Row]] = {}
    for name, (x, truth) in labelled().items():
        found, seconds = harness.timed(partial(hdpvi.segment, x, progress=False))
        row = {score: function(truth, found.labels) for score, function in SCORES.items()}
        row |= {"states per true state": found.num_states / len(set(truth)), "seconds each": seconds}
        by_collection.setdefault(name.partition("/")[0], []).append(row)
    means = {name: {"recordings": len(rows)} | _mean(rows) for name, rows in by_collection.items()}
    if means:
        means[MEAN] = _mean([{score: means[name][score] for score in SCORES} for name in PUBLISHED])
    return means


def _mean(rows: list[harness.Row]) -> harness.Row:
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def recordings() -> list[harness.Row]:
    """Every labelled recording, with the default key. Run alone, the seconds include compilation."""
    means, seconds = harness.timed(scored)
    rows = [{"collection": name} | row for name, row in means.items()]
    if path := harness.data_file("recordings-peers.csv"):
        with path.open(newline="") as file:
            peers = [peer for peer in csv.DictReader(file) if peer["method"] == "CLaP"]
        for row in rows:
            if scores := [
                (float(p["covering"]), float(p["ami"])) for p in peers if p["collection"] == row["collection"]
            ]:
                row["CLaP covering"], row["CLaP AMI"] = np.mean(scores, 0)
    return [row | {"seconds for all": seconds} if row["collection"] == MEAN else row for row in rows]


def against_claspy() -> list[harness.Row]:
    """Warm seconds on every seventh recording of up to 3,000 rows, with claspy and hdpvi taking turns."""
    from claspy.state_detection import AgglomerativeCLaPDetection

    def claspy(x: np.ndarray) -> np.ndarray:
        try:
            return AgglomerativeCLaPDetection().fit_predict(x[:, 0] if x.shape[1] == 1 else x)
        except ValueError as error:  # Its classifier refuses a recording in which it has found a single state.
            if "at least 2 unique labels" not in str(error):
                raise
            return np.zeros(len(x), int)

    contestants = {"hdpvi": lambda x: hdpvi.segment(x, progress=False).labels, "claspy": claspy}
    chosen = [(x.astype(float), truth) for x, truth in labelled().values() if len(x) <= 3000][::7]
    if not chosen:
        return []
    for x, _ in chosen:  # hdpvi compiles for each size and width; claspy once for one column and once for several
        contestants["hdpvi"](x)
    for x in (chosen[0][0], next(x for x, _ in chosen if x.shape[1] > 1)):
        contestants["claspy"](x)
    runs: dict[str, list[harness.Row]] = {name: [] for name in contestants}
    for (x, truth), (name, contestant) in itertools.product(chosen, contestants.items()):
        labels, seconds = harness.timed(partial(contestant, x))
        runs[name].append({"seconds": seconds} | {score: function(truth, labels) for score, function in SCORES.items()})
    ratios = [a["seconds"] / b["seconds"] for a, b in zip(runs["claspy"], runs["hdpvi"], strict=True)]
    rows = {name: {"tool": name, "recordings": len(chosen)} | _mean(each) for name, each in runs.items()}
    rows["hdpvi"]["speed-up"] = rows["claspy"]["seconds"] / rows["hdpvi"]["seconds"]
    rows["hdpvi"] |= {"median speed-up": np.median(ratios), "least speed-up": min(ratios)}
    return list(rows.values())


def hamming() -> list[harness.Row]:
    """mocap6, a real meeting, and generated toy and wide: the default key, and the range over five."""
    problems: dict[str, Any] = {"mocap6": datasets.mocap6(harness.data_file("mocap6.mat"))}
    if path := harness.data_file("meeting-ES2005a.npz"):
        problems["meeting"] = np.load(path)["embeddings"], np.load(path)["speaker"]
    rows = []
    for name, (x, truth) in (problems | {"toy": datasets.toy(), "wide": datasets.wide()}).items():
        fits = [hdpvi.segment(x, jax.random.key(seed), progress=False) for seed in range(5)]
        distances = [metrics.hamming_distance(truth, found.labels) for found in fits]
        spread = f"{min(distances):.4f} to {max(distances):.4f}"
        rows.append({"data": name, "states": fits[0].num_states, "Hamming": distances[0], "Hamming range": spread})
    return rows


def _long(num_rows: int) -> harness.Row:
    rng = np.random.default_rng(0)
    truth = rng.integers(4, size=num_rows // 1000).repeat(1000)
    x = np.sin(np.cumsum(np.array([0.1, 0.2, 0.4, 0.8])[truth])) + rng.normal(0, 0.2, num_rows)
    found = hdpvi.segment(x, progress=False)
    return {"rows": num_rows, "states": found.num_states, "Hamming": metrics.hamming_distance(truth, found.labels)}


def length() -> list[harness.Row]:
    """One generated channel that may change among 4 rhythms every 1,000 rows, in a new process."""
    return [harness.in_new_process(_long, num_rows) for num_rows in (10**5, 10**7)]


EXPERIMENTS = recordings, against_claspy, hamming, length

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
