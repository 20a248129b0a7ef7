"""How long a large table takes to read, beside pandas."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bench import harness
from hdpvi.io import read_table

NUM_ROWS = 1_000_000
NUM_RECORDINGS = 10
EMPTY_SHARE = 0.01


def generated_tables() -> Iterator[tuple[str, pd.DataFrame]]:
    rng = np.random.default_rng(0)
    precise = pd.DataFrame(rng.normal(size=(NUM_ROWS, 6)), columns=list("abcdef"))
    rounded = precise.round(4)
    gappy = rounded.mask(rng.random(rounded.shape) < EMPTY_SHARE)
    recording, step = np.divmod(np.arange(NUM_ROWS), NUM_ROWS // NUM_RECORDINGS)
    yield "4 decimals", rounded
    yield "17 digits", precise
    yield "text id, time, empty cells", gappy.assign(recording=[f"take{n}" for n in recording], time=step / 100)
    yield "dates, empty cells", gappy.assign(date=pd.date_range("2024", periods=NUM_ROWS, freq="s"))


def million_rows() -> list[harness.Row]:
    """`read_table` against `pandas.read_csv`, both with no options, on generated tables of 6 measurements."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, frame in generated_tables():
            frame.to_csv(path, index=False)
            entries = {"pandas": partial(pd.read_csv, path), "hdpvi": partial(read_table, path)}
            raced = harness.race({work: harness.Entry(call) for work, call in entries.items()}, "pandas", rounds=3)
            times = {f"{row['work']} ms": row["ms"] for row in raced}
            ratio = times["hdpvi ms"] / times["pandas ms"]
            rows.append({"table": name, "MB": round(path.stat().st_size / 1e6)} | times | {"times pandas": ratio})
    return rows


EXPERIMENTS = (million_rows,)

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
