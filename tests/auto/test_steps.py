"""The compiled steps of `segment`, against enumeration of the paths."""

from itertools import product

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import hdpvi
from hdpvi.auto._segment import steps as _steps
from hdpvi.emissions import SharedGaussian
from hdpvi.hmm._internal import Chain


@pytest.mark.parametrize("log_change", [-2.0, -60.0], ids=["scaled", "a change below the floor needs log space"])
def test_steps_are_exact(log_change):
    x, means = np.float32([0, 0, 5, 10, 10]), np.array([0.0, 10.0])
    log_rows = np.array([[-0.1, -3], [-0.2, log_change], [log_change, -0.3]])
    chain = Chain(log_rows, np.c_[-(means**2) / 2, means], np.ones(2, bool))
    with jax.enable_x64():
        rows = _steps.encode(SharedGaussian([0.0], 1.0, 1.0), hdpvi.as_sequences(x))
        statistics, terms = jax.device_get(_steps.local_step(chain, rows))
        marginals, best = _steps.marginals(chain, rows), _steps.viterbi(chain, rows)

    paths = np.array(list(product(range(2), repeat=len(x))))
    sources = np.pad(paths[:, :-1] + 1, ((0, 0), (1, 0)))
    scores = (log_rows[sources, paths] + norm.logpdf(x, means[paths])).sum(1)
    counts = np.zeros((3, 2))
    np.add.at(counts, (sources, paths), softmax(scores)[:, None])
    assert_allclose(terms, logsumexp(scores), atol=1e-3)
    assert_allclose(statistics.counts, counts, atol=1e-4)
    assert_allclose(marginals[:, 1], softmax(scores) @ paths, atol=1e-4)
    assert_array_equal(best, paths[scores.argmax()])
