import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import hdpvi
from hdpvi import datasets, emissions, metrics, nrm
from hdpvi.nrm._rows import blocks
from tests.nrm import transcription
from tests.support import compilations, levels

KEY = jax.random.key(0)
WORDS = emissions.Multinomial(64, 0.5)


def documents(seed, size=30):
    """Overlapping topics; lengths from 1 to 900, so that some counts are large and some rows span chunks."""
    rng = np.random.default_rng(seed)
    topics = rng.dirichlet(np.full(64, 0.7), 4)
    return rng.multinomial(
        rng.choice([1, 4, 12, 900], size, p=[0.2, 0.4, 0.3, 0.1]), topics[rng.integers(4, size=size)]
    )


def multinomial(row, x, weights):
    return stats.dirichlet_multinomial.logpmf(row, 0.5 + weights @ x, row.sum())


def gaussian(row, x, weights):
    precision, total = 0.1 + weights.sum(), weights @ x
    scale, df = np.eye(2) + (weights * x.T) @ x - np.outer(total, total) / precision, 3 + weights.sum()
    return stats.multivariate_t(total / precision, scale * (precision + 1) / precision / df, df).logpdf(row)


@pytest.mark.parametrize("epochs", [1, 3])
@pytest.mark.parametrize("kind", ["multinomial", "gaussian"])
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), prior=st.sampled_from([(2.0, 0.0, 1.0), (1.0, 0.5, 10.0), (3.0, 0.25, 0.1)]))
def test_adf_and_ep_equal_the_transcription(x64, kind, epochs, seed, prior):
    family, predictive, x = {
        "multinomial": (WORDS, multinomial, documents(seed)),
        "gaussian": (emissions.Gaussian([0, 0], 0.1, 4, 1), gaussian, np.concatenate(levels(seed, gap=3)[0])[::40]),
    }[kind]
    model, (train, test) = nrm.NRMMixture(family, *prior), np.split(x, [25])
    result = nrm.fit(KEY, model, train, num_epochs=epochs, merge_threshold=None)
    q = transcription.run(train, predictive, epochs, *prior)
    assert_allclose(nrm.parameters(model, result.posterior).sizes, np.sort(q.sum(0))[::-1], rtol=1e-7)
    assert_allclose(result.posterior.expected_clusters, (1 - np.prod(1 - q, axis=0)).sum(), rtol=1e-7)
    expected = [transcription.log_predictive(row, train, q, predictive, *prior) for row in test]
    assert_allclose(nrm.log_predictive(model, result.posterior, test), expected, rtol=1e-7)


@settings(max_examples=10)
@given(cuts=st.sets(st.integers(0, 30)) | st.just(set(range(31))))
def test_any_chunking_gives_the_same_result(tolerance, cuts):
    x, model = documents(0), nrm.NRMMixture(WORDS, 1.0, 0.5, 10.0)
    chunks = np.split(x, sorted(cuts))
    whole, streamed = nrm.fit(KEY, model, sparse.coo_array(x)), nrm.fit(KEY, model, iter(chunks))
    jax.tree.map(assert_array_equal, streamed.posterior, whole.posterior)
    posterior = nrm.init(model, max_clusters=31)
    for chunk in chunks:
        posterior = nrm.update(model, posterior, chunk)
    jax.tree.map(assert_array_equal, posterior, nrm.update(model, nrm.init(model, max_clusters=31), x))
    assert_allclose(
        np.sort(posterior.sizes)[::-1],
        nrm.fit(KEY, model, x, merge_threshold=None).posterior.sizes[:32],
        atol=10 * tolerance,
    )


def test_sparse_dense_and_traced_documents_agree():
    x, model = documents(1), nrm.NRMMixture(emissions.Multinomial(64, np.linspace(0.2, 1, 64)), 2.0)
    first = nrm.init(model, max_clusters=31)
    sizes = [jax.jit(nrm.update)(model, first, rows).sizes for rows in (x, hdpvi.Documents.from_counts(x))]
    assert_allclose(*sizes, atol=0.02)


