"""`segment`: the regimes of a recording, with no model to state."""

import datetime
from typing import Any

import jax
import numpy as np
from jax import Array

from hdpvi._foundation.checks import check_sizes, count, random_key, real
from hdpvi._foundation.devices import memory
from hdpvi._foundation.devices.memory import Need
from hdpvi._foundation.devices.precision import is_eager, new_views
from hdpvi.auto._segment import known as _known
from hdpvi.auto._segment.choice import Wish
from hdpvi.auto._segment.result import Segmentation
from hdpvi.auto._segment.search import Search
from hdpvi.auto._segment.settings import SETTINGS
from hdpvi.data import Batches, Sequences, as_sequences
from hdpvi.data._internal import Timeline, is_by_name
from hdpvi.io._internal import read_recordings, warn_if_unordered
from hdpvi.memoized._internal import Monitor

BYTES_PER_ROW, BYTES_PER_CELL, BYTES_PER_PADDED_ROW = 640, 24, 80  # from the peak of a long fit on a CPU


def segment(
    data: Any,
    key: Array | None = None,
    duration: float | str | datetime.timedelta | np.timedelta64 | None = None,
    max_states: int | None = None,
    known: Any = None,
    progress: bool | None = None,
    *,
    num_states: int | None = None,
    columns: Any = None,
) -> Segmentation:
    """Find the regimes of recordings: the stretches that a person would mark as one activity, speaker or condition.

    It fits sticky HDP-HMMs to the levels and to the shapes of the signal, from single rows up to long blocks, checks
    each against the data, and returns the best. A recording often has several true scales, so look at the result's
    `alternatives` too. To fit a model of your own choosing, use `hmm.fit`.

    Args:
        data: one recording as a (T,) or (T, D) array or a data frame; a list of them, or a dict by name, which then
            share their states; or anything else that `hdpvi.as_sequences` accepts. NaN marks a missing value. An index
            or a column of times is not fitted, and gives the result its times.
        key: draws the filters. By default it is the same every time.
        duration: about how long a visit to a state should last, for finer or coarser states than it would choose: a
            number of rows, or where the data have times, a time such as "5s". Of the models whose states are distinct,
            it favours those with such a mean visit.
        max_states: a cap on the number of states. The most alike are merged until it holds.
        known: the states of some rows, shaped like `labels`: numbers with -1 where unknown, or names with "" or None.
            Label k is state k, and names are numbered as they first appear. The labels then choose the features and
            the scale. Another state is opened only for what is plainly unlike them all. A dict by name may leave
            recordings out.
        progress: whether to show a bar; by default only in a terminal or a notebook.
        num_states: exactly how many states to find.
        columns: those of the data frames to fit; by default all but times.

    Returns:
        A `Segmentation`. Print it, or call its `describe`, `to_frame` or `plot`.

    >>> time = np.arange(3000)
    >>> wave = np.sin(time * np.where(time // 1000 == 1, 0.5, 0.2))
    >>> found = segment(wave + np.random.default_rng(0).normal(0, 0.1, 3000))
    >>> found.segments.state.tolist(), found.segments.start.round(-2).tolist()
    ([0, 1, 0], [0, 1000, 2000])
    """
    if isinstance(data, Batches):
        raise TypeError("segment needs its data in memory: segment some of the batches, and `predict` the others")
    if not is_eager(key, list(data.values()) if is_by_name(data) else data):
        raise TypeError("segment loops in Python and cannot be traced: its parts are in hdpvi.emissions and hdpvi.hmm")
    recordings = read_recordings(data, columns)
    try:
        sequences = as_sequences(recordings.data)
    except ValueError as error:
        if not str(error).startswith("column "):
            raise
        raise ValueError(f"{error}; choose the columns to fit with columns=[...]") from None
    timeline = recordings.timeline(sequences.lengths)
    warn_if_unordered(timeline)
    if isinstance(duration, str | datetime.timedelta | np.timedelta64):
        duration = timeline.rows_in(duration, "duration")
    found = segment_sequences(sequences, timeline, key, duration, max_states, known, progress, num_states)
    if not recordings.left_out:
        return found
    listed = ", ".join(map(repr, recordings.left_out))
    return found.replace(description=f"{found.description} Not fitted, as a time or an index: {listed}.")


def segment_sequences(
    data: Sequences,
    timeline: Timeline,
    key: Array | None,
    duration: float | None,
    max_states: int | None,
    known: Any,
    progress: bool | None,
    num_states: int | None = None,
) -> Segmentation:
    """`segment`, for data that have been read, and a duration in rows."""
    key = jax.random.key(0) if key is None else random_key(key)
    duration = None if duration is None else real("duration", duration, least=1)
    check_sizes("states", max_states, None)
    num_states = None if num_states is None else count("num_states", num_states)
    if num_states and num_states > (max_states or num_states):
        raise ValueError(f"num_states is {num_states}, so max_states must be at least that")
    monitor = Monitor(progress, None, None)
    sequences = new_views(jax.tree.map(np.asarray, data))
    memory.check(*_needs(sequences))
    given = None if known is None else _known.read(timeline.in_order(known), sequences)
    num_known = given.num_states if given else 0
    for name, limit in {"max_states": max_states, "num_states": num_states}.items():
        if num_known > (limit or num_known):
            raise ValueError(f"known has {num_known} states, so {name} must be at least that")
    wish = Wish(duration, num_states, max_states)
    search = Search(key, sequences, data.column_names, wish, SETTINGS, monitor.show, timeline)
    return monitor.run(lambda: search.taught(given) if given and num_known else search.untaught())


def _needs(data: Sequences) -> list[Need]:
    """With room for the fewest states."""
    num_rows, num_columns = data.values.shape
    padded = len(data) * data.max_length
    return [
        Need(
            num_rows * (BYTES_PER_ROW + BYTES_PER_CELL * num_columns),
            f"{num_rows:,} rows of {num_columns:,} columns",
            "segment a part of them, and `predict` the rest a part at a time",
        ),
        Need(
            padded * BYTES_PER_PADDED_ROW,
            f"the probabilities of {len(data):,} recordings, each padded to {data.max_length:,} rows",
            "cut the longest recordings into shorter ones",
        ),
    ]
