"""What every data set of sequences returns."""

from typing import NamedTuple

import numpy as np

from hdpvi.datasets._printing import summary


class LabelledSequences(NamedTuple):
    """Sequences with the true state of each step.

    Attributes:
        sequences: One (T, D) float64 array for each sequence.
        labels: One (T,) integer array for each sequence, counting from 0; -1 marks an unlabelled step.
    """

    sequences: list[np.ndarray]
    labels: list[np.ndarray]

    def __repr__(self) -> str:
        return summary(self)
