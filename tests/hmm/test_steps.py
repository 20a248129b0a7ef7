"""The pure steps, and what a posterior says about data."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp

import hdpvi
from hdpvi import emissions, hmm
from tests.oracles import enumerate_paths, smooth_in_log_space

LENGTHS = (60, 1, 25, 7)


def sequences(seed, lengths=LENGTHS):
    rng = np.random.default_rng(seed)
    x = [rng.normal(size=(n, 2)) + 3 * rng.integers(3, size=(n // 6 + 1, 1)).repeat(6, 0)[:n] for n in lengths]
    x[0][[0, 10, 11]] = np.nan
    return x


def started(x, seed=0, **settings):
    model = hmm.HDPHMM(emissions.Gaussian.from_data(x), **settings)
    return model, hmm.init(jax.random.key(seed), model, x, max_states=4, init_states=3, start="kmeans")


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), kappa=st.sampled_from([0, 1e-3, 10, 1e9]))
def test_every_step_raises_the_elbo(tolerance, seed, kappa):
    x = sequences(seed)
    model, posterior = started(x, seed, kappa=kappa)
    trace = []
    for _ in range(8):
        statistics = hmm.local_step(model, posterior, x)
        trace.append(hmm.elbo(model, posterior, statistics))
        posterior = hmm.global_step(model, posterior, statistics)
        trace.append(hmm.elbo(model, posterior, statistics))
    assert np.diff(trace).min() > -10 * tolerance
    assert trace[-1] > trace[0]


def test_elbo_is_below_the_evidence(x64):
    """For one step every state is as good as another, so the evidence is the prior predictive."""
    model = hmm.HDPHMM(emissions.Gaussian([0.0], 1.0, 3.0, 2.0), gamma=0.1, kappa=0, alpha=1, start_alpha=1)
    posterior = hmm.init(jax.random.key(0), model, [0.7], max_states=1)
    posterior = hmm.global_step(model, posterior, hmm.local_step(model, posterior, [0.7]))
    evidence = stats.t(3, scale=np.sqrt(2 * 2 / 3)).logpdf(0.7)
    assert evidence - 4 < hmm.elbo(model, posterior, [0.7]) < evidence


def test_likelihood_is_that_of_the_readable_parameters(tolerance):
    x = sequences(1)
    model, posterior = started(x)
    fitted = hmm.parameters(model, posterior)
    means, covariances = fitted.emissions["mean"][:3], fitted.emissions["covariance"][:3]
    expected = []
    for rows in x:
        values = np.array(
            [stats.multivariate_normal(*state).logpdf(rows) for state in zip(means, covariances, strict=True)]
        )
        chain = np.log(fitted.initial[:3]), np.log(fitted.transitions[:3, :3]), np.nan_to_num(values.reshape(3, -1).T)
        expected.append(smooth_in_log_space(*chain)[0])
    assert_allclose(hmm.log_likelihood(model, posterior, x), expected, rtol=tolerance)
    assert_allclose(fitted.occupancy.sum(), sum(LENGTHS), rtol=1e-5)
    assert_allclose(fitted.durations[:3], 1 / (1 - np.diag(fitted.transitions)[:3]), rtol=1e-6)


def test_packed_sequences_equal_one_at_a_time(tolerance):
    lengths = (5000, 1, 1, 1)
    x = sequences(2, lengths)
    model, posterior = started(sequences(2))
    padded = np.full((4, 5000, 2), np.nan)
    for index, rows in enumerate(x):
        padded[index, : len(rows)] = rows
    scales = np.arange(1.0, 5)

    def total(padded):
        return scales @ hmm.log_likelihood(model, posterior, hdpvi.as_sequences(padded, lengths))

    value, gradient = jax.jit(jax.value_and_grad(total))(padded)
    alone = jax.jit(jax.value_and_grad(lambda rows: hmm.log_likelihood(model, posterior, rows)[0]))
    values, gradients = zip(*map(alone, x), strict=True)
    assert_allclose(value, scales @ np.array(values), rtol=tolerance)
    for index, length in enumerate(lengths):
        assert_allclose(
            gradient[index, :length], scales[index] * gradients[index], atol=10 * tolerance, equal_nan=False
        )
        assert not gradient[index, length:].any()


@pytest.mark.parametrize("method", ["sequential", "associative"])
def test_paths_and_marginals_equal_enumeration(x64, method):
    """An autoregression of order 2, on sequences that are long enough, just long enough, and too short for it."""
    x = [rows[-length:] for rows, length in zip(sequences(3, (60, 9, 9, 9)), (8, 3, 1, 6), strict=True)]
    x[0][4] = np.nan
    model = hmm.HDPHMM(emissions.AutoRegressive.from_data(x, order=2), kappa=1)
    posterior = hmm.init(jax.random.key(0), model, x, max_states=2, init_states=2, start="kmeans")
    paths, marginals = (decode(model, posterior, x, method=method) for decode in (hmm.viterbi, hmm.marginals))
    log_rows = jax.scipy.special.digamma(posterior.theta) - jax.scipy.special.digamma(posterior.theta.sum(1))[:, None]
    weights = jax.vmap(model.family.expected_weights)(posterior.emission_statistics)
    for index, rows in enumerate(x):
        values = np.zeros((1, 2))
        if len(rows) > 2:
            inputs = model.family.encode(rows[2:], np.stack([rows[1:-1], rows[:-2]], axis=1))
            values = np.nan_to_num(model.family.log_likelihoods(weights, inputs))
        every, scores = enumerate_paths(np.array(log_rows[0, :2]), np.array(log_rows[1:, :2]), values)
        every = np.pad(every, ((0, 0), (len(rows) - len(values), 0)), mode="edge")
        assert_array_equal(paths[index], np.pad(every[scores.argmax()], (0, 8 - len(rows)), constant_values=-1))
        assert_allclose(marginals[index, : len(rows), 1], np.exp(scores - logsumexp(scores)) @ every, atol=1e-10)
        assert not marginals[index, len(rows) :].any()


def test_an_unvisited_state_keeps_the_prior(x64):
    x = sequences(4)
    model, posterior = started(x)
    statistics = hmm.local_step(model, posterior, x)
    posterior = hmm.global_step(model, posterior.replace(num_states=np.int32(4)), statistics)
    fitted = hmm.parameters(model, posterior)
    assert_allclose(fitted.emissions["mean"][3], model.family.mean)
    assert_allclose(fitted.emissions["covariance"][3], model.family.scale / (model.family.dof - 3), atol=1e-12)
    assert_allclose(posterior.theta[4], 0.5 * posterior.sticks.expected_weights(4) + 100 * np.eye(5)[3])


@pytest.mark.parametrize("call", [hmm.local_step, hmm.viterbi, lambda *pair: hmm.parameters(*pair[:2])])
def test_a_result_in_place_of_a_posterior_is_named(call):
    model = hmm.HDPHMM(emissions.Poisson())
    with pytest.raises(TypeError, match="posterior must be of type Posterior, got Result"):
        call(model, hmm.Result(model, None, np.zeros(1), True), [1, 2])


def test_simulation_follows_the_parameters():
    model, posterior = started(sequences(5), kappa=3)
    fitted = hmm.parameters(model, posterior)
    x, z = hmm.simulate(jax.random.key(0), model, posterior, 20, num_sequences=2000)
    counts = np.histogram2d(z[:, :-1].ravel(), z[:, 1:].ravel(), np.arange(4))[0]
    assert_allclose(counts / counts.sum(1, keepdims=True), fitted.transitions[:3, :3], atol=0.02)
    assert_allclose(np.bincount(z[:, 0], minlength=4) / 2000, fitted.initial, atol=0.04)
    assert_allclose([x[z == k].mean(0) for k in range(3)], fitted.emissions["mean"][:3], atol=0.06)


def test_simulated_autoregression_continues_from_its_history():
    family = emissions.AutoRegressive(mean=[[0.5, 0.25]], precision=1, dof=3, scale=1e-12)
    model, x = hmm.HDPHMM(family), [8.0, 4, 4]
    posterior = hmm.init(jax.random.key(0), model, x, max_states=1)
    rows, _ = hmm.simulate(jax.random.key(0), model, posterior, 3, history=[[8], [4]])
    assert_allclose(rows.ravel(), [4, 3, 2.5], atol=1e-2)


def test_a_million_steps_need_memory_of_order_steps_times_states():
    data = hdpvi.as_sequences(np.zeros((1_000_000, 12), np.float32))
    model = hmm.HDPHMM(emissions.Gaussian(np.zeros(12), 1, 14, 1))
    posterior = jax.eval_shape(lambda data: hmm.init(jax.random.key(0), model, data, max_states=100), data)
    memory = jax.jit(hmm.local_step).lower(model, posterior, data).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 3 * (4 * 1_000_000 * 100)
