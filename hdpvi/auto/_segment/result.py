"""What `segment` returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from hdpvi import hmm, plot
from hdpvi._foundation.devices.precision import new_views
from hdpvi._foundation.printing import counted, table
from hdpvi._foundation.pytrees import Struct, static
from hdpvi.auto._segment.rows import decode
from hdpvi.auto._segment.taught import by_label
from hdpvi.data._internal import runs_of
from hdpvi.emissions._internal import checked
from hdpvi.plot._internal import stacked

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Segmentation(Struct, saved_as="auto.Segmentation"):
    """The regimes of B recordings of up to T rows. `hdpvi.save` writes it whole, the signal included.

    Attributes:
        result: the fitted HDP-HMM. Every function of `hmm` that reads a fit takes it with the raw rows.
        labels: (B, T) each row's state, with -1 in the padding: the Viterbi path, or with known labels the likeliest
            label of each row. Known states come first, and then the common ones.
        probabilities: (B, T, K) of each state at each row. Without known labels they are the tempered model's, and
            show only where a change is unsure. With them, their mean is scaled to the accuracy on held-out labels.
        description: what was chosen.
        duration: the mean visit in rows. Pass a quarter or four times this to `segment` for finer or coarser states.
        signal: (N, D) the recordings end to end, for `plot`.
        columns: their names, if the data had any.
        names: of the first states, if `known` gave them as text.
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

    @property
    def num_states(self) -> int:
        return self.result.num_states if self.modes is None else int(np.max(self.modes)) + 1

    @property
    def segments(self) -> np.recarray:
        """A record for each visit: its `sequence`, `start`, `stop` (one past its end) and `state`. pandas takes it."""
        return np.rec.fromarrays(runs_of(self.labels), dtype=[(name, int) for name in SEGMENT_FIELDS])

    @property
    def usage(self) -> np.recarray:
        """Each recording's occupancy, durations and transition counts, as `hmm.usage` gives them. pandas takes it."""
        return hmm.usage(self.labels, self.num_states)

    def predict(self, data: Any) -> np.ndarray:
        """(B, T) labels of other recordings with the same columns. Each row gets one of the states found here."""
        sequences = checked(self.result.model.family._noted(column_names=self.columns), data)
        sequences = new_views(jax.tree.map(np.asarray, sequences))
        with jax.enable_x64():
            decoded = decode(new_views(self.result), sequences, marginal=self.modes is not None)
        states = decoded if self.modes is None else by_label(decoded, np.asarray(self.modes)).argmax(1).astype(np.int32)
        return sequences.to_padded(states, -1)

    def plot(self, true: Any = None, *, names: Sequence[Any] | None = None, ax: Axes | None = None) -> Axes:
        """Draw the signal with the states shaded over it, paler where they are less sure. See `hdpvi.plot.regimes`."""
        return plot.regimes(
            self._recordings(), self.labels, self.probabilities, true, names=names, columns=self.columns, ax=ax
        )

    def plot_alternatives(self, true: Any = None, *, ax: Axes | None = None) -> Axes:
        """Draw the signal, and under it a strip of states for this answer, each alternative and any `true` labels."""
        strips = {"answer": self.labels} | {
            f"alternatives[{n}]": each.labels for n, each in enumerate(self.alternatives)
        }
        return stacked(self._recordings(), strips | ({} if true is None else {"true": true}), self.columns, ax)

    def _recordings(self) -> list[np.ndarray]:
        return np.split(self.signal, np.cumsum((self.labels >= 0).sum(1))[:-1])

    def _summary(self) -> str:
        return f"{counted(self.num_states, 'state')} in {counted(len(self.segments), 'segment')}"

    def __repr__(self) -> str:
        """A line for each state. Then a line for each alternative."""
        segments, size, present = self.segments, self.num_states, self.labels >= 0
        rows, visits = np.bincount(self.labels[present], minlength=size), np.bincount(segments.state, minlength=size)
        columns: dict[str, tuple[Any, str]] = {}
        if self.names:
            columns["name"] = (self.names + ("",) * (size - len(self.names)), "s")
        columns |= {
            "rows": (rows, ","),
            "share": (rows / rows.sum(), ".1%"),
            "visits": (visits, ","),
            "mean visit": (rows / np.maximum(visits, 1), ",.0f"),
        }
        lines = [f"{self._summary()}. {self.description}", table("state", columns)]
        homes = np.unique(np.c_[segments.state, segments.sequence], axis=0)
        alone = homes[np.bincount(homes[:, 0])[homes[:, 0]] == 1]
        if len(self.labels) > 1 and len(alone):
            listed = ", ".join(f"state {state} in recording {home}" for state, home in alone)
            lines.append(f"Found in one recording alone, so perhaps a trait of it: {listed}.")
        for number, other in enumerate(self.alternatives):
            visit = counted(other.duration, "row")
            lines.append(f"alternatives[{number}]: {other._summary()}, with a mean visit of {visit}.")
        return "\n".join(lines)


SEGMENT_FIELDS = ("sequence", "start", "stop", "state")
