"""What `segment` returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from hdpvi import hmm, plot
from hdpvi._foundation.devices.precision import new_views
from hdpvi._foundation.printing import counted, table
from hdpvi._foundation.pytrees import Struct, note, static
from hdpvi.auto._notebook import as_html
from hdpvi.auto._segment.rows import decode
from hdpvi.auto._segment.taught import by_label, calibrated
from hdpvi.auto._segment.visits import Visits
from hdpvi.data import Sequences
from hdpvi.data._internal import Timeline, as_frame, names_of, runs_of, selected
from hdpvi.emissions._internal import checked
from hdpvi.io._internal import read_recordings, warn_if_unordered
from hdpvi.plot._internal import Scene, shaded, stacked, typical_visits

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SEGMENT_FIELDS = ("sequence", "start", "stop", "state")


class Segmentation(Struct, saved_as="auto.Segmentation"):
    """The regimes of B recordings of up to T rows. `hdpvi.save` writes it whole, the signal included.

    Attributes:
        result: the fitted HDP-HMM. `hmm.viterbi`, `marginals`, `log_likelihood` and `elbo` take it with the raw rows.
            It models features of windows of rows, so it cannot simulate, forecast or impute them.
        labels: (B, T) each row's state, with -1 in the padding: the Viterbi path, or with known labels the likeliest
            label of each row. Known states come first, and then the common ones.
        probabilities: (B, T, K) of each state at each row. Without known labels they are the tempered model's, and
            show only where a change is unsure. With them, their mean is scaled to the accuracy on held-out labels.
        description: what was chosen.
        duration: the mean visit in rows. Pass a quarter or four times this to `segment` for finer or coarser states.
        signal: (N, D) the recordings end to end, for `describe` and the figures.
        columns: their names, if the data had any.
        names: of the first states, if `known` gave them as text. `replace(names=...)` gives a copy with others.
        alternatives: up to three other answers at other time scales, from fine to coarse. Each is a `Segmentation`.
        modes: with known labels, the label of each state of `result`, since one label can cover several. Else None.
    """

    result: hmm.Result
    labels: Any
    probabilities: Any
    description: str = static()
    duration: int = static()
    signal: Any
    columns: tuple[str, ...] | None = static()
    names: tuple[str, ...] | None = dataclasses.field(default=None, kw_only=True, metadata={"static": True})
    alternatives: tuple[Segmentation, ...] = dataclasses.field(default=(), kw_only=True)
    modes: Any = dataclasses.field(default=None, kw_only=True)
    _accuracy: float | None = note(default=None, kw_only=True)  # on known labels that were held out
    _timeline: Timeline | None = note(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.names is not None:
            self._set(names=tuple(map(str, self.names)))
            if len(self.names) > self.num_states:
                raise ValueError(f"there are {len(self.names)} names, but only {self.num_states} states")

    @property
    def num_states(self) -> int:
        return self.result.num_states if self.modes is None else int(np.max(self.modes)) + 1

    @property
    def recordings(self) -> tuple[Any, ...] | None:
        """The recordings' names in the order of `labels`, if they came in a dict."""
        return None if self._timeline is None else self._timeline.names

    @property
    def segments(self) -> np.recarray:
        """A record for each visit: its `sequence`, `start`, `stop` (one past its end) and `state`. pandas takes it."""
        return np.rec.fromarrays(runs_of(self.labels), dtype=[(name, int) for name in SEGMENT_FIELDS])

    @property
    def usage(self) -> np.recarray:
        """Each recording's occupancy, durations and transition counts, as `hmm.usage` gives them. pandas takes it."""
        return hmm.usage(self.labels, self.num_states)

    def to_frame(self, per: str = "visit", *, library: str | None = None) -> Any:
        """The labels as a data frame, with names and times wherever the data had them.

        Args:
            per: what a row of the frame is. A "visit" has its `sequence`, `start`, `stop` and `state`, and stops when
                its last row ends. A "row" of the data has its `sequence`, `step`, any `time`, `state` and
                `probability`. For each "recording" and state there are the fields of `usage`.
            library: "pandas", "polars", "pyarrow", or "numpy" for records. By default it is that of the data, or
                else the first of these that is installed.
        """
        visits = self._visits
        tables = {
            "visit": visits.by_visit,
            "row": lambda: visits.by_row(self.probabilities),
            "recording": visits.by_recording,
        }
        if per not in tables:
            raise ValueError(f"per must be 'visit', 'row' or 'recording', got {per!r}")
        return as_frame(tables[per](), library, visits.timeline.library)

    def describe(self, *, library: str | None = None) -> Any:
        """A data frame with a row for each state that occurs, in the data's own units. `library` is as for `to_frame`.

        | Columns | Hold |
        |---|---|
        | `state`, `rows`, `share`, `visits` | its name or number, and how much of the data it has |
        | `mean_duration`, `median_duration`, `max_duration` | of its visits, in the data's time or else in rows |
        | `sequences`, `main_sequence`, `main_sequence_share` | how many recordings it is in, and which has most of it |
        | `typical_sequence`, `typical_start`, `typical_stop` | a visit of the usual length, level and spread |
        | `NAME_mean`, `NAME_sd`, `NAME_period` | each column's level, spread and main period, if it has a rhythm |
        """
        return as_frame(self._table(), library, self._visits.timeline.library)

    def apply(self, data: Any) -> Segmentation:
        """The `Segmentation` of other recordings, with the states found here, and with their own names and times.

        Data frames are matched by the names of their columns. It has no alternatives: apply any that you want.
        """
        recordings = self._recordings_in(data)
        sequences = self._checked(recordings.data)
        timeline = recordings.timeline(sequences.lengths)
        warn_if_unordered(timeline)
        return self._applied(sequences, timeline)

    def predict(self, data: Any, *, as_frame: bool = False) -> Any:
        """(B, T) labels of other recordings with the same columns. Each row gets one of the states found here.

        With `as_frame` they are a data frame with names and times, as from `apply(data).to_frame("row")`.
        """
        if as_frame:
            return self.apply(data).to_frame("row")
        sequences = self._checked(self._recordings_in(data).data)
        return sequences.to_padded(self._decoded(sequences), -1)

    def plot(
        self,
        true: Any = None,
        *,
        recordings: Any = None,
        columns: Any = None,
        start: Any = None,
        stop: Any = None,
        names: Sequence[Any] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the signal with the states shaded over it, paler where they are less sure. See `hdpvi.plot.regimes`.

        Args:
            true: labels to mark, shaped like `labels` or in a dict by recording.
            recordings: those to draw, by name or by number. Of more than 8, only the states are drawn, unless
                `columns` are given.
            columns: those to draw, by name or by number; by default those that best tell the states apart.
            start: and
            stop: the stretch to draw, as dates, or as lengths of time such as "90s". Numbers are in the data's own
                time if that is numeric, and otherwise in rows.
            names: other names for all the recordings.
            ax: where to draw; by default a new figure.
        """
        scene = self._scene.named(names)
        return shaded(scene, self.probabilities, true, scene.bands(recordings, start, stop), columns, ax)

    def plot_visits(self, *, states: Any = None, columns: Any = None) -> Figure:
        """Draw each state's typical visit, side by side and in the data's units. It is the one that `describe` gives.

        Args:
            states: those to draw, by name or by number; by default the first 24.
            columns: as for `plot`.
        """
        visits = self._visits
        rows = {
            state: np.arange(visits.lengths[visit]) + visits.firsts[visit]
            for state, visit in enumerate(visits.typical)
            if visit >= 0
        }
        return typical_visits(self._scene, rows, visits.periods, states, columns)

    def plot_transitions(self, *, ax: Axes | None = None) -> Axes:
        """Draw which state follows which. See `hdpvi.plot.transitions`."""
        return plot.transitions(self.labels, names=self._visits.state_names.tolist(), ax=ax)

    def plot_alternatives(self, true: Any = None, *, ax: Axes | None = None) -> Axes:
        """Draw the signal, and under it a strip of states for this answer, each alternative and any `true` labels."""
        strips = {"answer": self.labels} | {
            f"alternatives[{n}]": each.labels for n, each in enumerate(self.alternatives)
        }
        return stacked(self._scene, strips | ({} if true is None else {"true": true}), ax)

    def _recordings_in(self, data: Any) -> Any:
        has_names = self.columns is not None and set(self.columns) <= set(names_of(data) or ())
        recordings = read_recordings(data, width=self.signal.shape[1])
        return recordings._replace(data=selected(data, self.columns)) if has_names else recordings

    def _checked(self, data: Any) -> Sequences:
        sequences = checked(self.result.model.family._noted(column_names=self.columns), data)
        return new_views(jax.tree.map(np.asarray, sequences))

    def _decoded(self, data: Sequences) -> np.ndarray:
        """(N,) labels."""
        if self.modes is not None:
            return self._marginals(data).argmax(1).astype(np.int32)
        with jax.enable_x64():
            return decode(new_views(self.result), data)

    def _marginals(self, data: Sequences) -> np.ndarray:
        """(N, K) probabilities of the labels."""
        with jax.enable_x64():
            marginals = decode(new_views(self.result), data, marginal=True)[:, : self.result.num_states]
        return marginals if self.modes is None else by_label(marginals, np.asarray(self.modes))

    def _applied(self, data: Sequences, timeline: Timeline) -> Segmentation:
        labels = data.to_padded(self._decoded(data), -1)
        probabilities = self._marginals(data)
        if self._accuracy is not None:
            probabilities = calibrated(probabilities, np.ones(len(probabilities), bool), self._accuracy)
        return self.replace(
            labels=labels,
            probabilities=data.to_padded(probabilities, 0),
            duration=round(len(data.values) / len(runs_of(labels)[0])),
            signal=data.values,
            alternatives=(),
            _timeline=timeline,
        )

    @cached_property
    def _visits(self) -> Visits:
        labels = np.asarray(self.labels)
        states = np.arange(self.num_states)
        if self.names:
            states = np.array([*self.names, *(f"state {state}" for state in states[len(self.names) :])])
        return Visits(labels, states, self.signal, self._timeline or Timeline((labels >= 0).sum(1)))

    @property
    def _scene(self) -> Scene:
        visits = self._visits
        return Scene(visits.signal, visits.codes, visits.state_names.tolist(), self.columns, visits.timeline)

    def _table(self) -> dict[str, Any]:
        return self._visits.by_state(self.columns)

    def _summary(self) -> str:
        return f"{counted(len(np.unique(self._visits.states)), 'state')} in {counted(len(self.segments), 'segment')}"

    def _notes(self) -> list[str]:
        """A line on the states that only one recording has, and a line for each alternative."""
        visits = self._visits
        homes = np.unique(np.c_[visits.states, visits.sequences], axis=0)
        alone = homes[np.bincount(homes[:, 0])[homes[:, 0]] == 1]
        lines = []
        if len(self.labels) > 1 and len(alone):
            listed = ", ".join(f"state {state} in recording {visits.timeline.name_of(home)}" for state, home in alone)
            lines.append(f"Found in one recording alone, so perhaps a trait of it: {listed}.")
        for number, other in enumerate(self.alternatives):
            visit = counted(other.duration, "row")
            if visits.timeline.times is not None:
                visit += f" ({visits.timeline.written(other._visits.durations.mean())})"
            lines.append(f"alternatives[{number}]: {other._summary()}, with a mean visit of {visit}.")
        return lines

    def __repr__(self) -> str:
        """A line for each state. Then a line for each alternative."""
        size = self.num_states
        visits = self._visits
        rows = np.bincount(visits.codes, minlength=size)
        counts = np.bincount(visits.states, minlength=size)
        columns: dict[str, tuple[Any, str]] = {}
        if self.names:
            columns["name"] = (self.names + ("",) * (size - len(self.names)), "s")
        columns |= {
            "rows": (rows, ","),
            "share": (rows / rows.sum(), ".1%"),
            "visits": (counts, ","),
            "mean visit": (rows / np.maximum(counts, 1), ",.0f"),
        }
        if visits.timeline.times is not None:
            means = np.bincount(visits.states, visits.durations, size) / np.where(counts, counts, np.nan)
            columns["as a time"] = (["" if np.isnan(mean) else visits.timeline.written(mean) for mean in means], "")
        return "\n".join([f"{self._summary()}. {self.description}", table("state", columns), *self._notes()])

    def _repr_html_(self) -> str:
        return as_html(f"{self._summary()}. {self.description}", self._table(), self._notes(), self.plot)
