"""The Gaussian mixture that suits a sample of vectors."""

import numpy as np
from scipy import sparse

from hdpvi import nrm
from hdpvi._foundation.devices import memory
from hdpvi._foundation.devices.memory import Need
from hdpvi._foundation.printing import counted
from hdpvi.auto._cluster.evidence import Prior, Sample
from hdpvi.auto._cluster.rows import Table
from hdpvi.auto._cluster.search import search
from hdpvi.data import as_sequences
from hdpvi.emissions import DiagonalGaussian, Family, Gaussian, ProjectedGaussian
from hdpvi.emissions._internal import NUM_AXES, Spread, in_ranges, measure, principal_axes, ranges

MOST_COLUMNS = 64  # that get a full covariance
ROWS_PER_AXIS = 4  # With fewer, a covariance cannot be told from a difference between clusters.
PATCHY = 0.05  # If more of the rows than this are partly missing, the family must be able to use them.
COPIES_OF_SAMPLE = 6  # while it is measured and scaled
# Whatever the sample shows, a later cluster may lie anywhere in this many times a cluster's volume. If the prior on
# means were narrower, a far cluster would open too broad, and swallow its neighbours.
LEAST_ROOM = 3000


def mixture_of_vectors(rng: np.random.Generator, sample: Table) -> tuple[nrm.NRMMixture, np.ndarray, str]:
    """The model, an (n,) first cluster for each row or else -1, and a sentence on what was chosen."""
    values = sample if isinstance(sample, np.ndarray) else _dense(sample)
    data, missing, labels = as_sequences(values), np.isnan(values), np.full(len(values), -1)
    spread, present = measure(data), ~missing.all(1)
    rows = in_ranges(spread)
    usable = ~np.isnan(rows).any(1)  # Wild values are left to open clusters of their own.
    family = None
    if usable.sum() >= ROWS_PER_AXIS and np.ptp(rows[usable], axis=0).any():
        family, labels[usable], description = _gaussians(rng, spread, rows[usable])
    if (partly := missing[present].any(1).mean()) > PATCHY or family is None:
        family = DiagonalGaussian.from_data(data)
        cause = f"{partly:.0%} of the rows have gaps" if partly > PATCHY else "there is too little to go by"
        description = f"Each cluster is a Gaussian with independent columns, since {cause}."
    return nrm.NRMMixture(family), labels, description


def _dense(sample: sparse.csr_array) -> np.ndarray:
    way_out = "pass whole counts, which stay sparse, or reduce the columns first"
    memory.check(Need(COPIES_OF_SAMPLE * 8 * np.prod(sample.shape), "a sparse matrix made dense", way_out))
    return sample.toarray()


def _gaussians(rng: np.random.Generator, spread: Spread, rows: np.ndarray) -> tuple[Family, np.ndarray, str]:
    """The family, the labels of the (n, D) `rows`, which are in units of their ranges, and a description."""
    varying, units = ~spread.constant, ranges(spread)
    most = min(MOST_COLUMNS if varying.sum() <= MOST_COLUMNS else NUM_AXES, max(len(rows) // ROWS_PER_AXIS, 2))
    middle = rows.mean(0)
    center, rows, jitter = spread.mean + units * middle, rows - middle, spread.tie_jitter / units**2
    axes, noise = principal_axes(rows, most)
    size = axes.shape[1]

    family: Family
    if size == varying.sum() and len(varying) <= 2 * MOST_COLUMNS:  # The prior holds the constant columns too.
        found = search(rng, Sample(rows[:, varying], np.diag(jitter[varying])))
        family, where = _in_data_units(_roomy(found.prior), spread, center), f"in {counted(size, 'column')}"
    else:
        sample = Sample(rows @ axes, axes.T * jitter @ axes)
        found = search(rng, sample)
        along = Gaussian(np.zeros(size), *_roomy(found.prior), sample.jitter)
        family = ProjectedGaussian(along, center, units, axes, noise, limits=spread.limits)
        share = (sample.rows**2).sum() / (rows**2).sum()
        where = f"along {size} principal {'axes' if size > 1 else 'axis'} of the {len(units):,} columns"
        where += f" ({share:.0%} of their variance)"
    strength = found.prior.dof - size - 1
    shapes = f"Shapes lean to a common one, which counts as {counted(round(strength), 'row')}."
    return family, found.labels, f"Each cluster is a Gaussian {where}. {shapes}"


def _roomy(prior: Prior) -> Prior:
    return prior._replace(mean_precision=min(prior.mean_precision, LEAST_ROOM ** (-2 / len(prior.scale))))


def _in_data_units(prior: Prior, spread: Spread, center: np.ndarray) -> Gaussian:
    """From the prior of the columns that vary, in units of their ranges."""
    varying, units = np.flatnonzero(~spread.constant), ranges(spread)
    scale = np.eye(len(units))
    scale[np.ix_(varying, varying)] = prior.scale
    return Gaussian(
        mean=center,
        mean_precision=prior.mean_precision,
        dof=prior.dof + len(spread.left_out),
        scale=scale * np.outer(units, units),
        jitter=spread.tie_jitter,
        limits=spread.limits,
        constant=spread.left_out,
    )
