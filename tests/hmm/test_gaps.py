"""Rows that lack some cells: their likelihoods, their statistics, and filling them in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

from hdpvi import emissions, hmm, metrics
from hdpvi.emissions._internal import checked, observe
from tests.support import levels, posterior_of

RNG = np.random.default_rng(0)
Z = np.array(levels()[1])
MIXING = np.array([[1, 0.8, 0.5], [0, 0.6, 0.5], [0, 0, 0.4]])
X = (4 * np.eye(3)[Z] + RNG.normal(size=(6, 200, 3))) @ MIXING * [1, 100, 0.01] + 50
HOLES = np.where(RNG.random(X.shape) < 0.25, np.nan, X)


@jax.jit
def likelihoods_and_statistics(family, weights, data):
    rows, every = observe(family, data, float), jnp.arange(len(data.values))
    values = rows.loader(family, weights, jnp.array(True))(every) + rows.log_base[:, None]
    return values, rows.gather(family, every, jnp.ones((len(every), len(weights))), weights)


def one_state(family):
    model = hmm.HDPHMM(family)
    posterior = posterior_of(model, X, 0 * Z)
    own = jax.tree.map(lambda x: x[0], hmm.parameters(model, posterior).emissions)
    return model, posterior, jax.jit(jax.vmap(family.mean_weights))(posterior.emission_statistics), own


def conditional(mean, covariance, row):
    """The mean and covariance of a row, given its cells that are not NaN."""
    seen = ~np.isnan(row)
    gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
    return mean + gain @ (row - mean)[seen], covariance - gain @ covariance[seen]


def test_a_gaussian_row_has_its_marginal_density_and_expected_statistics(x64):
    family = emissions.Gaussian.from_data(X)
    _, _, weights, own = one_state(family)
    x = HOLES[0, :40][~np.isnan(HOLES[0, :40]).all(1)]
    values, statistics = likelihoods_and_statistics(family, weights, checked(family, x))
    points = []
    for row, value in zip(x, values[:, 0], strict=True):
        seen = ~np.isnan(row)
        unit = np.sqrt(np.diag(own["covariance"]))[seen]
        correlation = own["covariance"][np.ix_(seen, seen)] / np.outer(unit, unit)
        assert_allclose(
            value, multivariate_normal.logpdf((row - own["mean"])[seen] / unit, cov=correlation) - np.log(unit).sum()
        )
        mean, covariance = conditional(own["mean"], own["covariance"], row)
        squares, axes = np.linalg.eigh(covariance)
        spokes = (axes * np.sqrt(3 * np.maximum(squares, 0))).T  # These six points have that mean and covariance.
        points += [mean + spokes, mean - spokes]
    features = family.features(family.encode(np.vstack(points), None))
    assert_allclose(statistics[0], features.sum(0) / 6, rtol=1e-4, atol=1e-4)


def test_an_autoregression_integrates_over_a_missing_cell_of_its_history(x64):
    family = emissions.AutoRegressive.from_data(X)
    _, _, weights, own = one_state(family)
    x = X[0, :3].copy()
    x[1, 0] = x[2, 2] = np.nan
    values, _ = likelihoods_and_statistics(family, weights, checked(family, x))
    slopes, history = own["coefficients"], np.r_[x[0, 0], x[1, 1:]]
    covariance = own["covariance"] + family.scale[0, 0] * np.outer(slopes[:, 0], slopes[:, 0])
    assert_allclose(
        values[2, 0],
        multivariate_normal.logpdf(x[2, :2], (slopes @ history + own["intercept"])[:2], covariance[:2, :2]),
    )


@pytest.mark.ci
def test_a_fit_uses_rows_of_which_most_lack_a_cell():
    model = hmm.HDPHMM(emissions.Gaussian.from_data(HOLES))
    result = hmm.fit(jax.random.key(0), model, HOLES)
    assert result.num_states == 3
    assert metrics.hamming_distance(Z, hmm.viterbi(model, result.posterior, HOLES)) < 0.01
    assert_allclose(result.elbo, hmm.elbo(model, result.posterior, HOLES), rtol=1e-5)

    filled, shares = hmm.impute(model, result.posterior, HOLES), hmm.marginals(model, result.posterior, HOLES)
    assert_array_equal(filled[~np.isnan(HOLES)], HOLES[~np.isnan(HOLES)])
    own = hmm.parameters(model, result.posterior).emissions
    for t in range(30):
        means = [conditional(*state, HOLES[0, t])[0] for state in zip(own["mean"], own["covariance"], strict=True)]
        assert_allclose(filled[0, t], shares[0, t] @ means, rtol=1e-6)


def test_an_autoregression_fills_a_gap_as_a_joint_gaussian_would(x64):
    model, posterior, _, own = one_state(emissions.AutoRegressive.from_data(X))
    x = X[0, :8].copy()
    x[2:5, 0] = x[3] = x[7, 1] = np.nan
    # The rows after the first are linear in their noise.
    response = np.linalg.inv(np.eye(21) - np.kron(np.eye(7, k=-1), own["coefficients"]))
    mean = response @ (np.tile(own["intercept"], 7) + np.pad(own["coefficients"] @ x[0], (0, 18)))
    expected, _ = conditional(mean, response @ np.kron(np.eye(7), own["covariance"]) @ response.T, x[1:].ravel())
    assert_allclose(hmm.impute(model, posterior, x)[0, 1:].ravel(), expected, rtol=1e-6)


def test_a_missing_first_row_is_not_found_by_running_the_dynamics_backward(x64):
    noise = RNG.normal(size=(6, 200, 3))
    model = hmm.HDPHMM(emissions.AutoRegressive.from_data(noise))
    x = noise[0, :8].copy()
    x[0, :2] = np.nan
    assert np.abs(hmm.impute(model, posterior_of(model, noise, 0 * Z), x)[0, 0, :2]).max() < 1


@pytest.mark.ci
def test_other_columns_get_their_mean_or_their_likeliest_symbol():
    x = np.stack([RNG.poisson(3 + 10 * Z), np.where(RNG.random(Z.shape) < 0.6, 2 * (Z == 1), 1)], axis=2).astype(float)
    model = hmm.HDPHMM(emissions.Product([emissions.Poisson(), emissions.Categorical(3)], [[0], [1]]))
    posterior = posterior_of(model, x, Z)
    x[:, 12] = np.nan
    filled = hmm.impute(model, posterior, x)[:, 12]
    assert_allclose(filled[:, 0], 3 + 10 * Z[:, 12], rtol=0.1)
    assert_array_equal(filled[:, 1], 2 * (Z[:, 12] == 1))
