"""The samplers: the cost of a sweep, how the chains mix, and the paper's race with variational inference."""

import importlib.util
import itertools
import time
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

import hdpvi
from bench import harness, priors, speed
from bench.segmentation import PAPER
from hdpvi import datasets, emissions, hmm, mcmc, metrics

KEY = jax.random.key(0)
KERNELS = (mcmc.BlockedGibbs, mcmc.Beam, mcmc.ParticleGibbs, mcmc.DirectAssignment)


def sweep_entry(kernel: Any, data: Any, warmup: int = 3) -> harness.Entry:
    """A contestant that takes the chain's next sweep at each call, after `warmup` of them."""
    state = kernel.init(KEY, 0, None, (data,), {})
    entry = harness.compiled(lambda state, data: kernel.sample(state, (data,), {}), state, data, carries=True)
    for _ in range(warmup):
        entry.call()
    return entry


def sweep() -> list[harness.Row]:
    """A whole BlockedGibbs sweep against dynamax's vmapped smoother alone, in float32.

    Only some sweeps find a split or merge to try, and those cost more. So the figure is the mean along a chain.
    """
    rows = []
    for name in ("toy", "wide"):
        model, _, data, chain = speed.problem(name)
        kernel = partial(mcmc.BlockedGibbs, model, max_states=harness.WORKLOADS[name][1])
        entries = {
            "dynamax smoother": speed.dynamax_smoother(*chain),
            "BlockedGibbs sweep": sweep_entry(kernel(), data),
            "with split_merges=0": sweep_entry(kernel(split_merges=0), data),
        }
        rows += harness.race(entries, "dynamax smoother", rounds=50, average=np.mean, workload=name)
        for row, entry in zip(rows[-len(entries) :], entries.values(), strict=True):
            row["ms, tenth slowest"] = 1e3 * np.sort(entry.seconds)[-10]
    return rows


def against_moseq() -> list[harness.Row]:
    """An autoregressive sweep on wide against jax-moseq's, which needs float64. Without that package, ours alone.

    Install it with `pip install numba optree` and `pip install --no-deps jax-moseq`: it pins an older dynamax.
    """
    generate, num_states = harness.WORKLOADS["wide"]
    x, entries = np.stack(generate().sequences), {}
    kernel = mcmc.BlockedGibbs(hmm.HDPHMM(emissions.AutoRegressive.from_data(x)), max_states=num_states)
    if importlib.util.find_spec("jax_moseq"):
        entries["jax-moseq, float64"] = moseq_sweep(x, num_states)
    entries["BlockedGibbs, float32"] = sweep_entry(kernel, hdpvi.as_sequences(x.astype(np.float32)))
    return harness.race(entries, next(iter(entries)), rounds=8, average=np.mean)


def moseq_sweep(x: np.ndarray, num_states: int) -> harness.Entry:
    """One `resample_model` of the same first-order model, with HDPHMM's default concentrations."""
    from jax_moseq.models import arhmm

    transitions = {"num_states": num_states, "alpha": 0.5, "gamma": 10.0, "kappa": 100.0}
    dynamics = {"latent_dim": x.shape[2], "nlags": 1, "S_0_scale": 1.0, "K_0_scale": 10.0}
    with jax.enable_x64():
        data = jax.device_put({"x": x.astype(np.float64), "mask": np.ones(x.shape[:2])})
        model = arhmm.init_model(data, trans_hypparams=transitions, ar_hypparams=dynamics)
    return harness.Entry(jax.enable_x64()(lambda: arhmm.resample_model(data, **model)))


@jax.jit(static_argnums=3)
def trace(
    kernel: Any, state: Any, data: hdpvi.Sequences, sweeps: int, options: Any = None
) -> tuple[Any, dict[str, jax.Array]]:
    """The last state and every sweep's samples. It compiles once, where numpyro's loop does on every run."""

    def sweep(state: Any, _: None) -> tuple[Any, dict[str, jax.Array]]:
        state = kernel.sample(state, (data,), options or {})
        return state, state.samples

    return jax.lax.scan(sweep, state, length=sweeps)


def cut_in_three(z: np.ndarray) -> np.ndarray:
    """Labels in which each state has a copy for each third of the rows."""
    return 3 * z + 3 * np.arange(z.size).reshape(z.shape) // z.size


