"""Any fit of an HDP-HMM as a `Segmentation`, so that the commands give the same tables and figures for all."""

from typing import Any

import numpy as np

from hdpvi import hmm
from hdpvi.auto._segment.result import Segmentation
from hdpvi.auto._segment.taught import by_label
from hdpvi.data import Sequences
from hdpvi.data._internal import Timeline, runs_of


def segmentation_of(
    result: hmm.Result, data: Sequences, timeline: Timeline, names: Any = None, modes: Any = None, known: Any = None
) -> Segmentation:
    """`names` and `modes` are as its attributes, and `known` as for `hmm.viterbi`."""
    probabilities = np.asarray(hmm.marginals(result.model, result.posterior, data, known=known))
    labels = np.asarray(hmm.viterbi(result.model, result.posterior, data, known=known))
    if modes is not None:
        probabilities = by_label(probabilities, modes)
        labels = np.where(labels < 0, labels, probabilities.argmax(2))
    return Segmentation(
        result,
        labels,
        probabilities,
        f"The model has {type(result.model.family).__name__} emissions.",
        round(len(data.values) / len(runs_of(labels)[0])),
        np.asarray(data.values),
        data.column_names,
        names=names,
        modes=modes,
        _timeline=timeline,
    )
