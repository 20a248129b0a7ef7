"""Distances between segmentations, whose labels agree only up to a renaming."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Labels: TypeAlias = ArrayLike | Sequence[ArrayLike]


def hamming_distance(true: Labels, estimated: Labels) -> float:
    """The share of labelled steps that are wrong after the best one-to-one matching of states to labels.

    Args:
        true: labels, as integers or text: one (T,) sequence, a list of them, or a (B, T) array. A step with -1 or "" is
            unlabelled.
        estimated: the states of the same steps. Their numbers need not agree with the labels.

    Returns:
        A number from 0 to 1; lower is better.

    >>> hamming_distance(["walk", "walk", "run", "run"], [5, 7, 2, 2])
    0.25
    """
    counts, total, _, _ = contingency(true, estimated)
    return float((total - counts[_best_matching(counts)].sum()) / total)


def many_to_one_distance(true: Labels, estimated: Labels) -> float:
    """The share of labelled steps that are wrong when each state takes the label that it overlaps most.

    Several states may share a label, so splitting a true state costs nothing.

    Args:
        true: labels, as integers or text: one (T,) sequence, a list of them, or a (B, T) array. A step with -1 or "" is
            unlabelled.
        estimated: the states of the same steps. Their numbers need not agree with the labels.

    Returns:
        A number from 0 to 1; lower is better.

    >>> many_to_one_distance(["walk", "walk", "run", "run"], [5, 7, 2, 2])
    0.0
    """
    counts, total, _, _ = contingency(true, estimated)
    return float((total - counts.max(axis=0).sum()) / total)


def match_labels(true: Labels, estimated: Labels) -> dict[Any, Any]:
    """The matching behind `hamming_distance`, from estimated state to true label.

    States that are left over, or that share no step with the label left for them, are absent.

    Args:
        true: labels, as integers or text: one (T,) sequence, a list of them, or a (B, T) array. A step with -1 or "" is
            unlabelled.
        estimated: the states of the same steps. Their numbers need not agree with the labels.

    Returns:
        A dict from state to label.

    >>> match_labels(["walk", "walk", "walk", "run"], [5, 5, 7, 2])
    {2: 'run', 5: 'walk'}
    """
    counts, _, labels, states = contingency(true, estimated)
    pairs = zip(*_best_matching(counts), strict=True)
    return dict(sorted((states[j], labels[i]) for i, j in pairs if counts[i, j]))


def encode(name: str, labels: Labels) -> tuple[list[np.ndarray], list[Any]]:
    """Each sequence as indices into the sorted distinct labels, with -1 where there is none; and those labels."""
    parts: Any = labels if isinstance(labels, list | tuple) else np.asarray(labels)
    if getattr(parts, "ndim", 1) == 0 or len(parts) == 0 or np.ndim(parts[0]) == 0:
        parts = [parts]
    # Mixed types stay objects, since NumPy would turn a NaN among strings into the label "nan".
    rows = [np.asarray(row, object if isinstance(row, list | tuple) else None) for row in parts]
    if any(row.ndim != 1 for row in rows):
        raise ValueError(f"{name} must be a 1-D array of labels, a list of 1-D arrays or a (B, T) array")
    flat = np.concatenate(rows, dtype=object if len({row.dtype.kind for row in rows}) > 1 else None)
    if flat.dtype.kind in "OS":
        items = [_plain(name, label) for label in flat]
        blank = "" if any(isinstance(label, str) for label in items) else -1
        flat = np.array([blank if label is None else label for label in items])
    present = flat != "" if flat.dtype.kind in "UT" else flat >= 0
    values = np.unique(flat[present])
    distinct = values.tolist()
    if values.dtype.kind == "f":
        if not all(value.is_integer() for value in distinct):
            raise ValueError(f"{name} must hold integers or strings, not fractions or infinities")
        distinct = [int(value) for value in distinct]
    codes = np.where(present, np.searchsorted(values, flat), -1)
    return np.split(codes, np.cumsum([len(row) for row in rows])[:-1]), distinct


def _plain(name: str, label: Any) -> Any:
    """A label as a string or a number, or None if it marks an unlabelled step."""
    if isinstance(label, str | bytes):
        return label.decode() if isinstance(label, bytes) else label
    if label is None or type(label).__name__ == "NAType":  # pandas.NA, which refuses to be compared
        return None
    try:
        return label if label >= 0 else None
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold integers or strings, not {type(label).__name__}") from None


def unpadded_length(codes: np.ndarray) -> int:
    """The number of steps up to the last one that has a label."""
    return int(np.flatnonzero(codes >= 0).max(initial=-1)) + 1


def labelled_steps(
    true: Labels, estimated: Labels
) -> tuple[list[tuple[np.ndarray, np.ndarray, np.ndarray]], list[Any], list[Any]]:
    """For each sequence with a true label, the codes of both there and those steps; the labels; and the states."""
    (true_rows, labels), (estimated_rows, states) = encode("true", true), encode("estimated", estimated)
    if len(true_rows) != len(estimated_rows):
        raise ValueError(f"true has {len(true_rows)} sequences but estimated has {len(estimated_rows)}")
    sequences = []
    for n, (label, state) in enumerate(zip(true_rows, estimated_rows, strict=True)):
        length = unpadded_length(state)
        if not unpadded_length(label) <= length <= len(label):
            true_length = len(label) if length > len(label) else unpadded_length(label)
            raise ValueError(f"sequence {n} has {true_length} true labels but {length} estimated ones")
        if len(steps := np.flatnonzero(label >= 0)):
            sequences.append((label[steps], state[steps], steps))
    if not sequences:
        raise ValueError("no step has a true label")
    return sequences, labels, states


def contingency(true: Labels, estimated: Labels) -> tuple[np.ndarray, int, list[Any], list[Any]]:
    """Steps shared by each (label, state), the number of labelled steps, the labels and the states."""
    sequences, labels, states = labelled_steps(true, estimated)
    label, state, _ = map(np.concatenate, zip(*sequences, strict=True))
    counts = np.bincount((label * len(states) + state)[state >= 0], minlength=len(labels) * len(states))
    return counts.reshape(len(labels), len(states)), len(label), labels, states


def _best_matching(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(counts, maximize=True)
