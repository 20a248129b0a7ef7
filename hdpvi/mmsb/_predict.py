"""What a posterior says about nodes and pairs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hdpvi._foundation.checks import instance, is_traced
from hdpvi._foundation.devices.precision import precisely
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data._internal import rows_of
from hdpvi.mmsb._corrected import predict as corrected
from hdpvi.mmsb._corrected.model import DegreeCorrected, DegreeCorrectedPosterior
from hdpvi.mmsb._model import HDPMMSB, Posterior, check_pair

PAIRS_AT_ONCE = 4096  # bounds the memory, at this many rows of memberships


def memberships(posterior: Posterior | DegreeCorrectedPosterior) -> Any:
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
    if isinstance(posterior, DegreeCorrectedPosterior):
        return posterior.memberships
    return precisely(_memberships, instance("posterior", posterior, Posterior).replace(ids=None))


def block_probabilities(model: HDPMMSB | DegreeCorrected, posterior: Posterior | DegreeCorrectedPosterior) -> Any:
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
    if isinstance(model, DegreeCorrected):
        return corrected.block_probabilities(instance("posterior", posterior, DegreeCorrectedPosterior))
    check_pair(model, posterior)
    return precisely(_block_probabilities, model, posterior.replace(ids=None))


def link_probability(
    model: HDPMMSB | DegreeCorrected, posterior: Posterior | DegreeCorrectedPosterior, pairs: Any
) -> Any:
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
    if isinstance(model, DegreeCorrected):
        fitted = instance("posterior", posterior, DegreeCorrectedPosterior)
        if is_traced(fitted, pairs):
            raise TypeError("the links of a DegreeCorrected fit are predicted on the host, and cannot be traced")
        return corrected.link_probability(fitted, rows_of("pairs", pairs, fitted.ids, len(fitted.memberships)))
    check_pair(model, posterior)
    assert isinstance(posterior, Posterior)
    if is_traced(pairs) and posterior.ids is not None:
        raise TypeError("traced pairs cannot be looked up by id: pass row numbers and posterior.replace(ids=None)")
    rows = pairs if is_traced(pairs) else rows_of("pairs", pairs, posterior.ids, len(posterior.theta))
    return precisely(_link_probability, model, posterior.replace(ids=None), rows)


@jax.jit
def _memberships(posterior: Posterior) -> Array:
    theta = jnp.where(posterior._active, posterior.theta[:, :-1], 0)
    return theta / theta.sum(1, keepdims=True)


@jax.jit
def _block_probabilities(model: HDPMMSB, posterior: Posterior) -> Array:
    zeros, ones = model._pseudocounts + posterior.blocks
    means = ones / (zeros + ones)
    return jnp.where(jnp.eye(len(means), dtype=bool), means, model.epsilon) if model.assortative else means


@jax.jit
def _link_probability(model: HDPMMSB, posterior: Posterior, rows: Array) -> Array:
    right = _memberships(posterior)
    left = dot(right, _block_probabilities(model, posterior))
    return jax.lax.map(lambda pair: (left[pair[0]] * right[pair[1]]).sum(), rows, batch_size=PAIRS_AT_ONCE)
