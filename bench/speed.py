"""Forward-backward and a whole lap, side by side with dynamax and hmmlearn, in float32."""

from functools import cache, partial
from typing import Any

import jax
import numpy as np

import hdpvi
from bench import harness
from hdpvi import emissions, hmm, markov


@cache
def problem(name: str) -> tuple[hmm.HDPHMM, hmm.Posterior, hdpvi.Sequences, tuple[np.ndarray, ...]]:
    """A workload after a few laps, and that posterior's start, transitions and (B, T, K) log-likelihoods."""
    generate, num_states = harness.WORKLOADS[name]
    x = np.stack(generate().sequences).astype(np.float32)
    data = hdpvi.as_sequences(x)
    model = hmm.HDPHMM(emissions.Gaussian.from_data(data))
    posterior = hmm.init(jax.random.key(0), model, data, max_states=num_states, init_states=num_states)
    for _ in range(3):
        posterior = lap(model, posterior, data)
    fitted = hmm.parameters(model, posterior)
    states = zip(fitted.emissions["mean"], fitted.emissions["covariance"], strict=True)
    values = np.stack([jax.scipy.stats.multivariate_normal.logpdf(x, *state) for state in states], axis=-1)
    return model, posterior, data, tuple(a.astype(np.float32) for a in (fitted.initial, fitted.transitions, values))


def lap(model: hmm.HDPHMM, posterior: hmm.Posterior, data: hdpvi.Sequences) -> hmm.Posterior:
    return hmm.global_step(model, posterior, hmm.local_step(model, posterior, data))


def dynamax_smoother(*chain: np.ndarray) -> harness.Entry:
    from dynamax.hidden_markov_model import hmm_smoother

    return harness.compiled(jax.vmap(hmm_smoother, (None, None, 0)), *chain)


def hmmlearn_smoother(initial: np.ndarray, transitions: np.ndarray, values: np.ndarray) -> harness.Entry:
    """Its C++ recursions with scaling, which are float64 only."""
    from hmmlearn import _hmmc

    initial, transitions = initial.astype(float), transitions.astype(float)

    def smooth(values: np.ndarray) -> Any:
        likelihoods = np.exp(values - values.max(1, keepdims=True), dtype=float)
        _, forward, scales = _hmmc.forward_scaling(initial, transitions, likelihoods)
        backward = _hmmc.backward_scaling(initial, transitions, likelihoods, scales)
        return forward * backward, _hmmc.compute_scaling_xi_sum(forward, transitions, backward, likelihoods)

    return harness.on_host(lambda: [smooth(sequence) for sequence in values])


def against_peers() -> list[harness.Row]:
    """Warm medians; the speed-up is over dynamax's vmapped smoother."""
    rows = []
    for name in harness.WORKLOADS:
        model, posterior, data, chain = problem(name)
        potentials = *map(np.log, chain[:2]), chain[2]
        ragged = np.random.default_rng(0).random(chain[2].shape[:2]) < 0.99
        entries = {
            "dynamax smoother": dynamax_smoother(*chain),
            "hmmlearn smoother": hmmlearn_smoother(*chain),
            "forward_backward": harness.compiled(markov.forward_backward, *potentials),
            "with a mask": harness.compiled(markov.forward_backward, *potentials, ragged),
            "under vmap": harness.compiled(jax.vmap(markov.forward_backward, (None, None, 0)), *potentials),
            "plain JAX": harness.compiled(partial(markov.forward_backward, method="sequential"), *potentials),
            "whole lap": harness.compiled(lap, model, posterior, data),
        }
        theirs, ours = entries["dynamax smoother"].call(), entries["forward_backward"].call()
        np.testing.assert_allclose(ours.marginals, theirs.smoothed_probs, atol=0.02)
        rows += harness.race(entries, "dynamax smoother", rounds=9, workload=name)
    return rows


def arithmetic_limit() -> list[harness.Row]:
    """A lap on wide against its five matrix products at the rate of one large float32 product."""
    model, posterior, data, _ = problem("wide")
    square, (rows, columns), size = np.ones((2048, 2048), np.float32), data.values.shape, harness.WORKLOADS["wide"][1]
    entries = {
        "product": harness.compiled(jax.numpy.matmul, square, square),
        "lap": harness.compiled(lap, model, posterior, data),
    }
    product, whole = harness.race(entries, "product", rounds=21)
    rate = 2 * len(square) ** 3 / product["ms"]
    limit = 2 * rows * size * ((columns + 1) * (columns + 2) + 3 * size) / rate
    return [{"GFLOP/s": rate / 1e6, "limit ms": limit, "lap ms": whole["ms"], "times the limit": whole["ms"] / limit}]


def unequal_lengths() -> list[harness.Row]:
    """A lap over wide's 128,000 steps, cut into equal sequences and into ones that differ a hundredfold."""
    model, posterior, data, _ = problem("wide")
    spread = np.geomspace(1, 100, 64)
    spread = (spread * 128_000 / spread.sum()).astype(int)
    spread[-1] += 128_000 - spread.sum()
    lengths = {
        "64 x 2,000": [2000] * 64,
        "64 from 91 to 9,200": spread,
        "4 x 20,000 and 240 x 200": [20_000] * 4 + [200] * 240,
    }
    entries = {
        name: harness.compiled(lap, model, posterior, hdpvi.as_sequences(data.values, sizes))
        for name, sizes in lengths.items()
    }
    return harness.race(entries, "64 x 2,000", rounds=21)


def new_lengths() -> list[harness.Row]:
    """The programs that decoding 100 recordings of 1,000 to 10,000 rows compiles, in a new process."""
    return [harness.in_new_process(_decode_many)]


def _decode_many() -> harness.Row:
    x = hdpvi.datasets.toy(num_sequences=1, length=10_000).sequences[0]
    model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
    posterior = hmm.init(jax.random.key(0), model, x[:500])
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.append(event))
    for length in np.linspace(1000, 10_000, 100).astype(int):
        hmm.viterbi(model, posterior, x[:length])
    return {"programs": sum(event.endswith("backend_compile_duration") for event in events)}


EXPERIMENTS = against_peers, arithmetic_limit, unequal_lengths, new_lengths

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
