"""Slow, obvious calculations that the library is held against."""

import itertools

import numpy as np
from scipy.special import logsumexp


def enumerate_paths(log_initial, log_transitions, log_likelihoods):
    """Every path of a tiny chain, and its log weight."""
    steps, size = log_likelihoods.shape
    paths = np.array(list(itertools.product(range(size), repeat=steps)))
    scores = log_initial[paths[:, 0]] + log_likelihoods[np.arange(steps), paths].sum(1)
    return paths, scores + log_transitions[paths[:, :-1], paths[:, 1:]].sum(1)


def smooth_by_enumeration(log_initial, log_transitions, log_likelihoods):
    paths, scores = enumerate_paths(log_initial, log_transitions, log_likelihoods)
    total = logsumexp(scores)
    weights = np.exp(scores - total) if np.isfinite(total) else np.zeros(len(scores))
    one_hot = np.eye(len(log_initial))[paths]
    counts = np.einsum("p,pti,ptj->ij", weights, one_hot[:, :-1], one_hot[:, 1:])
    return total, np.einsum("p,ptk->tk", weights, one_hot), counts


def smooth_in_log_space(log_initial, log_transitions, log_likelihoods):
    """The textbook alpha-beta recursions."""
    alpha, beta = np.zeros((2, *log_likelihoods.shape))
    alpha[0] = log_initial + log_likelihoods[0]
    for t in range(1, len(alpha)):
        alpha[t] = np.logaddexp.reduce(alpha[t - 1][:, None] + log_transitions, axis=0) + log_likelihoods[t]
        beta[-t - 1] = np.logaddexp.reduce(log_transitions + log_likelihoods[-t] + beta[-t], axis=1)
    total = logsumexp(alpha[-1])
    pairs = alpha[:-1, :, None] + log_transitions + (log_likelihoods + beta)[1:, None, :]
    return total, np.exp(alpha + beta - total), np.exp(pairs - total).sum(0)
