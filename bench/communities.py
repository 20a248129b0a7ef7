"""Communities against Leiden and Infomap, link prediction, the cost of a pass, and large graphs."""

import random
import time
from typing import Any

import jax
import numpy as np

import hdpvi
from bench import harness, link_baselines
from hdpvi import Graph, datasets, metrics, mmsb

KEY, MODEL = jax.random.key(0), mmsb.HDPMMSB()
LABELLED = "karate", "dolphins", "polbooks", "polblogs", "football"
GENERATED: dict[str, dict[str, Any]] = {
    "unequal sizes": {},
    "unequal sizes, hubs": {"tail": 1.5},
    "half the links at random": {"sizes": [100] * 8, "mean_degree": 10, "mixing": 0.5, "tail": 2},
    "five links a node": {"sizes": [300] * 3, "mean_degree": 5, "mixing": 0.2, "tail": 2},
    "60 small communities": {"sizes": range(10, 70), "mean_degree": 14, "mixing": 0.35, "tail": 2},
    "random": {"sizes": [1000], "mean_degree": 6},
    "random, hubs": {"sizes": [1000], "mean_degree": 8, "tail": 1.5},
}


def labelled_graph(name: str) -> tuple[Graph, np.ndarray]:
    """A graph under data/graphs, with (N,) labels, or for "lfr" its (N, K) cover."""
    pairs = np.loadtxt(harness.data_file(f"graphs/{name}.edges"), dtype=int)
    if name != "lfr":
        labels = np.loadtxt(harness.data_file(f"graphs/{name}.labels"), dtype=str)
        return Graph.from_edges(pairs, len(labels)), labels
    homes = [list(map(int, line.split())) for line in harness.data_file("graphs/lfr.cover").read_text().splitlines()]
    cover = np.array([np.isin(np.arange(max(map(max, homes)) + 1), own) for own in homes])
    return Graph.from_edges(pairs, len(cover)), cover


def _beside_peers(name: str, graph: Graph, true: np.ndarray, num_keys: int) -> harness.Row:
    import igraph
    import leidenalg

    peer = igraph.Graph(graph.num_nodes, graph.links[graph.links[:, 0] < graph.links[:, 1]].tolist())

    def shares_of(labels: list[int]) -> np.ndarray:
        return np.eye(max(labels) + 1)[labels]

    def leiden(seed: int) -> np.ndarray:
        return shares_of(leidenalg.find_partition(peer, leidenalg.ModularityVertexPartition, seed=seed).membership)

    def infomap(seed: int) -> np.ndarray:
        random.seed(seed)  # igraph draws from Python's generator.
        return shares_of(peer.community_infomap().membership)

    def ours(seed: int) -> np.ndarray:
        return hdpvi.communities(graph, jax.random.key(seed), progress=False).memberships

    def score(shares: np.ndarray) -> float:
        if true.ndim == 2:
            return metrics.overlapping_nmi(true, shares)
        return metrics.adjusted_mutual_information(true, shares.argmax(1))

    row: harness.Row = {"graph": name}
    for method, find in {"hdpvi": ours, "Leiden": leiden, "Infomap": infomap}.items():
        runs = [find(seed) for seed in range(num_keys)]
        scores = [score(shares) for shares in runs]
        row[method] = float(np.median(scores))
        row[f"{method} range"] = f"{min(scores):.3f} to {max(scores):.3f}"
        row[f"{method} K"] = float(np.median([shares.shape[1] for shares in runs]))
    return row


def labelled() -> list[harness.Row]:
    """AMI with the labels, or overlapping NMI on LFR, with no options; medians over 5 seeds."""
    names = [name for name in (*LABELLED, "lfr") if harness.data_file(f"graphs/{name}.edges")]
    return [_beside_peers(name, *labelled_graph(name), num_keys=5) for name in names]


def generated() -> list[harness.Row]:
    """AMI on graphs from `datasets.planted_partition`, with no options; medians over 3 seeds."""
    graphs = {name: datasets.planted_partition(**options) for name, options in GENERATED.items()}
    return [
        _beside_peers(name, Graph.from_edges(pairs, len(true)), true.argmax(1), num_keys=3)
        for name, (pairs, true) in graphs.items()
    ]


def grqc_split() -> tuple[Graph, np.ndarray, np.ndarray]:
    """The largest component of ca-GrQc, with the fixed split if it is at hand and otherwise a random one."""
    graph = Graph.from_edges(datasets.ca_grqc(harness.data_file("ca-GrQc.txt"))).largest_component()
    if (path := harness.data_file("ca-GrQc-heldout.tsv")) is None:
        return graph.hold_out(0.1)
    held_out = np.loadtxt(path, skiprows=1, dtype=int)
    return Graph.from_edges(graph.node_ids[graph.links], missing=held_out[:, :2]), held_out[:, :2], held_out[:, 2] == 1


