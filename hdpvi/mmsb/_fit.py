"""`fit`: the driver that loops over the pure steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from hdpvi._foundation.checks import check_sizes, choice, count, instance, random_key, real
from hdpvi._foundation.devices import memory, sharding
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.memory import Need
from hdpvi._foundation.devices.precision import fresh, is_eager
from hdpvi.data import Graph
from hdpvi.data._internal import as_graph
from hdpvi.memoized import State
from hdpvi.memoized._internal import Monitor, digest, run_together
from hdpvi.mmsb._engine import SMALL_GRAPH, Engine, trimmed
from hdpvi.mmsb._model import HDPMMSB
from hdpvi.mmsb._result import Result
from hdpvi.mmsb._search import Search
from hdpvi.mmsb._starts import STARTS, guess
from hdpvi.mmsb._stochastic import Stochastic

COPIES_OF_MEMBERSHIPS = 12  # in float64, among a state, a proposal and a step's temporaries


def fit(
    key: Array,
    model: HDPMMSB,
    graph: Any,
    *,
    max_communities: int = 100,
    init_communities: int | None = None,
    start: str = "spectral",
    moves: bool = True,
    num_batches: int = 1,
    schedule: Stochastic | None = None,
    max_laps: int = 2000,
    tolerance: float = 0.02,
    mesh: Mesh | None = None,
    checkpoint: Any = None,
    callback: Callable[[Result], None] | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit the model by variational inference. Communities are merged and deleted, never born.

    Ctrl-C returns the fit so far, with a warning.

    Args:
        graph: a `Graph`, pairs of node ids, a SciPy sparse matrix or a NetworkX graph.
        init_communities: the number to start from: by default `max_communities`, or one for every five nodes.
        start: "spectral", or the paper's "random".
        moves: whether to merge and delete communities where that raises the ELBO.
        num_batches: more than one gives memoized inference over batches of nodes. Each keeps an N x K array.
        schedule: a `Stochastic`, for graphs too large for N^2 work.
        max_laps: a limit on passes over the graph, those that try out moves included.
        tolerance: laps have converged when one gains less than this many nats per node.
        mesh: devices to shard tiles of nodes over. Across processes, each may pass a part of the links and of the
            missing pairs, over the same nodes; those lists are pooled once.
        checkpoint: a path or a `hdpvi.Checkpoint`. Repeating the call resumes from it, to the same result.
        callback: called after each lap with the result so far.
        progress: whether to show a bar; by default only in a terminal or a notebook.
    """
    if not is_eager(key, model, graph):
        raise TypeError("fit loops in Python and cannot be traced: use mmsb.init and mmsb.laps")
    key, model, graph = random_key(key), instance("model", model, HDPMMSB), as_graph(graph)
    check_sizes("communities", count("max_communities", max_communities), init_communities)
    size = init_communities or min(max_communities, max(graph.num_nodes // 5, 2))
    if schedule is not None and instance("schedule", schedule, Stochastic) and (num_batches != 1 or mesh):
        raise ValueError("a Stochastic schedule takes no num_batches or mesh")
    num_batches, max_laps = min(count("num_batches", num_batches), graph.num_nodes), count("max_laps", max_laps)
    memory.check(*_needs(graph, size, num_batches))
    threshold = real("tolerance", tolerance, least=0) * graph.num_nodes
    dtype, mesh, monitor = (
        jax.dtypes.canonicalize_dtype(float),
        sharding.flat_mesh(mesh),
        Monitor(progress, callback, checkpoint),
    )
    options = (
        key,
        model,
        model.assortative,
        size,
        choice("start", start, STARTS),
        moves,
        num_batches,
        repr(schedule),
        threshold,
        dtype.name,
    )

    def result(state: State, trace: list[float], converged: bool = False) -> Result:
        return Result(model, trimmed(state.parameters.posterior, graph), np.array(trace), converged)

    def run() -> Result:
        common = sharding.shared_digest(mesh, digest(options, graph.directed, repr(graph.node_ids.tolist())))
        whole = _pooled(mesh, graph)
        saved = monitor.restore(lambda: common + digest(whole), mesh)
        engine = Engine(key, fresh(model), whole, dtype, size, schedule, mesh)
        usage, blocks = _guess(key, engine.graph, size, start, model.assortative)
        search = Search(engine, engine.begin(usage, blocks, num_batches), threshold)
        del usage, blocks
        if monitor.checkpoint:
            search.keep_marks(saved)

        def so_far() -> Callable[[], Result]:
            return partial(result, search.state._replace(memory=()), list(search.trace))

        def report() -> None:
            monitor.report(f"{len(search.names)} communities, ELBO {search.elbo:,.1f}", so_far(), search.progress)

        run_together([search], lambda states: [engine.lap(states[0], search.clock)], moves, max_laps, report)
        monitor.write(so_far(), search.progress)
        closing = float(engine.elbo(search.state.parameters))
        return result(
            search.state,
            [*search.trace[:-1], closing if schedule else max(closing, search.trace[-1])],
            search.converged,
        )

    return monitor.run(run)


def _needs(graph: Graph, size: int, num_batches: int) -> list[Need]:
    memberships = graph.num_nodes * size * (8 * COPIES_OF_MEMBERSHIPS + 4 * num_batches)
    return [
        Need(
            memberships,
            f"the memberships of {graph.num_nodes:,} nodes in {size:,} communities",
            "lower max_communities" + " or num_batches" * (num_batches > 1),
        ),
        Need(8 * COPIES_OF_MEMBERSHIPS * 2 * size**2, f"the blocks of {size:,} communities", "lower max_communities"),
    ]


def _pooled(mesh: Mesh | None, graph: Graph) -> Graph:
    if not (mesh and mesh.is_multi_process):
        return graph
    links, missing = (np.concatenate(sharding.gathered_rows(mesh, pairs)) for pairs in (graph.links, graph.missing))
    return Graph._of_rows(links, missing, graph.num_nodes, graph.directed, graph._ids)


_guess = driver_jit("size", "start", "assortative", when=lambda key, graph, *_: graph.num_nodes <= SMALL_GRAPH)(guess)
