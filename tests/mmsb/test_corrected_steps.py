"""The pure steps of the degree-corrected model, against its driver."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hdpvi
from hdpvi import metrics, mmsb

KEY = jax.random.key(0)
BLOCKS = np.arange(60) // 20
RNG = np.random.default_rng(0)
PAIRS = np.argwhere(RNG.random((60, 60)) < np.where(BLOCKS[:, None] == BLOCKS, 0.3, 0.02))
WEIGHTS = RNG.integers(1, 4, len(PAIRS))


@pytest.mark.parametrize(("overlapping", "directed"), [(False, True), (True, False)])
def test_they_find_the_communities_under_jit_and_continue_a_fit(overlapping, directed):
    graph = hdpvi.Graph.from_edges(PAIRS, 60, directed, missing=[(0, 1), (5, 40)], weights=WEIGHTS)
    model = mmsb.DegreeCorrected(overlapping)

    @jax.jit
    def run(graph):
        return mmsb.laps(model, mmsb.init(KEY, model, graph, max_communities=3), graph, 30)

    posterior, trace = run(graph)
    assert metrics.hamming_distance(BLOCKS, np.asarray(mmsb.memberships(posterior)).argmax(1)) == 0
    within, across = mmsb.link_probability(model, posterior, [(2, 3), (2, 50)])
    assert within > 3 * across

    fitted = mmsb.fit(KEY, model, graph, start=np.asarray(posterior.memberships), moves=False, tolerance=1e-7)
    assert trace[-1] > 0.99 * fitted.elbo
    assert_allclose(mmsb.elbo(model, fitted.posterior, graph), fitted.elbo, rtol=1e-3)
    statistics = mmsb.local_step(model, fitted.posterior, graph)
    assert_allclose(mmsb.global_step(model, fitted.posterior, statistics).within, fitted.posterior.within, rtol=1e-2)
    older = fitted.posterior.replace(counts=None, weights=None)
    assert mmsb.laps(model, older, graph, 30)[1][-1] > 0.98 * fitted.elbo


def test_a_posterior_of_the_other_model_is_refused():
    graph = hdpvi.Graph.from_edges(PAIRS, 60)
    posterior = mmsb.init(KEY, mmsb.DegreeCorrected(), graph, max_communities=3)
    with pytest.raises(TypeError, match="posterior must be of type Posterior"):
        mmsb.local_step(mmsb.HDPMMSB(), posterior, graph)
