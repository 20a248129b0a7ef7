"""Gradients of the log-normalisers of packed sequences, under weights that strain the scaled recursion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hdpvi.markov import _packed
from hdpvi.markov._lanes import as_lanes
from tests.oracles import smooth_by_enumeration

CASES = {
    "opposite weights on one raised entry": (
        [0, 0], [[0, -80], [-1, 0]], [[[0, -50], [-200, 0]], [[0, -60], [-200, 0]]], [1, -1],
    ),
    "a huge weight on entries near the floor": (
        [0, -34], [[0, -34], [-34, 0]], [[[-200, 0], [0, -200], [-200, 0]]], [1e12],
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_weighted_gradients_equal_enumeration(case):
    initial, transitions, values, weights = (jnp.array(x, jnp.float32) for x in CASES[case])
    count, steps, size = values.shape

    def total(transitions, values):
        chain = _packed.Potentials(initial, transitions), values.reshape(-1, size), as_lanes(values, None)[0]
        return weights @ _packed.log_normalizers("auto", count, *chain, jnp.repeat(jnp.arange(count), steps))

    slopes = jax.jit(jax.grad(total, (0, 1)))(transitions, values)
    chains = ([np.array(x, float) for x in (initial, transitions, rows)] for rows in values)
    _, marginals, counts = map(np.array, zip(*(smooth_by_enumeration(*chain) for chain in chains), strict=True))
    tolerance = 1e-4 * np.abs(weights).max()
    assert_allclose(slopes[0], np.tensordot(weights, counts, 1), atol=tolerance)
    assert_allclose(slopes[1], weights[:, None, None] * marginals, atol=tolerance)
