"""How well scores rank links above non-links."""

import numpy as np
from numpy.typing import ArrayLike

from hdpvi._foundation.checks import real
from hdpvi.metrics._arrays import numbers


def precision_recall(true: ArrayLike, scores: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The precision and recall of ``scores >= threshold``, and the thresholds: each distinct score, highest first.

    Args:
        true: (N,) whether each pair is a link.
        scores: (N,) higher for a likelier link.

    Returns:
        Precisions, recalls and thresholds, each (M,) for M distinct scores.

    >>> precision_recall([1, 0, 1], [0.9, 0.4, 0.4])
    (array([1.        , 0.66666667]), array([0.5, 1. ]), array([0.9, 0.4]))
    """
    hits, false_alarms, thresholds = _accepted(true, scores)
    return hits / (hits + false_alarms), hits / hits[-1], thresholds


def average_precision(true: ArrayLike, scores: ArrayLike) -> float:
    """The mean, over the links, of the precision at the link's own score.

    Args:
        true: (N,) whether each pair is a link.
        scores: (N,) higher for a likelier link.

    Returns:
        A number from 0 to 1; higher is better.

    >>> average_precision([1, 0, 0, 1], [4, 3, 2, 1])
    0.75
    """
    precision, recall, _ = precision_recall(true, scores)
    return float(precision @ np.diff(recall, prepend=0))


def recall_at_precision(true: ArrayLike, scores: ArrayLike, precision: float = 0.95) -> float:
    """The highest recall of any threshold whose precision is at least `precision`, or 0 if there is none.

    Args:
        true: (N,) whether each pair is a link.
        scores: (N,) higher for a likelier link.
        precision: the least share of the predicted links that must be true.

    Returns:
        A number from 0 to 1; higher is better.

    >>> recall_at_precision([1, 0, 0, 1], [4, 3, 2, 1])
    0.5
    """
    if not 0 <= real("precision", precision) <= 1:
        raise ValueError(f"precision must be between 0 and 1, not {precision}")
    reached, recall, _ = precision_recall(true, scores)
    return float(recall[reached >= precision].max(initial=0))


def auc(true: ArrayLike, scores: ArrayLike) -> float:
    """The area under the ROC curve: the chance that a link outscores a non-link, with a tie counting half.

    Args:
        true: (N,) whether each pair is a link.
        scores: (N,) higher for a likelier link.

    Returns:
        A number from 0 to 1; chance gives 0.5.

    >>> auc([1, 0, 1], [0.9, 0.4, 0.4])
    0.75
    """
    hits, false_alarms, _ = _accepted(true, scores)
    if not false_alarms[-1]:
        raise ValueError("true has no non-links, so the AUC is undefined")
    return float(np.trapezoid(np.append(0, hits / hits[-1]), np.append(0, false_alarms / false_alarms[-1])))


def _accepted(true: ArrayLike, scores: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The numbers of links and of non-links at or above each distinct score, and those scores, highest first."""
    true, scores = numbers("true", true), numbers("scores", scores).astype(float)
    if true.ndim != 1 or true.shape != scores.shape:
        raise ValueError(f"true and scores must be 1-D and equally long, not of shapes {true.shape} and {scores.shape}")
    if not np.isin(true, (0, 1)).all():
        raise ValueError("true must hold only booleans, or 0 and 1; do the scores come second?")
    if not true.any():
        raise ValueError("true has no links, so recall is undefined")
    if np.isnan(scores).any():
        raise ValueError(f"score {np.isnan(scores).argmax()} is NaN")
    negated, ranks, counts = np.unique(-scores, return_inverse=True, return_counts=True)
    hits = np.bincount(ranks[true == 1], minlength=len(counts)).cumsum()
    return hits, counts.cumsum() - hits, -negated
