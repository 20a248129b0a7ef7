"""Assumed density filtering and expectation propagation (Tank, Foti and Fox, Algorithms 1 and 2)."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.checks import count, instance, is_traced
from hdpvi._foundation.devices.precision import precisely
from hdpvi.data import Documents
from hdpvi.data._internal import names_of
from hdpvi.nrm import _rows
from hdpvi.nrm._model import NRMMixture, Posterior, check_pair
from hdpvi.nrm._rows import Data, Rows


def init(model: NRMMixture, *, max_clusters: int = 127, num_columns: int | None = None) -> Posterior:
    """The posterior before any row. `num_columns` is needed only if the family's prior suits any number."""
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


def update(model: NRMMixture, posterior: Posterior, rows: Any) -> Posterior:
    """Filter a chunk of rows, in order. Any chunking of a stream gives the same posterior.

    `rows` is an array, a sparse matrix or `Documents`. Empty documents and missing rows change nothing. A row that
    needs a slot when none is left joins the existing clusters, and is counted in `num_refused`, with a warning.
    """
    model = check_pair(model, posterior)
    data = _rows.read_rows(model.family, rows, width=_rows.width_of(model.family, len(posterior.statistics)))
    check_columns(model, posterior, data)
    if is_traced(model, posterior, data) or not isinstance(data, Documents):
        after = _update(model, posterior, data)
    else:  # Blocks have one shape, so that chunks of any size share compiled code.
        after = posterior
        for block, size in data._blocks():
            after = _update(model, after, block, size)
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
        weights, opened, refused = assign(model, posterior, rows, row)
        posterior = absorb(posterior, rows, row, weights, opened)
        return posterior.replace(num_refused=posterior.num_refused + refused)

    return lax.fori_loop(0, len(rows.present) if size is None else size, visit, posterior)


def assign(model: NRMMixture, posterior: Posterior, rows: Rows, row: Array) -> tuple[Array, Array, Array]:
    """A row's soft assignment (Eq. 15), a mask of the slot that it opens, and whether it lacked one to open."""
    log_urn, free = posterior._log_urn(model)
    scores = rows.scorer(posterior.statistics)(row)
    logits, is_free = log_urn + scores, jnp.arange(len(scores)) == free
    wanted = rows.present[row] & (jax.nn.softmax(logits)[free] > model._threshold)
    opens = wanted & (posterior.num_clusters < len(scores) - 1)
    weights = jax.nn.softmax(
        jnp.where(is_free & ~opens, -jnp.inf, logits), where=rows.present[row] & (opens | ~is_free)
    )
    return jnp.where(rows.present[row], weights, 0), is_free & opens, wanted & ~opens


def absorb(
    posterior: Posterior, rows: Rows, row: Array, weights: Array, opened: Any = False, sign: Any = 1
) -> Posterior:
    """Add a row to the clusters with `weights` (Eq. 18), or with a `sign` of -1 take it out."""
    return posterior.replace(
        statistics=rows.add(posterior.statistics, row, sign * weights),
        sizes=posterior.sizes + sign * weights,
        log_vacancies=posterior.log_vacancies + sign * jnp.log(jnp.maximum(1 - weights, 1e-12)),
        births=jnp.where(opened, posterior.num_rows, posterior.births),
        num_rows=posterior.num_rows + (sign * rows.present[row]).astype(jnp.int32),
    )


def sweep(
    model: NRMMixture, posterior: Posterior, rows: Rows, first: Any, stop: Any, stored: Array | None, revisit: bool
) -> tuple[Array, Posterior, Array | None, Array]:
    """Visit rows from `first` until `stop`, or until every slot but the spare is taken, so that a driver can grow them.

    `stored` holds each row's soft assignment. To `revisit` is EP: a row is first taken out, and afterwards clusters
    below the threshold are removed. Returns the next row, the posterior, `stored`, and a mask of the slots that
    were emptied, whose weights in other blocks are now void.
    """

    def remove(carry: tuple[Posterior, Array, Array]) -> tuple[Posterior, Array, Array]:
        posterior, stored, emptied = carry
        slot = jnp.argmax(too_small(posterior))
        cleared = {
            name: getattr(posterior, name).at[..., slot].set(0) for name in ("statistics", "sizes", "log_vacancies")
        }
        return (
            posterior.replace(**cleared, births=posterior.births.at[slot].set(-1)),
            stored.at[:, slot].set(0),
            emptied.at[slot].set(True),
        )

    def too_small(posterior: Posterior) -> Array:
        return posterior.active & (posterior.sizes < model._threshold)

    def visit(carry: Any) -> Any:
        row, posterior, stored, emptied = carry
        if revisit:
            posterior = absorb(posterior, rows, row, stored[row].astype(float), sign=-1)
        weights, opened, _ = assign(model, posterior, rows, row)
        if stored is not None:  # Add just what will later be taken out.
            weights = weights.astype(stored.dtype).astype(float)
            stored = stored.at[row].set(weights.astype(stored.dtype))
        posterior = absorb(posterior, rows, row, weights, opened)
        if revisit:
            posterior, stored, emptied = lax.while_loop(
                lambda c: too_small(c[0]).any(), remove, (posterior, stored, emptied)
            )
        return row + 1, posterior, stored, emptied

    def unfinished(carry: Any) -> Array:
        return (carry[0] < stop) & (carry[1].num_clusters < len(posterior.sizes) - 1)

    return lax.while_loop(unfinished, visit, (first, posterior, stored, jnp.zeros(len(posterior.sizes), bool)))


def from_assignments(model: NRMMixture, rows: Any, labels: Any) -> Posterior:
    """The posterior given each row's cluster, such as true labels or a draw of `mcmc.CollapsedGibbs`."""
    data, labels = _rows.read_rows(instance("model", model, NRMMixture).family, rows), np.asarray(labels)
    size = _rows.num_rows(data)
    if labels.shape != (size,):
        raise ValueError(f"labels must have shape ({size},), got {labels.shape}")
    values, codes = np.unique(labels, return_inverse=True)
    posterior = precisely(partial(_from_assignments, slots=1 << len(values).bit_length()), model, data, codes)
    return posterior._noted(column_names=model.family.column_names or names_of(rows))


@partial(jax.jit, static_argnames="slots")
def _from_assignments(model: NRMMixture, data: Data, labels: Array, slots: int) -> Posterior:
    return of_labels(model, data, _rows.as_rows(model.family, data, float), labels, slots)


def of_labels(model: NRMMixture, data: Data, rows: Rows, labels: Array, slots: int) -> Posterior:
    def visit(row: Array, posterior: Posterior) -> Posterior:
        chosen = (jnp.arange(slots) == labels[row]) & rows.present[row]
        return absorb(posterior, rows, row, chosen.astype(float), chosen & ~posterior.active)

    nothing = empty(_rows.num_features(model.family, _rows.num_columns(data)), slots)
    return lax.fori_loop(
        0, len(labels), visit, jax.tree.map(lambda x: jnp.full(x.shape, x.flat[0], jnp.result_type(x)), nothing)
    )
