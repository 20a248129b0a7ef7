"""Rows as the urn sees them: each can be scored under every cluster, and added to them with weights."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.checks import is_traced
from hdpvi._foundation.devices import memory
from hdpvi._foundation.devices.memory import Need
from hdpvi._foundation.numerics.special import log_rising
from hdpvi.data import Documents, Sequences
from hdpvi.data._internal import BLOCK_ROWS, SMALL_COUNT, BadValue, Names, end_to_end, names_of, pad, places
from hdpvi.emissions import Family, Multinomial
from hdpvi.emissions._internal import Observations, checked, observe

Data = Documents | Sequences

DENSE_COPIES = 3  # of a chunk, while it is checked and cut into blocks


def read_rows(family: Family, x: Any, first_row: int = 0, width: int | None = None) -> Data:
    """One chunk, checked. A vector is one row, unless rows are known to have one column, or `width` is unknown too."""
    if isinstance(family, Multinomial) and (isinstance(x, Documents) or not is_traced(x)):
        if order := places(family.column_names, names_of(x)):
            x = np.asarray(x)[:, order]
        data = x if isinstance(x, Documents) else Documents.from_counts(x, first_row)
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
    pending: list[Any] = []
    seen = waiting = 0
    for chunk in [x] if whole else x:
        if not isinstance(chunk, Data) and np.shape(chunk)[:1] == (0,):
            continue
        if family.column_names is None and (names := names_of(chunk)):
            family = family._noted(column_names=names)
            on_names(names)
        # In a stream, a vector is one row unless the prior says that rows have one column.
        data = read_rows(family, chunk, seen, width if whole or isinstance(chunk, Data) else width or np.size(chunk))
        if pending and num_columns(data) != num_columns(pending[0]):
            raise ValueError(
                f"row {seen} has {num_columns(data)} columns, but earlier rows have {num_columns(pending[0])}"
            )
        pending.append(data)
        seen, waiting = seen + num_rows(data), waiting + num_rows(data)
        if waiting > BLOCK_ROWS:
            for (block, size), following in pairwise(_cut(pending)):
                yield block, size
                pending, waiting = [_first_rows(*following)], following[1]
    yield from _cut(pending) if pending else ()


def _cut(parts: list[Any]) -> Iterator[tuple[Any, int]]:
    if isinstance(parts[0], Documents):
        yield from Documents._joined(parts)._blocks()
        return
    values = np.concatenate([part.values for part in parts])
    for first in range(0, len(values), BLOCK_ROWS):
        size = min(BLOCK_ROWS, len(values) - first)
        yield pad(end_to_end(values[first : first + size], np.array([size])), np.array([BLOCK_ROWS, 1]), 1), size


def _first_rows(block: Data, size: int) -> Data:
    return block._first(size) if isinstance(block, Documents) else end_to_end(block.values[:size], np.array([size]))


def num_rows(data: Data) -> int:
    return len(data) if isinstance(data, Documents) else len(data.values)


def width_of(family: Family, num_statistics: int) -> int:
    """The number of columns behind a posterior. Features grow with the columns, so bisection finds it."""
    return family.num_columns or bisect_left(
        range(num_statistics + 1), num_statistics, 1, key=partial(num_features, family)
    )


class DenseRows(NamedTuple):
    family: Family
    observations: Observations

    @property
    def present(self) -> Array:
        return self.observations.observed

    @property
    def log_base(self) -> Array:
        return self.observations.log_base

    def scorer(self, statistics: Array) -> Callable[[Array], Array]:
        """A function from a row's number to its (C,) log predictive densities."""
        predictors = jax.vmap(self.family.predictor, 1)(statistics)
        return lambda row: jax.vmap(self.family.log_predictive, (0, None))(
            predictors, self.observations.inputs[row][None]
        )[:, 0]

    def add(self, statistics: Array, row: Array, weights: Array) -> Array:
        return statistics + self.family.features(self.observations.inputs[row][None]).T * weights


class SparseRows(NamedTuple):
    family: Multinomial
    documents: Documents
    dtype: Any
    differentiable: bool  # Loops then run to the longest document, since reverse mode needs their length.

    @property
    def present(self) -> Array:
        return self.documents._lengths > 0

    @property
    def log_base(self) -> Array:
        return self.documents._log_coefficients

    def scorer(self, statistics: Array) -> Callable[[Array], Array]:
        concentration = self.family.concentration

        def shapes(words: Array) -> Array:
            prior = concentration[words, None] if jnp.ndim(concentration) else concentration
            return (prior + jnp.maximum(statistics[words], 0)).astype(self.dtype)

        # log Gamma(a + x) / Gamma(a) is the log of a short product for most counts, and the rest is seldom needed.
        def small(total: Array, words: Array, counts: Array) -> Array:
            a, x = shapes(words), counts[:, None]
            factors = [jnp.where(x > step, a + step, 1) for step in range(SMALL_COUNT)]
            return total + jnp.log(factors[0] * factors[1] * factors[2] * factors[3]).sum(0)

        def large(total: Array, words: Array, counts: Array) -> Array:
            return total + log_rising(shapes(words) + SMALL_COUNT, jnp.maximum(counts[:, None] - SMALL_COUNT, 0)).sum(0)

        def score(row: Array) -> Array:
            first, stop = self.documents.offsets[row], self.documents.offsets[row + 1]
            total = -log_rising(self.family._prior[-1] + statistics[-1], self.documents._lengths[row])
            total = self._over_entries(first, first + self.documents._num_large[row], 8, large, total)
            return self._over_entries(first, stop, 64, small, total)

        return score

    def add(self, statistics: Array, row: Array, weights: Array) -> Array:
        def add(statistics: Array, words: Array, counts: Array) -> Array:
            return statistics.at[words].add(counts[:, None].astype(statistics.dtype) * weights)

        statistics = statistics.at[-1].add(self.documents._lengths[row] * weights)
        return self._over_entries(self.documents.offsets[row], self.documents.offsets[row + 1], 64, add, statistics)

    def _over_entries(self, first: Array, stop: Array, size: int, visit: Callable[..., Array], carry: Array) -> Array:
        """Fold over the entries in [first, stop), `size` at a time. The surplus has counts of zero."""

        def step(chunk: Array, carry: Array) -> Array:
            index = first + chunk * size + jnp.arange(size, dtype=jnp.int32)
            counts = jnp.where(index < stop, self.documents.counts[index], 0).astype(self.dtype)
            return visit(carry, self.documents.words[index], counts)

        most = self.documents._most_entries if self.differentiable else None
        return (
            lax.fori_loop(0, ((most or stop - first) + size - 1) // size, step, carry)
            if len(self.documents.words)
            else carry
        )


Rows = DenseRows | SparseRows


def as_rows(family: Family, data: Data, dtype: Any, differentiable: bool = False) -> Rows:
    """Inside jit. `dtype` is for the work on documents; small dense rows take the widest float that is enabled."""
    if isinstance(data, Documents):
        assert isinstance(family, Multinomial)
        return SparseRows(family, data, dtype, differentiable)
    return DenseRows(family, observe(family, data, jnp.result_type(float)))


def num_features(family: Family, num_columns: int) -> int:
    if isinstance(family, Multinomial):  # Tracing it would take a twentieth of a small fit.
        return family.vocab_size + 1
    return family._widths(num_columns).features


def num_columns(data: Data) -> int:
    return data.vocab_size if isinstance(data, Documents) else data.values.shape[1]
