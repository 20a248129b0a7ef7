"""`fit`: check the arguments, bind the steps to the graph, and hand them to the driver."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from hdpvi._foundation.checks import check_sizes, choice, count, instance, random_key, real
from hdpvi._foundation.devices import memory, sharding
from hdpvi._foundation.devices.memory import Need
from hdpvi._foundation.devices.precision import is_eager, new_views
from hdpvi.data import Graph
from hdpvi.data._internal import as_graph
from hdpvi.memoized._internal import (
    Checkpoint,
    Monitor,
    MovesOption,
    Options,
    as_moves,
    digest,
    drive,
    generator,
    moves_label,
)
from hdpvi.mmsb._corrected import fit as corrected
from hdpvi.mmsb._corrected.model import DegreeCorrected
from hdpvi.mmsb._engine import Engine
from hdpvi.mmsb._interface import methods_of
from hdpvi.mmsb._model import HDPMMSB
from hdpvi.mmsb._result import Result
from hdpvi.mmsb._starts import STARTS
from hdpvi.mmsb._stochastic import Stochastic
from hdpvi.mmsb.moves import DEFAULT, Birth

COPIES_OF_MEMBERSHIPS = 12  # in float64, among a state, a proposal and a step's temporaries
NODES_PER_COMMUNITY = 5  # at the start, unless that makes more than max_communities
TOLERANCE = 0.02  # nats per node; the ELBO creeps up for ever as small memberships fade


def fit(
    key: Array,
    model: HDPMMSB | DegreeCorrected,
    graph: Any,
    *,
    max_communities: int = 100,
    init_communities: int | None = None,
    start: str | ArrayLike | None = None,
    moves: MovesOption = True,
    num_batches: int = 1,
    schedule: Stochastic | None = None,
    max_laps: int = 2000,
    tolerance: float | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
    callback: Callable[[Result], None] | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit the model that you state by variational inference. `hdpvi.communities` chooses one for you.

    Ctrl-C returns the fit so far, with a warning.

    Args:
        key: for the start and the moves. The same key gives the same fit.
        model: the paper's `HDPMMSB`, which ignores weights; or `DegreeCorrected`, which uses them, and takes no
            `num_batches`, `schedule` or `mesh`.
        graph: a `Graph`, pairs of node ids, a SciPy sparse matrix or a NetworkX graph.
        max_communities: a cap on their number.
        init_communities: the number to start from: by default `max_communities`, or one for every five nodes. A
            `DegreeCorrected` fit by default starts from as many as the evidence favours.
        start: for `HDPMMSB`, "spectral" (the default) or the paper's "random". For `DegreeCorrected`, "modularity"
            (the default), "random", or (N, K) memberships.
        moves: whether to split, merge and delete communities where that raises the ELBO; or a list of the moves to
            try, from `mmsb.moves` or of your own.
        num_batches: more than one gives memoized inference over batches of nodes. Each keeps an N x K array.
        schedule: a `Stochastic`, for graphs too large for N^2 work.
        max_laps: a limit on passes over the graph, those that try out moves included.
        tolerance: laps have converged when one gains less than this many nats per node: by default 0.02, or 0.001
            for `DegreeCorrected`.
        mesh: devices to shard tiles of nodes over. Across processes, each may pass a part of the links and of the
            missing pairs, over the same nodes; those lists are pooled once.
        checkpoint: a path or a `hdpvi.Checkpoint`. Repeating the call resumes from it, to the same result.
        callback: called after each lap with the result so far.
        progress: whether to show a bar; by default only in a terminal or a notebook.

    Returns:
        The model, its posterior, and the ELBO after each lap.

    >>> cliques = [(i, j) for i in range(12) for j in range(i) if i // 6 == j // 6]
    >>> fit(jax.random.key(0), DegreeCorrected(), [*cliques, (0, 6)]).num_communities
    2
    """
    if not is_eager(key, model, graph):
        raise TypeError("fit loops in Python and cannot be traced: use mmsb.init and mmsb.laps")
    key = random_key(key)
    methods_of(model)
    check_sizes("communities", count("max_communities", max_communities), init_communities)
    max_laps = count("max_laps", max_laps)
    tolerance = None if tolerance is None else real("tolerance", tolerance, least=0)
    monitor = Monitor(progress, callback, checkpoint)
    if isinstance(model, DegreeCorrected):
        if num_batches != 1 or schedule is not None or mesh is not None:
            raise ValueError(
                "DegreeCorrected takes no num_batches, schedule or mesh: its pass already follows the links"
            )
        graph = as_graph(graph, weighted=True)
        return corrected.fit(
            key, model, graph, max_communities, init_communities, start, moves, max_laps, tolerance, monitor
        )
    graph = as_graph(graph)
    mesh = sharding.flat_mesh(mesh)
    if schedule is not None and instance("schedule", schedule, Stochastic) and (num_batches != 1 or mesh):
        raise ValueError("a Stochastic schedule takes no num_batches or mesh")
    start_kind = choice("start", STARTS[0] if start is None else start, STARTS)  # type: ignore[arg-type]
    size = init_communities or min(max_communities, max(graph.num_nodes // NODES_PER_COMMUNITY, 2))
    num_batches = min(count("num_batches", num_batches), graph.num_nodes)
    dtype = jax.dtypes.canonicalize_dtype(float)
    # Births that fail are not free here: their laps fade the small memberships that predict links.
    may_be_too_few = (init_communities or max_communities) < max_communities
    default_moves = tuple(move for move in DEFAULT if may_be_too_few or not isinstance(move, Birth))
    options = Options(
        threshold=(TOLERANCE if tolerance is None else tolerance) * graph.num_nodes,
        max_laps=max_laps,
        moves=as_moves(moves, default_moves),
        max_states=max_communities,
    )
    memory.check(*_needs(graph, size, num_batches))

    def options_digest() -> str:
        """Checkpoints are known by this, so its order must never change."""
        beginning = key, model, model.assortative, size, start_kind
        search = moves_label(moves), num_batches, repr(schedule), options.threshold, dtype.name
        return digest((*beginning, *search), graph.directed, repr(graph.node_ids.tolist()))

    def run() -> Result:
        common = sharding.shared_digest(mesh, options_digest())
        whole = _pooled(mesh, graph)
        saved = monitor.restore(lambda: common + digest(whole), mesh, model=model, settings=str(max_communities))
        engine = Engine(key, new_views(model), whole, dtype, size, schedule, mesh, start_kind, num_batches)
        best = drive(engine, generator(key), options, monitor, saved)
        closing = float(engine.elbo(best.state.parameters))
        if schedule is None:  # The closing local step can only raise the ELBO; a fall is rounding.
            closing = max(closing, best.trace[-1])
        result = engine.result(best.state, [*best.trace[:-1], closing], best.converged)
        return result._noted(moves=tuple(best.history))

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
