"""Pajek's networks and projects. NetworkX passes over their lists and later sections, and merges nodes of one label."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hdpvi.io._cells import is_number
from hdpvi.io._formats.declared import Declared, Link
from hdpvi.io._source import PAJEK_EXTRAS, listed

__all__: list[str] = []

_SECTION = re.compile(r"^[ \t]*\*[ \t]*([A-Za-z]*)(.*)", re.MULTILINE)
_VERTEX = re.compile(r'(\d+)\s*("[^"]*"|\S*)')
_RELATION = re.compile(r"^\d+\s*:")  # before a link, in a network of several relations


class _Section(NamedTuple):
    kind: str
    heading: str  # the rest of its first line
    lines: list[str]


def read_pajek(text: str, chosen: Sequence[str], notes: list[str]) -> Declared:
    """One network: the first, or that whose name or number is `chosen`."""
    networks = _networks(text)
    names = [name for name, _ in networks]
    numbers = [str(place + 1) for place in range(len(names))]
    if not networks:
        raise ValueError("it has no network")
    wanted = ",".join(chosen) or "1"
    if wanted not in names + numbers:
        raise ValueError(f"--variable takes the name or the number of one of its networks: {listed(names)}")
    if len(networks) > 1 and not chosen:
        notes.append(f"Read the first of the networks {listed(names, 8)}; --variable chooses by name or number.")
    is_name = chosen and wanted in names
    return _network(networks[(names if is_name else numbers).index(wanted)][1])


def _networks(text: str) -> list[tuple[str, list[_Section]]]:
    """The name and the sections of each. A project also holds partitions, vectors and the like, which are skipped."""
    networks: list[tuple[str, list[_Section]]] = [("", [])]
    is_skipped = False
    parts = _SECTION.split(text)[1:]
    for kind, heading, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        if kind.lower() == "network":
            networks.append((heading.strip(), []))
            is_skipped = False
        elif kind.lower() in PAJEK_EXTRAS:
            is_skipped = True
        elif not is_skipped:
            lines = [line for line in map(str.strip, body.splitlines()) if line and not line.startswith(("%", "/*"))]
            networks[-1][1].append(_Section(kind.lower(), heading, lines))
    return [network for network in networks if network[1]]


def _network(sections: list[_Section]) -> Declared:
    vertices, *others = sections
    sizes = [int(size) for size in re.findall(r"\d+", vertices.heading.partition("%")[0])]
    if vertices.kind != "vertices" or not sizes:
        raise ValueError("its network does not begin with *Vertices and their number")
    nodes: dict[str, dict[str, str]] = {str(number): {} for number in range(1, sizes[0] + 1)}
    for found in filter(None, map(_VERTEX.match, vertices.lines)):
        nodes[str(int(found[1]))] = {"label": found[2].strip('"')}
    links = [link for section in others for link in _links(section, *sizes[:2])]
    if unknown := {end for link in links for end in link[:2]} - set(nodes):
        raise ValueError(f"a link ends at {min(unknown, key=int)}, but there are {len(nodes):,} vertices")
    return Declared(nodes, links)


def _links(section: _Section, num_nodes: int, first_side: int = 0) -> Iterator[Link]:
    """A network of two modes numbers the nodes of its `first_side` first."""

    def link(source: str | int, target: str | int, weight: str = "1") -> Link:
        directed = section.kind.startswith("arcs") or (section.kind == "matrix" and not first_side)
        return Link(str(abs(int(source))), str(abs(int(target))), {"weight": weight}, directed)

    rows = [_RELATION.sub("", line).split() for line in section.lines]
    if section.kind in ("edges", "arcs"):
        for source, target, *rest in rows:
            yield link(source, target, *filter(is_number, rest[:1]))
    elif section.kind in ("edgeslist", "arcslist"):
        for source, *targets in rows:
            yield from (link(source, target) for target in targets)
    elif section.kind == "matrix":
        shape = (first_side or num_nodes, num_nodes - first_side)
        entries = np.array([cell for row in rows for cell in row], float)
        if entries.size != shape[0] * shape[1]:
            raise ValueError(f"its *Matrix has {entries.size:,} entries, and not {shape[0]:,} rows of {shape[1]:,}")
        matrix = entries.reshape(shape)
        for row, column in np.argwhere(matrix).tolist():
            yield link(row + 1, first_side + column + 1, str(matrix[row, column]))
    else:
        raise ValueError(f"its section '*{section.kind}' is not read; save one network with its *Edges or *Arcs")
