"""The Kalman sampler against the dense posterior, found by Gaussian conditioning in NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hdpvi import markov

KEY = jax.random.key(0)


def system(rng, steps, size, order, columns):
    roots = rng.normal(size=(steps + 1, size, size))
    covariances = roots @ roots.mT + 0.3 * np.eye(size)
    seen = rng.normal(size=(steps, columns))
    seen[rng.random(seen.shape) < 0.3] = np.nan
    seen[2:4] = np.nan
    return {
        "initial_mean": rng.normal(size=size),
        "initial_covariance": covariances[-1],
        "coefficients": 0.4 * rng.normal(size=(steps, size, order * size)),
        "intercepts": rng.normal(size=(steps, size)),
        "covariances": covariances[:-1],
        "loadings": rng.normal(size=(columns, size)),
        "observations": seen,
        "variances": rng.uniform(0.1, 2, seen.shape),
    }


def dense_posterior(s):
    """The mean, and the upper Cholesky factor of the precision."""
    steps, size, lagged = s["coefficients"].shape
    precision, shift = np.zeros((steps * size,) * 2), np.zeros(steps * size)
    for t in range(steps):
        own = np.eye(size, steps * size, t * size)
        residual, mean, covariance = own, s["initial_mean"], s["initial_covariance"]
        if t * size >= lagged:
            history = np.vstack([np.eye(size, steps * size, (t - lag) * size) for lag in range(1, lagged // size + 1)])
            residual, mean, covariance = own - s["coefficients"][t] @ history, s["intercepts"][t], s["covariances"][t]
        seen = ~np.isnan(s["observations"][t])
        readout = s["loadings"][seen] @ own
        precision += residual.T @ np.linalg.solve(covariance, residual) + readout.T / s["variances"][t, seen] @ readout
        shift += (
            residual.T @ np.linalg.solve(covariance, mean)
            + readout.T @ (s["observations"][t] / s["variances"][t])[seen]
        )
    return np.linalg.solve(precision, shift), np.linalg.cholesky(precision).T


def whitened_draws(s, count, method):
    single = {name: x.astype(np.float32) for name, x in s.items()}
    draws = jax.vmap(lambda key: markov.sample_trajectory(key, **single, method=method))(jax.random.split(KEY, count))
    assert draws.dtype == np.float32
    mean, root = dense_posterior({name: x.astype(float) for name, x in single.items()})
    return (np.asarray(draws, float).reshape(count, -1) - mean) @ root.T


@pytest.mark.parametrize("method", ["sequential", "associative"])
@pytest.mark.parametrize(
    "sizes",
    [(5, 2, 2, 3), pytest.param((7, 2, 1, 1), marks=pytest.mark.ci), pytest.param((2, 1, 3, 2), marks=pytest.mark.ci)],
)
def test_draws_have_the_posterior_mean_and_covariance(method, sizes):
    white = whitened_draws(system(np.random.default_rng(0), *sizes), 20_000, method)
    assert_allclose(white.mean(0), 0, atol=0.03)
    assert_allclose(np.cov(white.T), np.eye(white.shape[1]), atol=0.04)


@pytest.mark.ci
@pytest.mark.parametrize("method", ["sequential", "associative"])
@pytest.mark.parametrize(("step_noise", "cell_noise"), [(1e-8, 1.0), (1.0, 1e-8)])
def test_float32_is_right_for_smooth_dynamics_with_a_long_gap(method, step_noise, cell_noise):
    rng = np.random.default_rng(1)
    s = system(rng, 200, 2, 2, 3)
    s["coefficients"][:] = np.hstack([1.98 * np.eye(2), -0.985 * np.eye(2)])
    s["intercepts"][:] = 0
    s["covariances"] *= step_noise
    s["variances"] *= cell_noise
    x = np.sin(np.arange(200)[:, None] / 14 + [0, 1])
    s["observations"] = x @ s["loadings"].T + np.sqrt(s["variances"]) * rng.normal(size=(200, 3))
    s["observations"][60:140] = np.nan
    white = whitened_draws(s, 400, method)
    assert np.abs(white.mean(0)).max() < 0.25
    assert_allclose(white.var(), 1, atol=0.02)


def test_shapes_are_checked():
    s = system(np.random.default_rng(0), 5, 2, 2, 3)
    for name, bad in {"coefficients": (2, 3), "intercepts": (4, 2), "variances": (5,), "loadings": (2, 2)}.items():
        with pytest.raises(ValueError, match=name):
            markov.sample_trajectory(KEY, **s | {name: np.ones(bad)})