def test_a_stream_is_saved_and_resumed(tmp_path):
    x, model = documents(2), nrm.NRMMixture(WORDS, 1.0, 0.5, 10.0)
    hdpvi.save(tmp_path / "half", nrm.fit(KEY, model, x[:13], merge_threshold=None))
    resumed = nrm.fit(KEY, model, x[13:], start=hdpvi.load(tmp_path / "half"), merge_threshold=None)
    whole = nrm.fit(KEY, model, x, merge_threshold=None)
    by_size = np.argsort(-resumed.posterior.sizes, kind="stable")
    assert_allclose(resumed.posterior.statistics[:, by_size], whole.posterior.statistics, rtol=1e-4, atol=1e-6)
    assert resumed.cluster_trace[-1].tolist() == [30, whole.num_clusters]


@pytest.mark.parametrize("epochs", [1, 2])
def test_empty_documents_change_nothing(epochs):
    x, model = documents(3), nrm.NRMMixture(WORDS, 100.0)
    padded = np.insert(x, [0, 7, 30], 0, axis=0)
    result = nrm.fit(KEY, model, padded, num_epochs=epochs)
    jax.tree.map(assert_array_equal, result.posterior, nrm.fit(KEY, model, x, num_epochs=epochs).posterior)
    assert nrm.log_predictive(model, result.posterior, padded)[0] == 0
    assert nrm.assignments(model, result.posterior, padded)[0] == -1


