"""`hdpvi.segment` on generated recordings whose regimes are known, and on real ones."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import hdpvi
from bench import fields, regimes
from hdpvi import datasets, hmm, metrics
from tests.support import compilations, levels

TIME = np.arange(3000)
KNEE_RAISE = 3  # its label in mocap6


def rhythms(order=(0, 1, 2, 0, 1), length=600, seed=0):
    """One channel whose regimes have the same mean and about the same spread, and differ in their rhythm."""
    rng, z = np.random.default_rng(seed), np.repeat(order, length + 7 * np.arange(len(order)) % 50)
    phase = np.cumsum(np.array([0.2, 0.55, 0.2])[z])
    return np.where(z == 2, np.sign(np.sin(phase)) / 2**0.5, np.sin(phase)) + rng.normal(0, 0.1, len(z)), z


@pytest.fixture(scope="module")
def found():
    return hdpvi.segment(rhythms()[0])


def test_rhythms_are_found_and_their_changes_placed_within_a_window(found):
    z = rhythms()[1]
    assert found.num_states == 3
    assert metrics.hamming_distance(z, found.labels) < 0.01
    assert metrics.change_point_f1(z, found.labels, margin=10) == 1
    assert "shape of the signal" in found.description


def test_the_result_is_an_hdp_hmm_of_the_raw_rows(found):
    x, (model, posterior) = rhythms()[0], (found.result.model, found.result.posterior)
    assert_array_equal(hmm.viterbi(model, posterior, x), found.labels)
    assert_allclose(hmm.marginals(model, posterior, x), found.probabilities, atol=1e-3)
    assert_allclose(hmm.elbo(model, posterior, x), found.result.elbo, rtol=1e-5)
    assert found.result.converged
    assert np.diff(found.result.elbo_trace).min() > -1e-3  # Here the trace has every lap, whatever it gains.


def test_the_tables_agree_with_the_labels(found):
    segments = found.segments
    assert list(pd.DataFrame(segments).columns) == ["sequence", "start", "stop", "state"]
    assert_array_equal(np.repeat(segments.state, segments.stop - segments.start), found.labels[0])
    lines = str(found).splitlines()
    assert lines[0].startswith("3 states in 5 segments.")
    assert lines[2].split()[:2] == ["0", f"{(found.labels == 0).sum():,}"]


def test_it_labels_a_new_recording_after_being_saved(found, tmp_path):
    hdpvi.save(tmp_path / "found", found)
    again = hdpvi.load(tmp_path / "found")
    assert str(again) == str(found)
    (x, z), states = rhythms((2, 1, 0, 2), 500, seed=1), metrics.match_labels(rhythms()[1], found.labels)
    assert np.mean([states[k] for k in again.predict(x)[0]] == z) > 0.98


def test_a_new_length_compiles_nothing(found):
    with compilations() as programs:
        assert hdpvi.segment(rhythms(length=640)[0]).num_states == 3
    assert not programs


@pytest.mark.ci
@pytest.mark.parametrize(
    "change",
    [
        lambda x: np.tile(x, 10),
        lambda x: np.interp(np.arange(4 * len(x)) / 4, np.arange(len(x)), x),
    ],
    ids=["repeated", "four times as fast"],
)
def test_more_of_the_same_gives_the_same_states(found, change):
    x, z = rhythms()
    again = hdpvi.segment(change(x))
    assert again.num_states == found.num_states
    assert metrics.hamming_distance(change(z).round(), again.labels) < 0.02


def test_units_do_not_matter(found):
    for x in (rhythms()[0] * 1e-6, rhythms()[0] * 1e6 + 1e9):
        assert np.mean(hdpvi.segment(x).labels == found.labels) > 0.999


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "signal",
    [
        lambda noise: noise,
        lambda noise: np.sin(TIME / 8) + 0.3 * noise,
        lambda noise: np.sin(TIME / 70) + 0.3 * noise,
        lambda noise: noise.cumsum(),
        lambda noise: lfilter([1], [1, -0.9], noise),
        lambda noise: 0 * noise,
    ],
    ids=["white noise", "sine", "slow sine", "random walk", "red noise", "constant"],
)
def test_signals_with_no_regimes_have_one_state(signal, seed):
    assert hdpvi.segment(signal(np.random.default_rng(seed).normal(size=len(TIME)))).num_states == 1


def test_recordings_of_any_length_share_states_that_change_at_the_row():
    x, z = levels()
    lengths = [200, 150, 200, 1, 200, 180]
    found = hdpvi.segment([part[:length] for part, length in zip(x, lengths, strict=True)])
    assert (found.labels >= 0).sum(1).tolist() == lengths
    assert found.probabilities.shape == (6, 200, 3)
    assert_allclose(found.probabilities.sum(2), found.labels >= 0, atol=1e-4)
    assert metrics.hamming_distance([part[:n] for part, n in zip(z, lengths, strict=True)], found.labels) < 0.004


@pytest.mark.ci
@pytest.mark.parametrize("seed", range(3))
def test_hundreds_of_short_visits_are_all_found(seed):
    x, z = datasets.wide(seed, num_sequences=8)
    assert metrics.hamming_distance(z, hdpvi.segment(x, jax.random.key(seed)).labels) < 0.01


def test_a_rare_state_outside_the_sample_is_found():
    z = np.arange(40_000) // 25 % 2
    z[1400:1430] = 2
    found = hdpvi.segment(np.random.default_rng(0).normal(6.0 * z))
    assert found.num_states == 3
    assert (found.labels[0, 1400:1430] == 2).all()


def test_gaps_get_a_state_and_make_none():
    x, z = rhythms()
    x[np.random.default_rng(0).random(len(x)) < 0.1] = x[800:900] = np.nan
    found = hdpvi.segment(x)
    assert found.num_states == 3
    assert metrics.hamming_distance(z, found.labels) < 0.02


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x, rng: np.round(x / 2.5) * 2.5,
        lambda x, rng: np.clip(x, -1, 4.5),
        lambda x, rng: np.c_[x @ [1, 2], rng.random(len(x)) < 0.3],
        lambda x, rng: np.c_[x @ [1, 2], rng.poisson(0.5, len(x))],
        pytest.param(
            lambda x, rng: x + rng.standard_t(1, x.shape) / 2,
            marks=pytest.mark.xfail(reason="about 0.07: wild rows pull their blocks towards other states"),
        ),
        lambda x, rng: np.where(rng.random(x.shape) < 0.002, 1e20, x),
    ],
    ids=["quantised", "saturated", "a flag", "a count", "heavy tails", "fill values"],
)
def test_rows_need_not_be_gaussian(spoil):
    rng, z = np.random.default_rng(0), TIME // 60 % 3
    found = hdpvi.segment(spoil(np.array([[0, 0], [5, 0], [0, 5]])[z] + rng.normal(size=(len(z), 2)), rng))
    assert found.num_states == 3
    assert metrics.hamming_distance(z, found.labels) < 0.02


@pytest.mark.parametrize(("rows", "states"), [(1, 1), (3, 1), (9, 1), (100, 2)])
def test_short_recordings(rows, states):
    z = np.arange(rows) // 50
    found = hdpvi.segment(6 * z + np.random.default_rng(0).normal(size=rows))
    assert found.num_states == states
    assert metrics.hamming_distance(z, found.labels) == 0


def test_duration_and_max_states_set_how_coarse_the_states_are(two_scales):
    x, fine, coarse = two_scales
    assert metrics.hamming_distance(fine, hdpvi.segment(x, duration=30).labels) < 0.01
    assert metrics.hamming_distance(coarse, hdpvi.segment(x, duration=1000).labels) < 0.01
    assert hdpvi.segment(x, duration=30, max_states=3).num_states == 3


@pytest.fixture(scope="module")
def two_scales():
    fine, coarse = TIME // 30 % 2, TIME // 1000 % 2
    return np.c_[6 * fine, 6 * coarse] + np.random.default_rng(0).normal(size=(len(TIME), 2)), fine + 2 * coarse, coarse


def test_another_true_scale_is_offered_printed_saved_and_drawn(two_scales, tmp_path):
    x, *truths = two_scales
    hdpvi.save(tmp_path / "found", hdpvi.segment(x))
    found = hdpvi.load(tmp_path / "found")
    offered = [found, *found.alternatives]
    for truth in truths:
        assert min(metrics.hamming_distance(truth, each.labels) for each in offered) < 0.01
    assert len(offered) <= 4
    assert [each.duration for each in found.alternatives] == sorted(each.duration for each in found.alternatives)
    assert str(found).count("alternatives[") == len(found.alternatives)
    assert_array_equal(found.alternatives[0].predict(x), found.alternatives[0].labels)
    assert len(found.plot_alternatives(truths[0]).images) == len(offered) + 1


@pytest.mark.parametrize("size", [1, 2, 4, 6])
def test_num_states_gives_that_many(two_scales, size):
    found = hdpvi.segment(two_scales[0], num_states=size)
    assert found.num_states == len(np.unique(found.labels)) == size
    assert size != 4 or metrics.hamming_distance(two_scales[1], found.labels) < 0.01


def test_a_state_of_one_recording_is_pointed_out():
    rng, z = np.random.default_rng(0), TIME[:900] // 100 % 2
    found = hdpvi.segment([rng.normal(6.0 * states) for states in (z, z, np.where(TIME[:900] < 700, z, 2))])
    assert "alone, so perhaps a trait of it: state 2 in recording 2." in str(found)
    assert "certainty" not in str(found)


def changes(name, rng):
    """A generated signal that changes in one way, and its states."""
    half, noise = TIME[:1000] // 500, rng.normal(size=(2, 1000))
    if name == "correlation":
        return np.c_[noise[0], 0.9 * (1 - 2 * half) * noise[0] + 0.436 * noise[1]], half
    if name == "spread":
        return noise[0] * (1 + half), half
    if name == "slope":
        return np.cumsum(0.1 + 0.9 * half) + 10 * noise[0], half
    if name == "step under a season":
        return np.tile([0.3, 0.6, 0.7, 0.4], 250) - 0.15 * half + 0.03 * noise[0], half
    if name == "rare and brief":
        z = np.isin(np.arange(6000) // 12, [58, 208, 341, 433]).astype(int)
    else:
        z = np.repeat([0, 1, 0, 2, 1, 0, 2], [2000, 30, 300, 1500, 60, 25, 900])
    return rng.normal(5.0 * z), z


@pytest.mark.parametrize("name", ["correlation", "spread", "slope", "step under a season", "rare and brief", "unequal"])
def test_kinds_of_change(name):
    x, z = changes(name, np.random.default_rng(0))
    found = hdpvi.segment(x)
    assert len(found.segments) == np.count_nonzero(np.diff(z)) + 1
    assert metrics.hamming_distance(z, found.labels) < 0.05


def test_named_columns_are_matched_and_drift_is_named():
    x, z = rhythms((0, 1, 0, 1))
    table = pd.DataFrame({"flow": x, "heat": np.random.default_rng(0).normal(size=len(x)).cumsum()})
    found = hdpvi.segment(table)
    assert metrics.hamming_distance(z, found.labels) < 0.01
    assert "left out: column 'heat'" in found.description
    assert_array_equal(found.predict(table[["heat", "flow"]]), found.labels)
    with pytest.warns(UserWarning, match="matched by position"):
        found.predict(table.rename(columns={"heat": "cold"}))
    with pytest.raises(ValueError, match="were expected"):
        found.predict(table.rename(columns={"heat": "cold"})[["cold", "flow"]])


def test_bad_arguments_are_named(found):
    for name, value in {"duration": 0, "max_states": 0, "num_states": 0, "key": 3, "progress": "yes"}.items():
        with pytest.raises((ValueError, TypeError), match=name):
            hdpvi.segment(np.zeros(10), **{name: value})
    with pytest.raises(ValueError, match="only 1 kind of row"):
        hdpvi.segment(0 * TIME, num_states=3)
    with pytest.raises(ValueError, match="row 2, column 0"):
        hdpvi.segment([0, 1, np.inf])
    with pytest.raises(ValueError, match="2 columns"):
        found.predict(np.zeros((50, 2)))
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(hdpvi.segment)(np.zeros(10))


@pytest.fixture(scope="module")
def exercises(shared):
    x, z = datasets.mocap6(shared / "data/mocap6.mat")
    return z, hdpvi.segment(x).labels


def test_mocap6_has_one_state_for_raising_either_knee(exercises):
    z, labels = exercises
    knee = labels[labels >= 0][np.concatenate(z) == KNEE_RAISE]
    assert np.bincount(knee).max() > 0.85 * len(knee)


@pytest.mark.xfail(reason="0.21: it finds 7 states for the 12 exercises")
def test_mocap6_is_four_fifths_right(exercises):
    assert metrics.hamming_distance(*exercises) <= 0.20


def distances_over_keys(x, truth):
    return [metrics.hamming_distance(truth, hdpvi.segment(x, jax.random.key(seed)).labels) for seed in range(5)]


@pytest.mark.slow
@pytest.mark.optimized
def test_mocap6_beats_the_published_sticky_hdp_hmm_with_any_key(shared):
    assert max(distances_over_keys(*datasets.mocap6(shared / "data/mocap6.mat"))) < 0.43


@pytest.mark.optimized
def test_the_speakers_of_a_real_meeting(shared):
    """docs/results.md gives the range over these keys, to two decimals."""
    meeting = np.load(shared / "data/meeting-ES2005a.npz")
    distances = distances_over_keys(meeting["embeddings"], meeting["speaker"])
    assert np.median(distances) <= 0.15
    assert round(max(distances), 2) <= 0.16


@pytest.mark.slow
@pytest.mark.optimized
def test_real_recordings_of_every_field(shared):
    published = next(row for row in regimes.recordings() if row["collection"] == regimes.MEAN)
    assert published["covering"] >= 0.774
    assert published["AMI"] >= 0.649
    mean = fields.no_options()[-1]
    assert mean["covering"] >= 0.58
    assert mean["AMI"] >= 0.50
