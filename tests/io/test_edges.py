import gzip
import io

import numpy as np
import pandas as pd
import pytest

from hdpvi.io import format_memberships, read_edges

NUMBERS = [[10, 2], [2, 30], [30, 10], [4, -5]]
NAMES = [["Zoë", "Bob"], ["Bob", "Carl"], ["Carl", "Zoë"], ["Dana", "Ed"]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "links").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_edges(tmp_path / "links", **options)

    return read


@pytest.mark.parametrize("pairs", [NUMBERS, NAMES], ids=["numbers", "names"])
@pytest.mark.parametrize(
    ("above", "row"),
    [
        ("", "{0},{1}\n"),
        ("", "  {0}   {1} \r\n\r\n"),
        ("", "{0},,{1},\n,,,\n"),
        ("", "{0} {1} {{'weight': 2}}\n"),
        ('# A "graph, as SNAP has it\n# FromNodeId\tToNodeId\n', "{0}\t{1}\n# aside\n"),
        ("#links\n", "{0},{1}\n"),
        ("% sym\n% 4 5 5\n", "{0} {1} 1\n"),
        ("%%MatrixMarket matrix coordinate pattern general\n%\n5 5 4\n", "{0} {1}\n"),
        ("#source,target\n", "{0},{1}\n"),
        ("author,coauthor\n", '"{0}", "{1}"\n'),
        ("My links,\n,\nauthor,coauthor\n", "{0},{1}\n"),
        ("Exported on Monday, by me\nfrom,to\n", "{0},{1}\n"),
        ("sep=;\nLinks\n\nTarget;Source;Weight\n", "{1};{0};1,5\n"),
        ("time|who|whom\n", "{2}|{0}|{1}\n"),
        (",0,1\n", "{2},{0},{1}\n"),
        ('"V1" "V2"\n', '"{2}" {0} {1}\n'),
    ],
)
def test_layouts_give_the_same_links(read, pairs, above, row):
    assert read(above + "".join(row.format(*pair, n) for n, pair in enumerate(pairs, 1))).pairs.tolist() == pairs


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_give_the_same_links(read, encoding):
    raw = pd.DataFrame(NAMES, columns=["source", "target"]).to_csv(index=False, lineterminator="\r\n").encode(encoding)
    assert read(raw).pairs.tolist() == read(gzip.compress(raw)).pairs.tolist() == NAMES


@pytest.mark.parametrize("node", ["007", "+7", "7.0", "1_0", "-0", "9" * 20, "a b", "x,y"])
def test_ids_come_back_as_given(read, node):
    edges = read(f'7,8\n8,"{node}"\n')
    assert edges.pairs.tolist() == [["7", "8"], ["8", node]]
    assert f"line 2 has {node!r}" in edges.notes[-1]
    written = format_memberships(edges.pairs[1], [[0.9, 0.1], [1 / 3, 2 / 3]])
    assert pd.read_csv(io.StringIO(written), dtype={"node": str}).to_numpy().tolist() == [
        ["8", 0, 0.9, 0.1],
        [node, 1, 0.333333, 0.666667],
    ]


@pytest.mark.parametrize(
    ("text", "count", "advice"),
    [
        ("ann,bob\ncy,di\ndi,ed\n", 2, "--no-header"),
        ("0,1\ncy,di\ndi,ed\n", 2, "--no-header"),
        ("ann,bob\nbob,di\ndi,ed\n", 3, "--header"),
        ("n1,n2\nn3,n4\nn4,n5\n", 3, "--header"),
        ("0,1\n5,6\n6,7\n", 3, "--header"),
        ("#a,#b\n#b,#c\nd,#a\n", 3, "--header"),
    ],
)
def test_a_doubtful_first_line_is_noted_and_can_be_settled(read, text, count, advice):
    edges = read(text)
    assert len(edges.pairs) == count
    assert any("line 1" in note and advice in note for note in edges.notes)
    assert [len(read(text, header=header).pairs) for header in (True, False)] == [2, 3]


