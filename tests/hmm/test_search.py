"""`hmm.search`: its edits against statistics counted from labels, and what it finds under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bench.priors import mocap_model
from hdpvi import datasets, emissions, hmm, metrics
from hdpvi.hmm import _search_moves as moves
from tests.support import levels, posterior_of

KEY = jax.random.key(0)
X, Z = (np.array(part) for part in levels())
MODEL = hmm.HDPHMM(emissions.Gaussian.from_data(X))


def counted(labels, size=5):
    """The guess of one sequence's labels, whose only feature is the step's number."""
    counts = np.zeros((size + 1, size))
    np.add.at(counts, (np.r_[0, labels[:-1] + 1], labels), 1)
    sums = np.bincount(labels, np.arange(len(labels)), size)[:, None]
    return moves.Guess(jnp.array(counts), jnp.array(sums), jnp.array(counts.sum(0) > 0))


def generated(seed, num_states):
    """4 sequences of 300 steps. The means are a random choice from a grid, five deviations apart."""
    rng = np.random.default_rng(seed)
    means = 5 * rng.permutation(np.argwhere(np.ones((4, 4))))[:num_states] - 7.5
    states = rng.permutation(np.arange(60) % num_states).repeat(20).reshape(4, 300)
    return means[states] + rng.normal(size=(4, 300, 2))


@pytest.mark.parametrize("seed", range(5))
def test_a_merge_gives_the_statistics_of_the_joined_labels(seed):
    rng = np.random.default_rng(seed)
    labels = rng.choice(4, 200, p=[0.05, 0.15, 0.3, 0.5])
    state, partner = rng.permutation(4)[:2]
    merged = moves.merged(counted(labels), state, partner).arranged()
    jax.tree.map(assert_allclose, merged, counted(np.where(labels == state, partner, labels)).arranged())
    assert (np.diff(merged.sizes) <= 0).all()


def test_merging_the_parts_of_a_birth_undoes_it():
    guess = counted(np.random.default_rng(0).choice(4, 200, p=[0.05, 0.15, 0.3, 0.5]))
    shares = jnp.array([0.25, 0.75])
    split = moves.born(guess, jnp.int32(2), shares[:, None] * guess.emissions[2], shares)
    assert_allclose(split.sizes[np.array([2, 4])], shares * guess.sizes[2])
    jax.tree.map(assert_allclose, moves.merged(split, 4, 2).arranged(), guess.arranged())


def test_bad_input_is_refused():
    for family in (emissions.Offset(MODEL.family), emissions.Mixture(MODEL.family)):
        with pytest.raises(ValueError, match=r"use hmm\.fit"):
            hmm.search(KEY, hmm.HDPHMM(family), X)
    for name, value in {"max_states": 0, "start": "best", "max_laps": 0, "tolerance": -1, "method": "fast"}.items():
        with pytest.raises(ValueError, match=name):
            hmm.search(KEY, MODEL, X, **{name: value})
    blank = hmm.Posterior(None, np.ones((7, 7)), np.zeros((6, 6)), 3)
    with pytest.raises(ValueError, match="max_states must be at least 6"):
        hmm.search(KEY, MODEL, X, start=blank, max_states=4)


@pytest.mark.ci
def test_it_finds_the_states_from_too_few_and_from_too_many(x64):
    for labels in (0 * Z, Z + 3 * (np.arange(200) // 50 % 2)):
        start = jax.tree.map(jnp.asarray, posterior_of(MODEL, X, labels))
        posterior, elbo = hmm.search(KEY, MODEL, X, start=start, max_states=6)
        assert posterior.num_states == 3
        assert metrics.hamming_distance(Z, hmm.viterbi(MODEL, posterior, X)) < 0.01
        assert_allclose(hmm.laps(MODEL, posterior, X, 3)[1][-1], elbo, atol=0.2)


@pytest.mark.ci
def test_under_vmap_it_finds_the_number_of_states_of_each_data_set():
    numbers = np.linspace(2, 12, 16).round().astype(int)
    sets = np.stack([generated(seed, number) for seed, number in enumerate(numbers)])
    model = hmm.HDPHMM(emissions.Gaussian.from_data(sets.reshape(-1, 300, 2)))
    posteriors, _ = jax.jit(jax.vmap(lambda key, x: hmm.search(key, model, x)))(jax.random.split(KEY, 16), sets)
    assert (posteriors.num_states == numbers).sum() >= 15


@pytest.mark.slow
def test_a_scan_carries_the_posterior_and_the_slope_is_that_of_the_elbo():
    def step(posterior, x):
        def searched(x):
            return hmm.search(KEY, MODEL, x, start=posterior, max_states=6)[::-1]

        (_, posterior), slope = jax.value_and_grad(searched, has_aux=True)(x)
        error = slope - jax.grad(lambda x: hmm.elbo(MODEL, posterior, x))(x)
        return posterior, (posterior.num_states, jnp.abs(error).max(), jnp.abs(slope).max())

    two_states = X - np.array([0, 6]) * (Z == 2)[..., None]
    start = hmm.init(KEY, MODEL, X, max_states=6)
    numbers, errors, slopes = jax.lax.scan(step, start, np.stack([two_states, X, two_states]))[1]
    assert numbers.tolist() == [2, 3, 2]
    assert errors.max() < 1e-4 < slopes.min()


@pytest.mark.slow
def test_on_mocap6_its_elbo_is_near_that_of_fit(shared):
    x = datasets.mocap6(shared / "data/mocap6.mat").sequences
    model = mocap_model(x)
    for key in jax.random.split(KEY, 3):
        gap = hmm.fit(key, model, x, max_states=16, progress=False).elbo - hmm.search(key, model, x)[1]
        assert gap < 0.02 * np.concatenate(x).size
