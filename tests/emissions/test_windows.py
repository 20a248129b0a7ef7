"""Features of windows against a loop over rows, and the family that is built on them."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hdpvi
from hdpvi import emissions, hmm, metrics, nrm
from hdpvi.emissions import SharedGaussian, Windowed, Windows
from tests.support import levels

KEY = jax.random.key(0)


def by_loops(windows, x):
    """The features of one sequence with no short gaps, straight from their definition."""
    x, rows = (x - windows.center) / windows.spread, []
    for t in range(len(x)):
        row, observed = [], True
        for view in windows.views:
            features = np.full(view.shape, np.nan)
            if view.reach <= t < len(x) - view.reach:
                responses = x[t - view.reach : t + view.reach + 1 : view.dilation].T @ view.filters
                for j, d, m in np.ndindex(view.shape):
                    features[j, d, m] = np.interp(responses[d, m], view.knots[j : j + 2, d, m], [0, 1])
            observed &= not np.isnan(features).all() or len(x) <= 2 * view.reach
            row.extend(features.ravel())
        rows.append(np.nan_to_num(row - windows.mean) if observed else np.full(len(row), np.nan))
    return np.array(rows)


@pytest.fixture(scope="module")
def recordings():
    rng = np.random.default_rng(0)
    x = [50 + rng.normal(size=(length, 2)).cumsum(0) for length in (90, 12, 40)]
    x[0][20:30, 0] = x[0][50:60] = np.nan
    return x, Windows.from_data(KEY, x, dilations=(1, 2))


def test_features_follow_their_definition(recordings):
    x, windows = recordings
    expected = np.vstack([by_loops(windows, part) for part in x])
    assert np.isfinite(expected[25]).all()
    assert np.isnan(expected[[0, 55, 89]]).all()
    assert_allclose(windows(x).values, expected, atol=1e-4)
    first, second = np.random.default_rng(1).normal(size=(windows.num_features, 3)), np.array([[1.0], [2.0], [0.0]])
    assert_allclose(windows.projected(first).projected(second)(x).values, expected @ first @ second, atol=2e-3)


def test_smoothing_averages_the_observed_rows_of_one_sequence(recordings):
    x, windows = recordings
    parts = [pd.DataFrame(by_loops(windows, part)) for part in x]
    expected = pd.concat(part.rolling(6, center=True, min_periods=1).mean().where(part.notna()) for part in parts)
    assert_allclose(windows.smoothed(6)(x).values, expected, atol=1e-4)


def test_they_run_under_jit_and_grad(recordings):
    x, windows = recordings
    data = hdpvi.as_sequences(x)
    assert_allclose(jax.jit(lambda w, d: w(d))(windows, data).values, windows(x).values, atol=1e-3)
    gradient = jax.jit(jax.grad(lambda values: jax.numpy.nansum(windows(data.replace(values=values)).values)))
    assert np.isfinite(slopes := gradient(data.values)).all()
    assert np.any(slopes)


def test_short_gaps_are_bridged_within_a_sequence_only():
    line = np.arange(60.0)
    windows, holed = Windows.from_data(KEY, line, dilations=()), line.copy()
    holed[5:13] = holed[20:29] = holed[39:41] = np.nan
    features = windows([holed[:40], holed[40:]]).values
    unobserved = np.isnan(features).all(1)
    assert_array_equal(np.flatnonzero(unobserved), [*range(20, 29), 39, 40])
    assert_allclose(features[~unobserved], windows(line).values[~unobserved], atol=1e-5)


def test_units_and_fill_values_do_not_move_them():
    x = np.random.default_rng(0).normal(size=(600, 2))
    wild = x * [1e-6, 1e6] + [1, 1e9]
    wild[300, 0] = 1e300
    plain, moved = (Windows.from_data(KEY, each, dilations=(1,))(each).values for each in (x, wild))
    assert np.isfinite(moved[4:-4]).all()
    assert np.nanmean(np.abs(plain - moved)) < 0.01


def test_a_windowed_fit_is_the_fit_of_the_features():
    x, z = levels()
    windows = Windows.from_data(KEY, x, dilations=())
    features = windows(x)
    model = hmm.HDPHMM(SharedGaussian.from_data(features).tempered(5))
    whole = model.replace(family=Windowed(windows, model.family))
    result = hmm.fit(KEY, whole, x)
    paths = hmm.viterbi(whole, result.posterior, x)
    assert metrics.hamming_distance(z, paths) < 0.02
    assert_array_equal(paths, hmm.viterbi(model, result.posterior, features))
    assert_allclose(result.elbo, hmm.elbo(model, result.posterior, features), rtol=1e-5)
    with pytest.raises(ValueError, match="cannot draw"):
        hmm.simulate(KEY, whole, result.posterior, 5)


def test_tempering_divides_the_evidence_of_each_row():
    """Each row three times over, at a temperature of three, gives the posterior of each row once."""
    x, family = np.random.default_rng(0).normal(size=(5, 2)), SharedGaussian([1, 2], 0.3, [[2, 0.3], [0.3, 1]])

    def mean(family, rows):
        statistics = family.features(family.encode(rows, None)).sum(0)
        return family.parameters(family.mean_weights(statistics))["mean"]

    assert_allclose(mean(family.tempered(3), x.repeat(3, axis=0)), mean(family, x), rtol=1e-5)


def test_the_shared_covariance_is_the_noise_within_states():
    rng, noise = np.random.default_rng(0), np.array([[2, 0.9], [0.9, 1]])
    x = rng.multivariate_normal([0, 0], noise, 20_000) + 20 * rng.normal(size=(10, 2)).repeat(2000, axis=0)
    assert_allclose(SharedGaussian.from_data(x).covariance, noise, rtol=0.08)
    emissions.check_family(SharedGaussian.from_data(np.c_[x, x[:, 0], 0 * x[:, 0]]), np.c_[x, x[:, 0], 0 * x[:, 0]][:9])


def test_misuse_is_named(recordings):
    x, windows = recordings
    with pytest.raises(ValueError, match="are for 2"):
        windows(np.zeros((30, 3)))
    with pytest.raises(ValueError, match="dilations"):
        Windows.from_data(KEY, x, dilations=(0,))
    with pytest.raises(ValueError, match="projection must have shape"):
        windows.projected(np.eye(3))
    with pytest.raises(ValueError, match="but family is for 2"):
        Windowed(windows, SharedGaussian([0, 0], 1, 1))
    with pytest.raises(ValueError, match="exchangeable"):
        nrm.NRMMixture(Windowed(windows, emissions.DiagonalGaussian(0, 1, 3, 1)))