def visits(rng: np.random.Generator, num_states: int, shape: tuple[int, int], jump: float) -> np.ndarray:
    """Paths that go to a uniform state with probability `jump` at each step."""
    targets = rng.integers(num_states, size=(shape[0], 4 * shape[1]))
    return np.take_along_axis(targets, np.cumsum(rng.random(shape) < jump, axis=1), axis=1)


def mixing() -> list[harness.Row]:
    """4 x 250 generated steps from 4 overlapping states; 4 chains of 1,000 draws after 300.

    Two chains start from one state, and two from twelve. The emission prior is weak, so that the number of states is
    in doubt. R-hat, the effective samples and the shares are of that number.
    """
    rng = np.random.default_rng(0)
    z = visits(rng, 4, (4, 250), 0.1)
    x = rng.normal(2.5 * z)[..., None]
    family = emissions.Gaussian(mean=x.mean(), mean_precision=0.1, dof=3, scale=1.7)
    model, data = hmm.HDPHMM(family, alpha=1, gamma=1, kappa=10), jax.device_put(hdpvi.as_sequences(x))
    warmup, draws, rows = 300, 1000, []
    for kind, moves in [*((kind, None) for kind in KERNELS), (mcmc.BlockedGibbs, 0), (mcmc.DirectAssignment, 0)]:
        kernel = kind(model, max_states=20, split_merges=moves)
        states = [
            kernel.init(jax.random.key(chain), 0, start, (data,), {})
            for chain, start in enumerate(2 * [0 * z, cut_in_three(z)])
        ]
        run = trace.lower(kernel, states[0], data, warmup + draws).compile()
        chains, seconds = harness.timed(lambda: [run(kernel, state, data)[1] for state in states])  # noqa: B023
        numbers = np.array([chain["num_states"][warmup:] for chain in chains], float)
        effective = effective_sample_size(numbers)
        rows.append(
            {
                "kernel": kind.__name__ + ", no moves" * (moves == 0),
                "ms a sweep": 1e3 * seconds / (len(states) * (warmup + draws)),
                "R-hat": split_gelman_rubin(numbers),
                "R-hat, first 300 draws": split_gelman_rubin(numbers[:, :300]),
                "ESS": effective,
                "ESS/s": effective / seconds,
            }
            | {f"{number} states": np.mean(numbers == number) for number in (3, 4, 5, 6)}
        )
    return rows


def poor_starts() -> list[harness.Row]:
    """BlockedGibbs on 4 x 1,000 generated steps from 5 clear states in 8 columns; medians over 3 such data sets."""
    rows = []
    for moves, name in itertools.product((None, 0), ("one state", "each state cut in three")):
        runs = []
        for seed in range(3):
            rng = np.random.default_rng(seed)
            z = visits(rng, 5, (4, 1000), 0.02)
            data = hdpvi.as_sequences(rng.normal(rng.normal(0, 2, (5, 8))[z]))
            kernel = mcmc.BlockedGibbs(hmm.HDPHMM(emissions.Gaussian.from_data(data)), split_merges=moves)
            state = kernel.init(KEY, 0, 0 * z if name == "one state" else cut_in_three(z), (data,), {})
            state, samples = trace(kernel, state, data, 300)
            numbers = {f"states after {sweeps}": samples["num_states"][sweeps - 1] for sweeps in (30, 300)}
            runs.append(numbers | {"Hamming after 300": metrics.hamming_distance(z, state.paths)})
        rows.append(harness.summarize(runs, "Hamming after 300", start=name, moves="no" if moves == 0 else "yes"))
    return rows


def segmentation() -> list[harness.Row]:
    """Hamming distance after 30 Gibbs sweeps on generated data; for meetings, the median of 3 with 4 to 8 speakers."""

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
        {"kernel": kind.__name__, "toy": distance(kind(model(toy), split_merges=0), toy)}
        | {
            name: np.median(
                [
                    distance(kind(fit.model, max_states=32, split_merges=0, **choose(fit)), data)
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
        kernel = mcmc.BlockedGibbs(model, max_states=20, start="kmeans", split_merges=0)  # The paper's has none.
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


EXPERIMENTS = sweep, against_moseq, mixing, poor_starts, segmentation, against_variational

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
