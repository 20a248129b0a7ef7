"""`fit`: the driver that loops over the pure steps."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from hdpvi._checks import check_sizes, choice, count, instance, random_key, real
from hdpvi._precision import fresh, is_eager
from hdpvi.data._graph import as_graph
from hdpvi.memoized._moves import run_together
from hdpvi.memoized._progress import progress_bar
from hdpvi.mmsb._engine import Engine, Stochastic, trimmed
from hdpvi.mmsb._model import HDPMMSB
from hdpvi.mmsb._result import Result
from hdpvi.mmsb._search import Search
from hdpvi.mmsb._starts import STARTS, guess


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
    callback: Callable[[Result], None] | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit the model by variational inference. Communities are merged and deleted, never born.

    Args:
        graph: a `Graph`, pairs of node ids, a SciPy sparse matrix or a NetworkX graph.
        init_communities: the number to start from: by default `max_communities`, or one for every five nodes.
        start: "spectral", or the paper's "random".
        moves: whether to merge and delete communities where that raises the ELBO.
        num_batches: more than one gives memoized inference over batches of nodes. Each keeps an N x K array.
        schedule: a `Stochastic`, for graphs too large for N^2 work.
        max_laps: a limit on passes over the graph, those that try out moves included.
        tolerance: laps have converged when one gains less than this many nats per node.
        callback: called after each lap with the result so far.
        progress: whether to show a bar; by default only in a terminal or a notebook.
    """
    if not is_eager(key, model, graph):
        raise TypeError("fit loops in Python and cannot be traced: use mmsb.init, local_step and global_step")
    key, model, graph = random_key(key), instance("model", model, HDPMMSB), as_graph(graph)
    check_sizes("communities", count("max_communities", max_communities), init_communities)
    size = init_communities or min(max_communities, max(graph.num_nodes // 5, 2))
    if schedule is not None and instance("schedule", schedule, Stochastic) and num_batches != 1:
        raise ValueError("num_batches is for memoized inference, not a Stochastic schedule")
    num_batches, max_laps = min(count("num_batches", num_batches), graph.num_nodes), count("max_laps", max_laps)
    threshold = real("tolerance", tolerance, least=0) * graph.num_nodes
    dtype, caller_x64 = jax.dtypes.canonicalize_dtype(float), jax.enable_x64.value

    with progress_bar(progress) as bar, jax.enable_x64():
        engine = Engine(key, fresh(model), graph, dtype, size, schedule)
        usage, blocks = _guess(key, engine.graph, size, choice("start", start, STARTS), model.assortative)
        search = Search(engine, engine.begin(usage, blocks, num_batches), threshold)

        def result() -> Result:
            return Result(
                model, trimmed(search.state.parameters.posterior, graph), np.array(search.trace), search.converged
            )

        def report() -> None:
            bar.set_postfix_str(f"{len(search.names)} communities, ELBO {search.elbo:,.1f}", False)
            bar.update()
            if callback is not None:
                with jax.enable_x64(caller_x64):
                    callback(result())

        run_together([search], lambda states: [engine.lap(states[0], search.clock)], moves, max_laps, report)
        closing = float(engine.elbo(search.state.parameters))
        search.trace[-1] = closing if schedule else max(closing, search.trace[-1])
        return result()


_guess = jax.jit(guess, static_argnums=(2, 3, 4))
