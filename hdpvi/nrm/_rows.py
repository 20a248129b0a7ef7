"""Rows as the urn sees them: each can be scored under every cluster, and added to them with weights."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import is_traced
from hdpvi._foundation.devices import memory
from hdpvi._foundation.devices.memory import Need
from hdpvi.data import Documents, Sequences
from hdpvi.data._internal import (
    BLOCK_ROWS,
    BadValue,
    Names,
    end_to_end,
    in_blocks,
    named_row,
    names_of,
    pad,
    read_sequences,
)
from hdpvi.emissions import Family, ObservationModel
from hdpvi.emissions._internal import (
    Observations,
    SparseRows,
    checked,
    observation_model,
    observe,
    takes_documents,
    widths,
)

Data = Documents | Sequences

DENSE_COPIES = 3  # of a chunk, while it is checked and cut into blocks


def read_rows(family: Family, x: Any, first_row: int = 0, width: int | None = None) -> Data:
    """One chunk, checked. A vector is one row, unless rows are known to have one column, or `width` is unknown too."""
    if (family.num_columns or width or 1) > 1:
        x = named_row(x)
    if takes_documents(family) and (isinstance(x, Documents) or not is_traced(x)):
        if names_of(x):
            x = read_sequences(x)._arranged(family.column_names).values
        data = x if isinstance(x, Documents) else Documents.from_counts(_without_gaps(family, x), first_row)
        if data.vocab_size != family.vocab_size:
            raise ValueError(f"the counts have {data.vocab_size} columns, but vocab_size is {family.vocab_size}")
        return data
    if isinstance(x, Documents):
        raise TypeError(f"Documents need Multinomial emissions, not {type(family).__name__}")
    if hasattr(x, "tocsr"):
        way_out = "for counts use Multinomial, which keeps them sparse; or pass an iterator of smaller chunks"
        memory.check(Need(DENSE_COPIES * 8 * math.prod(x.shape), "a sparse matrix made dense", way_out))
    x = x.toarray() if hasattr(x, "tocsr") else np.asarray(x) if isinstance(x, list | tuple) else x
    if not isinstance(x, Sequences) and np.ndim(x) == 1 and (family.num_columns or width or 1) > 1:
        x = (jnp if is_traced(x) else np).asarray(x)[None]
    try:
        return checked(family, x)
    except BadValue as error:
        raise BadValue(error.sequence, first_row + error.row, *error.args[2:]) from None


def _without_gaps(family: Family, counts: Any) -> Any:
    """A row of dense counts with a NaN is unobserved, as an empty document is. `checked` warns of it."""
    if hasattr(counts, "tocsr") or (counts := np.asarray(counts)).dtype.kind != "f" or not np.isnan(counts).any():
        return counts
    counts = checked(family, np.atleast_2d(counts)).values
    return np.where(np.isnan(counts).any(1, keepdims=True), 0, counts)


def blocks(
    family: Family, x: Any, width: int | None = None, on_names: Callable[[Names], None] = lambda names: None
) -> Iterator[tuple[Data, int]]:
    """An array, a matrix or a stream of them, as blocks of one shape; and how many rows of each are real.

    Small chunks are pooled, so the blocks are the same however the stream is cut. If the family names no columns,
    the first table does, and `on_names` is told.
    """
    whole = (
        hasattr(x, "shape")
        or isinstance(x, Data)
        or (isinstance(x, list | tuple) and not (x and hasattr(x[0], "shape")))
    )
    if not whole and (isinstance(x, str) or not hasattr(x, "__iter__")):
        raise TypeError(f"data must be an array, a sparse matrix or an iterator of them, got {type(x).__name__}")

    def tables(family: Family) -> Iterator[Any]:
        seen = first_width = 0
        for chunk in [x] if whole else x:
            if not isinstance(chunk, Data) and np.shape(chunk)[:1] == (0,):
                continue
            chunk = chunk if whole else named_row(chunk)
            if family.column_names is None and (names := names_of(chunk)):
                family = family._noted(column_names=names)
                on_names(names)
            # In a stream, a vector is one row unless the prior says that rows have one column.
            data = read_rows(
                family, chunk, seen, width if whole or isinstance(chunk, Data) else width or np.size(chunk)
            )
            first_width = first_width or num_columns(data)
            if num_columns(data) != first_width:
                raise ValueError(f"row {seen} has {num_columns(data)} columns, but earlier rows have {first_width}")
            seen += num_rows(data)
            yield data if isinstance(data, Documents) else np.asarray(data.values)

    for table in in_blocks(tables(family), BLOCK_ROWS):
        if isinstance(table, Documents):
            yield table._padded(BLOCK_ROWS), len(table)
        else:
            yield pad(end_to_end(table, np.array([len(table)])), np.array([BLOCK_ROWS, 1]), 1), len(table)


def num_rows(data: Data) -> int:
    return len(data) if isinstance(data, Documents) else len(data.values)


def width_of(family: Family, num_statistics: int) -> int:
    """The number of columns behind a posterior. Features grow with the columns, so bisection finds it."""
    return family.num_columns or bisect_left(
        range(num_statistics + 1), num_statistics, 1, key=partial(num_features, family)
    )


class DenseRows(NamedTuple):
    """A row with latents joins each cluster with the features that it is expected to have in that cluster."""

    family: Family
    observations: Observations
    anchor: Array | None = None  # the (F, C) statistics under which latents are averaged; by default the current ones

    @property
    def present(self) -> Array:
        return self.observations.observed

    @property
    def log_base(self) -> Array:
        return self.observations.log_base

    def scorer(self, statistics: Array) -> Callable[[Array], Array]:
        """A function from a row's number to its (C,) log predictive densities."""
        if self.observations.hidden is not None:
            bound = jax.vmap(observation_model(self.family).observed_log_predictive, (1, None))
            return lambda row: bound(statistics, self.observations.at(jnp.reshape(row, 1)))[:, 0]
        predictors = jax.vmap(self.family.predictor, 1)(statistics)
        return lambda row: jax.vmap(self.family.log_predictive, (0, None))(
            predictors, self.observations.inputs[row][None]
        )[:, 0]

    def add(self, statistics: Array, row: Array, weights: Array) -> Array:
        if self.observations.hidden is not None:
            return statistics + self.summed(statistics, jnp.reshape(row, 1), weights[None])
        return statistics + self.family.features(self.observations.inputs[row][None]).T * weights

    def add_block(self, statistics: Array, rows: Array, weights: Array) -> Array:
        return statistics + self.summed(statistics, rows, weights)

    def summed(self, statistics: Array, rows: Array, shares: Array) -> Array:
        """(F, C) the expected features of n `rows`, summed with their (n, C) `shares` of the clusters."""
        weights = jax.vmap(self.family.mean_weights, 1)(statistics if self.anchor is None else self.anchor)
        return self.observations.gather(self.family, rows, shares, weights).T


Rows = DenseRows | SparseRows


def as_rows(family: Family, data: Data, dtype: Any, differentiable: bool = False, anchor: Array | None = None) -> Rows:
    """Inside jit. `dtype` is for the work on documents; small dense rows take the widest float that is enabled."""
    if isinstance(data, Documents):
        assert takes_documents(family)
        return SparseRows(family, data, dtype, differentiable)
    return DenseRows(family, observe(family, data, jnp.result_type(float)), anchor)


def has_latents(family: Family, data: Data) -> bool:
    """Whether anything about these rows is hidden. Most families and blocks need no tracing to tell."""
    if isinstance(data, Documents) or not (data.max_missing or isinstance(family, ObservationModel)):
        return False
    return jax.eval_shape(partial(observe, dtype=float), family, data).hidden is not None


def num_features(family: Family, num_columns: int) -> int:
    if takes_documents(family):  # Tracing it would take a twentieth of a small fit.
        return family.vocab_size + 1
    return widths(family, num_columns).features


def num_columns(data: Data) -> int:
    return data.vocab_size if isinstance(data, Documents) else data.values.shape[1]
