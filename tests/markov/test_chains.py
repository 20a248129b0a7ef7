import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import chisquare

from hdpvi import markov
from hdpvi._foundation.devices.tuning import ACCELERATOR, CPU
from hdpvi.markov.kernels import Associative, Pieces, Sequential
from hdpvi.markov.kernels._choice import plain_kernel
from tests.oracles import enumerate_paths, smooth_by_enumeration, smooth_in_log_space

methods = pytest.mark.parametrize("method", ["sequential", "associative", "auto"])


def random_chain(seed, shape, spread=1.0, zeros=0.0):
    rng = np.random.default_rng(seed)
    size = shape[-1]
    parts = [spread * rng.normal(size=s) for s in ((size,), (size, size), shape)]
    return [np.where(rng.random(x.shape) < zeros, -np.inf, x).astype(np.float32).astype(float) for x in parts]


@methods
@settings(max_examples=150)
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([1, 30, 400]), zeros=st.sampled_from([0, 0.3]))
def test_equals_enumeration(tolerance, method, seed, spread, zeros):
    initial, transitions, values = random_chain(seed, (2, 7, 3), spread, zeros)
    mask = np.random.default_rng(seed).random((2, 7)) < 0.8
    mask[:, 3] = True
    values[~mask] = np.nan
    out = markov.forward_backward(initial, transitions, values, mask, method)
    best = np.asarray(markov.viterbi(initial, transitions, values, mask, method))
    assert not np.asarray(out.marginals)[~mask].any()
    for index, keep in enumerate(mask):
        total, marginals, counts = smooth_by_enumeration(initial, transitions, values[index, keep])
        assert_allclose(out.log_normalizer[index], total, rtol=tolerance, atol=tolerance)
        assert_allclose(np.asarray(out.marginals)[index, keep], marginals, atol=2 * tolerance)
        assert_allclose(out.transition_counts[index], counts, atol=5 * tolerance)
        paths, scores = enumerate_paths(initial, transitions, values[index, keep])
        assert_array_equal(best[index] >= 0, keep & np.isfinite(total))
        if np.isfinite(total):
            assert_allclose(scores[(paths == best[index, keep]).all(1)], scores.max(), rtol=tolerance)


@methods
@pytest.mark.parametrize("spread", [2, 60])
def test_long_chains_equal_the_textbook_recursion(tolerance, method, spread):
    chain = random_chain(1, (5003, 5), spread)
    out = markov.forward_backward(*chain, method=method)
    total, marginals, counts = smooth_in_log_space(*chain)
    assert_allclose(out.log_normalizer, total, rtol=tolerance)
    assert_allclose(out.marginals, marginals, atol=max(tolerance, 1e-7))
    assert_allclose(out.transition_counts, counts, rtol=max(tolerance, 1e-7), atol=tolerance)


@pytest.mark.parametrize(
    "shape",
    [(3, 1, 2), (2, 4, 1), (8, 9001, 3), (8, 9000, 3), (90, 500, 30), (17_000, 3, 2), (1500, 100, 3), (1500, 101, 3)],
    ids=str,
)
def test_unmasked_batches_equal_the_textbook_recursion(tolerance, shape):
    """The shapes give one, few and many blocks, which divide the steps or do not, and both kinds of product."""
    initial, transitions, values = random_chain(10, shape, 2)
    out = markov.forward_backward(initial, transitions, values)
    for index in (0, -1):
        total, marginals, counts = smooth_in_log_space(initial, transitions, values[index])
        assert_allclose(out.log_normalizer[index], total, rtol=tolerance, atol=tolerance)
        assert_allclose(out.marginals[index], marginals, atol=max(tolerance, 1e-7))
        assert_allclose(out.transition_counts[index], counts, rtol=max(tolerance, 1e-7), atol=tolerance)


@settings(max_examples=150)
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([1, 12, 30, 400]), zeros=st.sampled_from([0, 0.3]))
def test_unmasked_chains_equal_enumeration(tolerance, seed, spread, zeros):
    chain = random_chain(seed, (6, 3), spread, zeros)
    for ours, enumerated in zip(markov.forward_backward(*chain), smooth_by_enumeration(*chain), strict=True):
        assert_allclose(ours, enumerated, rtol=tolerance, atol=5 * tolerance)


def test_many_blocks_give_the_paths_and_derivatives_of_one(x64):
    """A batch this large loads its blocks ahead. One of its sequences alone is a single block."""
    initial, transitions, values = random_chain(11, (1500, 101, 3), zeros=0.01)

    def score(transitions, values):
        return (markov.forward_backward(initial, transitions, values).marginals[0] ** 2).sum()

    assert_array_equal(markov.viterbi(initial, transitions, values)[0], markov.viterbi(initial, transitions, values[0]))
    slopes = (jax.grad(score)(transitions, batch) for batch in (values, values[:1]))
    assert_allclose(*slopes, atol=1e-9, equal_nan=False)


