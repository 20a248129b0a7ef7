"""What a posterior of either blockmodel says about nodes and pairs."""

from typing import Any

from hdpvi.mmsb._interface import AnyPosterior, Model, methods_of


def memberships(posterior: AnyPosterior) -> Any:
    """Each node's shares of the communities: E[pi], renormalised over those that were fitted.

    Args:
        posterior: that of a result, or from `init` or `laps`.

    Returns:
        (N, K) rows that sum to one. Row i is node `posterior.node_ids[i]`.

    Example:
        ```python
        import jax
        from hdpvi import Graph, datasets, mmsb

        graph, model = Graph.from_edges(datasets.toy_graph().pairs, 200), mmsb.HDPMMSB()
        posterior = mmsb.init(jax.random.key(0), model, graph, max_communities=6)
        labels = mmsb.memberships(posterior).argmax(1)
        ```
    """
    if not isinstance(posterior, AnyPosterior):
        raise TypeError(
            f"posterior must be of type Posterior or DegreeCorrectedPosterior, got {type(posterior).__name__}"
        )
    return posterior.memberships


def block_probabilities(model: Model, posterior: AnyPosterior) -> Any:
    """E[w]: the probability of a link, by the communities of sender and receiver.

    For `DegreeCorrected` it is that between nodes of their communities' mean degrees.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.

    Returns:
        (K, K) probabilities, with the sender's community in the rows.

    Example:
        ```python
        import jax
        from hdpvi import Graph, datasets, mmsb

        graph, model = Graph.from_edges(datasets.toy_graph().pairs, 200), mmsb.HDPMMSB()
        posterior = mmsb.init(jax.random.key(0), model, graph, max_communities=6)
        assert mmsb.block_probabilities(model, posterior).shape == (6, 6)
        ```
    """
    return methods_of(model, posterior).block_probabilities(model, posterior)


def link_probability(model: Model, posterior: AnyPosterior, pairs: Any) -> Any:
    """The probability of a link for each pair. For the paper's model it is E[pi_i]^T E[w] E[pi_j] (Eq. 29).

    For `DegreeCorrected` it also follows the nodes' degrees, and their common neighbours by the share
    `posterior.closure`; `posterior.replace(closure=0)` leaves those out. That runs on the host, and cannot be traced.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        pairs: (n, 2) node ids, as the graph gave them.

    Returns:
        (n,) probabilities.

    Example:
        ```python
        import jax
        from hdpvi import Graph, datasets, mmsb

        graph, model = Graph.from_edges(datasets.toy_graph().pairs, 200), mmsb.HDPMMSB()
        posterior = mmsb.init(jax.random.key(0), model, graph, max_communities=6)
        assert mmsb.link_probability(model, posterior, [(0, 1), (0, 2)]).shape == (2,)
        ```
    """
    return methods_of(model, posterior).link_probability(model, posterior, pairs)
