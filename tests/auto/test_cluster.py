import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special, stats

import hdpvi
from bench import vectors
from hdpvi import datasets, emissions, nrm
from hdpvi.auto._cluster.evidence import Prior, Sample, best_prior, log_assignments, log_evidence, moments
from hdpvi.auto._cluster.search import descent, polished
from hdpvi.auto._cluster.settings import SETTINGS
from hdpvi.data._internal import in_blocks
from hdpvi.metrics import adjusted_mutual_information as ami

X, Z = vectors.mixture([300, 200, 100], 2, 12, stretch=3, seed=1)


def sample_of(rows):
    return Sample.of(rows, np.ones(len(rows)), np.zeros((rows.shape[1],) * 2))


def small_problem(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(3, 5))
    labels = rng.permutation(np.r_[np.arange(11) % 3, 3])
    return Prior(0.3, 5.5, root @ root.T), sample_of(rng.normal(size=(12, 3))), labels


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_the_evidence_is_a_product_of_predictive_densities(seed):
    prior, sample, labels = small_problem(seed)
    expected = np.zeros(4)
    for row, (x, label) in enumerate(zip(sample.rows, labels, strict=True)):
        seen = sample.rows[:row][labels[:row] == label]
        precision, total, df = prior.mean_precision + len(seen), seen.sum(0), prior.dof + len(seen) - 2
        scale = (prior.scale + seen.T @ seen - np.outer(total, total) / precision) * (precision + 1) / precision / df
        expected[label] += stats.multivariate_t(total / precision, scale, df).logpdf(x) + np.log(max(len(seen), 1))
    clusters = moments(sample, labels)
    assert_allclose(log_evidence(prior, clusters) - clusters.sizes * 1.5 * np.log(2 * np.pi), expected)
    union = moments(sample, np.maximum(labels - 1, 0))
    jax.tree.map(lambda a, b: assert_allclose(a[0], b[0]), clusters.joined(np.array([0]), np.array([1])), union)


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_a_row_is_reassigned_by_the_evidence_of_each_choice(seed):
    prior, sample, labels = small_problem(seed)
    logits = log_assignments(prior, sample, labels, moments(sample, labels))
    for row in range(12):
        choices = (np.unique(np.where(np.arange(12) == row, k, labels), return_inverse=True)[1] for k in range(4))
        expected = [log_evidence(prior, moments(sample, choice)).sum() for choice in choices]
        assert_allclose(special.log_softmax(logits[row]), special.log_softmax(expected), atol=1e-8)


def test_the_prior_is_recovered_from_clusters_drawn_from_it():
    rng, labels = np.random.default_rng(0), np.arange(100).repeat(40)
    roots = np.linalg.cholesky(stats.invwishart(10, np.diag([6, 12, 60])).rvs(100, rng))[labels]
    rows = np.einsum("nde,ne->nd", roots, 10 * rng.normal(size=(100, 3))[labels] + rng.normal(size=(4000, 3)))
    sample = sample_of(rows)
    prior = best_prior(sample, moments(sample, labels))
    assert_allclose([prior.mean_precision, prior.dof, *np.diag(prior.scale)], [0.01, 10, 6, 12, 60], rtol=0.35)


@pytest.mark.parametrize(
    ("x", "truth"),
    [
        vectors.grid(6, 5, 900, seed=3),
        vectors.mixture([150] * 4, 4, 6, stretch=20, seed=3),
        vectors.mixture([600, 60, 10], 8, 4, seed=3),
        vectors.mixture([500], 6, 0, stretch=10, seed=3),
        (np.random.default_rng(3).random((800, 2)), np.zeros(800, int)),
    ],
    ids=["many", "stretched", "unequal", "one Gaussian", "uniform"],
)
def test_the_search_finds_what_is_there_and_no_more(x, truth):
    sample = sample_of(x - x.mean(0))
    found = polished(sample, max(descent(np.random.default_rng(0), sample, 0), key=lambda found: found.merit))
    assert found.labels.max() == truth.max()
    assert ami(truth, found.labels) > 0.98


def test_it_clusters_prints_predicts_and_is_saved(tmp_path):
    frame = pd.DataFrame(X, columns=["a", "b"])
    found = hdpvi.cluster(frame)
    assert_array_equal(found.labels, Z)
    assert str(found).startswith("3 clusters in 600 rows. Each cluster is a Gaussian in 2 columns.")
    assert_array_equal(nrm.assignments(found.result.model, found.result.posterior, frame), Z)
    hdpvi.save(tmp_path / "found", found)
    loaded = hdpvi.load(tmp_path / "found")
    assert str(loaded) == str(found)
    assert_array_equal(loaded.predict(frame[["b", "a"]]), Z)
    assert loaded.predict(X[-1]).tolist() == [2]
    later = loaded.update(pd.DataFrame({"b": X[:400, 1] + 500, "a": X[:400, 0]})[300:])
    assert later.labels.tolist() == [3] * 100
    assert_array_equal(later.predict(frame), Z)


