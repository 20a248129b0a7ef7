"""The kernel that guesses the messages between pieces, on chains that forget and on chains that do not."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hdpvi import markov
from hdpvi._foundation.devices import tuning
from hdpvi.markov._lanes import as_lanes
from hdpvi.markov.kernels import _pieces
from hdpvi.markov.kernels._arithmetic import Scaled
from tests.oracles import smooth_in_log_space

SHAPE = 2, 900, 4
MASK = np.arange(900) < np.array([[900], [450]])


def hard_chain(seed):
    """From quick to forget to never, with potentials far below the floor and some that are impossible."""
    rng = np.random.default_rng(seed)
    spread, stickiness, evidence = rng.choice([1, 30]), rng.choice([0, 3, 6, 30, 200]), rng.choice([0.02, 1, 30])
    transitions = np.where(rng.random((4, 4)) < rng.choice([0, 0.3]), -np.inf, spread * rng.normal(size=(4, 4)))
    transitions = np.where(np.eye(4), rng.normal(size=4) * evidence / 10, transitions - stickiness)
    parts = spread * rng.normal(size=4), transitions, evidence * rng.normal(size=SHAPE)
    return [part.astype(np.float32).astype(float) for part in parts]


@jax.jit
def rounds_taken(initial, transitions, values):
    chain = Scaled(initial, transitions)
    layout, _, likelihoods, starts = _pieces.loaded_pieces(chain, *as_lanes(values, None))
    return _pieces.messages_both_ways(chain, layout, likelihoods, starts)[2]


def check_smoothing(tolerance, seeds):
    for seed in seeds:
        initial, transitions, values = hard_chain(seed)
        out = markov.forward_backward(initial, transitions, values, MASK, "pieces")
        for index, keep in enumerate(MASK):
            total, marginals, counts = smooth_in_log_space(initial, transitions, values[index, keep])
            assert_allclose(out.log_normalizer[index], total, rtol=tolerance, atol=10 * tolerance)
            assert_allclose(np.asarray(out.marginals)[index, keep], marginals, atol=tolerance)
            assert_allclose(out.transition_counts[index], counts, rtol=tolerance, atol=10 * tolerance)


def check_paths(seeds):
    for seed in seeds:
        chain = hard_chain(seed)
        for decode in (markov.viterbi, lambda *given, seed=seed: markov.sample_path(jax.random.key(seed), *given)):
            assert_array_equal(decode(*chain, MASK, "pieces"), decode(*chain, MASK, "sequential"))


def test_the_hard_chains_settle_at_once_after_more_rounds_and_never():
    rounds = {int(rounds_taken(*hard_chain(seed))) for seed in range(20)}
    assert {_pieces.FIRST_ROUNDS, tuning.MOST_PIECE_ROUNDS + 1} < rounds


def test_smoothing_equals_the_textbook_recursion():
    check_smoothing(2e-4, range(20))


@pytest.mark.ci
def test_smoothing_equals_it_in_float64(x64):
    check_smoothing(1e-7, range(60))


@pytest.mark.ci
def test_paths_equal_the_sequential_ones(x64):
    check_paths(range(60))


@pytest.mark.ci
def test_the_fallback_for_many_states_is_exact_under_the_accelerators_tuning(x64, monkeypatch):
    monkeypatch.setattr(_pieces, "_has_few_states", lambda *_: False)
    with tuning.applied(tuning.ACCELERATOR):
        check_smoothing(1e-7, range(20))
        for seed in range(20):
            chain = *hard_chain(seed), MASK
            assert_array_equal(markov.viterbi(*chain, "pieces"), markov.viterbi(*chain, "sequential"))


@pytest.mark.ci
def test_under_vmap_a_chain_that_never_forgets_leaves_the_others_exact():
    chains = [np.stack(parts) for parts in zip(*map(hard_chain, range(8)), strict=True)]
    marginals = jax.vmap(lambda *chain: markov.forward_backward(*chain, method="pieces").marginals)(*chains)
    for found, initial, transitions, values in zip(marginals, *chains, strict=True):
        assert_allclose(found[0], smooth_in_log_space(initial, transitions, values[0])[1], atol=2e-4)
