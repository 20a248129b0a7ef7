"""`hdpvi communities`: fit an HDP blockmodel to a graph. JAX is imported only once the arguments have parsed."""

import argparse
from typing import TYPE_CHECKING, Any, BinaryIO

import hdpvi
from hdpvi.cli import _common
from hdpvi.cli._common import given, note
from hdpvi.cli._outputs import outputs

if TYPE_CHECKING:
    from hdpvi import Graph, mmsb
    from hdpvi._foundation.files.archive import Saved
    from hdpvi.io import EdgeList

MAX_EXACT_NODES = 30_000
STATED = ("full", "alpha", "gamma", "epsilon", "init_communities", "num_batches", "stochastic")


def register(commands: Any) -> None:
    summary = "find the communities of a graph with an HDP blockmodel"
    parser = _common.add_command(commands, "communities", summary, run)
    _common.add_files(parser, "lists of links, matrices or graph files, which together make one graph")
    graph = parser.add_argument_group("graph")
    graph.add_argument("--directed", action="store_true", default=None, help="a link goes only from source to target")
    graph.add_argument("--largest-component", action="store_true", help="leave out nodes that are not joined to it")
    graph.add_argument("--held-out", type=float, metavar="FRACTION", help="hide these links and score their prediction")
    graph.add_argument(
        "--columns", type=lambda text: text.split(","), metavar="A,B", help="the source and target (default: detected)"
    )
    weights = graph.add_mutually_exclusive_group()
    weights.add_argument("--weights", metavar="COLUMN", help="the links' weights or counts (default: detected)")
    weights.add_argument("--no-weights", dest="weights", action="store_const", const=False, help="count each link once")
    switch = argparse.BooleanOptionalAction
    graph.add_argument("--header", action=switch, help="whether the first row names the columns (default: detected)")
    _common.add_file_options(graph)
    chosen = parser.add_argument_group(
        "communities", "By default the model is chosen from the graph, as by hdpvi.communities."
    )
    chosen.add_argument(
        "--max-communities",
        type=int,
        metavar="K",
        help="a cap on their number (default: 1,000; 100 for a stated model)",
    )
    chosen.add_argument("--num-communities", type=int, metavar="K", help="exactly how many to find (default: chosen)")
    model = parser.add_argument_group(
        "a stated model", "Any of these fits the mixed-membership blockmodel, as by mmsb.fit. It ignores weights."
    )
    model.add_argument(
        "--full", action="store_true", default=None, help="learn a link probability for every pair of communities"
    )
    model.add_argument("--alpha", type=float, help="the concentration of each node's memberships (default: 1)")
    model.add_argument("--gamma", type=float, help="the top-level concentration (default: 10)")
    model.add_argument("--epsilon", type=float, help="the probability of a link between communities (default: 1e-5)")
    model.add_argument("--init-communities", type=int, metavar="K", help="the number of communities to start from")
    model.add_argument("--num-batches", type=int, metavar="B", help="batches for memoized inference (default: 1)")
    model.add_argument(
        "--stochastic", action=switch, help=f"subsample the non-links (default: above {MAX_EXACT_NODES:,} nodes)"
    )
    _common.add_run_options(parser, "each node's main community and its share in each", "community")


