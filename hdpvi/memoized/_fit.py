"""`fit`: the driver, for a model that is its steps and nothing else."""

import os
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jax import Array

from hdpvi._foundation.checks import check_sizes, count, random_key, real
from hdpvi._foundation.devices.precision import is_eager, new_views
from hdpvi.memoized._checkpoints import Checkpoint
from hdpvi.memoized._digests import digest, settings_digest
from hdpvi.memoized._driver import Options, drive, generator
from hdpvi.memoized._engine import BoundSteps
from hdpvi.memoized._laps import Batch
from hdpvi.memoized._monitor import Monitor
from hdpvi.memoized._moves import Draft, MovesOption, as_moves, moves_label
from hdpvi.memoized._result import Result
from hdpvi.memoized._steps import EditableSteps, Steps


def fit(
    key: Array,
    steps: Steps,
    data: Batch,
    *,
    moves: MovesOption = (),
    max_states: int | None = None,
    num_restarts: int = 1,
    num_batches: int = 1,
    max_laps: int = 2000,
    tolerance: float = 1e-5,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
    callback: Callable[[Result], None] | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit a model of your own by memoized variational inference. The steps are called in 64-bit mode.

    Ctrl-C returns the fit so far, with a warning. A lap that lowers the ELBO is warned of too, and is not kept.

    Args:
        key: for the start and the moves. The same key gives the same fit.
        steps: the model. With `moves`, it must be `EditableSteps`.
        data: an array or a pytree of arrays, each with a first axis of N rows.
        moves: a list of the moves to try; by default none.
        max_states: a cap on the number of states that moves may reach.
        num_restarts: fits from different keys; the one with the best ELBO is returned.
        num_batches: runs of consecutive rows, with a global step after each.
        max_laps: a limit on passes over the data, those that try out moves included.
        tolerance: laps have converged when one gains less than this many nats per row.
        checkpoint: a path or a `hdpvi.Checkpoint`. Repeating the call resumes from it, to the same result. The
            parameters must then be what `hdpvi.save` can write, such as a dict of arrays.
        callback: called after each lap with the best result so far.
        progress: whether to show a bar; by default only in a terminal or a notebook.

    Returns:
        The parameters of the last global step as NumPy arrays, and the ELBO after each lap.

    Here the model is the mean of some numbers, and its objective the fall in their squared error:

    >>> class Mean:
    ...     def init(self, key, data): return 0.0, np.array([1.0, 0.0])
    ...     def local_step(self, mean, batch): return np.array([len(batch), batch.sum()]), None
    ...     def global_step(self, mean, total): return total[1] / total[0], total[1] ** 2 / total[0]
    >>> float(fit(jax.random.key(0), Mean(), np.arange(9.0), num_batches=3).parameters)
    4.0
    """
    if not is_eager(key, data):
        raise TypeError("fit loops in Python and cannot be traced: use memoized.begin and memoized.lap")
    if isinstance(steps, type) or not isinstance(steps, Steps):
        raise TypeError(f"steps must be an object with the methods init, local_step and global_step, got {steps!r}")
    check_sizes("states", max_states, None)
    key = random_key(key)
    num_rows = _num_rows(data)
    num_batches = min(count("num_batches", num_batches), num_rows)
    options = Options(
        threshold=real("tolerance", tolerance, least=0) * num_rows,
        max_laps=count("max_laps", max_laps),
        moves=as_moves(moves, ()),
        num_restarts=count("num_restarts", num_restarts),
        max_states=max_states,
    )
    if options.moves and not isinstance(steps, EditableSteps):
        raise TypeError("moves need steps that also have the methods num_states, draft and guess")
    monitor = Monitor(progress, callback, checkpoint)

    def fingerprint() -> str:
        settings = moves_label(moves), max_states, num_restarts, num_batches, tolerance
        return digest(key, type(steps).__qualname__, _numbers_in(steps), data, settings)

    def run() -> Result:
        rows = new_views(data)
        edges = np.linspace(0, num_rows, num_batches + 1).round().astype(int)
        batches = [jax.tree.map(lambda x, a=a, b=b: x[a:b], rows) for a, b in pairwise(edges)]
        engine: BoundSteps[Draft] = BoundSteps(key, steps, rows, batches)
        saved = monitor.restore(fingerprint, settings=settings_digest(steps) if checkpoint else "")
        best = drive(engine, generator(key), options, monitor, saved)
        return engine.result(best.state, best.trace, best.converged)

    return monitor.run(run)


def _num_rows(data: Batch) -> int:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(f"data must be arrays with one first axis of rows, got the lengths {sorted(lengths)}")
    return lengths.pop()[0]


def _numbers_in(steps: Steps) -> list[Any]:
    """The hyperparameters, as far as they can be seen."""
    leaves = jax.tree.leaves([steps, getattr(steps, "__dict__", None)])
    return [leaf for leaf in leaves if isinstance(leaf, int | float | str | np.generic | np.ndarray | Array)]
