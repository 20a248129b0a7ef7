"""Location and scale of real-valued data, for default priors that follow the data's units and ignore wild values."""

from typing import Any, NamedTuple

import numpy as np

from hdpvi._foundation.checks import is_traced
from hdpvi.data import Sequences, as_sequences
from hdpvi.emissions import _groups
from hdpvi.emissions._columns import Column, describe

REACH = 1e4  # ranges of a column. Further out, a value's square would swamp the other rows' in float64.
SLACK = 1.5  # Round groups are often finer than the states, whose variance is taken to be this many times theirs.
STRONGEST = 16  # rows that a prior on covariances may be worth, or for many columns
STRENGTH_PER_ENTRY = 1 / 8  # this many for each of the D^2 entries, since a state's cost in the ELBO grows with those
TIE_JITTER = 1 / 6  # of a squared grain, as for a triangle that reaches the next levels: splitting levels never pays
LONGEST_STEP = 10  # median steps. Longer ones are changes of state or outliers, and are cut to this.
FLAT = 1e-7  # of the noise: a direction with less variance than this is a linear relation among the columns


class Spread(NamedTuple):
    """D columns, without their wild values.

    Attributes:
        mean: (D,) and
        variance: (D,), which for a constant column only sets a unit.
        rows: (N, D) standardised by those, and NaN where missing or wild.
        follows: (N,) whether a row has one before it in its sequence.
    """

    columns: list[Column]
    mean: np.ndarray
    variance: np.ndarray
    rows: np.ndarray
    follows: np.ndarray

    @property
    def constant(self) -> np.ndarray:
        return np.array([column.constant for column in self.columns])

    @property
    def left_out(self) -> tuple[int, ...]:
        """The constant columns, unless there are no others."""
        return () if self.constant.all() else tuple(np.flatnonzero(self.constant).tolist())

    @property
    def limits(self) -> np.ndarray:
        """(2, D) what is too far from these data to be a measurement."""
        ranges = np.maximum([column.high - column.low for column in self.columns], np.sqrt(self.variance))
        return self.mean + np.outer([-REACH, REACH], ranges)

    @property
    def tie_jitter(self) -> np.ndarray:
        """(D,) the variance that spreads a repeated value over its grain, so that no state can collapse on it."""
        return TIE_JITTER * np.array([column.grain for column in self.columns]) ** 2

    def mean_precision(self, noise: np.ndarray) -> float:
        """The ratio of a state's variance to the data's, halved so that prior means cover the data."""
        ratios = np.minimum(noise / self.variance, 1)[~self.constant]
        return float(np.exp(np.log(ratios).mean()) / 2) if len(ratios) else 0.5

    def steps(self) -> np.ndarray:
        """The standardised differences between consecutive rows."""
        return np.diff(self.rows, axis=0)[self.follows[1:]]

    def step_noise(self) -> np.ndarray:
        """(D,) half the typical squared step: the variance that the row before leaves unexplained."""
        ratios = np.array([_typical_square(column[~np.isnan(column)]) / 2 for column in self.steps().T])
        return self.variance * np.where(self.constant | (ratios == 0), 1.0, np.clip(ratios, _groups.LEAST_NOISE, 1.0))

    def flat_jitter(self, standardised: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(D, D) a covariance of the size of `noise`, in only the directions in which `standardised` never vary."""
        rows = standardised[~np.isnan(standardised).any(1)]
        if len(rows) < 2:
            return np.zeros((len(self.mean),) * 2)
        rows = (rows - rows.mean(0)) * np.sqrt(self.variance / noise)
        wide = rows.shape[1] > len(rows)
        squares, vectors = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
        varies = squares >= max(FLAT * len(rows), 1e-14 * squares[-1])  # The second is float64's rounding.
        if wide:
            directions = rows.T @ (vectors[:, varies] / np.sqrt(squares[varies]))
            flat = np.eye(len(noise)) - directions @ directions.T
        else:
            flat = vectors[:, ~varies] @ vectors[:, ~varies].T
        return flat * np.outer(np.sqrt(noise), np.sqrt(noise))


class Within(NamedTuple):
    """The spread of rows about their state's mean, judged without their order.

    Attributes:
        noise: (D,) the variance.
        correlation: (D, D) if it was asked for and there are enough rows; otherwise None.
        strength: how many rows a prior on full covariances should be worth.
    """

    noise: np.ndarray
    correlation: np.ndarray | None
    strength: float


def concrete_sequences(x: Any) -> Sequences:
    """Data to take a default prior from."""
    data = as_sequences(x)
    if is_traced(data):
        raise TypeError("from_data reads values on the host: call it outside jit, grad and vmap")
    return data


def measure(data: Sequences) -> Spread:
    values = np.asarray(data.values, np.float64)
    columns = [describe(column) for column in values.T]
    low, high, mean = np.array([(column.low, column.high, column.mean) for column in columns]).T
    variance = np.array([(column.mean**2 or 1.0) if column.constant else column.variance for column in columns])
    rows = (np.where((values >= low) & (values <= high), values, np.nan) - mean) / np.sqrt(variance)
    return Spread(columns, mean, variance, rows, np.asarray(data.row_step) > 0)


def within_states(spread: Spread, correlated: bool = False) -> Within:
    """Cluster a sample roughly, and measure the rows about their clusters' means."""
    varying = ~spread.constant
    if not varying.any():
        return Within(spread.variance, None, 1.0)
    floor = (spread.tie_jitter / spread.variance)[varying]
    groups = _groups.find(_groups.sample(spread.rows[:, varying]), floor, correlated)

    ratios, correlation = np.ones(len(varying)), None
    ratios[varying] = groups.noise * (1 if correlated else SLACK)
    if groups.correlation is not None:
        correlation = np.eye(len(varying))
        correlation[np.ix_(varying, varying)] = groups.correlation
    # A single group agrees perfectly with itself, and may be several that overlap. So it takes a few to be trusted.
    most = max(min(STRONGEST, (groups.labels.max() + 1) ** 2), STRENGTH_PER_ENTRY * varying.sum() ** 2)
    return Within(ratios * spread.variance, correlation, _groups.strength(groups, floor, most))


def _typical_square(steps: np.ndarray) -> float:
    moving = np.abs(steps[steps != 0])
    return float((np.minimum(moving, LONGEST_STEP * np.median(moving)) ** 2).sum() / len(steps)) if len(moving) else 0.0


def is_smooth(x: Any) -> bool:
    """Whether rows follow on from one another, rather than scatter around a level.

    Consecutive steps of noise around a level have a correlation of -1/2, and those of a random walk have none.
    Signs are compared, so that the jumps between levels carry no weight: they agree 1/3 and 1/2 of the time.
    """
    signs = np.sign(np.nan_to_num(measure(concrete_sequences(x)).steps()))
    products = signs[1:] * signs[:-1]
    return bool((products > 0).sum() > 0.42 * (products != 0).sum() + np.sqrt(len(products)))
