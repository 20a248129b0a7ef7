"""`cluster`: the clusters of vectors or documents, with no model to state."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import jax
import numpy as np
from jax import Array

from hdpvi._foundation.checks import random_key
from hdpvi._foundation.devices.precision import is_eager
from hdpvi.auto._cluster.documents import are_counts, mixture_of_documents
from hdpvi.auto._cluster.result import Clustering, continued, labels_of
from hdpvi.auto._cluster.rows import Tables, first_rows, in_order, is_whole, shuffle
from hdpvi.auto._cluster.vectors import mixture_of_vectors
from hdpvi.memoized._internal import Monitor
from hdpvi.nrm._internal import Options, drive

SAMPLE_ROWS = 4000  # that the model is chosen on. More would resolve every departure from a Gaussian as a cluster.
FEWEST_DRIFTING_ROWS = 500  # With forgetting the sample is a half-life, since drift would blur it; but at least this.


def cluster(
    rows: Any,
    key: Array | None = None,
    num_epochs: int = 1,
    progress: bool | None = None,
    *,
    half_life: float | None = None,
) -> Clustering:
    """Find the clusters of vectors or documents, and how many there are.

    It chooses a family and its prior on a sample of 4,000 rows, searches for the clusters of a sample of vectors, and
    streams the other rows through that mixture. The answer for a table in memory depends neither on the order of its
    rows nor on its columns' units. To fit a model of your own choosing, use `nrm.fit`.

    Args:
        rows: vectors, as an (N,) or (N, D) array or a DataFrame, in which NaN marks a missing value; documents, as a
            sparse matrix of counts; or an iterator of chunks of either, whose first rows are then the sample.
        key: draws the sample and the order. By default it is the same every time.
        num_epochs: passes over the rows. More than one keeps them in memory, with their soft assignments.
        progress: whether to show a bar; by default only in a terminal or a notebook.
        half_life: for rows in order of time whose clusters drift, the number of rows after which a row counts half.

    Returns:
        A `Clustering`. Its clusters are numbered from the largest. But with `half_life`, or for an iterator that can
        be read only once, rows are labelled as they pass, and clusters after the sample's are numbered as they come.

    >>> rng = np.random.default_rng(0)
    >>> found = cluster(rng.normal([[0, 0]] * 200 + [[9, 9]] * 100))
    >>> np.bincount(found.labels).tolist(), found.predict([[8.5, 9.5]]).tolist()
    ([200, 100], [1])
    """
    if not is_eager(key, rows):
        raise TypeError("cluster loops in Python and cannot be traced: use nrm.init and nrm.update")
    key = jax.random.key(0) if key is None else random_key(key)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    options, monitor = Options.checked(num_epochs, half_life=half_life), Monitor(progress, None, None, "row")
    tables = Tables(rows)
    head = first_rows(tables, SAMPLE_ROWS if num_epochs == 1 else np.inf)
    if head is None:
        raise ValueError("there are no rows")
    later: Iterator[Any] = tables
    if options.half_life is None:
        order = shuffle(rng, head)
    else:
        size = int(np.clip(options.half_life, FEWEST_DRIFTING_ROWS, SAMPLE_ROWS))
        head, later = head[:size], chain([head[size:]] * (head.shape[0] > size), tables)
        order = np.arange(head.shape[0])

    sample, labels = head[order[:SAMPLE_ROWS]], np.zeros(0, int)
    if are_counts(head):
        model, description = mixture_of_documents(sample[rng.permutation(sample.shape[0])])
    else:
        model, labels, description = mixture_of_vectors(rng, sample)
    model = model.replace(family=model.family._noted(column_names=tables.names))
    seeded = np.argsort(labels < 0, kind="stable")  # Their clusters must be there before other rows choose.
    order[: len(labels)] = order[seeded]
    stream, labels = in_order(head, order), labels[labels >= 0]

    if options.half_life is None and not is_whole(rows) and not isinstance(rows, Iterator):  # It can be read again.
        result = drive(model, chain(stream, later), options, monitor, labels=labels)
        return Clustering(result, labels_of(result, Tables(rows)), description)
    result = drive(model, stream, options, monitor, labels=labels)
    found = Clustering(result, labels_of(result, [head]), description, options.half_life)
    return continued(found, later, progress)
