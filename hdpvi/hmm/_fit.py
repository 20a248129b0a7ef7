"""`fit`: check the arguments, bind the steps to the data, and hand them to the driver."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from hdpvi._foundation.checks import check_sizes, choice, count, instance, random_key, real
from hdpvi._foundation.devices import memory, sharding, tuning
from hdpvi._foundation.devices.precision import is_eager, new_views
from hdpvi.data import Batches, as_sequences
from hdpvi.data._internal import (
    Groups,
    Labelled,
    LabelledBatches,
    Names,
    group_names,
    labelled,
    numbered,
    read_sequences,
)
from hdpvi.emissions import Family, Offset
from hdpvi.emissions._internal import checked, layer, resumed, warn_if_unsuited, working_dtype
from hdpvi.hmm import _footprint
from hdpvi.hmm._engine import TooCoarse
from hdpvi.hmm._guesses import Start
from hdpvi.hmm._model import HDPHMM
from hdpvi.hmm._plan import Plan
from hdpvi.hmm._result import Result
from hdpvi.hmm._starts import STARTS
from hdpvi.hmm._stochastic import Stochastic
from hdpvi.hmm.moves import DEFAULT
from hdpvi.hmm.moves._for_family import with_family_moves
from hdpvi.markov._internal import Method, check_method
from hdpvi.memoized._internal import Checkpoint, Monitor, MovesOption, as_moves, digest, moves_label


def fit(
    key: Array,
    model: HDPHMM,
    data: Any,
    *,
    known: Any = None,
    groups: Any = None,
    max_states: int | None = None,
    init_states: int | None = None,
    start: str | Result = "blocks",
    keep_earlier: bool = False,
    moves: MovesOption = True,
    num_restarts: int = 1,
    num_batches: int = 1,
    schedule: Stochastic | None = None,
    max_laps: int = 2000,
    tolerance: float = 1e-5,
    method: Method = "auto",
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
    callback: Callable[[Result], None] | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit the model, and its number of states, by variational inference.

    Ctrl-C returns the fit so far, with a warning.

    Args:
        key: a JAX random key.
        model: the emission family and the priors.
        data: anything that `hdpvi.as_sequences` accepts, or `hdpvi.Batches` to load on demand.
        known: labels of some steps, shaped like the paths, with -1 where unknown. Label k becomes state k, which no
            move deletes or merges with another known one. More states are still found. The ELBO is that of the data
            and the labels. Pass the labels to `viterbi` and `marginals` too, to hold them there. With `Batches`,
            give the labels of all their sequences in order, or a function from a batch's number to its labels.
        groups: a label for each sequence, such as its subject or condition. The groups share the states and beta, and
            each has its own start and transition probabilities. Results list them in sorted order. Pass the labels
            to `viterbi` and the like too.
        max_states: a cap on the number of states. A warning says if the data asked for more.
        init_states: the number to start from. By default the start chooses.
        start: "blocks", "kmeans" (Stephenson's), or an earlier result to continue from on `data`.
        keep_earlier: with a result as the start, `data` are new sequences, and what the earlier ones contributed
            stays in the posterior and the ELBO. Otherwise the fit is of `data` alone.
        moves: whether births, merges, deletions and reorderings change the states; or a list of the moves to try,
            from `hmm.moves` or of your own. Those on a `Mixture`'s components and an `Offset`'s shifts join any list.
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

    Returns:
        The posterior of the best restart, with its ELBO after each lap.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        result = hmm.fit(jax.random.key(0), model, x)
        print(result)
        ```
    """
    if not is_eager(key, model, data):
        raise TypeError("fit loops in Python and cannot be traced: use hmm.init and hmm.laps")
    key = random_key(key)
    mesh = sharding.flat_mesh(mesh)
    monitor = Monitor(progress, callback, checkpoint)
    model = resumed(instance("model", model, HDPHMM), monitor.held_family())
    if isinstance(start, Result) and keep_earlier:
        model = resumed(model, start.model.family)
    labels = None if groups is None else group_names(groups)
    data, names = _read(model.family, data, start, known, None if labels is None else numbered(groups, labels))
    parts = data if isinstance(data, LabelledBatches) else [data]
    first = parts[0].sequences
    num_known = 0 if known is None else max(parts[index].num_known for index in range(len(parts)))
    dtype = working_dtype(first)
    chosen_moves = with_family_moves(model.family, as_moves(moves, DEFAULT))
    plan = Plan(
        model=model,
        start=Start(key, start, init_states, max_states, keep_earlier, bool(chosen_moves)),
        moves=chosen_moves,
        num_restarts=count("num_restarts", num_restarts),
        num_batches=count("num_batches", num_batches),
        schedule=None if schedule is None else instance("schedule", schedule, Stochastic),
        max_laps=count("max_laps", max_laps),
        tolerance=real("tolerance", tolerance, least=0),
        method=check_method(method),
        mesh=mesh,
        column_names=names,
        groups=labels,
    )
    _check_start(plan.start, num_known)
    _check_batching(plan, data)
    _check_recordings(plan)
    few_rows = isinstance(data, Labelled) and not mesh and len(first.values) <= tuning.current().float64_rows
    first_dtype = np.dtype(np.float64) if few_rows else dtype
    memory.check(*_footprint.needs(plan, first, num_known, first_dtype))

    def run() -> Result:
        common = sharding.shared_digest(mesh, _options_digest(plan, moves, dtype))
        saved = monitor.restore(lambda: sharding.shared_digest(mesh, common, _data_digest(parts)), mesh, model=model)
        try:
            result, capped = plan.run(data, np.dtype(saved["dtype"]) if saved else first_dtype, monitor, saved)
        except TooCoarse:
            result, capped = plan.run(data, np.dtype(np.float64), monitor, None)
        if capped:
            warnings.warn(f"max_states={max_states} binds: the ELBO promises to rise with more states", stacklevel=4)
        return result

    return monitor.run(run)


