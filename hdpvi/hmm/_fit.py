"""`fit`: the driver that loops over the pure steps."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from hdpvi._foundation.checks import check_sizes, choice, count, instance, random_key, real
from hdpvi._foundation.devices import memory, sharding
from hdpvi._foundation.devices.precision import fresh, is_eager
from hdpvi.data import Batches, Sequences, as_sequences
from hdpvi.data._internal import Names, read_sequences
from hdpvi.emissions import Family
from hdpvi.emissions._internal import checked, resumed, warn_if_unsuited, working_dtype
from hdpvi.hmm import _footprint
from hdpvi.hmm._engine import TooCoarse, capacity
from hdpvi.hmm._job import Job
from hdpvi.hmm._model import HDPHMM
from hdpvi.hmm._result import Result
from hdpvi.hmm._starts import STARTS
from hdpvi.hmm._stochastic import Stochastic
from hdpvi.memoized._internal import Monitor, digest


def fit(
    key: Array,
    model: HDPHMM,
    data: Any,
    *,
    max_states: int | None = None,
    init_states: int | None = None,
    start: str | Result = "blocks",
    keep_earlier: bool = False,
    moves: bool = True,
    num_restarts: int = 1,
    num_batches: int = 1,
    schedule: Stochastic | None = None,
    max_laps: int = 2000,
    tolerance: float = 1e-5,
    method: str = "auto",
    mesh: Mesh | None = None,
    checkpoint: Any = None,
    callback: Callable[[Result], None] | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit the model, and its number of states, by variational inference.

    Ctrl-C returns the fit so far, with a warning.

    Args:
        data: anything that `hdpvi.as_sequences` accepts, or `hdpvi.Batches` to load on demand.
        max_states: a cap on the number of states. A warning says if the data asked for more.
        init_states: the number to start from. By default the start chooses.
        start: "blocks", "kmeans" (the paper's), or an earlier result to continue from on `data`.
        keep_earlier: with a result as the start, `data` are new sequences, and what the earlier ones contributed
            stays in the posterior and the ELBO. Otherwise the fit is of `data` alone.
        moves: whether births, merges, deletions and reorderings change the states.
        num_restarts: fits to run together under vmap; the one with the best ELBO is returned.
        num_batches: more than one gives memoized inference, with at most one batch per sequence.
        schedule: a `Stochastic`, for stochastic inference in place of single-batch or memoized.
        max_laps: a limit on passes over the data, those that try out moves included.
        tolerance: laps have converged when one gains less than this many nats per step.
        method: that of `markov.forward_backward`.
        mesh: devices to shard each batch's sequences over. Across processes, each passes its own sequences.
        checkpoint: a path or a `hdpvi.Checkpoint`. Repeating the call resumes from it, to the same result.
        callback: called after each lap with the best result so far.
        progress: whether to show a bar; by default only in a terminal or a notebook.
    """
    if not is_eager(key, model, data):
        raise TypeError("fit loops in Python and cannot be traced: use hmm.init and hmm.laps")
    key, model, mesh = random_key(key), instance("model", model, HDPHMM), sharding.flat_mesh(mesh)
    monitor = Monitor(progress, callback, checkpoint)
    model = resumed(model, monitor.held_family())
    data, names = _read(model.family, data, start)
    check_sizes("states", max_states, init_states)
    if isinstance(start, Result):
        if init_states is not None or start.num_states > (max_states or np.inf):
            raise ValueError(
                f"start has {start.num_states} states: leave out init_states, and let max_states allow them"
            )
    elif choice("start", start, STARTS) and keep_earlier:
        raise ValueError("keep_earlier needs an earlier result as the start")
    if isinstance(data, Batches) and num_batches != 1:
        raise ValueError("num_batches does not apply to Batches, which have their own")
    if (
        schedule is not None
        and instance("schedule", schedule, Stochastic)
        and (num_batches != 1 or mesh or isinstance(data, Batches))
    ):
        raise ValueError("a Stochastic schedule draws its own batches: it takes no num_batches, mesh or Batches")
    options = (
        key, model, max_states, init_states, start, keep_earlier, moves, count("num_restarts", num_restarts),
        count("num_batches", num_batches), schedule, real("tolerance", tolerance, least=0), method,
    )  # fmt: skip
    first = data[0] if isinstance(data, Batches) else data
    job, dtype = Job(*options, count("max_laps", max_laps), mesh, monitor, names), working_dtype(first)
    first_states = start.num_states if isinstance(start, Result) else init_states or 1
    room, parts = capacity(first_states, len(first.values), max_states), min(num_batches, len(first))
    if schedule is not None:
        parts = max(len(first.values) // (schedule.batch_size * schedule.subchain_length), 1)
    memory.check(*_footprint.needs(model.family, first, dtype, room, parts, num_restarts, moves))

    def run() -> Result:
        common = sharding.shared_digest(mesh, digest(options, repr(schedule), type(model.family).__name__, dtype.name))
        parts = data if isinstance(data, Batches) else [data]
        saved = monitor.restore(
            lambda: sharding.shared_digest(mesh, common, digest([digest(part.values, part.lengths) for part in parts])),
            mesh,
        )
        try:
            result, capped = job.run(data, np.dtype(saved["dtype"]) if saved else dtype, saved and saved["searches"])
        except TooCoarse:
            result, capped = job.run(data, np.dtype(np.float64), None)
        if capped:
            warnings.warn(f"max_states={max_states} binds: the ELBO promises to rise with more states", stacklevel=4)
        return result

    return monitor.run(run)


def _read(family: Family, data: Any, start: Any) -> tuple[Sequences | Batches, Names | None]:
    """The checked data and their columns' names, in the order of the earlier fit, or else of the prior."""
    names = (start.posterior.column_names if isinstance(start, Result) else None) or family.column_names
    if isinstance(data, Batches):
        batches, first = data, data[0]._arranged(names)
        names = names or first.column_names
        if first.values.shape[1] == (family.num_columns or first.values.shape[1]):  # Or the fit will refuse them.
            warn_if_unsuited(family, first)
        return Batches(lambda index: read_sequences(batches._load(index))._arranged(names), len(batches)), names
    sequences = checked(family._noted(column_names=names), as_sequences(data))
    warn_if_unsuited(family, sequences)
    return fresh(sequences), names or sequences.column_names
