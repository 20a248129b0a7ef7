"""The loop of every memoized fit: restarts in step, with their progress, callbacks and checkpoints."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from hdpvi.memoized._engine import Engine
from hdpvi.memoized._laps import State
from hdpvi.memoized._marks import Mark, Saved
from hdpvi.memoized._monitor import Monitor
from hdpvi.memoized._moves import Moves
from hdpvi.memoized._search import Search


@dataclass(frozen=True)
class Options:
    threshold: float  # nats: laps have settled when one gains less
    max_laps: int
    moves: Moves = ()
    num_restarts: int = 1
    max_states: int | None = None


def generator(key: Array) -> np.random.Generator:
    """For the random choices that a fit makes on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def drive(
    engine: Engine[Any],
    rng: np.random.Generator,
    options: Options,
    monitor: Monitor | None = None,
    saved: Saved | None = None,
    notes: Saved | None = None,
) -> Search:
    """Run a search for each restart, and return the best. Call it in 64-bit mode, as within `Monitor.run`.

    Args:
        saved: what `Monitor.restore` found, to resume from.
        notes: anything else that a checkpoint should hold, and `saved` give back.
    """
    searches = [
        Search(engine, engine.start(restart), own_rng, options.threshold, options.max_states)
        for restart, own_rng in enumerate(rng.spawn(options.num_restarts))
    ]
    marks = []
    if monitor and monitor.checkpoint:
        # Saved format 1 held a blockmodel's one search by itself.
        earlier = [None] * len(searches) if saved is None else saved.get("searches", [saved])
        marks = [Mark(search, progress) for search, progress in zip(searches, earlier, strict=True)]

    def best() -> Search:
        return max(searches, key=lambda search: search.elbo)

    def result_so_far() -> Callable[[], Any]:
        state = best().state
        return partial(engine.result, state._replace(memory=state.memory[:1]), list(best().trace), False)

    def progress() -> Saved:
        return (notes or {}) | {"searches": [mark.saved() for mark in marks]}

    def report() -> None:
        if monitor:
            monitor.report(f"{engine.status(len(best().names))}, ELBO {best().elbo:,.1f}", result_so_far(), progress)

    _run_together(engine, searches, options, report)
    if monitor:
        monitor.write(result_so_far(), progress)
    if fall := max(search.fall for search in searches):
        warnings.warn(
            f"the ELBO fell by {fall:,.4g} nats in a lap, which exact steps cannot do, so that lap was not kept. "
            "Check any steps, family or kernel of your own; or else try 64-bit mode",
            stacklevel=5,
        )
    return best()


def _run_together(engine: Engine[Any], searches: list[Search], options: Options, report: Callable[[], None]) -> None:
    """Advance the searches a lap at a time, until each has converged or used `max_laps`."""
    running = {search: search.run(options.moves) for search in searches}
    waiting: dict[Search, State] = {}

    def send(search: Search, state: Any) -> None:
        waiting.pop(search, None)
        with suppress(StopIteration):
            request = running[search].send(state)
            if len(search.trace) < options.max_laps:
                waiting[search] = request

    for search in searches:
        send(search, None)
    while waiting:
        states = engine.laps(list(waiting.values()), [search.clock for search in waiting])
        for search, state in zip(list(waiting), states, strict=True):
            send(search, state)
        report()
