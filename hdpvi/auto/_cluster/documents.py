"""The multinomial mixtures that suit a sample of documents.

A multinomial takes every burst of a word for evidence, so it predicts best with a hundred narrow components. Those are
the pieces. The clusters, which are topics, come from the documents' directions along a few axes.
"""

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from hdpvi import nrm
from hdpvi._foundation.numerics.groups import compact
from hdpvi.auto import _kmeans
from hdpvi.auto._cluster.levels import Level, Proposal, check_enough, offered
from hdpvi.auto._cluster.multinomials import best_concentration, burstiness, log_assignments, one_by_one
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
        concentration = best_concentration(documents, level.pieces)
        pieces = np.full(len(usable), -1)
        pieces[usable] = level.pieces
        what = "a distribution over words"
        if len(level.clusters) > level.size:
            what = f"a mixture of distributions over words, of {len(level.clusters):,} in all"
        description = f"Each cluster is {what}, with a prior count of {concentration:g} for the average word."
        return Proposal(_model(concentration * shape), pieces, level.clusters, description)

    answer, *others = _levels(rng, points, num_clusters)
    if num_clusters is None and (finer := _multinomial(documents, answer)):
        return [proposal(level) for level in (finer, *offered(finer, [answer, *others], []))]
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
    natural = ranked[0] if ranked and centred.std() > 10 * DITHER else single
    answer = next((level for level in (*path, single) if level.size == num_clusters), natural)
    return [answer, *offered(answer, [natural], ranked)]


def _multinomial(documents: HostDocuments, level: Level) -> Level | None:
    """Finer clusters, if their documents are multinomial and those of `level` are not. A few axes cannot show many."""
    if burstiness(documents, level.labels) <= SETTINGS.most_burstiness:
        return None
    concentration = best_concentration(documents, level.labels)
    trial = HostDocuments(
        Multinomial(len(documents.prior), documents.prior), documents.counts[: SETTINGS.trial_documents]
    )
    concentration = best_concentration(trial, one_by_one(trial, concentration))
    for rows in (trial, documents):
        labels = one_by_one(rows, concentration)
        if burstiness(rows, labels) > SETTINGS.most_burstiness:
            return None
    return Level.plain(labels, 0, 0) if labels.max() >= level.size else None


def _in_pieces(rng: np.random.Generator, documents: HostDocuments, points: np.ndarray, level: Level) -> Level:
    """The same clusters, cut into the pieces that predict their documents, if those do so better than they do."""
    labels = level.labels
    pieces = np.zeros(len(labels), int)
    for cluster in range(level.size):
        own = labels == cluster
        pieces[own] = pieces.max() + 1 + _kmeans.seeded(rng, points[own], own.sum() // SETTINGS.rows_per_piece + 1)
    pieces = compact(pieces)
    concentration = best_concentration(documents, pieces)
    for _ in range(PIECE_STEPS):
        logits = log_assignments(documents, pieces, concentration)
        pieces = compact(np.where(_clusters(pieces, labels) == labels[:, None], logits, -np.inf).argmax(1))

    def held_out(pieces: np.ndarray) -> float:
        return float(logsumexp(log_assignments(documents, pieces, best_concentration(documents, pieces)), 1).sum())

    return (
        level._replace(pieces=pieces, clusters=_clusters(pieces, labels))
        if held_out(pieces) > held_out(labels)
        else level
    )


def _clusters(pieces: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return labels[np.unique(pieces, return_index=True)[1]]
