"""The part of `mmsb.fit` that is the degree-corrected model's own."""

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from hdpvi._foundation.checks import choice
from hdpvi._foundation.devices import memory
from hdpvi._foundation.devices.memory import Need
from hdpvi.data import Graph
from hdpvi.memoized._internal import Monitor, MovesOption, Options, as_moves, digest, drive, generator, moves_label
from hdpvi.mmsb._corrected.engine import RESOLUTIONS, STARTS, Engine
from hdpvi.mmsb._corrected.model import DegreeCorrected
from hdpvi.mmsb._result import Result
from hdpvi.mmsb.moves import DEFAULT, Spread

TOLERANCE = 1e-3  # nats per node
RESTART_LINKS = 20_000  # Restarts share this many links among them, since a small graph's are cheap and matter most.
COPIES_OF_MEMBERSHIPS = 12  # among a state, a proposal, its draft and a step's temporaries
BYTES_PER_LINK = 100  # for each direction, on the host and the device


def fit(
    key: Array,
    model: DegreeCorrected,
    graph: Graph,
    max_communities: int,
    init_communities: int | None,
    start: str | ArrayLike | None,
    moves: MovesOption,
    max_laps: int,
    tolerance: float | None,
    monitor: Monitor,
) -> Result:
    first = _checked_start(start, graph, max_communities, init_communities)
    dtype = jax.dtypes.canonicalize_dtype(float)
    restarts = np.clip(RESTART_LINKS // max(graph.num_links, 1), 1, len(RESOLUTIONS))
    options = Options(
        threshold=(TOLERANCE if tolerance is None else tolerance) * graph.num_nodes,
        max_laps=max_laps,
        moves=as_moves(moves, (*DEFAULT, Spread()) if model.overlapping else DEFAULT),
        num_restarts=int(restarts) if isinstance(first, str) else 1,
        max_states=max_communities,
    )
    memory.check(*_needs(graph, min(max_communities, graph.num_nodes), dtype))

    def fingerprint() -> str:
        """Checkpoints are known by this, so its order must never change."""
        beginning = key, repr(model), first, init_communities
        search = moves_label(moves), max_communities, options.threshold, dtype.name
        return digest(beginning, search, graph, graph.directed, repr(graph.node_ids.tolist()))

    def run() -> Result:
        saved = monitor.restore(fingerprint, model=model)
        monitor.show("grouping the nodes", steps=0)
        start_rng, search_rng = generator(key).spawn(2)
        engine = Engine(start_rng, model, graph, dtype, first, init_communities, max_communities)
        best = drive(engine, search_rng, options, monitor, saved)
        state = engine.closed(best.state) if options.moves else best.state
        result = engine.result(state, [*best.trace[:-1], float(state.objective)], best.converged)
        return result._noted(moves=tuple(best.history))

    return monitor.run(run)


def _checked_start(
    start: str | ArrayLike | None, graph: Graph, max_communities: int, init_communities: int | None
) -> str | np.ndarray:
    if start is None or isinstance(start, str):
        return choice("start", STARTS[0] if start is None else start, STARTS)
    shares = np.asarray(start)
    if init_communities is not None:
        raise ValueError("memberships as a start already say how many communities there are: omit init_communities")
    if shares.ndim != 2 or len(shares) != graph.num_nodes or not 1 <= shares.shape[1] <= max_communities:
        raise ValueError(
            f"start must have shape ({graph.num_nodes}, K) with K up to max_communities, not {shares.shape}"
        )
    if shares.dtype.kind not in "biuf" or not (shares >= 0).all() or not np.allclose(shares.sum(1), 1, atol=1e-3):
        raise ValueError("start must have shares that are not negative, and sum to one for each node")
    return shares


def _needs(graph: Graph, size: int, dtype: np.dtype) -> list[Need]:
    return [
        Need(
            graph.num_nodes * size * dtype.itemsize * COPIES_OF_MEMBERSHIPS,
            f"the memberships of {graph.num_nodes:,} nodes in {size:,} communities",
            "lower max_communities",
        ),
        Need(2 * graph.num_links * BYTES_PER_LINK, f"{graph.num_links:,} links", "fit a part of the graph"),
    ]
