"""Numbers that last, forgetting, and EP's validation on short documents."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import hdpvi
from hdpvi import datasets, emissions, metrics, nrm

KEY = jax.random.key(0)
WORDS = nrm.NRMMixture(emissions.Multinomial(64, 0.5))
COUNTS, LABELS, _ = datasets.bars()
PLANE = nrm.NRMMixture(emissions.Gaussian([0, 0], 1e-3, 20, 17))
CENTRES = np.array([[0, 0], [10, 0], [0, 10.0]])


def test_numbers_last_while_sizes_change_places():
    rng, result = np.random.default_rng(0), None
    for sizes in ([30, 20, 0], [0, 100, 10], [0, 0, 500]):
        result = nrm.fit(KEY, PLANE, rng.normal(CENTRES.repeat(sizes, axis=0)), start=result)
    assert nrm.assignments(PLANE, result.posterior, CENTRES).tolist() == [0, 1, 2]
    assert_allclose(nrm.parameters(PLANE, result.posterior).sizes, [30, 120, 510], atol=0.1)
    assert result.merges.shape == (0, 3)


def test_a_merge_retires_one_number_and_is_recorded(tmp_path):
    old = LABELS < 15
    earlier = np.where((LABELS == 0) & (np.arange(200) % 3 == 0), 0, LABELS + 1)[old]  # Bar 0 has numbers 0 and 1.
    merged = nrm.fit(KEY, WORDS, np.zeros((1, 64)), start=nrm.from_assignments(WORDS, COUNTS[old], earlier))
    hdpvi.save(tmp_path / "fit", merged)
    result = nrm.fit(KEY, WORDS, COUNTS[~old], start=hdpvi.load(tmp_path / "fit"))
    assert result.merges.tolist() == [[old.sum(), 0, 1]]
    assert_array_equal(labels := nrm.assignments(WORDS, result.posterior, COUNTS), LABELS + 1)
    assert_array_equal(result.renumber(np.r_[earlier, -1]), np.r_[labels[old], -1])
    with pytest.raises(ValueError, match="from -1 to 16"):
        result.renumber([17])

    # Whatever is indexed by cluster is indexed by number, and the pure step gives out the same next one.
    parameters = nrm.parameters(WORDS, result.posterior)
    assert_allclose(parameters.sizes, np.bincount(labels), atol=0.01)
    assert parameters.weights[0] == 0
    assert_array_equal(nrm.responsibilities(WORDS, result.posterior, COUNTS).argmax(1), labels)
    assert [len(words) for words in nrm.top_words(WORDS, result.posterior, count=2)] == [0] + 16 * [2]
    assert [line.split()[0] for line in str(result).splitlines()[2:]] == [str(n) for n in range(1, 17)]
    assert_array_equal(nrm.assignments(WORDS, nrm.update(WORDS, merged.posterior, COUNTS[~old]), COUNTS), labels)


def test_a_numbered_cluster_outlives_a_larger_new_one(monkeypatch):
    start, rows = nrm.fit(KEY, PLANE, CENTRES[:2]), CENTRES[[2] * 5]
    pairs = iter([[(2, 1)], []])  # The new cluster is to absorb the second.
    monkeypatch.setattr("hdpvi.nrm._merges.redundant_pairs", lambda *_: next(pairs))
    result = nrm.fit(KEY, PLANE, rows, start=start)
    assert_allclose(nrm.parameters(PLANE, result.posterior).sizes, [1, 6], atol=1e-3)
    assert not len(result.merges)


@pytest.mark.parametrize("half_life", [4, 100])
def test_forgetting_is_a_weighted_sum_however_the_stream_is_cut(half_life):
    x, model = np.random.default_rng(0).normal(size=(300, 2)), PLANE.replace(mass=1e-9)
    step = max(half_life // 8, 1)
    weights = 0.5 ** ((300 // step - np.arange(300) // step) * step / half_life)
    whole = nrm.fit(KEY, model, x, half_life=half_life).posterior
    assert_allclose(whole.statistics[:3, 0], weights @ np.c_[np.ones(300), x / np.sqrt(17)])
    assert_allclose(whole.num_rows - whole.num_forgotten, weights.sum())
    first = nrm.fit(KEY, model, x[:131], half_life=half_life)
    jax.tree.map(assert_allclose, nrm.fit(KEY, model, x[131:], start=first, half_life=half_life).posterior, whole)


def test_a_faded_number_is_recorded_and_never_used_again():
    rng, result = np.random.default_rng(0), None
    for centre in CENTRES[[0, 1, 0]]:
        result = nrm.fit(KEY, PLANE, rng.normal(centre, size=(300, 2)), start=result, half_life=20)
    assert result.merges.tolist() == [[600, 0, -1], [900, 1, -1]]
    assert nrm.assignments(PLANE, result.posterior, CENTRES[:1]).tolist() == [2]
    assert result.renumber([0, 1, 2]).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"half_life": 0}, "half_life"),
        ({"half_life": 9, "num_epochs": 2}, "one epoch"),
        ({"validate": 0.1}, "validate"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nrm.fit(KEY, WORDS, COUNTS, **options)


@pytest.mark.ci
def test_ep_does_not_overfit_short_documents():
    rng = np.random.default_rng(0)
    topics = rng.dirichlet(3000 / np.arange(1, 1001) ** 0.8 / 15, 4)
    counts = sparse.csr_array(rng.multinomial(10, topics[rng.integers(4, size=3500)]))
    model = nrm.NRMMixture(emissions.Multinomial(1000, 0.05), mass=30)

    def score(**options):
        result = nrm.fit(KEY, model, counts[:1500], **options)
        assert result.posterior.num_rows == 1500
        return nrm.log_predictive(model, result.posterior, counts[1500:]).mean()

    assert score(num_epochs=6, validate=False) < score() - 0.1
    assert score(num_epochs=6) > score() + 0.1


@pytest.mark.ci
def test_validated_ep_still_finds_clear_topics():
    counts, labels, _ = datasets.bars(num_documents=1200, length=20)
    result = nrm.fit(KEY, WORDS, counts[np.argsort(labels)], num_epochs=4)
    assert metrics.hamming_distance(labels, nrm.assignments(WORDS, result.posterior, counts)) < 0.01
