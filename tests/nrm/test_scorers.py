"""The driver's quick scorers, against the plain ones that work every cluster out from its statistics."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from hdpvi import emissions, nrm
from hdpvi.emissions._rank_one import row_scores, with_row
from tests.nrm import transcription

KEY = jax.random.key(0)
FAMILY = emissions.Gaussian(np.zeros(5), 0.1, 7, 1)


def blobs(seed, size=30):
    rng = np.random.default_rng(seed)
    return 3 * rng.normal(size=(3, 5))[rng.integers(3, size=size)] + rng.normal(size=(size, 5))


@jax.jit
def both_ways(inputs, weight):
    statistics, change = FAMILY.features(inputs[:-1]).sum(0), weight * FAMILY.features(inputs)[0]
    updated, accurate = with_row(FAMILY.predictor(statistics), inputs[0], weight)
    score = row_scores(jax.tree.map(lambda x: x[None], updated), inputs[-1])
    return accurate, score, FAMILY.log_predictive(FAMILY.predictor(statistics + change), inputs[-1:])


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), weight=st.floats(-1, 1))
def test_a_rank_one_update_equals_a_new_factorisation(x64, seed, weight):
    accurate, score, expected = both_ways(np.c_[np.ones(30), blobs(seed)], weight)
    assert accurate
    assert_allclose(score, expected, rtol=1e-10)


def test_taking_out_a_wild_row_is_known_to_be_inaccurate(x64):
    inputs = np.c_[np.ones(30), blobs(0)]
    inputs[0, 1] = 1e6
    assert not both_ways(inputs, -1.0)[0]


@pytest.mark.parametrize("seed", range(2))
def test_ep_with_rank_one_updates_equals_the_transcription(x64, seed):
    def student(row, x, weights):
        precision, total = 0.1 + weights.sum(), weights @ x
        scale, df = np.eye(5) + (weights * x.T) @ x - np.outer(total, total) / precision, 3 + weights.sum()
        return stats.multivariate_t(total / precision, scale * (precision + 1) / precision / df, df).logpdf(row)

    x, prior = blobs(seed), (1.0, 0.5, 10.0)
    x[7, 2] = 3000
    result = nrm.fit(KEY, nrm.NRMMixture(FAMILY, *prior), x, num_epochs=3, merge_threshold=None)
    expected = np.sort(transcription.run(x, student, 3, *prior).sum(0))[::-1]
    assert_allclose(result.posterior.sizes[: result.num_clusters], expected, rtol=1e-6)


def test_a_prior_with_jitter_is_followed_exactly(x64):
    x, model = blobs(2).round(), nrm.NRMMixture(FAMILY.replace(jitter=0.3))
    x[4] = np.nan
    expected = nrm.update(model, nrm.init(model, max_clusters=31), x)
    actual = nrm.fit(KEY, model, x, merge_threshold=None).posterior
    assert_allclose(actual.statistics, expected.statistics[:, np.argsort(-expected.sizes, stable=True)], atol=1e-8)


@pytest.mark.parametrize("concentration", [1e-30, 1e-8, 0.5, 1e6])
def test_documents_are_scored_exactly_whatever_their_counts(x64, concentration):
    rng = np.random.default_rng(0)
    x = rng.multinomial([1, 15, 16, 17, 40, 2000, 10**6], rng.dirichlet(np.full(64, 0.3), 7))
    model = nrm.NRMMixture(emissions.Multinomial(64, concentration), mass=2)
    posterior = nrm.from_assignments(model, x, np.arange(7) % 2)
    counts, weights = (x[::2].sum(0), x[1::2].sum(0), np.zeros(64)), np.array([4, 3, 2]) / 9
    scores = [stats.dirichlet_multinomial.logpmf(x, concentration + seen, x.sum(1)) for seen in counts]
    expected = np.logaddexp.reduce(np.log(weights)[:, None] + scores)
    assert_allclose(nrm.log_predictive(model, posterior, x), expected, rtol=1e-6)
