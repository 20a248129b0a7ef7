"""Real recordings of which a few labels are known, or some cells are lost."""

import jax
import numpy as np

import hdpvi
from bench import harness, regimes
from hdpvi import datasets, emissions, hmm, metrics

SHARES = (0, 0.01, 0.05)
GAP = 10  # rows


def known_labels() -> list[harness.Row]:
    """`segment` with a share of the rows labelled at random: the mean Hamming distance on the other rows."""
    recordings = {"mocap6": [tuple(datasets.mocap6(harness.data_file("mocap6.mat")))]}
    for name, (x, truth) in regimes.labelled().items():
        recordings.setdefault(name.partition("/")[0], []).append(([x], [truth]))
    rows = []
    for name, collection in recordings.items():
        chosen = collection[:: max(len(collection) // 4, 1)][:4]
        errors = {f"{share:.0%} known": np.mean([_error(*each, share) for each in chosen]) for share in SHARES}
        rows.append({"collection": name, "recordings": len(chosen)} | errors)
    return rows


def _error(x: list[np.ndarray], truth: list[np.ndarray], share: float) -> float:
    labels = np.concatenate(truth).astype(int)
    shown = (np.random.default_rng(0).random(len(labels)) < share) & (labels >= 0)
    known = np.full(len(labels), -1)
    known[shown] = np.unique(labels[shown], return_inverse=True)[1]
    found = hdpvi.segment(x, known=known, progress=False).labels
    return metrics.hamming_distance(labels[~shown], found[found >= 0][~shown])


def lost_cells() -> list[harness.Row]:
    """mocap6 with 2% of its cells lost in gaps of 10 rows: an autoregression's states, and the cells filled in."""
    x, truth = datasets.mocap6(harness.data_file("mocap6.mat"))
    rng = np.random.default_rng(0)
    holed = [part.copy() for part in x]
    for part in holed:
        for _ in range(round(0.02 * part.size / GAP)):
            start = rng.integers(1, len(part) - GAP)
            part[start : start + GAP, rng.integers(part.shape[1])] = np.nan
    blanked = [np.where(np.isnan(part).any(1, keepdims=True), np.nan, part) for part in holed]
    whole, lost = np.concatenate(x), np.isnan(np.concatenate(holed))

    def error(filled: list[np.ndarray]) -> float:
        """The root mean square, in each column's standard deviations."""
        return float(np.sqrt((((np.concatenate(filled) - whole) / whole.std(0))[lost] ** 2).mean()))

    rows: list[harness.Row] = [{"rows": "straight lines", "error of the cells": error(list(map(_interpolated, holed)))}]
    for name, data in {"whole": x, "with gaps": holed, "blanked at gaps": blanked}.items():
        model = hmm.HDPHMM(emissions.AutoRegressive.from_data(data))
        result = hmm.fit(jax.random.key(0), model, data, progress=False)
        paths = hmm.viterbi(model, result.posterior, data)
        row = {"rows": name, "states": result.num_states, "many-to-one": metrics.many_to_one_distance(truth, paths)}
        if data is holed:
            filled = hmm.impute(model, result.posterior, data)
            row["error of the cells"] = error([own[: len(part)] for own, part in zip(filled, x, strict=True)])
        rows.append(row)
    return rows


def _interpolated(x: np.ndarray) -> np.ndarray:
    steps = np.arange(len(x))
    return np.column_stack([np.interp(steps, steps[~np.isnan(own)], own[~np.isnan(own)]) for own in x.T])


EXPERIMENTS = known_labels, lost_cells

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
