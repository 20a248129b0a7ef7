"""The exact posterior over partitions of a tiny data set, with beta integrated out by its moments."""

import itertools

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import gammaln, poch

from tests.mcmc import geweke

SEQUENCES = [np.array([0, 0, np.nan, 2, 2]), np.array([2.0, 0])]
X = np.concatenate(SEQUENCES)
FIRST = np.array([1, 0, 0, 0, 0, 1, 0], bool)
MODEL = geweke.model(1.0).replace(gamma=2.0)


def canonical(labels):
    order = {}
    return tuple(order.setdefault(label, len(order)) for label in labels)


def partitions(size):
    found = [()]
    for _ in range(size):
        found = [(*labels, label) for labels in found for label in range(max(labels, default=-1) + 2)]
    return found


def prior(z, num_slots):
    """p(partition), in the weak limit with `num_slots` or untruncated with None. p(z | beta) is a polynomial."""
    size, gamma = max(z) + 1, MODEL.gamma
    counts = np.zeros((size + 1, size), int)
    np.add.at(counts, (np.where(FIRST, 0, np.roll(z, 1) + 1), z), 1)
    alphas = np.r_[MODEL.start_alpha, np.full(size, MODEL.alpha)]
    by_tables = np.ones(1)  # by the total power of beta
    for state in range(size):
        own = np.ones(1)
        for row in range(size + 1):
            for seen in range(counts[row, state]):
                own = polynomial.polymul(own, [seen + MODEL.kappa * (row == state + 1), alphas[row]])
        powers = np.arange(len(own))
        if num_slots is None:
            moments = gamma * np.exp(gammaln(np.maximum(powers, 1)))
        else:
            moments = (num_slots - state) * poch(gamma / num_slots, powers)
        by_tables = np.convolve(by_tables, own * moments)
    totals = alphas + MODEL.kappa * (np.arange(size + 1) > 0)
    return (by_tables / poch(gamma, np.arange(len(by_tables)))).sum() / poch(totals, counts.sum(1)).prod()


def likelihood(z):
    counts = np.eye(max(z) + 1)[list(z)].T @ (X[:, None] == np.arange(3))
    return poch(0.4, counts).prod() / poch(1.2, counts.sum(1)).prod()


def posterior(num_slots, known=None):
    """A dict from partition to probability. `known` is (N,) labels, with -1 where unknown."""
    priors = {z: prior(z, num_slots) for z in partitions(len(X))}
    np.testing.assert_allclose(sum(priors.values()), 1)
    rows = [] if known is None else np.flatnonzero(known >= 0)
    joint = {
        z: p * likelihood(z)
        for z, p in priors.items()
        if p > 0 and all((z[s] == z[t]) == (known[s] == known[t]) for s, t in itertools.combinations(rows, 2))
    }
    total = sum(joint.values())
    return {z: p / total for z, p in joint.items()}


def misfit(drawn, expected):
    """The z-score of Pearson's statistic for independent (draws, N) paths. Rare partitions are pooled."""
    index = {z: number for number, z in enumerate(expected)}
    seen = np.bincount([index[canonical(z)] for z in drawn.tolist()], minlength=len(index))
    means = len(drawn) * np.array(list(expected.values()))
    cells = np.unique(np.where(means < 5, -1, np.arange(len(means))), return_inverse=True)[1]
    seen, means = np.bincount(cells, seen), np.bincount(cells, means)
    return (((seen - means) ** 2 / means).sum() - (len(means) - 1)) / np.sqrt(2 * (len(means) - 1))
