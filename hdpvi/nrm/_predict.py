"""What a posterior says about rows and clusters. Arrays over clusters are indexed by their numbers."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.checks import count as whole_number
from hdpvi._foundation.devices.precision import call_in_float64, is_eager, new_views
from hdpvi._foundation.numerics.stable import logsumexp
from hdpvi._foundation.pytrees import Struct
from hdpvi.emissions._internal import Tokens, gaussian_within, takes_documents, tokens_of
from hdpvi.nrm import _rows
from hdpvi.nrm._model import NRMMixture, Posterior, check_pair
from hdpvi.nrm._scorers import scorer_of
from hdpvi.nrm._steps import check_columns

GAUSSIAN_BATCH = 128  # rows that are scored in one matrix product


class Parameters(Struct, saved_as="nrm.Parameters"):
    """Posterior means, for the K clusters. A number that a continued stream has retired has no size and no weight.

    A cluster of several pieces has the parameters of all its rows together.

    Attributes:
        sizes: (K,) the expected number of rows.
        weights: (K,) the probability that the next row joins. What they lack of one is that of a new cluster.
        emissions: the family's parameters by name, each with a first axis of clusters.
    """

    sizes: Any
    weights: Any
    emissions: dict[str, Any]


def log_predictive(model: NRMMixture, posterior: Posterior, rows: Any) -> Any:
    """log p(row | the stream so far), a new cluster included; for documents, with the multinomial coefficient.

    Args:
        model: the mixture and its priors.
        posterior: the clusters so far, such as a result's `posterior`.
        rows: (N, D) vectors; or (N, V) word counts as an array, a sparse matrix or `hdpvi.Documents`.

    Returns:
        (N,) in nats. A low one marks an unusual row. For a row with latents, such as the missing cells of a Gaussian,
        it is a lower bound, which is tight in a large cluster.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, nrm

        counts, labels, _ = datasets.bars()  # 200 documents over 64 words
        model = nrm.NRMMixture(emissions.Multinomial(64, concentration=0.5))
        result = nrm.fit(jax.random.key(0), model, counts)
        assert nrm.log_predictive(model, result.posterior, counts).shape == (200,)
        ```
    """
    return _per_row("density", model, posterior, rows)


def responsibilities(model: NRMMixture, posterior: Posterior, rows: Any) -> Any:
    """The probability of each existing cluster. Under jit there is a column for each slot.

    Args:
        model: the mixture and its priors.
        posterior: the clusters so far, such as a result's `posterior`.
        rows: (N, D) vectors; or (N, V) word counts as an array, a sparse matrix or `hdpvi.Documents`.

    Returns:
        (N, K) probabilities.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, nrm

        counts, labels, _ = datasets.bars()  # 200 documents over 64 words
        model = nrm.NRMMixture(emissions.Multinomial(64, concentration=0.5))
        result = nrm.fit(jax.random.key(0), model, counts)
        assert nrm.responsibilities(model, result.posterior, counts).shape == (200, result.num_clusters)
        ```
    """
    shares = _per_row("shares", model, posterior, rows)
    return by_number(posterior, shares) if isinstance(shares, np.ndarray) else shares


def assignments(model: NRMMixture, posterior: Posterior, rows: Any) -> Any:
    """The most probable existing cluster, or -1 for an empty or missing row.

    Args:
        model: the mixture and its priors.
        posterior: the clusters so far, such as a result's `posterior`.
        rows: (N, D) vectors; or (N, V) word counts as an array, a sparse matrix or `hdpvi.Documents`.

    Returns:
        (N,) cluster numbers.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, nrm

        counts, labels, _ = datasets.bars()  # 200 documents over 64 words
        model = nrm.NRMMixture(emissions.Multinomial(64, concentration=0.5))
        result = nrm.fit(jax.random.key(0), model, counts)
        assert nrm.assignments(model, result.posterior, counts).shape == (200,)
        ```
    """
    return _per_row("label", model, posterior, rows)


def parameters(model: NRMMixture, posterior: Posterior) -> Parameters:
    """The fitted parameters in readable form.

    Args:
        model: the mixture and its priors.
        posterior: the clusters so far, such as a result's `posterior`.

    Returns:
        The (K,) sizes and weights, and the family's parameters by name.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, nrm

        counts, labels, _ = datasets.bars()  # 200 documents over 64 words
        model = nrm.NRMMixture(emissions.Multinomial(64, concentration=0.5))
        result = nrm.fit(jax.random.key(0), model, counts)
        topics = nrm.parameters(model, result.posterior).emissions["probabilities"]
        assert topics.shape == (result.num_clusters, 64)
        ```
    """
    model = check_pair(model, posterior)
    found = call_in_float64(_parameters, model, posterior)
    emissions = jax.tree.map(lambda x: x[_slots(posterior)], found.emissions)
    return Parameters(by_number(posterior, found.sizes), by_number(posterior, found.weights), emissions)


def by_number(posterior: Posterior, x: Any) -> np.ndarray:
    """(..., K) the sums of (..., C) values over the slots that have each number."""
    active = np.asarray(posterior.active)
    sums = np.zeros((*np.shape(x)[:-1], posterior._num_numbers), np.asarray(x).dtype)
    np.add.at(sums.T, np.asarray(posterior._slot_numbers)[active], np.asarray(x).T[active])
    return sums


def _pooled(posterior: Posterior, x: Array) -> Array:
    """(..., C) in each slot, the sum over the slots of its cluster."""
    if posterior.numbers is None:
        return x
    first = (posterior.numbers == posterior.numbers[:, None]).argmax(1)
    return jnp.zeros_like(x).at[..., first].add(x)[..., first]


def _slots(posterior: Posterior) -> np.ndarray:
    """(K,) a slot of each number; for a retired one, a free slot."""
    active = np.asarray(posterior.active)
    slots = np.full(posterior._num_numbers, active.argmin())
    slots[np.asarray(posterior._slot_numbers)[active]] = np.flatnonzero(active)
    return slots


def top_words(
    model: NRMMixture, posterior: Posterior, vocabulary: Sequence[str] | None = None, count: int = 10
) -> list[list[Any]]:
    """Each cluster's `count` most probable words: from `vocabulary`, or else their column numbers.

    Args:
        model: the mixture and its priors.
        posterior: the clusters so far, such as a result's `posterior`.
        vocabulary: the word of each of the V columns.
        count: how many words to give for each cluster.

    Returns:
        K lists of words, the most probable first.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, nrm

        counts, labels, _ = datasets.bars()  # 200 documents over 64 words
        model = nrm.NRMMixture(emissions.Multinomial(64, concentration=0.5))
        result = nrm.fit(jax.random.key(0), model, counts)
        print(nrm.top_words(model, result.posterior, count=8)[0])
        ```
    """
    family = check_pair(model, posterior).family
    probabilities: Any
    if takes_documents(family):  # The counts rank the words, and need nothing compiled.
        probabilities = by_number(posterior, posterior.statistics[:-1]).T + np.asarray(family.concentration)
    else:
        probabilities = parameters(model, posterior).emissions.get("probabilities")
    if probabilities is None:
        raise TypeError(f"top_words needs Multinomial or Categorical emissions, not {type(model.family).__name__}")
    words = np.arange(probabilities.shape[1]) if vocabulary is None else np.asarray(vocabulary)
    if len(words) != probabilities.shape[1]:
        raise ValueError(f"vocabulary must have {probabilities.shape[1]} words, got {len(words)}")
    best = words[np.argsort(-probabilities, axis=1, kind="stable")[:, : whole_number("count", count)]].tolist()
    return [line if posterior.active[slot] else [] for line, slot in zip(best, _slots(posterior), strict=True)]


def _per_row(output: str, model: NRMMixture, posterior: Posterior, x: Any) -> Any:
    model = check_pair(model, posterior)
    dtype, width = jnp.result_type(float), _rows.width_of(model.family, len(posterior.statistics))
    if not is_eager(model, posterior, x):
        return _score(model, posterior, _rows.read_rows(model.family, x, width=width), None, output, dtype)
    parts = []
    with jax.enable_x64():
        model_there, posterior_there = jax.device_put(new_views((model, posterior)))
        for block, size in _rows.blocks(model.family, x, width):
            check_columns(model, posterior, block)
            parts.append(score_block(output, model_there, posterior_there, block, dtype)[:size])
    if not parts:
        raise ValueError("there are no rows")
    return np.concatenate(parts)


def score_block(output: str, model: NRMMixture, posterior: Posterior, block: _rows.Data, dtype: Any) -> np.ndarray:
    """Each row's "density", "shares" or "label", in 64-bit mode."""
    return np.asarray(_score(model, posterior, block, tokens_of(model.family, block), output, dtype))


@partial(jax.jit, static_argnames=("output", "dtype"))
def _score(
    model: NRMMixture, posterior: Posterior, data: _rows.Data, tokens: Tokens | None, output: str, dtype: Any
) -> Array:
    rows = _rows.as_rows(model.family, data, dtype, differentiable=True)
    log_urn = jax.nn.log_softmax(posterior._log_urn(model)[0])
    score = rows.scorer(posterior.statistics)
    if tokens is not None:
        score = partial(scorer_of(rows, tokens).scores, posterior.statistics.astype(float), None)

    def visit(row: Array) -> Array:
        logits = log_urn + jnp.where(rows.present[row], score(row), 0)
        if output == "density":
            return jnp.where(rows.present[row], logsumexp(logits) + rows.log_base[row], 0)
        shares = jax.nn.softmax(logits, where=posterior.active)
        if output == "shares":
            return shares
        likeliest = posterior._slot_numbers[_pooled(posterior, shares).argmax()]
        return jnp.where(rows.present[row] & posterior.active.any(), likeliest, -1)

    batch = GAUSSIAN_BATCH if gaussian_within(model.family) and len(rows.present) % GAUSSIAN_BATCH == 0 else None
    return lax.map(visit, jnp.arange(len(rows.present), dtype=jnp.int32), batch_size=batch)


@jax.jit
def _parameters(model: NRMMixture, posterior: Posterior) -> Parameters:
    statistics = _pooled(posterior, posterior.statistics)
    emissions = jax.vmap(lambda s: model.family.parameters(model.family.mean_weights(s)), 1)(statistics)
    return Parameters(posterior.sizes, jax.nn.softmax(posterior._log_urn(model)[0]), emissions)
