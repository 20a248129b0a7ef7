"""The default prior of a switching linear system, from principal components on the host."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.stats import median_abs_deviation

from hdpvi.data import Sequences
from hdpvi.emissions import AutoRegressive
from hdpvi.mcmc._readout import Readout

MEDIAN_ROWS = 5  # A running median of this many removes glitches of one or two rows.
LEAST_CONFIDENCE = 0.5  # of a column's median, for a cell to count here
LEAST_NOISE = 1e-6  # of a column's variance
UNPREDICTED = 0.25  # of the variance of a step. The rest is taken for the sensors' noise and for predictable motion.
RIDGE = 1e-3  # of a latent's variance


def cleaned(data: Sequences, confidences: np.ndarray, robust: bool) -> np.ndarray:
    """(N, D) the rows, interpolated across missing and doubtful cells and, if `robust`, without brief glitches."""
    values = np.array(data.values, float)
    for column, own in enumerate(np.asarray(confidences).T):
        values[own < LEAST_CONFIDENCE * np.median(own[own > 0]), column] = np.nan
    centre = np.nanmedian(values, axis=0)
    for part in np.split(values, np.cumsum(data.lengths)[:-1]):
        for column, own in enumerate(part.T):
            seen = np.flatnonzero(~np.isnan(own))
            own[:] = np.interp(np.arange(len(own)), seen, own[seen]) if len(seen) else centre[column]
        if robust:
            medians = median_filter(part, (MEDIAN_ROWS, 1), mode="nearest")
            wild = np.abs(part - medians) > 3 * median_abs_deviation(
                np.diff(part, axis=0, prepend=part[:1]), scale="normal"
            )
            part[wild] = medians[wild]
    return values


def default_readout(values: np.ndarray, num_latent: int, tail_dof: float | None) -> Readout:
    """Loadings along the principal axes of the cleaned rows, for latents of unit variance."""
    centre = values.mean(0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(values.T)))
    if variances[-num_latent] <= LEAST_NOISE**2 * variances[-1] or not variances[-1]:
        raise ValueError(f"the data vary in fewer than num_latent={num_latent} directions")
    loadings = (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1][:, :num_latent]
    # White noise of variance v gives second differences of variance 6 v, and a smooth signal adds little to that.
    noise = (np.diff(values, 2, axis=0) ** 2).mean(0) / 6
    spread = values.var(0)
    return Readout(
        loadings,
        centre,
        np.maximum(noise, LEAST_NOISE * np.where(spread > 0, spread, spread.mean())),
        tail_dof=tail_dof,
    )


def projected(readout: Readout, values: np.ndarray) -> np.ndarray:
    """(N, L) the latents that best explain each cleaned row, under the prior's means."""
    weights = 1 / np.sqrt(readout.noise)
    return ((values - readout.intercept) * weights) @ np.linalg.pinv(readout.loadings * weights[:, None]).T


def default_dynamics(latents: Sequences, order: int) -> AutoRegressive:
    """A prior around each latent's autocorrelation that is worth L rows, and so leaves a state cheap to open."""
    usual = AutoRegressive.from_data(latents, order)
    size = usual.num_columns
    history = np.hstack([np.roll(latents.values, lag, axis=0) for lag in range(order)])
    return AutoRegressive(
        mean=usual.mean,
        precision=size * (np.atleast_2d(np.cov(history.T)) + RIDGE * np.eye(order * size)),
        dof=2 * size + 2,
        scale=(size + 1) * UNPREDICTED * usual.scale,
        center=usual.center,
        intercept_precision=1.0,
    )
