"""The Gaussian mixtures that suit a sample of vectors."""

import numpy as np
from scipy import sparse

from hdpvi import nrm
from hdpvi._foundation.devices import memory
from hdpvi._foundation.devices.memory import Need
from hdpvi._foundation.printing import counted
from hdpvi.auto._cluster import gaps
from hdpvi.auto._cluster.copies import grid_steps, observations
from hdpvi.auto._cluster.evidence import Prior, Sample
from hdpvi.auto._cluster.gaussians import Levels
from hdpvi.auto._cluster.levels import Level, Proposal, check_enough
from hdpvi.auto._cluster.rows import Table
from hdpvi.auto._cluster.settings import SETTINGS
from hdpvi.data import as_sequences
from hdpvi.emissions import Gaussian, ProjectedGaussian
from hdpvi.emissions._internal import Spread, in_ranges, measure, principal_axes, ranges

COPIES_OF_SAMPLE = 6  # while it is measured and scaled
ROUNDING_VARIANCE = 1 / 6  # of a squared step, as in `emissions.Gaussian.from_data`
DITHER = 1e-3  # of a step: the noise that breaks ties, which the rounding of the columns' units would otherwise break
POINT_WIDTH = 0.1  # of the least distance between rows that are each a cluster


def mixtures_of_vectors(
    rng: np.random.Generator, sample: Table, weights: np.ndarray, num_clusters: int | None
) -> list[Proposal]:
    """The answer and then its alternatives, for distinct rows with these (n,) weights."""
    values = sample if isinstance(sample, np.ndarray) else _dense(sample)
    spread = measure(as_sequences(values))
    rows = in_ranges(spread)
    # Wild values are left to open clusters of their own.
    usable = (np.isnan(rows) == np.isnan(values)).all(1) & ~np.isnan(values).all(1)
    if usable.sum() < (num_clusters or 1):
        usable = ~np.isnan(values).all(1)
    check_enough(int(usable.sum()), num_clusters)
    filled = gaps.borrowed(rng, rows[usable])
    space = Space(spread, filled, weights[usable])

    def proposal(level: Level, prior: Prior, description: str) -> Proposal:
        pieces = np.full(len(values), -1)
        pieces[usable] = level.pieces
        return Proposal(nrm.NRMMixture(space.family(prior)), pieces, level.clusters, description)

    size = len(space.rows)
    are_points = size <= SETTINGS.fewest_distinct and weights[usable].min() >= SETTINGS.fewest_copies
    if size == 1 or space.is_point or (are_points and num_clusters in (None, size)):
        labels = np.arange(size) % (num_clusters or (1 if space.is_point else size))
        description = "Each distinct row is a cluster, since there are too few to show a width."
        return [proposal(Level.plain(labels, 0, 0), space.narrow_prior(), description)]
    levels = Levels(rng, space.sample(rng), num_clusters)
    missing = np.isnan(values[usable])
    if missing.mean() > SETTINGS.patchy and levels.best.size > 1:
        drawn = gaps.drawn(rng, space.family(levels.best.prior), values[usable], levels.best.labels)
        space = Space(spread, np.where(missing, (drawn - spread.mean) / space.units, filled), weights[usable])
        levels = Levels(rng, space.sample(rng), num_clusters)
    return [
        proposal(level, level.partition.prior, _describe(level, space.where)) for level in levels.chosen(num_clusters)
    ]


class Space:
    """The coordinates in which a sample is searched: its columns in units of their ranges, or their principal axes."""

    def __init__(self, spread: Spread, rows: np.ndarray, weights: np.ndarray) -> None:
        self.spread = spread
        self.units = ranges(spread)
        self.center = spread.mean + self.units * rows.mean(0)
        self.rows = rows - rows.mean(0)
        self.steps = grid_steps(rows)
        self.is_point = not self.steps.any()
        self.counts = observations(rows, weights, self.steps)
        rounding = ROUNDING_VARIANCE * self.steps**2 if self.counts.max() > 1 else 0
        self.jitter = np.maximum(spread.tie_jitter / self.units**2, rounding)

        width = len(self.units)
        varying = np.delete(np.arange(width), list(spread.left_out))
        most = SETTINGS.most_columns if len(varying) <= SETTINGS.most_columns else SETTINGS.num_axes
        most = min(most, max(int(self.counts.sum()) // SETTINGS.rows_per_axis, 2))
        if self.is_point:
            self.axes, self.noise = np.eye(width, min(width, SETTINGS.most_columns)), 1.0
        else:
            self.axes, self.noise = principal_axes(self.rows, most)
        # A Gaussian's prior holds the constant columns too.
        self.is_projected = self.axes.shape[1] != len(varying) or width > 2 * SETTINGS.most_columns
        if not self.is_projected:
            self.axes = np.eye(width)[:, varying]

    @property
    def where(self) -> str:
        width, size = self.axes.shape
        if not self.is_projected:
            return f"in {counted(size, 'column')}"
        share = ((self.rows @ self.axes) ** 2).sum() / (self.rows**2).sum()
        axes = "axes" if size > 1 else "axis"
        return f"along {size} principal {axes} of the {width:,} columns ({share:.0%} of their variance)"

    def sample(self, rng: np.random.Generator) -> Sample:
        rows = self.rows + DITHER * self.steps * (rng.random(self.rows.shape) - 0.5)
        return Sample.of(rows @ self.axes, self.counts, self.axes.T * self.jitter @ self.axes)

    def narrow_prior(self) -> Prior:
        """For clusters that are each one row."""
        size = self.axes.shape[1]
        points = self.rows @ self.axes
        distances = ((points[:, None] - points) ** 2).sum(-1) if not self.is_point else np.zeros(1)
        variance = POINT_WIDTH**2 * distances[distances > 0].min(initial=1)
        self.jitter = np.full(len(self.units), variance)
        return Prior(variance, size + 2, variance * np.eye(size))

    def family(self, prior: Prior) -> Gaussian | ProjectedGaussian:
        """In the data's units. A narrower prior on means would let a later, far cluster open too broad."""
        spread, units = self.spread, self.units
        size = self.axes.shape[1]
        mean_precision = min(prior.mean_precision, SETTINGS.least_room ** (-2 / size))
        if self.is_projected:
            along = Gaussian(
                np.zeros(size), mean_precision, prior.dof, prior.scale, self.axes.T * self.jitter @ self.axes
            )
            return ProjectedGaussian(along, self.center, units, self.axes, self.noise, limits=spread.limits)
        scale = self.axes @ prior.scale @ self.axes.T + np.diag(1 - self.axes.sum(1))
        return Gaussian(
            mean=self.center,
            mean_precision=mean_precision,
            dof=prior.dof + len(spread.left_out),
            scale=scale * np.outer(units, units),
            jitter=self.jitter * units**2,
            limits=spread.limits,
            constant=spread.left_out,
        )


def _describe(level: Level, where: str) -> str:
    prior = level.partition.prior
    num_pieces = len(level.clusters)
    if level.size < num_pieces:
        return f"Each cluster joins touching pieces, of {num_pieces:,} in all, and each piece is a Gaussian {where}."
    strength = counted(round(prior.dof - len(prior.scale) - 1), "row")
    return f"Each cluster is a Gaussian {where}. Shapes lean to a common one, which counts as {strength}."


def _dense(sample: sparse.csr_array) -> np.ndarray:
    way_out = "pass whole counts, which stay sparse, or reduce the columns first"
    memory.check(Need(COPIES_OF_SAMPLE * 8 * np.prod(sample.shape), "a sparse matrix made dense", way_out))
    return sample.toarray()
