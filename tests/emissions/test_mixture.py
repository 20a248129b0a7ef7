"""States that are mixtures."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import digamma, gammaln, logsumexp

import hdpvi
from hdpvi import datasets, emissions, hmm, mcmc, metrics
from hdpvi.hmm._matching import matched_order

KEY = jax.random.key(0)


def test_the_local_step_and_the_evidence_against_enumeration():
    rng = np.random.default_rng(0)
    x = np.array([0.0, 7, np.nan, 2])
    model = hmm.HDPHMM(emissions.Mixture(emissions.Poisson(2, 1), concentration=3, max_components=2), kappa=1)
    sizes, totals = rng.uniform(1, 4, (2, 2)), rng.uniform(0, 12, (2, 2))
    held = np.stack([sizes, sizes, totals], axis=2).reshape(2, -1)
    theta = rng.uniform(0.5, 3, (3, 3))
    posterior = hmm.Posterior(hdpvi.hdp.Sticks(np.full(2, 0.4), np.full(2, 3.0)), theta, held, 2)

    log_rows = digamma(theta) - digamma(theta.sum(1, keepdims=True))
    log_shares = digamma(1.5 + sizes) - digamma(3 + sizes.sum(1, keepdims=True))
    seen = x[[0, 1, 3], None, None]
    emitted = log_shares + seen * (digamma(2 + totals) - np.log(1 + sizes)) - (2 + totals) / (1 + sizes)
    cases = np.array(list(itertools.product(range(2), repeat=7)))
    z, c = cases[:, :4], cases[:, 4:]
    scores = log_rows[np.c_[0 * z[:, :1], z[:, :-1] + 1], z].sum(1) + emitted[np.arange(3), z[:, [0, 1, 3]], c].sum(1)
    expected = np.zeros((2, 2))
    np.add.at(expected, (z[:, [0, 1, 3]], c), np.exp(scores - logsumexp(scores))[:, None])
    assert_allclose(hmm.local_step(model, posterior, x).emissions.reshape(2, 2, -1)[..., 0], expected, atol=1e-5)

    of_sizes = (gammaln(1.5 + sizes[0]) - gammaln(1.5)).sum() - gammaln(3 + sizes[0].sum()) + gammaln(3)
    of_rows = (gammaln(2 + totals[0]) - gammaln(2) - (2 + totals[0]) * np.log(1 + sizes[0])).sum()
    assert_allclose(jax.jit(model.family.log_evidence)(held[0]), of_sizes + of_rows, rtol=1e-5)


def test_merging_states_joins_like_components_and_keeps_the_others_apart():
    def log_evidence(statistics):
        return statistics[:, 1] ** 2 / (statistics[:, 0] + 0.01) / 2 - np.log(1 + 100 * statistics[:, 0]) / 2

    def state(*means):
        return np.array([[0, 0, 0] if mean is None else [50, 50, 50 * mean] for mean in means], float).reshape(1, -1)

    first, second = state(0, 5, None), state(9, None, 0)
    order = matched_order(log_evidence, 3, first, second)
    assert_allclose(second[:, order[0]], state(0, None, 9))


@pytest.mark.ci
def test_a_speaker_is_one_state_and_each_sound_a_component():
    x, z = datasets.meeting(0, num_speakers=3, length=4000)
    model = hmm.HDPHMM(emissions.Mixture(emissions.DiagonalGaussian.from_data(x)))
    for options in ({"init_states": 1}, {"init_states": 14, "start": "kmeans"}):
        result = hmm.fit(KEY, model, x, **options)
        assert metrics.hamming_distance(z, hmm.viterbi(model, result.posterior, x)) < 0.01
        assert ((hmm.parameters(model, result.posterior).emissions["shares"] > 0.01).sum(1) == 3).all()

    kernel = mcmc.BlockedGibbs(model, max_states=6, start=result)
    state = kernel.init(KEY, 0, None, (x,), {})
    for _ in range(20):
        state = kernel.sample(state, (x,), {})
    assert metrics.hamming_distance(z, np.asarray(state.paths)) < 0.01


@pytest.mark.ci
def test_imputation_and_forecasts_know_the_modes():
    rng = np.random.default_rng(0)
    x = rng.choice([-4, 4], (600, 1)) * [1, 1] + rng.normal(size=(600, 2)) * 0.5
    model = hmm.HDPHMM(emissions.Mixture(emissions.DiagonalGaussian.from_data(x)))
    result = hmm.fit(KEY, model, x)
    assert result.num_states == 1
    assert_allclose(
        hmm.impute(model, result.posterior, [[3.0, np.nan], [np.nan, -3.0]])[0], [[3, 4], [-4, -3]], atol=0.2
    )
    assert_allclose(hmm.forecast(model, result.posterior, x, 2).covariance[0, 1], np.cov(x.T), rtol=0.05)
    assert stats.ks_2samp(hmm.simulate(KEY, model, result.posterior, 600)[0][0, :, 0], x[:, 0]).pvalue > 0.01


def test_bad_mixtures_are_refused():
    family = emissions.Mixture(emissions.Poisson())
    for bad, message in (
        (lambda: emissions.Mixture(family), "only one"),
        (lambda: emissions.Mixture(emissions.Poisson), "family must"),
        (lambda: family.replace(concentration=0), "concentration"),
        (lambda: family.replace(max_components=1), "max_components"),
        (lambda: emissions.Product([family], [0]), r"write Mixture\(Product"),
        (lambda: mcmc.BlockedGibbs(hmm.HDPHMM(family), mixture=mcmc.Mixture()), "in the model instead"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            bad()
