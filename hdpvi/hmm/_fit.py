"""`fit`: the driver that loops over the pure steps."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax import Array

from hdpvi._checks import check_sizes, choice, count, instance, random_key, real
from hdpvi._compile import driver_jit
from hdpvi._precision import fresh, is_eager
from hdpvi.data import Sequences, as_sequences
from hdpvi.data._batches import split
from hdpvi.emissions import Family
from hdpvi.emissions._observations import checked, observe, working_dtype
from hdpvi.hmm._engine import Engine, TooCoarse, resized, trimmed
from hdpvi.hmm._model import HDPHMM, Statistics
from hdpvi.hmm._result import Result
from hdpvi.hmm._resume import resume
from hdpvi.hmm._search import Search
from hdpvi.hmm._starts import STARTS, guess
from hdpvi.hmm._stochastic import Stochastic, pilot, stochastic_laps, surprises
from hdpvi.memoized import State
from hdpvi.memoized._moves import run_together
from hdpvi.memoized._progress import progress_bar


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
    callback: Callable[[Result], None] | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit the model, and its number of states, by variational inference.

    Args:
        data: anything that `hdpvi.as_sequences` accepts.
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
        callback: called after each lap with the best result so far.
        progress: whether to show a bar; by default only in a terminal or a notebook.
    """
    if not is_eager(key, model, data):
        raise TypeError("fit loops in Python and cannot be traced: use hmm.init, local_step and global_step")
    key, data = random_key(key), checked(instance("model", model, HDPHMM).family, as_sequences(data))
    check_sizes("states", max_states, init_states)
    if isinstance(start, Result):
        if init_states is not None or start.num_states > (max_states or np.inf):
            raise ValueError(
                f"start has {start.num_states} states: leave out init_states, and let max_states allow them"
            )
    elif choice("start", start, STARTS) and keep_earlier:
        raise ValueError("keep_earlier needs an earlier result as the start")
    if schedule is not None and instance("schedule", schedule, Stochastic) and num_batches != 1:
        raise ValueError("num_batches is for memoized inference; a Stochastic schedule has its own batch_size")

    dtype, caller_x64 = working_dtype(data), jax.enable_x64.value
    with progress_bar(progress) as bar, jax.enable_x64():

        def report(state: State, trace: list[float]) -> None:
            bar.set_postfix_str(f"{int(state.parameters.posterior.num_states)} states, ELBO {trace[-1]:,.1f}", False)
            bar.update()
            if callback is not None:
                with jax.enable_x64(caller_x64):
                    callback(Result(model, trimmed(state.parameters.posterior), np.array(trace), False))

        job = _Job(
            key, fresh(model), max_states, init_states, fresh(start), keep_earlier, moves,
            count("num_restarts", num_restarts), count("num_batches", num_batches), count("max_laps", max_laps),
            real("tolerance", tolerance, least=0), method, report,
        )  # fmt: skip
        try:
            result, capped = job.run(fresh(data), dtype, schedule)
        except TooCoarse:
            result, capped = job.run(fresh(data), np.dtype(np.float64), schedule)
    if capped:
        warnings.warn(f"max_states={max_states} binds: the ELBO promises to rise with more states", stacklevel=2)
    return result.replace(model=model)


@dataclass(frozen=True)
class _Job:
    """The checked options of one fit."""

    key: Array
    model: HDPHMM
    max_states: int | None
    init_states: int | None
    start: str | Result
    keep_earlier: bool
    moves: bool
    num_restarts: int
    num_batches: int
    max_laps: int
    tolerance: float
    method: str
    report: Callable[[State, list[float]], None]

    def run(self, data: Sequences, dtype: Any, schedule: Stochastic | None) -> tuple[Result, bool]:
        """The result, and whether `max_states` bound it."""
        rng = np.random.default_rng(np.asarray(jax.random.key_data(self.key)))
        if schedule is not None:
            return self._descend(rng, data, dtype, schedule)
        best = self._search(rng, data, dtype, self.max_laps, self.report)
        # The closing local step can only raise the ELBO; a fall is rounding.
        best.trace[-1] = max(best.engine.closing_elbo(best.state), best.trace[-1])
        return self._result(best.state, best.trace, best.converged), best.capped

    def _result(self, state: State, trace: list[float], converged: bool) -> Result:
        return Result(self.model, trimmed(state.parameters.posterior), np.array(trace), converged)

    def _search(
        self, rng: np.random.Generator, data: Sequences, dtype: Any, max_laps: int, report: Callable[..., None]
    ) -> Search:
        engine = Engine(self.model, split(data, self.num_batches), dtype, self.method, self.max_states)
        threshold = self.tolerance * engine.num_rows
        starts = zip(rng.spawn(self.num_restarts), self._starts(data, dtype), strict=True)
        searches = [Search(engine, generator, engine.begin(*start), threshold) for generator, start in starts]

        def best() -> Search:
            return max(searches, key=lambda search: search.elbo)

        laps = partial(engine.laps, width=len(searches))
        run_together(searches, laps, self.moves, max_laps, lambda: report(best().state, best().trace))
        return best()

    def _starts(self, data: Sequences, dtype: Any) -> list[tuple[Statistics, Statistics | None]]:
        if isinstance(self.start, Result):
            return [resume(self.model, self.start, data, self.keep_earlier)] * self.num_restarts
        room = self.init_states or self.max_states or 20
        if self.moves and self.init_states is None:
            # Births place states better than either start does, so leave them a third of the room.
            room = -(-2 * min(self.max_states or 24, 24) // 3)
        options = room, self.init_states, self.start, dtype
        return [
            (resized(*_guess(self.key, index, self.model.family, data, *options)), None)
            for index in range(self.num_restarts)
        ]

    def _descend(
        self, rng: np.random.Generator, data: Sequences, dtype: Any, schedule: Stochastic
    ) -> tuple[Result, bool]:
        """Stochastic laps over all the data, from an earlier result or from a search of a part of them."""
        engine = Engine(self.model, [data], dtype, self.method, self.max_states)

        def search(job: _Job, part: Sequences) -> tuple[Search, State]:
            found = job._search(rng, part, dtype, 2000 if self.moves else 1, lambda *_: None)
            total, scale = resized(found.state.total, len(found.names)), engine.num_rows / found.engine.num_rows
            return found, engine.begin(Statistics(scale * total.counts + 1, scale * total.emissions))

        if isinstance(self.start, Result):
            capped, state = False, engine.begin(*resume(self.model, self.start, data, self.keep_earlier))
        else:
            found, state = search(self, pilot(rng, data))
            if self.moves and found.engine.num_rows < engine.num_rows:  # Look again, where rare states would be.
                again = replace(self, start=self._result(found.state, found.trace, False), num_restarts=1)
                found, state = search(again, pilot(rng, data, surprises(engine, data, schedule, state)))
            capped = found.capped
        trace, converged = list[float](), False
        for state in islice(stochastic_laps(rng, engine, data, schedule, state), self.max_laps):  # noqa: B020
            converged = bool(trace) and float(state.objective) - trace[-1] <= self.tolerance * engine.num_rows
            trace.append(float(state.objective))
            self.report(state, trace)
            if converged:
                break
        trace[-1] = engine.closing_elbo(state)
        return self._result(state, trace, converged), capped


@driver_jit("room", "init_states", "start", "dtype")
def _guess(
    key: Array,
    restart: int,
    family: Family,
    data: Sequences,
    room: int,
    init_states: int | None,
    start: str,
    dtype: Any,
) -> tuple[Statistics, Array]:
    return guess(jax.random.fold_in(key, restart), family, data, observe(family, data, dtype), room, init_states, start)
