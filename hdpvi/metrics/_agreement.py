"""How well two segmentations agree in their segments, their states and their changes. One is best."""

import numpy as np
from scipy.special import entr, gammaln

from hdpvi._foundation.checks import real
from hdpvi.metrics._segmentation import Labels, contingency, labelled_steps

TAIL = 12  # standard deviations of a hypergeometric count, beyond which its probability is below rounding


def covering(true: Labels, estimated: Labels) -> float:
    """The mean, over steps, of the best Jaccard overlap between the step's true segment and any estimated one.

    A segment is a run of one label within a sequence, so only the changes matter, and not which states recur.

    Args:
        true: labels, as integers or text: one (T,) sequence, a list of them, or a (B, T) array. A step with -1 or "" is
            unlabelled.
        estimated: the states of the same steps. Their numbers need not agree with the labels.

    Returns:
        A number from 0 to 1; higher is better.

    >>> covering([0, 0, 1, 1], [5, 5, 5, 5])
    0.5
    """
    covered, total = 0.0, 0
    for label, state, _ in labelled_steps(true, estimated)[0]:
        true_edges, estimated_edges = _edges(label), _edges(state)
        pieces = np.union1d(true_edges, estimated_edges)  # Each piece is where one pair of segments overlaps.
        a, b = (np.searchsorted(edges, pieces[:-1], "right") - 1 for edges in (true_edges, estimated_edges))
        shared, sizes = np.diff(pieces), np.diff(true_edges)
        best = np.zeros(len(sizes))
        np.maximum.at(best, a, shared / (sizes[a] + np.diff(estimated_edges)[b] - shared))
        covered, total = covered + float(sizes @ best), total + len(label)
    return covered / total


def adjusted_mutual_information(true: Labels, estimated: Labels) -> float:
    """(I - E[I]) / (mean of the two entropies - E[I]), where E is over shuffles of the steps. Chance gives zero.

    This is Vinh, Epps and Bailey's AMI (2010), with scikit-learn's arithmetic mean.

    Args:
        true: labels, as integers or text: one (T,) sequence, a list of them, or a (B, T) array. A step with -1 or "" is
            unlabelled.
        estimated: the states of the same steps. Their numbers need not agree with the labels.

    Returns:
        One for perfect agreement. It is negative for less agreement than chance gives.

    >>> adjusted_mutual_information(["walk", "walk", "run", "run"], [5, 5, 2, 2])
    1.0
    """
    counts = contingency(true, estimated)[0]
    counts = counts[counts.any(1)][:, counts.any(0)]
    if np.count_nonzero(counts) == max(counts.shape) == min(counts.shape):  # the same but for names
        return 1.0
    total, rows, columns = counts.sum(), counts.sum(1), counts.sum(0)
    entropies = entr(rows / total).sum() + entr(columns / total).sum()
    information = entropies - entr(counts / total).sum()
    chance = sum(_expected_term(a, b, total) for a in rows for b in columns)
    return float((information - chance) / (entropies / 2 - chance))


def change_point_f1(true: Labels, estimated: Labels, margin: float | None = None) -> float:
    """The F1 score of the estimated changes, each of which may claim one true change up to `margin` steps away.

    By default the margin is a hundredth of each sequence's length. A true change across unlabelled steps may be
    anywhere among them. With no changes on either side the score is one.

    Args:
        true: labels, as integers or text: one (T,) sequence, a list of them, or a (B, T) array. A step with -1 or "" is
            unlabelled.
        estimated: the states of the same steps. Their numbers need not agree with the labels.
        margin: how many steps a change may be off.

    Returns:
        A number from 0 to 1; higher is better.

    >>> change_point_f1([0, 0, 0, 1, 1, 1], [0, 0, 1, 1, 1, 2], margin=1)
    0.6666666666666666
    """
    margin = None if margin is None else real("margin", margin, least=0)
    matched = total = 0
    for label, state, steps in labelled_steps(true, estimated)[0]:
        allowed = (steps[-1] + 1) / 100 if margin is None else margin
        actual, found = _edges(label)[1:-1], _edges(state)[1:-1]
        total += len(actual) + len(found)
        # A change lies after one labelled step and up to the next. Both lists are in order, so greed is best.
        i = j = 0
        while i < len(actual) and j < len(found):
            if steps[found[j]] < steps[actual[i] - 1] + 1 - allowed:
                j += 1
            elif steps[actual[i]] < steps[found[j] - 1] + 1 - allowed:
                i += 1
            else:
                matched, i, j = matched + 1, i + 1, j + 1
    return 2 * matched / total if total else 1.0


def _edges(codes: np.ndarray) -> np.ndarray:
    return np.r_[0, np.flatnonzero(np.diff(codes)) + 1, len(codes)]


def _expected_term(a: int, b: int, total: int) -> float:
    """E[n / N log(N n / (a b))] for the hypergeometric overlap n of a label of size a and a state of size b."""
    mean = float(a) * b / total
    width = TAIL * (np.sqrt(mean) + TAIL)
    n = np.arange(max(1, a + b - total, int(mean - width)), min(a, b, int(mean + width)) + 1)
    log_ways = gammaln(np.array([a, b, total - a, total - b]) + 1).sum() - gammaln(total + 1)
    log_chances = log_ways - gammaln(np.array([n, a - n, b - n, total - a - b + n]) + 1).sum(0)
    return float(np.exp(log_chances) @ (n / total * np.log(n / mean)))
