import gzip

import numpy as np
import pytest

from hdpvi.datasets import _kos, kos


def test_only_whole_downloads_are_kept_and_then_they_are_reused(server, tmp_path, monkeypatch):
    monkeypatch.setattr(_kos, "_URL", f"{server}/")
    served, words = tmp_path / "docword.kos.txt.gz", [f"w{n}" for n in range(6906)]
    (tmp_path / "vocab.kos.txt").write_text("\n".join(words))
    served.write_bytes(gzip.compress(b"3430\n6906\n2\n1 1 4\n"))
    with pytest.raises(OSError, match=r"kos\(folder\).* cut short"):
        kos()
    assert not list(tmp_path.glob("cache/*"))
    served.write_bytes(gzip.compress(b"3430\n6906\n2\n1 1 4\n3430 6906 5\n"))
    assert kos()[1] == words
    served.unlink()
    assert dict(kos()[0].todok()) == {(0, 0): 4, (3429, 6905): 5}


def test_the_real_files(shared):
    counts, words = kos(shared / "data")
    entries = counts.tocoo()
    expected = np.loadtxt(shared / "data/docword.kos.txt.gz", int, skiprows=3)
    np.testing.assert_array_equal(np.column_stack([entries.row + 1, entries.col + 1, entries.data]), expected)
    assert words == (shared / "data/vocab.kos.txt").read_text().split()[:6906]
