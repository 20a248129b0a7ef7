"""Gaussian clusters of a sample, on the host: their evidence, and the prior that maximises it.

The n rows have d columns and are centred. The prior is `emissions.Gaussian`'s, with mean zero, and the labels have the
Dirichlet process's with mass one. Terms that depend on neither labels nor prior are left out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from hdpvi.emissions._internal import wishart

STRENGTH_PER_ENTRY, LEAST_STRONGEST = 0.5, 32  # rows that the prior may be worth: for each of d^2, and at least
NUM_STRENGTHS = 12
SCALINGS = np.geomspace(1 / 16, 2, 11)  # of the pooled covariance, which a few broad clusters can dominate
MEAN_PRECISIONS = np.geomspace(1e-8, 0.5, 24)
LEAST_VARIANCE = 1e-10  # of a column within clusters, as a share of its whole, so that copies of rows can be factorised


class Sample(NamedTuple):
    rows: np.ndarray  # (n, d)
    jitter: np.ndarray  # (d, d), as in `emissions.Gaussian`


class Prior(NamedTuple):
    mean_precision: float
    dof: float
    scale: np.ndarray  # (d, d)


class Moments(NamedTuple):
    """Of K clusters."""

    sizes: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    scatters: np.ndarray  # (K, d, d) about the means, with each row's jitter

    def joined(self, first: np.ndarray, second: np.ndarray) -> "Moments":
        """Those of the unions of pairs."""
        sizes, gaps = self.sizes[first] + self.sizes[second], self.means[second] - self.means[first]
        shares = self.sizes[second] / sizes
        between = _outer(gaps, self.sizes[first] * shares)
        means = self.means[first] + shares[:, None] * gaps
        return Moments(sizes, means, self.scatters[first] + self.scatters[second] + between)


def moments(sample: Sample, labels: np.ndarray) -> Moments:
    """For (n,) `labels` that use every number from 0 to K - 1."""
    sizes = np.bincount(labels)
    parts = np.split(sample.rows[np.argsort(labels, kind="stable")], np.cumsum(sizes)[:-1])
    means = np.array([part.mean(0) for part in parts])
    residuals = (part - mean for part, mean in zip(parts, means, strict=True))
    return Moments(sizes, means, np.array([part.T @ part + len(part) * sample.jitter for part in residuals]))


def log_evidence(prior: Prior, clusters: Moments) -> np.ndarray:
    """(K,) each cluster's term of log p(rows, labels)."""
    sizes, log_det_prior = clusters.sizes, _log_det(prior.scale)
    log_det_scale = _log_det(_posterior_scales(prior, clusters)) - log_det_prior
    fit = wishart.log_evidence(
        sizes, prior.dof, len(prior.scale), np.log1p(sizes / prior.mean_precision), log_det_scale
    )
    return gammaln(sizes) + fit - sizes * log_det_prior / 2


def log_assignments(prior: Prior, sample: Sample, labels: np.ndarray, clusters: Moments) -> np.ndarray:
    """(K, n) log p(row and its being in the cluster | the other rows and their labels).

    For a row that is alone, its own cluster stands for a new one. Jitter is taken to first order.
    """
    size, logits = len(prior.scale), np.empty((len(clusters.sizes), len(labels)))
    whiteners = np.linalg.inv(np.linalg.cholesky(_posterior_scales(prior, clusters)))

    def constant(count: int) -> float:
        return np.log(max(count, 1)) + wishart.predictive_constant(prior.dof + count, size)

    for label, (count, mean, whiten) in enumerate(zip(clusters.sizes, clusters.means, whiteners, strict=True)):
        dof, precision, own = prior.dof + count, prior.mean_precision + count, labels == label
        residuals = sample.rows @ whiten.T
        residuals -= whiten @ mean * count / precision
        distances = np.einsum("nd,nd->n", residuals, residuals)
        remaining = np.maximum(1 - distances[own] * precision / (precision - 1), np.finfo(float).eps)
        logits[label] = constant(count) + wishart.predictive_kernel(dof, size, 1 / precision, distances)
        logits[label, own] = constant(count - 1) + ((dof - 1) * np.log(remaining) + size * np.log1p(-1 / precision)) / 2
        logits[label] += np.log(np.diag(whiten)).sum() - dof * (whiten @ sample.jitter * whiten).sum() / 2
    return logits


def best_prior(sample: Sample, clusters: Moments) -> Prior:
    """Empirical Bayes, on a grid: covariances are a priori near a multiple of the pooled one, as near as they look.

    In the units of the pooled covariance the scale is s I, so one eigendecomposition a cluster serves the whole grid.
    """
    sizes, size, pooled = clusters.sizes, sample.rows.shape[1], _pooled(sample, clusters)
    whiten = np.linalg.inv(np.linalg.cholesky(pooled))
    spectra, axes = np.linalg.eigh(whiten @ clusters.scatters @ whiten.T)
    squared_means = np.einsum("kd,kde->ke", clusters.means @ whiten.T, axes) ** 2

    strengths = np.geomspace(1, max(LEAST_STRONGEST, STRENGTH_PER_ENTRY * size**2), NUM_STRENGTHS)
    dofs, scales = size + 1 + strengths[:, None], np.outer(strengths, SCALINGS)
    widened = scales[..., None, None] + np.maximum(spectra, 0)  # (strengths, scalings, K, d)
    precisions = MEAN_PRECISIONS[:, None, None, None]
    offsets = np.log1p(precisions * sizes / (precisions + sizes) * (squared_means / widened).sum(-1))
    log_dets = np.log(widened).sum(-1) + offsets  # (precisions, strengths, scalings, K)
    log_det_prior = size * np.log(scales)[..., None]
    terms = wishart.log_evidence(sizes, dofs[..., None], size, np.log1p(sizes / precisions), log_dets - log_det_prior)
    terms -= sizes * log_det_prior / 2

    precision, strength, scaling = np.unravel_index(terms.sum(-1).argmax(), terms.shape[:-1])
    return Prior(float(MEAN_PRECISIONS[precision]), float(dofs[strength, 0]), scales[strength, scaling] * pooled)


def _pooled(sample: Sample, clusters: Moments) -> np.ndarray:
    """(d, d) the covariance within clusters, with d rows' worth of its diagonal added."""
    num_rows, size = sample.rows.shape
    scatter, free_rows = clusters.scatters.sum(0), max(num_rows - len(clusters.sizes), 1)
    variances = np.maximum(np.diag(scatter) / free_rows, LEAST_VARIANCE * (sample.rows**2).mean(0))
    return (scatter + size * np.diag(variances)) / (free_rows + size)


def _posterior_scales(prior: Prior, clusters: Moments) -> np.ndarray:
    weights = prior.mean_precision * clusters.sizes / (prior.mean_precision + clusters.sizes)
    return prior.scale + clusters.scatters + _outer(clusters.means, weights)


def _log_det(matrices: np.ndarray) -> np.ndarray:
    return 2 * np.log(np.diagonal(np.linalg.cholesky(matrices), axis1=-2, axis2=-1)).sum(-1)


def _outer(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (weights[:, None] * vectors)[:, :, None] * vectors[:, None, :]
