"""Stochastic variational inference (Hoffman, Blei, Wang and Paisley, 2013), in terms of statistics."""

from collections.abc import Iterable
from typing import Any

import jax

from hdpvi._foundation.checks import real
from hdpvi._foundation.pytrees import Struct
from hdpvi.memoized._laps import GlobalStep, LocalStep, State


class StepSizes(Struct):
    """Step t has size (t + delay) ** -forgetting_rate."""

    delay: float = 10.0
    forgetting_rate: float = 0.6

    def __post_init__(self) -> None:
        self._set(
            delay=real("delay", self.delay, least=1),
            forgetting_rate=real("forgetting_rate", self.forgetting_rate, above=0.5),
        )
        if self.forgetting_rate > 1:
            raise ValueError(f"forgetting_rate must be at most 1, got {self.forgetting_rate}")

    def step_size(self, step: int) -> float:
        return (step + self.delay) ** -self.forgetting_rate


def stochastic_lap(
    local_step: LocalStep, global_step: GlobalStep, state: State, minibatches: Iterable[tuple[Any, float, float]]
) -> State:
    """A natural-gradient step for each (minibatch, its share of the data, step size).

    In a conjugate model that step mixes the minibatch's statistics, scaled up, into the running `total`. The
    result's one `memory` is the plain sum over the lap, which has none of the last steps' noise.
    """
    parameters, objective, running, summed = state.parameters, state.objective, state.total, None
    for batch, share, step_size in minibatches:
        statistics, _ = local_step(parameters, batch)
        summed = _mix(1.0, statistics, float(summed is not None), statistics if summed is None else summed)
        running = _mix(1 - step_size, running, step_size / share, statistics)
        parameters, objective = global_step(parameters, running)
    return State(parameters, objective, running, (summed,), ())


@jax.jit
def _mix(a: float, first: Any, b: float, second: Any) -> Any:
    return jax.tree.map(lambda x, y: a * x + b * y, first, second)
