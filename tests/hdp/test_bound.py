import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import digamma, gammaln, polygamma

from hdpvi import hdp

K, ALPHA, START_ALPHA, GAMMA = 4, 0.7, 3.0, 6.0
ALPHAS = np.r_[START_ALPHA, [ALPHA] * K]
l_hdp, update = jax.jit(hdp.l_hdp), jax.jit(hdp.update)
pytestmark = pytest.mark.usefixtures("x64")


def problem(seed, kappa):
    rng = np.random.default_rng(seed)
    sticks = hdp.Sticks(rng.uniform(0.1, 0.7, K), rng.uniform(3, 40, K))
    return hdp.Prior(K, GAMMA, ALPHAS, float(kappa), np.arange(-1, K)), sticks, rng.gamma(2, 3, (K + 1, K + 1))


def weights(u):
    ones = np.ones((*u.shape[:-1], 1))
    return np.concatenate([u, ones], -1) * np.concatenate([ones, np.cumprod(1 - u, -1)], -1)


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), kappa=st.sampled_from([0.5, 50, 300]))
def test_autodiff_equals_equations_46_and_48(seed, kappa):
    prior, sticks, theta = problem(seed, kappa)
    rho, omega, m = sticks.rho, sticks.omega, np.arange(1, K + 1)
    a, b = rho * omega, (1 - rho) * omega
    first, second = K + 1 - a, K * (K + 1 - m) + 1 + GAMMA - b
    by_omega = first * (rho * polygamma(1, a) - polygamma(1, omega))
    by_omega += second * ((1 - rho) * polygamma(1, b) - polygamma(1, omega))
    slopes = ALPHAS @ (digamma(theta) - digamma(theta.sum(1, keepdims=True)))
    slopes[:K] += np.log(ALPHA + kappa) - np.log(kappa)
    delta = weights(rho) * (np.eye(K, K + 1) / rho[:, None] - np.triu(np.ones((K, K + 1)), 1) / (1 - rho[:, None]))
    by_rho = omega * (first * polygamma(1, a) - second * polygamma(1, b)) + delta @ slopes

    gradient = jax.grad(l_hdp, 1)(prior, sticks, theta)
    assert_allclose(gradient.omega, by_omega, rtol=1e-9, atol=1e-11)
    assert_allclose(gradient.rho, by_rho, rtol=1e-9)


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), kappa=st.sampled_from([0, 0.5, 50]))
def test_bound_lies_just_below_the_exact_term(seed, kappa):
    prior, sticks, theta = problem(seed, kappa)
    q = stats.beta(sticks.rho * sticks.omega, (1 - sticks.rho) * sticks.omega)
    u = q.rvs((20_000, K), random_state=seed)
    beta = weights(u)
    pseudocounts = ALPHAS[:, None] * beta[:, None] + kappa * np.eye(K + 1, k=-1)
    cumulants = gammaln(pseudocounts.sum(2)) - gammaln(pseudocounts).sum(2)
    surrogates = K * np.log(ALPHAS) + np.log(beta).sum(1, keepdims=True)
    if kappa:
        surrogates[:, 1:] += (beta[:, :K] - 1) * np.log1p(ALPHA / kappa) - np.log(beta[:, :K])
    assert (surrogates <= cumulants).all()

    log_pi = digamma(theta) - digamma(theta.sum(1, keepdims=True))
    rest = (stats.beta(1, GAMMA).logpdf(u) - q.logpdf(u)).sum(1) + ((pseudocounts - 1) * log_pi).sum((1, 2))
    rest += sum(stats.dirichlet(row).entropy() for row in theta)
    bound, estimates = l_hdp(prior, sticks, theta), rest + surrogates.sum(1)
    assert abs(bound - estimates.mean()) < 4 * stats.sem(estimates)
    assert bound < (rest + cumulants.sum(1)).mean()


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), kappa=st.sampled_from([0, 100, 1e9]), scale=st.sampled_from([0, 1, 1e6]))
def test_update_is_a_stationary_point_whatever_the_spare_room(seed, kappa, scale):
    prior = problem(seed, kappa)[0]
    counts = scale * np.random.default_rng(seed).gamma(0.1, 5, (K + 1, K))
    sticks, theta = update(prior, counts)
    assert_allclose(
        theta, ALPHAS[:, None] * weights(sticks.rho) + kappa * np.eye(K + 1, k=-1) + np.pad(counts, ((0, 0), (0, 1)))
    )
    gradient = jax.grad(l_hdp, 1)(prior, sticks, theta)
    assert_allclose(gradient.rho * sticks.rho, 0, atol=1e-4)
    assert_allclose(gradient.omega * sticks.omega, 0, atol=1e-4)

    roomy = hdp.Prior(K, GAMMA, np.pad(ALPHAS, (0, 3)), float(kappa), np.arange(-1, K + 3))
    assert_allclose(l_hdp(roomy, *update(roomy, np.pad(counts, (0, 3)))), l_hdp(prior, sticks, theta), atol=1e-5)


def test_minimize_never_returns_a_worse_or_invalid_point():
    from hdpvi.hdp._lbfgs import minimize

    def cliff(x):
        return jax.numpy.where(x[0] > 1, np.nan, 1e3 * (x[0] - 3) ** 2 + x[1] ** 2)

    assert 0.99 < minimize(cliff, jax.numpy.zeros(2))[0] <= 1
