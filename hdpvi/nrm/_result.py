"""What `nrm.fit` returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hdpvi._foundation.printing import table
from hdpvi._foundation.pytrees import Struct
from hdpvi.emissions import Multinomial
from hdpvi.nrm._model import NRMMixture, Posterior
from hdpvi.nrm._predict import top_words


class Result(Struct, saved_as="nrm.Result"):
    """A fitted mixture. Print it for a summary.

    Attributes:
        posterior: NumPy arrays in float64, with the clusters largest first and then the free slots.
        cluster_trace: (blocks, 2) the rows visited so far and the number of clusters, about every thousand rows.
    """

    model: NRMMixture
    posterior: Posterior
    cluster_trace: Any

    def __post_init__(self) -> None:
        if isinstance(self.posterior, Posterior):
            self._set(posterior=self.posterior._noted(_fitted_family=self.model.family))

    @property
    def num_clusters(self) -> int:
        return int(self.posterior.num_clusters)

    def summary(self, vocabulary: Sequence[str] | None = None) -> str:
        """A table of the clusters, with their top words if they are of documents."""
        sizes = np.asarray(self.posterior.sizes)[self.posterior.active]
        columns: dict[str, Any] = {"rows": (sizes, ",.1f"), "share": (sizes / sizes.sum(), ".1%")}
        if isinstance(self.model.family, Multinomial):
            words = top_words(self.model, self.posterior, vocabulary, 8)
            columns["top words"] = ([" ".join(map(str, line)) for line in words], "s")
        return f"{self!r}\n{table('cluster', columns)}"

    def __repr__(self) -> str:
        prior = {0: "Dirichlet-process", 0.5: "Inverse-Gaussian"}.get(
            self.model.sigma, f"Generalized gamma ({self.model.sigma:g})"
        )
        clusters = f"{self.num_clusters:,} cluster{'s' * (self.num_clusters != 1)}"
        family, rows = type(self.model.family).__name__, int(self.posterior.num_rows)
        return f"{prior} mixture with {family} emissions: {clusters} in {rows:,} rows"

    def __str__(self) -> str:
        return self.summary()
