import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from hdpvi._foundation.numerics import draws as _random
from hdpvi._foundation.numerics import special as _special

POINTS = np.logspace(-12, 12, 97)


def test_special_functions_equal_scipy(tolerance):
    close = {"rtol": tolerance / 50, "atol": tolerance / 20}
    assert_allclose(jax.jit(_special.gammaln)(POINTS), special.gammaln(POINTS), **close)
    assert_allclose(jax.jit(jax.vmap(jax.grad(_special.gammaln)))(POINTS), special.digamma(POINTS), **close)
    assert_allclose(jax.jit(jax.vmap(jax.grad(_special.digamma)))(POINTS), special.polygamma(1, POINTS), **close)


@pytest.mark.parametrize("n", [0, 1, 7, 10_000])
def test_log_rising_equals_the_sum_of_logs(tolerance, n):
    expected = np.log(POINTS[:, None] + np.arange(n)).sum(1)
    assert_allclose(jax.jit(_special.log_rising)(POINTS, float(n)), expected, rtol=tolerance / 50, atol=tolerance / 20)


@pytest.mark.parametrize("shape", [1e-3, 0.3, 1.0, 12.0, 1e7])
def test_log_gamma_draws_follow_the_distribution(shape):
    draws = jax.jit(_random.log_gamma_draw)(jax.random.key(0), np.full(50_000, shape))
    assert stats.kstest(np.asarray(draws, float), stats.loggamma(shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize("mean", [0, 0.3, 9.9, 10, 150, 3e6, 1e12])
def test_poisson_draws_follow_the_distribution(mean):
    draws = np.asarray(jax.jit(_random.poisson_draw)(jax.random.key(0), np.full(50_000, float(mean))), float)
    points = np.floor(mean + np.sqrt(mean) * np.linspace(-2, 2, 9))
    assert_allclose(
        (draws[:, None] <= points).mean(0), stats.poisson(mean).cdf(points), atol=0.03 if mean > 1e7 else 0.008
    )


@pytest.mark.optimized
def test_this_jaxlib_sums_a_matrix_product_rightly():
    """jaxlib 0.10.2 does not, and is excluded: jax-ml/jax#39103."""
    rng = np.random.default_rng(0)
    rows, matrix = rng.normal(size=(40_000, 3)).astype(np.float32), rng.normal(size=(3, 3)).astype(np.float32)

    def squares(rows, matrix):
        return ((matrix @ rows.T) ** 2).sum(0)

    np.testing.assert_allclose(jax.jit(squares)(rows, matrix), squares(rows, matrix), rtol=1e-3, atol=1e-3)