def run(options: argparse.Namespace) -> None:
    from hdpvi import mmsb
    from hdpvi._foundation.files import archive

    with outputs(options, *options.files) as files:
        model = None
        if stated := given(options, *STATED):
            if options.num_communities is not None:
                name = next(iter(stated)).replace("_", "-")
                raise ValueError(f"--num-communities cannot be used with --{name}, whose model learns the number")
            model = mmsb.HDPMMSB(assortative=not options.full, **given(options, "alpha", "gamma", "epsilon"))
        graph, truth = _read(options)
        kind = "directed" if graph.directed else "undirected"
        source = _common.name_files(options) or "Generated data with 6 true communities"
        report = [f"{source}: {graph.num_nodes:,} nodes, {graph.num_links:,} {kind} links"]
        training, pairs, is_link = (graph, None, None) if options.held_out is None else _hold_out(options, graph)
        result, summary = _fit(options, model, training)
        memberships = mmsb.memberships(result.posterior)
        report.append(summary)
        if truth is not None:
            wrong = hdpvi.metrics.hamming_distance(truth, memberships.argmax(axis=1))
            report.append(f"Hamming distance to the true main communities: {wrong:.3f}")
        held_out = None if pairs is None else (is_link, mmsb.link_probability(result.model, result.posterior, pairs))
        if held_out:
            report.append(_scores(*held_out))
        _write_tables(files, graph, memberships)
        if "model" in files:
            archive.write(files["model"], result, directed=options.directed)
        if "plot" in files:
            _common.write_figure(_picture(graph, result, held_out), files["plot"], options.plot)
    print("\n".join(report))


def apply(options: argparse.Namespace, saved: "Saved", files: dict[str, BinaryIO]) -> str:
    """Label the files' nodes with a `Communities` or an `mmsb.Result`, and return the report."""
    import numpy as np

    from hdpvi.auto._internal import memberships_in

    result = getattr(saved.content, "result", saved.content)
    options.directed = getattr(result.posterior, "directed", None) or saved.legend.get("directed")
    layout = given(options, "columns", "header", "encoding", "delimiter", "variable")
    graph = _graph(options, hdpvi.io.read_edges(options.files, weights=False, **layout))
    memberships = memberships_in(graph, result)
    _write_tables(files, graph, memberships)
    is_placed = ~np.isnan(memberships[:, 0])
    if "plot" in files:
        links = (np.cumsum(is_placed) - 1)[graph.links[is_placed[graph.links].all(1)]]
        picture = _common.drawn(lambda: hdpvi.plot.adjacency(links, memberships[is_placed]))
        _common.write_figure(picture, files["plot"], options.plot)
    num_fitted = np.isin(graph.node_ids.astype(str), result.posterior.node_ids.astype(str)).sum()
    return (
        f"{_common.name_files(options)}: {graph.num_nodes:,} nodes, {graph.num_links:,} links\n"
        f"In the fit: {num_fitted:,}. Placed by their links: {is_placed.sum() - num_fitted:,}. "
        f"With no path to a fitted node: {(~is_placed).sum():,}."
    )


def _write_tables(files: dict[str, BinaryIO], graph: "Graph", memberships: Any) -> None:
    import numpy as np

    from hdpvi.auto._internal import by_community

    if "labels" in files:
        _common.write_labels(hdpvi.io.format_memberships(graph.node_ids, memberships), files["labels"])
    if "describe" in files:
        table = by_community(graph.node_ids, np.asarray(memberships), np.asarray(graph.links), graph.directed)
        _common.write_table(table, files["describe"])


def _fit(options: argparse.Namespace, model: "mmsb.HDPMMSB | None", graph: "Graph") -> tuple["mmsb.Result", str]:
    """The fit of the stated model, or else of a chosen one; and its summary."""
    import jax

    key = jax.random.key(options.seed)
    progress = False if options.quiet else None
    if model is None:
        found = hdpvi.communities(
            graph, key, options.max_communities, progress, num_communities=options.num_communities
        )
        return found.result, str(found)
    if graph.weights is not None:
        note("The stated model ignores the weights.")
    schedule = hdpvi.mmsb.Stochastic() if _is_stochastic(options, graph) else None
    settings = given(options, "max_communities", "init_communities", "num_batches")
    result = hdpvi.mmsb.fit(key, model, graph, schedule=schedule, progress=progress, **settings)
    return result, str(result)


