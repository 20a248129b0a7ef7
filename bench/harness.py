"""Timing, memory and tables, shared by the benchmarks."""

import argparse
import inspect
import multiprocessing
import os
import platform
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hdpvi import datasets, markov, metrics

Row = dict[str, Any]

WORKLOADS: dict[str, tuple[Callable[[], datasets.LabelledSequences], int]] = {
    "toy": (datasets.toy, 20),
    "wide": (datasets.wide, 50),
    "long": (lambda: datasets.toy(num_sequences=1, length=200_000), 20),
}
"""Generated data, and the number of states fitted to them."""


@dataclass
class Entry:
    """One contestant: a call to time, and what it took to prepare."""

    call: Callable[[], Any]
    compile_seconds: float | None = None
    peak_bytes: int | None = None
    seconds: list[float] = field(default_factory=list)


def compiled(function: Callable[..., Any], *arguments: Any, carries: bool = False) -> Entry:
    """A JAX contestant. Its memory is what XLA allocates for one call, beyond the arguments.

    If it `carries`, each result is the next call's first argument.
    """
    current = list(jax.device_put(arguments))
    start = time.perf_counter()
    program = jax.jit(function).lower(*current).compile()
    seconds, memory = time.perf_counter() - start, program.memory_analysis()
    peak = memory and memory.temp_size_in_bytes + memory.output_size_in_bytes

    def call() -> Any:
        result = program(*current)
        if carries:
            current[0] = result
        return result

    return Entry(call, seconds, peak)


def on_host(call: Callable[[], Any]) -> Entry:
    """A NumPy contestant. Its memory is the peak of the arrays that it allocates."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return Entry(call, None, peak)


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def race(
    entries: dict[str, Entry], baseline: str, rounds: int, average: Callable[..., Any] = np.median, **labels: Any
) -> list[Row]:
    """Warm averages. Contestants take turns, so that a machine whose speed drifts treats them alike."""
    for _ in range(rounds):
        for entry in entries.values():
            timed(entry.call)
            entry.seconds.append(timed(entry.call)[1])
    return [
        labels
        | {
            "work": name,
            "ms": 1e3 * average(entry.seconds),
            "speed-up": average(entries[baseline].seconds) / average(entry.seconds),
            "compile s": entry.compile_seconds,
            "peak MB": entry.peak_bytes and entry.peak_bytes / 1e6,
        }
        for name, entry in entries.items()
    ]


def in_new_process(function: Callable[..., Row], *arguments: Any, **options: Any) -> Row:
    """The function's figures, with the seconds and peak resident memory of a process that does nothing else."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (partial(function, *arguments, **options),))


def _measured(call: Callable[[], Row]) -> Row:
    row, seconds = timed(call)
    status = Path("/proc/self/status")  # Linux's ru_maxrss would start from the parent's.
    if status.exists():
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return row | {"seconds": seconds, "peak GB": peak / 1e9}


def data_file(name: str) -> Path | None:
    """A public data file under $HDPVI_SHARED/data, or None to let its loader download it."""
    path = Path(os.environ.get("HDPVI_SHARED", "")) / "data" / name
    return path if path.is_file() else None


def score(data: datasets.LabelledSequences, paths: Any) -> Row:
    return {
        "Hamming": metrics.hamming_distance(data.labels, paths),
        "many-to-one": metrics.many_to_one_distance(data.labels, paths),
    }


def summarize(rows: list[Row], spread: str | None = None, **labels: Any) -> Row:
    """The medians of repeated runs, and the range of one figure."""
    summary = labels | {name: float(np.median([row[name] for row in rows])) for name in rows[0]}
    if spread:
        summary[f"{spread} range"] = "{:.4g} to {:.4g}".format(*np.quantile([row[spread] for row in rows], [0, 1]))
    return summary


def machine() -> Row:
    versions = {dist.name: dist.version for dist in metadata.distributions()}
    packages = ("hdpvi", "jax", "numpy", "numpyro", "dynamax", "hmmlearn", "claspy")
    hardware = {"device": jax.devices()[0].device_kind, "cores": os.cpu_count(), "kernel": markov.kernels.describe()}
    software = {name: versions[name] for name in packages if name in versions}
    return hardware | {"python": platform.python_version()} | software


def show(rows: list[Row]) -> None:
    """Print rows as a Markdown table."""

    def cell(value: Any) -> str:
        if isinstance(value, float | np.floating):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        return "" if value is None else str(value)

    columns = list(dict.fromkeys(name for row in rows for name in row))
    for line in (columns, ["---"] * len(columns), *([cell(row.get(name)) for name in columns] for row in rows)):
        print("|", " | ".join(line), "|")
    print(flush=True)


def main(*experiments: Callable[[], list[Row]]) -> None:
    """Run the experiments named on the command line, or all of them."""
    by_name = {experiment.__name__: experiment for experiment in experiments}
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(by_name)}")
    names = parser.parse_args().names or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"no experiment {unknown.pop()!r}; there are {', '.join(by_name)}")
    show([machine()])
    for name in names:
        print(f"{name}: {inspect.getdoc(by_name[name])}\n")
        show(by_name[name]())
