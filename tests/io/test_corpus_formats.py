"""Corpora in formats other than UCI's own."""

import numpy as np
import pytest
from scipy import io, sparse

from hdpvi.io import read_bag_of_words
from hdpvi.io._bag_of_words import is_corpus
from hdpvi.io._source import Source

COUNTS = np.random.default_rng(0).poisson(0.8, (12, 9))
COUNTS[4] = 0
ENTRIES = np.column_stack([*(np.argwhere(COUNTS) + 1).T, COUNTS[COUNTS > 0]])


def triples(entries=ENTRIES, delimiter=" "):
    return "".join(delimiter.join(map(str, entry)) + "\n" for entry in entries)


def pairs(lead, first_id=0, counts=COUNTS):
    cells = [[f"{word + first_id}:{row[word]}" for word in np.flatnonzero(row)] for row in counts]
    return "".join(" ".join([lead.format(len(row)), *row]) + "\n" for row in cells)


def read(path, **options):
    return sparse.vstack(list(read_bag_of_words(path, chunk_size=5, **options))).toarray().tolist()


TEXTS = {
    "LDA-C": pairs("{}"),
    "svmlight": "# generated\n" + pairs("1"),
    "svmlight from 1": pairs("-1 qid:3", first_id=1).replace("\n", " # a remark\n"),
    "sizes on one line": f"12 9 {len(ENTRIES)}\n" + triples(),
    "names": "doc_id,word_id,count\n" + triples(delimiter=","),
    "Matrix Market": f"%%MatrixMarket matrix coordinate real general\n12 9 {len(ENTRIES)}\n" + triples(),
}


@pytest.mark.parametrize("form", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_text_formats_give_the_same_counts(write, form, encoding):
    path = write(TEXTS[form].encode(encoding))
    assert is_corpus(Source(path, None), [])
    assert read(path) == COUNTS.tolist()


def test_a_sparse_array_is_a_corpus_and_a_dense_one_can_be(tmp_path):
    sparse.save_npz(tmp_path / "in.npz", sparse.csc_array(COUNTS))
    io.savemat(tmp_path / "in.mat", {"sparse": sparse.csc_array(COUNTS * 1.0), "dense": COUNTS})
    for name, variable in ("in.npz", None), ("in.mat", "sparse"), ("in.mat", "dense"):
        assert read(tmp_path / name, variable=variable) == COUNTS.tolist()
        assert is_corpus(Source(tmp_path / name, None), [variable] if variable else []) == (variable != "dense")


@pytest.mark.parametrize("entries", [ENTRIES, ENTRIES - [1, 1, 0], np.random.default_rng(0).permutation(ENTRIES)])
def test_bare_triples_are_a_corpus_only_if_the_user_says_so(write, entries):
    with pytest.raises(ValueError, match=r"no header; pass --format corpus.*--format table"):
        is_corpus(Source(path := write(triples(entries)), None), [])
    assert read(path) == COUNTS.tolist()


@pytest.mark.parametrize(
    "text",
    [triples(np.random.default_rng(0).integers(1, high, (50, 3))) for high in (5, 1000)] + ["1 10:30\n2 10:31\n"],
    ids=["small numbers", "large numbers", "clock times"],
)
def test_tables_are_not_taken_for_corpora(write, text):
    assert not is_corpus(Source(write(text), None), [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"12 9 {len(ENTRIES)}\n" + triples(ENTRIES[:20]), "cut short"),
        (TEXTS["Matrix Market"].removesuffix(triples(ENTRIES[20:])), "Matrix Market file, but it cannot be read"),
        (pairs("{}").rpartition(" ")[0], "LDA-C file, but line 12 declares"),
        (pairs("1") + "1 3:\n", "line 13: '1 3:' is not"),
        (pairs("1") + "1 3:0.25\n", "document 13 has 0.25, which is not a count; --format table"),
        (pairs("1") + "1 3000000:1\n", "the limits are"),
    ],
    ids=lambda value: value[:12],
)
def test_bad_corpora_are_refused_for_the_right_cause(write, text, message):
    with pytest.raises(ValueError, match=message):
        read(write(text))


def test_several_files_are_one_stream_over_the_same_words(write):
    inner = COUNTS * (np.arange(9) % 8 > 0)  # with neither the first word nor the last
    paths = write(pairs("1", counts=inner), "a"), write(pairs("1"), "b")
    assert read(paths) == [*inner.tolist(), *COUNTS.tolist()]
    assert read(paths[0], first_id=0, vocab_size=9) == inner.tolist()
    with pytest.raises(ValueError, match=r"the same words, but .*c has 9 and .*d has 3"):
        read([write(TEXTS["sizes on one line"], "c"), write("1\n3\n1\n1 1 1\n", "d")])
