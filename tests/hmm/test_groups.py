"""Transitions for each group."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC
from scipy.special import digamma

import hdpvi
from hdpvi import emissions, hmm, mcmc

KEY = jax.random.key(0)
GROUPS = ["slow", "fast", "slow", "fast", "fast"]
STAYING = {"fast": 0.7, "slow": 0.97}
RNG = np.random.default_rng(0)
Z = [np.cumsum(RNG.random(n) > STAYING[g]) % 2 for n, g in zip([500, 200, 150, 250, 100], GROUPS, strict=True)]
X = [6 * z[:, None] + RNG.normal(size=(len(z), 2)) for z in Z]
X[1][5, 0] = np.nan
MODEL = hmm.HDPHMM(emissions.Gaussian.from_data(X), kappa=2)


def test_the_local_step_against_enumeration():
    x = [np.array(own, np.float32)[:, None] for own in ([0, 3, 1, 4], [2, 0], [5, 1], [1])]
    groups = np.array([1, 0, 1, 0])
    model = hmm.HDPHMM(emissions.Poisson(2, 1), kappa=1)
    theta = RNG.uniform(0.5, 3, (2, 3, 3))
    posterior = hmm.Posterior(
        hdpvi.hdp.Sticks(np.full(2, 0.4), np.full(2, 3.0)), theta, np.array([[3.0, 2], [2, 7]]), 2
    )
    log_rows = digamma(theta) - digamma(theta.sum(2, keepdims=True))
    weights = jax.vmap(model.family.expected_weights)(posterior.emission_statistics)
    counts = np.zeros((2, 3, 2))
    for rows, group in zip(x, groups, strict=True):
        values = np.asarray(model.family.log_likelihoods(weights, model.family.encode(rows, None)))
        paths = np.array(list(itertools.product(range(2), repeat=len(rows))))
        sources = np.c_[np.zeros(len(paths), int), paths[:, :-1] + 1]
        chances = np.exp((log_rows[group, sources, paths] + values[np.arange(len(rows)), paths]).sum(1))
        np.add.at(counts[group], (sources, paths), chances[:, None] / chances.sum())
    statistics = hmm.local_step(model, posterior, x, groups=groups)
    assert_allclose(statistics.counts, counts, atol=1e-5)
    assert_allclose(hmm.elbo(model, posterior, statistics), hmm.elbo(model, posterior, x, groups=groups), rtol=1e-5)


@pytest.fixture(scope="module")
def result():
    return hmm.fit(KEY, MODEL, X, groups=GROUPS)


def check_transitions(result):
    assert result.posterior.groups == ("fast", "slow")
    transitions = hmm.parameters(MODEL, result.posterior).transitions
    assert_allclose(transitions.diagonal(0, 1, 2), [[0.7] * 2, [0.97] * 2], atol=0.05)


@pytest.mark.ci
def test_a_fit_finds_each_groups_transitions_and_is_saved(result, tmp_path):
    hdpvi.save(tmp_path / "fit", result)
    result = hdpvi.load(tmp_path / "fit")
    check_transitions(result)
    assert "2 states in 2 groups" in str(result)
    assert_allclose(hmm.elbo(MODEL, result.posterior, X, groups=GROUPS), result.elbo, rtol=1e-6)
    assert result.elbo > hmm.fit(KEY, MODEL, X, start=result).elbo


@pytest.mark.ci
@pytest.mark.parametrize(
    "function", [hmm.marginals, hmm.viterbi, hmm.log_likelihood, hmm.impute, lambda *x, **y: hmm.filter(*x, **y)[1]]
)
def test_a_recording_is_decoded_with_its_own_groups_transitions(result, function):
    together = function(MODEL, result.posterior, X, groups=GROUPS)
    alone = function(MODEL, hmm.select_group(MODEL, result.posterior, "fast"), X)
    fast = np.array(GROUPS) == "fast"
    assert_allclose(together[fast], alone[fast], rtol=1e-5, atol=1e-6)


@pytest.mark.ci
@pytest.mark.parametrize("how", ["batches", "disk", "stochastic", "known"])
def test_every_schedule_takes_groups(how):
    data = hdpvi.Batches(lambda index: [X[:2], X[2:]][index], 2) if how == "disk" else X
    options = {"batches": {"num_batches": 2}, "stochastic": {"schedule": hmm.Stochastic()}, "known": {"known": Z}}
    check_transitions(hmm.fit(KEY, MODEL, data, groups=GROUPS, max_laps=60, **options.get(how, {})))


@pytest.mark.ci
def test_the_pure_steps_run_under_jit_with_traced_groups():
    posterior = hmm.init(KEY, MODEL, X, groups=GROUPS, max_states=3)
    data = hdpvi.as_sequences(X)
    _, trace = hmm.laps(MODEL, posterior, data, 3, groups=GROUPS)
    traced = jax.jit(lambda groups, data: hmm.laps(MODEL, posterior, data, 3, groups=groups)[1])
    assert_allclose(traced(np.array([1, 0, 1, 0, 0]), data), trace, rtol=1e-5)
    assert np.diff(trace).min() > -1e-2


@pytest.mark.ci
def test_the_sampler_takes_groups(result):
    run = MCMC(
        mcmc.BlockedGibbs(MODEL, max_states=2, start=result, split_merges=0),
        num_warmup=5,
        num_samples=30,
        progress_bar=False,
    )
    run.run(KEY, X, groups=GROUPS, extra_fields=("parameters",))
    assert_allclose(mcmc.parameters(run).transitions.mean(0).diagonal(0, 1, 2), [[0.7] * 2, [0.97] * 2], atol=0.05)
    own, other = (mcmc.log_predictive(run, X[:2], groups=groups) for groups in ([1, 0], [0, 1]))
    assert_array_equal(own > other, True)


@pytest.mark.ci
def test_groups_are_never_guessed(result):
    for groups, message in ((None, "pass groups="), (["new"] * 5, "no group 'new'"), (GROUPS[:2], "each of the 5")):
        with pytest.raises(ValueError, match=message):
            hmm.viterbi(MODEL, result.posterior, X, groups=groups)
    with pytest.raises(ValueError, match="select_group"):
        hmm.simulate(KEY, MODEL, result.posterior, 5)
    with pytest.raises(ValueError, match="fitted without"):
        hmm.viterbi(MODEL, hmm.select_group(MODEL, result.posterior, None), X, groups=GROUPS)


def test_bad_groups_are_refused():
    for groups in ([1, "a", 1, 1, 1], [0, np.nan, 0, 0, 0], np.zeros((5, 2)), [0, 1], "abcde"):
        with pytest.raises(ValueError, match="groups must"):
            hmm.fit(KEY, MODEL, X, groups=groups)
    with pytest.raises(TypeError, match="cannot take groups"):
        mcmc.Beam(MODEL).init(KEY, 0, None, (X,), {"groups": GROUPS})
