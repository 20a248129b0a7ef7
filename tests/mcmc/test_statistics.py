"""Statistics from the native kernel and from sorted blocks, against the plain product."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hdpvi
from hdpvi import emissions
from hdpvi.emissions._internal import observe
from hdpvi.mcmc._statistics import _sorted_products, label_statistics, part_statistics

SIZE, ROWS = 12, 1600
FAMILY = emissions.AutoRegressive(np.eye(6), 1.0, 8, 1.0)
statistics = jax.jit(label_statistics, static_argnums=3)
sorted_products = jax.jit(_sorted_products, static_argnums=2)


@settings(max_examples=20)
@given(seed=st.integers(0, 2**16), evenness=st.sampled_from([0.01, 0.3, 100]), missing=st.sampled_from([0, 0.1, 0.9]))
def test_each_way_gives_each_states_statistics(seed, evenness, missing):
    rng = np.random.default_rng(seed)
    x = np.where(rng.random((ROWS, 1)) < missing, np.nan, rng.normal(size=(ROWS, 6)))
    labels = rng.choice(SIZE, ROWS, p=rng.dirichlet(np.full(SIZE, evenness)))
    rows = observe(FAMILY, hdpvi.as_sequences(x), np.float32)
    expected = (np.eye(SIZE)[labels].T * np.asarray(rows.observed)) @ np.asarray(FAMILY.features(rows.inputs), float)
    assert "sort" in str(statistics.trace(FAMILY, rows, labels, SIZE).jaxpr)
    assert_allclose(statistics(FAMILY, rows, labels, SIZE), expected, rtol=1e-4, atol=1e-3)
    in_blocks = sorted_products(rows.inputs, np.where(rows.observed, labels, SIZE), SIZE)
    assert_allclose(in_blocks, expected, rtol=1e-4, atol=1e-3)
    two = part_statistics(FAMILY, rows, np.r_[:ROWS, -1], np.append(labels, 0)[:, None] == np.arange(2))
    assert_allclose(two, expected[:2], rtol=1e-4, atol=1e-3)
