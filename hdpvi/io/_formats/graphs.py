"""The links in GML, GraphML, GEXF and Pajek files, by NetworkX, and those of a stored matrix."""

import io
import re
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from hdpvi.io._cells import TEXT, is_number, to_numbers
from hdpvi.io._edge_weights import usable
from hdpvi.io._source import Format, Source

__all__: list[str] = []

_PAJEK_SECTION = re.compile(r"^[ \t]*(?=\*)", re.MULTILINE)
_WEIGHT_KEYS = "weight", "Weight", "value"


class Links(NamedTuple):
    """The (E, 2) ends of the links, with what the file declares beside them."""

    pairs: np.ndarray
    nodes: np.ndarray | None = None
    directed: bool | None = None
    weights: np.ndarray | None = None


def two_sided(pairs: np.ndarray, notes: list[str]) -> np.ndarray:
    """The links of a bipartite graph, whose sides are numbered separately."""
    notes.append(
        "The graph has two sides with ids of their own, so its nodes are called 'left 1', 'right 1' and so on."
    )
    return np.strings.add(np.array(["left ", "right "], TEXT), pairs.astype(TEXT))


def matrix_links(matrix: Any, first_id: int, notes: list[str]) -> Links:
    """A link for each entry that is not zero. The rows and columns of a matrix that is not square are two sides."""
    from scipy import sparse

    matrix = sparse.csr_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise ValueError("the matrix has missing or infinite entries; write 0 where there is no link")
    matrix.eliminate_zeros()
    linked = matrix != 0
    is_square = matrix.shape[0] == matrix.shape[1]
    directed = is_square and bool((linked != linked.T).nnz)
    if is_square and not directed:  # Each link once, with the mean of its two entries unless they differ in sign.
        signs = matrix.sign().minimum(matrix.T.sign())
        matrix = sparse.tril(signs * (abs(matrix) + abs(matrix.T)) / 2, format="csr")
    entries = matrix.tocoo()
    pairs = np.column_stack(entries.coords).astype(np.int64) + first_id
    weights = usable(entries.data, "the matrix's entries", notes)
    if not is_square:
        return Links(two_sided(pairs, notes), directed=False, weights=weights)
    notes.append(f"Read an adjacency matrix, whose nodes are numbered from {first_id}.")
    return Links(pairs, np.arange(matrix.shape[0]) + first_id, directed, weights)


def read_graph(source: Source) -> Links:
    """The nodes are called by their labels if each has one of its own, and otherwise by their ids."""
    networkx = source.require("networkx", "networkx")
    with source.read_by_library():
        if source.format is Format.GML:
            graph = _gml(networkx, source.utf8().decode())
        elif source.format is Format.PAJEK:
            graph = _pajek(networkx, source.utf8().decode())
        else:
            read = networkx.read_graphml if source.format is Format.GRAPHML else networkx.read_gexf
            graph = read(io.BytesIO(re.sub(rb"\A\s*(<\?xml.*?\?>)?", b"", source.utf8())))  # it is UTF-8 by now
    names = {node: str(node) for node in graph}
    for key in "name", "label":
        labels = {node: str(label) for node, label in graph.nodes(data=key) if label not in (None, "")}
        if len(set(labels.values())) == len(graph):
            names = labels
    pairs = np.array([[names[end] for end in link] for link in graph.edges()], TEXT).reshape(-1, 2)
    attributes = [data for *_, data in graph.edges(data=True)]
    weight = next((key for key in _WEIGHT_KEYS if any(key in data for data in attributes)), None)
    weights = None
    if weight:
        values = np.array([str(data.get(weight, 1)) for data in attributes], TEXT)
        weights = usable(to_numbers(values, "."), f"the links' {weight!r}", source.notes)
    return Links(pairs, np.array(list(names.values()), TEXT), graph.is_directed(), weights)


def _gml(networkx: ModuleType, text: str) -> Any:
    """NetworkX refuses a repeated link unless the file says "multigraph", which no other program writes."""
    if not re.search(r"^\s*multigraph\s", text, re.MULTILINE):
        text = re.sub(r"^\s*graph\s*\[", r"\g<0> multigraph 1 ", text, count=1, flags=re.MULTILINE)
    return networkx.parse_gml(text, label=None)


def _pajek(networkx: ModuleType, text: str) -> Any:
    """Not by `parse_pajek`, which passes over lists and later sections in silence, and merges nodes of one label."""
    labels: dict[int, str] = {}
    links: dict[str, list[tuple[int, int, str]]] = {"edges": [], "arcs": []}
    for section in _PAJEK_SECTION.split(text)[1:]:
        title, *lines = (line.strip() for line in section.splitlines() if line.strip() and line.lstrip()[0] != "%")
        kind, *sizes = title[1:].lower().split()
        if kind == "vertices" and not labels:
            labels = dict.fromkeys(range(1, int(sizes[0]) + 1), "")
            found = re.findall(r'^(\d+)[ \t]*("[^"]*"|\S*)', "\n".join(lines), re.MULTILINE)
            labels |= {int(number): label.strip('"') for number, label in found}
        elif kind in links:
            links[kind] += [
                (int(source), int(target), rest[0] if rest and is_number(rest[0]) else "1")
                for source, target, *rest in map(str.split, lines)
            ]
        elif kind.removesuffix("list") in links:
            rows = [[abs(int(cell)) for cell in line.split()] for line in lines]
            links[kind.removesuffix("list")] += [(row[0], target, "1") for row in rows for target in row[1:]]
        elif kind == "matrix" and (matrix := np.loadtxt(lines, ndmin=2)).shape == (len(labels), len(labels)):
            links["arcs"] += [
                (row + 1, column + 1, str(matrix[row, column])) for row, column in np.argwhere(matrix).tolist()
            ]
        elif kind != "network":
            raise ValueError(f"its section {title!r} is not read; save one network with its *Edges or *Arcs")
    graph = networkx.MultiGraph()
    graph.add_nodes_from((number, {"label": label}) for number, label in labels.items())
    graph.add_weighted_edges_from(links["edges"])
    graph = graph.to_directed() if links["arcs"] else graph
    graph.add_weighted_edges_from(links["arcs"])
    if unknown := set(graph) - set(labels):
        raise ValueError(f"a link ends at {min(unknown)}, but there are {len(labels):,} vertices")
    return graph
