"""hdpvi's programs, compiled for GPUs that are not here. Nothing runs on one."""

import re
from contextlib import contextmanager
from functools import partial
from unittest import mock

import jax
import numpy as np
import pytest
from jax._src import pjit
from jax.extend.core import jaxpr_as_fun

import hdpvi
from bench import gpu_compiler
from bench.hlo_counts import Program
from hdpvi import hmm, markov, mmsb, nrm
from hdpvi._foundation.devices import tuning
from tests.programs import GRAPH, KEY, MODEL, PUBLIC_STEPS, X
from tests.support import levels

MISSING = gpu_compiler.what_is_missing()
pytestmark = [pytest.mark.ci, pytest.mark.skipif(MISSING is not None, reason=str(MISSING))]

MAIN_STEPS = "hmm.laps", "BlockedGibbs"
FITS = {
    "hmm": lambda: hmm.fit(KEY, MODEL, levels().sequences, init_states=2, progress=False),
    "mmsb": lambda: mmsb.fit(KEY, mmsb.HDPMMSB(), GRAPH, max_communities=4, progress=False),
    "mmsb, corrected": lambda: mmsb.fit(KEY, mmsb.DegreeCorrected(), GRAPH, max_communities=4, progress=False),
    "nrm": lambda: nrm.fit(KEY, nrm.NRMMixture(MODEL.family), X[0], num_epochs=2, progress=False),
}


def compiled(function, *arguments, gpu="A100"):
    """The optimised program, which must stay on the device."""
    text = gpu_compiler.optimized_text(gpu_compiler.lowered(function, *arguments, gpu=gpu))
    assert not re.search(r'custom_call_target="(hdpvi|lapack|xla_\w*callback)', text)
    return text


@contextmanager
def programs_run():
    """A list of the jitted programs that are first called within the block, with their 64-bit mode."""
    programs = []
    run = pjit._pjit_call_impl_python

    def record(*arguments, jaxpr, **options):
        programs.append((jaxpr, jax.config.jax_enable_x64))
        return run(*arguments, jaxpr=jaxpr, **options)

    with mock.patch.object(pjit, "_pjit_call_impl_python", record):
        yield programs


@pytest.mark.parametrize(
    ("name", "gpu"), [*((name, "A100") for name in PUBLIC_STEPS), *((name, "H100") for name in MAIN_STEPS)]
)
def test_a_public_step_compiles(name, gpu):
    assert Program(compiled(*PUBLIC_STEPS[name](), gpu=gpu)).counts()["launches"]


@pytest.mark.parametrize("name", FITS)
def test_the_programs_of_a_fit_compile(name):
    with tuning.applied(tuning.ACCELERATOR), programs_run() as programs:
        FITS[name]()
    large = [(jaxpr, x64) for jaxpr, x64 in programs if len(jaxpr.eqns) > 3]  # The others are JAX's own operations.
    assert large
    for jaxpr, x64 in large:
        with jax.enable_x64(x64):
            compiled(jaxpr_as_fun(jaxpr), *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jaxpr.in_avals))


def test_a_lap_waits_for_the_host_at_most_three_times():
    data = hdpvi.as_sequences(np.zeros((1, 40_000, 2), np.float32))
    posterior = jax.eval_shape(partial(hmm.init, max_states=32), KEY, MODEL, data)
    assert Program(compiled(partial(hmm.laps, num_laps=1), MODEL, posterior, data)).counts()["waits"] <= 3


def test_a_chain_is_tuned_for_the_gpu_by_being_compiled_for_one():
    """No tuning is applied here, and the default backend is the CPU."""
    there = jax.sharding.SingleDeviceSharding(gpu_compiler.device("A100"))
    chain = (jax.ShapeDtypeStruct(shape, np.float32, sharding=there) for shape in [(20,), (20, 20), (200_000, 20)])
    counts = Program(gpu_compiler.optimized_text(markov.forward_backward.lower(*chain))).counts()
    assert counts["launches"] <= 1200
    assert 4 < counts["flop"] / (2 * 200_000 * 20**2) < 12  # products of a message with the transitions, in a step