def test_slots_grow_across_blocks_and_a_fixed_capacity_warns():
    labels = np.random.default_rng(0).integers(40, size=1100)
    x = np.random.default_rng(1).normal(100.0 * np.c_[labels % 8, labels // 8])
    x[5], labels[5] = np.nan, -1
    model = nrm.NRMMixture(emissions.Gaussian([0, 0], 1e-5, 30, 27))
    result = nrm.fit(KEY, model, x, num_epochs=2)
    assert (result.num_clusters, result.posterior.num_rows) == (40, 1099)
    assert metrics.hamming_distance(labels, nrm.assignments(model, result.posterior, x)) == 0
    assert_allclose(result.posterior.sizes[:40], np.sort(np.bincount(labels[labels >= 0]))[::-1], atol=1e-3)
    with pytest.warns(UserWarning, match="no slot"):
        assert nrm.update(model, nrm.init(model, max_clusters=3), x[:20]).num_refused > 0


def test_vectors_fed_one_at_a_time_are_rows():
    x, model = (
        np.random.default_rng(0).poisson([[1, 30, 5], [30, 1, 5]] * 600),
        nrm.NRMMixture(emissions.Poisson(1, 0.1)),
    )
    result = nrm.fit(KEY, model, x)
    jax.tree.map(assert_array_equal, nrm.fit(KEY, model, iter(x)), result)
    assert nrm.update(model, result.posterior, x[0]).num_rows == 1201


def test_blocks_do_not_depend_on_the_chunks():
    counts = datasets.bars(num_documents=2500).counts
    chunks = (counts[first : first + 700] for first in range(0, 2500, 700))
    jax.tree.map(assert_array_equal, list(blocks(WORDS, chunks)), list(blocks(WORDS, counts)))


def test_units_do_not_matter():
    x, z = (np.concatenate(part)[np.random.default_rng(0).permutation(1200)] for part in levels(gap=8))
    paths = []
    for moved in (x, x + 1e4, x * 1e-6):
        model = nrm.NRMMixture(emissions.Gaussian.from_data(moved))
        paths.append(nrm.assignments(model, nrm.fit(KEY, model, moved, num_epochs=2).posterior, moved))
    assert_array_equal(paths[1:], paths[:1] * 2)
    assert metrics.hamming_distance(z, paths[0]) < 0.01


def test_the_bars_are_recovered():
    counts, labels, topics = datasets.bars()
    model = nrm.NRMMixture(WORDS, 1.0, 0.5, 1.0)
    result = nrm.fit(KEY, model, counts)
    assert result.num_clusters == 16
    assert metrics.hamming_distance(labels, nrm.assignments(model, result.posterior, counts)) == 0
    assert set(map(frozenset, nrm.top_words(model, result.posterior, count=8))) == set(
        map(frozenset, np.argsort(topics)[:, -8:])
    )
    assert_allclose(nrm.responsibilities(model, result.posterior, counts).sum(1), 1)
    with compilations() as compiled:
        nrm.fit(KEY, model.replace(mass=3, sigma=0), datasets.bars(1, num_documents=150).counts, merge_threshold=None)
    assert not compiled


def test_merges_join_copies_and_nothing_else():
    counts, labels, _ = datasets.bars()
    model = nrm.NRMMixture(WORDS)
    copies = nrm.from_assignments(model, counts, 2 * labels + np.arange(200) % 2)
    result = nrm.fit(KEY, model, np.zeros((1, 64)), start=copies)
    assert (copies.num_clusters, result.num_clusters) == (32, 16)
    assert_allclose(
        nrm.log_predictive(model, result.posterior, counts),
        nrm.log_predictive(model, nrm.from_assignments(model, counts, labels), counts),
        rtol=1e-5,
    )


def test_tune_prefers_a_mass_that_suits_the_data():
    many = np.random.default_rng(0).multinomial(30, np.random.default_rng(1).dirichlet(np.full(64, 0.5), 100))
    one = np.random.default_rng(0).multinomial(30, np.random.default_rng(1).dirichlet(np.full(64, 0.5)), 100)
    assert [nrm.tune(KEY, nrm.NRMMixture(WORDS), x).mass for x in (many, one)] == [1000, 1]


@pytest.mark.slow
def test_the_inverse_gaussian_prior_suits_power_laws_better():
    from bench.streams import power_law

    truth, dp, ig = (row for row in power_law() if row["method"] != "EP")
    assert ig["held-out log-likelihood"] > dp["held-out log-likelihood"]
    assert abs(ig["clusters"] - truth["clusters"]) < abs(dp["clusters"] - truth["clusters"])


@pytest.mark.slow
@pytest.mark.parametrize(("epochs", "least"), [(1, -350_000), (50, -346_500)])
def test_kos(shared, epochs, least):
    from bench.streams import KOS_MODELS, kos_split

    train, test = kos_split()
    for model in KOS_MODELS.values():
        assert nrm.log_predictive(model, nrm.fit(KEY, model, train, num_epochs=epochs).posterior, test).sum() >= least


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nrm.NRMMixture(WORDS, sigma=1), "sigma"),
        (lambda: nrm.NRMMixture(WORDS, mass=0), "mass"),
        (lambda: nrm.NRMMixture(WORDS, sigma=0.6, threshold=0.5), "threshold"),
        (lambda: nrm.NRMMixture(emissions.AutoRegressive([[1]], 1, 3, 1)), "exchangeable"),
        (lambda: nrm.init(nrm.NRMMixture(emissions.Poisson())), "num_columns"),
        (lambda: nrm.fit(KEY, nrm.NRMMixture(WORDS), np.ones((2, 5))), "vocab_size"),
        (lambda: nrm.fit(KEY, nrm.NRMMixture(WORDS), [np.ones((2, 64)), -np.eye(1, 64, 9)]), "row 2, column 9: -1"),
        (lambda: nrm.fit(KEY, nrm.NRMMixture(WORDS), sparse.eye(2, 64) / 2), "0.5 is not a count"),
        (lambda: nrm.fit(KEY, nrm.NRMMixture(WORDS), iter([])), "no rows"),
        (lambda: nrm.fit(KEY, nrm.NRMMixture(WORDS), iter([]), shuffle=True), "shuffled"),
        (lambda: nrm.fit(KEY, nrm.NRMMixture(WORDS), np.ones((2, 64)), epochs=2), "epochs"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
