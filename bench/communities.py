"""The blockmodel: link prediction, the cost of a pass, and memory on large graphs."""

from typing import Any

import jax
import numpy as np

import hdpvi
from bench import harness, link_baselines
from hdpvi import Graph, datasets, metrics, mmsb

KEY, MODEL = jax.random.key(0), mmsb.HDPMMSB()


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

    runs = {
        "20 communities, random start": {"max_communities": 20, "start": "random", "moves": False},
        "20 communities": {"max_communities": 20},
        "up to 100": {"max_communities": 100},
    }
    rows = np.searchsorted(graph.node_ids, pairs)
    return [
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


EXPERIMENTS = link_prediction, full_pass, memory

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
