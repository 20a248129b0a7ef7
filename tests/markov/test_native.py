"""The native kernel against the reference in JAX. CI also runs this file under the sanitizers."""

import os
import runpy
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from hdpvi import markov
from hdpvi._foundation.devices import tuning
from hdpvi.markov import _packed, kernels
from hdpvi.markov._lanes import Lanes, Linear, Potentials, Tally
from hdpvi.markov.kernels._library import library
from hdpvi.markov.kernels._native_pieces import num_pieces
from hdpvi.markov.kernels._products import label_products
from hdpvi.markov.kernels.native import build
from tests.markov.test_chains import random_chain
from tests.oracles import smooth_in_log_space

pytestmark = pytest.mark.skipif(not kernels.describe().startswith("native"), reason=kernels.describe())
widths = pytest.mark.parametrize("vector_bytes", [16, 64])


@partial(jax.jit, static_argnums=0)
def everything(kernel, chains):
    return kernel.smooth(chains), kernel.best_path(chains), kernel.sample(jax.random.key(0), chains)


@pytest.mark.parametrize(
    ("shape", "vector_bytes", "x64"),
    [
        ((9, 140, 5), 64, False),
        pytest.param((9, 140, 5), 16, True, marks=pytest.mark.ci),
        pytest.param((2, 130, 37), 16, False, marks=pytest.mark.ci),
        pytest.param((2, 130, 37), 64, True, marks=pytest.mark.ci),
    ],
    ids=str,
)
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([1, 8, 30, 400]), zeros=st.sampled_from([0, 0.1]))
def test_hard_packed_chains_equal_the_reference(shape, vector_bytes, x64, seed, spread, zeros):
    rng = np.random.default_rng(seed)
    starts = rng.random(shape[:2]) < 0.02
    starts[:, 0] = True
    chains = kernels.Chains(*random_chain(seed, shape, spread, zeros), starts, rng.random(shape[:2]))
    with jax.enable_x64(x64):
        ours, theirs = (everything(kernel, chains) for kernel in (kernels.Native(vector_bytes), kernels.Sequential()))
    tolerance = 1e-9 if x64 else 2e-4
    chex.assert_trees_all_close(ours[0], theirs[0], rtol=tolerance, atol=tolerance)
    assert_array_equal(ours[1], theirs[1])
    assert (ours[2] != theirs[2]).mean() < 0.01  # Rounding can tip a draw.


@widths
@pytest.mark.parametrize("size", [1, 2, 8, 9, 16, 33, 70])
def test_any_number_of_states_and_any_mask(size, vector_bytes):
    """Straight on the scaled pass, so that no redo in log space can hide a fault."""
    initial, transitions, values = map(np.float32, random_chain(size, (9, 150, size), 2))
    mask = np.random.default_rng(0).random((9, 150)) < np.linspace(0, 1, 9)[:, None]
    kernel = kernels.Native(vector_bytes)

    @jax.jit
    def run(potentials, values, mask):
        return kernel._once(potentials, partial(kernel._padded_sums, values=values, mask=mask), log_space=False)

    out = jax.device_get(run(Potentials(initial, transitions), np.where(mask[..., None], values, np.nan), mask))
    assert not out.visited[~mask].any()
    for lane in (1, 5, 8):
        total, marginals, counts = smooth_in_log_space(
            *map(np.float64, (initial, transitions, values[lane, mask[lane]]))
        )
        assert_allclose(out.log_scales[:, lane].sum(), total, rtol=1e-5)
        assert_allclose(out.visited[lane, mask[lane]], marginals, atol=2e-5)
        assert_allclose(out.transition_counts[lane], counts, atol=2e-4)


@pytest.fixture
def short_pieces(monkeypatch):
    monkeypatch.setattr(tuning, "SHORTEST_PIECE", 16)
    monkeypatch.setattr(tuning, "SHORTEST_STRETCH", 8)


