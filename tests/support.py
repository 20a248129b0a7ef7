"""Data and probes that several test files share. Equal shapes let the tests share compiled code too."""

from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np

import hdpvi
from hdpvi import hdp, hmm
from hdpvi.data._internal import Labelled
from hdpvi.datasets import LabelledSequences
from hdpvi.emissions._internal import observe
from hdpvi.hmm._bound_steps import Steps
from hdpvi.hmm._engine import Engine
from hdpvi.hmm._feed import feed
from hdpvi.memoized._internal import Search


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


@contextmanager
def rising_laps(rounding=1e-6):
    """Check that no lap within the block lowers the ELBO by more than this share of it.

    A result's `elbo_trace` cannot show that, since a lap that loses is not kept.
    """
    gains = []
    judge = Search._judge

    def record(search, after):
        if search.state.details and not search.policy.noisy:
            gains.append((float(after.objective) - search.elbo) / max(abs(search.elbo), 1))
        judge(search, after)

    with mock.patch.object(Search, "_judge", record):
        yield
    assert gains, "no lap was compared with the one before"
    assert min(gains) >= -rounding


def posterior_of(model, x, labels):
    """The posterior of an HDP-HMM, with no spare room, given a state for every row."""
    with jax.enable_x64():
        return jax.device_get(_posterior_of(model, hdpvi.as_sequences(x), np.ravel(labels), int(np.max(labels)) + 1))


@jax.jit(static_argnums=3)
def _posterior_of(model, data, labels, size):
    rows = observe(model.family, data, float)
    counts = rows.label_counts(labels, size)
    theta = jax.numpy.pad(
        counts + 0.1 + model.kappa * np.eye(size + 1, size, -1), ((0, 0), (0, 1)), constant_values=0.1
    )
    sticks = hdp.Sticks(np.full(size, 0.3), np.full(size, 10.0))
    return hmm.Posterior(sticks, theta, rows.label_statistics(model.family, labels, size), np.int32(size))


def engine_of(model, x, dtype=float, num_batches=1):
    batches = feed(model.family, Labelled(hdpvi.as_sequences(x)), np.dtype(dtype), num_batches)
    return Engine(jax.random.key(0), Steps(model, batches))
