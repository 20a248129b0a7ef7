"""Tables are matched to a fit by their columns' names."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import hdpvi
from hdpvi import emissions, hmm, nrm
from tests.support import compilations, levels

KEY = jax.random.key(0)
X = levels().sequences
TABLES = [pd.DataFrame(x, columns=["a", "b"]) for x in X]
SWAPPED = [table[["b", "a"]] for table in TABLES]


@pytest.fixture(scope="module")
def fitted():
    """The prior is made from arrays, so only the fit sees names."""
    model = hmm.HDPHMM(emissions.Gaussian.from_data(X))
    return model, hmm.fit(KEY, model, TABLES)


def test_recordings_are_matched_to_the_first():
    data = hdpvi.as_sequences([TABLES[0], SWAPPED[1], X[2]])
    assert_array_equal(data.values, np.vstack(X[:3]))
    assert data.column_names == ("a", "b")


def test_a_fit_matches_tables_after_it_is_saved(fitted, tmp_path):
    model, result = fitted
    hdpvi.save(tmp_path / "fit", result)
    posterior, expected = hdpvi.load(tmp_path / "fit").posterior, hmm.viterbi(model, result.posterior, X)
    with compilations() as compiled:
        for data in (TABLES, SWAPPED, hdpvi.as_sequences(SWAPPED), [pd.DataFrame(x) for x in X]):
            assert_array_equal(hmm.viterbi(model, posterior, data), expected)
    assert not compiled


@pytest.mark.parametrize("data", [SWAPPED, hdpvi.Batches(lambda _: SWAPPED, 1)], ids=["tables", "batches"])
def test_a_continued_fit_matches_them(fitted, data):
    model, result = fitted
    again = hmm.fit(KEY, model, data, start=result, moves=False)
    assert again.posterior.column_names == ("a", "b")
    assert_allclose(again.posterior.emission_statistics, result.posterior.emission_statistics, rtol=0.01, atol=0.01)


def test_a_prior_from_a_table_matches_the_table_that_is_fitted(fitted):
    result = hmm.fit(KEY, hmm.HDPHMM(emissions.Gaussian.from_data(TABLES)), SWAPPED)
    assert result.elbo == fitted[1].elbo


def test_other_names_are_refused_if_one_has_moved_and_noted_if_none_has(fitted):
    model, result = fitted
    with pytest.raises(ValueError, match=r"columns \['b', 'c'\], where \['a', 'b'\] were expected"):
        hmm.viterbi(model, result.posterior, [table.set_axis(["b", "c"], axis=1) for table in TABLES])
    with pytest.warns(UserWarning, match="matched by position"):
        hmm.viterbi(model, result.posterior, [table.set_axis(["a", "c"], axis=1) for table in TABLES])


@pytest.mark.parametrize("family", [emissions.Poisson(), emissions.Multinomial(2)], ids=["dense", "documents"])
def test_a_stream_matches_its_chunks_and_later_rows(family):
    first, second = (table.abs().round() for table in TABLES[:2])
    model = nrm.NRMMixture(family)
    expected = nrm.fit(KEY, model, np.vstack([first, second])).posterior
    posterior = nrm.fit(KEY, model, iter([first, second[["b", "a"]]])).posterior
    jax.tree.map(assert_array_equal, posterior, expected)
    for read in (nrm.log_predictive, nrm.update):
        jax.tree.map(assert_array_equal, read(model, posterior, first[["b", "a"]]), read(model, expected, first.values))
    assert nrm.fit(KEY, model, first, shuffle=True).posterior.column_names == ("a", "b")


def test_a_row_of_a_frame_is_matched_by_its_names(fitted):
    model, result = fitted
    row = SWAPPED[0].iloc[7]
    expected = hmm.filter(model, result.posterior, X[0][7]).probabilities
    for data in row, pl.Series(X[0][7]), pl.from_pandas(SWAPPED[0][7:8]):
        assert_array_equal(hmm.filter(model, result.posterior, data).probabilities, expected)
    mixture = nrm.NRMMixture(emissions.Poisson())
    counts = TABLES[0].abs().round()
    posterior = nrm.fit(KEY, mixture, pl.from_pandas(counts), shuffle=True).posterior
    expected = nrm.log_predictive(mixture, posterior, counts.values[:50])
    rows = (row for _, row in counts[["b", "a"]][:50].iterrows())
    assert_array_equal(nrm.log_predictive(mixture, posterior, rows), expected)
    assert nrm.log_predictive(mixture, posterior, counts[["b", "a"]].iloc[7]) == expected[7]


def test_cluster_takes_any_container():
    table = pd.concat(TABLES[:2], ignore_index=True)
    found = hdpvi.cluster(pl.from_pandas(table))
    assert found.num_clusters == 3
    assert_array_equal(found.predict(pl.from_pandas(table[["b", "a"]])), found.labels)
    assert_array_equal(found.predict(sparse.dok_array(table.values)), found.labels)
    for first in np.unique(found.labels, return_index=True)[1]:
        assert found.predict(table[["b", "a"]].iloc[first]) == found.labels[first]
