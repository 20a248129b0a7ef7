"""Correlated noise against SciPy's normal distribution."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hdpvi
from hdpvi import datasets, emissions, hmm, mcmc, metrics
from hdpvi.mcmc._channels import CorrelatedChannels, Residuals

KEY = jax.random.key(0)


def correlated(rng, size):
    covariance = stats.invwishart(2 * size, size * np.eye(size)).rvs(random_state=rng)
    return CorrelatedChannels(np.zeros((2, size)), np.linalg.inv(np.linalg.cholesky(covariance))), covariance


@pytest.mark.optimized
@pytest.mark.parametrize("missing", [0, 0.3])
def test_likelihoods_are_the_marginals_of_the_cells_present(missing):
    """At a size at which XLA uses its library's fusions."""
    rng = np.random.default_rng(0)
    channels, covariance = correlated(rng, 12)
    x, means, present = rng.normal(size=(2000, 12)), rng.normal(size=(100, 12)), rng.random((2000, 12)) >= missing
    present[0] = False
    values = jax.jit(CorrelatedChannels.log_likelihoods)(channels, Residuals(1.0 * present, present * x), means)
    assert_allclose(values[0], 0, atol=1e-4)
    for row in range(1, 2000, 100):
        own = present[row]
        expected = stats.multivariate_normal(x[row, own], covariance[np.ix_(own, own)]).logpdf(means[:, own])
        assert_allclose(values[row] - own.sum() * np.log(2 * np.pi) / 2, expected, rtol=1e-4)


def test_missing_cells_are_drawn_given_the_others():
    channels, covariance = correlated(np.random.default_rng(0), 4)
    seen, x = np.array([False, True, False, True]), np.array([0, 2.0, 0, -1.0])
    rows = Residuals(np.tile(1.0 * seen, (20_000, 1)), np.tile(x, (20_000, 1)))
    filled = np.asarray(jax.jit(CorrelatedChannels.completed)(channels, KEY, rows).errors)
    slopes = covariance[np.ix_(~seen, seen)] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
    left = covariance[np.ix_(~seen, ~seen)] - slopes @ covariance[np.ix_(seen, ~seen)]
    assert (filled[:, seen] == x[seen]).all()
    assert_allclose(filled[:, ~seen].mean(0), slopes @ x[seen], atol=0.03)
    assert_allclose(np.cov(filled[:, ~seen].T), left, atol=0.04)


def test_one_loud_direction_leaves_the_quiet_ones_right_in_float32():
    rng = np.random.default_rng(0)
    errors = 2000 * rng.normal(size=(2000, 1)) + 0.3 * rng.normal(size=(2000, 3))
    family = emissions.BinaryLinearGaussian(np.zeros((2, 3)), full_covariance=True)
    rows = Residuals(np.ones_like(errors), errors)
    drawn = jax.jit(CorrelatedChannels.sample)(correlated(rng, 3)[0], KEY, family, np.zeros((2000, 1)), rows)
    assert_allclose(np.cov(drawn.root @ errors.T), np.eye(3), atol=0.12)


def test_the_option_is_saved(tmp_path):
    hdpvi.save(tmp_path / "family", emissions.BinaryLinearGaussian(np.ones((2, 2)), full_covariance=True))
    assert hdpvi.load(tmp_path / "family").full_covariance


def test_a_party_of_constant_loudness_has_only_the_microphones_noise():
    x, speaking, weights = datasets.cocktail_party(loudness_spread=0)
    assert_allclose(np.cov((x - weights[0] - speaking @ weights[1:]).T), 0.09 * np.eye(12), atol=0.01)


@pytest.mark.slow
def test_local_transitions_find_the_speakers_whatever_their_loudness():
    x, speaking, weights = datasets.cocktail_party(1)
    model = hmm.HDPHMM(emissions.BinaryLinearGaussian(weights, full_covariance=True))
    kernel = mcmc.LocalTransitionGibbs(model, mcmc.HammingSimilarity(), max_states=100)
    state = kernel.init(KEY, 0, None, (x,), {})
    for _ in range(300):
        state = kernel.sample(state, (x,), {})
    assert metrics.f1_score(speaking, state.features[0]) > 0.95
