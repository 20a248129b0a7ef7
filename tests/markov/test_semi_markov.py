import itertools

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import log_softmax, logsumexp, softmax
from scipy.stats import chisquare

from hdpvi import markov


def chain(seed, spread, steps=6, size=3):
    rng = np.random.default_rng(seed)
    transitions = np.where(np.eye(size), -np.inf, rng.normal(size=(size, size)))
    return (
        rng.normal(size=size),
        transitions,
        log_softmax(rng.normal(size=(size, 4)), axis=1),
        spread * rng.normal(size=(steps, size)),
    )


def enumerated(initial, transitions, durations, values):
    """Every path's log weight. Durations run to 3 and then have a geometric tail; the last visit is censored."""
    p = np.exp(durations)
    stay = p[:, 3] / (p[:, 2] + p[:, 3])
    pmf = np.c_[p[:, :2], p[:, 2:3] * stay[:, None] ** np.arange(2000)]
    for path in itertools.product(range(len(initial)), repeat=len(values)):
        visits = [(state, len(list(run))) for state, run in itertools.groupby(path)]
        score = (
            initial[path[0]]
            + values[np.arange(len(path)), path].sum()
            + np.log(pmf[visits[-1][0], visits[-1][1] - 1 :].sum())
        )
        yield score + sum(
            np.log(pmf[a, length - 1]) + transitions[a, b] for (a, length), (b, _) in itertools.pairwise(visits)
        )


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([1, 200]))
def test_messages_equal_enumeration(tolerance, seed, spread):
    *potentials, values = chain(seed, spread)
    totals = markov.semi_markov_log_normalizer(*potentials, np.stack([values] * 2), np.arange(6) < np.array([[6], [2]]))
    assert_allclose(
        totals, [logsumexp(list(enumerated(*potentials, values[:n]))) for n in (6, 2)], rtol=tolerance, atol=tolerance
    )


def test_sampled_paths_follow_the_posterior():
    *potentials, values = chain(1, 0.5, steps=7, size=2)
    draws = markov.sample_semi_markov_path(jax.random.key(0), *potentials, np.tile(values, (30_000, 1, 1)))
    observed = np.bincount(np.asarray(draws) @ 2 ** np.arange(7)[::-1], minlength=128)
    assert chisquare(observed, 30_000 * softmax(list(enumerated(*potentials, values)))).pvalue > 1e-3
