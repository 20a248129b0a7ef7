"""The levels of `cluster`, and what it does with copies, weights and gaps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special
from sklearn.datasets import load_iris, make_moons

import hdpvi
from bench import levels, vectors
from hdpvi import datasets, emissions, nrm
from hdpvi.auto._cluster import multinomials
from hdpvi.auto._cluster.neighbours import leak
from hdpvi.auto._cluster.settings import SETTINGS
from hdpvi.metrics import adjusted_mutual_information as ami
from hdpvi.nrm._internal import HostDocuments
from tests.support import compilations

Z = np.arange(300) % 3
X = np.array([[0, 0, 0], [8, 0, 8], [0, 8, 8]])[Z] + np.random.default_rng(0).normal(size=(300, 3))
MOONS, SIDES = make_moons(600, noise=0.06, random_state=0)


def test_curved_clusters_are_joined_and_their_pieces_offered(tmp_path):
    hdpvi.save(tmp_path / "found", hdpvi.cluster(MOONS))
    found = hdpvi.load(tmp_path / "found")
    assert (found.num_clusters, ami(SIDES, found.labels)) == (2, pytest.approx(1))
    sizes = [other.num_clusters for other in found.alternatives]
    assert sizes == sorted(set(sizes), reverse=True)
    assert found.result.posterior.num_clusters in sizes
    assert f"alternatives[0]: {sizes[0]} clusters" in str(found)
    for level in (found, *found.alternatives):
        assert_array_equal(level.predict(MOONS), level.labels)


@pytest.mark.ci
def test_joined_pieces_are_one_cluster_to_every_function_of_nrm():
    found = hdpvi.cluster(MOONS)
    fit = found.result.model, found.result.posterior
    assert_array_equal(nrm.assignments(*fit, MOONS), found.labels)
    assert_allclose(nrm.responsibilities(*fit, MOONS), np.eye(2)[found.labels], atol=0.2)
    parameters = nrm.parameters(*fit)
    assert_allclose(parameters.sizes, [300, 300])
    assert_allclose(parameters.emissions["mean"], [MOONS[found.labels == k].mean(0) for k in range(2)], atol=1e-3)
    later = found.update(np.r_[MOONS[:200], 9 + MOONS[:50] / 20])
    assert_array_equal(later.labels, np.r_[found.labels[:200], [2] * 50])
    assert (later.num_clusters, len(later.result.merges), later.alternatives) == (3, 0, ())


@pytest.mark.parametrize("size", [1, 2, 3, 7, 60, 300])
def test_a_stated_number_is_exact(size):
    found = hdpvi.cluster(X, num_clusters=size)
    assert found.num_clusters == len(np.unique(found.labels)) == size
    assert size == 3 or 3 in [other.num_clusters for other in found.alternatives]


def test_a_stated_number_holds_beyond_the_sample(monkeypatch):
    monkeypatch.setitem(vars(SETTINGS), "sample_rows", 100)
    x = np.r_[X, X[:20] + 100]
    for rows in (x, np.split(x, 4), iter(np.split(x, 4))):
        found = hdpvi.cluster(rows, num_clusters=2)
        assert (found.num_clusters, len(found.labels), found.result.posterior.num_rows) == (2, 320, 320)
    assert ami(np.r_[Z, [3] * 20], hdpvi.cluster(np.split(x, 4)).labels) == pytest.approx(1)


@pytest.mark.parametrize(
    "rows",
    [
        np.arange(300).repeat(20),
        np.r_[np.arange(300), np.arange(6).repeat(40)],
        np.r_[np.arange(300), np.zeros(50_000, int)],
        np.random.default_rng(0).integers(0, 300, 1500),
    ],
    ids=["all", "a few", "one very often", "bootstrap"],
)
def test_copies_are_weights_and_make_no_clusters(rows):
    found = hdpvi.cluster(X[rows])
    assert (found.num_clusters, ami(Z[rows], found.labels)) == (3, pytest.approx(1))
    weighted = hdpvi.cluster(X, weights=np.bincount(rows, minlength=300))
    assert_array_equal(weighted.labels[rows], found.labels)
    assert ami(Z, weighted.labels) == pytest.approx(1)
    assert_allclose(weighted.result.posterior.statistics, found.result.posterior.statistics)
    assert found.result.posterior.sizes.sum() == len(rows)


def test_rounded_rows_show_their_clusters_by_their_counts():
    truth = np.arange(3000) % 2
    assert ami(truth, hdpvi.cluster(np.random.default_rng(0).normal(12 * truth, 2).round()).labels) > 0.95
    assert hdpvi.cluster(X[Z]).num_clusters == 3


def test_rows_with_gaps_are_labelled_however_few():
    x = X.copy()
    x[5::30, 2] = np.nan
    assert ami(Z, hdpvi.cluster(x).labels) == pytest.approx(1)


def test_many_gaps_make_no_clusters():
    x, truth = vectors.mixture([200] * 3, 8, 6)
    found = hdpvi.cluster(np.where(np.random.default_rng(0).random(x.shape) < 0.4, np.nan, x))
    assert found.num_clusters == 3
    assert ami(truth, found.labels + 1) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_matter_where_values_are_tied(seed):
    x = load_iris().data
    units = 10 ** np.random.default_rng(seed).uniform(-3, 3, 4)
    assert_array_equal(hdpvi.cluster((x + 273.15) * units).labels, hdpvi.cluster(x).labels)


def test_new_shapes_compile_nothing():
    hdpvi.cluster(X)
    with compilations() as compiled:
        gappy = np.where(np.arange(700).reshape(-1, 7) % 17, vectors.mixture([50, 50], 7, 6)[0], np.nan)
        for rows in (gappy, vectors.embeddings(120, 150)[0], sparse.csr_array(datasets.bars()[0][:90, :50])):
            found = hdpvi.cluster(rows)
            assert str(found)
            assert_array_equal(found.predict(rows), found.labels)
    assert not compiled


def test_the_leak_is_zero_for_closed_clusters_and_one_for_random_ones():
    assert leak(np.diag([3.0, 5.0])) == 0
    assert leak(np.outer([1.0, 2, 5], [1.0, 2, 5])) == pytest.approx(1)


def test_a_document_is_reassigned_by_the_evidence_of_each_choice():
    rng = np.random.default_rng(0)
    counts, pieces = rng.poisson([0.5, 2, 1, 35], (7, 4)), np.array([0, 1, 0, 1, 1, 2, 0])
    prior = rng.uniform(0.5, 2, 4)

    def evidence(pieces):
        sums = np.array([counts[pieces == k].sum(0) for k in np.unique(pieces)]) + 0.3 * prior
        words = (special.gammaln(sums) - special.gammaln(0.3 * prior)).sum()
        totals = (special.gammaln(sums.sum(1)) - special.gammaln(0.3 * prior.sum())).sum()
        return words - totals + special.gammaln(np.unique(pieces, return_counts=True)[1]).sum()

    rows = HostDocuments(emissions.Multinomial(4, prior), sparse.csr_array(counts))
    for row, logits in enumerate(multinomials.log_assignments(rows, pieces, 0.3)):
        expected = [evidence(np.where(np.arange(7) == row, k, pieces)) for k in range(3)]
        assert_allclose(special.log_softmax(logits), special.log_softmax(expected), atol=1e-8)


def test_documents_without_topics_are_one_cluster_unless_a_number_is_stated():
    rng = np.random.default_rng(0)
    counts = sparse.csr_array(rng.multinomial(50, rng.dirichlet(np.ones(300)), 400))
    assert hdpvi.cluster(counts).num_clusters == 1
    assert len(np.unique(hdpvi.cluster(counts, num_clusters=11).labels)) == 11


def test_more_multinomial_clusters_than_the_axes_can_show():
    rng = np.random.default_rng(0)
    truth = np.arange(900) % 130
    found = hdpvi.cluster(sparse.csr_array(rng.multinomial(60, rng.dirichlet(np.full(500, 0.05), 130)[truth])))
    assert ami(truth, found.labels) > 0.98


def test_bursts_of_words_make_pieces_and_not_topics():
    rng = np.random.default_rng(0)
    truth = np.arange(600) % 4
    stories = np.array([rng.dirichlet(200 * topic + 0.01) for topic in rng.dirichlet(np.full(800, 0.2), 4)[truth[:40]]])
    own = [rng.dirichlet(100 * story + 0.01) for story in stories[np.arange(600) % 40]]
    found = hdpvi.cluster(sparse.csr_array(rng.multinomial(30, own)), num_clusters=4)
    assert ami(truth, found.labels) > 0.95
    assert found.result.posterior.num_clusters > 20


@pytest.mark.parametrize("x", [X[Z == 0], X[Z == 0][:17], np.random.default_rng(0).random((1500, 2))])
def test_one_blob_is_one_cluster(x):
    assert hdpvi.cluster(x).num_clusters == 1


@pytest.mark.slow
def test_the_labelled_tables(shared):
    scores = levels._means([each.scores() for each in levels.tables()])
    assert scores["no options"] >= 0.60
    assert scores["number given"] >= 0.64
    assert scores["best offered"] >= 0.70
