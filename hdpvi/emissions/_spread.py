"""Location and scale of real-valued data, for default priors that do not depend on the data's units."""

from typing import Any, NamedTuple

import numpy as np

from hdpvi._checks import is_traced
from hdpvi.data import Sequences, as_sequences


class Spread(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray  # of each column; one for a constant column
    noise: np.ndarray  # half the typical squared step: the variance within a state, if states last
    constant: np.ndarray
    rows: np.ndarray  # standardised, NaN where missing
    steps: np.ndarray  # their differences within sequences

    @property
    def mean_precision(self) -> float:
        """The ratio of a state's variance to the data's, so that prior means cover the data."""
        ratios = (self.noise / self.variance)[~self.constant]
        return float(np.exp(np.log(ratios).mean()) / 2) if len(ratios) else 0.5

    def within_clusters(self) -> "Spread":
        """If neighbours in time are hardly closer than any two rows, take the noise from neighbours in space."""
        rows = self.rows[~np.isnan(self.rows).any(1)][:, ~self.constant]
        rows = rows[:: len(rows) // 500 + 1]
        if self.mean_precision < 0.25 or len(rows) < 30 or not rows.size:
            return self
        squares = (rows**2).sum(1)
        distances = squares + squares[:, None] - 2 * rows @ rows.T
        # The nearest tenth, with those that tie; rounding lets ties break alike in any units.
        distances = np.round(distances, 4) + np.diag(np.full(len(rows), np.inf))
        near = distances <= np.quantile(distances, 0.1, axis=1, keepdims=True, method="lower")
        gaps = (near.sum(0) + near.sum(1)) @ rows**2 - 2 * (rows * (near @ rows)).sum(0)
        ratios = np.ones(len(self.mean))
        ratios[~self.constant] = np.clip(gaps / (2 * near.sum()), 1e-3, 1)
        return self._replace(noise=np.minimum(self.noise, ratios * self.variance))

    def jitter(self, standardised: np.ndarray) -> np.ndarray:
        """A covariance of the size of the noise, in only those directions in which the rows never vary."""
        rows = standardised[~np.isnan(standardised).any(1)]
        if len(rows) < 2:
            return np.zeros((len(self.mean),) * 2)
        rows = (rows - rows.mean(0)) * np.sqrt(self.variance / self.noise)
        eigenvalues, directions = np.linalg.eigh(rows.T @ rows / len(rows))
        flat = directions[:, eigenvalues < max(1e-7, 1e-14 * eigenvalues[-1])] * np.sqrt(self.noise)[:, None]
        return flat @ flat.T


def concrete_sequences(x: Any) -> Sequences:
    """Data to take a default prior from."""
    data = as_sequences(x)
    if is_traced(data):
        raise TypeError("from_data reads values on the host: call it outside jit, grad and vmap")
    return data


def measure(x: Any) -> Spread:
    data = concrete_sequences(x)
    values = np.asarray(data.values, np.float64)
    mean, variance = np.nanmean(values, axis=0), np.nanvar(values, axis=0)
    constant = np.nanmax(values, axis=0) - np.nanmin(values, axis=0) <= 1e-14 * np.abs(mean)
    variance = np.where(constant, np.where(mean == 0, 1.0, mean**2), variance)
    rows = (values - mean) / np.sqrt(variance)
    steps = np.diff(rows, axis=0)[np.asarray(data._step[1:]) > 0]
    ratio = np.array([_typical_square(column[~np.isnan(column)]) / 2 for column in steps.T])
    ratio = np.where(constant | (ratio == 0), 1.0, np.clip(ratio, 1e-12, 1.0))
    return Spread(mean, variance, ratio * variance, constant, rows, steps)


def _typical_square(steps: np.ndarray) -> float:
    """The mean square, with outliers and long jumps cut to 10 times the median step."""
    moving = np.abs(steps[steps != 0])
    return float((np.minimum(moving, 10 * np.median(moving)) ** 2).sum() / len(steps)) if len(moving) else 0.0


def is_smooth(x: Any) -> bool:
    """Whether rows follow on from one another, rather than scatter around a level.

    Consecutive steps of noise around a level have a correlation of -1/2, and those of a random walk have none.
    Signs are compared, so that the jumps between levels carry no weight: they agree 1/3 and 1/2 of the time.
    """
    signs = np.sign(np.nan_to_num(measure(x).steps))
    products = signs[1:] * signs[:-1]
    return bool((products > 0).sum() > 0.42 * (products != 0).sum() + np.sqrt(len(products)))
