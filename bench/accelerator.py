"""What an accelerator would launch and wait for. These are counts: nothing here runs on one."""

import json
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import hdpvi
from bench import fields, gpu_compiler, harness, priors, release, speed
from bench.hlo_counts import Program
from hdpvi import datasets, emissions, hmm, markov
from hdpvi._foundation.devices import tuning
from hdpvi.emissions._internal import observe
from hdpvi.hmm._steps import expected_chain
from hdpvi.markov._lanes import as_lanes
from hdpvi.markov.kernels import _pieces
from hdpvi.markov.kernels._arithmetic import Scaled

SCRIPT = Path(__file__).with_name("_counted_fit.py")
SHAPES = {"toy": (32, 1000, 20), "wide": (64, 2000, 50), "long": (1, 200_000, 20), "large": (512, 10_000, 100)}
MOST_RECORDINGS, MOST_ROWS, MOST_STATES = 8, 4000, 16  # of each field, in `fallbacks`


def counted(function, *arguments) -> harness.Row:
    program = gpu_compiler.lowered(function, *arguments).compile(gpu_compiler.QUICK_CODE)
    counts, memory = Program(program.as_text()).counts(), program.memory_analysis()
    return {
        "launches": float(counts["launches"]),
        "waits": float(counts["waits"]),
        "GFLOP": counts["flop"] / 1e9,
        "GB": (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e9,
    }


def counted_lap(count: int, steps: int, size: int) -> harness.Row:
    model = hmm.HDPHMM(emissions.Gaussian(np.zeros(12), 1.0, 14.0, 1.0))
    data = hdpvi.as_sequences(np.zeros((count, steps, 12), np.float32))
    posterior = jax.eval_shape(partial(hmm.init, max_states=size), jax.random.key(0), model, data)
    return counted(speed.lap, model, posterior, data)


def launches() -> list[harness.Row]:
    """Programs compiled for an A100, on the path that needs no fallback. The lap is in 12 columns."""
    if missing := gpu_compiler.what_is_missing():
        return [{"skipped": missing}]
    from dynamax.hidden_markov_model import hmm_smoother, parallel_hmm_smoother

    programs = {
        "forward_backward": markov.forward_backward,
        "the same, sequential": partial(markov.forward_backward, method="sequential"),
        "viterbi": markov.viterbi,
        "sample_path": partial(markov.sample_path, jax.random.key(0)),
        "dynamax smoother": jax.vmap(hmm_smoother, (None, None, 0)),
        "dynamax parallel smoother": jax.vmap(parallel_hmm_smoother, (None, None, 0)),
    }
    rows = []
    for workload, (count, steps, size) in SHAPES.items():
        chain = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((size,), (size, size), (count, steps, size))]
        for name, function in programs.items():
            try:
                rows.append({"workload": workload, "program": name} | counted(function, *chain))
            except jax.errors.JaxRuntimeError as error:
                rows.append({"workload": workload, "program": name, "does not compile": str(error)[:80]})
        rows.append({"workload": workload, "program": "hmm lap"} | counted_lap(count, steps, size))
    return rows


@jax.jit
def rounds_taken(log_initial: jax.Array, log_transitions: jax.Array, values: jax.Array, mask: jax.Array) -> jax.Array:
    chain = Scaled(log_initial, log_transitions)
    layout, _, likelihoods, starts = _pieces.loaded_pieces(chain, *as_lanes(values, mask))
    return _pieces.messages_both_ways(chain, layout, likelihoods, starts)[2]


@jax.jit
def local_chain(model: hmm.HDPHMM, posterior: hmm.Posterior, data: hdpvi.Sequences) -> tuple[jax.Array, ...]:
    """The potentials of the next local step, with (B, T, K) log-likelihoods and their mask."""
    potentials, load = expected_chain(model, posterior).on(model.family, observe(model.family, data, np.float32))
    values = load(np.arange(len(data.values)))
    shape = len(data), MOST_ROWS
    table = jax.numpy.zeros((*shape, values.shape[1])).at[data.row_sequence, data.row_step].set(values)
    return *potentials, table, np.arange(MOST_ROWS) < data.lengths[:, None]


def real_recordings() -> Iterator[tuple[str, hmm.HDPHMM, list[np.ndarray]]]:
    mocap = datasets.mocap6(harness.data_file("mocap6.mat")).sequences
    yield "mocap6", priors.mocap_model(mocap), mocap
    for field, tasks in fields.tasks().items():
        recordings = [x[:MOST_ROWS] for x in tasks[0].recordings[:MOST_RECORDINGS]]
        yield field, hmm.HDPHMM(emissions.Gaussian.from_data(recordings)), recordings


def fallbacks() -> list[harness.Row]:
    """How many real recordings the pieces kernel smooths at once, after more rounds, and only by its fallback.

    Each field's recordings are fitted together by `hmm.fit`. They are then checked one by one, in float32.
    """
    rows = []
    for name, model, recordings in real_recordings():
        with warnings.catch_warnings(action="ignore"):
            result = hmm.fit(jax.random.key(0), model, recordings, max_states=MOST_STATES, progress=False)
        *potentials, values, mask = local_chain(model, result.posterior, hdpvi.as_sequences(recordings))
        rounds = np.array([rounds_taken(*potentials, *own) for own in zip(values[:, None], mask[:, None], strict=True)])
        at_once, never = rounds == _pieces.FIRST_ROUNDS, rounds > tuning.MOST_PIECE_ROUNDS
        outcomes = {"at once": at_once, "after more rounds": ~at_once & ~never, "fallback": never}
        rows.append({"data": name, "states": result.num_states} | {key: float(x.sum()) for key, x in outcomes.items()})
    return rows


def counted_fit(version: Path, num_sequences: int = 32) -> harness.Row:
    return json.loads(release.python(version, SCRIPT, num_sequences))


def waits() -> list[harness.Row]:
    """Turns of compiled loops, and waits for the device, in a default fit of toy."""
    with release.versions() as folders:
        return [{"version": version} | counted_fit(folder) for version, folder in folders.items()]


EXPERIMENTS = (launches, fallbacks, waits)

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
