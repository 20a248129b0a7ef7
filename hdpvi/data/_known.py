"""States that are known at some steps. They travel beside the sequences, and become a mask on the chain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from hdpvi._foundation.checks import is_traced
from hdpvi.data._groups import Groups, of_rows, with_lanes_by_group
from hdpvi.data._lazy import Batches
from hdpvi.data._sequences import Sequences

UNKNOWN = -1
MOST_STATES = 4096  # A larger label is a code or an id, and would make that many states.


class Labelled(NamedTuple):
    """Sequences, with the (N,) known state of each row or -1; or with None if no state is known.

    With `groups`, which has a number for each row, every lane of the sequences holds one group.
    """

    sequences: Sequences
    known: Any = None
    groups: Groups | None = None

    @property
    def num_known(self) -> int:
        """How many states the labels name, which is one more than the largest."""
        return 0 if self.known is None else int(np.max(self.known, initial=-1)) + 1

    def cut(self, into_parts: Callable[[Sequences], list[Sequences]]) -> list["Labelled"]:
        """Cut the sequences with a function that looks only at their lengths, and cut the labels likewise."""
        parts = into_parts(self.sequences)

        def cut_column(per_row: Any, fill: int) -> list[np.ndarray]:
            as_column = self.sequences.replace(values=np.asarray(per_row, np.float32)[:, None])
            return [np.nan_to_num(part.values[:, 0], nan=fill).astype(np.int32) for part in into_parts(as_column)]

        known = [None] * len(parts) if self.known is None else cut_column(self.known, UNKNOWN)
        if self.groups is None:
            return [Labelled(*pair) for pair in zip(parts, known, strict=True)]
        groups = [self.groups.replace(numbers=numbers) for numbers in cut_column(self.groups.numbers, 0)]
        return [
            Labelled(with_lanes_by_group(part, own), labels, own)
            for part, labels, own in zip(parts, known, groups, strict=True)
        ]

    def rearranged(self, rearrange: Callable[[Sequences], Sequences]) -> "Labelled":
        """As `cut`, for a function that gives one part, such as one that pads."""
        return self.cut(lambda sequences: [rearrange(sequences)])[0]


def labelled(data: Sequences, labels: Any, groups: Groups | None = None) -> Labelled:
    """`groups` has a number for each sequence."""
    known = None if labels is None else known_rows(labels, data)
    if groups is None:
        return Labelled(data, known)
    groups = of_rows(groups, data)
    return Labelled(with_lanes_by_group(data, groups), known, groups)


class LabelledBatches:
    """Batches on disk, each of which is loaded with its labels.

    Args:
        known: None; a function from a batch's number to its labels; the labels of all the sequences in order, as
            `per_row` takes them; or a list with an entry for each batch.
        groups: those of all the sequences in order.
    """

    def __init__(self, batches: Batches, known: Any = None, groups: Groups | None = None) -> None:
        self.groups: list[Groups | None] = [None] * len(batches)
        if groups is not None:
            edges = np.cumsum([len(batch) for batch in batches])
            if len(groups.numbers) != edges[-1]:
                raise ValueError(
                    f"groups must have a label for each of the {edges[-1]} sequences, but has {len(groups.numbers)}"
                )
            self.groups = [groups.replace(numbers=own) for own in np.split(groups.numbers, edges[:-1])]
        self.batches = batches
        self.labels_of = known if known is None or callable(known) else _by_batch(known, batches)

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, index: int) -> Labelled:
        sequences = self.batches[index]
        try:
            return labelled(sequences, None if self.labels_of is None else self.labels_of(index), self.groups[index])
        except ValueError as error:
            raise ValueError(f"batch {index}: {error}") from error


def _by_batch(known: Any, batches: Batches) -> Callable[[int], Any]:
    """Find each batch's part of the labels, after reading the batches once to count their rows."""
    lengths = [np.asarray(batch.lengths) for batch in batches]
    is_flat = len(known) and not np.ndim(known[0])
    edges = np.cumsum([0, *(own.sum() if is_flat else len(own) for own in lengths)])
    if len(known) != edges[-1]:
        if is_flat or len(known) != len(batches):
            unit = "rows" if is_flat else f"sequences, or each of the {len(batches)} batches"
            raise ValueError(f"known must have labels for each of the {edges[-1]} {unit}, but has {len(known)}")
        return known.__getitem__

    def labels_of(index: int) -> Any:
        own = known[edges[index] : edges[index + 1]]
        return own[:, : lengths[index].max()] if getattr(own, "ndim", 0) == 2 else own

    return labels_of


def known_rows(labels: Any, data: Sequences) -> Any:
    """(N,) each row's known state, or -1.

    Args:
        labels: as `per_row` takes them. NaN means unknown too.
    """
    if is_traced(labels, data):
        labels = jnp.asarray(labels)
        labels = jnp.where(jnp.isnan(labels), UNKNOWN, labels).astype(jnp.int32)
        return labels if labels.ndim == 1 else data.from_padded(labels)
    values = per_row(labels, data)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"known must hold the states' numbers, and -1 where unknown, got {values.dtype} values")
    values = np.where(np.isnan(values), UNKNOWN, values)
    if (bad := (values < UNKNOWN) | (values != np.floor(values)) | (values >= MOST_STATES)).any():
        row = bad.argmax()
        raise ValueError(
            f"known, sequence {data.row_sequence[row]}, row {data.row_step[row]}: {values[row]:g} is not a "
            "state's number. Number the states from 0, and give -1 where the state is unknown"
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
