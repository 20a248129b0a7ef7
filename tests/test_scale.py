"""Fits that are sharded, loaded on demand, or stopped and resumed give the results of plain ones."""

import os
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hdpvi
from hdpvi import datasets, emissions, hmm, metrics, mmsb, nrm
from tests.support import engine_of, levels

KEY = jax.random.key(0)
X, Z = map(np.array, levels())
MODEL = hmm.HDPHMM(emissions.Gaussian.from_data(X))
GRAPH = hdpvi.Graph.from_edges(datasets.toy_graph().pairs, 200)
COUNTS = datasets.bars(num_documents=2500, length=10).counts
FITS = {
    "hmm": lambda **options: hmm.fit(KEY, MODEL, X, init_states=1, num_batches=3, **options),
    "hmm restarts": lambda **options: hmm.fit(KEY, MODEL, X, init_states=1, num_restarts=2, **options),
    "hmm stochastic": lambda **options: hmm.fit(
        KEY, MODEL, X, schedule=hmm.Stochastic(batch_size=2), tolerance=1e-9, **options
    ),
    "mmsb": lambda **options: mmsb.fit(KEY, mmsb.HDPMMSB(), GRAPH, max_communities=20, **options),
    "nrm": lambda **options: nrm.fit(
        KEY, nrm.NRMMixture(emissions.Multinomial(64, 0.5)), COUNTS, num_epochs=2, **options
    ),
}


def stop_at(count, error):
    calls = []

    def callback(result):
        calls.append(result)
        if len(calls) == count:
            raise error

    return calls, callback


