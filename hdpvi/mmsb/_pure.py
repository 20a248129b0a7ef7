"""The pure steps of either blockmodel, for use under jit, vmap and grad."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hdpvi._foundation.checks import check_sizes, choice, count, instance, random_key
from hdpvi._foundation.devices.precision import call_in_float64
from hdpvi.data import Graph
from hdpvi.data._internal import as_graph
from hdpvi.mmsb._corrected.model import DegreeCorrectedStatistics
from hdpvi.mmsb._interface import AnyPosterior, Model, methods_of
from hdpvi.mmsb._model import Statistics
from hdpvi.mmsb._starts import STARTS


def init(
    key: Array,
    model: Model,
    graph: Any,
    *,
    max_communities: int = 20,
    init_communities: int | None = None,
    start: str = "spectral",
) -> Any:
    """A first posterior with room for `max_communities`, of which `init_communities` (by default all) are active.

    Args:
        key: for the random parts of the start.
        model: `HDPMMSB` or `DegreeCorrected`.
        graph: anything that `fit` accepts.
        max_communities: the size of the arrays; static under jit. `DegreeCorrected` keeps no spare columns.
        init_communities: how many to start from.
        start: "spectral", or the paper's "random".

    Returns:
        A posterior for `laps` or `local_step`.

    Example:
        ```python
        import jax
        from hdpvi import Graph, datasets, mmsb

        graph, model = Graph.from_edges(datasets.toy_graph().pairs, 200), mmsb.HDPMMSB()
        posterior = mmsb.init(jax.random.key(0), model, graph, max_communities=6)
        assert posterior.num_communities == 6
        ```
    """
    methods = methods_of(model)
    graph = as_graph(graph, weighted=model.corrects_degrees)
    check_sizes("communities", count("max_communities", max_communities), init_communities)
    sizes = {"capacity": max_communities, "size": init_communities or max_communities}
    posterior = methods.init(
        random_key(key), model, graph.replace(_ids=None), **sizes, start=choice("start", start, STARTS)
    )
    return posterior.replace(ids=graph._ids)


def local_step(model: Model, posterior: AnyPosterior, graph: Any) -> Any:
    """The statistics of the best q(s, r) given `posterior`, at a cost of order N^2 K (Stephenson, Eq. 27):

        q(s_ij = k, r_ij = l) proportional to exp(E[log pi_ik] + E[log pi_jl] + E[log p(y_ij | w_kl)])

    For `DegreeCorrected` the cost follows the links. Without overlap, its step moves each node's q(z) towards the best.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        graph: anything that `fit` accepts, with the nodes of `posterior`.

    Returns:
        Each node's expected use of each community, each block's expected links and non-links, and the entropy.

    Example:
        ```python
        import jax
        from hdpvi import Graph, datasets, mmsb

        graph, model = Graph.from_edges(datasets.toy_graph().pairs, 200), mmsb.HDPMMSB()
        posterior = mmsb.init(jax.random.key(0), model, graph, max_communities=6)
        assert mmsb.local_step(model, posterior, graph).usage.shape == (200, 6)
        ```
    """
    return methods_of(model, posterior).local_step(*_anonymous(model, posterior, graph), dtype=jnp.result_type(float))


def global_step(model: Model, posterior: AnyPosterior, statistics: Statistics | DegreeCorrectedStatistics) -> Any:
    """The best q(pi) and q(w) for `statistics`, after a step on q(u):

        q(pi_i) = Dirichlet(alpha E[beta] + usage_i)
        q(w_kl) = Beta(the prior's pseudocounts + the block's expected links and non-links)

    Args:
        model: the model that `posterior` belongs with.
        posterior: gives the number of communities, and the q(u) to start from.
        statistics: of the whole graph, from `local_step`.

    Returns:
        The new posterior.

    Example:
        ```python
        import jax
        from hdpvi import Graph, datasets, mmsb

        graph, model = Graph.from_edges(datasets.toy_graph().pairs, 200), mmsb.HDPMMSB()
        posterior = mmsb.init(jax.random.key(0), model, graph, max_communities=6)
        posterior = mmsb.global_step(model, posterior, mmsb.local_step(model, posterior, graph))
        ```
    """
    methods = methods_of(model, posterior)
    after, _ = methods.global_step(
        model, posterior.replace(ids=None), instance("statistics", statistics, methods.statistics)
    )
    return after.replace(ids=posterior.ids)


def laps(model: Model, posterior: AnyPosterior, graph: Any, num_laps: int) -> tuple[Any, Array]:
    """Local and global steps in turn, as one compiled call. The number of communities stays as it is.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        graph: anything that `fit` accepts, with the nodes of `posterior`.
        num_laps: how many; static under jit.

    Returns:
        The last posterior, and the (num_laps,) ELBO after each lap.

    Example:
        ```python
        import jax
        from hdpvi import Graph, datasets, mmsb

        graph, model = Graph.from_edges(datasets.toy_graph().pairs, 200), mmsb.HDPMMSB()
        posterior = mmsb.init(jax.random.key(0), model, graph, max_communities=6)
        posterior, elbos = mmsb.laps(model, posterior, graph, 5)
        assert elbos[-1] > elbos[0]
        ```
    """
    after, trace = _laps(*_anonymous(model, posterior, graph), count("num_laps", num_laps))
    return after.replace(ids=posterior.ids), trace


@partial(jax.jit, static_argnums=3)
def _laps(model: Model, posterior: AnyPosterior, graph: Graph, num_laps: int) -> tuple[Any, Array]:
    def lap(posterior: AnyPosterior, _: None) -> tuple[Any, Array]:
        return methods_of(model).global_step(model, posterior, local_step(model, posterior, graph))

    return jax.lax.scan(lap, methods_of(model).steppable(model, posterior, graph), length=num_laps)


def elbo(model: Model, posterior: AnyPosterior, data: Any) -> Any:
    """The evidence lower bound.

    For `DegreeCorrected` it is counted from that of one community, and has the global factors that suit the local ones.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        data: a graph, which gets the best q(s, r); or the `Statistics` of a local step.

    Returns:
        A scalar, in nats.

    Example:
        ```python
        import jax
        from hdpvi import Graph, datasets, mmsb

        graph, model = Graph.from_edges(datasets.toy_graph().pairs, 200), mmsb.HDPMMSB()
        posterior = mmsb.init(jax.random.key(0), model, graph, max_communities=6)
        assert mmsb.elbo(model, posterior, graph) < 0
        ```
    """
    methods = methods_of(model, posterior)
    if isinstance(data, methods.statistics):
        arguments = model, posterior.replace(ids=None), data
    else:
        arguments = _anonymous(model, posterior, data)
    return call_in_float64(partial(methods.elbo, dtype=jnp.result_type(float)), *arguments)


def _anonymous(model: Model, posterior: AnyPosterior, data: Any) -> tuple[Model, AnyPosterior, Graph]:
    """Checked arguments without node ids, which would make each graph compile anew."""
    methods_of(model, posterior)
    graph = as_graph(data, weighted=model.corrects_degrees)
    if (graph.num_nodes, graph.directed, graph._ids) != (posterior._num_nodes, posterior.directed, posterior.ids):
        raise ValueError("the posterior is for a graph with other nodes or another direction than this one")
    return model, posterior.replace(ids=None), graph.replace(_ids=None)
