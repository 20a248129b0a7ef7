"""What `fit` asks of the driver, once its arguments are checked. Everything here runs in 64-bit mode."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jax.sharding import Mesh

from hdpvi._foundation.devices.precision import fresh
from hdpvi.data import Batches, Sequences
from hdpvi.data._internal import Names
from hdpvi.hmm._engine import Engine
from hdpvi.hmm._feed import feed
from hdpvi.hmm._guesses import Start
from hdpvi.hmm._model import HDPHMM, Statistics
from hdpvi.hmm._result import Result
from hdpvi.hmm._room import resized
from hdpvi.hmm._stochastic import Stochastic, StochasticEngine, pilot, surprises
from hdpvi.markov._internal import Method, for_this_backend
from hdpvi.memoized import State
from hdpvi.memoized._internal import Monitor, Moves, Options, Saved, drive, generator

PILOT_LAPS = 2000  # The limit on laps is meant for those over all the data.


@dataclass(frozen=True)
class Plan:
    model: HDPHMM
    start: Start
    moves: Moves
    num_restarts: int
    num_batches: int
    schedule: Stochastic | None
    max_laps: int
    tolerance: float
    method: Method
    mesh: Mesh | None
    column_names: Names | None

    def run(
        self, data: Sequences | Batches, dtype: np.dtype, monitor: Monitor, saved: Saved | None
    ) -> tuple[Result, bool]:
        """The result, and whether `max_states` bound it."""
        rng = generator(self.start.key)
        # A checkpoint of saved format 1 left partly missing rows out of its ELBO, and so must its later laps.
        notes: Saved = {"dtype": dtype.name, "cells": saved is None or saved.get("cells", False)}
        engine = self._engine(data, dtype, notes["cells"])
        if self.schedule is None:
            if monitor.checkpoint:  # Laps under vmap round differently, and a resumed fit would group them anew.
                engine.together = 1
            best = drive(engine, rng, self._options(engine), monitor, saved, notes)
            state, capped = best.state, best.capped
            elbo = max(engine.closing_elbo(state), best.elbo)  # A local step can only raise it; a fall is rounding.
        else:
            assert isinstance(data, Sequences)
            first, capped = self._pilot_state(rng, engine, data, self.schedule)
            stochastic = StochasticEngine(engine, rng, data, self.schedule, first)
            best = drive(
                stochastic, rng, Options(self._options(engine).threshold, self.max_laps), monitor, saved, notes
            )
            state = stochastic.averaged(best.state)
            elbo = engine.closing_elbo(state)
        result = engine.result(state, [*best.trace[:-1], elbo], best.converged)
        return result._noted(moves=tuple(best.history)), capped

    def _engine(self, data: Sequences | Batches, dtype: np.dtype, cells: bool = True) -> Engine:
        model = fresh(self.model)
        return Engine(
            host_model=model,
            batches=feed(model.family, data, dtype, self.num_batches, self.mesh, cells),
            guess=partial(self.start.guess, model, data, dtype, self.mesh),
            method=for_this_backend(self.method),
            max_states=self.start.max_states,
            column_names=self.column_names,
            together=1 if self.mesh else self.num_restarts,
        )

    def _options(self, engine: Engine) -> Options:
        threshold = self.tolerance * engine.batches.num_rows
        return Options(threshold, self.max_laps, self.moves, self.num_restarts, self.start.max_states)

    def _pilot_state(
        self, rng: np.random.Generator, whole: Engine, data: Sequences, schedule: Stochastic
    ) -> tuple[State, bool]:
        """Where stochastic laps begin: from an earlier result, or from a search of a part of the data."""
        if isinstance(self.start.source, Result):
            return whole.start(0), False

        def search(plan: Plan, part: Sequences) -> tuple[State, bool, Result]:
            engine = plan._engine(part, whole.batches.dtype)
            found = drive(engine, rng, plan._options(engine))
            total = resized(found.state.total, len(found.names))
            scale = whole.batches.num_rows / engine.batches.num_rows
            state = whole.begin(Statistics(scale * total.counts + 1, scale * total.emissions))
            return state, found.capped, engine.result(found.state, found.trace, False)

        plan = replace(self, max_laps=PILOT_LAPS if self.moves else 1)
        part = pilot(rng, data)
        state, capped, result = search(plan, part)
        if self.moves and part.lengths.sum() < len(data.values):  # Look again, where rare states would be.
            plan = replace(plan, start=replace(plan.start, source=result), num_restarts=1)
            state, capped, _ = search(plan, pilot(rng, data, surprises(whole, data, schedule, state)))
        return state, capped
