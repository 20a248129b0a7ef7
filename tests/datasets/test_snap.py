import numpy as np
import pytest

from hdpvi.datasets import _snap, ca_grqc


def test_only_a_whole_download_is_kept_and_then_it_is_reused(server, tmp_path, monkeypatch):
    served, pairs = tmp_path / "served.txt.gz", np.arange(2 * 28_980).reshape(-1, 2)
    monkeypatch.setattr(_snap, "_URL", f"{server}/{served.name}")
    np.savetxt(served, pairs[:100], "%d", "\t", header="FromNodeId\tToNodeId")
    with pytest.raises(OSError, match=r"pass its path.* 100 pairs"):
        ca_grqc()
    assert not list(tmp_path.glob("cache/*"))
    np.savetxt(served, pairs, "%d", "\t", header="FromNodeId\tToNodeId")
    np.testing.assert_array_equal(ca_grqc(), pairs)
    served.unlink()
    np.testing.assert_array_equal(ca_grqc(), pairs)


def test_the_real_file(shared):
    path = shared / "data/ca-GrQc.txt"
    np.testing.assert_array_equal(ca_grqc(path), np.loadtxt(path, np.int64), strict=True)
