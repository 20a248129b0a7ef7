"""Every constant of the method that was chosen on data. docs/mathematics.md has the equations that they enter."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # How much is looked at. These bound the cost.
    sample_rows: int = 4000
    fewest_drifting_rows: int = 500  # With forgetting the sample is a half-life, but at least this.
    most_columns: int = 64  # that get a full covariance
    num_axes: int = 48  # of more columns
    rows_per_axis: int = 4  # With fewer, a covariance cannot be told from a difference between clusters.
    rows_per_seed: int = 8  # at least, in the first partition, or half the columns if that is more
    seed_cells: int = 2048  # Its pieces times the columns are about this,
    seeds: tuple[int, int] = (64, 256)  # within these limits on the pieces.
    merged: tuple[float, float] = (0.15, 0.4)  # the least and greatest shares of the pieces that a step removes
    most_rounds: int = 8  # of polishing

    # The evidence.
    skepticism: float = 0.05  # Cutting a flat density gains a little for each row, so labels cost this share more,
    trusted_rows: int = 300  # but for this many rows' worth, whose gain could not pay for a piece.
    strength_per_entry: float = 0.5  # rows that the prior may be worth, for each of the d^2 entries of a covariance,
    least_strongest: int = 32  # or this many if that is more
    least_room: float = 3000.0  # A later cluster may lie anywhere in this many times a cluster's volume.

    # The level that is the answer.
    num_neighbours: int = 10
    free_leak: float = 0.08  # A level that leaks no more has distinct clusters.
    leak_cost: float = 3.0  # in shares of the evidence, for each unit of leak beyond that
    valley_width: float = 0.12  # of the kernel, in distances between the two pieces' means
    valley_rows: float = 1.0  # added at the bottom of a valley, since chance leaves gaps among few rows
    deep_valley: float = 0.25  # Pieces stay apart if the density between them falls to this share.
    shallow_valley: float = 0.65  # Pieces with little gain are one flat density if no valley is as deep as this.
    leak_ratio: float = 0.5  # Clusters of pieces are better than as many Gaussians with this share of their leak,
    clear_leak_ratio: float = 0.2  # and better than the pieces themselves with this share.
    least_entropy: float = 0.3  # in nats. With less there is one cluster and some strays.

    # Documents.
    topic_axes: int = 32
    topic_seeds: int = 96
    topic_cost: float = 0.003  # the share of the variance along the axes that a cluster must explain
    leak_power: float = 1.5  # by which the leak divides that share
    most_leak: float = 0.6  # Documents without topics leak more.
    most_burstiness: float = 1.2  # Multinomial clusters have 1, and topics of real text several times that.
    trial_documents: int = 400  # that show whether finer clusters would be multinomial
    rows_per_piece: int = 20
    fewest_new_documents: int = 10  # in a cluster that opens after the sample
    concentrations: tuple[float, ...] = (10.0, 3.0, 1.0, 0.5, 0.3, 0.2, 0.1, 0.03, 0.01, 0.003)  # of the average word

    # The alternatives.
    distinct_ratio: float = 1.3  # between the numbers of clusters of any two results that are offered
    far_ratio: float = 3.0  # Levels beyond this factor of the answer are too fine, or are offered as the coarsest.

    # Gaps, and copies of rows.
    patchy: float = 0.03  # With a greater share of missing cells, they are drawn from a first search for a second.
    fewest_distinct: int = 8  # Up to this many distinct rows show no width, and are each a cluster
    fewest_copies: int = 5  # if they are repeated this often.
    heavy_ratio: float = 10.0  # A weight is out of the ordinary beyond this factor of the median,
    heavy_share: float = 0.25  # and would narrow a piece to one row beyond this share of the others' weight.


SETTINGS = Settings()
