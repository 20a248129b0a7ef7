"""Default priors on generated data of the kinds that ruin plain moments."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from hdpvi import emissions, hmm, metrics, nrm
from hdpvi.emissions import _groups, _spread
from tests.support import levels

KEY = jax.random.key(0)
KINDS = [emissions.Gaussian, emissions.DiagonalGaussian, emissions.SharedGaussian]


def blobs(num_clusters, num_rows, seed=0):
    """Unit Gaussians on a grid, 10 apart."""
    rng = np.random.default_rng(seed)
    z, side = rng.integers(num_clusters, size=num_rows), int(np.ceil(num_clusters**0.5))
    return 10 * np.c_[z // side, z % side] + rng.normal(size=(num_rows, 2)), z


def clustered(family, x):
    model = nrm.NRMMixture(family)
    return nrm.assignments(model, nrm.fit(KEY, model, x).posterior, x)


def segmented(family, x):
    model = hmm.HDPHMM(family)
    return hmm.viterbi(model, hmm.fit(KEY, model, x).posterior, x)


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), kind=st.sampled_from(KINDS), num_rows=st.sampled_from([40, 300, 2500]))
def test_the_order_of_the_rows_is_ignored(seed, kind, num_rows):
    x, _ = blobs(3, num_rows, seed)
    x[:, 1] = x[:, 1].round()
    jax.tree.map(assert_array_equal, kind.from_data(x), kind.from_data(x[np.argsort(x[:, 0])]))


@pytest.mark.parametrize(("num_clusters", "num_rows"), [(1, 500), (3, 500), (20, 2000), (100, 1500)])
def test_the_variance_is_that_within_a_cluster(num_clusters, num_rows):
    family = emissions.Gaussian.from_data(blobs(num_clusters, num_rows)[0])
    assert_allclose(np.diag(family.scale) / (family.dof - 3), _spread.SLACK, rtol=0.5)


@pytest.mark.parametrize("kind", [*KINDS, emissions.AutoRegressive])
@pytest.mark.parametrize(("value", "count"), [(-99, 1), (1e20, 1), (1e300, 3), (-9999, 120)])
def test_a_wild_value_counts_as_a_missing_one(kind, value, count):
    wild, missing = blobs(3, 400)[0], blobs(3, 400)[0]
    wild[:count, 0], missing[:count, 0] = value, np.nan
    jax.tree.map(assert_array_equal, kind.from_data(wild), kind.from_data(missing))


def test_the_strength_has_the_best_evidence_by_the_chain_rule():
    rng = np.random.default_rng(0)
    labels = np.arange(60) % 4
    groups = _groups._grouped(rng.normal(size=(60, 2)) * np.array([0.6, 1, 1, 1.7])[labels, None], labels, np.zeros(2))

    def evidence(strength):
        total = 0
        for label in range(4):
            # 14 orthonormal contrasts of a group's 15 rows are independent draws about zero.
            contrasts = np.linalg.svd(np.ones((1, 15)))[2][1:] @ groups.residuals[labels == label]
            for seen, row in enumerate(contrasts):
                scale, dof = (
                    strength * np.diag(groups.noise) + contrasts[:seen].T @ contrasts[:seen],
                    2 + strength + seen,
                )
                total += stats.multivariate_t(shape=scale / dof, df=dof).logpdf(row)
        return total

    best = max(np.geomspace(1, 100, _groups.NUM_STRENGTHS), key=evidence)
    assert 1 < best < 100
    assert _groups.strength(groups, np.zeros(2), 100) == pytest.approx(best)


def test_many_small_clusters_are_found_in_a_sorted_stream():
    x, z = blobs(20, 1000)
    order = np.argsort(x[:, 0])
    assert metrics.hamming_distance(z[order], clustered(emissions.Gaussian.from_data(x[order]), x[order])) < 0.01


def test_a_far_row_does_not_merge_a_stream():
    x, z = blobs(3, 1000)
    x[777] = -9999
    with pytest.warns(UserWarning, match="column 0 has 1 value far outside"):
        assert metrics.hamming_distance(z, clustered(emissions.Gaussian.from_data(x), x)) < 0.002


@pytest.mark.parametrize("kind", KINDS[:2])
def test_constant_columns_change_no_label(kind):
    x, z = blobs(3, 500)
    padded = np.c_[np.zeros((500, 20)), x, np.full((500, 20), 7.0)]
    assert_array_equal(clustered(kind.from_data(padded), padded), clustered(kind.from_data(x), x))
    assert metrics.hamming_distance(z, clustered(kind.from_data(x), x)) < 0.01


def test_an_autoregression_leaves_a_constant_column_out(x64):
    x = np.random.default_rng(0).normal(size=(50, 2)).cumsum(0)

    def fitted(x):
        family = emissions.AutoRegressive.from_data(x, order=2)
        inputs = family.encode(x[2:], np.stack([x[1:-1], x[:-2]], axis=1))
        return family.parameters(family.mean_weights(family.features(inputs).sum(0)))

    plain, padded = fitted(x), fitted(np.insert(x, 1, 7, axis=1))
    assert_allclose(padded["coefficients"], np.insert(np.insert(plain["coefficients"], [1, 3], 0, 1), 1, 0, 0))
    assert_allclose(padded["intercept"], np.insert(plain["intercept"], 1, 7))


def test_a_column_that_was_constant_and_now_varies_is_named():
    x, _ = blobs(3, 50)
    model = nrm.NRMMixture(emissions.Gaussian.from_data(np.c_[x, np.ones(50)]))
    with pytest.warns(UserWarning, match="column 2 varies, but is left out"):
        nrm.fit(KEY, model, np.c_[x, x[:, 0]])


@pytest.mark.parametrize("columns", [[0], [0, 1]])
def test_a_fill_value_does_not_merge_states(columns):
    x, z = map(np.array, levels())
    x[3, 77, columns] = 1e20
    with pytest.warns(UserWarning, match=r"holds 1e\+20|far outside"):
        assert metrics.hamming_distance(z, segmented(emissions.Gaussian.from_data(x), x)) < 0.005


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: np.round(x / 3) * 3, "column 0 takes only [45] values"),
        (lambda x: np.clip(x, -1, 5.5), r"column 0 has \d+% of its values at its limit of 5.5"),
        (lambda x: np.dstack([x @ [1, 2], np.random.default_rng(0).random((6, 200)) < 0.3]), "column 1 takes only 2"),
    ],
    ids=["coarse", "saturated", "flag"],
)
def test_repeated_values_are_named_and_do_not_split_states(spoil, message):
    x, z = map(np.array, levels())
    with pytest.warns(UserWarning, match=message):
        assert metrics.hamming_distance(z, segmented(emissions.Gaussian.from_data(spoil(x)), spoil(x))) < 0.005


def test_a_warning_uses_the_name_of_the_column_and_a_product_needs_none():
    x, z = blobs(3, 500)
    table = pd.DataFrame({"x": x[:, 0], "door": np.arange(500) % 3 == 0, "y": x[:, 1]})
    with pytest.warns(UserWarning, match="column 'door' takes only 2 values"):
        clustered(emissions.DiagonalGaussian.from_data(table), table)
    with warnings.catch_warnings(action="error"):
        assert metrics.hamming_distance(z, clustered(emissions.Product.from_data(table), table)) < 0.01


@pytest.mark.ci
def test_distant_states_stay_apart_in_many_columns():
    rng, z = np.random.default_rng(0), np.arange(2000) // 50 % 3
    x = 3 * rng.normal(size=(3, 48))[z] + rng.normal(size=(2000, 48))
    assert metrics.hamming_distance(z, segmented(emissions.Gaussian.from_data(x), x)) == 0


@pytest.mark.parametrize(("cells", "rows"), [(0.4, 0), (0, 0.9)])
def test_gaps_in_short_data_do_not_shrink_the_prior(cells, rows):
    rng = np.random.default_rng(0)
    x = rng.normal(8 * (np.arange(300)[:, None] % 2), size=(300, 3))
    x[(rng.random(x.shape) < cells) | (rng.random((300, 1)) < rows)] = np.nan
    family = emissions.Gaussian.from_data(x)
    variances = np.diag(family.scale) / (family.dof - 4)
    assert variances.min() > 0.5
    assert variances.max() < 4
