"""Scores of segmentations, of communities and of predicted links.

A segmentation is a 1-D array, a list of 1-D arrays of any lengths, or a (B, T) array padded with -1. Labels are
integers or strings. A step whose true label is negative, NaN, None or the empty string is ignored.

Predictions are two 1-D arrays: `true`, which says whether each pair is a link, and `scores`, which are higher for
likelier links. Only the order of the scores matters, and pairs with equal scores are accepted together.
"""

from hdpvi.metrics._agreement import adjusted_mutual_information, change_point_f1, covering
from hdpvi.metrics._features import f1_score
from hdpvi.metrics._overlap import overlapping_nmi
from hdpvi.metrics._ranking import auc, average_precision, precision_recall, recall_at_precision
from hdpvi.metrics._segmentation import hamming_distance, many_to_one_distance, match_labels

__all__ = [
    "adjusted_mutual_information",
    "auc",
    "average_precision",
    "change_point_f1",
    "covering",
    "f1_score",
    "hamming_distance",
    "many_to_one_distance",
    "match_labels",
    "overlapping_nmi",
    "precision_recall",
    "recall_at_precision",
]
