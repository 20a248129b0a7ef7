import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdpvi.io import format_labels, format_memberships, format_segments, read_table
from hdpvi.io._clusters import format_clusters


def read_back(node):
    """The id as a reader gets it that takes quoted cells for text and the others for numbers."""
    _, body = format_memberships([node], [[1]]).split("\n", 1)
    (row,) = csv.reader(io.StringIO(body, newline=""), quoting=csv.QUOTE_NONNUMERIC)
    return row[0]


@pytest.mark.parametrize(
    "node", ["007", "1e5", "1-2", "1.50", "+7", "-0", "-1,5", "1" * 16, "MAR1", "TRUE", "a;b", 'a"b', "a\rb", "'a"]
)
def test_ids_come_back_as_text(node):
    assert read_back(node) == node


@pytest.mark.parametrize("node", ["1.234", "-12.345", "0.0000000001"])
def test_numbers_that_a_spreadsheet_may_show_otherwise_are_text(node):
    assert read_back(node) == node


@pytest.mark.parametrize("node", ["0", "7", "-12", "-0.25"])
def test_plain_numbers_stay_numbers(node):
    assert read_back(node) == float(node)


@pytest.mark.parametrize("node", ["=1+1", "+A1", "-1+1", "-inf", "@SUM(1)", " =1", "\ta", "'=1+1"])
def test_a_formula_gets_an_apostrophe_that_can_be_taken_off(node):
    assert read_back(node) == f"'{node}"


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("node", ["a;=1+1;", "a\t=1+1\t", "a\n=1+1\n", 'a;"=1+1";'])
def test_no_formula_appears_wherever_a_spreadsheet_splits(node, delimiter):
    text = format_clusters(np.array([0]), "row", {"n": ["1"], "id": [node]})
    cells = [cell for row in csv.reader(io.StringIO(text), delimiter=delimiter) for cell in row]
    assert not any(cell.lstrip('"').startswith("=") for cell in cells)


@settings(derandomize=True, max_examples=200)
@given(st.lists(st.text("'\"=-@;,\t\n a1", min_size=1, max_size=6).map(str.strip).filter(bool), max_size=4))
def test_our_reader_gives_written_ids_back(tmp_path_factory, others):
    ids = list(dict.fromkeys(["007", "1E5", "3-4", "=SUM(A1)", "'=SUM(A1)", "MARCH1", "Zoë", *others]))
    path = tmp_path_factory.getbasetemp() / "written.csv"

    def read(text, column):
        path.write_bytes(text.encode())
        table = read_table(path, sequence="node", columns=column)
        assert table.sequence_ids == ids
        return table

    labels = np.arange(len(ids))
    table = read(format_memberships(ids, np.full((len(ids), 2), 0.5)), "share_0")
    read(format_labels(table, labels[:, None]), "state")
    read(format_clusters(labels, "row", {"node": ids}), "cluster")


def test_apostrophes_in_other_tables_are_kept(tmp_path):
    (path := tmp_path / "in.csv").write_text("id,x\n'=a,0.5\n=a,0.1\n")
    assert read_table(path, sequence="id").sequence_ids == ["'=a", "=a"]


def test_segments_carry_their_ids_and_times(tmp_path):
    (tmp_path / "in.csv").write_text("recording,time,x\n007,0.5,1.5\n007,1,2.5\n007,1.5,0.5\nb,0.5,3.5\n")
    assert format_segments(read_table(tmp_path / "in.csv"), [[1, 1, 0], [0, -1, -1]]).splitlines() == [
        "recording,start,stop,state,first time,last time",
        '"007",0,2,1,0.5,1',
        '"007",2,3,0,1.5,1.5',
        '"b",0,1,0,0.5,0.5',
    ]
