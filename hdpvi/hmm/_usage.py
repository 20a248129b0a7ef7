"""How each recording uses the states."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hdpvi._foundation.checks import count
from hdpvi.data._internal import Timeline, as_frame, plain_name, runs_of


def usage(paths: Any, num_states: int | None = None) -> np.recarray:
    """A table that compares recordings, with a record for each sequence and state. `pandas.DataFrame` takes it.

    Args:
        paths: (B, T) states with -1 in the padding, as from `viterbi` or a sampler; one (T,) path; or a list of those.
            From a dict of them, `sequence` holds the names.
        num_states: by default one more than the largest state in `paths`.

    Returns:
        The fields `sequence`, `state`, `steps`, `occupancy` (the share of the sequence's steps), `visits`,
        `mean_duration` and `median_duration` (NaN with no visit), and `to_0`, `to_1`, ..., the number of transitions
        from this state to each, itself included. A visit that the recording's end cuts short counts as it is.

    >>> table = usage([[0, 0, 1, 0], [1, 1, -1, -1]])
    >>> table.occupancy.tolist(), table.visits.tolist(), table.to_1.tolist()
    ([0.75, 0.25, 0.0, 1.0], [2, 1, 0, 1], [1, 0, 0, 1])
    """
    names = tuple(map(plain_name, paths)) if isinstance(paths, Mapping) else None
    paths = _padded(list(paths.values()) if names else paths)
    needed = max(int(paths.max()) + 1, 1)
    size = needed if num_states is None else count("num_states", num_states, needed)
    num_records = len(paths) * size

    sequences, starts, stops, states = runs_of(paths)
    records, durations = sequences * size + states, stops - starts
    steps = np.bincount(records, durations, num_records).astype(int)
    visits = np.bincount(records, minlength=num_records)
    by_record = np.split(durations[np.argsort(records, kind="stable")], np.cumsum(visits)[:-1])

    sequence, step = np.nonzero((paths[:, :-1] >= 0) & (paths[:, 1:] >= 0))
    pairs = (sequence * size + paths[sequence, step]) * size + paths[sequence, step + 1]
    transitions = np.bincount(pairs, minlength=num_records * size).reshape(num_records, size)

    columns = {
        "sequence": Timeline((paths >= 0).sum(1), names).name_of(np.arange(num_records) // size),
        "state": np.arange(num_records) % size,
        "steps": steps,
        "occupancy": steps / np.maximum((paths >= 0).sum(1), 1).repeat(size),
        "visits": visits,
        "mean_duration": steps / np.where(visits, visits, np.nan),
        "median_duration": np.array([np.median(own) if len(own) else np.nan for own in by_record]),
    } | {f"to_{state}": transitions[:, state] for state in range(size)}
    return as_frame(columns, "numpy")


def _padded(paths: Any) -> np.ndarray:
    several = isinstance(paths, list | tuple) and len(paths) and np.ndim(paths[0])
    rows = [np.asarray(path) for path in (paths if several else np.atleast_2d(paths))]
    if not rows or any(row.ndim != 1 or not row.size or row.dtype.kind not in "iu" for row in rows):
        raise ValueError("paths must be whole numbers of shape (B, T) or (T,), such as those of hmm.viterbi")
    longest = max(map(len, rows))
    return np.array([np.pad(row.astype(int), (0, longest - len(row)), constant_values=-1) for row in rows])
