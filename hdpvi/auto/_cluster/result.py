"""What `cluster` returns."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from hdpvi import nrm, plot
from hdpvi._foundation.printing import counted
from hdpvi._foundation.pytrees import Struct, note, static
from hdpvi.auto._cluster.mixture import labels_of
from hdpvi.auto._cluster.profile import Profile
from hdpvi.auto._cluster.rows import Table, Tables, is_whole
from hdpvi.auto._moments import by_column
from hdpvi.auto._notebook import as_html
from hdpvi.data._internal import Times, as_frame, in_blocks, selected
from hdpvi.emissions._internal import takes_documents
from hdpvi.memoized._internal import Monitor, uninterrupted
from hdpvi.nrm._internal import Options, drive
from hdpvi.plot._internal import profiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NUM_WORDS = 8
PIECE_ROWS = 8192  # of a stream that are fitted, and then labelled, before the next are read


class Clustering(Struct, saved_as="auto.Clustering"):
    """The clusters of N rows. Print it for a table. `hdpvi.save` writes it, without the rows.

    Attributes:
        result: the fitted mixture. Every function of `nrm` that reads a fit takes it with the raw rows.
        labels: (N,) each row's cluster, or -1 for an empty or missing row.
        description: what was chosen.
        half_life: that of `cluster`, which `update` keeps to.
        alternatives: up to three other answers, from fine to coarse. Each is a `Clustering`.
    """

    result: nrm.Result
    labels: Any
    description: str = static()
    half_life: float | None = static(default=None)
    alternatives: tuple[Clustering, ...] = dataclasses.field(default=(), kw_only=True)
    _profile: Profile | None = note(default=None, kw_only=True)

    @property
    def num_clusters(self) -> int:
        return self.result.num_clusters

    def predict(self, rows: Any) -> np.ndarray:
        """(N,) labels of other rows with the same columns. Each gets one of the clusters found here."""
        return labels_of(self.result, self._tables(rows))

    def apply(self, rows: Any) -> Clustering:
        """The `Clustering` of other rows, with the clusters found here, which do not change. It has no alternatives."""
        return self.replace(labels=self.predict(rows), alternatives=())._profiled(rows)

    def to_frame(self, *, library: str | None = None) -> Any:
        """A data frame of each `row`, by pandas' index or by number, and its `cluster`.

        `library` is as for `Segmentation.to_frame`.
        """
        profile = self._profile
        rows: Any = np.arange(len(self.labels))
        if profile is not None and profile.index is not None:
            rows = Times(profile.index, profile.zone)
        return self._frame({"row": rows, "cluster": self.labels}, library)

    def describe(self, vocabulary: Sequence[str] | None = None, *, library: str | None = None) -> Any:
        """A data frame with a row for each `cluster` that occurs: its `rows`, their `share`, and what they hold.

        A dense table gets `NAME_mean` and `NAME_sd` in each column's own units, and documents their `top_words` from
        `vocabulary`. `library` is as for `Segmentation.to_frame`.
        """
        if self._profile is None and not takes_documents(self.result.model.family):
            warnings.warn(
                "this result has no means, since its rows came in chunks or an older hdpvi saved it: "
                "apply(rows).describe() gives them for a table",
                stacklevel=2,
            )
        return self._frame(self._table(vocabulary), library)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each cluster's means in the columns that differ most. Without means, draw the clusters' sizes."""
        profile = self._profile
        if profile is None or profile.means is None:
            return plot.cluster_sizes(self._sizes[self._sizes > 0], ax=ax)
        return profiles(profile.sizes, profile.means, profile.deviations, self.result.posterior.column_names, ax)

    def update(self, rows: Any, progress: bool | None = None) -> Clustering:
        """The clustering once the stream has gone on with `rows`, in their order. Its `labels` are theirs.

        Clusters keep their numbers, and new ones get new numbers. `result.merges` records any that are retired, and
        `result.renumber` brings earlier labels up to date. It has no `alternatives`: update any that you want.
        """
        start = self.replace(labels=self.labels[:0], alternatives=(), _profile=None)
        return continued(start, self._tables(rows), progress)._profiled(rows)

    def summary(self, vocabulary: Sequence[str] | None = None) -> str:
        """What was chosen, a line for each cluster with any top words, and a line for each alternative."""
        table = self.result.summary(vocabulary).partition("\n")[2]
        return "\n".join([self._heading(), table, *self._notes()])

    def _heading(self) -> str:
        rows = counted(int(self.result.posterior.num_rows), "row")
        fading = "" if self.half_life is None else f" A row's weight halves every {self.half_life:,g} rows."
        return f"{counted(self.num_clusters, 'cluster')} in {rows}. {self.description}{fading}"

    def _notes(self) -> list[str]:
        lines = []
        for number, other in enumerate(self.alternatives):
            sizes = np.bincount(other.labels[other.labels >= 0])
            largest = f"the largest with {sizes.max() / sizes.sum():.0%} of the rows"
            lines.append(f"alternatives[{number}]: {counted(other.num_clusters, 'cluster')}, {largest}.")
        return lines

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return as_html(self._heading(), self._table(), self._notes(), self.plot)

    def _tables(self, rows: Any) -> Tables:
        names = self.result.posterior.column_names
        return Tables(selected(rows, names), names, self.result.model.family.num_columns)

    def _profiled(self, rows: Any, weights: Any = None, table: Table | None = None) -> Clustering:
        """With the profile of the rows that have these labels, if they are one table. It may have been read."""
        if table is None and is_whole(rows):
            with warnings.catch_warnings(action="ignore"):  # They were given when the rows were labelled.
                table = next(self._tables(rows), None)

        def profiled(found: Clustering) -> Clustering:
            return found.replace(_profile=None if table is None else Profile.of(rows, table, found.labels, weights))

        return profiled(self).replace(alternatives=tuple(map(profiled, self.alternatives)))

    @property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self.labels[self.labels >= 0]) if self._profile is None else self._profile.sizes

    def _table(self, vocabulary: Sequence[str] | None = None) -> dict[str, Any]:
        used = np.flatnonzero(self._sizes)
        sizes = self._sizes[used]
        table = {"cluster": used, "rows": sizes, "share": sizes / sizes.sum()}
        model = self.result.model
        posterior = self.result.posterior
        if takes_documents(model.family):
            words = nrm.top_words(
                model, posterior, posterior.column_names if vocabulary is None else vocabulary, NUM_WORDS
            )
            return table | {"top_words": np.array([" ".join(map(str, words[cluster])) for cluster in used])}
        if self._profile is None or self._profile.means is None:
            return table
        return table | by_column(
            posterior.column_names, mean=self._profile.means[used], sd=self._profile.deviations[used]
        )

    def _frame(self, table: dict[str, Any], library: str | None) -> Any:
        return as_frame(table, library, None if self._profile is None else self._profile.library)


def continued(found: Clustering, tables: Iterable[Table], progress: bool | None) -> Clustering:
    """`found` after more rows, whose labels follow its own. Each is labelled soon after it is fitted, and let go."""
    monitor, options = Monitor(progress, None, None, "row"), Options.checked(1, half_life=found.half_life)
    size = int(min(PIECE_ROWS, found.half_life or PIECE_ROWS))  # or the first rows' clusters could have faded
    labels = [found.labels]

    def so_far(result: nrm.Result, num_pieces: int) -> Clustering:
        renumbered = result.renumber(np.concatenate(labels[:num_pieces]))
        return found.replace(result=result, labels=renumbered)

    @jax.enable_x64(monitor.caller_x64)
    def run() -> Clustering:
        result = found.result
        for piece in in_blocks(tables, size):
            with uninterrupted():
                result = drive(result.model, piece, options, Monitor(False, None, None), result)
            labels.append(labels_of(result, [piece]))
            status = counted(result.num_clusters, "cluster")
            monitor.report(status, partial(so_far, result, len(labels)), dict, piece.shape[0])
        return so_far(result, len(labels))

    return monitor.run(run)
