"""What `nrm.fit` returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hdpvi._foundation.printing import table
from hdpvi._foundation.pytrees import Struct
from hdpvi.emissions._internal import takes_documents
from hdpvi.nrm._model import NRMMixture, Posterior
from hdpvi.nrm._predict import by_number, top_words


class Result(Struct, saved_as="nrm.Result"):
    """A fitted mixture. Print it for a summary.

    Attributes:
        posterior: NumPy arrays in float64, with the clusters in the order of their numbers and then the free slots.
            Those of a first fit are numbered from the largest, as are those that each continuation adds.
        cluster_trace: (blocks, 2) the rows visited so far and the number of clusters, about every thousand rows.
        merges: (M, 3) a record for each number that a continued stream has retired: the rows seen by then, that
            number, and the number of the cluster that absorbed it, or -1 if it faded away.
    """

    model: NRMMixture
    posterior: Posterior
    cluster_trace: Any
    merges: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.merges is None:
            self._set(merges=np.zeros((0, 3), np.int64))
        if isinstance(self.posterior, Posterior):
            self._set(posterior=self.posterior._noted(_fitted_family=self.model.family))

    @property
    def num_clusters(self) -> int:
        return len(self._numbers)

    @property
    def _numbers(self) -> np.ndarray:
        return np.unique(np.asarray(self.posterior._slot_numbers)[self.posterior.active])

    def renumber(self, labels: Any) -> np.ndarray:
        """Labels from earlier in this stream, with each merged cluster's number replaced by that of its heir.

        The number of a cluster that faded away stays as it is, since no other will get it. So does -1.

        Args:
            labels: cluster numbers that an earlier result of this stream gave.

        Returns:
            The same rows' labels now, in the same shape.
        """
        labels, current = np.asarray(labels), np.append(np.arange(self.posterior._num_numbers), -1)
        if labels.size and (labels.dtype.kind not in "iu" or labels.min() < -1 or labels.max() >= len(current) - 1):
            raise ValueError(f"labels must be whole numbers from -1 to {len(current) - 2}, as this stream has given")
        for _, retired, heir in self.merges[::-1]:
            current[retired] = retired if heir < 0 else current[heir]
        return current[labels.astype(int)]

    def summary(self, vocabulary: Sequence[str] | None = None) -> str:
        """A table of the clusters, with their top words if they are of documents.

        Args:
            vocabulary: the word of each column; by default their numbers are shown.

        Returns:
            The text that `print` shows.
        """
        numbers = self._numbers
        sizes = by_number(self.posterior, self.posterior.sizes)[numbers]
        columns: dict[str, Any] = {"rows": (sizes, ",.1f"), "share": (sizes / sizes.sum(), ".1%")}
        if takes_documents(self.model.family):
            words = top_words(self.model, self.posterior, vocabulary, 8)
            columns["top words"] = ([" ".join(map(str, line)) for line in words if line], "s")
        return f"{self!r}\n{table('cluster', {'cluster': (numbers, '')} | columns)}"

    def __repr__(self) -> str:
        prior = {0: "Dirichlet-process", 0.5: "Inverse-Gaussian"}.get(
            self.model.sigma, f"Generalized gamma ({self.model.sigma:g})"
        )
        clusters = f"{self.num_clusters:,} cluster{'s' * (self.num_clusters != 1)}"
        family, rows = type(self.model.family).__name__, int(self.posterior.num_rows)
        return f"{prior} mixture with {family} emissions: {clusters} in {rows:,} rows"

    def __str__(self) -> str:
        return self.summary()