@pytest.mark.parametrize("prefix", ["", "n"])
@pytest.mark.parametrize(
    ("above", "row"),
    [
        ("", "{2},{0},{1}"),
        ("Lfd. Nr.;a;b\n", "{2};{0};{1}"),
        ("key,a,b\n", "e{2},{0},{1}"),
        ('"","X","a","b"\n', '"{2}",{2},{0},{1}'),
        ('"from" "to"\n', '"{2}{2}" {0} {1}'),
        ("t,i,j\n", "0.{2}5,{0},{1}"),
        ("", "2024-01-0{2},{0},{1}"),
        ("", "{0}\tpp\t{1}"),
        ("id,friend,strength\n", "{0},{1},0.5"),
        ("My graph,Monday,lab\nu,v,cost\n", "{0},{1},{2}"),
    ],
)
def test_what_is_no_id_is_no_end_of_a_link(read, prefix, above, row):
    pairs = [[f"{prefix}{node}" for node in pair] for pair in [*NUMBERS, [4, 2], [10, 4]]]
    edges = read(above + "".join(row.format(*pair, n) + "\n" for n, pair in enumerate(pairs)))
    assert edges.pairs.astype(str).tolist() == pairs


@pytest.mark.parametrize("weights", [[1] * 6, [3, 1, 4, 1, 5, 9]])
def test_the_nodes_of_a_ring_are_no_index(read, weights):
    pairs = [[n, (n + 1) % 6] for n in range(6)]
    assert read("".join(f"{a} {b} {w}\n" for (a, b), w in zip(pairs, weights, strict=True))).pairs.tolist() == pairs


def test_the_children_of_a_tree_are_no_index(read):
    edges = read("parent,child,cost\n0,1,3\n0,2,1\n1,3,4\n1,4,1\n2,5,9\n")
    assert edges.pairs.tolist() == [[0, 1], [0, 2], [1, 3], [1, 4], [2, 5]]


def test_a_tree_listed_by_child_keeps_its_first_two_columns(read):
    pairs = [[child, child // 2] for child in range(1, 31)]
    assert read("".join(f"{a} {b} {1 + a % 3}\n" for a, b in pairs)).pairs.tolist() == pairs


def test_a_column_saved_as_floats_names_the_same_nodes(read):
    assert read("source,target\n10,2.0\n2,10.0\n").pairs.tolist() == [[10, 2], [2, 10]]


def test_tabs_and_spaces_may_be_mixed_between_numbers(read):
    assert read("10\t2\n2\t30\n30 10\n4 \t-5\n").pairs.tolist() == NUMBERS


def test_columns_are_noted_and_can_be_chosen(read):
    assert "'cost'" in read("a,b,cost\n1,2,3\n").notes[-1]
    assert read("a,b,cost\n1,2,3\n", columns=["cost", "a"]).pairs.tolist() == [[3, 1]]
    assert read("1,2,3\n", columns=["column 2", "column 3"]).pairs.tolist() == [[2, 3]]
    for columns in ["a"], ["a", "a"], "ab", ["a", "z"]:
        with pytest.raises(ValueError, match="--columns"):
            read("a,b,cost\n1,2,3\n", columns=columns)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,\n2,3\n3,4\n", "line 1 lacks"),
        ("# note\n1,2\n\n2,NA\n", "line 4 lacks"),
        ("1,2\n#N/A,3\n3,4\n", "line 2 lacks"),
        ("#REF!,2\n2,3\n3,4\n", "line 1 lacks"),
        ("1,2\n2,3\n3,?\n", "line 3 lacks"),
        ("from,to\na,b\n,c\n", "line 3 lacks"),
        ("1 2\n2 3\n3\n4 5\n5 6\n", "line 3 has 1 cell"),
        ("from,to\n1,2\nfrom,to\n2,3\n", "line 3 repeats the header"),
        ("1\n2\n", "needs two"),
        ("from,to\n", "no links"),
        ("# nothing\n", "no links"),
        ("id y time x\n- 2024-01-01 3 0\n 2024-01-02 1 1\n1.5 2024-01-03 3 2\n", "line 4 has 4 cells"),
        ("Ada King E1 {}\nBob Hope E2 {}\n", "line 1 has 3 cells before its braces"),
        (pd.DataFrame(1 - np.eye(5, dtype=int)).to_csv(), "line 1 begins a square matrix"),
    ],
)
def test_bad_files_are_explained(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_memberships_must_match_the_ids():
    with pytest.raises(ValueError, match=r"\(2, K\)"):
        format_memberships([1, 2], np.ones((3, 1)))


@pytest.mark.parametrize("text", [",0,1\n3,5,7\n8,7,9\n1,9,5\n", "5 7 0,5\n7 9 1,5\n9 5 2,25\n"])
def test_a_shuffled_index_or_a_weight_with_a_decimal_comma_is_no_id(tmp_path, text):
    (path := tmp_path / "links.csv").write_text(text)
    assert read_edges(path).pairs.tolist() == [[5, 7], [7, 9], [9, 5]]