def test_neither_order_nor_units_matter():
    x = vectors.mixture([100] * 6, 2, 3, seed=2)[0]  # They overlap, so the answer could easily differ.
    labels, order = hdpvi.cluster(x).labels, np.argsort(x[:, 0])
    assert_array_equal(hdpvi.cluster(x[order]).labels, labels[order])
    assert_array_equal(hdpvi.cluster(x * [1e-6, 1e3] + [0, 1e7]).labels, labels)


def test_wild_and_missing_rows_leave_the_others_alone():
    x = X.copy()
    x[5], x[6] = -9999, np.nan
    assert_array_equal(hdpvi.cluster(x).labels, np.r_[Z[:5], 3, -1, Z[7:]])


def test_a_sorted_stream_opens_the_clusters_that_its_sample_lacked(monkeypatch):
    monkeypatch.setitem(vars(SETTINGS), "sample_rows", 200)
    x, truth = vectors.grid(3, 3, 2700)
    chunks = np.split(x[np.argsort(truth)], 27)
    for rows in (iter(chunks), chunks):
        assert ami(np.sort(truth), hdpvi.cluster(rows).labels) > 0.99


@pytest.mark.ci
def test_forgetting_follows_clusters_that_move():
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=4000)
    angles = np.pi * (np.linspace(0, 1, 4000) + truth)  # By the end each is where the other began.
    found = hdpvi.cluster(rng.normal(10 * np.c_[np.cos(angles), np.sin(angles)]), half_life=200)
    assert ami(truth, found.labels) > 0.99
    assert found.update([[-10.0, 0]]).labels[0] == found.labels[truth == 0][0]


def test_documents_are_clustered_by_their_words():
    counts, truth, _ = datasets.bars(seed=4)
    found = hdpvi.cluster(counts)
    assert ami(truth, found.labels) > 0.99
    assert "top words" in str(found)
    assert_array_equal(found.predict(hdpvi.Documents.from_counts(counts)), found.labels)


@pytest.mark.ci
def test_a_fit_that_is_not_finite_is_an_error():
    family = emissions.Gaussian(np.zeros(2), 1.0, 4.0, 1e-300 * np.eye(2))
    with pytest.raises(FloatingPointError, match="not finite"):
        nrm.fit(jax.random.key(0), nrm.NRMMixture(family), 1e10 * X)


@given(sizes=st.lists(st.integers(1, 9), max_size=6), size=st.integers(1, 12))
def test_pieces_do_not_depend_on_the_chunks(sizes, size):
    x = np.arange(sum(sizes))[:, None]
    cut = in_blocks(np.split(x, np.cumsum(sizes))[:-1], size)
    assert [piece.tolist() for piece in cut] == [x[first : first + size].tolist() for first in range(0, len(x), size)]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([], {}, "no rows"),
        (iter([]), {}, "no rows"),
        ("rows.csv", {}, "got str"),
        (np.ones((2, 3, 4)), {}, r"shape \(N,\) or \(N, D\)"),
        ([X, np.array([[0, np.inf]])], {}, "row 600, column 1"),
        ([X, X[:, :1]], {}, "row 600 has 1 columns"),
        (X * [1, np.nan], {}, "drop the column"),
        (X, {"num_epochs": 0}, "num_epochs"),
        (X, {"half_life": -1}, "half_life"),
        (X, {"key": 3}, "key"),
        (X, {"num_clusters": 0}, "num_clusters"),
        (X[[0, 0, 1]], {"num_clusters": 3}, "only 2 distinct rows"),
        (X, {"num_clusters": 2, "half_life": 100}, "takes no num_clusters"),
        (X, {"weights": np.ones(3)}, "600 numbers"),
        (X, {"weights": np.r_[1, -1, np.ones(598)]}, "row 1 has -1"),
        (X, {"weights": np.zeros(600)}, "all zero"),
        ([X], {"weights": np.ones(600)}, "one table"),
    ],
)
def test_bad_input_is_named(rows, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hdpvi.cluster(rows, **options)


@pytest.mark.ci
def test_hundreds_of_columns_are_projected(tmp_path):
    x, truth = vectors.embeddings(1500, 200, seed=1)
    hdpvi.save(tmp_path / "found", hdpvi.cluster(x[:1000]))
    found = hdpvi.load(tmp_path / "found")
    assert isinstance(found.result.model.family, emissions.ProjectedGaussian)
    assert ami(truth[1000:], found.predict(x[1000:])) > 0.95


def test_awkward_tables():
    assert hdpvi.cluster(np.ones((20, 2))).labels.tolist() == [0] * 20
    assert hdpvi.cluster(X[:1]).labels.tolist() == [0]
    assert_array_equal(hdpvi.cluster(sparse.csr_array(X), num_epochs=2).labels, Z)
    assert_array_equal(hdpvi.cluster(np.c_[X, np.full(600, 7), X.sum(1)]).labels, Z)
    x, truth = vectors.mixture([200] * 3, 6, 6)
    x[np.random.default_rng(0).random(x.shape) < 0.15] = np.nan
    assert ami(truth, hdpvi.cluster(x).labels) > 0.98


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", [*list(vectors.DATA)[:4], "20 blobs in 2 columns"])
def test_it_is_as_good_as_scikit_learn(name):
    row = vectors.scores(name)
    assert min(row["shuffled"], row["sorted"]) >= max(row["BayesianGaussianMixture"], row["HDBSCAN"]) - 0.02
