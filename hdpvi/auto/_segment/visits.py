"""The visits of labelled recordings, and the tables that are made of them."""

from functools import cached_property
from typing import Any

import numpy as np

from hdpvi import hmm
from hdpvi.auto._moments import by_column, distinct, moments
from hdpvi.auto._segment.periods import main_periods
from hdpvi.data._internal import Timeline, ranges, runs_of


class Visits:
    """V visits to K named states, from (B, T) labels and the (N, D) signal. Rows are counted end to end."""

    def __init__(self, labels: np.ndarray, states: np.ndarray, signal: np.ndarray, timeline: Timeline) -> None:
        self.labels = labels
        self.state_names = states
        self.signal = np.asarray(signal)
        self.timeline = timeline
        self.sequences, starts, stops, self.states = runs_of(labels)
        self.firsts = timeline.offsets[self.sequences] + starts
        self.lengths = stops - starts
        self.durations = np.add.reduceat(timeline.spans, self.firsts)
        self.of_state = [np.flatnonzero(self.states == state) for state in range(len(states))]
        self.codes = labels[labels >= 0]

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """(K, D) means and standard deviations."""
        return moments(self.signal, self.codes, len(self.state_names))

    @cached_property
    def periods(self) -> np.ndarray:
        """(K, D) in rows."""
        none = np.full(self.signal.shape[1], np.nan)
        return np.array(
            [main_periods(self.signal, self.firsts[v], self.lengths[v]) if len(v) else none for v in self.of_state]
        )

    @cached_property
    def typical(self) -> np.ndarray:
        """(K,) each state's typical visit, or -1 if it has none.

        Sort the state's rows by the length of their visit. Of the visits that hold the middle half, it is the one whose
        means and standard deviations are nearest the state's, in units of each column's standard deviation.
        """
        scales = moments(self.signal, np.zeros(len(self.signal), int), 1)[1]
        scales[~(scales > 0)] = np.inf
        typical = np.full(len(self.state_names), -1)
        for state in np.unique(self.states):
            own = self.of_state[state]
            lengths = self.lengths[own]
            shortest, longest = np.quantile(lengths, [0.25, 0.75], weights=lengths, method="inverted_cdf")
            own = own[(lengths >= shortest) & (lengths <= longest)]
            rows = ranges(self.firsts[own], self.lengths[own])
            found = moments(self.signal[rows], np.arange(len(own)).repeat(self.lengths[own]), len(own))
            errors = [((x - whole[state]) / scales) ** 2 for x, whole in zip(found, self.moments, strict=True)]
            typical[state] = own[np.nan_to_num(errors, nan=1).sum((0, 2)).argmin()]
        return typical

    def by_visit(self) -> dict[str, Any]:
        return self._places(np.arange(len(self.states))) | {"state": self.state_names[self.states]}

    def by_row(self, probabilities: np.ndarray) -> dict[str, Any]:
        sequences, steps = np.nonzero(self.labels >= 0)
        table: dict[str, Any] = {"sequence": self.timeline.name_of(sequences), "step": steps}
        if self.timeline.times is not None:
            table["time"] = self.timeline.start_of(np.arange(len(steps)))
        chances = np.asarray(probabilities)[sequences, steps, self.codes]
        return table | {"state": self.state_names[self.codes], "probability": chances}

    def by_recording(self) -> dict[str, Any]:
        """`hmm.usage`, with names and times."""
        size = len(self.state_names)
        usage = hmm.usage(self.labels, size)
        table = {name: usage[name] for name in usage.dtype.names or () if not name.startswith("to_")}
        table["sequence"] = self.timeline.name_of(usage.sequence)
        table["state"] = self.state_names[usage.state]
        order = np.lexsort((self.states, self.sequences))
        table |= self._durations(np.split(order, np.cumsum(usage.visits)[:-1]), mean=np.mean, median=np.median)
        return table | {f"to_{name}": usage[f"to_{state}"] for state, name in enumerate(distinct(self.state_names))}

    def by_state(self, columns: tuple[str, ...] | None) -> dict[str, Any]:
        """For the states that occur."""
        used = np.unique(self.states)
        rows = np.zeros((len(self.state_names), len(self.labels)), int)
        np.add.at(rows, (self.states, self.sequences), self.lengths)
        rows = rows[used]
        table: dict[str, Any] = {
            "state": self.state_names[used],
            "rows": rows.sum(1),
            "share": rows.sum(1) / rows.sum(),
            "visits": np.bincount(self.states)[used],
        }
        table |= self._durations([self.of_state[k] for k in used], mean=np.mean, median=np.median, max=np.max)
        table["sequences"] = np.count_nonzero(rows, axis=1)
        table["main_sequence"] = self.timeline.name_of(rows.argmax(1))
        table["main_sequence_share"] = rows.max(1) / rows.sum(1)
        table |= {f"typical_{name}": column for name, column in self._places(self.typical[used]).items()}
        steps = np.bincount(self.states, self.durations)[used] / rows.sum(1)
        periods = self.timeline.as_durations(self.periods[used] * steps[:, None])
        return table | by_column(columns, mean=self.moments[0][used], sd=self.moments[1][used], period=periods)

    def _places(self, visits: np.ndarray) -> dict[str, Any]:
        return {
            "sequence": self.timeline.name_of(self.sequences[visits]),
            "start": self.timeline.start_of(self.firsts[visits]),
            "stop": self.timeline.stop_of(self.firsts[visits] + self.lengths[visits] - 1),
        }

    def _durations(self, groups: list[np.ndarray], **statistics: Any) -> dict[str, Any]:
        return {
            f"{name}_duration": self.timeline.as_durations(
                [of(self.durations[v]) if len(v) else np.nan for v in groups]
            )
            for name, of in statistics.items()
        }
