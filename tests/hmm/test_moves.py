"""Finding the number of states: moves, restarts, continuation and the stochastic schedule."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hdpvi
from hdpvi import datasets, emissions, hmm, metrics
from hdpvi.hmm._draft import STICK_COST, Draft
from hdpvi.hmm._engine import Engine
from hdpvi.hmm._room import resized, trimmed
from hdpvi.hmm._stochastic import minibatcher, subchains
from hdpvi.hmm.moves._merge import merge_gains
from hdpvi.memoized._search import Search
from tests.support import compilations, engine_of, levels, rising_laps

KEY = jax.random.key(0)


def gaussian(x, **settings):
    return hmm.HDPHMM(emissions.Gaussian.from_data(x), **settings)


def found(data, seed=0, **settings):
    result = hmm.fit(jax.random.key(seed), gaussian(data.sequences), data.sequences, **settings)
    path = hmm.viterbi(result.model, result.posterior, data.sequences)
    return result.num_states, metrics.hamming_distance(data.labels, path)


@pytest.mark.parametrize("num_batches", [1, 3])
@pytest.mark.parametrize("start", [{"init_states": 1}, {"init_states": 30}, {"start": "kmeans"}], ids=str)
def test_any_start_finds_the_states(start, num_batches):
    assert found(levels(), num_batches=num_batches, **start) == (3, pytest.approx(0, abs=0.005))


@pytest.mark.parametrize("init_states", [1, 50])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))])
def test_toy_has_eight_states(init_states, seed):
    assert found(datasets.toy(), seed, init_states=init_states) == (8, pytest.approx(0, abs=0.005))


@pytest.mark.slow
def test_wide_has_thirty_states():
    assert found(datasets.wide(), init_states=1) == (30, pytest.approx(0, abs=0.01))


def test_reversed_cycles_have_eight_states():
    assert found(datasets.reversed_cycles(num_sequences=32, length=1000)) == (8, pytest.approx(0, abs=0.005))


def test_states_that_differ_only_in_their_dynamics():
    """The cycle A B A C, in which the two As emit alike."""
    z = np.tile(np.arange(200) % 4, (6, 1))
    x = np.array([[0, 0], [8, 0], [0, 0], [0, 8]])[z] + np.random.default_rng(0).normal(size=(6, 200, 2))
    result = hmm.fit(KEY, gaussian(x, kappa=0), x)
    assert metrics.hamming_distance(z, hmm.viterbi(result.model, result.posterior, x)) < 0.01


@pytest.mark.parametrize("init_states", [None, 20])
def test_independent_draws_have_one_state(init_states):
    assert found(levels(gap=0), init_states=init_states)[0] == 1


def test_a_faint_difference_is_found_in_enough_data():
    z = np.tile(np.arange(1000) // 500, (32, 1))
    x = np.random.default_rng(0).normal(size=(32, 1000, 2)) + np.array([0.4, 0]) * z[..., None]
    assert found(datasets.LabelledSequences(list(x), list(z)), init_states=1) == (2, pytest.approx(0, abs=0.05))


@pytest.mark.slow
def test_wide_states_that_differ_only_across_columns_are_born():
    rng = np.random.default_rng(0)
    rotations = 0.5 * np.linalg.qr(rng.normal(size=(5, 24, 24)))[0]
    z = rng.integers(5, size=(8, 40)).repeat(50, axis=1)
    x = rng.normal(size=(8, 2000, 24))
    for t in range(1, 2000):
        x[:, t] += np.einsum("bij,bj->bi", rotations[z[:, t]], x[:, t - 1])
    result = hmm.fit(KEY, hmm.HDPHMM(emissions.AutoRegressive.from_data(x)), x)
    assert metrics.hamming_distance(z, hmm.viterbi(result.model, result.posterior, x)) < 0.01


def test_an_outlier_does_not_blur_the_default_prior():
    x, z = map(np.array, levels(gap=3))
    x[2, 77], z[2, 77] = -9999, 3
    with pytest.warns(UserWarning, match="1 value far outside"):
        assert found(datasets.LabelledSequences(list(x), list(z))) == (4, pytest.approx(0, abs=0.02))


@pytest.mark.slow
def test_stochastic_inference_finds_and_keeps_a_rare_state():
    z = np.arange(400_000) // 1000 % 2
    z[123_400:123_600] = 2
    data = datasets.LabelledSequences([np.random.default_rng(0).normal(np.array([0, 5, 15])[z])], [z])
    assert found(data, schedule=hmm.Stochastic()) == (3, pytest.approx(0, abs=1e-4))


def tracked_and_recomputed(x, dtype, init_states, num_batches=1):
    """After each accepted move: its ELBO, and that of its q(z) and posterior as the public steps compute it."""
    data, model = hdpvi.as_sequences(x), gaussian(x)
    first = hmm.local_step(model, hmm.init(KEY, model, data, max_states=init_states, start="kmeans"), data)
    with jax.enable_x64():
        engine = engine_of(model, data, dtype, num_batches)
        search = Search(engine, engine.begin(first), np.random.default_rng(0), 1e-5 * len(data.values), None)
        laps = search.run(hmm.moves.DEFAULT)
        state, pairs = next(laps), []
        for _ in itertools.count():
            before, moves, after = state, search.accepted.total(), engine.lap(state)
            try:
                state = laps.send(after)
            except StopIteration:
                return search, np.array(pairs)
            if search.accepted.total() > moves:
                statistics = resized(hmm.local_step(model, before.parameters.posterior, data), len(search.names))
                pairs.append((search.elbo, hmm.elbo(model, trimmed(after.parameters.posterior), statistics)))


@pytest.mark.parametrize("init_states", [1, 12])
def test_the_tracked_elbo_is_exact_after_every_move(init_states):
    with rising_laps(1e-10):
        _, pairs = tracked_and_recomputed(levels()[0], float, init_states)
    assert len(pairs)
    assert_allclose(pairs[:, 0], pairs[:, 1], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("init_states", [1, 12])
def test_the_tracked_elbo_is_exact_in_float32_on_a_million_steps(init_states):
    x = datasets.toy(num_sequences=100, length=10_000)[0]
    with rising_laps():
        search, pairs = tracked_and_recomputed(x, np.float32, init_states)
    assert len(search.names) == 8
    assert_allclose(pairs[:, 0], pairs[:, 1], rtol=1e-6)


@pytest.mark.parametrize("kappa", [0, 100])
def test_merge_gains_are_close_to_the_change_in_the_bound(x64, kappa):
    x = levels()[0]
    model = gaussian(x, kappa=kappa)
    engine = engine_of(model, x, float)
    statistics = hmm.local_step(model, hmm.init(KEY, model, x, max_states=8, start="kmeans"), x)
    state = engine.begin(statistics.replace(entropy=0.0, log_base=0.0))
    weights = np.asarray(state.parameters.posterior.sticks.expected_weights(8))[:8]
    draft = Draft(
        *(np.stack([part, 0 * part]) for part in (statistics.counts, statistics.emissions)), weights, np.arange(8)
    )
    pairs = np.array(list(itertools.combinations(range(8), 2)))
    exact = [engine.begin(draft.merged(*pair)._statistics(0)[0]).objective - state.objective for pair in pairs]
    assert_allclose(merge_gains(engine.steps, draft, pairs), exact, atol=3 * STICK_COST)


def test_moves_do_not_recompile():
    found(levels(), init_states=1)
    with compilations() as compiled:
        x = levels(seed=3)[0]
        assert hmm.fit(KEY, gaussian(x), x, init_states=1).num_states == 3
    assert not compiled


def test_a_cap_that_binds_gives_a_warning():
    with pytest.warns(UserWarning, match="max_states=2 binds"):
        assert found(levels(), max_states=2)[0] == 2


def test_restarts_together_equal_restarts_alone_and_the_best_wins(x64, monkeypatch):
    x = levels(gap=3)[0]
    settings = {"start": "kmeans", "init_states": 5, "moves": False, "max_laps": 12}
    together = hmm.fit(KEY, gaussian(x), x, num_restarts=3, **settings)
    assert together.elbo >= hmm.fit(KEY, gaussian(x), x, **settings).elbo - 1e-6
    assert found(levels(), num_restarts=3, init_states=5)[0] == 3
    last = {}

    def one_by_one(self, states, clocks):
        results = [self.lap(state) for state in states]
        last.update({float(state.objective): state for state in results})
        return results

    monkeypatch.setattr(Engine, "laps", one_by_one)
    assert_allclose(hmm.fit(KEY, gaussian(x), x, num_restarts=3, **settings).elbo_trace, together.elbo_trace, rtol=1e-9)
    assert together.elbo >= max(last) - 1e-6


def test_duration_is_that_of_the_prior():
    model = hmm.HDPHMM(emissions.Poisson(), alpha=2, gamma=1.5).with_duration(12)
    u = np.random.default_rng(0).beta(1, model.gamma, (100_000, 40))
    beta = u * np.cumprod(1 - u, axis=1) / (1 - u)
    staying = (beta * (model.alpha * beta + model.kappa) / (model.alpha + model.kappa)).sum(1).mean()
    assert_allclose([1 / (1 - staying), model.duration], 12, rtol=0.005)
    with pytest.raises(ValueError, match="duration"):
        model.with_duration(1)


def test_a_saved_fit_continues(tmp_path):
    x = levels()[0]
    hdpvi.save(tmp_path / "fit", hmm.fit(KEY, gaussian(x), x, init_states=1, max_laps=1))
    early = hdpvi.load(tmp_path / "fit")
    result = hmm.fit(KEY, early.model, x, start=early)
    assert not early.converged
    assert result.elbo_trace[0] >= early.elbo - 1e-3
    assert result.num_states == 3


def test_new_sequences_add_states_and_the_old_ones_stay():
    (old, old_labels), (new, new_labels) = map(np.array, levels()), map(np.array, levels(seed=1))
    new, new_labels = np.where(new_labels[..., None] == 2, new - 15, new), np.where(new_labels == 2, 3, new_labels)
    x, z = np.vstack([old, new]), np.vstack([old_labels, new_labels])
    first = hmm.fit(KEY, gaussian(old), old)
    added = hmm.fit(KEY, first.model, new, start=first, keep_earlier=True)
    refitted = hmm.fit(KEY, gaussian(x), x, start=first)
    for result in (added, refitted):
        assert result.num_states == 4
        assert metrics.hamming_distance(z, hmm.viterbi(result.model, result.posterior, x)) < 0.005
    assert_allclose(added.elbo, hmm.elbo(added.model, added.posterior, x), atol=1.0)
    with pytest.raises(ValueError, match="keep_earlier"):
        hmm.fit(KEY, gaussian(new), new, start=first, keep_earlier=True)


def test_buffered_subchains_add_up_to_the_whole_sequence(x64):
    data = hdpvi.as_sequences(np.concatenate(levels(gap=2)[0]), [1100, 100])
    model = gaussian(data, kappa=10)
    engine = engine_of(model, data, float)
    state = engine.begin(hmm.local_step(model, hmm.init(KEY, model, data, max_states=3, start="kmeans"), data))
    whole, errors = engine.best_statistics(state), []
    for buffer in (0, 40):
        batch = minibatcher(engine, data, hmm.Stochastic(batch_size=50, subchain_length=30, buffer=buffer))(
            *subchains(data, 30)
        )
        parts = engine.steps.local_step(state.parameters, batch)[0]
        errors.append(max(np.abs(parts.counts - whole.counts).max(), np.abs(parts.emissions - whole.emissions).max()))
    assert errors[0] > 1
    assert errors[1] < 1e-5


@pytest.mark.parametrize("moves", [True, False])
def test_stochastic_inference_on_one_long_sequence(moves):
    x, z = (np.concatenate(part) for part in levels())
    model, schedule = gaussian(x), hmm.Stochastic(batch_size=4, subchain_length=50, buffer=10)
    settings = {} if moves else {"moves": False, "init_states": 3}
    result = hmm.fit(KEY, model, x, schedule=schedule, **settings)
    assert metrics.hamming_distance(z, hmm.viterbi(model, result.posterior, x)) < 0.005
    assert_allclose(result.elbo, hmm.elbo(model, result.posterior, x), rtol=1e-6)
    assert_allclose(result.elbo, hmm.fit(KEY, model, x).elbo, atol=2.0)
