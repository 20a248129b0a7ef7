"""The reader of regular files gives exactly what the careful one does."""

import dataclasses
import random

import numpy as np
import pytest

from hdpvi.io import _grid, _regular, read_table
from hdpvi.io._cells import TEXT, to_numbers
from hdpvi.io._regular import split_regular

ODD_CELLS = ["", "", "", "NA", "nan", "-", " 2 ", '"3"', '""', "+.5", "5.", "-0", "1_0", "1e", "1.2.3", "inf", "oops"]
ODD_CELLS += ['"a,b"', 'a"b', '"a""b"', ' "a"', "é", "\N{NO-BREAK SPACE}1", "\N{MINUS SIGN}2", "\t4", "# a", "\x1c"]
KINDS = {
    "x": lambda rng, n: f"{rng.gauss(0, 9):.3f}",
    "y": lambda rng, n: repr(rng.gauss(0, 1) * 10.0 ** rng.randint(-30, 30)),
    "z": lambda rng, n: f"{rng.gauss(0, 1):.18e}",
    "count": lambda rng, n: str(rng.randint(0, 20)),
    "flag": lambda rng, n: rng.choice(["True", "False"]),
    "time": lambda rng, n: f"{n % 6 / 10:.2f}",
    "date": lambda rng, n: f"2024-01-{n + 1:02}",
    "recording": lambda rng, n: f'"take{n // 6}"',
    "code": lambda rng, n: f"{rng.randint(0, 200):03}",
    "label": lambda rng, n: rng.choice(["walk", "ruée", "-1"]),
}


def generated(rng):
    names = rng.sample(list(KINDS), rng.randint(1, 5))
    delimiter = rng.choice([",", ",", ", ", ";", "\t", " ", "   "])
    oddity = rng.choice([0, 0.02, 0.1])
    lines = [delimiter.join(names)] * (rng.random() < 0.9)
    for n in range(rng.randint(2, 20)):
        cells = [rng.choice(ODD_CELLS) if rng.random() < oddity else KINDS[name](rng, n) for name in names]
        cells = rng.choice([[], cells[1:], [""] * len(names)]) if rng.random() < oddity / 2 else cells
        lines.append(delimiter.join(cells))
    text = (delimiter * (rng.random() < 0.1) + rng.choice(["\n", "\r\n"])).join([*lines, ""])
    options = rng.choice([{}, {}, {"sequence": ()}, {"truth": names[-1]}, {"symbols": True, "columns": names[0]}])
    return text.replace(".", ",") if delimiter == ";" else text, options


def outcome(path, options):
    try:
        table = dataclasses.asdict(read_table(path, **options))
    except ValueError as error:
        return str(error)
    table["carried"] = {name: (cells.dtype, cells.tolist()) for name, cells in table["carried"].items()}
    return table


def test_both_readers_agree_on_generated_tables(write, monkeypatch):
    rng = random.Random(0)
    was_regular = []
    monkeypatch.setattr(_regular, "_MIN_BYTES_A_COLUMN", 0)

    def watched(*arguments):
        columns = split_regular(*arguments)
        was_regular.append(columns is not None)
        return columns

    for _ in range(250):
        text, options = generated(rng)
        monkeypatch.setattr(_regular, "_BLOCK", rng.choice([50, 5000]))
        monkeypatch.setattr(_grid, "split_regular", watched)
        quick = outcome(write(text), options)
        monkeypatch.setattr(_grid, "split_regular", lambda *_: None)
        np.testing.assert_equal(quick, outcome(write(text), options), err_msg=text)
    assert 0.5 < np.mean(was_regular) < 0.9


@pytest.mark.parametrize("form", ["{:.4f}", "{:.0f}", "{!r}", "{:.18e}", "{:.6E}", "{:+.12g}"])
@pytest.mark.parametrize("spread", [0, 12])
@pytest.mark.parametrize("long_column", [1, 10**9], ids=["pyarrow", "numpy"])
def test_numbers_are_rounded_as_python_rounds_them(form, spread, long_column, monkeypatch):
    monkeypatch.setattr("hdpvi.io._cells._LONG_COLUMN", long_column)
    rng = np.random.default_rng(0)
    values = rng.normal(size=5000) * 10.0 ** rng.integers(-spread, spread + 1, 5000)
    cells = [form.format(value) for value in values.tolist()] + ["9007199254740993", "1e23", "1e400", "1e-400", "-0"]
    assert to_numbers(np.array(cells, "S"), ".").tobytes() == np.array(list(map(float, cells))).tobytes()


def test_only_numbers_pass_for_numbers():
    rng = random.Random(0)
    cells = ["".join(rng.choices("0123.,-+eE ", k=rng.randint(0, 6))) for _ in range(5000)]
    for mark in ".,":
        np.testing.assert_equal(to_numbers(np.array(cells, "S"), mark), to_numbers(np.array(cells, TEXT), mark))
    assert to_numbers(np.array(["-1.25", "3e-2", "7"], "S"), ".").tolist() == [-1.25, 0.03, 7]


def test_ids_times_and_gaps_leave_a_table_regular():
    columns = split_regular(b'"a",10:30,,1.5\n"b",10:31,NA,\n\n', 0, ",", 4)
    assert [cells.tolist() for cells in columns] == [[b"a", b"b"], [b"10:30", b"10:31"], [b"", b"NA"], [b"1.5", b""]]
