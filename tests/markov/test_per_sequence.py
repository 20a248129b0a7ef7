"""Potentials that differ by sequence, and input that no path can explain."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import distributions

from hdpvi import markov, mcmc

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
INITIAL = np.log(RNG.dirichlet(np.ones(3), 4))
TRANSITIONS = np.log(RNG.dirichlet(np.ones(3), (4, 3)))
VALUES = RNG.normal(size=(4, 4, 3))  # as many sequences as steps
MASK = np.arange(4) < np.array([[4], [3], [4], [2]])
OWN = markov.PerSequence(INITIAL), markov.PerSequence(TRANSITIONS)


@pytest.mark.parametrize("function", [markov.forward_backward, markov.viterbi])
def test_each_sequence_gets_its_own_potentials(function):
    together = function(*OWN, VALUES, MASK)
    for index, parts in enumerate(zip(INITIAL, TRANSITIONS, VALUES, MASK, strict=True)):
        jax.tree.map(lambda a, b, index=index: assert_allclose(a[index], b, atol=1e-5), together, function(*parts))


def test_samples_follow_their_own_transitions():
    with np.errstate(divide="ignore"):
        shifts = markov.PerSequence(np.log([np.roll(np.eye(3), step, axis=1) for step in range(4)]))
    paths = markov.sample_path(KEY, INITIAL[0], shifts, VALUES)
    assert_array_equal(np.diff(paths) % 3, np.tile(np.arange(4)[:, None] % 3, 3))


def test_hidden_markov_takes_them():
    normals = distributions.Normal(np.arange(3.0)).expand((4, 3))
    chain = mcmc.HiddenMarkov(*OWN, normals)
    x = chain.sample(KEY)
    assert chain.batch_shape == (4,)
    alone = [mcmc.HiddenMarkov(a, b, normals).log_prob(row) for a, b, row in zip(INITIAL, TRANSITIONS, x, strict=True)]
    assert_allclose(chain.log_prob(x), alone, rtol=1e-5)


def test_a_bare_array_is_not_mistaken_for_them():
    with pytest.warns(UserWarning, match="taken as one for each step"):
        jax.eval_shape(markov.viterbi, INITIAL[0], TRANSITIONS, VALUES)
    with pytest.raises(ValueError, match="PerSequence"):
        markov.viterbi(INITIAL[0], TRANSITIONS, VALUES[:, :2])
    with pytest.raises(ValueError, match=r"must have shape \(3, 3\)"):
        markov.viterbi(*OWN, VALUES[:3])


@pytest.mark.parametrize("method", ["auto", "sequential", pytest.param("associative", marks=pytest.mark.ci)])
def test_nan_or_an_impossible_step_gives_no_path(method):
    z = np.repeat([1, 2, 1], 2)
    values = np.tile(30 * np.eye(3)[z], (6, 1, 1))
    values[1, 3] = values[2, 3, 0] = values[5, 3] = np.nan
    values[3, 4] = -np.inf
    values[4, 2:4] = [[0, -np.inf, -np.inf], [-np.inf, -np.inf, 0]]  # only by the transition that is forbidden
    mask = np.ones((6, 6), bool)
    mask[5, 3] = False
    transitions = np.zeros((3, 3))
    transitions[0, 2] = -np.inf
    chain = np.zeros(3), transitions, values, mask
    right = np.where(mask & np.isin(np.arange(6), [0, 5])[:, None], z, -1)
    assert_array_equal(markov.viterbi(*chain, method=method), right)
    assert_array_equal(markov.sample_path(KEY, *chain, method=method), right)
    totals = markov.forward_backward(*chain, method=method).log_normalizer
    assert np.isnan(totals[1:3]).all()
    assert np.isneginf(totals[3:5]).all()
    assert np.isfinite(np.asarray(totals)[[0, 5]]).all()


def test_explicit_durations_give_no_path_either():
    values = VALUES.copy()
    values[1, 2, 0] = np.nan
    values[2, 1] = -np.inf
    paths = markov.sample_semi_markov_path(KEY, INITIAL[0], TRANSITIONS[0], TRANSITIONS[1], values)
    assert_array_equal(paths < 0, np.tile([[False], [True], [True], [False]], 4))
