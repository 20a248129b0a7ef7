"""`cluster` and `communities` on labelled collections: their levels, their speed on new data, and their memory."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

import hdpvi
from bench import harness, vectors
from hdpvi import Graph, datasets
from hdpvi.auto._cluster.settings import SETTINGS as CLUSTER
from hdpvi.auto._communities.settings import SETTINGS as COMMUNITIES
from hdpvi.metrics import adjusted_mutual_information

GRAPH_FAMILIES = {
    "contacts": ("school", "hospital"),
    "citations": ("papers", "citeseer", "pubmed"),
    "social": ("fb", "lastfm"),
    "web and text": ("as", "webkb", "news"),
}
# The constants that choose among levels, and the other values that leaving a family out may choose for each.
CLUSTER_GRID = {
    "leak_cost": (1.5, 6.0),
    "free_leak": (0.04, 0.16),
    "clear_leak_ratio": (0.1, 0.4),
    "deep_valley": (0.125, 0.5),
    "trusted_rows": (0, 600),
    "leak_power": (1.0, 2.0),
}
COMMUNITIES_GRID = {
    "tolerance_share": (0.0, 0.125, 0.5),
    "clear_overlap": (1.1, 1.4),
    "most_closure": (0.075, 0.3),
    "least_evidence": (0.0, 0.04),
}


class Labelled(NamedTuple):
    name: str
    family: str
    data: Any
    labels: np.ndarray  # -1 where unknown

    def score(self, found: Any) -> float:
        known = self.labels >= 0
        return adjusted_mutual_information(self.labels[known], found.labels[known] + 1)

    def scores(self, key: int = 0, given: bool = True) -> dict[str, float]:
        is_graph = isinstance(self.data, Graph)
        find = partial(hdpvi.communities if is_graph else hdpvi.cluster, self.data, jax.random.key(key), progress=False)
        found = find()
        row = {"no options": self.score(found), "best offered": max(map(self.score, (found, *found.alternatives)))}
        if given:
            size = len(np.unique(self.labels[self.labels >= 0]))
            row["number given"] = self.score(find(**{"num_communities" if is_graph else "num_clusters": size}))
        return row


def _arrays(file: str, part: str) -> Iterator[tuple[str, Any]]:
    if (path := harness.data_file(file)) is not None:
        arrays = np.load(path)
        yield from ((name.removesuffix(f"/{part}"), arrays) for name in arrays if name.endswith(f"/{part}"))


@cache
def tables() -> list[Labelled]:
    sets = []
    for name, arrays in _arrays("vectors.npz", "x"):
        x = arrays[f"{name}/x"]
        rows = sparse.csr_array(x) if name.endswith("counts") else x.astype(np.float32)
        source = name.partition("_")[0]
        labels = np.unique(arrays[f"{name}/labels"], return_inverse=True)[1]
        sets.append(Labelled(name, source if source in ("uci", "text") else "shapes", rows, labels))
    return sets


@cache
def graphs() -> list[Labelled]:
    sets = []
    for name, arrays in _arrays("graphs.npz", "edges"):
        labels = arrays[f"{name}/labels"]
        options = {"weights": arrays.get(f"{name}/weights"), "directed": f"{name}/directed" in arrays}
        graph = Graph.from_edges(arrays[f"{name}/edges"].astype(int), len(labels), **options)
        [family] = (family for family, sources in GRAPH_FAMILIES.items() if name.startswith(sources))
        sets.append(Labelled(name, family, graph, labels))
    return sets


def _means(rows: list[dict[str, float]]) -> harness.Row:
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def _accuracy(sets: list[Labelled], num_keys: int = 3) -> list[harness.Row]:
    runs = [[each.scores(key) for key in range(num_keys)] for each in sets]
    rows = [{"set": each.name} | _means(own) for each, own in zip(sets, runs, strict=True)]
    for family in dict.fromkeys(each.family for each in sets):
        own = [row for each, run in zip(sets, runs, strict=True) if each.family == family for row in run]
        rows.append({"set": f"all {family}"} | _means(own))
    return rows + [{"set": f"all, key {key}"} | _means(list(own)) for key, own in enumerate(zip(*runs, strict=True))]


def of_vectors() -> list[harness.Row]:
    """AMI of `cluster` on each labelled table; means over 3 keys, of which the first is the default."""
    return _accuracy(tables())


def of_graphs() -> list[harness.Row]:
    """The same for `communities` on each labelled graph."""
    return _accuracy(graphs())


@contextmanager
def _with(settings: Any, changes: dict[str, float]) -> Iterator[None]:
    before = dataclasses.asdict(settings)
    vars(settings).update(changes)
    try:
        yield
    finally:
        vars(settings).update(before)


def _left_out(sets: list[Labelled], settings: Any, grid: dict[str, tuple[float, ...]]) -> list[harness.Row]:
    def scores(changes: dict[str, float], which: list[Labelled]) -> list[dict[str, float]]:
        with _with(settings, changes):
            return [each.scores() for each in which]

    usual = scores({}, sets)
    trials = {(name, value): scores({name: value}, sets) for name, values in grid.items() for value in values}
    rows, every = [], []
    for family in dict.fromkeys(each.family for each in sets):
        others = np.array([each.family != family for each in sets])
        changes = {}
        for name, values in grid.items():
            # The shipped value comes last, so a tie goes against it.
            runs = {value: trials[name, value] for value in values} | {getattr(settings, name): usual}
            merits = {value: others @ [sum(row.values()) for row in run] for value, run in runs.items()}
            changes[name] = max(merits, key=merits.__getitem__)
        own = scores(changes, [each for each in sets if each.family == family])
        rows.append({"left out": family, "chosen": " ".join(map(str, changes.values()))} | _means(own))
        every += own
    return [*rows, {"left out": "each in turn", "chosen": ""} | _means(every)] if sets else []


def vectors_left_out() -> list[harness.Row]:
    """AMI on each family of tables, with each constant of the choice set to its best value on the other families."""
    return _left_out(tables(), CLUSTER, CLUSTER_GRID)


def graphs_left_out() -> list[harness.Row]:
    """The same for each family of graphs."""
    return _left_out(graphs(), COMMUNITIES, COMMUNITIES_GRID)


def _beside(name: str, ours: Callable[[], Any], peer: Callable[[], Any]) -> harness.Row:
    seconds = []
    for call in ours, peer:
        begun = time.process_time()
        call()
        seconds.append(time.process_time() - begun)
    return {"data": name, "CPU seconds": seconds[0], "the peer's": seconds[1], "ratio": seconds[0] / seconds[1]}


def _standardised(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(0, dtype=float)) / np.where(x.std(0) > 0, x.std(0), 1)


def small() -> list[harness.Row]:
    """One call on each new table of up to 2,000 rows, against `BayesianGaussianMixture` with 30 components.

    A graph of under 800 nodes is set against the mixture's fit to a generated table of as many rows and 8 columns.
    """
    first = vectors.mixture([40, 40], 3, 6)[0]
    hdpvi.cluster(first, progress=False)
    hdpvi.communities([(0, 1), (1, 2)], progress=False)
    vectors.bayesian_mixture(first)
    found = {each.name: each.data for each in tables() if each.data.shape[0] <= 2000}
    found |= {name: vectors.DATA[name]()[0] for name in ("iris", "wine", "digits", "breast cancer")}
    rows = [
        _beside(name, partial(hdpvi.cluster, x, progress=False), partial(vectors.bayesian_mixture, _standardised(x)))
        for name, x in found.items()
    ]
    for name, _, graph, _ in (each for each in graphs() if each.data.num_nodes < 800):
        peer = partial(vectors.bayesian_mixture, vectors.mixture([graph.num_nodes // 4] * 4, 8, 3)[0])
        rows.append(_beside(name, partial(hdpvi.communities, graph, progress=False), peer))
    return rows


def large() -> list[harness.Row]:
    """One call on each real graph of over 10,000 links, against leidenalg on modularity with its defaults."""
    import igraph
    import leidenalg

    found = {each.name: each.data for each in graphs()}
    for name in "graphs/polblogs.edges", "ca-GrQc.txt", "graphs/hepth.edges", "ca-AstroPh-largest-component.tsv.gz":
        if (path := harness.data_file(name)) is not None:
            found[path.name] = Graph.from_edges(hdpvi.io.read_edges(path).pairs)
    hdpvi.communities([(0, 1), (1, 2)], progress=False)
    rows = []
    for name, graph in found.items():
        if graph.num_links > 10_000:
            once = graph.links[:, 0] < graph.links[:, 1]
            weights = None if graph.weights is None else graph.weights[once].tolist()
            peer = igraph.Graph(graph.num_nodes, graph.links[once].tolist())
            leiden = partial(
                leidenalg.find_partition, peer, leidenalg.ModularityVertexPartition, weights=weights, seed=0
            )
            rows.append(_beside(name, partial(hdpvi.communities, graph, progress=False), leiden))
    return rows


def many_calls(num_calls: int = 1000) -> list[harness.Row]:
    """The three calls in turn on generated data of random shapes, with the process's memory. It needs Linux."""
    rng = np.random.default_rng(0)
    rows = []
    for call in range(1, num_calls + 1):
        size, width, groups = int(100 * 10 ** rng.random()), int(rng.integers(1, 60)), int(rng.integers(2, 7))
        x = vectors.mixture([size // groups] * groups, width, 4, seed=call)[0]
        if call % 3 == 0:
            found: Any = hdpvi.segment(x, progress=False)
        elif call % 3 == 1:
            found = hdpvi.cluster(x, progress=False)
        else:
            found = hdpvi.communities(
                datasets.planted_partition(call, sizes=[size // groups] * groups).pairs, progress=False
            )
        str(found)
        if call % 100 == 0:
            resident = int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0])
            maps = len(Path("/proc/self/maps").read_text().splitlines())
            rows.append({"calls": call, "resident GB": resident * 1024 / 1e9, "memory maps": float(maps)})
    return rows


EXPERIMENTS = of_vectors, of_graphs, vectors_left_out, graphs_left_out, small, large, many_calls

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
