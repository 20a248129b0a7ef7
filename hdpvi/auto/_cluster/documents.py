"""The multinomial mixture that suits a sample of documents."""

import jax
import numpy as np
from scipy import sparse

from hdpvi import nrm
from hdpvi.auto._cluster.rows import Table
from hdpvi.emissions import Multinomial
from hdpvi.nrm._internal import uninterrupted

HELD_OUT = 0.2  # of the sample
CONCENTRATIONS = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003)  # of the average word, from the fewest clusters to the most
MASSES = (10.0, 1.0, 100.0)  # The concentration is chosen under the first.
USUAL = (0.1, 1.0)  # the concentration and mass where there is nothing to choose by

# Real documents are predicted best by a cluster for nearly each, which is no answer. So a prior is refused if more
# than this share of them end up alone, and more than this many.
LONELY_SHARE, MOST_LONELY = 0.02, 10
ALONE = 1.5  # rows: a smaller cluster is of one document
CHECK_EVERY = 512  # documents, since such a fit soon grows slow


def are_counts(table: Table) -> bool:
    """Whether it is sparse, and holds only counts."""
    if not sparse.issparse(table):
        return False
    values = sparse.csr_array(table).data
    return bool((np.isfinite(values) & (values >= 0) & (values == np.floor(values))).all())


def mixture_of_documents(counts: sparse.csr_array) -> tuple[nrm.NRMMixture, str]:
    """The prior under which one pass over most of the shuffled `counts` best predicts the rest, and a sentence."""
    held_out, scores = int(HELD_OUT * counts.shape[0]), dict[tuple[float, float], float]()
    train, test = counts[held_out:], counts[:held_out]

    def is_usable(concentration: float, mass: float) -> bool:
        result = _fit_unless_lonely(_model(train, concentration, mass), train)
        if result is not None:
            scores[concentration, mass] = nrm.log_predictive(result.model, result.posterior, test).sum()
        return result is not None

    def best() -> tuple[float, float]:
        return max(scores, key=scores.__getitem__, default=USUAL)

    if train.nnz and test.nnz:
        with uninterrupted():
            for concentration in CONCENTRATIONS:
                if not is_usable(concentration, MASSES[0]):
                    break
            concentration = best()[0]
            for mass in MASSES[1:]:
                is_usable(concentration, mass)
    concentration, mass = best()
    description = (
        f"Each cluster is a distribution over words, with a prior count of {concentration:g} for the average word "
        f"and a mass of {mass:g}{', chosen on held-out documents' * bool(scores)}."
    )
    return _model(counts, concentration, mass), description


def _model(counts: sparse.csr_array, concentration: float, mass: float) -> nrm.NRMMixture:
    """Half of the pseudocounts follow the words' frequencies, so a new cluster need not learn the common ones."""
    frequencies = counts.sum(0) + 1 / counts.shape[1]
    shape = (1 + frequencies / frequencies.mean()) / 2
    return nrm.NRMMixture(Multinomial(counts.shape[1], concentration * shape), mass)


def _fit_unless_lonely(model: nrm.NRMMixture, counts: sparse.csr_array) -> nrm.Result | None:
    result, most = None, max(LONELY_SHARE * counts.shape[0], MOST_LONELY)
    for first in range(0, counts.shape[0], CHECK_EVERY):
        rows = counts[first : first + CHECK_EVERY]
        result = nrm.fit(jax.random.key(0), model, rows, start=result, merge_threshold=None, progress=False)
        # Early on, true clusters have had no time to fill.
        patience = np.sqrt(counts.shape[0] / (first + rows.shape[0]))
        if (result.posterior.sizes[result.posterior.active] < ALONE).sum() > patience * most:
            return None
    return result
