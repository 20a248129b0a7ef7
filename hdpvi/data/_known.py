"""States that are known at some steps."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from hdpvi._foundation.checks import is_traced
from hdpvi.data._sequences import Sequences

UNKNOWN = -1
MOST_STATES = 4096  # A larger label is a code or an id, and would make that many states.


def with_known(data: Sequences, labels: Any) -> Sequences:
    """`data` with the labels attached, where `emissions.observe` finds them. None attaches nothing."""
    return data if labels is None else data.replace(_known=known_rows(labels, data))


def known_rows(labels: Any, data: Sequences) -> Any:
    """(N,) each row's known state, or -1.

    Args:
        labels: as `per_row` takes them. NaN means unknown too.
    """
    if is_traced(labels, data):
        labels = jnp.asarray(labels)
        labels = jnp.where(jnp.isnan(labels), UNKNOWN, labels).astype(jnp.int32)
        return labels if labels.ndim == 1 else data._unpad(labels)
    values = per_row(labels, data)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"known must hold the states' numbers, and -1 where unknown, got {values.dtype} values")
    values = np.where(np.isnan(values), UNKNOWN, values)
    if (bad := (values < UNKNOWN) | (values != np.floor(values)) | (values >= MOST_STATES)).any():
        row = bad.argmax()
        raise ValueError(
            f"known, sequence {data._sequence[row]}, row {data._step[row]}: {values[row]:g} is not a state's number. "
            "Number the states from 0, and give -1 where the state is unknown"
        )
    return values.astype(np.int32)


def per_row(labels: Any, data: Sequences) -> np.ndarray:
    """(N,) labels, from a padded (B, T) array, a list of one (T,) array for each sequence, or the (N,) themselves."""
    lengths = np.asarray(data.lengths)
    if isinstance(labels, list | tuple) and len(labels) and np.ndim(labels[0]):
        parts = [np.asarray(part) for part in labels]
    else:
        array = np.asarray(labels)
        if array.shape == (lengths.sum(),):
            return array
        parts = list(array) if array.ndim == 2 else [array]
    if len(parts) != len(lengths):
        raise ValueError(f"known must have labels for each of the {len(lengths)} sequences, but has {len(parts)}")
    for index, (part, length) in enumerate(zip(parts, lengths, strict=True)):
        if part.shape not in ((length,), (data.max_length,)):
            raise ValueError(f"sequence {index} has {length} rows, but its known labels have shape {part.shape}")
    return np.concatenate([part[:length] for part, length in zip(parts, lengths, strict=True)])
