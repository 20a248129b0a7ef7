"""The tables of `cluster` and `communities`, against naive formulas."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hdpvi
from hdpvi import mmsb

SAVED = Path(__file__).parent.parent / "io/saved"
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal([[0, 500]] * 200 + [[9, 509]] * 100), [f"r{n}" for n in range(300)], ["a", "b"])
TABLE.iloc[::17, 0] = np.nan
CLUB = nx.relabel_nodes(nx.karate_club_graph(), lambda node: f"m{node}")


@pytest.fixture(scope="module")
def clusters():
    return hdpvi.cluster(TABLE)


@pytest.fixture(scope="module")
def groups():
    return hdpvi.load(SAVED / "format-4.hdpvi")["communities"]


def test_clusters_are_described_in_the_table_s_terms(clusters, tmp_path):
    hdpvi.save(tmp_path / "fit", clusters)
    part = TABLE[150:].assign(note="x")[["note", "b", "a"]]
    for found, rows in (hdpvi.load(tmp_path / "fit"), TABLE), (clusters.apply(part), part):
        assert found.to_frame().values.tolist() == [list(pair) for pair in zip(rows.index, found.labels, strict=True)]
        table, by_cluster = found.describe(), rows[["a", "b"]].groupby(found.labels)
        assert_array_equal(table.rows, by_cluster.size())
        assert_allclose(table[["a_mean", "b_mean"]], by_cluster.mean())
        assert_allclose(table[["a_sd", "b_sd"]], by_cluster.std(ddof=0))
    assert isinstance(clusters.apply(pl.from_pandas(TABLE)).describe(), pl.DataFrame)
    assert all(part in clusters._repr_html_() for part in ("<th>b_mean</th>", "data:image/png"))


def test_weights_count_as_copies():
    rows, weights = TABLE.dropna().to_numpy(), 1 + np.arange(282) % 3
    found = hdpvi.cluster(rows, weights=weights)
    copies = pd.DataFrame(rows.repeat(weights, axis=0)).groupby(found.labels.repeat(weights))
    assert_allclose(
        found.describe()[["rows", "x1_mean", "x1_sd"]].T, [copies.size(), copies.mean()[1], copies.std(ddof=0)[1]]
    )


def test_a_result_without_means_says_how_to_get_them(clusters):
    with pytest.warns(UserWarning, match=r"apply\(rows\)"):
        assert clusters.apply(iter([TABLE[:99], TABLE[99:]])).describe().rows.tolist() == [200, 100]


def test_documents_are_described_by_their_words():
    content = hdpvi.load(SAVED / "format-1.hdpvi")
    result = content["nrm"]
    found = hdpvi.Clustering(result, None, "").apply(content["counts"])
    words = [f"w{n}" for n in range(result.model.family.vocab_size)]
    expected = hdpvi.nrm.top_words(result.model, result.posterior, words, 8)
    table = found.describe(words)
    assert table.top_words.tolist() == [" ".join(expected[cluster]) for cluster in table.cluster]
    assert "data:image/png" in found._repr_html_()


def test_communities_are_described_as_networkx_counts_them(groups):
    nodes = groups.to_frame()
    assert nodes.node.tolist() == list(CLUB)
    for line in groups.describe().itertuples():
        own = nodes[nodes.community == line.community]
        degrees = dict(CLUB.degree(own.node))
        inside = 2 * CLUB.subgraph(own.node).number_of_edges() / sum(degrees.values())
        assert (line.nodes, line.best_linked) == (len(own), max(degrees, key=degrees.get))
        assert_allclose([line.mean_degree, line.inside_share], [np.mean(list(degrees.values())), inside])
        assert_allclose(line.membership, own.membership.mean(), rtol=1e-5)
        assert line.nearest == 1 - line.community
    assert all(part in groups._repr_html_() for part in ("<th>best_linked</th>", "data:image/png"))


def test_new_nodes_get_the_posterior_given_their_links(groups):
    links = [("new", "m0"), ("new", "m4"), ("new", "m33"), ("far", "new"), ("lost", "too")]
    table = groups.predict(links).set_index("node")
    shares = dict(zip(groups.node_ids, groups.memberships.astype(float), strict=True))
    blocks = mmsb.block_probabilities(groups.result.model, groups.result.posterior)
    joint = sum(shares.values())
    for node in ("m0", "m4", "m33"):
        joint = joint * (blocks @ shares[node]) / sum(blocks @ other for other in shares.values())
    assert_allclose(table.membership["new"], joint.max() / joint.sum(), rtol=1e-5)
    assert table.community[["m0", "new", "far", "lost"]].tolist() == [groups.labels[0]] * 3 + [-1]
    with pytest.raises(ValueError, match="none of these nodes"):
        groups.predict([("a", "b")])
