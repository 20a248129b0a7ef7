"""Graphs as collections and libraries write them."""

import sys

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from hdpvi.io import read_edges

GRAPH = nx.gnm_random_graph(20, 50, seed=0)
PAIRS = np.array(GRAPH.edges)
IDS = list(map(str, GRAPH))
MATRIX = nx.to_numpy_array(GRAPH, dtype=int)


def lines(template="{1} {2}", pairs=PAIRS):
    return "".join(template.format(n, *pair) + "\n" for n, pair in enumerate(pairs))


def links(pairs):
    return sorted(map(sorted, pairs.tolist()))


SAVERS = {
    "in.gml": lambda path: nx.write_gml(GRAPH, path),
    "in.graphml": lambda path: nx.write_graphml(GRAPH, path),
    "in.gexf": lambda path: nx.write_gexf(GRAPH, path),
    "in.net": lambda path: nx.write_pajek(GRAPH, path),
    "igraph.graphml": lambda path: igraph.Graph(PAIRS.tolist(), vertex_attrs={"name": IDS}).write_graphml(str(path)),
    "old.gexf": lambda path: nx.write_gexf(GRAPH, path, version="1.1draft"),
    "in.gml.gz": lambda path: nx.write_gml(GRAPH, path),
    "in.mtx": lambda path: io.mmwrite(path, sparse.coo_array(MATRIX), symmetry="symmetric"),
    "dense.mtx": lambda path: io.mmwrite(path, MATRIX),
    "in.mat": lambda path: io.savemat(path, {"Problem": {"A": sparse.csc_array(MATRIX * 1.0), "name": "a"}}),
    "in.npz": lambda path: sparse.save_npz(path, sparse.csr_array(MATRIX)),
    "matrix.npy": lambda path: np.save(path, MATRIX),
    "rows.npy": lambda path: np.save(path, PAIRS * 1.0),
    "columns.npy": lambda path: np.save(path, PAIRS.T),
    "in.parquet": lambda path: pd.DataFrame({"w": 0.5, "to": PAIRS[:, 1], "from": PAIRS[:, 0]}).to_parquet(path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_named_formats_give_the_same_links(tmp_path, name):
    SAVERS[name](tmp_path / name)
    assert links(read_edges(tmp_path / name).pairs - name.endswith((".mtx", ".mat"))) == links(PAIRS)


@pytest.mark.parametrize("name", ["in.gml", "in.graphml", "in.mtx", "in.npz"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, write, name):
    SAVERS[name](tmp_path / name)
    raw = (tmp_path / name).read_bytes()
    with pytest.raises(ValueError, match=r"cannot be read|cut short: it declares 50 links"):
        read_edges(write(raw[: len(raw) // 2].rpartition(b"\n")[0] or raw[:99], name))


@pytest.mark.parametrize(
    "text",
    [
        'Creator "me"\ngraph\n[ directed 1 node [ id 1 label "a" ] node [ id 2 label "b c" ] node [ id 3 label "d" ]\n'
        'node [ id 4 label "e" ] edge [ source 1 target 2 ] edge [ source 1 target 2 ] edge [ source 2 target 3 ]\n'
        "edge [ source 3 target 2 ] ]",
        '*Network x\n*Vertices 4\n1 "a"\n2 "b c" 0.1 0.2\n3 d\n4 e\n*Arcs\n1 2 1.0\n*Edges\n2 3\n',
        '*Vertices 4\n1 a\n2 "b c"\n3 d\n4 e\n*Arcslist\n1 2\n2 3\n3 2\n',
        '% about\n*Partition kinds\n*Vertices 4\n1\n1\n2\n2\n*Network x\n*Vertices 4\n1 a\n2 "b c"\n3 d\n4 e\n'
        '*Arcs :1 "likes"\n1 2\n*Edges\n2: 2 3\n*Vector sizes\n*Vertices 4\n0.1\n0.2\n0.3\n0.4\n',
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><key id="n" for="node" attr.name="name"/>'
        '<key id="b" for="node" attr.name="tall" attr.type="boolean"/><graph edgedefault="directed">'
        '<node id="1"><data key="n"> a </data><data key="b"> true </data><data key="unknown">?</data></node>'
        + "".join(f'<node id="{n}"><data key="n">{name}</data></node>' for n, name in enumerate(["b c", "d", "e"], 2))
        + '<edge source="1" target="2"/><edge source="2" target="3" directed="false"/></graph></graphml>',
        '<gexf xmlns="http://www.gexf.net/1.3"><graph defaultedgetype="directed"><nodes>'
        + "".join(f'<node id="{n}" label="{name}"/>' for n, name in enumerate(["a", "b c", "d", "e"], 1))
        + '</nodes><edges><edge source="1" target="2"/><edge source="2" target="3" type="mutual"/>'
        + "</edges></graph></gexf>",
    ],
    ids=["GML", "Pajek", "Pajek lists", "Pajek project", "loose GraphML", "Gephi's GEXF"],
)
def test_labels_directions_and_lone_nodes_are_kept(write, text):
    edges = read_edges(write(text))
    assert set(map(tuple, edges.pairs.tolist())) == {("a", "b c"), ("b c", "d"), ("d", "b c")}
    assert (edges.nodes.tolist(), edges.directed) == (["a", "b c", "d", "e"], True)


def test_a_missing_library_is_named(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(ImportError, match=r"pip install 'hdpvi\[networkx\]'"):
        read_edges(write("graph [ ]"))


@pytest.mark.parametrize(
    "above", ["% bip unweighted\n% 4 2 3\n", "% bip\n", "%%MatrixMarket matrix coordinate pattern general\n2 3 4\n"]
)
def test_the_two_sides_of_a_graph_keep_their_own_nodes(write, above):
    edges = read_edges(write(above + "1 1\n1 2\n2 1\n2 3\n"))
    assert edges.pairs.tolist() == [[f"left {a}", f"right {b}"] for a, b in ((1, 1), (1, 2), (2, 1), (2, 3))]


@pytest.mark.parametrize(
    ("above", "row"),
    [
        ("20 50\n", "{1} {2}"),
        ("# a graph\n25,50\n", "{1},{2}"),
        ("20 50\n", "{1} {2} 0.5"),
        ("20 20 50\n", "{1} {2}"),
        ("20 20 50\n", "{1} {2} 1"),
        ("20\n50\n", "{1} {2}"),
        ("20\n", "{1}\t{2}"),
        ("c a graph\np edge 20 50\n", "e {1} {2}"),
        ("% asym positive\n% 50 20 20\n", "{1} {2} 1 1{0:09}"),
    ],
)
def test_counts_are_no_link(write, above, row):
    assert read_edges(write(above + lines(row))).pairs.tolist() == PAIRS.tolist()


@pytest.mark.parametrize("times", [500 + 20 * (np.arange(50) // 4), 1_400_000_000 + np.arange(50) % 7])
@pytest.mark.parametrize(("above", "classes"), [("", ""), ("", "\t1A\t2B"), ("t\ti\tj\n", "")])
def test_the_time_of_a_contact_is_no_node(write, times, above, classes):
    text = above + lines("{1}\t{2}\t{3}" + classes, np.column_stack([times, PAIRS]))
    assert read_edges(write(text)).pairs.tolist() == PAIRS.tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("20 50\n" + lines(pairs=PAIRS[:30]), "line 1, '20 50', may be a link.*30 links follow"),
        ("% sym unweighted\n% 50 20 20\n" + lines(pairs=PAIRS[:30]), "cut short"),
        (lines("{1} {2} {3}", np.column_stack([100 + np.arange(50) // 3, PAIRS])), "'column 1' may be a time"),
        (pd.DataFrame(MATRIX + np.eye(20, dtype=int)).to_csv(sep=" ", header=False, index=False), "square matrix"),
        (pd.DataFrame(MATRIX * 3 + np.diag(range(20))).to_csv(), "square matrix"),
        (pd.DataFrame(MATRIX[:, :8]).to_csv(header=False, index=False), "begins a matrix"),
        ("5 2 3\n2 5 0\n3 0 5\n", "square matrix"),
        ("1 1 0\n1 1 1\n0 1 1\n", "square matrix"),
        ("*Vertices 2\n*Edges\n1 3\n", "ends at 3, but there are 2 vertices"),
    ],
    ids=lambda value: value[:12],
)
def test_what_is_no_plain_list_is_refused_with_its_cause(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_edges(write(text))


def test_several_files_make_one_graph(write):
    edges = read_edges([write("1 2\n2 3\n", "a"), write("from,to\n3,x\n", "b")])
    assert edges.pairs.tolist() == [["1", "2"], ["2", "3"], ["3", "x"]]


def test_a_pajek_matrix_of_two_modes_links_the_sides(write):
    edges = read_edges(write("*Vertices 5 2\n*Matrix\n1 0 2\n0 3 0\n"))
    assert (edges.pairs.tolist(), edges.weights.tolist()) == ([[1, 3], [1, 5], [2, 4]], [1, 2, 3])
    assert edges.directed is False


def test_one_network_of_a_pajek_project_is_chosen(write):
    path = write("*Network work\n*Vertices 3\n*Edges\n1 2\n*Network play\n*Vertices 4\n*Edges\n3 4\n")
    assert read_edges(path).pairs.tolist() == [[1, 2]]
    assert any("first of the networks 'work', 'play'" in note for note in read_edges(path).notes)
    for choice in "play", "2":
        assert read_edges(path, variable=choice).pairs.tolist() == [[3, 4]]
    with pytest.raises(ValueError, match="'work', 'play'"):
        read_edges(path, variable="rest")


def test_graphml_has_default_weights_and_yeds_labels(write):
    label = '<data key="g"><y:ShapeNode><y:NodeLabel>{}</y:NodeLabel></y:ShapeNode></data>'
    text = '<graphml xmlns:y="http://www.yworks.com/xml/graphml"><key id="g" for="node"/>'
    text += '<key id="w" for="edge" attr.name="weight"><default>4</default></key><graph>'
    text += f'<node id="0">{label.format("ann")}</node><node id="1">{label.format("bo")}</node>'
    text += '<edge source="0" target="1"/><edge source="1" target="0"><data key="w"> 2 </data></edge></graph></graphml>'
    edges = read_edges(write(text))
    assert (edges.pairs.tolist(), edges.weights.tolist()) == ([["ann", "bo"], ["bo", "ann"]], [4, 2])


def test_ids_that_look_the_same_are_one_node(write):
    edges = read_edges(write("from,to\nann lee,bo\ncy,ann\xa0lee\n"))
    assert edges.pairs.tolist() == [["ann lee", "bo"], ["cy", "ann lee"]]
    assert any("look the same" in note for note in edges.notes)


@pytest.mark.parametrize(
    ("name", "num_nodes", "num_links"),
    [
        ("polBooks.paj", 105, 441),
        ("ChesLower.paj", 37, 178),
        ("divorce.net", 59, 225),
        ("Les_Miserables.gexf", 77, 254),
        ("igraph_test.graphml", 6, 7),
    ],
)
def test_files_of_the_tools_themselves(shared, name, num_nodes, num_links):
    path = shared / "failing/files" / name
    if not path.exists():
        pytest.skip(f"HDPVI_SHARED has no {name}")
    edges = read_edges(path)
    assert (len(edges.nodes), len(edges.pairs)) == (num_nodes, num_links)
