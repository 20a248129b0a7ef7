"""The group that each recording belongs to: a subject or a condition, with transitions of its own."""

import heapq
from typing import Any

import jax.numpy as jnp
import numpy as np

from hdpvi._foundation.checks import is_traced
from hdpvi._foundation.pytrees import Struct, static
from hdpvi.data._packing import ranges
from hdpvi.data._sequences import Sequences

GroupNames = tuple[Any, ...]


class Groups(Struct):
    """Attributes: `numbers`, from 0 to `count` - 1, with one for each sequence or one for each row."""

    numbers: Any
    count: int = static()


def group_names(labels: Any) -> GroupNames:
    """The distinct labels, sorted."""
    return tuple(sorted(set(_as_list(labels))))


def numbered(labels: Any, names: GroupNames) -> Groups:
    """Each sequence's place among the `names`. Traced labels are taken to be those places."""
    if is_traced(labels):
        return Groups(jnp.asarray(labels, jnp.int32), len(names))
    places = {name: place for place, name in enumerate(names)}
    labels = _as_list(labels)
    if unknown := [label for label in labels if label not in places]:
        raise ValueError(
            f"the fit has no group {unknown[0]!r}, only {list(names)}. For a new one, use the posterior that "
            "hmm.select_group(model, posterior, None) gives, and leave out groups"
        )
    return Groups(np.array([places[label] for label in labels], np.int32), len(names))


def _as_list(labels: Any) -> list[Any]:
    if is_traced(labels):
        raise TypeError("these groups decide shapes and cannot be traced: close over them, or give them to the kernel")
    array = np.asarray(labels, object)
    if array.ndim != 1:
        raise ValueError(f"groups must be a list with one label for each sequence, got the shape {array.shape}")
    values = [label.item() if hasattr(label, "item") else label for label in array]
    all_text = all(isinstance(label, str) for label in values)
    if not all_text and not all(isinstance(label, int | float) and np.isfinite(label) for label in values):
        raise ValueError("groups must be all strings or all numbers, with none missing")
    return values


def of_rows(groups: Groups, data: Sequences) -> Groups:
    """From each sequence's number to each row's."""
    if np.shape(groups.numbers) != (len(data),):
        raise ValueError(
            f"groups must have a label for each of the {len(data)} sequences, but has {np.size(groups.numbers)}"
        )
    numbers = jnp.asarray(groups.numbers) if is_traced(data) else groups.numbers
    return groups.replace(numbers=numbers[data.row_sequence])


def with_lanes_by_group(data: Sequences, groups: Groups) -> Sequences:
    """The sequences, packed again if some lane holds the rows of more than one group."""
    if is_traced(data, groups):
        return data._noted(_lanes=data.to_padded(jnp.arange(len(data.values), dtype=jnp.int32), -1).T)
    lanes = np.asarray(data.lanes)
    if not lanes.size or (np.where(lanes >= 0, groups.numbers[lanes] - groups.numbers[lanes[0]], 0) == 0).all():
        return data
    lengths = np.asarray(data.lengths, np.int64)
    offsets = np.cumsum(lengths) - lengths
    members: list[list[int]] = []
    loads: dict[int, list[tuple[int, int]]] = {}  # for each group, a heap of (rows, lane)
    for index in np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]:
        own = loads.setdefault(groups.numbers[offsets[index]], [])
        if not own or own[0][0] + lengths[index] > lengths.max():
            heapq.heappush(own, (0, len(members)))
            members.append([])
        load, lane = own[0]
        heapq.heapreplace(own, (load + lengths[index], lane))
        members[lane].append(index)
    lanes = np.full((lengths.max(), len(members)), -1, np.int32)
    for lane, held in enumerate(members):
        lanes[: lengths[held].sum(), lane] = ranges(offsets[held], lengths[held])
    return data._noted(_lanes=lanes)
