"""Algorithms 1 and 2 of Tank, Foti and Fox in plain NumPy, line by line, with the errata's density of U."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax


def new_weight(n, clusters, a, sigma, tau):
    def slope(v):  # of n v - (n - sigma K) log(e^v + tau) - a / sigma (e^v + tau)^sigma
        u = np.exp(v)
        return n - (n - sigma * clusters) * u / (u + tau) - a * u * (u + tau) ** (sigma - 1)

    return a * (np.exp(brentq(slope, -50, 50, xtol=1e-13)) + tau) ** sigma if n else a


def prior_weights(q, n, a, sigma, tau):
    clusters = (1 - np.prod(1 - q, axis=0)).sum()
    with np.errstate(divide="ignore"):
        return np.log(np.r_[np.maximum(q.sum(0) - sigma, 0), new_weight(n, clusters, a, sigma, tau)])


def run(x, predictive, epochs, a, sigma, tau, epsilon=0.5):
    """The (N, K) soft assignments. predictive(row, x, weights) is a cluster's log predictive density."""
    q = np.zeros((len(x), 0))
    for epoch in range(epochs):
        for i, row in enumerate(x):
            q[i] = 0
            likelihoods = [predictive(row, x, weights) for weights in (*q.T, np.zeros(len(x)))]
            shares = softmax(prior_weights(q, len(x) - 1 if epoch else i, a, sigma, tau) + likelihoods)
            if shares[-1] > epsilon:
                q = np.c_[q, np.zeros(len(x))]
            q[i] = shares[: q.shape[1]] / shares[: q.shape[1]].sum()
            if epoch:
                q = q[:, q.sum(0) >= epsilon]
    return q


def log_predictive(row, x, q, predictive, a, sigma, tau):
    prior = prior_weights(q, len(x), a, sigma, tau)
    return logsumexp(prior + [predictive(row, x, weights) for weights in (*q.T, np.zeros(len(x)))]) - logsumexp(prior)
