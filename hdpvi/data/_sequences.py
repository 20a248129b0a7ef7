"""Sequences of unequal length, stored end to end."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import is_traced
from hdpvi._foundation.devices import memory
from hdpvi._foundation.pytrees import Struct, note, static
from hdpvi.data._axes import warn_if_transposed
from hdpvi.data._frames import column_labels, columns_of, is_table
from hdpvi.data._names import Names, is_by_name, names_of, places
from hdpvi.data._packing import pack, ranges

DENSE_COPIES = 3  # of a sparse matrix, while it is read


class Sequences(Struct):
    """B sequences with N rows in all. Build one with `as_sequences`.

    Attributes:
        values: (N, D), the rows of every sequence end to end; NaN marks a missing value.
        lengths: (B,), the rows in each sequence.
        max_length: the longest of them, which is the T of padded results.
        column_names: those of the table that they were made from, or None. JAX's transformations drop them.
        max_missing: an upper bound on the NaNs in a row that is not all NaN. Like `max_length`, it fixes shapes.
    """

    values: Any
    lengths: Any
    # Checkpoints are fingerprinted by the names of these three, which must therefore stay.
    _sequence: Any
    _step: Any
    _lanes: Any
    max_length: int = static()
    column_names: Names | None = note(default=None, kw_only=True)
    max_missing: int = dataclasses.field(default=0, kw_only=True, metadata={"static": True})

    def __len__(self) -> int:
        return len(self.lengths)

    def __repr__(self) -> str:
        rows, columns = np.shape(self.values)[-2:]
        return f"Sequences({len(self)} sequences, {rows} rows in all, {columns} columns)"

    @property
    def row_sequence(self) -> Any:
        """(N,) the sequence that each row belongs to."""
        return self._sequence

    @property
    def row_step(self) -> Any:
        """(N,) each row's position in its sequence. It is -1 for the rows that an engine adds as padding."""
        return self._step

    @property
    def lanes(self) -> Any:
        """(steps, lanes) row numbers, or -1: the sequences end to end, in lanes of nearly equal length."""
        return self._lanes

    def to_padded(self, per_row: Any, fill: float) -> Any:
        """Rearrange (N, ...) as (B, T, ...). A NumPy array stays one, and may have more rows at its end."""
        shape = (len(self), self.max_length, *per_row.shape[1:])
        if isinstance(per_row, np.ndarray) and not is_traced(self):
            on_host = np.full(shape, fill, per_row.dtype)
            on_host[np.asarray(self.row_sequence), np.asarray(self.row_step)] = per_row[: len(self.values)]
            return on_host
        padded = jnp.full(shape, fill, per_row.dtype)
        return padded.at[self.row_sequence, self.row_step].set(per_row, unique_indices=True)

    def from_padded(self, padded: Any) -> Array:
        """The inverse of `to_padded`."""
        return jnp.asarray(padded)[self.row_sequence, self.row_step]

    def _arranged(self, names: Names | None) -> "Sequences":
        """With the columns in the order of `names`, if both have any."""
        order = places(names, self.column_names)
        return self if order is None else self.replace(values=self.values[:, order], column_names=names)

    def _refuse(self, bad: np.ndarray, problem: str) -> None:
        """Raise an error that locates the first true entry of the (N, D) array `bad`, if there is one."""
        if bad.any():
            row, column = np.unravel_index(np.argmax(bad), bad.shape)
            raise BadValue(
                int(self.row_sequence[row]), int(self.row_step[row]), int(column), self.values[row, column], problem
            )


class BadValue(ValueError):
    """A value that cannot be an observation, and where it is (counting from 0)."""

    def __init__(self, sequence: int, row: int, column: int, value: float, problem: str) -> None:
        super().__init__(sequence, row, column, value, problem)
        self.sequence, self.row, self.column, self.problem = sequence, row, column, f"{float(value):g} {problem}"

    def __str__(self) -> str:
        return f"sequence {self.sequence}, row {self.row}, column {self.column}: {self.problem}"


def as_sequences(x: Any, lengths: Any = None) -> Sequences:
    """Validate and pack observations.

    Args:
        x: one sequence as a (T,) or (T, D) array, sparse matrix or data frame; several as a list or a dict of
            those, or a (B, T, D) array. A row of NaN is a step with no observation. Data frames are matched by the
            names of their columns. Without names or `lengths`, a shape that suggests time along another axis is
            warned of.
        lengths: the true lengths of padded sequences, whose padding is then never read; or, for one array
            that holds sequences end to end, where to cut it.

    Returns:
        `Sequences`, which every function of `hmm` takes without checking them again, and which can be passed into jit.

    >>> as_sequences([np.zeros((5, 2)), np.ones((3, 2))])
    Sequences(2 sequences, 8 rows in all, 2 columns)
    """
    data = read_sequences(x, lengths)
    if not is_traced(data):
        missing = np.isnan(data.values)
        data._refuse(missing & missing.all(0), "fills this whole column, in every sequence; drop the column")
        if lengths is None and data is not x and data.column_names is None:
            warn_if_transposed(x, data.values, data.lengths)
    return data


def read_sequences(x: Any, lengths: Any = None) -> Sequences:
    """`as_sequences` for data that are only decoded, in which a column may be missing throughout."""
    if isinstance(x, Sequences):
        if lengths is not None:
            raise ValueError("lengths cannot be given with a Sequences, which has its own")
        return x
    values, sizes = _stack(x)
    if lengths is not None:
        values, sizes = _cut(values, sizes, lengths)
    if (sizes < 1).any():
        raise ValueError(f"sequence {np.argmax(sizes < 1)} is empty")
    if not values.shape[1]:
        raise ValueError("the data have no columns")
    data = end_to_end(values, sizes)._noted(column_names=names_of(x))
    if not is_traced(values):
        data._refuse(np.isinf(values), "is not finite; use NaN for a missing value")
    return data


