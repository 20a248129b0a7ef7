"""How time and memory grow with the data, a fit from disk, and where the associative scan starts to win."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import hdpvi
from bench import harness, speed
from bench.samplers import sweep_entry
from hdpvi import datasets, emissions, hmm, markov, mcmc, mmsb, nrm
from hdpvi._foundation.devices import tuning
from hdpvi.markov.kernels._choice import plain_kernel
from hdpvi.mmsb._steps import expected_potentials, summarize

KEY = jax.random.key(0)


def crossover() -> list[harness.Row]:
    """Forward-backward on this device by both methods, and which of them "auto" prefers."""
    rows = []
    for count, steps, size in ((1, 500, 20), (1, 100_000, 8), (1, 100_000, 50), (16, 10_000, 20), (256, 1000, 20)):
        chain = [
            np.random.default_rng(0).standard_normal(shape, np.float32)
            for shape in ((size,), (size, size), (count, steps, size))
        ]
        entries = {
            method: harness.compiled(partial(markov.forward_backward, method=method), *chain)
            for method in ("sequential", "associative")
        }
        times = {f"{row['work']} ms": row["ms"] for row in harness.race(entries, "sequential", rounds=3)}
        rows.append(
            {"sequences": count, "steps": steps, "states": size}
            | times
            | {"auto": type(plain_kernel(steps, count, size, tuning.current())).__name__.lower()}
        )
    return rows


def hmm_entry(factor: int, sampler: bool) -> harness.Entry:
    x, z = datasets.toy(num_sequences=32 * factor)
    data, model = hdpvi.as_sequences(x), hmm.HDPHMM(emissions.Gaussian.from_data(x))
    if sampler:
        return sweep_entry(mcmc.BlockedGibbs(model, start=z), data, warmup=0)
    return harness.compiled(speed.lap, model, hmm.init(KEY, model, x[:32], init_states=20), data)


def mmsb_entry(factor: int, sampled: bool) -> harness.Entry:
    size = 2000 * factor
    graph = hdpvi.Graph.from_edges(
        datasets.planted_graph(num_nodes=size, num_links=10 * size, num_communities=20).pairs, size
    )
    model, sample = mmsb.HDPMMSB(), (KEY, 257) if sampled else None
    posterior = mmsb.init(KEY, model, graph, start="random")
    return harness.compiled(
        lambda q, graph: summarize(expected_potentials(model, q), graph, np.float32, sample=sample), posterior, graph
    )


def nrm_entry(factor: int) -> harness.Entry:
    model, counts = nrm.NRMMixture(emissions.Multinomial(64, 0.5)), datasets.bars(num_documents=2000 * factor).counts
    return harness.compiled(nrm.update, model, nrm.init(model), hdpvi.Documents.from_counts(counts))


def growth() -> list[harness.Row]:
    """One step of each model on generated data of 1 and 10 times the size, and the ratio that its algorithm needs."""
    steps: dict[str, tuple[Any, str]] = {
        "HDP-HMM lap, 32,000 steps": (partial(hmm_entry, sampler=False), "10, 10"),
        "BlockedGibbs sweep, 32,000 steps": (partial(hmm_entry, sampler=True), "10, 10"),
        "blockmodel pass, 2,000 nodes": (partial(mmsb_entry, sampled=False), "100, 10"),
        "stochastic blockmodel pass, 2,000 nodes": (partial(mmsb_entry, sampled=True), "10, 10"),
        "ADF, 2,000 documents": (nrm_entry, "10, 1"),
    }
    rows = []
    for name, (entry, needed) in steps.items():
        small, large = harness.race({"small": entry(1), "large": entry(10)}, "small", rounds=3)
        ratios = {"time x": large["ms"] / small["ms"], "memory x": large["peak MB"] / small["peak MB"]}
        rows.append({"step": name, "ms": small["ms"], "MB": small["peak MB"]} | ratios | {"needed": needed})
    return rows


def fit_from_disk(path: Path) -> harness.Row:
    batches = hdpvi.Batches.from_array(path)
    model = hmm.HDPHMM(emissions.Gaussian.from_data(batches[0]))
    result = hmm.fit(KEY, model, batches, init_states=50, max_states=50, moves=False, max_laps=3, progress=False)
    return {"states": result.num_states, "laps": len(result.elbo_trace), "ELBO per scalar": result.elbo / 12e7}


def from_disk() -> list[harness.Row]:
    """10 million generated steps in 12 dimensions from one .npy file, with 50 states; a new process's peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "x.npy", np.array(datasets.wide(num_sequences=5000).sequences, np.float32))
        return [harness.in_new_process(fit_from_disk, Path(folder) / "x.npy")]


EXPERIMENTS = crossover, growth, from_disk

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
