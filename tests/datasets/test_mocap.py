import hashlib

import numpy as np
import pytest
from scipy.io import savemat

from hdpvi.datasets import _mocap as mocap
from hdpvi.datasets import mocap6

FRAMES = np.arange(12.0).reshape(4, 3)


@pytest.fixture
def served(server, tmp_path, monkeypatch):
    """A small generated .mat, served on loopback in place of the public one."""
    path = tmp_path / "served.mat"
    records = [(FRAMES[1:n], FRAMES[: n - 1], np.arange(1, n, dtype=np.uint8)[:, None]) for n in (4, 2)]
    savemat(path, {"DataBySeq": np.array(records, [("X", object), ("Xprev", object), ("TrueZ", object)])})
    monkeypatch.setattr(mocap, "_URL", f"{server}/{path.name}")
    monkeypatch.setattr(mocap, "_SHA256", hashlib.sha256(path.read_bytes()).hexdigest())
    return path


def test_downloads_once(served):
    downloaded = mocap6()
    served.unlink()
    for sequences, labels in downloaded, mocap6():
        assert [sequence.tolist() for sequence in sequences] == [FRAMES.tolist(), FRAMES[:2].tolist()]
        assert [row.tolist() for row in labels] == [[-1, 0, 1, 2], [-1, 0]]


@pytest.mark.parametrize("spoil", [lambda path: path.unlink(), lambda path: path.write_bytes(b"changed")])
def test_a_failed_download_says_to_pass_a_path(served, spoil):
    spoil(served)
    with pytest.raises(OSError, match="pass its path"):
        mocap6()
    assert not list(served.parent.glob("cache/*"))


def test_other_files_are_refused(tmp_path):
    savemat(tmp_path / "other.mat", {"x": 1})
    (tmp_path / "text.mat").write_text("not a MATLAB file")
    (tmp_path / "other.csv").write_text("recording,x,action\na,1.5,Nap\n")
    for name, message in ("other.mat", "DataBySeq"), ("text.mat", "DataBySeq"), ("other.csv", "'Nap' is not one"):
        with pytest.raises(ValueError, match=message):
            mocap6(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        mocap6(tmp_path / "absent.mat")


def test_both_forms_of_the_real_data_agree(shared):
    assert hashlib.sha256((shared / "data/mocap6.mat").read_bytes()).hexdigest() == mocap._SHA256
    mat, table = mocap6(shared / "data/mocap6.mat"), mocap6(shared / "data/mocap6.csv")
    assert [len(sequence) for sequence in table.sequences] == [382, 205, 251, 446, 387, 387]
    for n in range(6):
        np.testing.assert_allclose(mat.sequences[n][1:], table.sequences[n], atol=1e-5)
        assert mat.labels[n].tolist() == [-1, *table.labels[n]]
