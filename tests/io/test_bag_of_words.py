import gzip
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from hdpvi.io import _entries, read_bag_of_words, read_vocabulary
from hdpvi.io._bag_of_words import without_strays

CLEAN = "6\n4\n5\n2 1 3\n2 4 1\n3 2 12\n5 3 1\n5 1 2\n"
COUNTS = [[0, 0, 0, 0], [3, 0, 0, 1], [0, 12, 0, 0], [0, 0, 0, 0], [2, 0, 1, 0], [0, 0, 0, 0]]
FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "unmarked utf-16 in gzip": gzip.compress(CLEAN.encode("utf-16-be")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": CLEAN.replace(" ", ", "),
    "semicolons": CLEAN.replace(" ", ";"),
    "blank rows": CLEAN.replace("\n", "\n \n\n"),
    "no last newline": CLEAN.rstrip(),
    "title": ("Café posts, 2004\n\n" + CLEAN).encode("cp1252"),
    "spreadsheet": 'Posts;;\n6;;\n4;;\n5;;\n;;\n2;1;3,0\n"2";"4";"1"\n3;2;1,2E+01\n5;3;1\n5;1;2;\n',
    "repeats add up": CLEAN.replace("5\n2 1 3", "6\n2 1 1\n2 1 2"),
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "in.txt").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "in.txt"

    return save


@pytest.fixture(params=[7, 2**18], ids=["small blocks", "one block"])
def blocks(request, monkeypatch):
    monkeypatch.setattr(_entries, "_BLOCK", request.param)


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(save, blocks, form):
    bag = read_bag_of_words(save(FORMS[form]))
    assert (bag.num_documents, bag.vocab_size) == (6, 4)
    assert [chunk.toarray().tolist() for chunk in bag] == [COUNTS]


@pytest.mark.parametrize(("size", "lengths"), [(1, [1] * 6), (2, [2, 2, 2]), (4, [4, 2])])
def test_chunks_come_in_order_every_time(save, blocks, size, lengths):
    bag = read_bag_of_words(save(CLEAN), chunk_size=size)
    assert [chunk.shape[0] for chunk in bag] == lengths
    assert sparse.vstack(list(bag)).toarray().tolist() == COUNTS


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("7 2 1", "line 7: document 7 is not between 1 and 6"),
        ("3 0 1", "line 7: word 0 is not"),
        ("3 5 1", "line 7: word 5 is not"),
        ("3 2 -1", "line 7: the count -1"),
        ("3 2 1.5", "line 7: '1.5' is not a whole"),
        ("3;2;1,5", "line 7: '1,5' is not a whole"),
        ("3 2 1.000", "line 7: '1.000' may have decimals or thousands"),
        ("3 2 NA", "line 7: 'NA'"),
        ("3,,2", "line 7: '' is not"),
        ("3 2 " + "9" * 30, "line 7: .* beyond the limits"),
        ("3 2", "line 7: '3 2' is not three cells"),
        ("1 2 1", "line 7: document 1 comes after document 2"),
        ("", "ends at line 9, after 4 of 5"),
        ("3 2 1\n3 3 1", "line 10: there are more entries than the 5"),
    ],
)
def test_a_bad_entry_is_named_by_its_line(save, blocks, entry, message):
    with pytest.raises(ValueError, match=f"in.txt: .*{message}"):
        list(read_bag_of_words(save(CLEAN.replace("3 2 12", f"\n{entry}"))))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no whole header"),
        ("1 1 1\n", "line 1 has 3 cells"),
        ("1\n2000000000\n1\n1 1 1\n", "line 2 declares 2000000000 words.* 1,000,000"),
        ("1000000000\n4\n1\n1 1 1\n", "line 1 declares 1000000000 documents"),
        ("1\n4\n1e13\n1 1 1\n", "line 3 declares 1e13 entries"),
        ("1e11\n4\n1e11\n1 1 1\n", "cut short"),
        ("1e11\n4\n1e11\n1e11 1 1\n", "line 4: .* above the number of entries"),
        pytest.param("1" * 50_000, "line 1 has over", id="endless line"),
        pytest.param(gzip.compress(CLEAN.encode())[:-10], "gzip file is damaged", id="half a gzip"),
    ],
)
def test_absurd_files_are_refused_before_any_chunk(save, content, message):
    with pytest.raises(ValueError, match=message):
        next(iter(read_bag_of_words(save(content))))


def test_memory_does_not_follow_the_file(save, monkeypatch):
    monkeypatch.setattr(_entries, "_BLOCK", 4096)
    path = save("2000\n50\n100000\n" + "".join(f"{d} {w} 1\n" for d, w in np.argwhere(np.ones((2000, 50))) + 1))
    tracemalloc.start()
    total = sum(chunk.sum() for chunk in read_bag_of_words(path, chunk_size=20))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 100_000
    assert peak < path.stat().st_size / 2


def test_a_stray_last_line_is_dropped_but_a_title_never_shifts_the_words():
    assert without_strays(["ant", "zebra", "temp"], 2) == ["ant", "zebra"]
    for words in ["Words", "ant", "zebra"], ["word", "ant", "zebra"], ["Words", "ant", "zebra", "temp"]:
        assert without_strays(words, 2) == words


def test_a_vocabulary_keeps_every_word(save):
    text, words = 'café\r\n\r\n NA \r\n007\r\n"a,""b"\r\nnew york', ["café", "NA", "007", 'a,"b', "new york"]
    for encoding in "utf-8", "utf-8-sig", "utf-16":
        assert read_vocabulary(save(text.encode(encoding))) == words
    assert read_vocabulary(save(text.encode("cp850")), encoding="cp850") == words
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read_vocabulary(save(text.encode("cp1252"))) == words
    with pytest.raises(ValueError, match="no words"):
        read_vocabulary(save("\n"))