@pytest.mark.parametrize("name", FITS)
def test_a_resumed_fit_equals_an_unbroken_one(tmp_path, name):
    calls, callback = stop_at(0, None)
    unbroken = FITS[name](checkpoint=tmp_path / "whole", callback=callback)
    for moment in {1, len(calls) // 2, len(calls) - 1, len(calls)} - {0}:
        checkpoint = hdpvi.Checkpoint(tmp_path / str(moment), seconds=0)
        with pytest.raises(MemoryError):
            FITS[name](checkpoint=checkpoint, callback=stop_at(moment, MemoryError)[1])
        assert type(hdpvi.load(checkpoint.path)["result"]) is type(unbroken)
        later, callback = stop_at(0, None)
        jax.tree.map(assert_array_equal, FITS[name](checkpoint=checkpoint, callback=callback), unbroken)
        assert moment < len(calls) or len(later) < len(calls)


def test_a_checkpoint_of_another_fit_is_refused_and_kept(tmp_path):
    FITS["hmm"](checkpoint=tmp_path / "fit", max_laps=1)
    before = (tmp_path / "fit").read_bytes()
    with pytest.raises(ValueError, match="another key, model, data"):
        hmm.fit(KEY, MODEL, X + 1, init_states=1, num_batches=3, checkpoint=tmp_path / "fit")
    assert (tmp_path / "fit").read_bytes() == before


def test_a_stream_that_changed_since_its_checkpoint_is_refused(tmp_path):
    model, checkpoint = nrm.NRMMixture(emissions.Multinomial(64, 0.5)), hdpvi.Checkpoint(tmp_path / "fit", 0)
    nrm.fit(KEY, model, COUNTS[:1500], checkpoint=checkpoint)
    with pytest.raises(ValueError, match="not the one in the checkpoint"):
        nrm.fit(KEY, model, COUNTS, checkpoint=checkpoint)


@pytest.mark.parametrize("name", ["hmm", "mmsb", "nrm"])
def test_ctrl_c_returns_the_fit_so_far(name):
    calls, callback = stop_at(2, KeyboardInterrupt)
    with pytest.warns(UserWarning, match="interrupted"):
        jax.tree.map(assert_array_equal, FITS[name](callback=callback), calls[-1])


@pytest.mark.slow
def test_a_killed_process_resumes(tmp_path):
    call = (
        f"FITS['mmsb'](checkpoint=hdpvi.Checkpoint({str(tmp_path / 'fit')!r}, 0), callback=lambda _: time.sleep(0.1))"
    )
    with subprocess.Popen([sys.executable, "-c", f"from tests.test_scale import *; {call}"]) as process:
        while not (tmp_path / "fit").exists() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(3)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    jax.tree.map(assert_array_equal, FITS["mmsb"](checkpoint=tmp_path / "fit"), FITS["mmsb"]())


def test_batches_from_disk_equal_batches_in_memory(tmp_path):
    np.save(tmp_path / "x.npy", X)
    for index in range(3):
        np.save(tmp_path / f"{index}.npy", X[2 * index : 2 * index + 2])
    expected = FITS["hmm"]()
    for batches in (
        hdpvi.Batches.from_array(tmp_path / "x.npy", rows_per_batch=400),
        hdpvi.Batches.from_array(np.load(tmp_path / "x.npy", mmap_mode="r").reshape(-1, 2), [200] * 6, 400),
        hdpvi.Batches.from_files(tmp_path / f"{index}.npy" for index in range(3)),
    ):
        result = hmm.fit(KEY, MODEL, batches, init_states=1)
        assert_allclose(result.elbo, expected.elbo, rtol=2e-4)
        assert_allclose(result.elbo, hmm.elbo(MODEL, result.posterior, X), rtol=1e-6)
        assert (
            metrics.hamming_distance(Z, np.vstack([hmm.viterbi(MODEL, result.posterior, batch) for batch in batches]))
            < 0.005
        )
    with pytest.raises(ValueError, match="batch 1: sequence 0, row 0, column 0: inf"):
        hmm.fit(KEY, MODEL, hdpvi.Batches(lambda index: X[0] + (np.inf if index else 0), 2))


def test_a_lap_sends_nothing_to_the_device_and_reads_only_scalars(monkeypatch):
    read, value = [], type(jax.numpy.zeros(()))._value
    with jax.enable_x64():
        engine = engine_of(MODEL, X, np.float32, 3)
        state = engine.lap(engine.begin(hmm.Statistics(np.ones((3, 2)), np.ones((2, 6)))))
        monkeypatch.setattr(
            type(jax.numpy.zeros(())), "_value", property(lambda x: (read.append(x.size), value.fget(x))[1])
        )
        with jax.transfer_guard("disallow"), jax.transfer_guard_device_to_host("allow"):
            engine.lap(state)
    assert set(read) == {1}


def sharded_fits(path, processes=1, rank=0):
    """What each process of the test below runs."""
    mesh = jax.make_mesh((jax.device_count(),), ("devices",)) if jax.device_count() > 1 else None
    x, part = X[rank::processes], GRAPH.links[GRAPH.links.sum(1) % processes == rank]
    first = hmm.fit(KEY, MODEL, X, max_laps=1, init_states=4, moves=False)
    fits = [
        hmm.fit(KEY, MODEL, x, start=first, moves=False, max_laps=5, mesh=mesh),
        hmm.fit(KEY, MODEL, x, init_states=1, mesh=mesh),
        mmsb.fit(KEY, mmsb.HDPMMSB(), hdpvi.Graph.from_edges(part, 200), max_communities=10, num_batches=2, mesh=mesh),
    ]
    hdpvi.save(f"{path}-{rank}", fits)


@pytest.mark.ci
def test_one_device_four_devices_and_two_processes_agree(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def launch(name, devices, processes=1, rank=0):
        address = f"127.0.0.1:{port}"
        setup = f"jax.distributed.initialize({address!r}, 2, {rank}, coordinator_bind_address={address!r})" * (
            processes > 1
        )
        call = f"sharded_fits({str(tmp_path / name)!r}, {processes}, {rank})"
        script = f"import jax\n{setup}\nfrom tests.test_scale import *\n{call}"
        return subprocess.Popen([sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)})

    for group in ([("one", 1), ("four", 4)], [("two", 1, 2, 0), ("two", 1, 2, 1)]):
        running = [launch(*arguments) for arguments in group]
        try:
            assert [process.wait(300) for process in running] == [0, 0]
        finally:
            for process in running:
                process.kill()
    expected, *others = (hdpvi.load(tmp_path / name) for name in ("one-0", "four-0", "two-0", "two-1"))
    for fits in others:
        assert_allclose([fit.elbo for fit in fits], [fit.elbo for fit in expected], rtol=1e-5)
        for fit, plain in zip(fits[:2], expected[:2], strict=True):
            assert_array_equal(hmm.viterbi(MODEL, fit.posterior, X), hmm.viterbi(MODEL, plain.posterior, X))
        assert_array_equal(*(mmsb.memberships(result[2].posterior).argmax(1) for result in (fits, expected)))
