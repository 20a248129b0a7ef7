"""The degree-corrected steps against enumeration and naive sums over all pairs, and `fit` with that model."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.special import digamma, entr, gammaln, logsumexp, softmax

import hdpvi
from hdpvi import Graph, datasets, metrics, mmsb
from hdpvi._foundation.devices import tuning
from hdpvi.mmsb._corrected import overlapping, predict, separate
from hdpvi.mmsb._corrected.terms import Data, best_sticks
from hdpvi.mmsb._network import Network
from hdpvi.mmsb._partition import Partition, label_evidence, rate_evidence
from tests.support import rising_laps

KEY, MODEL = jax.random.key(0), mmsb.DegreeCorrected()
NODES, SIZE, ROOM = 7, 2, 3
OFF = ~np.eye(NODES, dtype=bool)
PLANTED = datasets.planted_partition(sizes=(60, 40, 30, 20), mean_degree=14, mixing=0.15, tail=2.5)
GRAPH, TRUE = Graph.from_edges(PLANTED.pairs, 150), PLANTED.memberships.argmax(1)

problems = given(seed=st.integers(0, 10**6), directed=st.booleans())
begin, step = jax.jit(separate.begin), jax.jit(separate.local_step)
mixed_local, mixed_global = jax.jit(overlapping.local_step), jax.jit(overlapping.global_step)


@pytest.fixture
def small_blocks(monkeypatch, x64):
    """Seven nodes then take three blocks, of which the last overlaps."""
    monkeypatch.setattr(tuning, "CPU", replace(tuning.CPU, link_chunk=16, node_block_cells=2 * ROOM))


def problem(seed, directed):
    """A graph with counts and missing pairs, and its symmetric (N, N) counts and exposures from the definitions."""
    rng = np.random.default_rng(seed)
    pairs = rng.permutation(np.argwhere(np.triu(OFF)))[:14]
    pairs = rng.permuted(pairs, axis=1)
    weights = rng.integers(1, 4, 12).astype(float)
    graph = Graph.from_edges(pairs[:12], NODES, directed, pairs[12:], weights)
    arcs, observed = np.zeros((NODES, NODES)), OFF.copy()
    arcs[tuple(pairs[:12].T)] = weights
    observed[tuple(pairs[12:].T)] = False
    if not directed:
        arcs, observed = (arcs + arcs.T) / 2, observed & observed.T
    chance = np.outer(arcs.sum(1), arcs.sum(0)) / arcs.sum() * observed
    return Network.of(graph, 1.0), arcs + arcs.T, chance + chance.T, rng


def padded(x):
    return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, ROOM - SIZE)])


def naive_rates(counts, exposures, same):
    """The rates' evidence, less one community's, where same[i, j, k] is the chance that both ends are in k."""
    within = np.einsum("sij,ijk->sk", np.stack([exposures, counts]), same) / 2
    totals = np.array([exposures.sum(), counts.sum()]) / 2
    return rate_evidence(within, SIZE).sum() + rate_evidence(totals - within.sum(1), 1) - rate_evidence(totals, 1)


def test_the_closed_forms_are_the_integrals():
    expected = integrate.quad(lambda w: w**5 * np.exp(-2.5 * w) * stats.expon.pdf(w, scale=3), 0, np.inf)[0]
    assert_allclose(rate_evidence(np.array([2.5, 5]), 3), np.log(expected))
    u = np.random.default_rng(0).beta(1, 1, (2, 400_000))
    assert_allclose(label_evidence(np.array([2, 3])), np.log(np.mean(u[0] ** 3 * ((1 - u[0]) * u[1]) ** 2)), atol=0.01)


def test_the_sticks_expected_logs_are_the_slopes_of_their_evidence(x64):
    tables = np.array([3.0, 9.0, 0.5, 4.0, 7.0, 1.0])
    log_weights, _ = jax.jit(best_sticks, static_argnums=2)(tables, 6, 25)
    slopes = [(label_evidence(tables + h) - label_evidence(tables - h)) / 2e-5 for h in 1e-5 * np.eye(6)]
    assert_allclose(log_weights, slopes, rtol=1e-6)


@settings(max_examples=6)
@problems
def test_the_separate_elbo_is_exact_for_hard_labels_and_a_bound_otherwise(small_blocks, seed, directed):
    network, counts, exposures, rng = problem(seed, directed)
    data = Data.of(network, np.dtype(float))
    joints = []
    for labels in itertools.product(range(SIZE), repeat=NODES):
        members = np.eye(SIZE)[list(labels)]
        joint = naive_rates(counts, exposures, members[:, None] * members)
        joints.append(joint + label_evidence(members.sum(0)) + np.log(NODES + 1))
        assert_allclose(begin(data, padded(members), SIZE)[1], joints[-1], atol=1e-9)
    if network.degrees.all():
        labels = np.array([0, 0, 0, 0, 1, 0, 1])
        assert_allclose(Partition.of(network, labels, SIZE).evidence(), joints[0b101])

    shares = rng.dirichlet(np.ones(SIZE), NODES)
    factors, elbo = begin(data, padded(shares), SIZE)
    expected = naive_rates(counts, exposures, shares[:, None] * shares) + label_evidence(shares.sum(0))
    assert_allclose(elbo, expected + np.log(NODES + 1) + entr(shares).sum())
    for _ in range(40):
        factors, after = begin(data, step(data, factors, np.float64(0.2)), SIZE)
        assert elbo - 1e-9 <= after <= logsumexp(joints)
        elbo = after


@settings(max_examples=6)
@problems
def test_the_separate_step_goes_where_the_gradient_of_the_elbo_points(small_blocks, seed, directed):
    network, counts, exposures, rng = problem(seed, directed)
    data = Data.of(network, np.dtype(float))
    shares = rng.dirichlet(np.ones(SIZE), NODES)

    def energy(q):
        return naive_rates(counts, exposures, q[:, None] * q) + label_evidence(q.sum(0))

    nudges = 1e-6 * np.eye(shares.size).reshape(-1, NODES, SIZE)
    slopes = np.reshape([(energy(shares + h) - energy(shares - h)) / 2e-6 for h in nudges], shares.shape)
    best = step(data, begin(data, padded(shares), SIZE)[0], np.float64(1))
    assert_allclose(best, padded(softmax(slopes, 1)), atol=1e-6)


@settings(max_examples=6)
@problems
def test_an_overlapping_lap_agrees_with_a_table_for_every_link(small_blocks, seed, directed):
    network, counts, exposures, rng = problem(seed, directed)
    data = Data.of(network, np.dtype(float))
    before = jax.jit(overlapping.begin)(data, padded(rng.dirichlet(np.ones(SIZE), NODES)), SIZE, 0.7)
    statistics = mixed_local(data, before)
    after, objective = mixed_global(data, statistics, before.prior, SIZE)

    def expectations(factors):
        theta = np.asarray(factors.usage + factors.prior)[:, :SIZE]
        log_w = np.asarray(factors.rates.mean_log)
        return theta, digamma(theta) - digamma(theta.sum(1))[:, None], np.where(np.eye(SIZE), log_w[:SIZE], log_w[-1])

    _, log_pi, log_w = expectations(before)
    q = softmax(log_pi[:, None, :, None] + log_pi[None, :, None, :] + log_w, (2, 3))  # (i, j, s, r)
    assert_allclose(statistics.usage, padded(np.einsum("ij,ijsr->is", counts, q)), atol=1e-9)

    theta, log_pi, log_w = expectations(after)
    prior = np.asarray(after.prior)[:SIZE]
    log_joint = log_pi[:, None, :, None] + log_pi[None, :, None, :] + log_w
    expected = np.einsum("ij,ijsr->", counts, q * log_joint + entr(q)) / 2
    shape, rate = (np.asarray(x)[[0, 1, -1]] for x in after.rates)
    pi, w = theta / theta.sum(1, keepdims=True), shape / rate
    expected -= (exposures * (pi @ np.where(np.eye(SIZE), w[:SIZE], w[-1]) @ pi.T)).sum() / 2
    means = np.array([SIZE, SIZE, 1])
    expected += (stats.gamma.entropy(shape, scale=1 / rate) - np.log(means) - w / means).sum()
    expected += NODES * (gammaln(prior.sum()) - gammaln(prior).sum()) + ((prior - 1) * log_pi).sum()
    expected += sum(stats.dirichlet.entropy(row) for row in theta)
    old = np.asarray(before.prior)[:SIZE]
    tables = old * (digamma(theta - prior + old) - digamma(old)).sum(0)
    expected += label_evidence(tables) + np.log(NODES + 1) - tables @ np.log(prior / prior.sum())
    assert_allclose(objective, expected - rate_evidence(network.totals, 1), atol=1e-7)


@problems
def test_predictions_agree_with_dense_matrices(seed, directed):
    rng = np.random.default_rng(seed)
    graph = Graph.from_edges(rng.integers(NODES, size=(14, 2)), NODES + 1, directed)
    shares = rng.dirichlet(np.ones(SIZE), NODES + 1)
    posterior = mmsb.DegreeCorrectedPosterior(shares, np.array([3.0, 2.0]), 0.5, 0.0, 0.4, graph.links, directed)
    linked = np.zeros((NODES + 1,) * 2)
    linked[tuple(graph.links.T)] = 1
    either = np.maximum(linked, linked.T)
    common = either / np.maximum(either.sum(0), 1) @ either
    pairs = np.argwhere(~np.eye(NODES + 1, dtype=bool))
    common = common[tuple(pairs.T)]
    sent, received = (predict._expected_degrees(linked.sum(axis)) for axis in (1, 0))
    blocks = np.outer(sent, received) / linked.sum() * (shares @ [[3, 0.5], [0.5, 2]] @ shares.T)
    rates = 0.6 * blocks[tuple(pairs.T)] + 0.4 * common * linked.sum() / max(common.sum(), 1)
    assert_allclose(mmsb.link_probability(MODEL, posterior, pairs), 1 - np.exp(-rates))


@pytest.mark.parametrize("mean", [0.05, 3.0])
def test_the_dispersion_is_that_of_the_counts(mean):
    """Five times Poisson counts vary five times as much as Poisson counts, so the unit is found again."""
    counts = np.random.default_rng(0).poisson(mean, 300 * 299 // 2)
    pairs = np.column_stack(np.triu_indices(300, 1))
    network = Network.of(Graph.from_edges(pairs[counts > 0], 300, weights=5 * counts[counts > 0]))
    assert_allclose(network.totals[1], counts.sum(), rtol=0.03)


@pytest.mark.parametrize(
    "options",
    [{}, {"init_communities": 1}, {"init_communities": 12}, {"start": "random", "init_communities": 8}],
    ids=str,
)
def test_the_answer_does_not_hang_on_the_start(options):
    with rising_laps():
        result = mmsb.fit(KEY, MODEL, GRAPH, **options)
    assert (result.num_communities, result.converged) == (4, True)
    assert metrics.hamming_distance(TRUE, mmsb.memberships(result.posterior).argmax(1)) < 0.02


def test_probabilities_add_up_to_the_links(tolerance):
    result = mmsb.fit(KEY, MODEL, GRAPH)
    probabilities = mmsb.link_probability(MODEL, result.posterior, np.column_stack(np.triu_indices(150, 1)))
    assert_allclose(-np.log1p(-probabilities).sum(), GRAPH.num_links, rtol=0.03)
    assert result.posterior.closure < 0.1
    density = GRAPH.links[(TRUE[GRAPH.links] == 0).all(1)].size / 2 / (60 * 59)
    assert_allclose(mmsb.block_probabilities(MODEL, result.posterior)[0, 0], density, rtol=0.15)


@pytest.mark.ci
@pytest.mark.parametrize("model", [MODEL, mmsb.DegreeCorrected(overlapping=True)], ids=["separate", "overlapping"])
def test_a_checkpoint_resumes_to_the_same_result(model, tmp_path):
    def stop(result):
        if result.num_communities > 2:
            raise RuntimeError("stop")

    options = {"init_communities": 1, "checkpoint": hdpvi.Checkpoint(tmp_path / "fit", 0)}
    with pytest.raises(RuntimeError, match="stop"):
        mmsb.fit(KEY, model, GRAPH, callback=stop, **options)
    resumed, unbroken = mmsb.fit(KEY, model, GRAPH, **options), mmsb.fit(KEY, model, GRAPH, init_communities=1)
    assert unbroken.num_communities == 4
    assert_array_equal(resumed.posterior.memberships, unbroken.posterior.memberships)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_batches": 2}, "num_batches"),
        ({"start": "spectral"}, "modularity"),
        ({"start": np.ones((3, 1))}, "shape"),
        ({"start": np.ones((150, 2))}, "sum to one"),
        ({"start": np.ones((150, 1)), "init_communities": 1}, "init_communities"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mmsb.fit(KEY, MODEL, GRAPH, **options)
