"""Labels that are known at some steps."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import hdpvi
from hdpvi import emissions, hmm
from tests.oracles import enumerate_paths
from tests.support import levels

KEY = jax.random.key(0)
X, Z = map(np.array, levels())
MODEL = hmm.HDPHMM(emissions.Gaussian.from_data(X))
SOME = np.random.default_rng(0).random(Z.shape) < 0.05


@pytest.fixture(scope="module")
def result():
    """The true states 2 and 0 are labelled 0 and 1, and the third is left to be found."""
    return hmm.fit(KEY, MODEL, X, known=np.where(SOME, np.array([1, -1, 0])[Z], -1))


def test_labels_keep_their_numbers_and_other_states_are_found(result):
    assert result.num_states == 3
    assert (hmm.viterbi(MODEL, result.posterior, X) != np.array([1, 2, 0])[Z]).mean() < 0.005


def test_two_labels_on_one_true_state_are_never_merged():
    known = np.where(SOME & (Z == 0), np.arange(6)[:, None] // 3, -1)
    fitted = hmm.fit(KEY, MODEL, X, known=list(known))
    assert fitted.num_states == 4
    assert_array_equal(hmm.viterbi(MODEL, fitted.posterior, X, known=known)[known >= 0], known[known >= 0])


def test_the_likelihood_sums_over_only_the_paths_that_agree(result):
    fitted, x, known = hmm.parameters(MODEL, result.posterior), X[0, 22:28], np.array([-1, 2, -1, -1, 0, -1])
    states = zip(fitted.emissions["mean"], fitted.emissions["covariance"], strict=True)
    values = np.column_stack([multivariate_normal.logpdf(x, *state) for state in states])
    paths, scores = enumerate_paths(np.log(fitted.initial), np.log(fitted.transitions), values)
    agree = ((paths == known) | (known < 0)).all(1)
    assert_allclose(hmm.log_likelihood(MODEL, result.posterior, x, known=known), logsumexp(scores[agree]), rtol=1e-5)


@pytest.mark.ci
@pytest.mark.parametrize("options", [{"num_batches": 3}, {"schedule": hmm.Stochastic(batch_size=2)}], ids=str)
def test_every_schedule_takes_them(options):
    known = np.where(SOME, 2 - Z, -1)
    fitted = hmm.fit(KEY, MODEL, X, known=known, **options)
    assert (hmm.viterbi(MODEL, fitted.posterior, X) != 2 - Z).mean() < 0.005
    assert_allclose(fitted.elbo, hmm.elbo(MODEL, fitted.posterior, X, known=known), rtol=1e-6)


@pytest.mark.parametrize(
    ("known", "options", "message"),
    [
        (Z[:5], {}, "each of the 6 sequences"),
        (Z[:, :50], {}, "sequence 0 has 200 rows"),
        (Z - 2, {}, "is not a state's number"),
        (Z + 0.5, {}, "is not a state's number"),
        (Z.astype(str), {}, "states' numbers"),
        (Z, {"max_states": 2}, "max_states must be at least 3"),
    ],
)
def test_bad_labels_are_named(known, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hmm.fit(KEY, MODEL, X, known=known, **options)


@pytest.mark.parametrize("form", ["sequences", "rows", "batches", "function"])
def test_batches_take_labels(form):
    """The first batch has none, and so cannot start the known states."""
    known = np.where(SOME, np.array([2, 0, 1])[Z], -1)
    known[:2] = -1
    parts = np.split(known, 3)
    labels = {"sequences": known, "rows": known.ravel(), "batches": parts, "function": parts.__getitem__}[form]
    result = hmm.fit(KEY, MODEL, hdpvi.Batches.from_array(X, rows_per_batch=400), known=labels)
    assert (hmm.viterbi(MODEL, result.posterior, X) != np.array([2, 0, 1])[Z]).mean() < 0.005
    assert_allclose(result.elbo, hmm.elbo(MODEL, result.posterior, X, known=known), rtol=1e-6)


def test_labels_that_do_not_fit_the_batches_are_refused():
    with pytest.raises(ValueError, match="each of the 6 sequences, or each of the 3 batches, but has 4"):
        hmm.fit(KEY, MODEL, hdpvi.Batches.from_array(X, rows_per_batch=400), known=Z[:4])


def test_the_pure_steps_take_labels_under_jit():
    @jax.jit
    def fit(data, known):
        posterior = hmm.init(KEY, MODEL, data, known=known, max_states=5)
        posterior, trace = hmm.laps(MODEL, posterior, data, 4, known=known)
        return posterior, trace, hmm.local_step(MODEL, posterior, data, known=known)

    known = np.where(SOME, np.array([1, -1, 0])[Z], -1)
    known[0, 5] = 1 - known[0, 5] if known[0, 5] >= 0 else int(Z[0, 5] != 0)  # One label is wrong, and is obeyed.
    posterior, trace, statistics = fit(hdpvi.as_sequences(X), known)
    assert (hmm.viterbi(MODEL, posterior, X) != np.array([1, 2, 0])[Z]).mean() < 0.005
    assert_allclose(
        [trace[-1], hmm.elbo(MODEL, posterior, statistics)], hmm.elbo(MODEL, posterior, X, known=known), rtol=1e-3
    )
    assert hmm.elbo(MODEL, posterior, statistics) < hmm.elbo(MODEL, posterior, X) - 5
