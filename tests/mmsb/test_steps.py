"""The tiled pass against a naive O(N^2 K^2) calculation."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import betaln, digamma, softmax

from hdpvi import Graph, hdp, mmsb
from hdpvi._foundation.devices import tuning
from hdpvi.mmsb._steps import expected_potentials, summarize

N, K = 11, 3
variants = pytest.mark.parametrize(("directed", "assortative"), list(itertools.product([False, True], repeat=2)))


def problem(seed, directed, assortative):
    """Always 20 links and 6 missing pairs, so that every seed shares compiled code."""
    rng = np.random.default_rng(seed)
    pairs = rng.permutation(list((itertools.permutations if directed else itertools.combinations)(range(N), 2)))
    graph = Graph.from_edges(pairs[:23], N, directed, missing=pairs[20:26])
    model = mmsb.HDPMMSB(alpha=0.8, gamma=3, epsilon=0.01, assortative=assortative, ones=2, zeros=0.5)
    blocks = rng.gamma(2, 2, (2, K + 1, K + 1))
    theta = rng.gamma(1, 3, (N, K + 2)) + 0.05
    sticks = hdp.Sticks(rng.uniform(0.1, 0.5, K + 1), rng.uniform(20, 60, K + 1))
    posterior = mmsb.Posterior(sticks, theta, blocks if directed else blocks + blocks.swapaxes(1, 2), K, directed)
    return (
        model,
        posterior,
        graph,
        [(*pair, int(index < 20)) for index, pair in enumerate(pairs) if not 20 <= index < 26],
    )


def naive(model, posterior, observed):
    theta = posterior.theta[:, [*range(K), -1]]
    log_pi = digamma(theta) - digamma(theta.sum(1, keepdims=True))
    shapes = posterior.blocks[:, :K, :K] + np.array([0.5, 2])[:, None, None]
    log_f = digamma(shapes) - digamma(shapes.sum(0))
    learned = [
        (k, m)
        for k in range(K)
        for m in range(K)
        if k == m or (not model.assortative and (posterior.directed or k < m))
    ]
    total = sum(
        0.5 * -log_f[0, k, m] + log_f[1, k, m] - betaln(2, 0.5) + stats.beta(*shapes[::-1, k, m]).entropy()
        for k, m in learned
    )
    if model.assortative:
        log_f = np.where(np.eye(K), log_f, np.log([0.99, 0.01])[:, None, None])
    usage, blocks, entropy = np.zeros((N, K)), np.zeros((2, K, K)), 0
    for i, j, x in observed:
        scores = log_pi[i, :K, None] + log_pi[j, :K] + log_f[x]
        eta = softmax(scores)
        usage[i] += eta.sum(1)
        usage[j] += eta.sum(0)
        blocks[x] += eta if posterior.directed else (eta + eta.T) / 2
        entropy, total = entropy + stats.entropy(eta.ravel()), total + (eta * scores).sum()

    rho, omega = posterior.sticks.rho[:K], posterior.sticks.omega[:K]
    log_u, log_rest = (digamma(share * omega) - digamma(omega) for share in (rho, 1 - rho))
    total += (np.log(3) + 2 * log_rest + stats.beta(rho * omega, (1 - rho) * omega).entropy()).sum()
    total += N * (K * np.log(0.8) + (np.r_[log_u, 0] + np.r_[0, np.cumsum(log_rest)]).sum())
    total += ((0.8 * np.r_[rho, 1] * np.r_[1, np.cumprod(1 - rho)] - 1) * log_pi).sum()
    return usage, blocks, entropy, total + entropy + sum(stats.dirichlet(row).entropy() for row in theta)


@variants
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_statistics_entropy_and_elbo_equal_the_naive_sums(x64, directed, assortative, seed):
    model, posterior, graph, observed = problem(seed, directed, assortative)
    usage, blocks, entropy, elbo = naive(model, posterior, observed)
    statistics = mmsb.local_step(model, posterior, graph)
    assert_allclose(statistics.usage, np.pad(usage, ((0, 0), (0, 1))), atol=1e-10)
    assert_allclose(statistics.blocks, np.pad(blocks, ((0, 0), (0, 1), (0, 1))), atol=1e-10)
    assert_allclose(statistics.entropy, entropy, rtol=1e-10)
    assert_allclose(mmsb.elbo(model, posterior, statistics), elbo, rtol=1e-10)

    trace = [elbo]
    for _ in range(6):
        posterior = mmsb.global_step(model, posterior, statistics)
        trace.append(mmsb.elbo(model, posterior, statistics))
        statistics = mmsb.local_step(model, posterior, graph)
        trace.append(mmsb.elbo(model, posterior, statistics))
    assert np.diff(trace).min() > -1e-9


@pytest.mark.parametrize("directed", [False, True])
def test_tiles_chunks_and_batches_add_up_in_float32(monkeypatch, directed):
    monkeypatch.setattr(tuning, "CPU", replace(tuning.CPU, link_chunk=4, least_tile_rows=2, pair_tile_cells=0))
    model, posterior, graph, observed = problem(0, directed, False)
    batch = jax.jit(
        lambda graph, *ends: summarize(expected_potentials(model, posterior), graph, np.float32, (*ends, 5))
    )
    total = jax.tree.map(lambda *x: sum(x), *(batch(graph, *ends) for ends in [(0, 4), (4, 9), (9, 11)]))
    usage, blocks, entropy, _ = naive(model, posterior, observed)
    assert_allclose(total.usage[:, :K], usage, atol=1e-4)
    assert_allclose(
        (total.blocks if directed else (total.blocks + total.blocks.swapaxes(1, 2)) / 2)[:, :K, :K], blocks, atol=1e-4
    )
    assert_allclose(total.entropy, entropy, rtol=1e-5)


@pytest.mark.parametrize("directed", [False, True])
def test_sampled_non_links_are_unbiased(directed):
    model, posterior, graph, observed = problem(1, directed, False)

    def sample(key, graph):
        return summarize(expected_potentials(model, posterior), graph, np.float32, sample=(key, 4))

    draws = jax.jit(jax.vmap(sample, (0, None)))(jax.random.split(jax.random.key(0), 4000), graph)
    for drawn, exact in zip(
        (draws.usage[..., :K], draws.blocks[..., :K, :K], draws.entropy),
        naive(model, posterior, observed),
        strict=False,
    ):
        assert (
            np.abs(np.mean(np.asarray(drawn, float), 0) - exact) < 4.5 * stats.sem(np.asarray(drawn, float)) + 1e-4
        ).all()


@pytest.mark.parametrize("directed", [False, True])
def test_tiles_do_not_change_the_sampled_non_links(monkeypatch, directed):
    model, posterior, graph, _ = problem(1, directed, False)

    def sample():
        potentials = expected_potentials(model, posterior)
        return jax.jit(lambda graph: summarize(potentials, graph, np.float32, sample=(jax.random.key(0), 4)))(graph)

    whole = sample()
    monkeypatch.setattr(tuning, "CPU", replace(tuning.CPU, pair_tile_cells=2 * 4**2))  # three groups, two to a tile
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-5, atol=1e-5), sample(), whole)


def test_link_probability_is_equation_29():
    model, posterior, *_ = problem(2, True, False)
    shares = posterior.theta[:, :K] / posterior.theta[:, :K].sum(1, keepdims=True)
    w = ((posterior.blocks[1] + 2) / (posterior.blocks.sum(0) + 2.5))[:K, :K]
    assert_allclose(mmsb.link_probability(model, posterior, [(0, 1), (1, 0)]), (shares @ w @ shares.T)[[0, 1], [1, 0]])
