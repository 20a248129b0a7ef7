"""Check hdpvi's kernels on this machine's GPU against its CPU, time them beside dynamax, and write a report."""

import argparse
import contextlib
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bench import harness, speed
from hdpvi import hmm, markov

METHODS = ("auto", "sequential", "associative", "pieces")
MOST_ERROR = 2e-3  # of a probability or of a share, in float32
MOST_SAMPLING_ERRORS = 6  # standard errors
NUM_DRAWS = 200
SAMPLED_STEPS = 1000


def on_cpu(function: Callable[..., Any], *arguments: Any) -> Any:
    cpu = jax.devices("cpu")[0]
    with jax.default_device(cpu):
        return jax.device_get(jax.jit(function)(*jax.device_put(arguments, cpu)))


def smoothing_error(found: markov.Smoothed, true: markov.Smoothed) -> float:
    steps = true.marginals.shape[1]
    errors = (
        (found.log_normalizer - true.log_normalizer) / steps,
        found.marginals - true.marginals,
        (found.transition_counts - true.transition_counts) / steps,
    )
    return float(np.max([np.abs(error).max() for error in errors]))


def path_scores(paths: Any, log_initial: np.ndarray, log_transitions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Log weights for each step. Rounding may break a tie either way, so paths are compared by these."""
    paths = np.asarray(paths)
    emitted = np.take_along_axis(values, paths[..., None], 2).sum((1, 2), dtype=float)
    moved = log_transitions[paths[:, :-1], paths[:, 1:]].sum(1, dtype=float)
    return (log_initial[paths[:, 0]] + moved + emitted) / paths.shape[1]


def sampling_error(method: str, log_initial: np.ndarray, log_transitions: np.ndarray, values: np.ndarray) -> float:
    """The furthest that the draws' shares of the states lie from the CPU's marginals, in standard errors."""
    chain = log_initial, log_transitions, values[0, :SAMPLED_STEPS]
    keys = jax.random.split(jax.random.key(0), NUM_DRAWS)
    draws = jax.vmap(lambda key: markov.sample_path(key, *chain, method=method))(keys)
    shares = np.eye(len(log_initial))[np.asarray(draws)].mean(0)
    true = on_cpu(partial(markov.forward_backward, method="sequential"), *chain).marginals
    # One draw's worth of variance is added, since a rare state's count is far from normal.
    return float(np.max(np.abs(shares - true) / np.sqrt((true * (1 - true) + 1 / NUM_DRAWS) / NUM_DRAWS)))


def checks(chain: tuple[np.ndarray, ...]) -> list[harness.Row]:
    """Each kernel on the default device, against the sequential one on the CPU."""
    smoothed = on_cpu(partial(markov.forward_backward, method="sequential"), *chain)
    best = path_scores(on_cpu(partial(markov.viterbi, method="sequential"), *chain), *chain)
    rows = []
    for method in METHODS:
        smoothing = smoothing_error(jax.device_get(markov.forward_backward(*chain, method=method)), smoothed)
        viterbi = float(np.abs(path_scores(markov.viterbi(*chain, method=method), *chain) - best).max())
        sampling = sampling_error(method, *chain)
        for work, error, limit in (
            ("forward_backward", smoothing, MOST_ERROR),
            ("viterbi", viterbi, MOST_ERROR),
            ("sample_path", sampling, MOST_SAMPLING_ERRORS),
        ):
            rows.append({"work": f"{work}, {method}", "error": error, "limit": limit, "passes": error <= limit})
    return rows


def lap_check(model: hmm.HDPHMM, posterior: hmm.Posterior, data: Any) -> harness.Row:
    """The difference in the ELBO after a lap, in nats a row."""

    def elbo(*arguments: Any) -> jax.Array:
        return hmm.laps(*arguments, 1)[1][0]

    difference = float(jax.jit(elbo)(model, posterior, data)) - float(on_cpu(elbo, model, posterior, data))
    error = abs(difference) / len(data.values)
    return {"work": "hmm.laps", "error": error, "limit": MOST_ERROR, "passes": error <= MOST_ERROR}


def times(workload: str, chain: tuple[np.ndarray, ...]) -> list[harness.Row]:
    """Warm medians. The speed-up is over the first row."""
    model, posterior, data, probabilities = speed.problem(workload)
    entries = {"dynamax smoother": speed.dynamax_smoother(*probabilities)} if find_spec("dynamax") else {}
    for method in METHODS:
        entries[f"forward_backward, {method}"] = harness.compiled(
            partial(markov.forward_backward, method=method), *chain
        )
    entries["viterbi"] = harness.compiled(markov.viterbi, *chain)
    entries["sample_path"] = harness.compiled(markov.sample_path, jax.random.key(0), *chain)
    entries["hmm lap"] = harness.compiled(speed.lap, model, posterior, data)
    with jax.default_device(jax.devices("cpu")[0]):
        entries["forward_backward, on the CPU"] = harness.compiled(markov.forward_backward, *chain)
    return harness.race(entries, next(iter(entries)), rounds=5, workload=workload)


def main(arguments: list[str] | None = None) -> int:
    """Returns 1 if any check failed."""
    parser = argparse.ArgumentParser(prog="python -m bench.report", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("gpu-report.md"), help="default: %(default)s")
    parser.add_argument("--workloads", nargs="+", choices=harness.WORKLOADS, default=list(harness.WORKLOADS))
    options = parser.parse_args(arguments)
    if not options.out.parent.is_dir():
        parser.error(f"there is no folder {options.out.parent}")

    checked, timed = [], []
    for workload in options.workloads:
        print(f"checking and timing {workload}", flush=True)
        model, posterior, data, (initial, transitions, values) = speed.problem(workload)
        chain = np.log(initial), np.log(transitions), values
        checked += [{"workload": workload} | row for row in (*checks(chain), lap_check(model, posterior, data))]
        timed += times(workload, chain)

    failures = sum(not row["passes"] for row in checked)
    verdict = f"{len(checked) - failures} of {len(checked)} checks pass on {jax.devices()[0].device_kind}."
    if jax.default_backend() == "cpu":
        verdict += " JAX found no accelerator, so this compares the CPU with itself."
    if not find_spec("dynamax"):
        verdict += " dynamax is not installed, so it was not timed."
    with options.out.open("w") as file, contextlib.redirect_stdout(file):
        print(f"# hdpvi on this machine\n\n{verdict} The data are generated.\n")
        harness.show([harness.machine()])
        for title, rows in ("Answers against the CPU's", checked), ("Warm median times", timed):
            print(f"## {title}\n")
            harness.show(rows)
    print(f"{verdict} The report is in {options.out}.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
