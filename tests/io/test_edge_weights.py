import networkx as nx
import pytest
from scipy import io

from hdpvi import Graph
from hdpvi.io import read_edges


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "links").write_text(content)
        return read_edges(tmp_path / "links", **options)

    return read


@pytest.mark.parametrize(
    ("content", "options", "weights"),
    [
        ("source,target,year,Weight\na,b,1,2\nb,c,7,0.5\n", {}, [2, 0.5]),
        ("source,target,weight\na,b,2\nb,c,3\n", {"weights": False}, None),
        ("source,target,calls\na,b,2\nb,c,3\n", {}, None),
        ("source,target,calls\na,b,2\nb,c,3\n", {"weights": "calls"}, [2, 3]),
        ("source;target;weight\na;b;2,5\nb;c;3\n", {}, [2.5, 3]),
        ("1 2 4\n2 3 1\n", {}, [4, 1]),
        ("1 2 1\n2 3 -1\n", {}, None),
        ("1 2 1999\n2 3 2004\n", {}, None),
        ("1 2 1700000000\n2 3 1600000000\n", {}, None),
        ("% sym posweighted\n1 2 3 1700000000\n2 3 5 1700000001\n", {}, [3, 5]),
        ("# note\na b {'weight': 2, 'kind': 'x'}\n\nb c {}\nc d {'weight': 0.5}\n", {}, [2, 1, 0.5]),
    ],
)
def test_which_column_has_the_weights(read, content, options, weights):
    edges = read(content, **options)
    assert (edges.weights if edges.weights is None else edges.weights.tolist()) == weights
    assert any("Took the weights" in note for note in edges.notes) == bool(weights and not options)


@pytest.mark.parametrize(("name", "message"), [("size", "no column 'size'"), ("w", "link 2 has 'x'")])
def test_a_bad_column_is_refused(read, name, message):
    with pytest.raises(ValueError, match=message):
        read("source,target,w\na,b,2\nb,c,x\n", weights=name)


@pytest.mark.parametrize("suffix", ["gml", "graphml", "gexf", "net", "mtx"])
def test_graph_files_keep_their_weights(tmp_path, suffix):
    source = nx.Graph()
    source.add_weighted_edges_from([("a", "b", 2.0), ("b", "c", 0.5), ("c", "d", 7.0)])
    path = tmp_path / f"graph.{suffix}"
    if suffix == "mtx":
        io.mmwrite(path, nx.to_scipy_sparse_array(source))
    else:
        getattr(nx, f"write_{'pajek' if suffix == 'net' else suffix}")(source, path)
    edges = read_edges(path)
    assert Graph.from_edges(edges.pairs, weights=edges.weights).weights.tolist() == [2, 2, 0.5, 0.5, 7, 7]
    assert read_edges(path, weights=False).weights is None
