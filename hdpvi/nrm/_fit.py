"""`fit`: the driver that feeds a stream to the pure steps. And the paper's search for its hyperparameters."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any

import jax
import numpy as np
from jax import Array

from hdpvi._foundation.checks import count, instance, random_key, real
from hdpvi._foundation.devices.precision import fresh, is_eager, to_host
from hdpvi.data import Sequences
from hdpvi.emissions._internal import resumed, warn_if_unsuited
from hdpvi.memoized._internal import Interrupted, Monitor, digest
from hdpvi.nrm import _rows
from hdpvi.nrm._model import NRMMixture, Posterior, check_pair
from hdpvi.nrm._predict import log_predictive
from hdpvi.nrm._result import Result
from hdpvi.nrm._stream import Stream, by_size


def fit(
    key: Array,
    model: NRMMixture,
    data: Any,
    *,
    num_epochs: int = 1,
    start: Result | Posterior | None = None,
    shuffle: bool = False,
    merge_threshold: float | None = 0.7,
    checkpoint: Any = None,
    callback: Callable[[Result], None] | None = None,
    progress: bool | None = None,
) -> Result:
    """Cluster rows as they arrive, making room for new clusters as needed.

    Ctrl-C returns the fit so far, with a warning.

    Args:
        key: used only to `shuffle`.
        data: an array, a sparse matrix, or an iterator of chunks of either.
        num_epochs: one is ADF, whose memory follows the clusters and not the rows. More are EP, which keeps the
            rows and their soft assignments.
        start: an earlier result or posterior, whose stream `data` continues.
        shuffle: whether to visit the rows of an array or matrix in a random order.
        merge_threshold: after each epoch, a cluster joins a larger one that explains its rows at least this well,
            relative to itself, if they are more probably one than two. None gives no merges.
        checkpoint: a path or a `hdpvi.Checkpoint`. Repeating the call resumes from it, to the same result.
            The stream is read again from its beginning, and what was seen is skipped.
        callback: called after each block of about a thousand rows, with the result so far.
        progress: whether to show a bar; by default only in a terminal or a notebook.
    """
    if not is_eager(key, model, data):
        raise TypeError("fit loops in Python and cannot be traced: use nrm.init and nrm.update")
    key, model, num_epochs = random_key(key), instance("model", model, NRMMixture), count("num_epochs", num_epochs)
    threshold = None if merge_threshold is None else real("merge_threshold", merge_threshold)
    earlier = start.cluster_trace.tolist() if isinstance(start, Result) else []
    posterior = start.posterior if isinstance(start, Result) else start and instance("start", start, Posterior)
    data = _shuffled(key, data) if shuffle else data
    dtype, monitor = jax.dtypes.canonicalize_dtype(float), Monitor(progress, callback, checkpoint, "row")
    model = resumed(model, monitor.held_family()) if posterior is None else check_pair(model, posterior)
    names = [model.family.column_names]  # The last are in force: a stream's first table may bring its own.
    posterior = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, to_host(posterior))

    def result(posterior: Posterior, trace: list[list[int]]) -> Result:
        return Result(
            model, by_size(posterior).replace(column_names=names[-1]), np.array(trace, np.int64).reshape(-1, 2)
        )

    def run() -> Result:
        reader = _in_mode(_rows.blocks(model.family, data, on_names=names.append), monitor.caller_x64)
        head = list(reader if num_epochs > 1 else islice(reader, 1))
        if not head and posterior is None:
            raise ValueError("the stream has no rows")
        if head and isinstance(first := head[0][0], Sequences) and posterior is None:
            warn_if_unsuited(model.family, first._noted(column_names=names[-1]))
        saved = monitor.restore(lambda: digest(model, posterior, num_epochs, threshold, dtype.name, head))
        saved = saved or {
            "posterior": posterior,
            "stored": [] if num_epochs > 1 else None,
            "trace": earlier,
            "place": (0, 0),
            "seen": "",
        }
        num_stored_rows = sum(size for _, size in head) if num_epochs > 1 else 0
        stream = Stream(fresh(model), saved["posterior"], dtype, saved["stored"], num_stored_rows)
        trace = saved["trace"]

        seen = ""  # a running digest of the blocks, to check that what a resumed fit skips is what it saw

        def progress(*place: int) -> Any:
            return {
                "posterior": to_host(stream.posterior),
                "stored": stream.stored,
                "trace": trace,
                "place": place,
                "seen": seen,
            }

        for epoch in range(saved["place"][0], num_epochs):
            for index, (block, size) in enumerate(chain(head, reader)):
                seen = digest(seen if index else "", block) if monitor.checkpoint else ""
                if (epoch, index + 1) == saved["place"] and seen != saved["seen"]:
                    raise ValueError("the stream is not the one in the checkpoint: to add rows to a fit, use start=")
                if (epoch, index) >= saved["place"]:
                    stream.visit(block, size, index)
                    trace.append([size + (trace[-1][0] if trace else 0), stream.num_clusters])
                    so_far = partial(result, stream.posterior, list(trace))
                    monitor.report(f"{trace[-1][1]} clusters", so_far, partial(progress, epoch, index + 1), size)
            if threshold is not None:
                stream.merge(threshold)
                trace[-1:] = [[rows, stream.num_clusters] for rows, _ in trace[-1:]]
        return result(stream.posterior, trace)

    return monitor.run(run)


def _in_mode(items: Iterable[Any], x64: bool) -> Iterator[Any]:
    """Run the caller's iterator in the caller's 64-bit mode."""
    iterator = iter(items)
    while True:
        with jax.enable_x64(x64):
            item = next(iterator, None)
        if item is None:
            return
        yield item


def _shuffled(key: Array, data: Any) -> Any:
    if not hasattr(data, "shape"):
        raise TypeError("only an array or a sparse matrix can be shuffled, not a stream")
    order = np.random.default_rng(np.asarray(jax.random.key_data(key))).permutation(data.shape[0])
    if hasattr(data, "iloc"):  # A table keeps its columns' names.
        return data.iloc[order]
    return (data.tocsr() if hasattr(data, "tocsr") else np.asarray(data))[order]


def tune(
    key: Array,
    model: NRMMixture,
    rows: Any,
    *,
    masses: Sequence[float] = (1, 10, 100, 1000),
    taus: Sequence[float] = (0.1, 1, 10, 100, 1000),
) -> NRMMixture:
    """The model with the mass and tau under which ADF on four fifths of `rows` best predicts the other fifth.

    `rows` is a first slice of the stream, as an array or a sparse matrix; the paper takes 5 to 10%.
    """
    rows = _shuffled(random_key(key), rows)
    held_out = rows.shape[0] // 5
    if not held_out:
        raise ValueError(f"tune needs at least 5 rows, got {rows.shape[0]}")

    def score(candidate: NRMMixture) -> float:
        result = fit(key, candidate, rows[held_out:], merge_threshold=None, progress=False)
        return log_predictive(candidate, result.posterior, rows[:held_out]).sum()

    taus = taus if instance("model", model, NRMMixture).sigma else [model.tau]
    with warnings.catch_warnings():
        warnings.simplefilter("error", Interrupted)  # A part of a fit must not be scored.
        try:
            return max((model.replace(mass=mass, tau=tau) for mass in masses for tau in taus), key=score)
        except Interrupted:
            raise KeyboardInterrupt from None
