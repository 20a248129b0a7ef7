"""Transitions that vary by step, against enumeration."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import distributions
from scipy.special import logsumexp, softmax
from scipy.stats import chisquare, norm

from hdpvi import markov, mcmc


def enumerated(initial, transitions, values):
    steps, size = values.shape
    paths, t = np.array(list(itertools.product(range(size), repeat=steps))), np.arange(steps)
    scores = initial[paths[:, 0]] + values[t, paths].sum(1) + transitions[t[1:], paths[:, :-1], paths[:, 1:]].sum(1)
    return paths, scores


def random_chain(seed, spread=1.0, zeros=0.0):
    rng = np.random.default_rng(seed)
    initial, transitions, values = (spread * rng.normal(size=shape) for shape in (3, (2, 5, 3, 3), (2, 5, 3)))
    transitions[(rng.random(transitions.shape) < zeros) & ~np.eye(3, dtype=bool)] = -np.inf
    return initial, transitions, values


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([1, 300]), zeros=st.sampled_from([0, 0.5]))
def test_equals_enumeration(seed, spread, zeros):
    initial, transitions, values = random_chain(seed, spread, zeros)
    mask = (np.random.default_rng(seed).random((2, 5)) < 0.7) | (np.arange(5) == 2)
    values[~mask] = transitions[~mask] = np.nan
    with jax.enable_x64():
        out = jax.device_get(markov.forward_backward(initial, transitions, values, mask))
        best = np.asarray(markov.viterbi(initial, transitions, values, mask))
    assert_array_equal(best >= 0, mask)
    assert not out.marginals[~mask].any()
    for index, keep in enumerate(mask):
        paths, scores = enumerated(initial, transitions[index, keep], values[index, keep])
        one_hot = np.eye(3)[paths]
        assert_allclose(out.log_normalizer[index], logsumexp(scores))
        assert_allclose(out.marginals[index, keep], np.einsum("p,ptk->tk", softmax(scores), one_hot), atol=1e-9)
        counts = np.einsum("p,pti,ptj->ij", softmax(scores), one_hot[:, :-1], one_hot[:, 1:])
        assert_allclose(out.transition_counts[index], counts, atol=1e-9)
        assert_array_equal(best[index, keep], paths[scores.argmax()])


def test_draws_follow_the_posterior_and_the_first_step_may_be_left_out():
    initial, transitions, values = random_chain(1, 0.5, 0.3)
    paths, scores = enumerated(initial, transitions[0, :4], values[0, :4])
    draws = markov.sample_path(jax.random.key(0), initial, transitions[0, 1:4], np.tile(values[0, :4], (30_000, 1, 1)))
    observed = np.bincount(np.asarray(draws) @ 3 ** np.arange(4)[::-1], minlength=len(paths))
    possible = np.isfinite(scores)
    assert not observed[~possible].any()
    assert chisquare(observed[possible], softmax(scores[possible]) * len(draws)).pvalue > 1e-3


def test_the_distribution_takes_them_for_each_sequence():
    initial, transitions, _ = random_chain(2, zeros=0.3)
    initial, transitions = initial - logsumexp(initial), transitions - logsumexp(transitions, -1, keepdims=True)
    means, x = np.arange(3.0), np.linspace(-1, 3, 5)
    chain = mcmc.HiddenMarkov(initial, transitions, distributions.Normal(means).expand((5, 3)))
    expected = [logsumexp(enumerated(initial, own, norm.logpdf(x[:, None], means))[1]) for own in transitions]
    assert_allclose(chain.log_prob(x), expected, rtol=1e-5)
    assert chain.sample(jax.random.key(0), (4,)).shape == (4, 2, 5)


def test_a_wrong_number_of_steps_is_refused():
    initial, transitions, values = random_chain(0)
    with pytest.raises(ValueError, match=r"log_transitions must have shape \(5, 3, 3\)"):
        markov.log_normalizer(initial, transitions[0, :3], values)
