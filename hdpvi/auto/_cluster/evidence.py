"""Gaussian pieces of a sample, on the host: their evidence, and the prior that maximises it.

The n rows have d columns and are centred. The prior is `emissions.Gaussian`'s, with mean zero, and the labels have the
Dirichlet process's with mass one. Terms that depend on neither labels nor prior are left out.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from hdpvi._foundation.numerics.groups import sums_by, triangle
from hdpvi.auto._cluster.settings import SETTINGS
from hdpvi.emissions._internal import wishart

NUM_STRENGTHS = 8
SCALINGS = np.geomspace(1 / 16, 2, 11)  # of the pooled covariance, which a few broad pieces can dominate
MEAN_PRECISIONS = np.geomspace(1e-8, 0.5, 24)
MOST_SUMMED_COLUMNS = 20  # With more, a matrix product for each piece is quicker than a pass over the features.
LEAST_VARIANCE = 1e-10  # of a column within pieces, as a share of its whole, so that it can be factorised


class Sample(NamedTuple):
    rows: np.ndarray  # (n, d)
    counts: np.ndarray  # (n,) how many observations each row stands for
    jitter: np.ndarray  # (d, d), as in `emissions.Gaussian`
    features: np.ndarray  # (n, F) the upper triangle of the outer product of (1, row)

    @classmethod
    def of(cls, rows: np.ndarray, counts: np.ndarray, jitter: np.ndarray) -> "Sample":
        inputs = np.column_stack([np.ones(len(rows)), rows])
        features = np.concatenate([inputs[:, first, None] * inputs[:, first:] for first in range(inputs.shape[1])], 1)
        return cls(rows, counts, jitter, np.ascontiguousarray(features))


class Prior(NamedTuple):
    mean_precision: float
    dof: float
    scale: np.ndarray  # (d, d)


class Moments(NamedTuple):
    """Of K pieces."""

    sizes: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    scatters: np.ndarray  # (K, d, d) about the means, with each row's jitter

    def joined(self, first: np.ndarray, second: np.ndarray) -> "Moments":
        """Those of the unions of pairs."""
        sizes = self.sizes[first] + self.sizes[second]
        gaps = self.means[second] - self.means[first]
        shares = self.sizes[second] / sizes
        between = _outer(gaps, self.sizes[first] * shares)
        means = self.means[first] + shares[:, None] * gaps
        return Moments(sizes, means, self.scatters[first] + self.scatters[second] + between)


def moments(sample: Sample, labels: np.ndarray) -> Moments:
    """For (n,) `labels` that use every number from 0 to K - 1."""
    sums = _sums(sample, labels)
    sizes = sums[:, 0, 0]
    means = sums[:, 0, 1:] / sizes[:, None]
    return Moments(sizes, means, sums[:, 1:, 1:] - _outer(means, sizes) + sizes[:, None, None] * sample.jitter)


def log_evidence(prior: Prior, pieces: Moments) -> np.ndarray:
    """(K,) each piece's term of log p(rows, labels)."""
    sizes = pieces.sizes
    log_det_prior = _log_det(prior.scale)
    log_det_scale = _log_det(posterior_scales(prior, pieces)) - log_det_prior
    log_det_precision = np.log1p(sizes / prior.mean_precision)
    fit = wishart.log_evidence(sizes, prior.dof, len(prior.scale), log_det_precision, log_det_scale)
    return gammaln(np.maximum(sizes, 1)) + fit - sizes * log_det_prior / 2


def log_assignments(prior: Prior, sample: Sample, labels: np.ndarray, pieces: Moments) -> np.ndarray:
    """(n, K) log p(row and its being in the piece | the other rows and their labels).

    For a row that is alone, its own piece stands for a new one. Jitter is taken to first order.
    """
    size = len(prior.scale)
    scales = posterior_scales(prior, pieces)
    inverses = np.linalg.inv(scales)
    dofs = prior.dof + pieces.sizes
    precisions = prior.mean_precision + pieces.sizes
    shared = -(_log_det(scales) + dofs * (inverses * sample.jitter).sum((1, 2))) / 2

    def constants(counts: np.ndarray) -> np.ndarray:
        return shared + np.log(np.maximum(counts, 1)) + wishart.predictive_constant(prior.dof + counts, size)

    distances = _distances(sample, pieces.means * (pieces.sizes / precisions)[:, None], inverses)
    own = np.arange(len(labels)), labels
    others = np.maximum(pieces.sizes - 1, 0)
    ratios = (prior.mean_precision + others) / precisions
    remaining = np.maximum(1 - distances[own] / ratios[labels], np.finfo(float).eps)

    logits = distances  # Student's t is worked out in place, since this is where the search spends its time.
    logits *= precisions / (precisions + 1)
    logits += 1
    np.log(np.maximum(logits, 1, out=logits), out=logits)
    logits *= -(dofs + 1) / 2
    logits += constants(pieces.sizes) - size * np.log1p(1 / precisions) / 2
    logits[own] = (constants(others) + size * np.log(ratios) / 2)[labels] + (dofs[labels] - 1) * np.log(remaining) / 2
    return logits


