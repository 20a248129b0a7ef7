"""Outliers, against enumeration of every path with every choice of which rows are outliers."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import digamma, gammaln, logsumexp

import hdpvi
from hdpvi import emissions, hmm, mcmc, metrics, nrm
from tests.mcmc import geweke
from tests.oracles import enumerate_paths
from tests.support import levels

KEY = jax.random.key(0)
FAMILY = emissions.Robust(emissions.Poisson(1.5, 0.5), 0.2)
LENGTHS = np.bincount(geweke.SEQUENCE)


def log_outlier(x):
    """log(share x level) for a sequence of at most 8 counts, whose rows all share one window."""
    rising = np.sort(stats.nbinom(1.5, 1 / 3).logpmf(x[~np.isnan(x)]))
    return np.log(0.2) + rising[(len(rising) - 1) // 2]


def test_the_local_step_and_the_elbo_are_those_of_the_enumerated_posterior(x64):
    x, model = np.array([1, 0, 14, 2, 6, 7.0]), hmm.HDPHMM(FAMILY, kappa=2)
    posterior = hmm.init(KEY, model, x, max_states=2, init_states=2, start="kmeans")
    count, total = np.asarray(posterior.emission_statistics).T
    shape, rate, theta = 1.5 + total, 0.5 + count, np.asarray(posterior.theta)
    log_rows = (digamma(theta) - digamma(theta.sum(1, keepdims=True)))[:, :2]
    inlier = np.log(0.8) + x[:, None] * (digamma(shape) - np.log(rate)) - shape / rate - gammaln(x[:, None] + 1)

    # Four states: each of the two as an inlier, and then as an outlier.
    values = np.c_[inlier, np.full((6, 2), log_outlier(x))]
    paths, scores = enumerate_paths(np.tile(log_rows[0], 2), np.tile(log_rows[1:], (2, 2)), values)
    inliers = np.einsum("p,ptk->kt", np.exp(scores - logsumexp(scores)), np.eye(4)[paths])[:2]
    statistics = hmm.local_step(model, posterior, x)
    assert_allclose(statistics.emissions, inliers @ np.c_[np.ones(6), x], rtol=1e-9)
    nothing = hmm.elbo(model, posterior, jax.tree.map(np.zeros_like, statistics))
    assert_allclose(
        [hmm.elbo(model, posterior, x), hmm.elbo(model, posterior, statistics)], nothing + logsumexp(scores)
    )


KERNELS = {
    "blocked": lambda model: mcmc.BlockedGibbs(model, max_states=4),
    "direct": lambda model: mcmc.DirectAssignment(model, max_states=10),
    "beam": lambda model: mcmc.Beam(model, max_states=16),
    "particle": lambda model: mcmc.ParticleGibbs(model, max_states=12, num_particles=3),
    "local": lambda model: mcmc.LocalTransitionGibbs(model, None, max_states=4),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.ci if name in ("blocked", "direct") else pytest.mark.slow)
        for name in KERNELS
    ],
)
def test_the_samplers_draw_outliers_and_paths_from_their_posterior(name):
    """Against prior draws of paths, each with every choice of outliers, weighted by the exact marginal likelihood."""
    kernel, rng = KERNELS[name](geweke.model(2.0).replace(family=FAMILY)), np.random.default_rng(0)
    x = np.array([0, 1, 9, 0, 6, 7, 0, 5, 6.0])
    sequences = np.split(x, np.cumsum(LENGTHS)[:-1])
    top_level = geweke.draw_top_level(rng, kernel, 200_000, 30 if name in ("direct", "beam", "particle") else None)
    z = geweke.draw_paths(rng, *top_level, 2.0)
    z, repeats = np.unique((z[:, :, None] == z[:, None, :]).argmax(2), axis=0, return_counts=True)
    together = z[:, :, None] == z[:, None, :]
    outliers = np.array(list(itertools.product([False, True], repeat=len(x))))
    as_outlier = np.repeat([log_outlier(each) for each in sequences], LENGTHS)

    def joint(outlier):
        count, total = together @ (1.0 - outlier), together @ (x * ~outlier)
        evidence = gammaln(1.5 + total) - gammaln(1.5) + 1.5 * np.log(0.5) - (1.5 + total) * np.log(0.5 + count)
        as_inlier = np.log(0.8) + evidence / np.maximum(count, 1) - gammaln(x + 1)
        return repeats * np.exp(np.where(outlier, as_outlier, as_inlier).sum(1))

    weights = np.array([joint(outlier) for outlier in outliers])

    data = (hdpvi.as_sequences(sequences),)
    states = kernel.init(jax.random.split(KEY, 1500), 0, np.zeros((1500, len(LENGTHS), max(LENGTHS)), int), data, {})
    for _ in range(30):
        states = kernel.sample(states, data, {})
    drawn = np.asarray(states.paths)[:, geweke.SEQUENCE, geweke.STEP]
    assert_allclose(states.outliers.mean(0), np.average(outliers, 0, weights.sum(1)), atol=0.05)
    drawn_together = drawn[:, :, None] == drawn[:, None, :]
    assert_allclose(drawn_together.mean(0), np.average(together, 0, weights.sum(0)), atol=0.05)


def spoiled(kind):
    (x, z), rng = map(np.array, levels()), np.random.default_rng(1)
    if kind == "cauchy":
        return 6 * np.array([[0, 0], [1, 0], [0, 1]])[z] + rng.standard_t(1, x.shape), z
    wild = -9999 if kind == "fill" else rng.normal(0, 1000, x.shape)
    return np.where(rng.random(x.shape) < 0.02, wild, x), z


@pytest.mark.parametrize("kind", ["cauchy", "wild", "fill"])
def test_outliers_neither_add_states_nor_move_their_means(kind):
    x, z = spoiled(kind)
    model = hmm.HDPHMM(emissions.Robust(emissions.Gaussian.from_data(x)))
    result = hmm.fit(KEY, model, x)
    assert result.num_states == 3
    assert metrics.hamming_distance(z, hmm.viterbi(model, result.posterior, x)) < 0.03
    means = hmm.parameters(model, result.posterior).emissions["mean"]
    assert_allclose(means[np.argsort(means @ [1, 2])], [[0, 0], [6, 0], [0, 6]], atol=0.5)


@pytest.mark.ci
def test_a_sampler_finds_the_states_among_wild_values():
    x, z = spoiled("wild")
    kernel = mcmc.BlockedGibbs(hmm.HDPHMM(emissions.Robust(emissions.Gaussian.from_data(x))))
    state = kernel.init(KEY, 0, None, (x,), {})
    for _ in range(20):
        state = kernel.sample(state, (x,), {})
    assert metrics.hamming_distance(z, state.paths) < 0.02
    assert state.outliers[(np.abs(x) > 20).any(2).ravel()].all()


def test_what_cannot_be_robust_says_so():
    with pytest.raises(ValueError, match="clusters of their own"):
        nrm.NRMMixture(FAMILY)
    with pytest.raises(TypeError, match="states share their parameters"):
        emissions.Robust(emissions.BinaryLinearGaussian(np.ones((2, 1))))
    with pytest.raises(ValueError, match="share must be less than 1"):
        emissions.Robust(emissions.Poisson(), 1)
