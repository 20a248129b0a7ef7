"""Rows that are scored and summed in NumPy, a block at once, so that a new shape compiles nothing.

The statistics are those of the families, so a posterior that is made here serves every function of `nrm`.
"""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from hdpvi._foundation.numerics.groups import sums_by, triangle
from hdpvi.data._internal import ranges
from hdpvi.emissions import Family, Gaussian, Multinomial, ProjectedGaussian
from hdpvi.emissions._internal import wishart

MOST_TOKENS = 32  # of one word in a document that are scored one by one. A greater count costs two log Gammas.
CELLS = 2**22  # of a temporary


class HostRows(Protocol):
    """A block of n rows. Statistics are (F, C), as in `Posterior`."""

    present: np.ndarray  # (n,) which rows are neither empty nor missing
    num_features: int

    def scores(self, statistics: np.ndarray) -> np.ndarray:
        """(n, C) the log predictive densities, less a constant for each row."""

    def summed(self, statistics: np.ndarray, slots: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(F, C) what the rows add to their (n,) slots. Missing cells are averaged under `statistics`."""


def has_host_rows(family: Family) -> bool:
    return type(family) in (Gaussian, ProjectedGaussian, Multinomial)


def host_rows(family: Family, table: Any) -> HostRows:
    """For an (n, D) array or sparse matrix that has been checked."""
    if isinstance(family, Multinomial):
        return HostDocuments(family, sparse.csr_array(table))
    assert isinstance(family, Gaussian | ProjectedGaussian)
    return HostVectors(family, table.toarray() if sparse.issparse(table) else table)


class HostVectors:
    """Rows of a Gaussian family, along the d axes in which its prior's scale is the identity."""

    def __init__(self, family: Gaussian | ProjectedGaussian, values: np.ndarray) -> None:
        self.family = family
        self.gaussian = family if isinstance(family, Gaussian) else family.gaussian
        varying = np.delete(np.arange(len(self.gaussian.mean)), list(self.gaussian.constant))
        own = np.ix_(varying, varying)
        whiten = np.linalg.inv(np.linalg.cholesky(self.gaussian.scale[own]))
        self.dof = self.gaussian.dof - len(self.gaussian.constant)
        self.jitter = whiten @ self.gaussian.jitter[own] @ whiten.T

        values = np.asarray(values, float) if family.limits is None else np.clip(values, *family.limits, dtype=float)
        self.present = ~np.isnan(values).all(1)
        if isinstance(family, Gaussian):
            self.standard = (values - family.mean)[:, varying]
            self.loadings = whiten.T  # (columns, d)
            origin = np.zeros(len(varying))
        else:
            self.standard = (values - family.center) / family.units
            self.loadings = family.axes @ whiten.T
            origin = whiten @ self.gaussian.mean
        self.missing = np.isnan(self.standard) & self.present[:, None]
        self.standard[np.isnan(self.standard)] = 0
        self.inputs = self.standard @ self.loadings - origin
        self.num_features = len(triangle(len(varying) + 1).rows)

    def scores(self, statistics: np.ndarray) -> np.ndarray:
        """Student's t, with any missing cells integrated out."""
        size = self.inputs.shape[1]
        precisions = self.gaussian.mean_precision + statistics[0]
        dofs = self.dof + statistics[0]
        means, scales = self._posteriors(statistics)
        log_dets = np.linalg.slogdet(scales + self.jitter)[1]
        constants = wishart.predictive_constant(dofs, size) - log_dets / 2
        constants -= dofs * (log_dets - np.linalg.slogdet(scales)[1]) / 2
        whiteners = np.linalg.inv(np.linalg.cholesky(scales + self.jitter))

        distances = np.empty((len(self.inputs), len(means)))
        for slot, (mean, whiten) in enumerate(zip(means, whiteners, strict=True)):
            residuals = (self.inputs - mean) @ whiten.T
            distances[:, slot] = np.einsum("nd,nd->n", residuals, residuals)
        scores = constants + wishart.predictive_kernel(dofs, size, 1 / precisions, distances)

        for slot in range(len(means) if self.missing.any() else 0):
            freedom = dofs[slot] - size + 1
            root = whiteners[slot] * np.sqrt(freedom / (1 + 1 / precisions[slot]))  # of the t's inverse scale
            for rows, gaps, form, pull in self._gaps(np.arange(len(self.inputs)), means[slot], root):
                saved = (pull * np.linalg.solve(form, pull[..., None])[..., 0]).sum(1)
                distance = distances[rows, slot] * freedom / (1 + 1 / precisions[slot])
                # Along axes, the cells also move the noise that all clusters share, which is Gaussian and not t.
                if isinstance(self.family, ProjectedGaussian):
                    kernel = -(distance - saved) / 2
                else:
                    seen = size - gaps.shape[1]
                    kernel = gammaln((freedom + seen) / 2) - gammaln(freedom / 2) - seen * np.log(freedom / 2) / 2
                    kernel -= (freedom + seen) * np.log1p(np.maximum(distance - saved, 0) / freedom) / 2
                scores[rows, slot] = kernel + np.log(np.diag(root)).sum() - np.linalg.slogdet(form)[1] / 2
        return scores

    def summed(self, statistics: np.ndarray, slots: np.ndarray, weights: np.ndarray) -> np.ndarray:
        upper = triangle(self.inputs.shape[1] + 1)
        sums = np.zeros(statistics.shape)
        for slot in np.unique(slots[self.present & (weights > 0)]):
            own = np.flatnonzero((slots == slot) & self.present)
            inputs = np.column_stack([np.ones(len(own)), self.inputs[own]])
            products = np.zeros(upper.places.shape)
            if self.missing[own].any():
                [mean], [scale] = self._posteriors(statistics[:, [slot]])
                root = np.linalg.inv(np.linalg.cholesky(scale / (self.dof + statistics[0, slot])))
                for rows, gaps, form, pull in self._gaps(own, mean, root):
                    loadings = self.loadings[gaps]  # (rows, gaps, d)
                    solved = np.linalg.solve(form, loadings)
                    inputs[own.searchsorted(rows), 1:] -= (pull[:, None] @ solved)[:, 0]
                    products[1:, 1:] += np.tensordot(weights[rows, None, None] * loadings, solved, ((0, 1), (0, 1)))
            products += (weights[own, None] * inputs).T @ inputs
            sums[:, slot] = products[upper.rows, upper.columns]
        return sums

    def drawn(self, rng: np.random.Generator, statistics: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """(n, D) the rows, with their missing cells drawn from the Gaussians of their slots."""
        standard = self.standard.copy()
        for slot, (mean, scale) in enumerate(zip(*self._posteriors(statistics), strict=True)):
            root = np.linalg.inv(np.linalg.cholesky(scale / (self.dof + statistics[0, slot])))
            for rows, gaps, form, pull in self._gaps(np.flatnonzero(slots == slot), mean, root):
                noise = np.linalg.cholesky(form) @ rng.normal(size=(*gaps.shape, 1))
                standard[rows[:, None], gaps] = np.linalg.solve(form, noise - pull[..., None])[..., 0]
        if isinstance(self.family, ProjectedGaussian):
            return self.family.center + self.family.units * standard
        values = np.tile(self.family.mean, (len(standard), 1))
        values[:, np.delete(np.arange(values.shape[1]), list(self.family.constant))] += standard
        return values

    def _posteriors(self, statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (C, d) means and (C, d, d) scales."""
        size = self.inputs.shape[1]
        sums = statistics.T[:, triangle(size + 1).places]
        means = sums[:, 0, 1:] / (self.gaussian.mean_precision + sums[:, 0, :1])
        scatters = sums[:, 1:, 1:] - means[:, :, None] * sums[:, None, 0, 1:]
        return means, np.eye(size) + scatters + sums[:, :1, :1] * self.jitter

    def _gaps(self, rows: np.ndarray, mean: np.ndarray, root: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For those of the `rows` that lack m cells each, the squared distance to a cluster as a function of the cells.

        It is v^T form v + 2 pull . v more than with the cells v at zero. Yields the rows, their (r, m) missing columns,
        the (r, m, m) forms and the (r, m) pulls.
        """
        whitened = self.loadings @ root.T
        counts = self.missing[rows].sum(1)
        for count in np.unique(counts[counts > 0]):
            alike = rows[counts == count]
            for part in np.array_split(alike, len(alike) * count * max(count, len(mean)) // CELLS + 1):
                gaps = np.nonzero(self.missing[part])[1].reshape(-1, count)
                form = whitened[gaps] @ whitened[gaps].mT
                pull = (whitened[gaps] @ ((self.inputs[part] - mean) @ root.T)[..., None])[..., 0]
                if isinstance(self.family, ProjectedGaussian):
                    axes = self.family.axes[gaps]
                    form += (np.eye(count) - axes @ axes.mT) / self.family.noise
                    pull -= (axes @ (self.standard[part] @ self.family.axes)[..., None])[..., 0] / self.family.noise
                yield part, gaps, form, pull


class HostDocuments:
    """Rows of word counts. The r-th token of a word scores log(its pseudocount + r), so scoring is a matrix product."""

    def __init__(self, family: Multinomial, counts: sparse.csr_array) -> None:
        self.counts = sparse.csr_array(counts, dtype=float, copy=True)
        self.counts.sum_duplicates()
        self.counts.eliminate_zeros()
        self.prior = family.concentration * np.ones(family.vocab_size)
        self.lengths = self.counts.sum(1)
        self.present = self.lengths > 0
        self.num_features = family.vocab_size + 1

        entries = self.counts.tocoo()
        repeats = np.minimum(entries.data, MOST_TOKENS).astype(int)
        codes = np.repeat(entries.col.astype(np.int64), repeats) * MOST_TOKENS + ranges(np.zeros_like(repeats), repeats)
        kinds, columns = np.unique(codes, return_inverse=True)
        self.words, self.repeats = np.divmod(kinds, MOST_TOKENS)
        places = np.repeat(entries.row, repeats), columns
        self.tokens = sparse.csr_array((np.ones(len(codes)), places), (len(self.lengths), len(kinds)))
        frequent = entries.data > MOST_TOKENS
        self.frequent = entries.row[frequent], entries.col[frequent], entries.data[frequent]

    def scores(self, statistics: np.ndarray) -> np.ndarray:
        totals = statistics[-1] + self.prior.sum()
        lengths, places = np.unique(self.lengths, return_inverse=True)
        scores = self.tokens @ np.log(statistics[self.words] + (self.prior[self.words] + self.repeats)[:, None])
        scores -= (gammaln(totals + lengths[:, None]) - gammaln(totals))[places]
        rows, words, counts = self.frequent
        shapes = statistics[words] + self.prior[words, None]
        np.add.at(scores, rows, gammaln(shapes + counts[:, None]) - gammaln(shapes + MOST_TOKENS))
        return scores

    def summed(self, statistics: np.ndarray, slots: np.ndarray, weights: np.ndarray) -> np.ndarray:
        words = sums_by(slots, self.counts, weights, statistics.shape[1]).T
        return np.vstack([words, words.sum(0)])
