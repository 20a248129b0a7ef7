"""The multinomial mixtures that suit a sample of documents.

A multinomial takes every burst of a word for evidence, so it predicts best with a hundred narrow components. Those are
the pieces. The clusters, which are topics, come from the documents' directions along a few axes.
"""

import numpy as np
from scipy import sparse
from scipy.special import gammaln, logsumexp

from hdpvi import nrm
from hdpvi._foundation.numerics.groups import compact, sums_by
from hdpvi.auto import _kmeans
from hdpvi.auto._cluster.levels import Level, Proposal, check_enough, offered
from hdpvi.auto._cluster.neighbours import Neighbours, leak
from hdpvi.auto._cluster.rows import Table
from hdpvi.auto._cluster.settings import SETTINGS
from hdpvi.emissions import Multinomial
from hdpvi.nrm._internal import HostDocuments

SPARE_AXES = 10  # and
POWER_STEPS = 4  # of subspace iteration (Halko, Martinsson and Tropp, 2011)
LLOYD_STEPS = 4  # at each level
MERGED = 0.1  # the share of the clusters that a step removes
ROWS_PER_SEED = 4
PIECE_STEPS = 3  # in which documents move among the pieces of their cluster
DITHER = 1e-6  # Documents with the same words in the same proportions must be told apart.


def are_counts(table: Table) -> bool:
    """Whether it is sparse, and holds only counts."""
    if not sparse.issparse(table):
        return False
    values = sparse.csr_array(table).data
    return bool((np.isfinite(values) & (values >= 0) & (values == np.floor(values))).all())


def mixtures_of_documents(
    rng: np.random.Generator, sample: sparse.csr_array, num_clusters: int | None
) -> list[Proposal]:
    """The answer and then its alternatives, for distinct documents."""
    usable = sample.sum(1) > 0
    check_enough(int(usable.sum()), num_clusters)
    # Half of the pseudocounts follow the words' frequencies, so a new piece need not learn the common ones.
    frequencies = sample.sum(0, dtype=float) + 1 / sample.shape[1]
    shape = (1 + frequencies / frequencies.mean()) / 2
    if not usable.any():
        return [Proposal(_model(shape), np.full(len(usable), -1), np.zeros(0, int), "Every document is empty.")]
    documents = HostDocuments(Multinomial(len(shape), shape), sample[usable])
    points = _directions(rng, documents.counts)

    def proposal(level: Level) -> Proposal:
        concentration = _concentration(documents, level.pieces)
        pieces = np.full(len(usable), -1)
        pieces[usable] = level.pieces
        what = "a distribution over words"
        if len(level.clusters) > level.size:
            what = f"a mixture of distributions over words, of {len(level.clusters):,} in all"
        description = f"Each cluster is {what}, with a prior count of {concentration:g} for the average word."
        return Proposal(_model(concentration * shape), pieces, level.clusters, description)

    answer, *others = _levels(rng, points, num_clusters)
    return [proposal(level) for level in (_in_pieces(rng, documents, points, answer), *others)]


def _model(concentration: np.ndarray) -> nrm.NRMMixture:
    return nrm.NRMMixture(Multinomial(len(concentration), concentration))


def _directions(rng: np.random.Generator, counts: sparse.csr_array) -> np.ndarray:
    """(n, d) unit vectors: log counts, weighted by the words' rarity, along their leading singular vectors."""
    weighted = counts.copy()
    weighted.data = np.log1p(counts.data) * np.log1p(counts.shape[0] / np.bincount(counts.indices)[counts.indices])
    weighted.data /= np.repeat(np.sqrt((weighted**2).sum(1)), np.diff(counts.indptr))
    basis = rng.normal(size=(counts.shape[0], min(SETTINGS.topic_axes + SPARE_AXES, *counts.shape)))
    for _ in range(POWER_STEPS):
        basis = np.linalg.qr(weighted @ (weighted.T @ basis))[0]
    loadings = weighted.T @ basis
    squares, rotation = np.linalg.eigh(loadings.T @ loadings)
    points = (basis @ rotation * np.sqrt(np.abs(squares)))[:, -SETTINGS.topic_axes :]
    points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True), DITHER)
    return points + DITHER * rng.normal(size=points.shape)


