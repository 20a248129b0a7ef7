"""A default fit in a new process, imports and compilation included."""

import subprocess
import sys
import time

import jax
import numpy as np

from bench import harness
from hdpvi import datasets, emissions, hmm, mmsb, nrm

DATA = "import jax, numpy as np, hdpvi; x = np.stack(hdpvi.datasets.toy().sequences); key = jax.random.key(0)\n"
DYNAMAX = """
from dynamax.hidden_markov_model import GaussianHMM
model, x = GaussianHMM(8, 2), jax.numpy.asarray(x)
jax.block_until_ready(model.fit_em(*model.initialize(key, {}), x, verbose=False))
"""
PROGRAMS = {
    "hdpvi, finding K": "model = hdpvi.hmm.HDPHMM(hdpvi.emissions.Gaussian.from_data(x))\n"
    "assert hdpvi.hmm.fit(key, model, x).num_states == 8",
    "dynamax fit_em, K = 8, from k-means": DYNAMAX.format("method='kmeans', emissions=x"),
    "dynamax fit_em, K = 8, from its prior": DYNAMAX.format("method='prior'"),
}


def against_dynamax() -> list[harness.Row]:
    """Wall-clock seconds for the generated toy data; medians of 5 processes each, taking turns."""
    seconds: dict[str, list[float]] = {name: [] for name in PROGRAMS}
    for _ in range(5):
        for name, program in PROGRAMS.items():
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", DATA + program], check=True, capture_output=True)
            seconds[name].append(time.perf_counter() - start)
    return [{"fit": name, "seconds": np.median(times)} for name, times in seconds.items()]


def default_fit(name: str) -> harness.Row:
    key, waits = jax.random.key(0), []
    jax.monitoring.register_event_duration_secs_listener(lambda event, seconds, **_: waits.append((event, seconds)))
    if name == "hmm":
        x = datasets.toy().sequences
        hmm.fit(key, hmm.HDPHMM(emissions.Gaussian.from_data(x)), x, progress=False)
    elif name == "mmsb":
        mmsb.fit(key, mmsb.HDPMMSB(), datasets.toy_graph().pairs, progress=False)
    else:
        nrm.fit(key, nrm.NRMMixture(emissions.Multinomial(64)), datasets.bars().counts, progress=False)
    compiles = [seconds for event, seconds in waits if event.endswith("backend_compile_duration")]
    return {"fit": name, "programs": len(compiles), "compile s": sum(compiles)}


def compilation() -> list[harness.Row]:
    """What XLA compiles for a default fit of each model's generated toy problem, in a new process."""
    return [harness.in_new_process(default_fit, name) for name in ("hmm", "mmsb", "nrm")]


EXPERIMENTS = against_dynamax, compilation

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