@pytest.mark.parametrize(("count", "steps", "dtype"), [(1, 1200, np.float64), (3, 301, np.float32)])
def test_pieces_equal_the_whole_however_slowly_the_chain_forgets(x64, short_pieces, count, steps, dtype):
    """A long gap in the mask carries messages through whole pieces."""
    kernel, tolerance = kernels.Native(), 1e-9 if dtype == np.float64 else 1e-4
    assert num_pieces(count, steps) > 2

    @jax.jit
    def run(potentials, values, mask):
        return kernel._once(potentials, partial(kernel._padded_sums, values=values, mask=mask), log_space=False)

    @settings(max_examples=30)
    @given(st.integers(0, 10**6), st.sampled_from([0, 6, 25]), st.sampled_from([0.05, 3]), st.integers(-1, 2))
    def check(seed, stickiness, evidence, gap):
        rng = np.random.default_rng(seed)
        initial, transitions = rng.normal(size=5), rng.normal(size=(5, 5)) + stickiness * (np.eye(5) - 1)
        values = evidence * rng.normal(size=(count, steps, 5))
        mask = (rng.random((count, steps)) < 0.9) & (3 * np.arange(steps) // steps != gap)
        out = jax.device_get(run(Potentials(dtype(initial), dtype(transitions)), dtype(values), mask))
        for lane, kept in enumerate(mask):
            total, marginals, counts = smooth_in_log_space(initial, transitions, values[lane, kept])
            assert_allclose(out.log_scales[:, lane].sum(), total, rtol=tolerance, atol=tolerance)
            assert_allclose(out.visited[lane, kept], marginals, atol=tolerance)
            assert_allclose(out.transition_counts[lane], counts, rtol=tolerance, atol=tolerance)

    check()


@pytest.mark.parametrize("row", [0, -1])
def test_one_telling_row_reaches_every_piece(short_pieces, row):
    """Only the forward guesses are wrong if it is the first row, and only the backward ones if it is the last."""
    initial, transitions, values = np.zeros(2), np.log([[0.999, 0.001], [0.001, 0.999]]), np.zeros((208, 2))
    values[row, 0] = 3
    marginals = markov.forward_backward(initial, transitions, values, method="native").marginals
    assert_allclose(marginals, smooth_in_log_space(initial, transitions, values)[1], atol=1e-4)


def test_an_impossible_sequence_leaves_the_pieces_of_its_neighbours_exact(short_pieces):
    """Under vmap they share a call, and only the impossible one is redone."""
    initial, transitions = np.zeros(2), np.log([[0.999, 0.001], [0.001, 0.999]])
    values = 0.05 * np.random.default_rng(0).normal(size=(3, 203, 2))
    values[1, 100] = -np.inf
    out = jax.vmap(partial(markov.forward_backward, method="native"), (None, None, 0))(initial, transitions, values)
    assert out.log_normalizer[1] == -np.inf
    for lane in (0, 2):
        for ours, expected in zip(out, smooth_in_log_space(initial, transitions, values[lane]), strict=True):
            assert_allclose(ours[lane], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("squared", "vector_bytes", "count"), [(False, 16, 261), (True, 16, 2), (False, 64, 1), (True, 64, 261)]
)
def test_fused_likelihoods_and_statistics_equal_the_reference(x64, short_pieces, squared, vector_bytes, count):
    """With inactive states, padding between sequences, and a few lanes in pieces or more than fill the tasks evenly."""
    rng, steps, size = np.random.default_rng(0), 135 if count > 2 else 1001, 11
    inputs = rng.normal(size=(steps * count, 5))
    features = (inputs[:, :, None] * inputs[:, None])[:, *np.triu_indices(5)] if squared else inputs
    coefficients, active = rng.normal(size=(size, features.shape[1])) / 3, np.isin(np.arange(size), [0, 1, 2, 4, 6])
    rows = np.where(rng.random((steps, count)) < 0.03, -1, rng.permutation(len(inputs)).reshape(steps, count))
    starts = (rows < 0) | np.roll(rows < 0, 1, axis=0) | (np.arange(steps) == 0)[:, None]
    lanes = Lanes(rows.astype(np.int32), starts, rows >= 0)

    @partial(jax.jit, static_argnums=0)
    def run(method, potentials, features, inputs, lanes):
        load = Linear(
            lambda n: jnp.where(active, features[n] @ coefficients.T, -jnp.inf), inputs, squared, coefficients, active
        )
        tally = Tally(lambda n, marginals: marginals.T @ features[n], jnp.array(True))
        nothing = jnp.zeros(coefficients.shape), jnp.full(len(inputs), -1, jnp.int32)
        out = _packed.smooth_once(potentials, lanes, load, tally, nothing, log_space=False, method=method)
        return out, _packed.best_states(potentials, lanes, load, method) * lanes.present

    potentials = Potentials(*random_chain(1, (1, size))[:2])
    (ours, our_path), (theirs, their_path) = (
        run(method, potentials, features, inputs, lanes) for method in (kernels.Native(vector_bytes), "sequential")
    )
    chex.assert_trees_all_close((*ours[:3], ours.visited[0]), (*theirs[:3], theirs.visited[0]), rtol=1e-9, atol=1e-9)
    assert (ours.visited[1] != theirs.visited[1]).mean() < 0.002  # The reference compares three digits.
    assert_array_equal(our_path, their_path)


@pytest.mark.parametrize(("width", "dtype"), [(1, np.float32), (9, np.float64), (19, np.float32)])
def test_label_products_equal_the_sums_row_by_row(x64, width, dtype):
    """Runs of one row and of several tiles, over several tasks, with labels out of range on both sides."""
    rng = np.random.default_rng(width)
    labels = np.repeat(rng.integers(-1, 4, 200), rng.choice([1, 2, 40, 300], 200))
    inputs = dtype(rng.normal(size=(len(labels), width)))
    own = [np.float64(inputs[labels == label]) for label in range(3)]
    expected = np.array([(rows.T @ rows)[np.triu_indices(width)] for rows in own])
    found = jax.jit(lambda *rows: label_products(*rows, 3, lambda: jnp.zeros(expected.shape)))(inputs, labels)
    assert_allclose(found, expected, rtol=100 * np.finfo(dtype).eps, atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.ci
def test_lanes_of_several_blocks_equal_the_reference(x64):
    chain = random_chain(2, (29, 2400, 60), 2)
    for function in (markov.forward_backward, markov.viterbi):
        chex.assert_trees_all_close(function(*chain, method="native"), function(*chain, method="sequential"), atol=1e-8)


def test_a_vmap_over_sequences_is_one_call():
    chain = random_chain(3, (2, 3, 6, 4))
    each = jax.vmap(partial(markov.forward_backward, method="native"), (None, None, 0))
    nested = jax.jit(jax.vmap(each, (None, None, 0))).trace(*chain)
    assert "-> (tensor<6x6xf32>" in nested.lower().as_text().partition("@hdpvi_chain")[2].splitlines()[0]
    marginals = nested.lower().compile()(*chain).marginals
    assert_allclose(marginals[1, 2], smooth_in_log_space(*chain[:2], chain[2][1, 2])[1], atol=1e-5)


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_a_program_for_the_cpu_holds_the_kernel(platform):
    traced = markov.forward_backward.trace(*random_chain(4, (5, 2)))
    assert ("hdpvi_chain" in traced.lower(lowering_platforms=(platform,)).as_text()) == (platform == "cpu")


def in_new_process(script, **environment):
    run = subprocess.run([sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


PRELUDE = """
import hashlib, jax, numpy as np
from hdpvi import markov
chain = [np.random.default_rng(0).normal(size=shape).astype('f') for shape in (7, (7, 7), (64, 500, 7))]
"""


@pytest.mark.ci
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="threads are limited through the affinity")
def test_the_number_of_threads_changes_no_bit():
    script = """
from hdpvi.markov._internal import Potentials, Tally, smooth_once
from hdpvi.markov._lanes import as_lanes, ignore
run = jax.jit(lambda a, b, c: smooth_once(Potentials(a, b), *as_lanes(c, None), ignore, None, log_space=False))
print(hashlib.sha256(b''.join(np.asarray(x).tobytes() for x in run(*chain)[:3])).hexdigest())
"""
    one_core = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    assert in_new_process(one_core + PRELUDE + script) == in_new_process(PRELUDE + script, NPROC="8")


@pytest.mark.ci
def test_sharded_sequences_give_the_same_result():
    script = """
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
mesh = Mesh(np.array(jax.devices()), ('d',))
plain = markov.forward_backward(*chain).marginals
sharded = markov.forward_backward(*chain[:2], jax.device_put(chain[2], NamedSharding(mesh, P('d')))).marginals
specs = {'in_specs': (P(), P(), P('d')), 'out_specs': P('d')}
mapped = jax.shard_map(markov.forward_backward, mesh=mesh, check_vma=False, **specs)
print(max(abs(np.asarray(x) - np.asarray(plain)).max() for x in (sharded, jax.jit(mapped)(*chain).marginals)))
"""
    assert float(in_new_process(PRELUDE + script, JAX_NUM_CPU_DEVICES="4")) < 1e-5


@pytest.mark.ci
def test_a_library_that_will_not_load_leaves_plain_jax(tmp_path):
    (tmp_path / "broken.so").write_text("not a library")
    script = PRELUDE + "print(markov.kernels.describe(), markov.viterbi(*chain).sum())"
    output = in_new_process(script, HDPVI_NATIVE=str(tmp_path / "broken.so"))
    assert "plain JAX" in output
    assert "would not load" in output
    assert output.split()[-1] == in_new_process(script).split()[-1]


TOO_NEW = """
#include "xla/ffi/api/c_api.h"
extern "C" {
int hdpvi_vector_bytes() { return 16; }
int hdpvi_offered_vector_bytes() { return 16; }
XLA_FFI_Error* hdpvi_chain(XLA_FFI_CallFrame* frame) {
  auto* extension = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start);
  extension->metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, 999};
  return nullptr;
}
XLA_FFI_Error* hdpvi_products(XLA_FFI_CallFrame* frame) { return hdpvi_chain(frame); }
}
"""
needs_compiler = pytest.mark.skipif(build.compiler() is None, reason="there is no C++ compiler")


@pytest.mark.ci
@needs_compiler
def test_a_library_that_xla_refuses_leaves_plain_jax_even_if_it_is_asked_for_first(tmp_path):
    (tmp_path / "new.cc").write_text(TOO_NEW)
    headers = Path(jaxlib.__file__).parent / "include"
    subprocess.run(
        [*build.compiler(), "-shared", "-fPIC", "-I", headers, "new.cc", "-o", "new.so"], cwd=tmp_path, check=True
    )
    script = """
try: markov.kernels.Native()
except ValueError as error: print(error)
print(markov.kernels.describe(), markov.viterbi(*chain).sum())
"""
    refusal, outcome = in_new_process(PRELUDE + script, HDPVI_NATIVE=str(tmp_path / "new.so")).splitlines()
    assert "not available, since it would not load" in refusal
    assert outcome.startswith("plain JAX")
    assert outcome.split()[-1] == in_new_process(PRELUDE + script).split()[-1]


def test_the_widest_form_that_this_processor_has_passes_its_trial():
    assert library().vector_bytes == library().offered_bytes


@pytest.mark.ci
@needs_compiler
@pytest.mark.skipif(library().offered_bytes < 32, reason="this processor has only the portable form")
def test_a_vector_form_that_is_wrong_is_passed_over(tmp_path):
    folder = shutil.copytree(build.FOLDER, tmp_path / "native", ignore=shutil.ignore_patterns("*.so"))
    source = (folder / "vectors.h").read_text()
    (folder / "vectors.h").write_text(
        source.replace("return value - ", "return value + Real(kVectorBytes > 16) / 99 - ")
    )
    broken = runpy.run_path(str(folder / "build.py"))["build"](flags=["-O0"])
    script = PRELUDE + "print(markov.kernels.describe(), markov.forward_backward(*chain).marginals[0, 0, 0])"
    output = in_new_process(script, HDPVI_NATIVE=str(broken))
    assert output.startswith("native, with portable vectors, since AVX")
    assert float(output.split()[-1]) == pytest.approx(float(in_new_process(script).split()[-1]), rel=1e-5)