def _levels(rng: np.random.Generator, points: np.ndarray, num_clusters: int | None) -> list[Level]:
    """Round clusters of the points, from many down to one. The answer comes first, and then its alternatives."""
    single = Level.plain(np.zeros(len(points), int), 0, 0)
    if len(points) == 1:
        return [single]
    graph = Neighbours.of(points, np.ones(len(points)), single.pieces)
    centred = points - points.mean(0)
    seeds = max(min(SETTINGS.topic_seeds, len(points) // ROWS_PER_SEED), 2 * (num_clusters or 1))
    labels = _kmeans.seeded(rng, points, seeds)
    path = []
    while (size := labels.max() + 1) > 1:
        labels = _kmeans.settled(points, labels, LLOYD_STEPS)
        explained = np.bincount(labels) @ (_kmeans.means(centred, labels) ** 2).sum(1) / (centred**2).sum()
        path.append(Level.plain(labels, explained - SETTINGS.topic_cost * size, leak(graph.between(labels))))
        surplus = size - num_clusters if num_clusters and size > num_clusters else size
        labels = _kmeans.merged(points, labels, min(int(np.ceil(MERGED * size)), surplus))

    def score(level: Level) -> float:
        return level.gain / max(level.leak, SETTINGS.free_leak) ** SETTINGS.leak_power

    ranked = sorted((level for level in path if level.leak < SETTINGS.most_leak), key=score, reverse=True)
    natural = ranked[0] if ranked else single
    answer = next((level for level in (*path, single) if level.size == num_clusters), natural)
    return [answer, *offered(answer, [natural], ranked)]


def _in_pieces(rng: np.random.Generator, documents: HostDocuments, points: np.ndarray, level: Level) -> Level:
    """The same clusters, cut into the pieces that predict their documents, if those do so better than they do."""
    labels = level.labels
    pieces = np.zeros(len(labels), int)
    for cluster in range(level.size):
        own = labels == cluster
        pieces[own] = pieces.max() + 1 + _kmeans.seeded(rng, points[own], own.sum() // SETTINGS.rows_per_piece + 1)
    pieces = compact(pieces)
    concentration = _concentration(documents, pieces)
    for _ in range(PIECE_STEPS):
        logits = log_assignments(documents, pieces, concentration)
        pieces = compact(np.where(_clusters(pieces, labels) == labels[:, None], logits, -np.inf).argmax(1))

    def held_out(pieces: np.ndarray) -> float:
        return float(logsumexp(log_assignments(documents, pieces, _concentration(documents, pieces)), 1).sum())

    return (
        level._replace(pieces=pieces, clusters=_clusters(pieces, labels))
        if held_out(pieces) > held_out(labels)
        else level
    )


def _clusters(pieces: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return labels[np.unique(pieces, return_index=True)[1]]


def log_assignments(documents: HostDocuments, pieces: np.ndarray, concentration: float) -> np.ndarray:
    """(n, P) log p(document and its being in the piece | the other documents and their pieces), less a constant.

    The prior is `concentration` times that of `documents`. For one that is alone, its own piece stands for a new one.
    """
    sizes = np.bincount(pieces)
    words = sums_by(pieces, documents.counts, np.ones(len(pieces))).T + (concentration - 1) * documents.prior[:, None]
    logits = documents.scores(np.vstack([words, words.sum(0)])) + np.log(sizes)
    own = _own_scores(documents, pieces, concentration)[0] + np.log(np.maximum(sizes - 1, 1))[pieces]
    logits[np.arange(len(pieces)), pieces] = own
    return logits


def _concentration(documents: HostDocuments, pieces: np.ndarray) -> float:
    """That under which each document is best predicted by the others of its piece."""
    return SETTINGS.concentrations[_own_scores(documents, pieces, *SETTINGS.concentrations).sum(1).argmax()]


def _own_scores(documents: HostDocuments, pieces: np.ndarray, *concentrations: float) -> np.ndarray:
    """(concentrations, n) log p(document | the others of its piece), less its multinomial coefficient."""
    entries = documents.counts.tocoo()
    others = sums_by(pieces, documents.counts, np.ones(len(pieces)))[pieces[entries.row], entries.col] - entries.data
    other_lengths = np.bincount(pieces, documents.lengths)[pieces] - documents.lengths
    repeated = np.flatnonzero(entries.data > 1)
    scores = []
    for concentration in concentrations:
        shapes = others + concentration * documents.prior[entries.col]
        terms = np.log(shapes)
        terms[repeated] = gammaln(shapes[repeated] + entries.data[repeated]) - gammaln(shapes[repeated])
        totals = other_lengths + concentration * documents.prior.sum()
        scores.append(np.bincount(entries.row, terms) - gammaln(totals + documents.lengths) + gammaln(totals))
    return np.array(scores)
