"""`segment`: the regimes of a recording, with no model to state."""

from typing import Any

import jax
import numpy as np
from jax import Array

from hdpvi._foundation.checks import check_sizes, random_key, real
from hdpvi._foundation.devices import memory
from hdpvi._foundation.devices.memory import Need
from hdpvi._foundation.devices.precision import is_eager, new_views
from hdpvi.auto._segment import known as _known
from hdpvi.auto._segment import rows as _rows
from hdpvi.auto._segment.plan import Plan, plan
from hdpvi.auto._segment.result import Segmentation
from hdpvi.data import Batches, Sequences, as_sequences
from hdpvi.data._internal import names_of, shown
from hdpvi.memoized._internal import Monitor

MOST_NAMED = 5  # columns in a sentence
BYTES_PER_ROW, BYTES_PER_CELL, BYTES_PER_PADDED_ROW = 320, 24, 80  # from the peak of a long fit on a CPU


def segment(
    data: Any,
    key: Array | None = None,
    duration: float | None = None,
    max_states: int | None = None,
    known: Any = None,
    progress: bool | None = None,
) -> Segmentation:
    """Find the regimes of recordings: the stretches that a person would mark as one activity, speaker or condition.

    It chooses features of the signal, a time scale and a temperature from the data, and fits a sticky HDP-HMM with
    them. The number of states follows how different the regimes are, and not how long the recordings are. To fit a
    model of your own choosing, use `hmm.fit`.

    Args:
        data: one recording as a (T,) or (T, D) array or a DataFrame, or a list of them, which then share their
            states; or anything else that `hdpvi.as_sequences` accepts. NaN marks a missing value.
        key: draws the filters. By default it is the same every time.
        duration: about how many rows a visit to a state should last, for finer or coarser states than it would
            choose. It acts in steps of a factor of two.
        max_states: a cap on the number of states. The most alike are merged until it holds.
        known: the states of some rows, shaped like `labels`: numbers with -1 where unknown, or names with "" or None.
            Label k is state k, and names are numbered as they first appear. Other states are still found.
        progress: whether to show a bar; by default only in a terminal or a notebook.

    Returns:
        A `Segmentation`. Print it for a table, or call its `plot`.

    >>> time = np.arange(3000)
    >>> wave = np.sin(time * np.where(time // 1000 == 1, 0.5, 0.2))
    >>> found = segment(wave + np.random.default_rng(0).normal(0, 0.1, 3000))
    >>> found.segments.state.tolist(), found.segments.start.round(-2).tolist()
    ([0, 1, 0], [0, 1000, 2000])
    """
    return segment_named(data, names_of(data), key, duration, max_states, known, progress)


def segment_named(
    data: Any,
    names: tuple[str, ...] | None,
    key: Array | None,
    duration: float | None,
    max_states: int | None,
    known: Any,
    progress: bool | None,
) -> Segmentation:
    """`segment`, for data whose columns have these names."""
    if isinstance(data, Batches):
        raise TypeError("segment needs its data in memory: segment some of the batches, and `predict` the others")
    if not is_eager(key, data):
        raise TypeError("segment loops in Python and cannot be traced: its parts are in hdpvi.emissions and hdpvi.hmm")
    key = jax.random.key(0) if key is None else random_key(key)
    duration = None if duration is None else real("duration", duration, least=1)
    check_sizes("states", max_states, None)
    monitor = Monitor(progress, None, None)
    sequences = new_views(jax.tree.map(np.asarray, as_sequences(data)))
    memory.check(*_needs(sequences))
    given = None if known is None else _known.read(known, sequences)
    num_known = given.num_states if given else 0
    if num_known > (max_states or num_known):
        raise ValueError(f"known has {num_known} states, so max_states must be at least that")

    def report(num_states: int, elbo: float) -> None:
        monitor.show(f"{num_states} states, ELBO {elbo:,.1f}")

    def run() -> Segmentation:
        monitor.show("choosing the time scale", steps=0)
        chosen = plan(key, sequences, duration, max_states, num_known)
        fitted = _rows.fit(chosen, sequences, given if num_known else None, max_states, report)
        description = _describe(chosen, fitted, names)
        result = fitted.result.replace(posterior=fitted.result.posterior.replace(column_names=names))
        return Segmentation(
            result,
            fitted.labels,
            fitted.probabilities,
            description,
            chosen.duration,
            sequences.values,
            names,
            names=given.names if given else None,
        )

    return monitor.run(run)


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


def _describe(chosen: Plan, fitted: _rows.Fitted, names: tuple[str, ...] | None) -> str:
    """What was chosen, in a sentence or two."""
    windows, gradual = chosen.windows, np.flatnonzero(chosen.gradual)
    parts = [] if chosen.gradual.all() else ["their levels"]
    if len(windows.views) > 1:
        parts.append(f"the shape of the signal over {windows.width} rows")
    if not parts:
        return "The signal only changes gradually."
    text = f"Rows are compared by {' and '.join(parts)}, at a time scale of {chosen.duration:,} rows"
    if fitted.result.num_states > 1 and fitted.temperature >= 1.5:
        text += f"; {fitted.temperature:,.0f} rows count as one observation"
    if 0 < len(gradual) < windows.num_columns:
        listed = ", ".join(shown(column, names) for column in gradual[:MOST_NAMED])
        more = f" and {len(gradual) - MOST_NAMED} more" * (len(gradual) > MOST_NAMED)
        text += f". Levels that change gradually are left out: column{'s' * (len(gradual) > 1)} {listed}{more}"
    return f"{text}."
