"""The steps on the host, against those in JAX and against sums over every pair."""

from itertools import combinations

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from hdpvi import Graph, datasets, mmsb
from hdpvi.mmsb._internal import Network, Results, overlapping, roles, separate
from hdpvi.mmsb._partition import label_evidence

PAIRS = datasets.planted_partition(0, sizes=(12, 10, 8), mean_degree=8).pairs
WEIGHTS = np.random.default_rng(0).uniform(1, 3, len(PAIRS) - 4)
GRAPH = Graph.from_edges(PAIRS[4:], 30, directed=True, missing=PAIRS[:4], weights=WEIGHTS)
NETWORK = Network.of(GRAPH)
SHARES = np.random.default_rng(0).dirichlet(np.full(3, 5.0), 30)


@pytest.mark.parametrize("steps", [separate, pytest.param(overlapping, marks=pytest.mark.ci)])
def test_a_lap_is_that_of_the_pure_steps(steps):
    state = steps.lap(NETWORK, steps.begin(NETWORK, SHARES))
    before, after = (Results(GRAPH, NETWORK, None).of(each, [0], True) for each in (state, steps.lap(NETWORK, state)))
    with jax.enable_x64():
        statistics = mmsb.local_step(before.model, before.posterior, GRAPH)
        expected = mmsb.global_step(before.model, before.posterior, statistics)
        elbo = mmsb.elbo(before.model, before.posterior, statistics)
    order, expected_order = np.argsort(after.posterior.within), np.argsort(expected.within)
    assert_allclose(after.posterior.memberships[:, order], np.asarray(expected.memberships)[:, expected_order], 1e-5)
    assert_allclose(after.posterior.within[order], np.sort(expected.within), 1e-5)
    assert_allclose(steps.lap(NETWORK, state).elbo, elbo, 1e-5)


def test_roles_against_sums_over_every_pair():
    state = roles.begin(NETWORK, SHARES)
    counts = NETWORK.counts.toarray()
    exposures = np.outer(NETWORK.sent, NETWORK.received)
    exposures = (exposures + exposures.T - NETWORK.hidden.toarray()) * (1 - np.eye(30))
    sums = np.zeros((2, 3, 3))
    for i, j in combinations(range(30), 2):
        both = np.outer(SHARES[i], SHARES[j])
        sums += np.multiply.outer([exposures[i, j], counts[i, j]], both + both.T - np.diag(np.diag(both)))
    rates, shapes = state.strength + sums
    log_rates = special.digamma(shapes) - np.log(rates)
    divergences = (shapes - state.strength) * special.digamma(shapes) - special.gammaln(shapes)
    divergences += special.gammaln(state.strength) + state.strength * np.log(rates / state.strength)
    divergences += shapes * (state.strength - rates) / rates
    fit = np.triu(sums[1] * log_rates - sums[0] * shapes / rates - divergences).sum()
    single = special.gammaln(1 + counts.sum() / 2) - (1 + counts.sum() / 2) * np.log1p(exposures.sum() / 2)
    labels = label_evidence(SHARES.sum(0)) + np.log(31) + special.entr(SHARES).sum()
    assert_allclose(state.elbo, fit - single + labels)

    logits = counts @ SHARES @ log_rates - exposures @ SHARES @ (shapes / rates) + separate.log_weights(SHARES.sum(0))
    assert_allclose(roles.lap(NETWORK, state).memberships, 0.3 * SHARES + 0.7 * special.softmax(logits, 1))
