"""Stephenson's HDP-HMM experiments, and how well the moves find the number of states."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np

from bench import harness, priors
from hdpvi import datasets, emissions, hmm

PAPER = {"start": "kmeans", "init_states": 20, "moves": False}
"""The paper's method: k-means with 20 states, and no moves."""


def fit(seed: int, model: hmm.HDPHMM, data: datasets.LabelledSequences, **options: Any) -> harness.Row:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "max_states")
        result, seconds = harness.timed(
            partial(hmm.fit, jax.random.key(seed), model, data.sequences, progress=False, **options)
        )
    scalars = sum(x[model.family.num_lags :].size for x in data.sequences)
    figures = {"states": result.num_states, "ELBO per scalar": result.elbo / scalars, "laps": len(result.elbo_trace)}
    return figures | {"seconds": seconds} | harness.score(data, hmm.viterbi(model, result.posterior, data.sequences))


def toy() -> list[harness.Row]:
    """Generated toy data, the paper's priors; medians over 5 keys."""
    data = datasets.toy()
    return [
        harness.summarize(
            [fit(seed, priors.toy_model(kappa), data, num_batches=batches, **options) for seed in range(5)],
            "Hamming", method=method, batches=batches, kappa=kappa,
        )
        for method, options in (("paper", PAPER), ("default", {}))
        for batches in (1, 8)
        for kappa in (0, 100)
    ]  # fmt: skip


def mocap6() -> list[harness.Row]:
    """mocap6; medians over 5 keys."""
    data = datasets.mocap6(harness.data_file("mocap6.mat"))
    paper = partial(priors.mocap_model, data.sequences)
    default = hmm.HDPHMM(emissions.AutoRegressive.from_data(data.sequences))
    runs = {
        "paper's method, kappa 0": (paper(0), PAPER),
        "paper's method, kappa 300": (paper(300), PAPER),
        "blocks, no moves, 20 states": (paper(300), {"max_states": 20, "moves": False}),
        "at most 20 states, kappa 0": (paper(0), {"max_states": 20}),
        "at most 20 states, kappa 300": (paper(300), {"max_states": 20}),
        "no cap, kappa 300": (paper(300), {}),
        "default priors, at most 20 states": (default, {"max_states": 20}),
        "default priors, no cap": (default, {}),
    }
    return [
        harness.summarize([fit(seed, model, data, **options) for seed in range(5)], "Hamming", fit=name)
        for name, (model, options) in runs.items()
    ]


def meetings() -> list[harness.Row]:
    """Speaker diarization of 6 generated meetings with 3 to 8 speakers; medians over the meetings."""
    recordings = [datasets.meeting(seed, num_speakers=3 + seed) for seed in range(6)]
    runs = {
        "paper's priors and method": (priors.meeting_model, PAPER),
        "paper's priors, moves": (priors.meeting_model, {}),
        "default priors, moves": (lambda x: hmm.HDPHMM(emissions.Gaussian.from_data(x)), {}),
    }
    return [
        harness.summarize(
            [fit(0, build(data.sequences[0]), data, **options) for data in recordings], "Hamming", fit=name
        )
        for name, (build, options) in runs.items()
    ]


def number_of_states() -> list[harness.Row]:
    """Generated data, default priors; medians over keys."""
    noise = datasets.LabelledSequences([np.random.default_rng(0).normal(size=(10_000, 2))], [np.zeros(10_000, int)])
    runs = [
        ("toy", datasets.toy(), 1, 10),
        ("toy", datasets.toy(), 50, 10),
        ("wide", datasets.wide(), 1, 3),
        ("reversed cycles", datasets.reversed_cycles(), None, 5),
        ("one Gaussian", noise, None, 5),
    ]
    rows = []
    for name, data, start, keys in runs:
        model = hmm.HDPHMM(emissions.Gaussian.from_data(data.sequences))
        fits = [fit(seed, model, data, init_states=start) for seed in range(keys)]
        worst = {"worst Hamming": max(row["Hamming"] for row in fits)}
        rows.append(harness.summarize(fits, "states", data=name, start=start or "default", keys=keys) | worst)
    return rows


EXPERIMENTS = toy, mocap6, meetings, number_of_states

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
