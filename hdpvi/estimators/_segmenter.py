"""`hdpvi.segment` as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np

from hdpvi.auto import segment
from hdpvi.data import as_sequences
from hdpvi.data._internal import read_sequences
from hdpvi.estimators._base import Estimator


class Segmenter(Estimator):
    """The regimes of a recording whose rows are in order of time, or of several laid end to end.

    It has no `score`, since fits at different time scales model different features: give a search a `scoring`, such
    as "adjusted_mutual_info_score", and folds that keep the order.

    Args:
        duration: and
        max_states: and
        num_states: as for `hdpvi.segment`.
        random_state: a seed, a `RandomState`, or None for NumPy's global one.

    Attributes:
        segmentation_: the `hdpvi.Segmentation`.
        labels_: (N,) each row's state.
        n_states_: how many there are.
    """

    def __init__(
        self,
        *,
        duration: float | None = None,
        max_states: int | None = None,
        num_states: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.duration = duration
        self.max_states = max_states
        self.num_states = num_states
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, lengths: Any = None) -> Self:
        """Segment the (N, D) rows. `lengths` says how many each recording has, if there are several. `y` is ignored."""
        data = as_sequences(self._rows(X, reset=True), lengths)
        self.segmentation_ = segment(
            data,
            self._key(),
            duration=self.duration,
            max_states=self.max_states,
            progress=False,
            num_states=self.num_states,
        )
        self.labels_, self.n_states_ = _end_to_end(self.segmentation_.labels), self.segmentation_.num_states
        return self

    def predict(self, X: Any, lengths: Any = None) -> np.ndarray:
        """(N,) the states of other recordings."""
        data = read_sequences(self._rows(X), lengths)
        return _end_to_end(self.segmentation_.predict(data))


def _end_to_end(labels: np.ndarray) -> np.ndarray:
    return labels[labels >= 0]
