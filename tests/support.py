"""Data and probes that several test files share. Equal shapes let the tests share compiled code too."""

from contextlib import contextmanager

import jax
import numpy as np

from hdpvi.datasets import LabelledSequences


def levels(seed=0, gap=6.0):
    """6 generated sequences of 200 steps in 2 columns, from 3 states that each last 25 steps or more."""
    rng = np.random.default_rng(seed)
    z = rng.integers(3, size=(6, 8)).repeat(25, axis=1)
    x = gap * np.array([[0, 0], [1, 0], [0, 1]])[z] + rng.normal(size=(6, 200, 2))
    return LabelledSequences(list(x), list(z))


@contextmanager
def compilations():
    """A list of the programs that XLA compiles within the block."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
