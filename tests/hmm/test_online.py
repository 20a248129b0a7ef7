"""Filtering, forecasts and the table of usage, against naive formulas and simulation."""

import itertools

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import hdpvi
from hdpvi import emissions, hmm
from tests.support import compilations, levels, posterior_of

X, Z = map(np.array, levels(gap=2))
FAMILIES = {
    "gaussian": lambda: emissions.Gaussian.from_data(X),
    "autoregressive": lambda: emissions.AutoRegressive.from_data(X, order=2),
    "robust": lambda: emissions.Robust(emissions.DiagonalGaussian.from_data(X)),
}


def fitted(name):
    model = hmm.HDPHMM(FAMILIES[name](), kappa=5)
    return model, posterior_of(model, X, Z)


def test_filtering_equals_the_textbook_recursion():
    model, posterior = fitted("gaussian")
    mean = hmm.parameters(model, posterior)
    x = X[0, :40].copy()
    x[7], x[20, 0] = np.nan, np.nan
    out, predicted = hmm.filter(model, posterior, x), mean.initial
    for t, row in enumerate(x):
        seen = ~np.isnan(row)
        states = zip(mean.emissions["mean"][:, seen], mean.emissions["covariance"][:, seen][:, :, seen], strict=True)
        joint = predicted * [multivariate_normal.pdf(row[seen], *state) if seen.any() else 1 for state in states]
        assert_allclose(out.log_predictive[0, t], np.log(joint.sum()), atol=1e-9)
        assert_allclose(out.probabilities[0, t], joint / joint.sum(), atol=1e-9)
        predicted = joint / joint.sum() @ mean.transitions


@pytest.mark.parametrize("name", ["autoregressive", pytest.param("robust", marks=pytest.mark.ci)])
def test_chunks_change_nothing_and_compile_nothing(name, tmp_path):
    model, posterior = fitted(name)
    x = np.concatenate(X[:2])
    x[50:55, 1] = np.nan
    whole = hmm.filter(model, posterior, x)
    parts = [hmm.filter(model, posterior, x[0])]
    with compilations() as compiled:
        for start, stop in itertools.pairwise([1, 2, 9, 52, 53, 54, 330, 400]):
            hdpvi.save(tmp_path / "state", parts[-1].state)
            parts.append(hmm.filter(model, posterior, x[start:stop], hdpvi.load(tmp_path / "state")))
    assert not compiled
    chex.assert_trees_all_equal_shapes(*(part.state for part in parts))
    for field in range(2):
        assert_allclose(np.concatenate([part[field] for part in parts], axis=1), whole[field], atol=1e-9)
    if name != "robust":
        assert_allclose(whole.log_predictive.sum(), hmm.log_likelihood(model, posterior, x), rtol=1e-5)
    with pytest.raises(ValueError, match="state is of 1 sequences"):
        hmm.filter(model, posterior, X, whole.state)


@pytest.mark.parametrize("name", ["autoregressive", pytest.param("gaussian", marks=pytest.mark.ci)])
def test_a_forecast_has_the_moments_of_its_simulation(name):
    model, posterior = fitted(name)
    data = [X[0, :60], X[1, :31]]
    ahead, transitions = hmm.forecast(model, posterior, data, 6), hmm.parameters(model, posterior).transitions
    last = hmm.filter(model, posterior, data).probabilities[[0, 1], [59, 30]]
    assert_allclose(ahead.probabilities[:, 3], last @ np.linalg.matrix_power(transitions, 4))
    rows, states = ahead.sample(jax.random.key(0), 20_000)
    assert_allclose(np.eye(3)[states].mean(0), ahead.probabilities, atol=0.015)
    assert_allclose(rows.mean(0), ahead.mean, atol=0.04)
    centred = rows - rows.mean(0)
    assert_allclose(np.einsum("sbti,sbtj->btij", centred, centred) / len(rows), ahead.covariance, atol=0.08)
    if name == "autoregressive":
        own = hmm.parameters(model, posterior).emissions
        first = ahead.probabilities[1, 0] @ (own["coefficients"] @ X[1, [30, 29]].ravel() + own["intercept"])
        assert_allclose(ahead.mean[1, 0], first)


@given(st.lists(st.lists(st.integers(0, 2), min_size=1, max_size=12), min_size=1, max_size=3))
def test_usage_equals_counting(paths):
    table = pd.DataFrame(hmm.usage(paths, 4)).set_index(["sequence", "state"])
    for (sequence, state), record in table.iterrows():
        path = paths[sequence]
        visits = [len(list(run)) for label, run in itertools.groupby(path) if label == state]
        assert (record.steps, record.occupancy, record.visits) == (sum(visits), sum(visits) / len(path), len(visits))
        durations = (np.mean(visits), np.median(visits)) if visits else (np.nan, np.nan)
        assert_allclose([record.mean_duration, record.median_duration], durations)
        assert [record[f"to_{k}"] for k in range(4)] == [
            list(itertools.pairwise(path)).count((state, k)) for k in range(4)
        ]


@pytest.mark.ci
def test_a_hundred_lengths_compile_few_programs():
    model, posterior = fitted("gaussian")
    x = np.tile(X[0], (50, 1))
    with compilations() as compiled:
        for length in np.linspace(1000, 10_000, 100).astype(int):
            assert hmm.viterbi(model, posterior, x[:length]).shape == (1, length)
    assert len(compiled) <= 10