def _check_start(start: Start, num_known: int) -> None:
    check_sizes("states", start.max_states, start.init_states)
    limits = {"max_states": start.max_states, "init_states": start.init_states}
    if isinstance(start.source, Result):
        size = limits["the start's number of states"] = start.source.num_states
        if start.init_states is not None or size > (start.max_states or size):
            raise ValueError(f"start has {size} states: leave out init_states, and let max_states allow them")
    elif choice("start", start.source, STARTS) and start.keep_earlier:
        raise ValueError("keep_earlier needs an earlier result as the start")
    for name, limit in limits.items():
        if limit is not None and limit < num_known:
            raise ValueError(f"known has labels up to {num_known - 1}, so {name} must be at least {num_known}")


def _check_batching(plan: Plan, data: Labelled | LabelledBatches) -> None:
    if isinstance(data, LabelledBatches) and plan.num_batches != 1:
        raise ValueError("num_batches does not apply to Batches, which have their own")
    if plan.schedule is not None and (plan.num_batches != 1 or plan.mesh or isinstance(data, LabelledBatches)):
        raise ValueError("a Stochastic schedule draws its own batches: it takes no num_batches, mesh or Batches")


def _check_recordings(plan: Plan) -> None:
    """What groups and offsets cannot go with."""
    has_offsets = layer(plan.model.family, Offset) is not None
    source = plan.start.source
    if (
        plan.start.keep_earlier
        and isinstance(source, Result)
        and (has_offsets or plan.groups or source.posterior._num_groups)
    ):
        raise ValueError(
            "keep_earlier takes no groups or offsets: fit all the recordings, with the result as the start"
        )
    if has_offsets and (plan.schedule is not None or plan.mesh):
        raise ValueError("an Offset family takes no Stochastic schedule or mesh: use num_batches or Batches")
    if plan.groups and plan.mesh and plan.mesh.is_multi_process:
        raise ValueError("groups cannot be fitted across processes: use a mesh of one process's devices")


def _options_digest(plan: Plan, moves: MovesOption, dtype: np.dtype) -> str:
    """Checkpoints are known by this, so its order must never change."""
    start = plan.start
    beginning = start.key, plan.model, start.max_states, start.init_states, start.source, start.keep_earlier
    search = moves_label(moves), plan.num_restarts, plan.num_batches, plan.schedule, plan.tolerance
    method = plan.method if isinstance(plan.method, str) else type(plan.method).__qualname__
    return digest((*beginning, *search, method), repr(plan.schedule), type(plan.model.family).__name__, dtype.name)


def _data_digest(parts: list[Labelled] | LabelledBatches) -> str:
    loaded = (parts[index] for index in range(len(parts)))
    return digest([digest(sequences.values, sequences.lengths, *labels) for sequences, *labels in loaded])


def _read(
    family: Family, data: Any, start: str | Result, known: Any, groups: Groups | None
) -> tuple[Labelled | LabelledBatches, Names | None]:
    """The checked data and their columns' names, in the order of the earlier fit, or else of the prior."""
    names = (start.posterior.column_names if isinstance(start, Result) else None) or family.column_names
    if isinstance(data, Batches):
        batches, first = data, data[0]._arranged(names)
        names = names or first.column_names
        if first.values.shape[1] == (family.num_columns or first.values.shape[1]):  # Or the fit will refuse them.
            warn_if_unsuited(family, first)
        arranged = Batches(lambda index: read_sequences(batches._load(index))._arranged(names), len(batches))
        return LabelledBatches(arranged, known, groups), names
    sequences = checked(family._noted(column_names=names), as_sequences(data))
    warn_if_unsuited(family, sequences)
    return new_views(labelled(sequences, known, groups)), names or sequences.column_names
