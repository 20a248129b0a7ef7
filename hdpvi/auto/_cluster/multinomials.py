"""Multinomial pieces of a sample of documents, on the host. A prior is a `concentration` times that of the rows."""

from itertools import pairwise

import numpy as np
from scipy.special import gammaln

from hdpvi._foundation.numerics.groups import compact, sums_by
from hdpvi.auto._cluster.settings import SETTINGS
from hdpvi.nrm._internal import HostDocuments

FIRST_SLOTS = 64


def log_assignments(documents: HostDocuments, pieces: np.ndarray, concentration: float) -> np.ndarray:
    """(n, P) log p(document and its being in the piece | the other documents and their pieces), less a constant.

    For one that is alone, its own piece stands for a new one.
    """
    sizes = np.bincount(pieces)
    words = sums_by(pieces, documents.counts, np.ones(len(pieces))).T + (concentration - 1) * documents.prior[:, None]
    logits = documents.scores(np.vstack([words, words.sum(0)])) + np.log(sizes)
    own = _own_scores(documents, pieces, concentration)[0] + np.log(np.maximum(sizes - 1, 1))[pieces]
    logits[np.arange(len(pieces)), pieces] = own
    return logits


def best_concentration(documents: HostDocuments, pieces: np.ndarray) -> float:
    """That under which each document is best predicted by the others of its piece."""
    return SETTINGS.concentrations[_own_scores(documents, pieces, *SETTINGS.concentrations).sum(1).argmax()]


def _own_scores(documents: HostDocuments, pieces: np.ndarray, *concentrations: float) -> np.ndarray:
    """(concentrations, n) log p(document | the others of its piece), less its multinomial coefficient."""
    entries = documents.counts.tocoo()
    others, other_lengths = _others(documents, pieces)
    repeated = np.flatnonzero(entries.data > 1)
    scores = []
    for concentration in concentrations:
        shapes = others + concentration * documents.prior[entries.col]
        terms = np.log(shapes)
        terms[repeated] = gammaln(shapes[repeated] + entries.data[repeated]) - gammaln(shapes[repeated])
        totals = other_lengths + concentration * documents.prior.sum()
        scores.append(np.bincount(entries.row, terms) - gammaln(totals + documents.lengths) + gammaln(totals))
    return np.array(scores)


def _others(documents: HostDocuments, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the other documents of its piece have: of the word of each non-zero count, and in all for each document."""
    entries = documents.counts.tocoo()
    words = sums_by(pieces, documents.counts, np.ones(len(pieces)))[pieces[entries.row], entries.col]
    return words - entries.data, np.bincount(pieces, documents.lengths)[pieces] - documents.lengths


def burstiness(documents: HostDocuments, pieces: np.ndarray) -> float:
    """How much more often two tokens are one word within a document than in two documents of a piece.

    It is infinite if most documents are alone, since they then show nothing.
    """
    entries = documents.counts.tocoo()
    others, other_lengths = _others(documents, pieces)
    if np.mean(other_lengths > 0) <= 0.5:
        return np.inf
    pairs = (documents.lengths - 1) / np.maximum(other_lengths, 1)
    within = (entries.data * (entries.data - 1)) @ (other_lengths > 0)[entries.row]
    return float(within / max((entries.data * others) @ pairs[entries.row], 1))


def one_by_one(documents: HostDocuments, concentration: float) -> np.ndarray:
    """(n,) pieces, when each document in turn joins its likeliest or opens a new one, and then all choose again."""
    counts = documents.counts
    prior = concentration * documents.prior
    words = np.zeros((counts.shape[1], FIRST_SLOTS))
    sizes = np.zeros(FIRST_SLOTS)
    totals = np.full(FIRST_SLOTS, prior.sum())
    pieces = np.zeros(counts.shape[0], int)
    used = 0
    for row, (first, stop) in enumerate(pairwise(counts.indptr)):
        own, tokens = counts.indices[first:stop], counts.data[first:stop, None]
        shapes = words[own, : used + 1] + prior[own, None]
        single = tokens[:, 0] == 1
        logits = np.log(shapes[single]).sum(0) + np.log(np.maximum(sizes[: used + 1], 1))
        logits += (gammaln(shapes[~single] + tokens[~single]) - gammaln(shapes[~single])).sum(0)
        logits -= gammaln(totals[: used + 1] + documents.lengths[row]) - gammaln(totals[: used + 1])
        pieces[row] = piece = logits.argmax()
        words[own, piece] += tokens[:, 0]
        sizes[piece] += 1
        totals[piece] += documents.lengths[row]
        used = max(used, piece + 1)
        if used == len(sizes):
            words = np.pad(words, ((0, 0), (0, used)))
            sizes = np.pad(sizes, (0, used))
            totals = np.pad(totals, (0, used), constant_values=prior.sum())
    return compact(log_assignments(documents, pieces, concentration).argmax(1))
