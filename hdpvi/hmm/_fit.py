"""`fit`: the driver that loops over the pure steps."""

from typing import Any

import jax
import numpy as np
from jax import Array

from hdpvi._checks import choice, count, random_key, real
from hdpvi._precision import is_eager, to_host
from hdpvi.data import as_sequences
from hdpvi.data._batches import split
from hdpvi.emissions._observations import checked, observe, working_dtype
from hdpvi.hmm._engine import Engine, TooCoarse, trim, trim_posterior
from hdpvi.hmm._model import HDPHMM
from hdpvi.hmm._result import Result
from hdpvi.hmm._starts import STARTS, check_sizes, guess
from hdpvi.memoized._progress import progress_bar


def fit(
    key: Array,
    model: HDPHMM,
    data: Any,
    *,
    max_states: int | None = None,
    init_states: int | None = None,
    start: str = "blocks",
    num_batches: int = 1,
    max_laps: int = 500,
    tolerance: float = 1e-5,
    method: str = "auto",
    progress: bool | None = None,
) -> Result:
    """Fit the model by variational inference."""
    if not is_eager(key, model, data):
        raise TypeError("fit loops in Python and cannot be traced: use hmm.init, local_step and global_step")
    if not isinstance(model, HDPHMM):
        raise TypeError(f"model must be an HDPHMM, got {type(model).__name__}")
    key, data = random_key(key), checked(model.family, as_sequences(data))
    check_sizes(max_states, init_states)
    choice("start", start, STARTS)
    parts = split(data, count("num_batches", num_batches))
    threshold = real("tolerance", tolerance, least=0) * len(data.values)

    def run(dtype: Any) -> Result:
        engine = Engine(model, parts, dtype, method, max_states)
        room = init_states or min(max_states or 32, 32)
        state = engine.begin(
            trim(*guess(key, model.family, data, observe(model.family, data, dtype), room, init_states, start))
        )
        trace: list[float] = []
        converged = False
        with progress_bar(progress) as bar:
            while len(trace) < count("max_laps", max_laps) and not converged:
                after = engine.lap(state)
                gain = float(after.objective) - trace[-1] if trace else np.inf
                state, converged = after if gain > 0 else state, gain <= threshold
                trace.append(float(state.objective))
                bar.update()
        trace[-1] = engine.closing_elbo(state)
        return Result(to_host(model), trim_posterior(state.parameters.posterior), np.array(trace), converged)

    dtype = working_dtype(data)
    with jax.enable_x64():
        try:
            return run(dtype)
        except TooCoarse:
            return run(np.dtype(np.float64))
