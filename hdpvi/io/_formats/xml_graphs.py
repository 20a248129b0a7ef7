"""GraphML and GEXF. Attributes stay text and namespaces are ignored, so that no detail can stop a graph being read."""

from xml.etree.ElementTree import Element, fromstring

from hdpvi.io._formats.declared import Declared, Link

__all__: list[str] = []


def read_graphml(content: bytes, notes: list[str]) -> Declared:
    """The first graph, with those that are nested in its nodes."""
    root = fromstring(content)
    graph = _first_graph(root, notes)
    if graph.find(".//{*}hyperedge") is not None:
        raise ValueError("it has hyperedges, and a link here has two ends")
    keys = root.findall("{*}key")
    names = {key.get("id"): key.get("attr.name") or key.get("id", "") for key in keys}

    def defaults(kind: str) -> dict[str, str]:
        own = (key for key in keys if key.get("for", "all") in (kind, "all"))
        return {names[key.get("id")]: text for key in own if (text := key.findtext("{*}default", "").strip())}

    def attributes(element: Element) -> dict[str, str]:
        found = {names.get(data.get("key"), ""): (data.text or "").strip() for data in element.findall("{*}data")}
        drawn = element.findtext("{*}data//{*}NodeLabel", "").strip()  # by yEd
        return {name: text for name, text in [("label", drawn), *found.items()] if text}

    def link(edge: Element) -> Link:
        stated = edge.get("directed")
        directed = graph.get("edgedefault") == "directed" if stated is None else stated.strip() in ("true", "1")
        return Link(*_ends(edge), usual | attributes(edge), directed)

    usual = defaults("edge")
    nodes = {_required(node, "id"): attributes(node) for node in graph.iterfind(".//{*}node")}
    return Declared(nodes, list(map(link, graph.iterfind(".//{*}edge"))))


def read_gexf(content: bytes, notes: list[str]) -> Declared:
    """The graph, with every link that it has at any time."""
    graph = _first_graph(fromstring(content), notes)

    def titles(kind: str) -> dict[str | None, str]:
        declared = graph.iterfind(f"{{*}}attributes[@class='{kind}']/{{*}}attribute")
        return {attribute.get("id"): attribute.get("title", "") for attribute in declared}

    def attributes(element: Element, names: dict[str | None, str]) -> dict[str, str]:
        values = element.iterfind("{*}attvalues/{*}attvalue")
        return {names.get(value.get("for"), ""): value.get("value", "") for value in values} | element.attrib

    node_titles = titles("node")
    edge_titles = titles("edge")
    nodes = {_required(node, "id"): attributes(node, node_titles) for node in graph.iterfind(".//{*}node")}
    links = []
    for edge in graph.iterfind(".//{*}edge"):
        kind = edge.get("type", graph.get("defaultedgetype"))
        links.append(Link(*_ends(edge), attributes(edge, edge_titles), kind == "directed"))
    return Declared(nodes, links)


def _first_graph(root: Element, notes: list[str]) -> Element:
    graphs = root.findall("{*}graph")
    if not graphs:
        raise ValueError("it has no <graph> element")
    if len(graphs) > 1:
        notes.append(f"Read the first of the file's {len(graphs)} graphs.")
    return graphs[0]


def _ends(edge: Element) -> tuple[str, str]:
    return _required(edge, "source"), _required(edge, "target")


def _required(element: Element, name: str) -> str:
    if name not in element.attrib:
        raise ValueError(f"a <{element.tag.rpartition('}')[2]}> has no {name}")
    return element.attrib[name]
