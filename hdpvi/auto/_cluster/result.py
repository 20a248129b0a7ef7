"""What `cluster` returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from hdpvi import nrm
from hdpvi._foundation.printing import counted
from hdpvi._foundation.pytrees import Struct, static
from hdpvi.auto._cluster.mixture import labels_of
from hdpvi.auto._cluster.rows import Table, Tables
from hdpvi.data._internal import in_blocks
from hdpvi.memoized._internal import Monitor, uninterrupted
from hdpvi.nrm._internal import Options, drive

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

    @property
    def num_clusters(self) -> int:
        return self.result.num_clusters

    def predict(self, rows: Any) -> np.ndarray:
        """(N,) labels of other rows with the same columns. Each gets one of the clusters found here."""
        return labels_of(self.result, self._tables(rows))

    def update(self, rows: Any, progress: bool | None = None) -> Clustering:
        """The clustering once the stream has gone on with `rows`, in their order. Its `labels` are theirs.

        Clusters keep their numbers, and new ones get new numbers. `result.merges` records any that are retired, and
        `result.renumber` brings earlier labels up to date. It has no `alternatives`: update any that you want.
        """
        return continued(self.replace(labels=self.labels[:0], alternatives=()), self._tables(rows), progress)

    def summary(self, vocabulary: Sequence[str] | None = None) -> str:
        """What was chosen, a line for each cluster with any top words, and a line for each alternative."""
        rows = counted(int(self.result.posterior.num_rows), "row")
        fading = "" if self.half_life is None else f" A row's weight halves every {self.half_life:,g} rows."
        table = self.result.summary(vocabulary).partition("\n")[2]
        lines = [f"{counted(self.num_clusters, 'cluster')} in {rows}. {self.description}{fading}", table]
        for number, other in enumerate(self.alternatives):
            sizes = np.bincount(other.labels[other.labels >= 0])
            largest = f"the largest with {sizes.max() / sizes.sum():.0%} of the rows"
            lines.append(f"alternatives[{number}]: {counted(other.num_clusters, 'cluster')}, {largest}.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def _tables(self, rows: Any) -> Tables:
        return Tables(rows, self.result.posterior.column_names, self.result.model.family.num_columns)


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
