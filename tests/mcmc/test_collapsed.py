"""The mixture's Gibbs sampler against the enumerated posterior over partitions."""

import itertools

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC
from scipy import integrate, sparse
from scipy.special import gammaln, softmax

from hdpvi import emissions, mcmc, nrm

COUNTS = np.array([[3, 0, 0], [6, 1, 0], [0, 0, 0], [0, 2, 1], [0, 1, 2], [1, 1, 1]])
ROWS = COUNTS[COUNTS.any(1)]
MASS, TAU = 1.5, 2.0


def canonical(labels):
    order = {}
    return tuple(order.setdefault(label, len(order)) for label in labels)


def log_joint(partition, sigma):
    """log p(x, partition), with U integrated numerically."""
    sizes, n = np.bincount(partition), len(partition)

    def density(u):
        exponent = ((u + TAU) ** sigma - TAU**sigma) / sigma if sigma else np.log1p(u / TAU)
        return u ** (n - 1) * (u + TAU) ** (sigma * len(sizes) - n) * np.exp(-MASS * exponent)

    prior = (
        np.log(integrate.quad(density, 0, np.inf)[0])
        - gammaln(n)
        + (np.log(MASS) + gammaln(sizes - sigma) - gammaln(1 - sigma)).sum()
    )
    totals = np.eye(len(sizes))[list(partition)].T @ ROWS
    return prior, (gammaln(totals + 0.5) - gammaln(0.5)).sum() - (gammaln(totals.sum(1) + 1.5) - gammaln(1.5)).sum()


@pytest.mark.parametrize("sigma", [0, 0.5])
def test_partitions_follow_the_enumerated_posterior(sigma):
    partitions = sorted({canonical(labels) for labels in itertools.product(range(5), repeat=5)})
    priors, likelihoods = np.transpose([log_joint(partition, sigma) for partition in partitions])
    assert np.exp(priors).sum() == pytest.approx(1)
    kernel = mcmc.CollapsedGibbs(nrm.NRMMixture(emissions.Multinomial(3, 0.5), MASS, sigma, TAU), max_clusters=5)
    run = MCMC(kernel, num_warmup=50, num_samples=8000, progress_bar=False)
    run.run(jax.random.key(0), sparse.csr_array(COUNTS), extra_fields=("assignments",))
    drawn = np.asarray(run.get_extra_fields()["assignments"])
    assert (drawn[:, 2] == -1).all()
    observed = np.bincount(
        [partitions.index(canonical(labels)) for labels in np.delete(drawn, 2, 1)], minlength=52
    ) / len(drawn)
    assert np.abs(observed - softmax(priors + likelihoods)).sum() / 2 < 0.04
    assert not run.get_samples()["capacity_exceeded"].any()


def test_too_little_capacity_is_reported():
    model = nrm.NRMMixture(emissions.Gaussian([0], 1e-3, 20, 18))
    run = MCMC(
        mcmc.CollapsedGibbs(model, max_clusters=2),
        num_warmup=3,
        num_samples=3,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    run.run(jax.random.key(0), np.array([0.0, 50, 100, 150]))
    assert run.get_samples()["capacity_exceeded"].all()
    assert run.get_samples()["num_clusters"].max() == 2