def _read(options: argparse.Namespace) -> tuple["Graph", Any]:
    """The graph, and each node's true main community if it is generated."""
    from hdpvi.io import read_edges

    layout = given(options, "columns", "header", "encoding", "delimiter", "variable", "weights")
    truth = None
    if options.files:
        graph = _graph(options, read_edges(options.files, **layout))
    elif unused := layout | given(options, "directed"):
        raise ValueError(f"--{next(iter(unused))} describes a FILE, and none was given")
    else:
        pairs, memberships = hdpvi.datasets.toy_graph(options.seed)
        graph, truth = hdpvi.Graph.from_edges(pairs, len(memberships)), memberships.argmax(axis=1)
    if options.largest_component:
        size, graph = graph.num_nodes, graph.largest_component()
        note(f"The largest component has {graph.num_nodes:,} of the {size:,} nodes.")
    return graph, None if truth is None else truth[graph.node_ids]


def _graph(options: argparse.Namespace, edges: "EdgeList") -> "Graph":
    import numpy as np

    for sentence in edges.notes:
        note(sentence)
    if edges.directed and not options.directed:
        note("The links are directed, but are fitted as undirected; --directed keeps their direction.")
    pairs = edges.pairs
    weights = edges.weights
    if options.directed and edges.directed is False:
        note("The links are undirected, so each goes both ways.")
        pairs = np.vstack([pairs, pairs[:, ::-1]])
        weights = None if weights is None else np.tile(weights, 2)
    declared = pairs[:0] if edges.nodes is None else np.column_stack([edges.nodes, edges.nodes])
    weights = None if weights is None else np.append(weights, np.zeros(len(declared)))
    listed = np.vstack([pairs, declared])  # Self-loops are dropped, and leave their nodes.
    graph = hdpvi.Graph.from_edges(listed, directed=bool(options.directed), weights=weights)
    if not graph.num_links:
        raise ValueError(f"{_common.name_files(options)}: every link joins a node to itself")
    if loops := int((edges.pairs[:, 0] == edges.pairs[:, 1]).sum()):
        note(f"Self-loops left out: {loops:,}.")
    if repeats := int((pairs[:, 0] != pairs[:, 1]).sum()) - graph.num_links:
        note(f"Repeated links merged: {repeats:,}{'' if graph.directed else ', in either direction'}.")
    return graph


def _hold_out(options: argparse.Namespace, graph: "Graph") -> tuple["Graph", Any, Any]:
    try:
        return graph.hold_out(options.held_out, options.seed)
    except ValueError as error:
        raise ValueError(f"--held-out: {error}") from None


def _is_stochastic(options: argparse.Namespace, graph: "Graph") -> bool:
    if options.stochastic is None and graph.num_nodes > MAX_EXACT_NODES:
        note(f"Using stochastic inference, as there are over {MAX_EXACT_NODES:,} nodes; --no-stochastic is exact.")
        return True
    return bool(options.stochastic)


def _scores(is_link: Any, scores: Any) -> str:
    metrics = hdpvi.metrics
    return (
        f"On {is_link.sum():,} held-out links and as many non-links: AUC {metrics.auc(is_link, scores):.3f}, "
        f"average precision {metrics.average_precision(is_link, scores):.3f}, "
        f"recall at 95% precision {metrics.recall_at_precision(is_link, scores):.3f}"
    )


def _picture(graph: "Graph", result: Any, held_out: tuple[Any, Any] | None) -> Any:
    from hdpvi import mmsb, plot

    memberships = mmsb.memberships(result.posterior)
    picture = _common.figure(12, 8.5)
    above, below = picture.subfigures(2, height_ratios=(5.5, 3))
    observed, expected = above.subplots(1, 2)
    shares, curve = below.subplots(1, 2, width_ratios=(2, 1))
    plot.adjacency(graph.links, memberships, ax=observed)
    plot.link_probabilities(memberships, mmsb.block_probabilities(result.model, result.posterior), ax=expected)
    plot.memberships(memberships, ax=shares)
    if held_out:
        plot.precision_recall(*held_out, ax=curve)
    else:
        plot.elbo(result, ax=curve)
    return picture
