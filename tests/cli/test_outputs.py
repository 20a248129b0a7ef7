import argparse
import errno
import os
from pathlib import Path

import pytest

from hdpvi.cli._common import write_labels
from hdpvi.cli._outputs import outputs
from hdpvi.io import format_memberships

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("old.csv").write_text("old")


def contents():
    return {path.name: path.read_text() for path in Path().iterdir() if path.is_file()}


def run(during=lambda: None, **paths):
    options = dict.fromkeys(("file", "labels", "model", "plot")) | {name: Path(path) for name, path in paths.items()}
    with outputs(argparse.Namespace(**options), options["file"]) as files:
        for file in files.values():
            file.write(b"new")
        during()


def test_nothing_is_on_disk_until_the_end():
    seen = []
    run(lambda: seen.append(contents()), labels="old.csv", model="fit")
    assert seen == [{"old.csv": "old"}]
    assert contents() == {"old.csv": "new", "fit": "new"}


@pytest.mark.parametrize("call", ["fsync", "replace"])
@pytest.mark.parametrize("failing", range(3))
def test_one_output_failing_undoes_the_others(monkeypatch, call, failing):
    real, calls = getattr(os, call), iter(range(10))

    def flaky(*arguments):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(*arguments)

    monkeypatch.setattr(os, call, flaky)
    with pytest.raises(OSError, match=f"cannot write {('old.csv', 'fit', 'fit.png')[failing]}: No space"):
        run(labels="old.csv", model="fit", plot="fit.png")
    assert contents() == {"old.csv": "old"}


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        ({"labels": "out", "model": "sub/../out"}, "--model would overwrite --labels"),
        ({"file": "old.csv", "labels": "old.csv"}, "overwrite the input"),
        ({"labels": "out", "model": "."}, "it is a folder"),
        ({"labels": "x" * 300}, "cannot write xxx"),
    ],
)
def test_a_bad_path_is_refused_before_the_fit(paths, message):
    with pytest.raises((ValueError, OSError), match=message):
        run(lambda: pytest.fail("fitted"), **paths)
    assert contents() == {"old.csv": "old"}


def test_a_read_only_file_is_not_replaced(monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # as the superuser can write anywhere
    with pytest.raises(OSError, match=r"old\.csv: it is read-only"):
        run(labels="old.csv")


@posix
def test_a_private_file_stays_private():
    Path("old.csv").chmod(0o600)
    run(labels="old.csv")
    assert Path("old.csv").stat().st_mode & 0o777 == 0o600


@posix
def test_a_pipe_is_written_to():
    reading, writing = os.pipe()
    with open(reading, "rb") as source:
        with open(writing, "wb"):
            run(labels=f"/dev/fd/{writing}")
        assert source.read() == b"new"


@posix
def test_a_pipe_that_is_no_longer_read_does_not_undo_the_files():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb"):
        run(labels=f"/dev/fd/{writing}", model="fit")
    assert contents() == {"old.csv": "old", "fit": "new"}


@pytest.mark.parametrize(
    ("node", "is_noted"),
    [("ada", False), ("7", False), ("Zoë", False)]
    + [(node, True) for node in ("007", "1E5", "3-4", "MARCH1", "1.50", "1,000", "5%", "TRUE")],
)
def test_labels_are_ready_for_a_spreadsheet(capsys, node, is_noted):
    with open("out.csv", "wb") as file:
        write_labels(text := format_memberships([node], [[1]]), file)
    assert Path("out.csv").read_text("utf-8") == text
    notes = capsys.readouterr().err
    assert (repr(node) in notes, "UTF-8" in notes) == (is_noted, node == "Zoë")