def best_prior(sample: Sample, pieces: Moments) -> Prior:
    """Empirical Bayes, on a grid: covariances are a priori near a multiple of the pooled one, as near as they look.

    In the units of the pooled covariance the scale is s I, so one eigendecomposition a piece serves the whole grid.
    The mean precision hardly depends on the other two, and is chosen before and after them.
    """
    sizes = pieces.sizes
    size = sample.rows.shape[1]
    pooled = _pooled(pieces)
    whiten = np.linalg.inv(np.linalg.cholesky(pooled))
    spectra, axes = np.linalg.eigh(whiten @ pieces.scatters @ whiten.T)
    squared_means = ((pieces.means @ whiten.T)[:, None] @ axes)[:, 0] ** 2

    strongest = max(SETTINGS.least_strongest, SETTINGS.strength_per_entry * size**2)
    strengths = strongest ** (np.arange(NUM_STRENGTHS) / (NUM_STRENGTHS - 1))
    dofs = size + 1 + strengths
    scales = np.outer(strengths, SCALINGS)
    widened = scales[..., None, None] + np.maximum(spectra, 0)  # (strengths, scalings, K, d)
    offsets = (squared_means / widened).sum(-1)

    def best_precision(strength: int, scaling: int) -> float:
        precisions = MEAN_PRECISIONS[:, None]
        log_dets = np.log1p(precisions * sizes / (precisions + sizes) * offsets[strength, scaling])
        costs = size * np.log1p(sizes / precisions) + (dofs[strength] + sizes) * log_dets
        return float(MEAN_PRECISIONS[costs.sum(1).argmin()])

    precision = best_precision(NUM_STRENGTHS // 2, int(np.abs(SCALINGS - 1).argmin()))
    log_det_prior = size * np.log(scales)[..., None]
    log_dets = np.log(widened).sum(-1) + np.log1p(precision * sizes / (precision + sizes) * offsets) - log_det_prior
    terms = wishart.log_evidence(sizes, dofs[:, None, None], size, 0, log_dets) - sizes * log_det_prior / 2
    strength, scaling = divmod(int(terms.sum(-1).argmax()), len(SCALINGS))
    return Prior(best_precision(strength, scaling), float(dofs[strength]), scales[strength, scaling] * pooled)


def posterior_scales(prior: Prior, pieces: Moments) -> np.ndarray:
    """(K, d, d)"""
    weights = prior.mean_precision * pieces.sizes / (prior.mean_precision + pieces.sizes)
    return prior.scale + pieces.scatters + _outer(pieces.means, weights)


def _sums(sample: Sample, labels: np.ndarray) -> np.ndarray:
    """(K, d + 1, d + 1) each piece's sum of the outer products of (1, row)."""
    size = len(sample.jitter)
    if size <= MOST_SUMMED_COLUMNS:
        return sums_by(labels, sample.features, sample.counts)[:, triangle(size + 1).places]
    order = np.argsort(labels, kind="stable")
    inputs = np.sqrt(sample.counts[order, None]) * sample.features[order, : size + 1]
    ends = np.bincount(labels).cumsum().tolist()
    return np.array([inputs[first:stop].T @ inputs[first:stop] for first, stop in pairwise([0, *ends])])


def _distances(sample: Sample, means: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    """(n, K) squared Mahalanobis distances. They are linear in the features, so they take one matrix product."""
    size = means.shape[1] + 1
    pulls = (inverses @ means[..., None])[..., 0]
    forms = np.empty((len(means), size, size))
    forms[:, 0, 0] = (pulls * means).sum(1)
    forms[:, 0, 1:] = -pulls
    forms[:, 1:, 1:] = inverses
    rows, columns, _ = triangle(size)
    return sample.features @ (forms[:, rows, columns] * (2 - (rows == columns))).T


def _pooled(pieces: Moments) -> np.ndarray:
    """(d, d) the covariance within pieces, with d rows' worth of its diagonal added."""
    size = pieces.means.shape[1]
    scatter = pieces.scatters.sum(0)
    free_rows = max(pieces.sizes.sum() - len(pieces.sizes), 1)
    least = LEAST_VARIANCE * (pieces.sizes @ pieces.means**2) / pieces.sizes.sum()
    variances = np.maximum(np.diag(scatter) / free_rows, least)
    return ((scatter + scatter.T) / 2 + size * np.diag(variances)) / (free_rows + size)


def _log_det(matrices: np.ndarray) -> np.ndarray:
    return 2 * np.log(np.diagonal(np.linalg.cholesky(matrices), axis1=-2, axis2=-1)).sum(-1)


def _outer(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (weights[:, None] * vectors)[:, :, None] * vectors[:, None, :]
