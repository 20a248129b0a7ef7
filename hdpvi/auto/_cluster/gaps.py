"""Values for the missing cells of a sample, which only the search sees. The mixture integrates them out."""

import numpy as np
from scipy.special import logsumexp

from hdpvi._foundation.numerics.groups import compact
from hdpvi.emissions import Gaussian, ProjectedGaussian
from hdpvi.nrm._internal import HostVectors

NUM_DONORS = 8
BORROWING_ROUNDS = 2
BLOCK_ROWS = 256
FITTING_ROUNDS = 5


def borrowed(rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
    """A row's gaps have the values of a row that is near it in the cells that it has.

    Gaps start at their columns' means, and each round finds nearer donors.
    """
    seen = ~np.isnan(rows)
    patchy = np.flatnonzero(~seen.all(1))
    if not len(patchy):
        return rows
    known = np.where(seen, rows, 0)
    filled = known.copy()
    count = min(NUM_DONORS, len(rows))
    for _ in range(BORROWING_ROUNDS):
        for part in np.array_split(patchy, len(patchy) // BLOCK_ROWS + 1):
            distances = seen[part] @ (filled**2).T - 2 * known[part] @ filled.T
            donors = np.argpartition(distances, count - 1, axis=1)[:, :count]
            # Each gap takes the value of a random donor that has the cell, or else a donor's filled value.
            chosen = (seen[donors] + rng.random((*donors.shape, rows.shape[1]))).argmax(1)
            values = filled[np.take_along_axis(donors, chosen, 1), np.arange(rows.shape[1])]
            filled[part] = np.where(seen[part], known[part], values)
    return filled


def drawn(
    rng: np.random.Generator, family: Gaussian | ProjectedGaussian, values: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """The (n, D) values with their gaps drawn from a mixture, which starts from these labels.

    Rows that borrowed from several clusters form pieces of their own. The cells that were seen do not need those.
    """
    rows = HostVectors(family, values)
    statistics = np.zeros((rows.num_features, labels.max() + 1))
    least_gain = rows.inputs.shape[1] * np.log(len(values))
    for _ in range(FITTING_ROUNDS):
        statistics = rows.summed(statistics, labels, np.ones(len(values)))
        logits = rows.scores(statistics)
        kept = _needed(logits, statistics[0], least_gain)
        logits = logits[:, kept] + np.log(statistics[0, kept])
        chosen = (logits + rng.gumbel(size=logits.shape)).argmax(1)
        statistics = statistics[:, kept[np.unique(chosen)]]
        labels = compact(chosen)
    return rows.drawn(rng, statistics, labels)


def _needed(scores: np.ndarray, sizes: np.ndarray, least_gain: float) -> np.ndarray:
    """The pieces without which the log-likelihood would fall by `least_gain`. The smallest are tried first."""
    densities = np.exp(scores - logsumexp(scores, 1, keepdims=True)) * sizes
    kept = np.ones(len(sizes), bool)
    for piece in np.argsort(sizes)[:-1]:
        others = kept & (np.arange(len(sizes)) != piece)
        with_it, without = (densities @ mask / sizes[mask].sum() + np.finfo(float).tiny for mask in (kept, others))
        kept[piece] = np.log(with_it / without).sum() > least_gain
    return np.flatnonzero(kept)