def link_prediction() -> list[harness.Row]:
    """Held-out pairs of ca-GrQc; medians over 3 keys."""
    graph, pairs, truth = grqc_split()

    def scored(scores: np.ndarray) -> harness.Row:
        measures = {
            "AUC": metrics.auc,
            "average precision": metrics.average_precision,
            "recall at 95%": metrics.recall_at_precision,
        }
        return {name: measure(truth, scores) for name, measure in measures.items()}

    def fit(seed: int, **options: Any) -> harness.Row:
        result, seconds = harness.timed(lambda: mmsb.fit(jax.random.key(seed), MODEL, graph, progress=False, **options))
        figures = {"communities": result.num_communities, "laps": len(result.elbo_trace), "seconds": seconds}
        return scored(mmsb.link_probability(MODEL, result.posterior, pairs)) | figures

    found = [hdpvi.communities(graph, jax.random.key(seed), progress=False).result for seed in range(3)]

    def chosen(result: mmsb.Result, **changes: float) -> harness.Row:
        scores = mmsb.link_probability(result.model, result.posterior.replace(**changes), pairs)
        return scored(scores) | {"communities": result.num_communities}

    runs = {
        "20 communities, random start": {"max_communities": 20, "start": "random", "moves": False},
        "20 communities": {"max_communities": 20},
        "up to 100": {"max_communities": 100},
    }
    rows = np.searchsorted(graph.node_ids, pairs)
    return [
        harness.summarize([chosen(result) for result in found], "recall at 95%", method="hdpvi.communities"),
        harness.summarize([chosen(result, closure=0) for result in found], "recall at 95%", method="without closure"),
        *(
            harness.summarize([fit(seed, **options) for seed in range(3)], "recall at 95%", method=name)
            for name, options in runs.items()
        ),
        {"method": "Adamic-Adar"} | scored(link_baselines.adamic_adar(graph, rows)),
        {"method": "personalised PageRank"} | scored(link_baselines.personalized_pagerank(graph, rows)),
    ]


def full_pass() -> list[harness.Row]:
    """A local and a global step on ca-GrQc at K = 100 in float32, against the two N x N x K products that it needs."""
    graph = grqc_split()[0]
    posterior = mmsb.init(KEY, MODEL, graph, max_communities=100)
    p = mmsb.memberships(posterior).astype(np.float32)
    entries = {
        "two bare products": harness.compiled(lambda a, b: jax.lax.optimization_barrier(a @ b.T) @ b, p, p),
        "full pass": harness.compiled(
            lambda q, graph: mmsb.global_step(MODEL, q, mmsb.local_step(MODEL, q, graph)), posterior, graph
        ),
    }
    return harness.race(entries, "two bare products", rounds=9)


def fit_file(name: str, **options: Any) -> harness.Row:
    graph = Graph.from_edges(hdpvi.io.read_edges(harness.data_file(name)).pairs).largest_component()
    result = mmsb.fit(KEY, MODEL, graph, max_communities=100, progress=False, **options)
    return {"nodes": graph.num_nodes, "laps": len(result.elbo_trace), "communities": result.num_communities}


def fit_planted() -> harness.Row:
    pairs, true = datasets.planted_graph()
    result = mmsb.fit(
        KEY, MODEL, Graph.from_edges(pairs, len(true)), schedule=mmsb.Stochastic(), max_laps=40, progress=False
    )
    main = np.where(true.max(1) == 1, true.argmax(1), -1)
    distance = metrics.hamming_distance(main, mmsb.memberships(result.posterior).argmax(1))
    return {
        "nodes": len(true),
        "laps": len(result.elbo_trace),
        "communities": result.num_communities,
        "Hamming": distance,
    }


def memory() -> list[harness.Row]:
    """Peak resident memory of a new process, from 100 communities. The generated graph has 50, and a million links."""
    runs = {
        "ca-GrQc, 300 batches": ("ca-GrQc.txt", 300, 3),
        "ca-AstroPh": ("ca-AstroPh-largest-component.tsv.gz", 1, 10),
    }
    return [
        *(
            {"graph": label} | harness.in_new_process(fit_file, name, num_batches=batches, max_laps=laps)
            for label, (name, batches, laps) in runs.items()
            if harness.data_file(name)
        ),
        {"graph": "generated, stochastic"} | harness.in_new_process(fit_planted),
    ]


def find_planted(num_nodes: int) -> harness.Row:
    pairs, true = datasets.planted_graph(num_nodes=num_nodes, num_links=10 * num_nodes)
    main = np.where(true.max(1) == 1, true.argmax(1), -1)
    del true
    begun = time.process_time()
    found, seconds = harness.timed(lambda: hdpvi.communities(Graph.from_edges(pairs, num_nodes), progress=False))
    return {
        "links": len(pairs),
        "communities": found.num_communities,
        "overlapping": found.result.model.overlapping,
        "Hamming": metrics.hamming_distance(main, found.labels),
        "fit seconds": seconds,
        "fit CPU seconds": time.process_time() - begun,
    }


def large() -> list[harness.Row]:
    """`hdpvi.communities` in a new process, on generated graphs of 50 communities and ten links for each node."""
    return [harness.in_new_process(find_planted, num_nodes) for num_nodes in (100_000, 300_000, 1_000_000)]


EXPERIMENTS = labelled, generated, link_prediction, large, full_pass, memory

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
