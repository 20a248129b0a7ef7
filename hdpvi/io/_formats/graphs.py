"""The links in GML, GraphML, GEXF and Pajek files, and those of a stored matrix."""

import re
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from hdpvi.io._cells import TEXT, to_numbers
from hdpvi.io._edge_weights import usable
from hdpvi.io._formats.declared import WEIGHT_KEYS, Declared, Link
from hdpvi.io._formats.pajek import read_pajek
from hdpvi.io._formats.xml_graphs import read_gexf, read_graphml
from hdpvi.io._source import Format, Source

__all__: list[str] = []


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


def read_graph(source: Source, chosen: Sequence[str]) -> Links:
    """The nodes are called by their labels if each has one of its own, and otherwise by their ids.

    Beside directed links, an undirected one goes both ways. `chosen` names a network of a Pajek project.
    """
    with source.read_by_library():
        nodes, links = _declared(source, chosen)
    nodes |= {end: {} for link in links for end in link[:2] if end not in nodes}
    names = {node: node for node in nodes}
    for key in "name", "label":
        labels = {node: attributes[key] for node, attributes in nodes.items() if attributes.get(key)}
        if len(set(labels.values())) == len(nodes):
            names = labels
    directed = any(link.directed for link in links)
    if directed:
        links += [link._replace(source=link.target, target=link.source) for link in links if not link.directed]
    pairs = np.array([[names[link.source], names[link.target]] for link in links], TEXT).reshape(-1, 2)
    weights = None
    if weight := next((key for key in WEIGHT_KEYS if any(key in link.attributes for link in links)), None):
        values = np.array([link.attributes.get(weight, "1") for link in links], TEXT)
        weights = usable(to_numbers(values, "."), f"the links' {weight!r}", source.notes)
    return Links(pairs, np.array(list(names.values()), TEXT), directed, weights)


def _declared(source: Source, chosen: Sequence[str]) -> Declared:
    if source.format is Format.GML:
        return _gml(source.require("networkx", "networkx"), source.utf8().decode())
    if source.format is Format.PAJEK:
        return read_pajek(source.utf8().decode(), chosen, source.notes)
    content = re.sub(rb"\A\s*(<\?xml.*?\?>)?", b"", source.utf8())  # It is UTF-8 by now, whatever it declares.
    return (read_graphml if source.format is Format.GRAPHML else read_gexf)(content, source.notes)


def _gml(networkx: ModuleType, text: str) -> Declared:
    """NetworkX refuses a repeated link unless the file says "multigraph", which no other program writes."""
    if not re.search(r"^\s*multigraph\s", text, re.MULTILINE):
        text = re.sub(r"^\s*graph\s*\[", r"\g<0> multigraph 1 ", text, count=1, flags=re.MULTILINE)
    graph = networkx.parse_gml(text, label=None)

    def as_text(attributes: dict[str, Any]) -> dict[str, str]:
        return {name: str(value) for name, value in attributes.items()}

    links = [Link(str(a), str(b), as_text(data), graph.is_directed()) for a, b, data in graph.edges(data=True)]
    return Declared({str(node): as_text(data) for node, data in graph.nodes(data=True)}, links)
