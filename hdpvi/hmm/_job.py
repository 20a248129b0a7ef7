"""One run of `fit`, from its checked options to its result. Everything here runs in 64-bit mode."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from hdpvi._foundation.devices import sharding
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.precision import fresh
from hdpvi.data import Batches, Sequences
from hdpvi.data._internal import Names
from hdpvi.emissions import Family
from hdpvi.emissions._internal import observe
from hdpvi.hmm._engine import Engine, resized, trimmed
from hdpvi.hmm._feed import Feed
from hdpvi.hmm._model import HDPHMM, Statistics
from hdpvi.hmm._result import Result
from hdpvi.hmm._resume import resume
from hdpvi.hmm._search import Search
from hdpvi.hmm._starts import guess
from hdpvi.hmm._stochastic import Descent, Stochastic, pilot, surprises
from hdpvi.memoized import State
from hdpvi.memoized._internal import Monitor, run_together

PILOT_LAPS = 2000


@dataclass(frozen=True)
class Job:
    key: Array
    model: HDPHMM
    max_states: int | None
    init_states: int | None
    start: str | Result
    keep_earlier: bool
    moves: bool
    num_restarts: int
    num_batches: int
    schedule: Stochastic | None
    tolerance: float
    method: str
    max_laps: int
    mesh: Mesh | None
    monitor: Monitor | None
    column_names: Names | None

    def run(self, data: Any, dtype: Any, saved: list[Any] | None) -> tuple[Result, bool]:
        """The result, and whether `max_states` bound it. `saved` is each restart's progress from a checkpoint."""
        rng = np.random.default_rng(np.asarray(jax.random.key_data(self.key)))
        if self.schedule is not None:
            return self._descend(rng, data, dtype, self.schedule, saved)
        best = self._search(rng, data, dtype, saved)
        # The closing local step can only raise the ELBO; a fall is rounding.
        trace = [*best.trace[:-1], max(best.engine.closing_elbo(best.state), best.trace[-1])]
        return self._result(best.state, trace, best.converged), best.capped

    def _result(self, state: State, trace: list[float], converged: bool = False) -> Result:
        posterior = trimmed(state.parameters.posterior).replace(column_names=self.column_names)
        return Result(self.model, posterior, np.array(trace), converged)

    def _report(self, state: State, trace: list[float], searches: list[Any], last: bool = False) -> None:
        def progress() -> Any:
            return {"dtype": searches[0].engine.dtype.name, "searches": [search.progress() for search in searches]}

        result = partial(self._result, state, list(trace))
        if self.monitor is not None and last:
            self.monitor.write(result, progress)
        elif self.monitor is not None:
            self.monitor.report(
                f"{int(state.parameters.posterior.num_states)} states, ELBO {trace[-1]:,.1f}", result, progress
            )

    def _engine(self, data: Sequences | Batches, dtype: Any) -> Engine:
        model = fresh(self.model)
        return Engine(model, Feed(model.family, data, dtype, self.num_batches, self.mesh), self.method, self.max_states)

    def _resumed(self, searches: list[Any], saved: list[Any] | None) -> bool:
        """Put saved progress back, and say whether checkpoints are being written."""
        if self.monitor is None or self.monitor.checkpoint is None:
            return False
        for search, progress in zip(searches, saved or [None] * len(searches), strict=True):
            search.keep_marks(progress)
        return True

    def _search(
        self, rng: np.random.Generator, data: Sequences | Batches, dtype: Any, saved: list[Any] | None = None
    ) -> Search:
        engine = self._engine(data, dtype)
        starts = zip(
            rng.spawn(self.num_restarts),
            self._starts(fresh(data[0]) if isinstance(data, Batches) else data, dtype),
            strict=True,
        )
        searches = [
            Search(engine, generator, engine.begin(*start), self.tolerance * engine.num_rows)
            for generator, start in starts
        ]
        # Laps under vmap round differently, and a resumed fit would group them differently: so not with checkpoints.
        width = 1 if self._resumed(searches, saved) or self.mesh else len(searches)

        def best() -> Search:
            return max(searches, key=lambda search: search.elbo)

        run_together(
            searches,
            partial(engine.laps, width=width),
            self.moves,
            self.max_laps,
            lambda: self._report(best().state, best().trace, searches),
        )
        self._report(best().state, best().trace, searches, last=True)
        return best()

    def _starts(self, data: Sequences, dtype: Any) -> list[tuple[Statistics, Statistics | None]]:
        """From the first process's sequences, and of those on disk the first batch. Births find what they lack."""

        def agreed(statistics: Any) -> Any:
            return jax.tree.map(lambda x: sharding.gathered(self.mesh, x)[0], statistics)

        model = fresh(self.model)
        if isinstance(self.start, Result):
            return [agreed(resume(model, fresh(self.start), data, self.keep_earlier))] * self.num_restarts
        room = self.init_states or self.max_states or 20
        if self.moves and self.init_states is None:
            # Births place states better than either start does, so leave them a third of the room.
            room = -(-2 * min(self.max_states or 24, 24) // 3)
        options = room, self.init_states, self.start, dtype
        return [
            (resized(*agreed(_guess(self.key, index, model.family, data, *options))), None)
            for index in range(self.num_restarts)
        ]

    def _descend(
        self, rng: np.random.Generator, data: Sequences, dtype: Any, schedule: Stochastic, saved: list[Any] | None
    ) -> tuple[Result, bool]:
        """Stochastic laps over all the data, from an earlier result or from a search of a part of them."""
        engine, quiet = self._engine(data, dtype), replace(self, max_laps=PILOT_LAPS if self.moves else 1, monitor=None)

        def search(job: Job, part: Sequences) -> tuple[Search, State]:
            found = job._search(rng, part, dtype)
            total, scale = resized(found.state.total, len(found.names)), engine.num_rows / found.engine.num_rows
            return found, engine.begin(Statistics(scale * total.counts + 1, scale * total.emissions))

        if isinstance(self.start, Result):
            capped, state = False, engine.begin(*self._starts(data, dtype)[0])
        else:
            found, state = search(quiet, pilot(rng, data))
            if self.moves and found.engine.num_rows < engine.num_rows:  # Look again, where rare states would be.
                again = replace(quiet, start=self._result(found.state, found.trace), num_restarts=1)
                found, state = search(again, pilot(rng, data, surprises(engine, data, schedule, state)))
            capped = found.capped
        descent = Descent(engine, rng, data, schedule, state, self.tolerance * engine.num_rows)
        self._resumed([descent], saved)
        while not descent.converged and len(descent.trace) < self.max_laps:
            self._report(descent.lap(), descent.trace, [descent])
        state = descent.averaged()
        self._report(state, descent.trace, [descent], last=True)
        return self._result(state, [*descent.trace[:-1], engine.closing_elbo(state)], descent.converged), capped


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