def test_methods_give_the_same_paths(x64):
    chain = random_chain(2, (3, 900, 4))
    mask = np.arange(900) < np.array([900, 1, 450])[:, None]
    for decode in (markov.viterbi, lambda *args: markov.sample_path(jax.random.key(0), *args)):
        assert_array_equal(decode(*chain, mask, "sequential"), decode(*chain, mask, "associative"))


@methods
@pytest.mark.parametrize("hard", [False, True])
def test_sampled_paths_follow_the_posterior(method, hard):
    initial, transitions, values = random_chain(3, (5, 2), 0.6)
    if hard:  # The data all but demand a transition far below the floor.
        transitions[0, 1], values[1, 1], values[2, 0] = -300, -300, -300
    paths, scores = enumerate_paths(initial, transitions, values)
    keys = jax.random.split(jax.random.key(0), 20_000)
    draws = jax.vmap(lambda key: markov.sample_path(key, initial, transitions, values, method=method))(keys)
    observed = np.bincount(np.asarray(draws) @ 2 ** np.arange(5)[::-1], minlength=len(paths))
    expected = softmax(scores) * len(keys)
    possible = expected > 1e-6
    assert not observed[~possible].any()
    assert chisquare(observed[possible], expected[possible]).pvalue > 1e-3


@methods
@pytest.mark.parametrize("zeros", [0, 0.2])
def test_gradient_is_the_marginals(tolerance, method, zeros):
    initial, transitions, values = random_chain(5, (2, 9, 3), zeros=zeros)
    mask = np.arange(9) < np.array([9, 4])[:, None]
    values[~mask] = np.nan
    out = markov.forward_backward(initial, transitions, values, mask, method)
    for total in (markov.log_normalizer, lambda *args: markov.forward_backward(*args).log_normalizer):
        slopes = jax.grad(lambda *chain, total=total: total(*chain, mask, method).sum(), (0, 1, 2))(
            initial, transitions, values
        )
        assert_allclose(slopes[0], out.marginals[:, 0].sum(0), atol=tolerance, equal_nan=False)
        assert_allclose(slopes[1], out.transition_counts.sum(0), atol=tolerance, equal_nan=False)
        assert_allclose(slopes[2], out.marginals, atol=tolerance, equal_nan=False)


def test_marginals_and_counts_are_differentiable(x64):
    chain = random_chain(6, (6, 3))
    chain[1][0, 2] = -np.inf
    direction = random_chain(7, (6, 3))

    def score(*chain):
        out = markov.forward_backward(*chain)
        return jnp.sin(3 * out.marginals).sum() + (out.transition_counts**2).sum()

    slope = sum((g * d).sum() for g, d in zip(jax.grad(score, (0, 1, 2))(*chain), direction, strict=True))
    up, down = (score(*(x + step * d for x, d in zip(chain, direction, strict=True))) for step in (1e-6, -1e-6))
    assert_allclose(slope, (up - down) / 2e-6, rtol=1e-6)


@methods
def test_vmap_mixes_easy_and_hard_chains(method):
    chains = [random_chain(8, (40, 3), spread) for spread in (1, 200)]
    out = jax.vmap(lambda *chain: markov.forward_backward(*chain, method=method))(
        *map(np.stack, zip(*chains, strict=True))
    )
    for index, chain in enumerate(chains):
        assert_allclose(out.marginals[index], smooth_in_log_space(*chain)[1], atol=2e-4)


def test_a_fully_masked_sequence_counts_for_nothing():
    out = markov.forward_backward(*random_chain(9, (4, 2)), np.zeros(4, bool))
    assert not any(np.any(field) for field in out)


@methods
def test_memory_is_of_order_steps_times_states(method):
    steps, size = 1_000_000, 100
    shapes = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((size,), (size, size), (steps, size))]
    memory = markov.forward_backward.lower(*shapes, method=method).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 4 * (4 * steps * size)


def test_auto_is_parallel_in_time_only_for_long_sequences_on_an_accelerator():
    assert plain_kernel(1000, 32, 20, ACCELERATOR) == Associative()
    assert plain_kernel(200_000, 1, 20, ACCELERATOR) == Pieces()
    assert plain_kernel(2000, 1024, 50, ACCELERATOR) == Pieces()
    assert plain_kernel(200_000, 1, 20, CPU) == Sequential()
    assert plain_kernel(100, 1, 20, ACCELERATOR) == Sequential()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "fast"}, "method"),
        ({"log_initial": np.zeros(3)}, "log_initial"),
        ({"log_transitions": np.zeros(2)}, "log_transitions"),
        ({"mask": np.ones(3, bool)}, "mask"),
        ({"log_likelihoods": np.zeros(2)}, "log_likelihoods"),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {"log_initial": np.zeros(2), "log_transitions": np.zeros((2, 2)), "log_likelihoods": np.zeros((4, 2))}
    with pytest.raises(ValueError, match=message):
        markov.forward_backward(**good | change)
