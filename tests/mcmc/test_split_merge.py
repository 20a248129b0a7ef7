"""Split-merge moves and known labels: exact against enumeration, and quick from a poor start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from numpyro.infer import MCMC

import hdpvi
from hdpvi import emissions, hmm, mcmc, metrics, nrm
from hdpvi.mcmc import _allocation
from hdpvi.mcmc._start import agreeing_with_known
from tests.mcmc import enumeration, geweke
from tests.support import levels

KEY = jax.random.key(0)
KNOWN = np.array([2, -1, -1, -1, 0, -1, 2])
ci, slow = pytest.mark.ci, pytest.mark.slow


class OnlyMoves(mcmc.BlockedGibbs):
    """Its paths change by splits and merges alone, so that no Gibbs update can hide their error."""

    def _sample_path(self, key, step):
        return step.states, step.log_weights, jnp.array(False)


class OnlyMovesUntruncated(OnlyMoves):
    weak_limit = False


class OnlyMovesInShortWindows(OnlyMoves):
    """Another class, so that it is traced again when the windows are shortened."""


@jax.jit(static_argnums=2, compiler_options={"xla_backend_optimization_level": 2})
def last_paths(kernel, keys, sweeps, data, known):
    start = jnp.zeros((len(keys), len(data), data.max_length), int)
    states = kernel.init(keys, 0, start, (data,), {"known": known})
    return jax.lax.fori_loop(0, sweeps, lambda _, s: kernel.sample(s, (data,), {"known": known}), states).paths


def misfit(kernel, chains, sweeps, known=None):
    """Of independent chains from one state, against the enumerated posterior."""
    paths = np.asarray(
        last_paths(kernel, jax.random.split(KEY, chains), sweeps, hdpvi.as_sequences(enumeration.SEQUENCES), known)
    )
    drawn = paths[:, paths[0] >= 0]
    if known is not None:
        assert (drawn[:, known >= 0] == known[known >= 0]).all()
    slots = kernel.max_states if getattr(kernel, "weak_limit", True) else None
    return enumeration.misfit(drawn, enumeration.posterior(slots, known))


@pytest.mark.parametrize(
    ("kind", "slots", "known", "chains"),
    [
        pytest.param(OnlyMoves, 4, None, 2000, id="weak limit", marks=ci),
        pytest.param(OnlyMovesUntruncated, 7, KNOWN, 2000, id="untruncated, known", marks=ci),
        pytest.param(OnlyMoves, 4, None, 8000, id="weak limit, long", marks=slow),
        pytest.param(OnlyMoves, 4, KNOWN, 8000, id="weak limit, known, long", marks=slow),
        pytest.param(OnlyMovesUntruncated, 7, None, 8000, id="untruncated, long", marks=slow),
        pytest.param(OnlyMovesInShortWindows, 4, None, 8000, id="short windows, long", marks=slow),
    ],
)
def test_the_moves_alone_reach_the_enumerated_posterior(kind, slots, known, chains, monkeypatch):
    if kind is OnlyMovesInShortWindows:
        monkeypatch.setattr(_allocation, "FIRST_GROWTH", 1)
    assert misfit(kind(enumeration.MODEL, max_states=slots, split_merges=4), chains, 30, known) < geweke.LIMIT


@slow
@pytest.mark.parametrize("kind", [OnlyMoves, OnlyMovesUntruncated])
def test_joint_distribution_of_the_moves_alone(kind):
    kernel = kind(
        geweke.model(2.0), max_states=4 if kind.weak_limit else 10, hyperpriors=geweke.hyperpriors(True), split_merges=3
    )
    scores = geweke.hmm_scores(kernel, 10_000, 5)
    assert geweke.worst(scores) < geweke.LIMIT, scores


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda model: mcmc.BlockedGibbs(model, max_states=4, split_merges=0), id="blocked", marks=ci),
        pytest.param(lambda model: mcmc.DirectAssignment(model, max_states=7, split_merges=0), id="direct", marks=slow),
        pytest.param(lambda model: mcmc.Beam(model, max_states=24, split_merges=0), id="beam", marks=slow),
        pytest.param(lambda model: mcmc.ParticleGibbs(model, max_states=20, split_merges=0), id="particle", marks=slow),
        pytest.param(lambda model: mcmc.LocalTransitionGibbs(model, None, max_states=4), id="local", marks=slow),
    ],
)
def test_known_labels_give_the_enumerated_posterior(build):
    assert misfit(build(enumeration.MODEL), 2000, 30, KNOWN) < geweke.LIMIT


def test_the_enumeration_tells_the_weak_limit_from_the_untruncated_model():
    expected = enumeration.posterior(4)
    drawn = np.array(list(expected))[np.random.default_rng(0).choice(len(expected), 2000, p=list(expected.values()))]
    assert enumeration.misfit(drawn, expected) < geweke.LIMIT < enumeration.misfit(drawn, enumeration.posterior(None))


def clear_states():
    """Five clear states in eight columns."""
    rng = np.random.default_rng(0)
    z = rng.integers(5, size=(4, 500))[np.arange(4)[:, None], np.cumsum(rng.random((4, 500)) < 0.03, axis=1)]
    return rng.normal(rng.normal(0, 3, (5, 8))[z]), z


@pytest.mark.parametrize(
    "kind", [pytest.param(mcmc.BlockedGibbs, marks=ci), pytest.param(mcmc.DirectAssignment, marks=slow)]
)
def test_chains_from_one_state_and_from_too_many_agree(kind):
    x, z = clear_states()
    row = np.arange(z.size).reshape(z.shape)
    kernel = kind(hmm.HDPHMM(emissions.Gaussian.from_data(x)), max_states=20)
    for start in (0 * z, 3 * z + 3 * row // z.size, 3 * z + row % 3):
        state = kernel.init(KEY, 0, start, (x,), {})
        for _ in range(60):
            state = kernel.sample(state, (x,), {})
        assert metrics.hamming_distance(z, state.paths) < 0.005


BINARY = emissions.BinaryLinearGaussian([[0, 0], [6, 0], [0, 6]])


@pytest.mark.parametrize(
    ("build", "num_samples"),
    [
        pytest.param(lambda model: mcmc.BlockedGibbs(model, max_states=8), 5, id="blocked", marks=ci),
        pytest.param(lambda model: mcmc.BlockedGibbs(model, mixture=mcmc.Mixture()), 5, id="mixture", marks=slow),
        pytest.param(lambda model: mcmc.SemiMarkovGibbs(model, max_states=8), 5, id="semi-Markov", marks=slow),
        # A state with the same bits comes and goes, and holds about 4% of the rows, so the mean needs many draws.
        pytest.param(lambda model: mcmc.BlockedGibbs(model.replace(family=BINARY)), 10_000, id="binary", marks=slow),
    ],
)
def test_labelled_states_keep_their_numbers_and_others_are_found(build, num_samples):
    x, z = ([part[n, :length] for n, length in enumerate((200, 150, 200, 90))] for part in map(np.array, levels()))
    rng = np.random.default_rng(0)
    known = [np.where(rng.random(len(own)) < 0.05, np.array([5, np.nan, 1])[own], -1) for own in z]
    kernel = build(hmm.HDPHMM(emissions.Gaussian.from_data(x)))
    run = MCMC(kernel, num_warmup=40, num_samples=num_samples, progress_bar=False, jit_model_args=True)
    run.run(KEY, hdpvi.as_sequences(x), known=known, extra_fields=("paths",))
    paths = np.asarray(run.get_extra_fields()["paths"])
    drawn, known, z = paths[:, paths[0] >= 0], np.concatenate(known), np.concatenate(z)
    assert (drawn[:, known >= 0] == known[known >= 0]).all()
    assert np.mean(drawn[:, z == 0] == 5) > 0.95
    assert np.mean(drawn[:, z == 2] == 1) > 0.95
    assert np.isin(drawn[:, z == 1], [1, 5]).mean() < 0.05


def test_a_start_is_renumbered_to_agree_with_the_labels():
    states, known = jnp.array([0, 0, 0, 0, 1, 1, 2, 2]), jnp.array([2, 2, -1, 1, -1, -1, 0, -1])
    assert_array_equal(agreeing_with_known(states, known, 4), [2, 2, 2, 1, 3, 3, 0, 0])


@pytest.mark.parametrize(
    ("kernel", "known", "message"),
    [
        (mcmc.BlockedGibbs(enumeration.MODEL, max_states=2), [0, -1, 2], "label 2, so max_states"),
        (mcmc.Beam(enumeration.MODEL), [0, 1], "has 3 rows"),
        (mcmc.Beam(enumeration.MODEL), [0, -2, 1], "not a state's number"),
        (mcmc.FactorialGibbs(emissions.BinaryLinearGaussian(np.ones((2, 1)))), [0, 0, 0], "cannot take known labels"),
        (mcmc.CollapsedGibbs(nrm.NRMMixture(emissions.Poisson())), [0, 0, 0], "cannot take known labels"),
    ],
)
def test_bad_labels_are_refused(kernel, known, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MCMC(kernel, num_warmup=1, num_samples=1, progress_bar=False).run(KEY, np.arange(3.0), known=np.array(known))
