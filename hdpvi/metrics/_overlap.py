"""How well two sets of overlapping communities agree."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import entr

from hdpvi._foundation.checks import real
from hdpvi.metrics._arrays import numbers


def overlapping_nmi(true: ArrayLike, estimated: ArrayLike, threshold: float = 0.1) -> float:
    """Normalised mutual information between two covers, in the form of McDaid, Greene and Hurley (2011). One is best.

    A community is a yes or no for each node, and is explained by the community of the other cover that leaves it least
    entropy. With H(X) and H(X | Y) summed over the communities of X, the score is

        (H(X) - H(X | Y) + H(Y) - H(Y | X)) / (2 max(H(X), H(Y)))

    Args:
        true: (N, K) shares or booleans.
        estimated: (N, L) likewise.
        threshold: a node is in the communities in which its share is more than this.

    Returns:
        A number from 0 to 1.

    >>> overlapping_nmi([[1, 0], [1, 1], [0, 1]], [[0, 1], [0.5, 0.5], [0.95, 0.05]])
    1.0
    """
    threshold = real("threshold", threshold, least=0, below=1)
    first = _cover("true", true, threshold)
    second = _cover("estimated", estimated, threshold)
    if len(first) != len(second):
        raise ValueError(f"true has {len(first)} nodes, but estimated has {len(second)}")
    first_entropy, first_explained = _explained(first, second)
    second_entropy, second_explained = _explained(second, first)
    most = max(first_entropy, second_entropy)
    return (first_explained + second_explained) / (2 * most) if most else 1.0


def _cover(name: str, shares: ArrayLike, threshold: float) -> np.ndarray:
    array = numbers(name, shares)
    if array.ndim != 2 or not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite shares of shape (N, K), got shape {array.shape}")
    return (array > threshold).astype(float)


def _explained(cover: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """H(X), and H(X) - H(X | Y). A community that is more like another's complement explains nothing of it."""
    size = len(cover)

    def term(count: np.ndarray) -> np.ndarray:
        return entr(count / size)

    own = cover.sum(0)[:, None]
    theirs = other.sum(0)
    both = cover.T @ other
    agreeing = term(both) + term(size - own - theirs + both)
    differing = term(own - both) + term(theirs - both)
    entropy = term(own) + term(size - own)
    left = np.where(agreeing >= differing, agreeing + differing - (term(theirs) + term(size - theirs)), entropy)
    return float(entropy.sum()), float(entropy.sum() - left.min(1).sum())
