"""A rough clustering of a sample of rows, from which default priors take the spread of a state or a cluster."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.special import gammaln

from hdpvi.emissions import _wishart

MOST_ROWS = 2000  # Ward's method costs their square,
MOST_CELLS = 2**17  # times the columns, so wide data give fewer,
FEWEST_ROWS = 256  # but no fewer than this.
SMALLEST_GROUP = 4  # rows, on average
NUM_CUTS = 48  # of the tree that are scored, with geometrically more groups
DONORS = 8  # neighbours that take turns, so that no value is copied into a spike
EVERY_CUT = 20  # Up to this many groups, one too many or too few would change the noise by a tenth.
LEAST_NOISE = 1e-12  # of a column's variance
SHRINKAGE = 4  # cells at the common noise that are added to each group's own
ROWS_PER_COLUMN = 10  # With fewer, columns are taken as independent.
RIDGE = 1e-3  # The least share of the noise that is independent, so that collinear columns are usable.
ROUNDS = 2  # The second measures distances in the noise that the first found.
NUM_STRENGTHS = 12  # that are compared


class Groups(NamedTuple):
    """n standardised rows in groups.

    Attributes:
        labels: (n,) from 0.
        residuals: (n, D) the rows less their groups' means.
        noise: (D,) the variance within a group, with the floor that was asked for.
        correlation: (D, D) within a group, shrunk; or None for independent columns.
        scales: (G,) each group's covariance as a multiple of theirs.
    """

    labels: np.ndarray
    residuals: np.ndarray
    noise: np.ndarray
    correlation: np.ndarray | None
    scales: np.ndarray


def sample(rows: np.ndarray) -> np.ndarray:
    """Some of the standardised (N, D) `rows`, the same ones in the same order however they were arranged.

    Whole rows are preferred. Where there are too few, a missing value is taken from one of the nearest rows that
    have it. A constant in its place would look like a tight group.
    """
    missing = np.isnan(rows)
    whole = ~missing.any(1)
    enough = whole.sum() >= min((~missing.all(1)).sum() / 2, FEWEST_ROWS)
    rows = _spread_evenly(rows[whole if enough else ~missing.all(1)])
    return rows if enough else _filled(rows)


def _filled(rows: np.ndarray) -> np.ndarray:
    present = ~np.isnan(rows)
    zeroed = np.nan_to_num(rows)
    squares = zeroed**2 @ present.T
    shared = present.astype(float) @ present.T
    distances = np.where(shared > 0, (squares + squares.T - 2 * zeroed @ zeroed.T) / np.maximum(shared, 1), 1e9)
    for column in np.flatnonzero(present.any(0) & ~present.all(0)):
        donors = np.flatnonzero(present[:, column])
        lacking = np.flatnonzero(~present[:, column])
        nearest = np.argsort(distances[np.ix_(lacking, donors)], axis=1)[:, :DONORS]
        chosen = nearest[np.arange(len(lacking)), lacking % nearest.shape[1]]
        zeroed[lacking, column] = rows[donors[chosen], column]
    return zeroed


def _spread_evenly(rows: np.ndarray) -> np.ndarray:
    direction = np.random.default_rng(0).normal(size=rows.shape[1])
    order = np.argsort(np.nansum(rows * direction, axis=1))
    size = min(len(rows), np.clip(MOST_CELLS // rows.shape[1], FEWEST_ROWS, MOST_ROWS))
    return rows[order[((np.arange(size) + 0.5) * len(rows) / size).astype(int)]]


def find(rows: np.ndarray, floor: np.ndarray, correlated: bool) -> Groups:
    """The cut of Ward's tree with the best evidence. `floor` is a (D,) variance that is added within each group.

    Unless `correlated`, columns count as independent, and so a slanted group is cut into rounder ones.
    """
    best = _grouped(rows, np.zeros(len(rows), int), floor)
    most = len(rows) // SMALLEST_GROUP
    for _ in range(ROUNDS if most > 1 else 0):
        tree = linkage(_whitened(rows, best.noise, best.correlation), "ward")
        numbers = np.union1d(np.geomspace(1, most, NUM_CUTS).round(), np.arange(1, min(most, EVERY_CUT) + 1))
        cuts = (_grouped(rows, fcluster(tree, number, "maxclust") - 1, floor, correlated) for number in numbers)
        best = max(best, max(cuts, key=_log_evidence), key=_log_evidence)
    return best


def _grouped(rows: np.ndarray, labels: np.ndarray, floor: np.ndarray, correlated: bool = False) -> Groups:
    sizes = np.bincount(labels)
    sums = np.add.reduceat(rows[np.argsort(labels, kind="stable")], np.cumsum(sizes) - sizes)
    residuals = rows - (sums / sizes[:, None])[labels]
    noise = (residuals**2).sum(0) / (len(rows) - len(sizes)) if len(rows) > 1 else np.ones(rows.shape[1])
    noise = np.maximum(noise + floor, LEAST_NOISE)
    correlation = None
    if correlated and len(rows) >= ROWS_PER_COLUMN * len(noise):
        unit = residuals / np.sqrt(noise * (len(rows) - len(sizes)))
        correlation = (1 - max(len(noise) / (len(rows) - len(sizes)), RIDGE)) * unit.T @ unit
        np.fill_diagonal(correlation, 1)
    squares = np.bincount(labels, (_whitened(residuals, noise, correlation) ** 2).sum(1))
    squares += (sizes - 1) * (floor / noise).sum()
    scales = (squares + SHRINKAGE) / ((sizes - 1) * len(noise) + SHRINKAGE)
    return Groups(labels, residuals, noise, correlation, scales)


def _whitened(rows: np.ndarray, noise: np.ndarray, correlation: np.ndarray | None) -> np.ndarray:
    rows = rows / np.sqrt(noise)
    return rows if correlation is None else rows @ np.linalg.inv(np.linalg.cholesky(correlation)).T


def _log_evidence(groups: Groups) -> float:
    """log p(rows, labels) up to a constant, for Gaussian groups whose covariances are multiples of one.

    The means have a unit Gaussian prior, and the labels that of a Chinese restaurant with one table's worth of mass
    for each group. Paying for the labels keeps one Gaussian from being cut in parts.
    """
    sizes = np.bincount(groups.labels)
    num_rows, num_groups = len(groups.labels), len(sizes)
    variances = np.outer(groups.scales, groups.noise)
    if groups.correlation is not None:
        variances *= np.diag(np.linalg.cholesky(groups.correlation)) ** 2
    fit = -(sizes @ np.log(variances)).sum() / 2
    means = -np.log1p(sizes[:, None] / variances).sum() / 2
    scales = -np.log1p((sizes - 1) * len(groups.noise) / SHRINKAGE).sum() / 2
    scales -= SHRINKAGE * np.log(groups.scales).sum() / 2
    partition = num_groups * np.log(num_groups) + gammaln(sizes).sum() - gammaln(num_rows + num_groups)
    return float(fit + means + scales + partition + gammaln(num_groups))


def strength(groups: Groups, floor: np.ndarray, most: float) -> float:
    """How many rows, from 1 to `most`, a prior on the groups' covariances should be worth, by empirical Bayes.

    With strength m, covariances in units of the noise are InverseWishart(D + 1 + m, m I), whose mean is I. A group
    of n + 1 rows has the evidence of n rows with a known mean, which needs only the eigenvalues of its scatter.
    """
    size = len(groups.noise)
    strengths = np.geomspace(1, most, NUM_STRENGTHS)
    evidence = np.zeros(NUM_STRENGTHS)
    for label in range(groups.labels.max() + 1):
        residuals = groups.residuals[groups.labels == label] / np.sqrt(groups.noise)
        count = len(residuals) - 1
        squares = np.linalg.svd(residuals, compute_uv=False) ** 2
        spectrum = np.pad(squares, (0, size - len(squares))) + count * (floor / groups.noise).mean()
        log_det_scale = np.log1p(spectrum / strengths[:, None]).sum(1)
        evidence += _wishart.log_evidence(count, size + 1 + strengths, size, 0, log_det_scale)
        evidence -= count * size * np.log(strengths) / 2
    return float(strengths[evidence.argmax()])
