"""A shift for each recording."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import digamma

import hdpvi
from hdpvi import emissions, hmm, markov, mcmc, metrics

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(30, 2)) @ [[1, 0.5], [0, 2]] + 3


def recordings(seed, count, length=200):
    """Three states. The shifts are wider than the gaps between them, and each recording favours another."""
    rng = np.random.default_rng(seed)
    shifts = rng.normal(size=(count, 2)) * [6, 0.2]
    z = [np.r_[0, 1, 2, rng.choice(3, length // 20 - 3, p=rng.dirichlet(np.ones(3)))].repeat(20) for _ in shifts]
    means = np.array([[0, 0], [5, 0], [0, 5]])
    return [means[own] + shift + rng.normal(size=(length, 2)) for own, shift in zip(z, shifts, strict=True)], z, shifts


@pytest.mark.parametrize(
    "make",
    [
        emissions.DiagonalGaussian.from_data,
        emissions.SharedGaussian.from_data,
        lambda x: emissions.AutoRegressive.from_data(x, order=2),
        pytest.param(lambda x: emissions.Product.from_data(x, {emissions.DiagonalGaussian: [0]}), marks=pytest.mark.ci),
        pytest.param(lambda x: emissions.Mixture(emissions.Gaussian.from_data(x), 1, 2), marks=pytest.mark.ci),
    ],
)
def test_shifted_weights_average_the_likelihood_over_the_shift(make):
    family = make(ROWS)
    history = np.stack([ROWS[::-1], ROWS**2], axis=1)[:, : family.num_lags]

    def log_likelihoods(weights, shift):
        x = ROWS - shift
        return family.log_likelihoods(weights[None], family.encode(x, history - shift))[:, 0] + family.log_base(x)

    @jax.jit
    def both(mean, root):
        weights = family.expected_weights(family.features(family.encode(ROWS, history)).sum(0))
        points = mean + np.sqrt(2) * jax.numpy.vstack([root.T, -root.T])  # Their mean is exact for a quadratic.
        averaged = jax.vmap(log_likelihoods, (None, 0))(weights, points).mean(0)
        return log_likelihoods(family._shifted(weights, mean, root @ root.T), np.zeros(2)), averaged

    with jax.enable_x64():
        assert_allclose(*both(np.array([0.7, -1.2]), np.array([[0.5, 0], [0.3, 0.8]])), rtol=1e-8)


@pytest.mark.ci
def test_the_elbo_against_a_naive_formula():
    x = [own[15:27, :1] / 3 for own in recordings(0, 4)[0]]
    inner = emissions.SharedGaussian([0.0], mean_precision=0.2, covariance=0.5)
    model = hmm.HDPHMM(emissions.Offset(inner, spread=1.5, dof=3), kappa=2)
    with jax.enable_x64():
        posterior, trace = hmm.laps(model, hmm.init(KEY, model, x, max_states=2, init_states=2), x, 300)
        shifts = hmm.offsets(model, posterior, x)
        counts, totals = np.asarray(posterior.emission_statistics).T
        means, variances = np.sqrt(0.5) * totals / (0.2 + counts), 0.5 / (0.2 + counts)
        b, b_variances = shifts.mean[:, 0], shifts.standard_deviation[:, 0] ** 2
        values = stats.norm.logpdf(np.array(x) - b[:, None, None], means, np.sqrt(0.5))
        values -= (variances + b_variances[:, None, None]) / (2 * 0.5)
        rows = hdpvi.hdp.Prior(2, model.gamma, np.array([5, 0.5, 0.5]), 2.0, np.arange(-1, 2))
        log_rows = hdpvi.hdp.expected_log_rows(rows, posterior.theta)[:, :2]
        total = markov.log_normalizer(log_rows[0], log_rows[1:], values).sum()
        total += hdpvi.hdp.l_hdp(rows, posterior.sticks, posterior.theta)
        total += (
            stats.norm.logpdf(means, 0, np.sqrt(2.5)) - variances / 5 + stats.norm(0, np.sqrt(variances)).entropy()
        ).sum()
        shape, scale = (3 + 4) / 2, (3 * 1.5**2 + (b**2 + b_variances).sum()) / 2
        q = stats.invgamma(shape, scale=scale)
        total += q.expect(stats.invgamma(1.5, scale=1.5 * 1.5**2).logpdf) + q.entropy()
        log_prior = -(np.log(2 * np.pi * scale) - digamma(shape) + (b**2 + b_variances) * shape / scale) / 2
        total += (log_prior + stats.norm(0, np.sqrt(b_variances)).entropy()).sum()
        assert_allclose([trace[-1], hmm.elbo(model, posterior, x)], float(total), atol=2e-3)
    assert np.diff(trace).min() > -1e-8


@pytest.mark.ci
def test_the_states_do_not_follow_the_recordings_and_a_new_one_gets_its_shift(tmp_path):
    x, z, shifts = recordings(0, 12)
    x[0][30, 1] = np.nan
    known = [np.where(np.arange(200) % 20 == 10, own, -1) if index == 1 else own * 0 - 1 for index, own in enumerate(z)]
    model = hmm.HDPHMM(emissions.Offset(emissions.Gaussian.from_data(x)))
    hdpvi.save(tmp_path / "fit", hmm.fit(KEY, model, x, known=known, num_batches=2))
    result = hdpvi.load(tmp_path / "fit")
    model, posterior = result.model, result.posterior
    assert result.num_states == 3
    assert_allclose(hmm.elbo(model, posterior, x, known=known), result.elbo, atol=0.5)
    fitted = hmm.offsets(model, posterior, x)
    assert_allclose(fitted.spread, shifts.std(0), rtol=0.25)
    common = (fitted.mean - shifts).mean(0)

    new, truth, new_shifts = recordings(1, 12)
    assert (hmm.viterbi(model, posterior, new) == truth).mean() > 0.99
    assert_allclose(hmm.offsets(model, posterior, new).mean - common, new_shifts, atol=0.3)
    assert abs(hmm.impute(model, posterior, x)[0, 30, 1] - shifts[0, 1]) < 0.5
    assert_allclose(
        hmm.simulate(KEY, model, posterior, 1, num_sequences=500)[0][..., 0].var(), 4 + shifts[:, 0].var(), rtol=0.3
    )
    with pytest.raises(ValueError, match="Subtract"):
        hmm.filter(model, posterior, x)
    plain = model.replace(family=model.family.family)
    assert (hmm.filter(plain, posterior, x[2] - fitted.mean[2]).probabilities[0].argmax(1) == z[2]).mean() > 0.95

    kernel = mcmc.BlockedGibbs(model, max_states=3, start=result, split_merges=0)
    state = kernel.init(KEY, 0, None, (x,), {})
    for _ in range(10):
        state = kernel.sample(state, (x,), {})
    assert metrics.hamming_distance(z, np.asarray(state.paths)) < 0.01


def test_only_gaussian_columns_are_shifted():
    x = np.c_[RNG.integers(2, size=30), ROWS, np.ones(30) * 7]
    assert_array_equal(emissions.Offset(emissions.Product.from_data(x))._columns, [1, 2])
    assert_array_equal(emissions.Offset(emissions.LinearRegression.from_data(ROWS, [0]))._columns, [1])


def test_what_cannot_be_shifted_is_refused():
    family = emissions.Offset(emissions.Gaussian.from_data(ROWS))
    for bad, message in (
        (lambda: emissions.Offset(emissions.Poisson(np.ones(2))), "no columns to shift"),
        (lambda: emissions.Offset(family), "only one"),
        (lambda: emissions.Offset(family.family, spread=[1, 2, 3]), "spread must"),
        (lambda: emissions.Product([family], [[0, 1]]), r"write Offset\(Product"),
        (lambda: hmm.fit(KEY, hmm.HDPHMM(family), ROWS, schedule=hmm.Stochastic()), "no Stochastic"),
        (lambda: mcmc.SemiMarkovGibbs(hmm.HDPHMM(family)), "BlockedGibbs does"),
        (lambda: mcmc.BlockedGibbs(hmm.HDPHMM(emissions.Robust(family))), "no conjugate draw"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            bad()
