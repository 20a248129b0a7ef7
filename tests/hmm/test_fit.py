"""`fit` on generated and public data, and on hard inputs."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bench.priors import mocap_model
from hdpvi import datasets, emissions, hmm, metrics
from tests.support import compilations, engine_of, levels, rising_laps

KEY = jax.random.key(0)


def segment(x, family=emissions.Gaussian, kappa=100, **settings):
    model = hmm.HDPHMM(family.from_data(x), kappa=kappa)
    with rising_laps():
        result = hmm.fit(KEY, model, x, **settings)
    assert np.isfinite(result.elbo_trace).all()
    return result, hmm.viterbi(model, result.posterior, x)


@pytest.mark.parametrize("num_batches", [1, 3])
def test_fit_reports_the_elbo_of_its_posterior(tolerance, num_batches):
    x, z = levels()
    result, path = segment(x, num_batches=num_batches)
    assert result.converged
    assert metrics.hamming_distance(z, path) < 0.01
    assert_allclose(result.elbo, hmm.elbo(result.model, result.posterior, x), rtol=tolerance / 100)


def test_the_start_keeps_wide_overlapping_states_apart():
    rng = np.random.default_rng(0)
    z = np.repeat(np.arange(30) % 3, 60)
    x = rng.normal(0, 0.6, (3, 16))[z] + rng.normal(size=(len(z), 16))
    result, path = segment(x, moves=False, max_laps=3)
    assert result.num_states == 3
    assert metrics.hamming_distance([z], path) < 0.02


def test_memoized_laps_never_lower_the_elbo():
    """Straight on the engine, since `fit` would not keep a lap that did."""

    x = levels(gap=1.5)[0]
    model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
    with jax.enable_x64():
        first = hmm.local_step(model, hmm.init(KEY, model, x, max_states=8, start="kmeans"), x)
        engine = engine_of(model, x, float, 3)
        states = list(itertools.accumulate(range(30), lambda state, _: engine.lap(state), initial=engine.begin(first)))
        trace = [float(state.objective) for state in states[1:]]
        assert np.diff(trace).min() > -1e-9
        assert trace[-1] > trace[0] + 1
        assert_allclose(hmm.elbo(model, states[-1].parameters.posterior, states[-1].total), trace[-1], rtol=1e-12)


@pytest.mark.filterwarnings("ignore:max_states")
@pytest.mark.slow
def test_mocap6_reaches_a_high_elbo(shared):
    x = datasets.mocap6(shared / "data/mocap6.mat").sequences
    model = mocap_model(x)
    results = [hmm.fit(jax.random.key(seed), model, x, max_states=20) for seed in range(5)]
    assert np.median([r.elbo for r in results]) / (2058 * 12) >= -2.09


@pytest.mark.parametrize(
    "family", [emissions.Categorical, emissions.Bernoulli, emissions.Poisson], ids=lambda f: f.__name__
)
def test_discrete_families(family):
    rng, z = np.random.default_rng(0), np.array(levels()[1])
    x = {
        emissions.Categorical: (3 * z + rng.integers(4, size=z.shape))[..., None],
        emissions.Bernoulli: rng.random((*z.shape, 6)) < np.where(np.arange(6) % 3 == z[..., None], 0.9, 0.1),
        emissions.Poisson: rng.poisson(np.array([[1, 9], [9, 1], [20, 20]])[z]),
    }[family]
    assert metrics.hamming_distance(z, segment(x, family)[1]) < 0.02


@pytest.mark.parametrize(
    "family", [emissions.Gaussian, emissions.DiagonalGaussian, emissions.AutoRegressive], ids=lambda f: f.__name__
)
def test_units_do_not_matter(tolerance, family):
    x = np.array(levels()[0])
    result, path = segment((x - x.mean((0, 1))) / x.std((0, 1)), family)
    for moved in (x + 1e4, x * 1e-6, x * 1e6, x * [1e-6, 1e6]):
        assert_array_equal(segment(moved, family)[1], path)
    assert result.num_states >= 3


@pytest.mark.parametrize(
    "extra",
    [lambda x: 0 * x + 5, lambda x: x, lambda x: x @ [[1, 2], [-1, 0.5]] + 1],
    ids=["constant", "copied", "collinear"],
)
def test_degenerate_columns_change_little(tolerance, extra):
    x, z = map(np.array, levels())
    assert metrics.hamming_distance(z, segment(np.concatenate([x, extra(x)], axis=2))[1]) < 0.02


def test_a_constant_stretch_is_one_more_state(tolerance):
    x, z = map(np.array, levels())
    x[:2], z[:2] = 40.0, 3
    with pytest.warns(UserWarning, match="400 values far outside"):
        assert metrics.hamming_distance(z, segment(x)[1]) < 0.01


def test_states_too_far_apart_for_float32():
    x, z = levels(gap=1e5)
    model = hmm.HDPHMM(emissions.Gaussian([0, 0], 1e-10, 4, 1))
    result = hmm.fit(KEY, model, x)
    assert metrics.hamming_distance(z, hmm.viterbi(model, result.posterior, x)) == 0
    assert_allclose(hmm.parameters(model, result.posterior).emissions["covariance"], [np.eye(2)] * 3, atol=0.3)


@pytest.mark.parametrize("shape", [(1, 2), (5, 9)], ids=["one step", "more columns than rows"])
def test_hardly_any_data(shape):
    result, path = segment(np.random.default_rng(0).normal(size=shape), init_states=10)
    assert path.shape == (1, shape[0])
    assert 0 <= path.min() <= path.max() < result.num_states


@pytest.mark.parametrize("kappa", [0, 1e9])
def test_any_stickiness(tolerance, kappa):
    x, z = levels(gap=12)
    assert metrics.many_to_one_distance(z, segment(x, kappa=kappa)[1]) < 0.01


def test_missing_rows_get_a_state_and_a_wild_cell_among_them_does_not_move_it():
    x, z = map(np.array, levels())
    x[:, 3::10] = np.nan
    result, path = segment(x)
    assert metrics.hamming_distance(z, path) < 0.01
    x[1, 3, 0] = 100
    robust = result.model.replace(family=emissions.Robust(result.model.family, 1e-3))
    assert_array_equal(hmm.viterbi(robust, result.posterior, x), path)


def test_a_second_fit_repeats_itself_and_compiles_nothing():
    first, path = segment(levels()[0])
    with compilations() as compiled:
        again, same = segment(levels()[0])
        x = levels(seed=1)[0]
        hmm.fit(KEY, hmm.HDPHMM(emissions.Gaussian.from_data(x), alpha=2, kappa=0, gamma=np.float32(3)), x)
    assert not compiled
    assert_array_equal(again.elbo_trace, first.elbo_trace)
    assert_array_equal(same, path)
    assert not jax.config.jax_enable_x64


def test_a_model_that_a_jitted_function_closed_over_still_fits():
    x = levels()[0]
    result, path = segment(x)
    decode = jax.jit(lambda x: hmm.viterbi(result.model, result.posterior, x))
    assert_array_equal(decode(x), path)
    assert hmm.fit(KEY, result.model, x).elbo == result.elbo
    assert_array_equal(hmm.viterbi(result.model, result.posterior, x), path)


def test_progress_bar_and_summary(capsys):
    x = levels().sequences
    result = hmm.fit(KEY, hmm.HDPHMM(emissions.Gaussian.from_data(x), kappa=100), x, progress=True, max_laps=1)
    assert "laps" in capsys.readouterr().err
    assert "not converged" in repr(result)
    assert len(str(result).splitlines()) == result.num_states + 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_state": 3}, "max_state"),
        ({"max_states": 0}, "max_states"),
        ({"max_states": 2.5}, "max_states"),
        ({"max_states": 3, "init_states": 4}, "init_states"),
        ({"start": "random"}, "start"),
        ({"num_batches": 0}, "num_batches"),
        ({"method": "parallel"}, "method"),
        ({"key": 0}, "key"),
        ({"model": emissions.Poisson()}, "model must be of type"),
        ({"data": np.ones((5, 3))}, "3 columns"),
        ({"model": hmm.HDPHMM(emissions.Categorical(2)), "data": [0, 1, 2]}, "sequence 0, row 2, column 0"),
    ],
)
def test_bad_options_are_named(options, message):
    good = {"key": KEY, "model": hmm.HDPHMM(emissions.Gaussian([0, 0], 1, 4, 1)), "data": levels()[0]}
    with pytest.raises((ValueError, TypeError), match=message):
        hmm.fit(**good | options)


@pytest.mark.parametrize(
    "bad", [{"alpha": 0}, {"start_alpha": -1}, {"gamma": np.inf}, {"kappa": -1}, {"kappa": "high"}]
)
def test_bad_hyperparameters_are_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        hmm.HDPHMM(emissions.Poisson(), **bad)
