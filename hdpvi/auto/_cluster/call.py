"""`cluster`: the clusters of vectors or documents, with no model to state."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import jax
import numpy as np
from jax import Array

from hdpvi._foundation.checks import count, random_key
from hdpvi._foundation.devices.precision import is_eager
from hdpvi._foundation.printing import counted
from hdpvi.auto._cluster.copies import Distinct, checked_weights
from hdpvi.auto._cluster.documents import are_counts, mixtures_of_documents
from hdpvi.auto._cluster.mixture import Mixture, blocks
from hdpvi.auto._cluster.result import PIECE_ROWS, Clustering, continued
from hdpvi.auto._cluster.rows import Table, Tables, first_rows, in_order, is_whole
from hdpvi.auto._cluster.settings import SETTINGS
from hdpvi.auto._cluster.vectors import mixtures_of_vectors
from hdpvi.data._internal import Names, in_blocks
from hdpvi.memoized._internal import Monitor
from hdpvi.nrm._internal import Options, read_rows


def cluster(
    rows: Any,
    key: Array | None = None,
    num_epochs: int = 1,
    progress: bool | None = None,
    *,
    half_life: float | None = None,
    num_clusters: int | None = None,
    weights: Any = None,
) -> Clustering:
    """Find the clusters of vectors or documents, and how many there are.

    It searches a sample of 4,000 distinct rows for a Dirichlet-process mixture, in which a cluster is one component
    or several that touch, and then adds the other rows. Data often have several true levels, so look at the result's
    `alternatives` too. The answer for a table in memory depends neither on the order of its rows nor on its columns'
    units. To fit a model of your own choosing, use `nrm.fit`.

    Args:
        rows: vectors, as an (N,) or (N, D) array or a DataFrame, in which NaN marks a missing value; documents, as a
            sparse matrix of counts; or an iterator of chunks of either, whose first rows are then the sample.
        key: draws the sample and the order. By default it is the same every time.
        num_epochs: passes over the rows. More than one keeps them in memory, and assigns them all again.
        progress: whether to show a bar; by default only in a terminal or a notebook.
        half_life: for rows in order of time whose clusters drift, the number of rows after which a row counts half.
        num_clusters: exactly how many clusters to find.
        weights: (N,) for a table in memory, how many rows each stands for. A row of weight zero is only labelled.

    Returns:
        A `Clustering`. Its clusters are numbered from the largest. But with `half_life`, or for an iterator that can
        be read only once, rows are labelled as they pass, clusters after the sample's are numbered as they come, and
        there are no alternatives.

    >>> rng = np.random.default_rng(0)
    >>> found = cluster(rng.normal([[0, 0]] * 200 + [[9, 9]] * 100))
    >>> np.bincount(found.labels).tolist(), found.predict([[8.5, 9.5]]).tolist()
    ([200, 100], [1])
    """
    if not is_eager(key, rows):
        raise TypeError("cluster loops in Python and cannot be traced: use nrm.init and nrm.update")
    key = jax.random.key(0) if key is None else random_key(key)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    num_epochs, _, half_life, _ = Options.checked(num_epochs, half_life=half_life)
    num_clusters = None if num_clusters is None else count("num_clusters", num_clusters)
    if half_life is not None and (num_clusters or weights is not None):
        raise ValueError("with half_life clusters come and go and rows fade, so it takes no num_clusters or weights")
    if weights is not None and not is_whole(rows):
        raise ValueError("weights need the rows as one table in memory, and not as chunks")
    monitor = Monitor(progress, None, None, "row")

    tables = Tables(rows)
    head = first_rows(tables, SETTINGS.sample_rows if num_epochs == 1 else np.inf)
    if head is None:
        raise ValueError("there are no rows")
    weights = None if weights is None else checked_weights(weights, head.shape[0])
    rest: Iterator[Table] = tables
    if half_life is not None:  # Drift would blur a longer sample.
        size = int(np.clip(half_life, SETTINGS.fewest_drifting_rows, SETTINGS.sample_rows))
        head, rest = head[:size], chain([head[size:]] if head.shape[0] > size else [], tables)
    later = in_blocks(rest, PIECE_ROWS)
    is_kept = is_whole(rows) or num_epochs > 1
    is_passing = half_life is not None or (isinstance(rows, Iterator) and not is_kept)

    def run() -> Clustering:
        distinct = Distinct.of(rng, head, weights)
        mixtures = _mixtures(rng, head, distinct, tables.names, num_clusters)[: 1 if is_passing else None]
        size = SETTINGS.sample_rows
        _absorb(mixtures, blocks(head, distinct.rows[size:], distinct.weights[size:]), monitor)
        for mixture in mixtures:
            for _ in range(num_epochs - 1):
                mixture.revisit(head, *distinct)
        if not is_passing:
            _absorb(mixtures, ((block, np.ones(block.shape[0])) for block in later), monitor)
        labels = _labels(mixtures, [head] if is_kept or is_passing else Tables(rows, tables.names))
        for mixture, own in zip(mixtures, labels, strict=True):
            _keep_every_cluster(mixture, own, distinct.rows[:size])
        if is_passing and num_clusters:
            for block in later:
                _absorb(mixtures, [(block, np.ones(block.shape[0]))], monitor)
                labels[0] = np.append(labels[0], mixtures[0].labels(block))
        answer, *others = (
            Clustering(*mixture.result(own, weights), mixture.description, half_life)
            for mixture, own in zip(mixtures, labels, strict=True)
        )
        by_size = {other.num_clusters: other for other in others if other.num_clusters != answer.num_clusters}
        return answer.replace(alternatives=tuple(by_size[size] for size in sorted(by_size, reverse=True)))

    found = monitor.run(run)
    if is_passing and not num_clusters:
        found = continued(found, later, progress)
    return found._profiled(rows, weights, head if is_kept and not is_passing else None)


def _mixtures(
    rng: np.random.Generator, table: Table, distinct: Distinct, names: Names | None, num_clusters: int | None
) -> list[Mixture]:
    """The answer and then its alternatives, fitted to the sample."""
    sample = table[distinct.rows[: SETTINGS.sample_rows]]
    weights = distinct.weights[: SETTINGS.sample_rows]
    if are_counts(table):
        proposals = mixtures_of_documents(rng, sample, num_clusters)
    else:
        proposals = mixtures_of_vectors(rng, sample, weights, num_clusters)
    mixtures: list[Mixture] = []
    for proposal in proposals:
        model = proposal.model.replace(family=proposal.model.family._noted(column_names=names))
        may_open = bool(mixtures) or num_clusters is None
        mixtures.append(Mixture(proposal._replace(model=model), sample, weights, may_open))
    return mixtures


def _absorb(mixtures: list[Mixture], weighted: Iterable[tuple[Table, np.ndarray]], monitor: Monitor) -> None:
    for block, weights in weighted:
        for mixture in mixtures:
            mixture.absorb(block, weights)
        monitor.show(counted(mixtures[0].num_clusters, "cluster"), block.shape[0])


def _labels(mixtures: list[Mixture], tables: Iterable[Table]) -> list[np.ndarray]:
    """(N,) for each mixture, from one reading of the tables."""
    parts = []
    num_rows = 0
    for block in (block for table in tables for block in in_order(table, np.arange(table.shape[0]))):
        read_rows(mixtures[0].model.family, block, num_rows)  # It warns of values beyond the family's limits.
        parts.append([mixture.labels(block) for mixture in mixtures])
        num_rows += block.shape[0]
    return [np.concatenate(own) for own in zip(*parts, strict=True)]


def _keep_every_cluster(mixture: Mixture, labels: np.ndarray, sample: np.ndarray) -> None:
    """A cluster that is no row's likeliest keeps, in `labels`, the rows of the `sample` that the search gave it."""
    seeded = mixture.pieces >= 0
    searched = mixture.clusters[mixture.pieces[seeded]]
    while (lost := ~np.isin(searched, labels)).any():
        labels[sample[seeded][lost]] = searched[lost]
