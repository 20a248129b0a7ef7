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
from hdpvi.data._internal import runs_of
from hdpvi.emissions._internal import checked

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Segmentation(Struct, saved_as="auto.Segmentation"):
    """The regimes of B recordings of up to T rows. `hdpvi.save` writes it whole, the signal included.

    Attributes:
        result: the fitted HDP-HMM. Every function of `hmm` that reads a fit takes it with the raw rows.
        labels: (B, T) each row's state, as `hmm.viterbi` gives it, with -1 in the padding. Known states come first,
            and then the common ones.
        probabilities: (B, T, K) of each state at each row, under the tempered model.
        description: what was chosen.
        duration: the time scale in rows. Pass half or twice this to `segment` for finer or coarser states.
        signal: (N, D) the recordings end to end, for `plot`.
        columns: their names, if the data had any.
        names: of the first states, if `known` gave them as text.
    """

    result: hmm.Result
    labels: Any
    probabilities: Any
    description: str = static()
    duration: int = static()
    signal: Any
    columns: tuple[str, ...] | None = static()
    names: tuple[str, ...] | None = dataclasses.field(default=None, kw_only=True, metadata={"static": True})

    @property
    def num_states(self) -> int:
        return self.result.num_states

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
        with jax.enable_x64():
            return decode(new_views(self.result), new_views(jax.tree.map(np.asarray, sequences)))

    def plot(self, true: Any = None, *, names: Sequence[Any] | None = None, ax: Axes | None = None) -> Axes:
        """Draw the signal with the states shaded over it, paler where they are less sure. See `hdpvi.plot.regimes`."""
        signal = np.split(self.signal, np.cumsum((self.labels >= 0).sum(1))[:-1])
        return plot.regimes(signal, self.labels, self.probabilities, true, names=names, columns=self.columns, ax=ax)

    def __repr__(self) -> str:
        """A line for each state. Its certainty is its mean probability over the rows that it labels."""
        segments, size, present = self.segments, self.num_states, self.labels >= 0
        rows, visits = np.bincount(self.labels[present], minlength=size), np.bincount(segments.state, minlength=size)
        chosen = np.take_along_axis(self.probabilities, self.labels[..., None], 2)[present, 0]
        columns: dict[str, tuple[Any, str]] = {}
        if self.names:
            columns["name"] = (self.names + ("",) * (size - len(self.names)), "s")
        columns |= {
            "rows": (rows, ","),
            "share": (rows / rows.sum(), ".1%"),
            "visits": (visits, ","),
            "mean visit": (rows / np.maximum(visits, 1), ",.0f"),
            "certainty": (np.bincount(self.labels[present], chosen, size) / np.maximum(rows, 1), ".0%"),
        }
        heading = f"{counted(size, 'state')} in {counted(len(segments), 'segment')}."
        return f"{heading} {self.description}\n{table('state', columns)}"


SEGMENT_FIELDS = ("sequence", "start", "stop", "state")
