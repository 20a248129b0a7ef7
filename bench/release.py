"""Whole fits against release f97d612, which is taken from this clone's history. Every run is a new process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bench import harness

RELEASE = "f97d612"
ROOT = Path(__file__).parent.parent

FIT = """
import json, pathlib, sys, time, jax, numpy as np, hdpvi
data, family, model_path, keys = sys.argv[1:]
x = np.load(data)
if not pathlib.Path(model_path).exists():
    hdpvi.save(model_path, hdpvi.hmm.HDPHMM(getattr(hdpvi.emissions, family).from_data(x)))
model, runs = hdpvi.load(model_path), []
for seed in [0, *range(int(keys))]:
    start = time.perf_counter()
    result = hdpvi.hmm.fit(jax.random.key(seed), model, x, progress=False)
    runs.append({"warm s": time.perf_counter() - start, "ELBO": result.elbo, "states": result.num_states})
print(json.dumps(runs))
"""


@contextmanager
def versions() -> Iterator[dict[str, Path]]:
    """The folder that holds each version's package."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE, "hdpvi"], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield {RELEASE: Path(folder), "this": ROOT}


def python(version: Path, *arguments: object) -> str:
    """What Python prints, with no compilation cache."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(version), "HDPVI_DATA": folder}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(
            command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True, check=True
        ).stdout


def fits() -> list[harness.Row]:
    """`hmm.fit` under the release's default prior: the first call, and the means of later ones over the keys."""
    problems = {"wide": (np.stack(harness.WORKLOADS["wide"][0]().sequences), "Gaussian", 1)}
    if path := harness.data_file("recordings.npz"):
        problems["CMU86/amc_86_01"] = np.load(path)["CMU86/amc_86_01/x"], "AutoRegressive", 3
    rows = []
    with versions() as folders, tempfile.TemporaryDirectory() as scratch:
        for index, (name, (x, family, keys)) in enumerate(problems.items()):
            data, model = Path(scratch, f"{index}.npy"), Path(scratch, f"{index}.hdpvi")
            np.save(data, x)
            for version, folder in folders.items():
                cold, *warm = json.loads(python(folder, "-c", FIT, data, family, model, keys))
                means = {figure: float(np.mean([run[figure] for run in warm])) for figure in cold}
                rows.append({"data": name, "version": version, "cold s": cold["warm s"]} | means)
    return rows


def first_command() -> list[harness.Row]:
    """`hdpvi segment --plot fit.png`, imports and compilation included; medians of 3, taking turns."""
    with versions() as folders:
        seconds: dict[str, list[float]] = {version: [] for version in folders}
        for _ in range(3):
            for version, folder in folders.items():
                start = time.perf_counter()
                python(folder, "-m", "hdpvi", "segment", "--plot", "fit.png", "--quiet")
                seconds[version].append(time.perf_counter() - start)
    return [{"version": version, "seconds": np.median(times)} for version, times in seconds.items()]


EXPERIMENTS = fits, first_command

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
