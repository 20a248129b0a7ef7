"""The loop of a fit over epochs and blocks of rows, with its checkpoints."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import jax
import numpy as np

from hdpvi._foundation.checks import count, instance, real
from hdpvi._foundation.devices.precision import new_views, to_host
from hdpvi.data import Sequences
from hdpvi.emissions._internal import resumed, warn_if_unsuited
from hdpvi.memoized._internal import Monitor, digest
from hdpvi.nrm import _numbers, _rows, _validation
from hdpvi.nrm._model import NRMMixture, Posterior, check_pair
from hdpvi.nrm._result import Result
from hdpvi.nrm._stream import Stream

MERGE_THRESHOLD = 0.7
SHORTEST_HALF_LIFE = 2  # rows. With less, a cluster would fade before its second row.


class Options(NamedTuple):
    """Those of `nrm.fit`."""

    num_epochs: int
    merge_threshold: float | None
    half_life: float | None
    validate: bool

    @classmethod
    def checked(
        cls, num_epochs: Any, merge_threshold: Any = MERGE_THRESHOLD, half_life: Any = None, validate: Any = True
    ) -> "Options":
        if count("num_epochs", num_epochs) > 1 and half_life is not None:
            raise ValueError(
                f"half_life needs one epoch, since more revisit the rows that it forgets; got {num_epochs}"
            )
        return cls(
            count("num_epochs", num_epochs),
            None if merge_threshold is None else real("merge_threshold", merge_threshold),
            None if half_life is None else real("half_life", half_life, least=SHORTEST_HALF_LIFE),
            instance("validate", validate, bool),
        )


def drive(
    model: NRMMixture,
    data: Any,
    options: Options,
    monitor: Monitor,
    start: Result | Posterior | None = None,
) -> Result:
    """`nrm.fit`, with its options checked."""
    num_epochs, dtype = options.num_epochs, jax.dtypes.canonicalize_dtype(float)
    earlier_trace = start.cluster_trace.tolist() if isinstance(start, Result) else []
    earlier_merges = start.merges.tolist() if isinstance(start, Result) else []
    before = start.posterior if isinstance(start, Result) else start
    model = resumed(model, monitor.held_family()) if before is None else check_pair(model, before)
    before = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, to_host(before))
    names = [model.family.column_names]  # The last are in force: a stream's first table may bring its own.

    def result(posterior: Posterior, trace: list[list[int]], merges: list[_numbers.Merge]) -> Result:
        return Result(
            model,
            _numbers.numbered(before, posterior).replace(column_names=names[-1]),
            np.array(trace, np.int64).reshape(-1, 2),
            merges=_numbers.with_faded(earlier_merges + merges, before, posterior),
        )

    def fingerprint(head: Any) -> str:
        """Options that release 0.1 lacked count only if they are set, so that its checkpoints match."""
        later = () if options.half_life is None and options.validate else (options.half_life, options.validate)
        return digest(model, before, num_epochs, options.merge_threshold, dtype.name, head, *later)

    def run() -> Result:
        if monitor.checkpoint:  # before any rows are taken from a stream that cannot be read again
            monitor.checkpoint.check_path()
        reader = _in_mode(_rows.blocks(model.family, data, on_names=names.append), monitor.caller_x64)
        head = list(reader if num_epochs > 1 else islice(reader, 1))
        if not head and before is None:
            raise ValueError("the stream has no rows")
        if head and isinstance(first := head[0][0], Sequences) and before is None:
            warn_if_unsuited(model.family, first._noted(column_names=names[-1]))
        num_stored_rows = sum(size for _, size in head) if num_epochs > 1 else None
        revisits_latents = num_epochs > 1 and any(_rows.has_latents(model.family, block) for block, _ in head)
        stream = Stream(new_views(model), before, dtype, num_stored_rows, options.half_life, revisits_latents)

        if saved := monitor.restore(partial(fingerprint, head), model=model):
            stream.restore(saved)
        else:
            validated = num_epochs > 1 and options.validate and _validation.is_needed(head)
            saved = {"trace": earlier_trace, "place": (0, 0), "seen": "", "validated": validated}
        head, held = _validation.split(head) if saved.get("validated") else (head, [])
        trace, best = saved["trace"], saved.get("best")
        seen = ""  # a running digest of the blocks, to check that what a resumed fit skips is what it saw

        def progress(*place: int) -> Any:
            return stream.state() | {
                "trace": trace,
                "place": place,
                "seen": seen,
                "validated": bool(held),
                "best": best,
            }

        def merge() -> None:
            if options.merge_threshold is not None:
                stream.merge(options.merge_threshold)

        for epoch in range(saved["place"][0], num_epochs):
            if revisits_latents and epoch and (epoch, 0) >= saved["place"]:
                stream.average_latents(head)
            for index, (block, size) in enumerate(chain(head, reader)):
                seen = digest(seen if index else "", block) if monitor.checkpoint else ""
                if (epoch, index + 1) == saved["place"] and seen != saved["seen"]:
                    raise ValueError("the stream is not the one in the checkpoint: to add rows to a fit, use start=")
                if (epoch, index) >= saved["place"]:
                    stream.visit(block, size, index, best["power"] if best else 1.0)
                    trace.append([size + (trace[-1][0] if trace else 0), stream.num_clusters])
                    so_far = partial(result, stream.posterior, list(trace), list(stream.merges))
                    monitor.report(f"{trace[-1][1]} clusters", so_far, partial(progress, epoch, index + 1), size)
            merge()
            best = _validation.judged(best, stream, held) if held else None
            trace[-1:] = [[rows, stream.num_clusters] for rows, _ in trace[-1:]]
        if best:
            stream.stored = None
            for index, (block, size) in enumerate(held):
                stream.visit(block, size, index)
            trace[-1] = [trace[-1][0], stream.num_clusters]
        return result(stream.posterior, trace, stream.merges)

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