def _bound_on_missing(values: np.ndarray) -> int:
    """Round `max_missing` up to a power of two, so that other gaps seldom need a new program."""
    missing = np.isnan(values)
    if not missing.any():
        return 0
    counts = missing.sum(1)
    most = int(counts.max(initial=0, where=counts < values.shape[1]))
    return most and min(1 << (most - 1).bit_length(), values.shape[1] - 1)


def end_to_end(values: Any, lengths: np.ndarray) -> Sequences:
    """Sequences from (N, D) values that are already checked."""
    lengths = lengths.astype(np.int64)
    sequence = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    step = ranges(np.zeros_like(lengths), lengths).astype(np.int32)
    lanes = pack(np.cumsum(lengths) - lengths, lengths)
    max_missing = 0 if is_traced(values) else _bound_on_missing(np.asarray(values))
    return Sequences(
        values, lengths.astype(np.int32), sequence, step, lanes, int(lengths.max()), max_missing=max_missing
    )


def _stack(x: Any) -> tuple[Any, np.ndarray]:
    """All rows end to end, and the number from each sequence."""
    if isinstance(getattr(x, "sequences", None), list):
        raise TypeError(f"the data are a whole {type(x).__name__}: pass its .sequences")
    if is_by_name(x) or (isinstance(x, list | tuple) and not _is_one_table(x)):
        names = names_of(x)
        given = x if is_by_name(x) else dict(enumerate(x))
        if not given:
            raise ValueError("the data hold no sequence")
        parts = [_as_floats(part, f"sequence {name!r}") for name, part in given.items()]
        for index, part in enumerate(given.values()):
            if order := places(names, names_of(part) if is_table(part) else None):
                parts[index] = parts[index][:, order]
    elif (array := _as_floats(x, "the data")).ndim == 3:
        parts = [array.reshape(array.shape[0] * array.shape[1], array.shape[2])]
        if not len(array):
            raise ValueError("the data hold no sequence")
        return parts[0], np.full(len(array), array.shape[1])
    else:
        parts = [array]
    for index, part in enumerate(parts):
        if part.ndim not in (1, 2):
            raise ValueError(f"sequence {index} must have shape (T,) or (T, D), got {part.shape}")
        parts[index] = part = part if part.ndim == 2 else part[:, None]
        if part.shape[1] != parts[0].shape[1]:
            problem = f"sequence {index} has {part.shape[1]} columns, but sequence 0 has {parts[0].shape[1]}"
            raise ValueError(f"{problem}: each must have shape (T, D), with a row for each step")
    return (jnp if is_traced(parts) else np).concatenate(parts), np.array([len(part) for part in parts])


def _is_one_table(x: list[Any] | tuple[Any, ...]) -> bool:
    """Whether plain lists spell one array, as `array.tolist()` does, rather than several sequences."""
    if all(isinstance(item, list | tuple) for item in x):
        return len({len(item) for item in x}) <= 1
    return not isinstance(x[0], list | tuple) and not is_table(x[0]) and np.ndim(x[0]) == 0


def _as_floats(x: Any, name: str) -> Any:
    if is_traced(x):
        x = jnp.asarray(x)
        return x.astype(jnp.promote_types(x.dtype, jnp.float32) if jnp.issubdtype(x.dtype, jnp.floating) else float)
    if is_table(x):
        columns = zip(column_labels(x), columns_of(x), strict=True)
        return np.column_stack([_as_floats(column, f"column {label!r} of {name}") for label, column in columns])
    if hasattr(x, "todense"):
        size = DENSE_COPIES * 8 * math.prod(x.shape)
        memory.check(memory.Need(size, "a sparse matrix made dense", "keep fewer of its columns"))
        x = x.todense()
    if hasattr(x, "isna") and x.dtype.kind in "biuf" and not isinstance(x.dtype, np.dtype):
        x = x.to_numpy(np.float64, na_value=np.nan)
    try:
        array = np.asarray(x)
    except ValueError:
        raise ValueError(f"the rows of {name} differ in length") from None
    try:
        if array.dtype.kind in "USMmc":
            raise TypeError
        narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4
        array = array.astype(np.float32 if narrow else np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold real numbers, got {array.dtype} values") from None
    return np.where(np.ma.getmaskarray(x), np.nan, array) if np.ma.isMaskedArray(x) else array


def _cut(values: Any, sizes: np.ndarray, lengths: Any) -> tuple[Any, np.ndarray]:
    if is_traced(lengths):
        raise TypeError("lengths decide shapes and cannot be traced: call as_sequences outside jit and pass it in")
    lengths = np.asarray(lengths)
    if lengths.ndim != 1 or lengths.dtype.kind not in "iu" or (lengths < 0).any():
        raise ValueError("lengths must be a list of whole numbers, one per sequence")
    lengths = lengths.astype(np.int64)
    if len(sizes) == 1 and lengths.sum() == sizes[0]:
        return values, lengths
    if len(lengths) != len(sizes) or (lengths > sizes).any():
        raise ValueError(
            f"lengths must add up to the rows of one array, or give each of the {len(sizes)} padded sequences "
            "a length that it can hold"
        )
    return values[ranges(np.cumsum(sizes) - sizes, lengths)], lengths
