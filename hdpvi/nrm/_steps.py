"""Assumed density filtering and expectation propagation (Tank, Foti and Fox, Algorithms 1 and 2)."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.checks import count, instance, is_traced
from hdpvi._foundation.devices.precision import call_in_float64
from hdpvi._foundation.numerics.stable import finite_max
from hdpvi.data import Documents
from hdpvi.data._internal import BLOCK_ROWS, in_blocks, names_of
from hdpvi.nrm import _rows
from hdpvi.nrm._model import NRMMixture, Posterior, check_pair
from hdpvi.nrm._rows import Data, Rows

LATENT_ROUNDS = 20
SEEN_PER_BLOCK_ROW = 8  # so that no block outweighs the clusters that score it
SUMS = ("statistics", "sizes", "log_vacancies")  # the fields of a posterior that add over rows


def init(model: NRMMixture, *, max_clusters: int = 127, num_columns: int | None = None) -> Posterior:
    """The posterior before any row.

    Args:
        model: the mixture and its priors.
        max_clusters: how many clusters there is room for.
        num_columns: D, which is needed only if the family's prior suits any number.

    Returns:
        A posterior with no clusters, for `update`.

    Example:
        ```python
        from hdpvi import datasets, emissions, nrm

        counts, labels, _ = datasets.bars()  # 200 documents over 64 words
        model = nrm.NRMMixture(emissions.Multinomial(64, concentration=0.5))
        assert nrm.init(model, max_clusters=31).num_clusters == 0
        ```
    """
    num_columns = num_columns or instance("model", model, NRMMixture).family.num_columns
    if num_columns is None:
        raise ValueError(f"give num_columns: this {type(model.family).__name__} prior does not say how many there are")
    return empty(
        _rows.num_features(model.family, count("num_columns", num_columns)), count("max_clusters", max_clusters) + 1
    )


def empty(num_features: int, slots: int) -> Posterior:
    zero = np.zeros((), np.int32)
    return Posterior(
        np.zeros((num_features, slots)), np.zeros(slots), np.zeros(slots), np.full(slots, -1, np.int32), zero, zero
    )


def update(model: NRMMixture, posterior: Posterior, rows: Any, *, block_size: int = 1) -> Posterior:
    """Filter a chunk of rows, in order. With the default `block_size`, any chunking of a stream gives one posterior.

    `rows` is an array, a sparse matrix or `Documents`. Empty documents and missing rows change nothing. A row that
    needs a slot when none is left joins the existing clusters, and is counted in `num_refused`, with a warning.

    Args:
        model: the mixture and its priors.
        posterior: the clusters so far, such as a result's `posterior`.
        rows: (N, D) vectors; or (N, V) word counts as an array, a sparse matrix or `hdpvi.Documents`.
        block_size: the most rows to score together, against the clusters as they were before them, which suits a
            GPU. One is the method of Tank, Foti and Fox. A block ends at a row that opens a cluster, and holds at most
            an eighth as many rows as have been seen. Above one, reverse-mode gradients do not pass through.

    Returns:
        The posterior after these rows, with the same room.

    Example:
        ```python
        from hdpvi import datasets, emissions, nrm

        counts, labels, _ = datasets.bars()  # 200 documents over 64 words
        model = nrm.NRMMixture(emissions.Multinomial(64, concentration=0.5))
        posterior = nrm.init(model)
        for chunk in (counts[:100], counts[100:]):
            posterior = nrm.update(model, posterior, chunk)
        assert posterior.num_rows == 200
        ```
    """
    model = check_pair(model, posterior)
    data = _rows.read_rows(model.family, rows, width=_rows.width_of(model.family, len(posterior.statistics)))
    check_columns(model, posterior, data)
    run = _update if count("block_size", block_size) == 1 else partial(_update_in_blocks, block_size)
    if is_traced(model, posterior, data) or not isinstance(data, Documents):
        after = run(model, posterior, data)
    else:  # Blocks have one shape, so that chunks of any size share compiled code.
        after = posterior
        for block in in_blocks([data], BLOCK_ROWS):
            after = run(model, after, block._padded(BLOCK_ROWS), len(block))
    if not is_traced(after) and after.num_refused > posterior.num_refused:
        warnings.warn(
            f"{after.num_refused} rows found no slot for a new cluster: raise max_clusters, or use nrm.fit",
            stacklevel=2,
        )
    return after._noted(column_names=model.family.column_names or names_of(rows))


def check_columns(model: NRMMixture, posterior: Posterior, data: Data) -> None:
    columns = _rows.num_columns(data)
    if model.family.num_columns is None and _rows.num_features(model.family, columns) != len(posterior.statistics):
        raise ValueError(f"these rows have {columns} columns, which is not what the posterior has seen")


@jax.jit
def _update(model: NRMMixture, posterior: Posterior, data: Data, size: int | None = None) -> Posterior:
    rows = _rows.as_rows(model.family, data, jnp.result_type(float), differentiable=True)

    def visit(row: Array, posterior: Posterior) -> Posterior:
        weights, opened, refused = assign(model, posterior, rows.scorer(posterior.statistics)(row), rows.present[row])
        posterior = absorb(posterior, rows, row, weights, opened)
        return posterior.replace(num_refused=posterior.num_refused + refused)

    return lax.fori_loop(0, len(rows.present) if size is None else size, visit, posterior)


@partial(jax.jit, static_argnums=0)
def _update_in_blocks(
    block_size: int, model: NRMMixture, posterior: Posterior, data: Data, size: int | None = None
) -> Posterior:
    rows = _rows.as_rows(model.family, data, jnp.result_type(float), differentiable=True)
    stop = len(rows.present) if size is None else size
    places = jnp.arange(min(block_size, len(rows.present)), dtype=jnp.int32)

    def visit(carry: tuple[Array, Posterior]) -> tuple[Array, Posterior]:
        first, posterior = carry
        own = jnp.minimum(first + places, stop - 1)
        scores = jax.vmap(rows.scorer(posterior.statistics))(own)
        weights, opened, refused = jax.vmap(partial(assign, model, posterior))(scores, rows.present[own])
        opens = opened.any(1)
        taken = (
            (jnp.cumsum(opens) == opens)
            & (first + places < stop)
            & (places <= posterior.num_rows // SEEN_PER_BLOCK_ROW)
        )
        weights *= taken[:, None]
        num_rows = posterior.num_rows + (rows.present[own] & taken).sum(dtype=jnp.int32)
        return first + taken.sum(dtype=jnp.int32), posterior.replace(
            statistics=rows.add_block(posterior.statistics, own, weights),
            sizes=posterior.sizes + weights.sum(0),
            log_vacancies=posterior.log_vacancies + _log_vacancies(weights).sum(0),
            births=jnp.where((opened & taken[:, None]).any(0), num_rows - 1, posterior.births),
            num_rows=num_rows,
            num_refused=posterior.num_refused + (refused & taken).sum(dtype=jnp.int32),
        )

    return lax.while_loop(lambda carry: carry[0] < stop, visit, (jnp.int32(0), posterior))[1]


def _log_vacancies(weights: Array) -> Array:
    return jnp.log(jnp.maximum(1 - weights, 1e-12))


def assign(
    model: NRMMixture, posterior: Posterior, scores: Array, present: Array, log_u: Array | None = None
) -> tuple[Array, Array, Array]:
    """A row's soft assignment (Eq. 15), a mask of the slot that it opens, and whether it lacked one to open.

    `scores` are its (C,) log predictive densities.
    """
    log_urn, free = posterior._log_urn(model, log_u)
    logits, is_free = log_urn + jnp.where(present, scores, 0), jnp.arange(len(scores)) == free
    top = finite_max(jnp.where(is_free, -jnp.inf, logits))
    shares = jnp.exp(jnp.where(is_free, -jnp.inf, logits) - top)
    is_first = shares.sum() == 0
    total = jnp.where(is_first, 1, shares.sum())
    new = jnp.where(is_first, 1, lax.logistic(logits[free] - top - jnp.log(total)))
    wanted = present & (new > model._threshold)
    opens = wanted & (posterior.num_clusters < len(scores) - 1)
    new = jnp.where(opens, new, 0)
    weights = jnp.where(is_free, new, shares * ((1 - new) / total))
    return jnp.where(present, weights, 0), is_free & opens, wanted & ~opens


def absorb(
    posterior: Posterior, rows: Rows, row: Array, weights: Array, opened: Any = False, sign: Any = 1
) -> Posterior:
    """Add a row to the clusters with `weights` (Eq. 18), or with a `sign` of -1 take it out."""
    statistics = rows.add(posterior.statistics, row, sign * weights)
    return count_row(posterior, rows.present[row], weights, opened, sign).replace(statistics=statistics)


def count_row(posterior: Posterior, present: Array, weights: Array, opened: Any, sign: Any) -> Posterior:
    """All of `absorb` but the statistics."""
    return posterior.replace(
        sizes=posterior.sizes + sign * weights,
        log_vacancies=posterior.log_vacancies + sign * _log_vacancies(weights),
        births=jnp.where(opened, posterior.num_rows, posterior.births),
        num_rows=posterior.num_rows + (sign * present).astype(jnp.int32),
    )


def from_assignments(model: NRMMixture, rows: Any, labels: Any) -> Posterior:
    """The posterior given each row's cluster, such as true labels or a draw of `mcmc.CollapsedGibbs`.

    Args:
        model: the mixture and its priors.
        rows: (N, D) vectors; or (N, V) word counts as an array, a sparse matrix or `hdpvi.Documents`.
        labels: (N,) cluster numbers, from 0.

    Returns:
        A posterior with a cluster for each label, which `update` and `fit` can continue.

    Example:
        ```python
        from hdpvi import datasets, emissions, nrm

        counts, labels, _ = datasets.bars()  # 200 documents over 64 words
        model = nrm.NRMMixture(emissions.Multinomial(64, concentration=0.5))
        assert nrm.from_assignments(model, counts, labels).num_clusters == 16
        ```
    """
    data, labels = _rows.read_rows(instance("model", model, NRMMixture).family, rows), np.asarray(labels)
    size = _rows.num_rows(data)
    if labels.shape != (size,):
        raise ValueError(f"labels must have shape ({size},), got {labels.shape}")
    values, codes = np.unique(labels, return_inverse=True)
    posterior = call_in_float64(partial(_from_assignments, slots=1 << len(values).bit_length()), model, data, codes)
    return posterior._noted(column_names=model.family.column_names or names_of(rows))


@partial(jax.jit, static_argnames="slots")
def _from_assignments(model: NRMMixture, data: Data, labels: Array, slots: int) -> Posterior:
    """Latents are averaged under the last round's clusters, beginning from a guess at them, as in EM."""
    rows = _rows.as_rows(model.family, data, float)
    if not isinstance(rows, _rows.DenseRows) or rows.observations.hidden is None:
        return of_labels(model, data, rows, labels, slots)
    posterior = of_labels(
        model, data, rows._replace(observations=rows.observations.completed(model.family)), labels, slots
    )
    shares = labels[:, None] == jnp.arange(slots)
    statistics = lax.fori_loop(
        0, LATENT_ROUNDS, lambda _, last: rows.summed(last, jnp.arange(len(labels)), shares), posterior.statistics
    )
    return posterior.replace(statistics=statistics)


def of_labels(model: NRMMixture, data: Data, rows: Rows, labels: Array, slots: int) -> Posterior:
    def visit(row: Array, posterior: Posterior) -> Posterior:
        chosen = (jnp.arange(slots) == labels[row]) & rows.present[row]
        return absorb(posterior, rows, row, chosen.astype(float), chosen & ~posterior.active)

    nothing = empty(_rows.num_features(model.family, _rows.num_columns(data)), slots)
    return lax.fori_loop(
        0, len(labels), visit, jax.tree.map(lambda x: jnp.full(x.shape, x.flat[0], jnp.result_type(x)), nothing)
    )
