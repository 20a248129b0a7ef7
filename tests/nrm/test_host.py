"""Rows on the host, against the families' own JAX code and against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

from hdpvi import emissions, nrm
from hdpvi.nrm._internal import host_rows

RNG = np.random.default_rng(0)
LABELS = np.arange(24) % 3
X = RNG.normal(size=(24, 4)) + LABELS[:, None]
SCALE = np.cov(RNG.normal(size=(4, 9)))
PLAIN = emissions.Gaussian(np.ones(4), 0.3, 7.0, SCALE)
ALONG = emissions.Gaussian(np.ones(2), 0.3, 5.0, SCALE[:2, :2])
PROJECTED = emissions.ProjectedGaussian(ALONG, 0.5, np.arange(1.0, 5), np.linalg.qr(SCALE)[0][:, :2], 0.7)


def summed(family, rows):
    rows = host_rows(family, rows)
    return rows.summed(np.zeros((rows.num_features, 3)), LABELS, np.ones(24))


@pytest.mark.parametrize(
    ("family", "rows"),
    [
        (PLAIN.replace(jitter=0.1, constant=(1,)), np.where([0, 1, 0, 0], 1.0, X)),
        pytest.param(PROJECTED, X, marks=pytest.mark.ci),
        pytest.param(
            emissions.Multinomial(4, np.arange(1.0, 5)),
            sparse.csr_array(RNG.poisson([0.3, 2, 1, 33], (24, 4))),
            marks=pytest.mark.ci,
        ),
    ],
    ids=["Gaussian", "projected", "documents"],
)
def test_statistics_and_shares_are_those_of_the_family(family, rows):
    model = nrm.NRMMixture(family)
    posterior = nrm.from_assignments(model, rows, LABELS)
    statistics = summed(family, rows)
    assert_allclose(statistics, posterior.statistics[:, :3], atol=1e-5)
    shares = special.softmax(host_rows(family, rows).scores(statistics), 1)
    assert_allclose(shares, nrm.responsibilities(model, posterior, rows), atol=1e-4)


def test_missing_cells_are_integrated_out():
    gappy = np.where(np.random.default_rng(1).random(X.shape) < 0.3, np.nan, X)[:8]
    scores = host_rows(PLAIN, gappy).scores(summed(PLAIN, X))
    expected = np.zeros_like(scores)
    for label in range(3):
        own = X[label == LABELS] - 1
        scale = (SCALE + own.T @ own - np.outer(own.sum(0), own.sum(0)) / 8.3) * 9.3 / 8.3 / 12
        for row, seen in enumerate(~np.isnan(gappy)):
            marginal = stats.multivariate_t((1 + own.sum(0) / 8.3)[seen], scale[np.ix_(seen, seen)], 12)
            expected[row, label] = marginal.logpdf(gappy[row, seen])
    assert_allclose(special.log_softmax(scores, 1), special.log_softmax(expected, 1), atol=1e-8)


def test_missing_cells_are_integrated_out_along_axes():
    gappy = np.where([[0, 1, 0, 0], [1, 0, 0, 1]], np.nan, X[:2])
    scores = host_rows(PROJECTED, gappy).scores(summed(PROJECTED, X))
    axes, standard = PROJECTED.axes, (gappy - 0.5) / PROJECTED.units
    expected = np.zeros_like(scores)
    for label in range(3):
        own = ((X - 0.5) / PROJECTED.units @ axes - 1)[label == LABELS]
        scale = (ALONG.scale + own.T @ own - np.outer(own.sum(0), own.sum(0)) / 8.3) * 9.3 / 8.3 / 12
        mean, covariance = axes @ (1 + own.sum(0) / 8.3), axes @ scale @ axes.T + 0.7 * (np.eye(4) - axes @ axes.T)
        for row, seen in enumerate(~np.isnan(gappy)):
            marginal = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
            expected[row, label] = marginal.logpdf(standard[row, seen])
    assert_allclose(special.log_softmax(scores, 1), special.log_softmax(expected, 1), atol=1e-8)


def test_a_row_with_a_gap_adds_the_mean_of_what_its_completions_would():
    statistics = summed(PLAIN, X)
    own = X[LABELS == 0] - 1
    mean = 1 + own.sum(0) / 8.3
    precision = 15 * np.linalg.inv(SCALE + own.T @ own - np.outer(own.sum(0), own.sum(0)) / 8.3)
    middle = mean[0] - precision[0, 1:] @ (X[0, 1:] - mean[1:]) / precision[0, 0]
    completions = np.c_[middle + np.array([-1, 1]) / np.sqrt(precision[0, 0]), X[[0, 0], 1:]]
    expected = host_rows(PLAIN, completions).summed(statistics, np.zeros(2, int), np.ones(2))
    gappy = host_rows(PLAIN, np.r_[np.nan, X[0, 1:]][None])
    assert_allclose(gappy.summed(statistics, np.zeros(1, int), np.array([2.0])), expected)
