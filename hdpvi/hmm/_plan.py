"""What `fit` asks of the driver, once its arguments are checked. Everything here runs in 64-bit mode."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jax.sharding import Mesh

from hdpvi._foundation.devices.precision import new_views
from hdpvi.data._internal import GroupNames, Labelled, LabelledBatches, Names
from hdpvi.hmm._bound_steps import Steps
from hdpvi.hmm._engine import Engine
from hdpvi.hmm._feed import feed
from hdpvi.hmm._guesses import Start
from hdpvi.hmm._model import HDPHMM, Statistics
from hdpvi.hmm._result import Result
from hdpvi.hmm._room import resized
from hdpvi.hmm._stochastic import Stochastic, StochasticEngine, pilot, surprises
from hdpvi.markov._internal import Method, for_this_backend
from hdpvi.memoized import State
from hdpvi.memoized._internal import Monitor, Moves, Options, Saved, drive, generator, without_elbo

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
    groups: GroupNames | None = None

    def run(
        self, data: Labelled | LabelledBatches, dtype: np.dtype, monitor: Monitor, saved: Saved | None
    ) -> tuple[Result, bool]:
        """The result, and whether `max_states` bound it."""
        rng = generator(self.start.key)
        engine = self._engine(data, dtype)
        notes: Saved = {"dtype": dtype.name, "uses_partial_rows": True}
        # Saved formats 1 and 2 left partly missing rows out of the ELBO under some families.
        if saved and engine.steps.batches.max_missing and not saved.get("uses_partial_rows"):
            saved = without_elbo(saved)
        if self.schedule is None:
            if monitor.checkpoint:  # Laps under vmap round differently, and a resumed fit would group them anew.
                engine.together = 1
            best = drive(engine, rng, self._options(engine), monitor, saved, notes)
            state, capped = best.state, best.capped
            elbo = max(engine.closing_elbo(state), best.elbo)  # A local step can only raise it; a fall is rounding.
        else:
            assert isinstance(data, Labelled)
            first, capped = self._pilot_state(rng, engine, data, self.schedule)
            stochastic = StochasticEngine(engine, rng, data.sequences, self.schedule, first)
            best = drive(
                stochastic, rng, Options(self._options(engine).threshold, self.max_laps), monitor, saved, notes
            )
            state = stochastic.averaged(best.state)
            elbo = engine.closing_elbo(state)
        result = engine.result(state, [*best.trace[:-1], elbo], best.converged)
        return result._noted(moves=tuple(best.history)), capped

    def _engine(self, data: Labelled | LabelledBatches, dtype: np.dtype) -> Engine:
        model = new_views(self.model)
        batches = feed(model.family, data, dtype, self.num_batches, self.mesh)
        start = partial(self.start.guess, model, data, batches)
        steps = Steps(model, batches, start, for_this_backend(self.method), self.start.max_states)
        return Engine(self.start.key, steps, self.column_names, 1 if self.mesh else self.num_restarts, self.groups)

    def _options(self, engine: Engine) -> Options:
        threshold = self.tolerance * engine.steps.batches.num_rows
        return Options(threshold, self.max_laps, self.moves, self.num_restarts, self.start.max_states)

    def _pilot_state(
        self, rng: np.random.Generator, whole: Engine, data: Labelled, schedule: Stochastic
    ) -> tuple[State, bool]:
        """Where stochastic laps begin: from an earlier result, or from a search of a part of the data."""
        if isinstance(self.start.source, Result):
            return whole.start(0), False

        def search(plan: Plan, part: Labelled) -> tuple[State, bool, Result]:
            engine = plan._engine(part, whole.steps.batches.dtype)
            found = drive(engine, rng, plan._options(engine))
            total = resized(found.state.total, len(found.names))
            scale = whole.steps.batches.num_rows / engine.steps.batches.num_rows
            state = whole.begin(Statistics(scale * total.counts + 1, scale * total.emissions))
            return state, found.capped, engine.result(found.state, found.trace, False)

        plan = replace(self, max_laps=PILOT_LAPS if self.moves else 1)
        part = pilot(rng, data)
        state, capped, result = search(plan, part)
        if self.moves and part.sequences.lengths.sum() < len(
            data.sequences.values
        ):  # Look again, where rare states would be.
            plan = replace(plan, start=replace(plan.start, source=result), num_restarts=1)
            state, capped, _ = search(plan, pilot(rng, data, surprises(whole, data.sequences, schedule, state)))
        return state, capped
