"""The samplers: the cost of a sweep, effective samples a second, and the paper's race with variational inference."""

import time
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

from bench import harness, priors, speed
from bench.segmentation import PAPER
from hdpvi import datasets, emissions, hmm, mcmc, metrics

KEY = jax.random.key(0)
KERNELS = (mcmc.BlockedGibbs, mcmc.Beam, mcmc.ParticleGibbs, mcmc.DirectAssignment)


def sweep_entry(kernel: Any, data: Any, warmup: int = 3) -> harness.Entry:
    """One sweep as a contestant, from a state that `warmup` sweeps have settled."""
    state = kernel.init(KEY, 0, None, (data,), {})
    for _ in range(warmup):
        state = kernel.sample(state, (data,), {})
    return harness.compiled(lambda state, data: kernel.sample(state, (data,), {}), state, data)


def sweep() -> list[harness.Row]:
    """A whole BlockedGibbs sweep against dynamax's vmapped smoother alone, in float32."""
    rows = []
    for name in ("toy", "wide"):
        model, _, data, chain = speed.problem(name)
        kernel = mcmc.BlockedGibbs(model, max_states=harness.WORKLOADS[name][1])
        entries = {"dynamax smoother": speed.dynamax_smoother(*chain), "BlockedGibbs sweep": sweep_entry(kernel, data)}
        rows += harness.race(entries, "dynamax smoother", rounds=7, workload=name)
    return rows


def mixing() -> list[harness.Row]:
    """Effective samples a second, on 4 x 250 generated steps from 4 overlapping states; 2,000 draws after 500."""
    rng = np.random.default_rng(0)
    z = rng.integers(4, size=(4, 1000))[np.arange(4)[:, None], np.cumsum(rng.random((4, 250)) < 0.1, axis=1)]
    x = rng.normal(2.5 * z)[..., None]
    model, rows = hmm.HDPHMM(emissions.Gaussian.from_data(x), alpha=1, gamma=1, kappa=10), []
    for kind in KERNELS:
        run = MCMC(kind(model, max_states=20, start=z), num_warmup=500, num_samples=2000, progress_bar=False)
        run.run(KEY, x, extra_fields=("paths",))
        _, seconds = harness.timed(lambda run=run: (run.run(KEY, x, extra_fields=("paths",)), run.get_samples()))
        changes = (np.diff(run.get_extra_fields()["paths"]) != 0).sum((1, 2))
        traces = {"log joint": run.get_samples()["log_joint"], "change points": changes}
        rates = {
            f"ESS/s, {name}": effective_sample_size(np.array([trace], float)) / seconds
            for name, trace in traces.items()
        }
        rows.append({"kernel": kind.__name__, "ms a sweep": seconds / 2.5} | rates)
    return rows


def segmentation() -> list[harness.Row]:
    """Hamming distance after 30 sweeps, on generated data; for meetings, the median of 3 with 4, 6 and 8 speakers."""

    def distance(kernel: Any, data: datasets.LabelledSequences) -> float:
        state = kernel.init(KEY, 0, None, (data.sequences,), {})
        for _ in range(30):
            state = kernel.sample(state, (data.sequences,), {})
        return metrics.hamming_distance(data.labels, state.paths)

    def model(data: datasets.LabelledSequences) -> hmm.HDPHMM:
        return hmm.HDPHMM(emissions.Gaussian.from_data(data.sequences))

    toy, meetings = datasets.toy(), [datasets.meeting(seed, num_speakers=4 + 2 * seed) for seed in range(3)]
    fits = [hmm.fit(KEY, model(data), data.sequences, progress=False) for data in meetings]
    options = {
        "meetings, mixtures": lambda fit: {"mixture": mcmc.Mixture()},
        "meetings, one Gaussian": lambda fit: {},
        "meetings, one Gaussian from its best ELBO": lambda fit: {"start": fit},
    }
    return [
        {"kernel": kind.__name__, "toy": distance(kind(model(toy)), toy)}
        | {
            name: np.median(
                [
                    distance(kind(fit.model, max_states=32, **choose(fit)), data)
                    for data, fit in zip(meetings, fits, strict=True)
                ]
            )
            for name, choose in options.items()
        }
        for kind in (mcmc.BlockedGibbs, mcmc.ParticleGibbs)
    ]


def against_variational() -> list[harness.Row]:
    """Stephenson's figure 7: Hamming distance on generated toy data from k-means; medians over 3 keys, warm."""
    data, passes, rows = datasets.toy(), (1, 10, 100), []
    x = np.stack(data.sequences)

    def sampler(model: hmm.HDPHMM, key: jax.Array, count: int) -> Any:
        kernel = mcmc.BlockedGibbs(model, max_states=20, start="kmeans")
        state = kernel.init(key, 0, None, (x,), {})
        for _ in range(count):
            state = kernel.sample(state, (x,), {})
        return state.paths

    def variational(model: hmm.HDPHMM, key: jax.Array, count: int, **options: Any) -> Any:
        result = hmm.fit(key, model, x, max_laps=count, progress=False, **PAPER | options)
        return partial(hmm.viterbi, model, result.posterior, x)

    methods = {
        "sampler": sampler,
        "single-batch": variational,
        "memoized": partial(variational, num_batches=8),
        "single-batch with moves": partial(variational, moves=True),
    }
    for kappa in (0, 100):
        for name, method in methods.items():
            model, row = priors.toy_model(kappa), {"kappa": kappa, "method": name}
            method(model, KEY, 12)
            for count in passes:
                runs = []
                for seed in range(3):
                    start = time.perf_counter()
                    paths = jax.block_until_ready(method(model, jax.random.key(seed), count))
                    seconds = time.perf_counter() - start
                    runs.append((metrics.hamming_distance(data.labels, paths() if callable(paths) else paths), seconds))
                row[f"{count} passes"] = "{:.3f} in {:.2f} s".format(*np.median(runs, axis=0))
            rows.append(row)
    return rows


EXPERIMENTS = sweep, mixing, segmentation, against_variational

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
