"""`hdpvi.cluster` as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.utils import Tags

from hdpvi import nrm
from hdpvi.auto import Clustering, cluster
from hdpvi.estimators._base import Estimator

FEWEST_ROWS = 50  # that `partial_fit` will settle the model on


class Clusterer(Estimator):
    """Clusters of vectors, or of documents as a sparse matrix of counts, in a number that it finds.

    For the probability of each cluster, pass the model and posterior of `clustering_.result` to `nrm.responsibilities`.
    (scikit-learn's checks take an estimator of sparse rows that has `predict_proba` for a classifier.)

    Args:
        num_clusters: and
        num_epochs: and
        half_life: as for `hdpvi.cluster`.
        random_state: a seed, a `RandomState`, or None for NumPy's global one.

    Attributes:
        clustering_: the `hdpvi.Clustering`.
        labels_: (N,) of the rows of the last `fit` or `partial_fit`, with -1 for an empty or missing row.
        n_clusters_: how many there are.

    >>> x = np.random.default_rng(0).normal([[0, 0]] * 200 + [[9, 9]] * 100)
    >>> Clusterer().fit(x[:200]).partial_fit(x[200:]).predict([[0, 1], [9, 8]]).tolist()
    [0, 1]
    """

    num_clusters: int | None = None  # for an estimator that was pickled without it

    def __init__(
        self,
        *,
        num_clusters: int | None = None,
        num_epochs: int = 1,
        half_life: float | None = None,
        random_state: Any = 0,
    ) -> None:
        self.num_clusters = num_clusters
        self.num_epochs = num_epochs
        self.half_life = half_life
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Choose the model and cluster the (N, D) rows, which may have (N,) weights. `y` is ignored."""
        return self._begin(self._rows(X, reset=True), sample_weight)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Go on with more rows, or begin with these. Clusters keep their numbers.

        The first rows choose the model, so give thousands if you can. Until there are 50, each call starts again.
        """
        if not hasattr(self, "clustering_"):
            return self.fit(X)
        rows = self._rows(X)
        if self._early_rows is None:
            return self._keep(self.clustering_.update(rows, progress=False))
        stack = sparse.vstack if sparse.issparse(rows) or sparse.issparse(self._early_rows) else np.vstack
        self._begin(stack([self._early_rows, rows]))
        return self._keep(self.clustering_.replace(labels=self.labels_[-rows.shape[0] :]))

    def predict(self, X: Any) -> np.ndarray:
        """(N,) the most probable cluster of each row."""
        rows = self._rows(X)
        return self.clustering_.predict(rows)

    def score_samples(self, X: Any) -> np.ndarray:
        """(N,) the log predictive density of each row."""
        rows, result = self._rows(X), self.clustering_.result
        return nrm.log_predictive(result.model, result.posterior, rows)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log predictive density."""
        return float(self.score_samples(X).mean())

    def _begin(self, rows: Any, weights: Any = None) -> Self:
        options: dict[str, Any] = {"half_life": self.half_life, "num_clusters": self.num_clusters, "weights": weights}
        found = cluster(rows, self._key(), self.num_epochs, progress=False, **options)
        self._early_rows: Any = rows.copy() if rows.shape[0] < FEWEST_ROWS and weights is None else None
        return self._keep(found)

    def _keep(self, found: Clustering) -> Self:
        self.clustering_, self.labels_, self.n_clusters_ = found, found.labels, found.num_clusters
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
